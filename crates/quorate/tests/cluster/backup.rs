//! Backups, and clusters that are made from them. `hosted::state` restores a hosted service.

use std::{fs, path::Path};

use crate::harness::{Cluster, Process, Site, copy_folder, read_folder, wait_until};

/// Where its nodes were is free again afterwards. `options` name the backup and the keys.
pub(crate) fn restore(site: &Site, count: u16, options: &str) -> Vec<Process> {
    let nodes = (1..=count).map(|it| site.address(it)).collect::<Vec<_>>().join(",");
    site.run(&format!("restore {options} --dir new --node {nodes}")).ok();
    (1..=count).map(|node| site.serve(&format!("node --dir new/node-{node}"))).collect()
}

fn export_to_new_key(cluster: &mut Cluster, node: u16) {
    let key = cluster.run(&format!("keys offline offline-{node}")).ok();
    fs::write(
        cluster.path(format!(".quorate/node-{node}/node.toml")),
        format!("format = 1\nexport_key = '{key}'\n"),
    )
    .unwrap();
    cluster.kill(&[node]);
    cluster.restart(&[node]);
    cluster.run("status --up").ok();
}

fn export(node: u16, generation: u64) -> String {
    format!(".quorate/node-{node}/exports/node-{node}-generation-{generation}.toml")
}

