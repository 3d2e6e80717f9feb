//! Changing the members of a cluster that serves.

use std::fs;

use quorate::Health;

use crate::harness::{Cluster, Writers, wait_until};

fn members(cluster: &Cluster) -> Vec<u16> {
    cluster.status().nodes.iter().map(|it| it.id).collect()
}

#[test]
fn under_load_four_become_seven_and_four_again_and_then_all_are_replaced() {
    let mut cluster = Cluster::start();
    let (root, first_file) =
        (cluster.run("ca root").ok(), fs::read(cluster.path(".quorate/client.toml")).unwrap());
    let writers = Writers::start(&cluster, 8);
    let note = |step: &str| {
        writers.wait_for_progress();
        println!("{step}: the longest wait was {:?}", writers.take_longest_wait());
    };
    note("at first");
    for (node, faults) in [(5, ""), (6, "--crashes 1"), (7, "--byzantine 2 --crashes 0")] {
        cluster.admit(node, &format!("member add {} {faults}", cluster.address(node)));
        note("add");
    }
    let status = cluster.wait_for_health(Health::Ok);
    assert_eq!((status.nodes.len(), status.byzantine), (7, 2));
    cluster.run("member remove 7").fails(1, "tolerate less");
    for (node, faults) in [(7, "--byzantine 1"), (6, ""), (5, "")] {
        cluster.run(&format!("member remove {node} {faults}")).ok();
        cluster.restarted(node).wait_for_stderr("has been removed");
        cluster.kill(&[node]);
        note("remove");
    }
    for (old, new) in (1..).zip(8..12) {
        cluster.admit(new, &format!("member replace {old} {}", cluster.address(new)));
        // One is left running, as a signpost.
        cluster.kill(Some(old).filter(|it| *it != 4).as_slice());
        note("replace");
    }
    assert_eq!(members(&cluster), [8, 9, 10, 11]);
    writers.finish(&cluster);

    cluster.issue_under(&root, "after.test", "");
    cluster.http.send("PUT", "/v1/kv/greeting?timeout=60s", &[], "hello").ok();
    fs::write(cluster.path("first.toml"), first_file).unwrap();
    assert_eq!(cluster.run("kv get greeting --sealed --config first.toml").ok(), "hello");
    cluster.kill(&[4]);
    assert_eq!(cluster.run("kv get greeting --config first.toml").ok(), "hello");
}

#[test]
fn a_dead_node_is_replaced_in_place_and_what_would_lose_the_quorum_is_refused() {
    let mut cluster = Cluster::start();
    cluster.run("member remove 9").fails(1, "not a member");
    cluster.run("member remove 2").fails(1, "replace the node instead");
    cluster.run("member tolerate --byzantine 2").fails(1, "add more nodes first");
    cluster.run(&format!("member add {}", cluster.address(1))).fails(1, "node 1 is at");
    cluster.kill(&[2]);
    cluster.run("member remove 3 --byzantine 0").fails(1, "would lose the quorum");
    cluster.run("keys rotate 2").fails(1, "cannot be reached");

    let token = cluster.run(&format!("member add {}", cluster.address(9))).ok();
    fs::write(cluster.path("cut"), &token[..token.len() - 3]).unwrap();
    cluster.run("join --dir new cut").fails(1, "cut short");
    assert_eq!(cluster.run("member list --json").json()["nodes"][4]["state"], "invited");
    cluster.run("member cancel").ok();

    cluster.admit(6, &format!("member replace 2 {}", cluster.address(2)));
    cluster.run("join --dir again token").fails(1, "works once");
    cluster.kill(&[1]);
    assert_eq!(cluster.run("kv add counter 1").ok(), "1");
    assert_eq!(members(&cluster), [1, 3, 4, 6]);
}

#[test]
fn a_node_that_deals_bad_shares_is_named_and_removed_if_the_policy_says_so() {
    let cluster = Cluster::start_with("--crashes 1 --fault 1=lie");
    cluster.run("member tolerate --crashes 0").ok();
    // Its dealing is looked at only when it is among the first.
    wait_until("the liar is named", || {
        cluster.run("keys refresh").ok();
        cluster.run("member list --json").json()["nodes"][0]["state"] == "faulty"
    });
    let proposals = cluster.run("proposal list --json").json();
    assert!(
        proposals[0]["summary"].as_str().unwrap().starts_with("remove node 1: "),
        "{proposals}"
    );
    // It is only the cluster's suggestion, until an administrator asks for the same.
    cluster.run("member wait").ok();
    cluster.run("credential add second --admin --out second.toml").ok();
    cluster.run("policy --approvals 2").ok();
    cluster.run("member remove 1").fails(1, "proposal 1,");
    cluster.run("member wait").fails(1, "proposal 1, to remove node 1, is still");
    cluster.run("policy --remove-faulty yes").fails(1, "proposal 2,");
    cluster.run("proposal approve 2 --config second.toml").ok();
    wait_until("it is removed", || members(&cluster) == [2, 3, 4, 5, 6]);
    assert_eq!(cluster.run("proposal list").ok(), "no proposal is open");
}
