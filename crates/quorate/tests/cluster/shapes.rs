//! Clusters of other sizes and settings.

use std::{fs, path::Path, thread, time::Duration};

use quorate::{Health, Status};

use crate::harness::{Cluster, Writers};

/// Serves with `victims` dead, and again once they are back.
fn survive(mut cluster: Cluster, victims: &[u16]) -> Cluster {
    let writers = Writers::start(&cluster, 8);
    writers.wait_for_progress();
    cluster.kill(victims);
    writers.wait_for_progress();
    cluster.restart(victims);
    writers.wait_for_progress();
    writers.finish(&cluster);
    cluster
}

fn shape(status: &Status) -> (usize, usize, usize) {
    (status.nodes.len(), status.byzantine, status.crashes)
}

#[test]
fn one_node_serves_and_forgets_nothing_when_killed() {
    let mut cluster = Cluster::start_with("--byzantine 0");
    let writers = Writers::start(&cluster, 8);
    writers.wait_for_progress();
    cluster.kill(&[1]);
    cluster.restart(&[1]);
    writers.wait_for_progress();
    writers.finish(&cluster);
    assert_eq!(shape(&cluster.wait_for_health(Health::Ok)), (1, 0, 0));
}

#[test]
fn three_nodes_survive_a_crash() {
    let cluster = survive(Cluster::start_with("--byzantine 0 --crashes 1"), &[1]);
    assert_eq!(shape(&cluster.wait_for_health(Health::Ok)), (3, 0, 1));
}

#[test]
fn seven_nodes_survive_a_liar_and_a_dead_leader_together() {
    let cluster = survive(Cluster::start_with("--byzantine 2 --fault 5=lie"), &[1]);
    let status = cluster.wait_for_status("the liar is named", |status| !status.faults.is_empty());
    assert_eq!(shape(&status), (7, 2, 0));
    assert!(status.faults.iter().all(|fault| fault.node == 5), "{status:#?}");
}

#[test]
fn recovery_rounds_alone_order_requests_without_a_leader() {
    let cluster = survive(Cluster::start_with("--set ordering.fast_lane=false"), &[2]);
    let status = cluster.wait_for_health(Health::Ok);
    assert!(status.leader.is_none() && status.epoch >= 8, "{status:#?}");
}

#[test]
fn nodes_that_read_their_links_on_threads_of_their_own_survive_a_crash() {
    survive(Cluster::start_with("--set links.threads=2"), &[1]).wait_for_health(Health::Ok);
}

#[test]
fn an_idle_cluster_makes_no_blocks_and_its_data_does_not_grow() {
    // Many heartbeats, and no timer that a busy machine could trip.
    let settings = ["heartbeat=10ms", "leader_timeout=1h", "min_patience=1h", "max_patience=1h"];
    let cluster = Cluster::start_with(&settings.map(|s| format!("--set ordering.{s} ")).concat());
    let extent = || {
        cluster.wait_until_level();
        (cluster.status().nodes[0].position, bytes_in(&cluster.path(".quorate/node-1/data")))
    };
    // The authority has some work at first. That nothing more happens is the one thing for which
    // there is no condition to wait on.
    crate::harness::wait_until("two seconds pass without a block or a byte", || {
        let before = extent();
        thread::sleep(Duration::from_secs(2));
        before.0 > 0 && extent() == before
    });
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_in(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().len(),
    }
}
