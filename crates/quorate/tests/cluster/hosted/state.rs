//! How a copy comes by its state.

use std::{fs, thread};

use super::{HOOKS, directly, exchange, pid};
use crate::harness::{Cluster, Site, is_running, wait_until};

const READS: &str = "[[routes]]\nmatch = 'GET /count'\nread_only = true\n";

#[test]
fn a_restart_of_the_whole_cluster_brings_back_state_from_hooks_folders_and_replay() {
    let site = Site::new();
    let services = [
        ("hooks", "", HOOKS.to_owned()),
        ("folder", "folder", "[state]\nfolder = true".into()),
        ("replayed", "", READS.into()),
        ("primary", "folder", "style = 'passive'\n[state]\nfolder = true".into()),
    ];
    let doors: Vec<_> =
        (6..).zip(&services).map(|(port, it)| site.describe(it.0, port, it.1, &it.2)).collect();
    let files = services.each_ref().map(|it| format!("--service {}.toml", it.0)).join(" ");
    let dev = site.serve(&format!("dev --port {} {files}", site.port(0)));
    let copies =
        |site: &Site| site.run("status --json").json()["services"].as_array().unwrap().clone();
    for (door, (name, ..)) in doors.iter().zip(&services) {
        door.ask("POST /add");
        if *name != "replayed" {
            site.run(&format!("service export {name} {name}.out")).ok();
        }
        door.ask("POST /add");
        assert_eq!(door.count(), 2);
    }
    let before = copies(&site);
    assert_eq!(before[0]["copies"][0]["state"], "serving");
    assert!(
        fs::read_to_string(site.path(".quorate/node-1/logs/hooks.log"))
            .unwrap()
            .contains("serving in")
    );
    drop(dev);
    for copy in before.iter().flat_map(|service| service["copies"].as_array().unwrap()) {
        let pid = rustix::process::Pid::from_raw(copy["pid"].as_i64().unwrap() as i32).unwrap();
        wait_until("no copy is orphaned", || !is_running(pid));
    }
    wait_until("the nodes are gone", || {
        (1..=4).all(|node| site.node_pid(node).is_none_or(|pid| !is_running(pid)))
    });

    let _dev = site.serve("dev");
    for door in doors {
        assert_eq!(door.opened().ask("POST /add")["count"], 3);
    }
    wait_until("a copy has replayed all but the read", || {
        let replayed = copies(&site).into_iter().find(|it| it["name"] == "replayed").unwrap();
        let address = replayed["copies"][0]["address"].as_str().unwrap_or_default().to_owned();
        let private = exchange(&address, "GET /private", b"").map(|it| it.json());
        private.is_ok_and(|it| it["count"] == 3 && it["reads"] == 0)
    });
}

#[test]
fn snapshots_bound_the_log_go_in_pieces_and_are_voted() {
    let cluster = Cluster::start();
    let door = cluster.host("big", 6, "", HOOKS);
    let padding = "p".repeat(5 << 19);
    for _ in 0..4 {
        door.ask("POST /add");
        assert_eq!(door.send("POST /pad", &padding).status, 200);
    }
    cluster.wait_for_service("big", "a snapshot has replaced the requests", |it| {
        it.snapshot.is_some() && it.stream_bytes < 1 << 20
    });
    let dead = cluster.kill_copy("big");
    door.ask("POST /add");
    let fresh = cluster.whole("big").copies.pop().unwrap();
    assert!(fresh.generation > dead.generation);
    wait_until("it has caught up", || directly(&fresh).count() == 5);
    assert_eq!(directly(&fresh).ask("GET /count")["padding"], padding.len());

    // No reply shows this, so only its snapshot can.
    directly(&fresh).send("POST /pad", "tampered");
    let exported = cluster.run("service export big").json();
    assert!(exported["count"] == 5 && exported["padding"] == padding);
    cluster.wait_for_status("it is named", |status| {
        status.faults.iter().any(|it| (it.node, &*it.kind) == (fresh.node, "wrong-state"))
    });
    wait_until("it is gone", || !is_running(pid(&fresh)));

    fs::write(cluster.path("seed.json"), exported.to_string()).unwrap();
    cluster.run("service apply big.toml --from seed.json").fails(1, "already has a state");
    let seeded = cluster.describe("seeded", 7, "", HOOKS);
    cluster.run("service apply seeded.toml --from seed.json --timeout 60s").ok();
    assert_eq!(seeded.opened().ask("POST /add")["count"], 6);

    fs::create_dir(cluster.path("old")).unwrap();
    fs::write(cluster.path("old/count"), "41").unwrap();
    let folder = cluster.describe("folder", 8, "folder", "[state]\nfolder = true");
    cluster.run("service apply folder.toml --from old --timeout 60s").ok();
    assert_eq!(folder.opened().ask("POST /add")["count"], 42);
}

