//! Making keys without a dealer, refreshing and rotating them, and keeping them under a passphrase.

use std::fs;

use quorate::Health;
use quorate_pki::Certificate;

use crate::harness::{Cluster, Site, wait_until};

#[test]
fn four_operators_set_up_a_cluster_and_hold_a_ceremony_for_its_authority() {
    let site = Site::new();
    let names = ["a", "b", "c", "d"];
    for (index, name) in (1..).zip(names) {
        site.run(&format!(
            "setup keys --dir {name} --address {} --operator {name}",
            site.address(index)
        ))
        .ok();
    }
    let cards = names.map(|it| format!("{it}/card.toml")).join(" ");
    let printed = names.map(|name| site.run(&format!("setup assemble --dir {name} {cards}")).ok());
    assert!(
        printed
            .iter()
            .all(|it| it.starts_with("fingerprint ")
                && it.lines().next() == printed[0].lines().next())
    );
    let _nodes = names.map(|name| site.serve(&format!("node --dir {name}")));
    site.run("kv put greeting hello --sealed --config a").ok();
    assert_eq!(site.run("member list --json --config b").json()["generation"], 1);
    site.run("ca root --config a").fails(1, "without a certificate authority");

    site.run("keys ceremony request --config a").fails(1, "proposal 1");
    site.run("proposal approve 1 --config d").ok();
    let request = site.run("keys ceremony request --config a --json").json();
    let dealt = site.run("keys deal request result --ca-allow .test --json").json();
    assert_eq!(dealt["request"], request["request"]);
    site.run("keys install result --config a").fails(1, "proposal 2");
    assert!(site.run("proposal list --config b").ok().contains(dealt["result"].as_str().unwrap()));
    site.run("proposal approve 2 --config b").ok();
    site.run("member wait --config b").ok();
    site.issue_under(
        &fs::read_to_string(site.path("ca/root.pem")).unwrap(),
        "www.test",
        "--config c",
    );
    site.run("keys install result --config a").fails(1, "is over");
}

#[test]
fn shares_and_node_keys_change_while_it_serves_and_a_node_that_lost_its_shares_gets_new_ones() {
    let mut cluster = Cluster::start();
    let (root, keys_file) =
        (cluster.run("ca root").ok(), cluster.path(".quorate/node-4/keys.toml"));
    let dealt = fs::read_to_string(&keys_file).unwrap();
    assert_eq!(cluster.run("keys refresh --json").json()["generation"], 1);
    cluster.run("keys rotate 1 2 3").ok();
    cluster.wait_for_health(Health::Ok);

    // All that is left of it is an old copy of its keys, whose shares are of no use by now.
    cluster.kill(&[4]);
    assert_ne!(fs::read_to_string(&keys_file).unwrap(), dealt);
    fs::write(&keys_file, dealt).unwrap();
    fs::remove_dir_all(cluster.path(".quorate/node-4/data")).unwrap();
    cluster.restart(&[4]);
    cluster.wait_for_status("it has asked for a refresh", |it| {
        it.generation == 3 && it.health == Health::Ok
    });
    cluster.kill(&[1]);
    cluster.issue_under(&root, "www.test", "");
    cluster.restart(&[1]);

    cluster.run("policy --refresh-every 5s").ok();
    cluster.wait_for_status("the schedule has brought another", |it| it.generation > 3);
}

#[test]
fn a_new_issuing_key_takes_over_and_the_old_one_still_revokes() {
    let cluster = Cluster::start();
    let root = cluster.run("ca root").ok();
    let issuer =
        |chain: String| Certificate::read_all(chain.as_bytes()).unwrap()[1].spki().to_vec();
    let old = issuer(cluster.issue_under(&root, "old.test", ""));
    cluster.run("keys ceremony request").ok();
    cluster.run("keys deal request result").fails(1, "--intermediate");
    // The stored primes would otherwise make the root's key again.
    let primes =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../crypto/primes/1024.txt"))
            .unwrap();
    fs::write(cluster.path("primes"), primes.lines().rev().collect::<Vec<_>>().join("\n")).unwrap();
    let mut deal = cluster.command("keys deal request result --intermediate");
    cluster.spawn_command(deal.env("QUORATE_TEST_PRIMES", "primes"), &[]).wait().ok();
    cluster.run("keys install result").ok();
    assert_eq!(issuer(cluster.issue_under(&root, "still.test", "")), old);
    cluster.run("ca intermediate renew").ok();
    assert_ne!(issuer(cluster.issue_under(&root, "new.test", "")), old);

    let lists = cluster.run("ca crl").ok();
    cluster.run("ca revoke --name old.test").ok();
    assert!(cluster.run("ca crl").ok().len() > lists.len());
}

