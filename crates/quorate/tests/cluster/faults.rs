//! Each kind of `dev --fault`, on the first leader and on a follower.

use quorate::NodeState;
use serde_json::Value;

use crate::harness::{Cluster, Writers, wait_until};

const LEADER: u16 = 1;
const FOLLOWER: u16 = 3;

/// Checks the answers that the library, the gateway and the command line give.
fn serve_despite(kind: &str, faulty: u16) -> Cluster {
    let cluster = Cluster::start_with(&format!("--fault {faulty}={kind}"));
    let writers = Writers::start(&cluster, 8);
    writers.wait_for_progress();
    for round in 1..=3 {
        let value = format!("value-{round}");
        cluster.http.send("PUT", "/v1/kv/key?timeout=60s", &[], &value).ok();
        assert_eq!(cluster.run("kv get key --timeout 60s").ok(), value);
        assert_eq!(cluster.run("kv add sum 1 --timeout 60s").ok(), round.to_string());
        assert_eq!(cluster.http.get("/v1/kv/sum?timeout=60s").ok(), round.to_string());
    }
    writers.wait_for_progress();
    writers.finish(&cluster);

    let status = cluster.status();
    assert!(status.epoch > 0 || status.leader.is_none_or(|leader| leader == LEADER));
    assert!(status.faults.iter().all(|fault| fault.node == faulty), "{status:#?}");
    cluster
}

fn assert_named(cluster: &Cluster, faulty: u16, kind: &str) {
    let names = |status: Value| {
        let faults = status["faults"].as_array().unwrap();
        assert!(faults.iter().all(|fault| fault["node"] == faulty), "{status:#}");
        faults.iter().any(|fault| fault["kind"] == kind) && status["health"] == "degraded"
    };
    wait_until("the command names it", || names(cluster.run("status --json").json()));
    wait_until("the gateway names it", || names(cluster.http.get("/v1/status").json()));
}

fn assert_deposed(cluster: &Cluster) {
    cluster.wait_for_status("the first epoch is over", |status| status.epoch > 0);
}

#[test]
fn a_lying_leader_is_outvoted_and_named() {
    assert_named(&serve_despite("lie", LEADER), LEADER, "wrong-reply");
}

#[test]
fn a_lying_follower_is_outvoted_and_named() {
    assert_named(&serve_despite("lie", FOLLOWER), FOLLOWER, "wrong-reply");
}

#[test]
fn an_equivocating_leader_is_named() {
    assert_named(&serve_despite("equivocate", LEADER), LEADER, "equivocation");
}

#[test]
fn an_equivocating_follower_is_named() {
    assert_named(&serve_despite("equivocate", FOLLOWER), FOLLOWER, "equivocation");
}

#[test]
fn a_censoring_leader_is_deposed() {
    assert_deposed(&serve_despite("censor", LEADER));
}

#[test]
fn a_censoring_follower_stops_nothing() {
    serve_despite("censor", FOLLOWER);
}

#[test]
fn a_slow_leader_stops_nothing() {
    serve_despite("slow", LEADER);
}

#[test]
fn a_slow_follower_stops_nothing() {
    serve_despite("slow", FOLLOWER);
}

#[test]
fn a_mute_leader_is_deposed() {
    assert_deposed(&serve_despite("mute", LEADER));
}

#[test]
fn a_mute_follower_stops_nothing() {
    let status = serve_despite("mute", FOLLOWER).status();
    assert_eq!(status.nodes[usize::from(FOLLOWER) - 1].state, NodeState::Unreachable);
}
