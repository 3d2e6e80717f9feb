//! Nodes whose files are lost, old or damaged, and that mend them with no operator.

use std::{fs, path::PathBuf};

use fastrand::Rng;
use quorate::Health;

use crate::harness::{
    Cluster, Site, Writers, copy_folder, damage, pass_checkpoints, read_folder, wait_until,
};

const NODES: [u16; 4] = [1, 2, 3, 4];
const FORGOT: &str = "may have forgotten its votes";
const REJOINED: &str = "rejoined; voting again";
/// Large enough for a page of its own.
const VALUE_BYTES: usize = 16 * 1024;

fn folder(site: &Site, node: u16) -> PathBuf {
    site.path(format!(".quorate/node-{node}"))
}

/// Only its start names it, so that a test can find it in a file.
fn value(node: u16) -> Vec<u8> {
    [label(node).as_bytes(), &[b'.'; VALUE_BYTES]].concat()
}

fn label(node: u16) -> String {
    format!("the value for node {node}")
}

/// Four nodes whose checkpoint holds a [`value`] for each.
fn cluster_with_values() -> Cluster {
    let cluster = Cluster::start();
    for node in NODES {
        cluster.block_on(cluster.client.store().put(format!("value/{node}"), value(node))).unwrap();
    }
    pass_checkpoints(&cluster, 1, &mut 0);
    cluster.wait_for_status("every node holds a checkpoint", |status| {
        status.nodes.iter().all(|node| node.checkpoint > 0)
    });
    cluster
}

fn assert_values(cluster: &Cluster) {
    for node in NODES {
        let entry = cluster.block_on(cluster.client.store().get(format!("value/{node}")));
        assert!(entry.unwrap().unwrap().value == value(node), "value/{node} is wrong");
    }
}

/// Shows that `node` votes, by needing it for a quorum.
fn assert_votes(cluster: &mut Cluster, node: u16, writers: &Writers) {
    cluster.wait_for_health(Health::Ok);
    let other = node % 4 + 1;
    cluster.kill(&[other]);
    writers.wait_for_progress();
    cluster.restart(&[other]);
    cluster.wait_for_health(Health::Ok);
}

#[test]
fn a_node_that_loses_its_data_its_log_or_its_state_rejoins_and_votes() {
    let mut cluster = cluster_with_values();
    // The peers drop their first blocks, so only their state can make up for a loss.
    pass_checkpoints(&cluster, 1, &mut 0);
    let writers = Writers::start(&cluster, 4);
    for (node, lost) in [(1, "data"), (2, "data/log"), (3, "data/state.redb")] {
        cluster.kill(&[node]);
        let path = folder(&cluster, node).join(lost);
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        cluster.restart(&[node]);
        cluster.restarted(node).wait_for_stderr(&format!("{lost} is missing or empty"));
        if lost != "data/state.redb" {
            cluster.restarted(node).wait_for_stderr(REJOINED);
        }
        assert_votes(&mut cluster, node, &writers);
    }
    writers.finish(&cluster);
    assert_values(&cluster);
}

#[test]
fn a_node_that_is_rejoining_does_not_count_toward_a_quorum() {
    let mut cluster = Cluster::start();
    assert_eq!(cluster.run("kv add n 7").ok(), "7");
    cluster.kill(&[3, 4]);
    fs::remove_dir_all(folder(&cluster, 4).join("data")).unwrap();
    cluster.restart(&[4]);
    let sources: [&dyn Fn() -> _; 2] =
        [&|| cluster.run("status --json").json(), &|| cluster.http.get("/v1/status").json()];
    for ask in sources {
        let answers = |status: &serde_json::Value| status["nodes"][3]["state_hash"].is_string();
        let status = crate::harness::wait_for("node 4 answers", || Some(ask()).filter(answers));
        let node = &status["nodes"][3];
        assert_eq!((&status["health"], &node["state"]), (&"unavailable".into(), &"behind".into()));
        assert!(node["detail"].as_str().unwrap().contains("rejoining"), "{status:#}");
        assert_eq!(node["shed"], 0);
    }
    cluster.run_once_linked("kv get n --timeout 1s").fails(3, "outcome unknown");

    cluster.restart(&[3]);
    cluster.wait_for_health(Health::Ok);
    assert_eq!(cluster.run("kv add n 1").ok(), "8");
}