#[test]
fn locked_secrets_open_with_a_passphrase_or_a_systemd_credential_and_stay_locked() {
    let site = Site::new();
    site.run(&format!("init --dir c --no-ca --no-exchange --node {}", site.address(1))).ok();
    fs::create_dir(site.path("credentials")).unwrap();
    fs::write(site.path("credentials/quorate-passphrase"), "correct horse battery").unwrap();
    fs::write(site.path("right"), "\u{feff}correct horse battery\r\n").unwrap();
    fs::write(site.path("wrong"), "incorrect horse battery").unwrap();
    let with = |(name, value), words| site.spawn_command(site.command(words).env(name, value), &[]);
    let (right, wrong) =
        (("QUORATE_PASSPHRASE_FILE", "right"), ("QUORATE_PASSPHRASE_FILE", "wrong"));
    let text = |path: &str| fs::read_to_string(site.path(path)).unwrap();
    let clear = text("c/client.toml");
    with(right, "keys lock c/node-1").wait().ok();
    with(right, "keys lock c/client.toml").wait().ok();
    site.run("node --dir c/node-1").fails(1, "QUORATE_PASSPHRASE_FILE");
    with(wrong, "node --dir c/node-1").wait().fails(1, "passphrase is wrong");
    site.run("status --config c").fails(1, "QUORATE_PASSPHRASE_FILE");

    let (locked, mut node) = (
        text("c/node-1/keys.toml"),
        with(("CREDENTIALS_DIRECTORY", "credentials"), "node --dir c/node-1"),
    );
    node.wait_for_line("ready");
    with(right, "keys lock c/node-1").wait().fails(1, "already running");
    with(right, "keys refresh --config c").wait().ok();
    wait_until("it has written its new shares", || text("c/node-1/keys.toml") != locked);
    assert!(
        ["c/node-1/keys.toml", "c/client.toml"].iter().all(|it| text(it).contains("= \"locked-1."))
    );
    with(right, "keys unlock c/client.toml").wait().ok();
    assert_eq!(text("c/client.toml").split("[cluster]").next(), clear.split("[cluster]").next());
}

#[test]
fn with_a_passphrase_at_hand_every_new_secret_is_locked_from_the_start() {
    let site = Site::new();
    fs::write(site.path("passphrase"), "correct horse battery").unwrap();
    let spawn = |words: &str| {
        site.spawn_command(site.command(words).env("QUORATE_PASSPHRASE_FILE", "passphrase"), &[])
    };
    let run = |words: &str| spawn(words).wait().ok();
    run(&format!("setup keys --dir a --address {} --operator a", site.address(1)));
    run("setup assemble --dir a a/card.toml");
    run("keys offline offline");
    run("credential new app.toml --cluster a/cluster.toml");
    let mut node = spawn("node --dir a");
    node.wait_for_line("ready");
    run("kv put greeting hello --sealed --config a");
    run("backup create backup --config a");
    run(&format!("restore backup --config a --dir b --node {}", site.address(2)));
    for path in [
        "a/keys.toml",
        "a/client.toml",
        "offline",
        "app.toml",
        "b/client.toml",
        "b/node-1/keys.toml",
    ] {
        assert!(fs::read_to_string(site.path(path)).unwrap().contains("= \"locked-1."), "{path}");
    }
    let mut restored = spawn("node --dir b/node-1");
    restored.wait_for_line("ready");
    assert_eq!(run("kv get greeting --config b"), "hello");
}