fn refuses_what_is_damaged_or_does_not_match(cluster: &Site, keys: &str) {
    let whole = fs::read(cluster.path("backup")).unwrap();
    let flipped = |at: usize| [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat();
    let try_with = |options: &str| {
        cluster.run(&format!("restore {options} {keys} --dir new --node {}", cluster.address(1)))
    };
    for damaged in [
        flipped(40),
        flipped(whole.len() / 2),
        whole[..whole.len() - 1].to_vec(),
        [&whole[..], b"!"].concat(),
    ] {
        fs::write(cluster.path("damaged"), damaged).unwrap();
        try_with("damaged --export one three").fails(1, "damaged or cut short");
    }
    try_with("backup --export one stale")
        .fails(1, "of generation 2, and the backup of generation 3");
    try_with("backup --export one").fails(1, "exports of 2 nodes");
    assert!(!cluster.path("new").exists());
}

#[test]
fn after_several_refreshes_every_node_is_destroyed_and_all_comes_back() {
    let mut cluster = Cluster::start();
    [1, 3].into_iter().for_each(|node| export_to_new_key(&mut cluster, node));
    let root = cluster.run("ca root").ok();
    cluster.run("ca issue --name before.test --new-key before.key").ok();
    cluster.run("credential add app --out app.toml --read big").ok();
    cluster.within_deadline(async {
        for index in 0..40 {
            cluster.client.store().put(format!("big/{index}"), vec![index; 50_000]).await?;
        }
        Ok(())
    });
    cluster.run("keys refresh").ok();
    wait_until("the first export is outdated", || cluster.path(export(1, 1)).exists());
    fs::File::open(cluster.path(export(1, 0)))
        .unwrap()
        .set_modified(std::time::UNIX_EPOCH)
        .unwrap();
    (0..2).for_each(|_| drop(cluster.run("keys refresh").ok()));
    let facts = |config: &str| {
        ["kv list --json", "ca list before --json"]
            .map(|it| cluster.run(&format!("{it} {config}")).ok())
    };
    let before = facts("");
    let made = cluster.run("backup create backup --json").json();
    assert_eq!(
        (&made["generation"], &made),
        (&3.into(), &cluster.run("backup verify backup --json").json())
    );
    cluster.run("backup create backup").fails(1, "already exists");
    let exists = |node, generation| cluster.path(export(node, generation)).exists();
    wait_until("the shares are exported", || exists(1, 3) && exists(3, 3));
    assert_eq!([exists(1, 0), exists(3, 0)], [false, true], "only what is a day old is erased");
    for (from, to) in [
        (export(1, 3), "one"),
        (export(3, 3), "three"),
        (export(3, 2), "stale"),
        (".quorate/client.toml".into(), "old.toml"),
    ] {
        fs::copy(cluster.path(from), cluster.path(to)).unwrap();
    }
    cluster.kill(&[1, 2, 3, 4]);
    fs::remove_dir_all(cluster.path(".quorate")).unwrap();

    let keys = "--config old.toml --offline-key offline-1 offline-3";
    refuses_what_is_damaged_or_does_not_match(&cluster, keys);
    let _nodes = restore(&cluster, 4, &format!("backup --export one three {keys}"));
    let facts = ["kv list --json", "ca list before --json"]
        .map(|it| cluster.run(&format!("{it} --config new")).ok());
    assert!(facts == before);
    cluster.issue_under(&root, "after.test", "--config new");
    cluster.run("keys refresh --config new").ok();
    cluster.run("kv get big/1 --config app.toml").fails(1, "another cluster");
    cluster.run("credential repoint app.toml --cluster new/cluster.toml").ok();
    assert_eq!(cluster.run("kv get big/1 --config app.toml").ok().len(), 50_000);
    cluster.run("backup verify backup --config new").fails(1, "have not signed it");
}

#[test]
fn a_backup_warns_when_an_exporter_missed_its_generation() {
    let mut cluster = Cluster::start();
    [3, 4].into_iter().for_each(|node| export_to_new_key(&mut cluster, node));
    assert!(!cluster.run("backup create first").stderr.contains("warning"));
    cluster.run("keys refresh").ok();
    cluster.kill(&[4]);
    cluster.run("keys refresh").ok();
    let first = cluster.path(export(4, 0));
    fs::File::open(&first).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    // Without its folder, node 3 can export nothing more.
    fs::remove_dir_all(cluster.path(".quorate/node-3/exports")).unwrap();
    fs::write(cluster.path(".quorate/node-3/exports"), "").unwrap();
    cluster.run("keys refresh").ok();
    cluster.restart(&[4]);
    cluster.run("status --up").ok();
    assert!(
        cluster.run("backup create second").stderr.contains("nodes have exported their present")
    );
    wait_until("the old export is erased", || !first.exists());
}

#[test]
fn with_the_quorum_lost_for_good_a_survivors_log_is_salvaged() {
    let mut cluster = Cluster::start();
    [3, 4].into_iter().for_each(|node| export_to_new_key(&mut cluster, node));
    let root = cluster.run("ca root").ok();
    cluster.run("kv put last word").ok();
    cluster.wait_until_level();
    cluster.kill(&[1, 2, 3, 4]);
    let salvaged = cluster.run("backup salvage --dir .quorate/node-3 salvaged --json").json();
    cluster.run("backup verify salvaged").fails(1, "nobody has signed it");
    let (fingerprint, exports) =
        (salvaged["fingerprint"].as_str().unwrap(), [export(3, 0), export(4, 0)].join(" "));
    let _nodes = restore(
        &cluster,
        1,
        &format!(
            "salvaged --fingerprint {fingerprint} --export {exports} --offline-key offline-3 offline-4"
        ),
    );
    assert_eq!(cluster.run("kv get last --config new").ok(), "word");
    cluster.issue_under(&root, "after.test", "--config new");
}

/// `fixtures/members-1` has a node that has replaced a cluster's only one and has then been refreshed, with a
/// credential, a proposal, a backup and an export; also its token, a ceremony's files, and keys from `setup`.
/// Its keys guard nothing.
#[test]
fn a_changed_cluster_and_a_backup_of_format_1_open_whole() {
    let site = Site::new();
    copy_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/members-1"),
        &site.path("old"),
    );
    let check = |config: &str| {
        assert_eq!(site.run(&format!("kv get greeting --config {config}")).ok(), "hello");
        assert!(
            site.run(&format!("credential list --config {config}")).ok().contains("write=app/")
        );
        site.run(&format!("policy --approvals 1 --config {config}"))
            .fails(1, "takes 2 administrators");
        site.run(&format!("ca issue --name a.test --new-key {config}.key --config {config}")).ok();
    };
    for (path, _) in read_folder(&site.path("old"))
        .into_iter()
        .filter(|it| it.0.extension().is_some_and(|it| it == "toml"))
    {
        let path = site.path("old").join(path);
        fs::write(
            &path,
            fs::read_to_string(&path).unwrap().replace("127.0.0.1:17402", &site.address(2)),
        )
        .unwrap();
    }
    let _node = site.serve("node --dir old/node-2");
    check("old");
    site.run("keys deal old/request result --intermediate").ok();
    site.run("keys install old/result --config old").fails(1, "is over");
    site.run("setup assemble --dir old/draft").ok();
    fs::read_to_string(site.path("old/token")).unwrap().parse::<quorate_node::Token>().unwrap();
    let _nodes =
        restore(&site, 1, "old/backup --config old --export old/export --offline-key old/offline");
    assert_eq!(site.run("proposal list --config new").ok(), "no proposal is open");
    check("new");
}