#[test]
fn an_old_backup_of_a_folder_is_noticed_and_rejoins() {
    let mut cluster = Cluster::start();
    let writers = Writers::start(&cluster, 4);
    let (data, backup) = (folder(&cluster, 3).join("data"), cluster.path("backup"));
    writers.wait_for_progress();
    cluster.kill(&[3]);
    copy_folder(&data, &backup);
    cluster.restart(&[3]);
    assert_votes(&mut cluster, 3, &writers);
    assert!(!cluster.restarted(3).stderr().contains(FORGOT));

    cluster.kill(&[3]);
    fs::remove_dir_all(&data).and_then(|()| fs::rename(&backup, &data)).unwrap();
    cluster.restart(&[3]);
    cluster.restarted(3).wait_for_stderr(FORGOT);
    cluster.restarted(3).wait_for_stderr(REJOINED);
    assert_votes(&mut cluster, 3, &writers);
    writers.finish(&cluster);
}

#[test]
fn different_damage_on_every_node_at_once_loses_nothing() {
    let mut cluster = cluster_with_values();
    let writers = Writers::start(&cluster, 4);
    writers.wait_for_progress();
    cluster.kill(&NODES);
    for node in NODES {
        let (folder, mut rng) = (folder(&cluster, node), Rng::with_seed(node.into()));
        assert!(damage::flip_log(&folder, &mut rng) > 0);
        damage::flip_text(&folder, label(node).as_bytes());
        // Without its header redb can open none of these files.
        damage::flip_text(&folder, b"redb\x1a");
    }
    cluster.restart(&NODES);
    assert_values(&cluster);
    for node in NODES {
        cluster.restarted(node).wait_for_stderr("were salvaged");
        cluster.restarted(node).wait_for_stderr("now holding the state");
        assert!(folder(&cluster, node).join("data/state.damaged").exists());
    }
    writers.wait_for_progress();
    writers.finish(&cluster);
    cluster.wait_for_health(Health::Ok);
}

#[test]
fn a_state_file_that_is_ruined_at_rest_or_in_use_is_replaced() {
    let mut cluster = cluster_with_values();
    let writers = Writers::start(&cluster, 4);
    let state = folder(&cluster, 2).join("data/state.redb");
    cluster.kill(&[2]);
    fs::write(&state, "not a database").unwrap();
    cluster.restart(&[2]);
    cluster.restarted(2).wait_for_stderr("records were salvaged");
    assert_eq!(fs::read(state.with_extension("damaged")).unwrap(), b"not a database");

    cluster.wait_for_status("it has stored a state again", |status| status.nodes[1].checkpoint > 0);
    fs::File::options().write(true).open(&state).unwrap().set_len(8192).unwrap();
    wait_until("it has salvaged the file again", || {
        // Its caches hide the loss until the next checkpoint.
        pass_checkpoints(&cluster, 1, &mut 0);
        cluster.restarted(2).stderr().matches("were salvaged").count() >= 2
    });
    assert_values(&cluster);
    assert_votes(&mut cluster, 2, &writers);
    writers.finish(&cluster);
}

#[test]
fn without_a_node_to_spare_lost_data_is_refused_and_nothing_changes() {
    let site = Site::new();
    site.run(&format!("init --dir .quorate --node {}", site.address(1))).ok();
    let (own, kept) = (folder(&site, 1), site.path("kept"));
    for lost in ["data", "data/log", "data/state.redb", "data/state.pages"] {
        fs::rename(own.join(lost), &kept).unwrap();
        let before = read_folder(&own);
        site.run("node --dir .quorate/node-1").fails(1, &format!("{lost}: it is missing or empty"));
        assert!(read_folder(&own) == before, "it changed the folder that had no {lost}");
        fs::rename(&kept, own.join(lost)).unwrap();
    }
    let _node = site.serve("node --dir .quorate/node-1");
    assert_eq!(site.run("kv add n 1").ok(), "1");
}