#[test]
fn restart_loses_what_status_said_and_a_key_holds_across_gateways() {
    let cluster = Cluster::start();
    let door = cluster.host("cache", 6, "", &format!("style = 'restart'\n{HOOKS}"));
    door.ask("POST /add");
    door.ask("POST /checkpoint");
    cluster.wait_for_service("cache", "the server has had its wish", |it| it.snapshot.is_some());
    (0..2).for_each(|_| drop(door.ask("POST /add")));
    assert_eq!(cluster.whole("cache").would_lose, 2);
    assert!(cluster.run("status").ok().contains("a failover would lose 2 writes"));
    cluster.kill_copy("cache");
    cluster.whole("cache");
    assert_eq!(cluster.whole("cache").would_lose, 0);
    assert_eq!(door.ask("POST /add")["count"], 2);
    cluster.host("cache", 6, "", &format!("style = 'restart'\n{HOOKS}every = '10ms'"));
    assert_eq!(door.ask("POST /add")["count"], 3, "a changed file keeps the state");
    cluster.wait_for_service("cache", "a periodic snapshot covers it", |it| it.would_lose == 0);

    let door = cluster.host("keyed", 7, "", "");
    let _gateway =
        cluster.gateway(&format!("--offer keyed={} --offer cache=off", cluster.address(8)));
    let (doors, once) =
        ([door, super::Door(cluster.address(8)).opened()], "POST /add\nIdempotency-Key: k");
    thread::scope(|scope| {
        for door in doors.iter().cycle().take(4) {
            scope.spawn(|| assert_eq!(door.ask(once)["count"], 1));
        }
    });
    assert_eq!(doors[1].send(once, "other").status, 422);
    let large = "x".repeat(3 << 20);
    assert!(
        doors
            .iter()
            .all(|door| door.send("POST /echo\nIdempotency-Key: l", &large).text() == large)
    );
    assert_eq!(doors[0].count(), 1);
}

#[test]
fn a_services_state_outlasts_a_change_of_members_and_comes_back_from_a_backup() {
    let mut cluster = Cluster::start();
    let door = cluster.host("counter", 10, "", HOOKS);
    door.ask("POST /add");
    let seated = cluster.whole("counter").copies[0].node;
    let catalogue = fs::read(cluster.path(".quorate/node-1/programs.toml")).unwrap();
    cluster.admit(5, &format!("member replace {seated} {}", cluster.address(5)));
    fs::write(cluster.path(".quorate/node-5/programs.toml"), &catalogue).unwrap();
    door.ask("POST /add");
    assert!(cluster.whole("counter").copies.iter().all(|it| it.node != seated));

    cluster.run("credential add user --out user.toml --service counter").ok();
    cluster.run("credential add stranger --out stranger.toml --service other").ok();
    let (_own, _) =
        cluster.gateway(&format!("--config user.toml --offer counter={}", cluster.address(11)));
    super::Door(cluster.address(11)).opened().ask("POST /add");
    cluster.run("service export counter out --config stranger.toml").fails(1, "does not allow");

    let made = cluster.run("backup create backup");
    assert!(made.ok().contains("signed by") && made.stderr.contains("0 nodes have exported"));
    cluster.kill(&[1, 2, 3, 4, 5]);
    let _nodes = crate::backup::restore(&cluster, 4, "backup --without-keys");
    (1..=4).for_each(|node| {
        fs::write(cluster.path(format!("new/node-{node}/programs.toml")), &catalogue).unwrap()
    });
    let (_gateway, _) =
        cluster.gateway(&format!("--config new --offer counter={}", cluster.address(12)));
    let door = super::Door(cluster.address(12)).opened();
    wait_until("it serves again", || door.send("GET /count", "").status == 200);
    assert_eq!(door.count(), 3);
}
