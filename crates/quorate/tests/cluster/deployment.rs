//! A cluster made by `quorate init`, and run with `quorate node` and `quorate gateway`.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, net::UnixDatagram},
};

use rustix::process::Signal;

use crate::harness::{DEADLINE, Site, wait_until};

#[test]
fn dealt_folders_run_apart_from_each_other_and_stop_cleanly() {
    let site = Site::new();
    let [a, b, c, d] = [1, 2, 3, 4].map(|index| site.address(index));
    let made = site.run(&format!("init --dir dealt --node {a} {b} --node {c},{d} --json")).json();
    assert_eq!((&made["byzantine"], &made["crashes"]), (&1.into(), &0.into()));
    assert_eq!(made["nodes"][3]["address"], d);
    let mode = |path: &str| site.path(path).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("dealt/client.toml"), mode("dealt/node-2/keys.toml")), (0o600, 0o600));
    assert_eq!(mode("dealt/node-2"), 0o700);

    site.run("node --dir dealt/node-1 --fault lie").fails(1, "only a node of a `quorate dev`");
    site.run(&format!("dev --dir dealt --port {}", site.port(0))).fails(1, "`quorate init` made");

    let nodes = [1, 2, 3, 4].map(|node| {
        fs::rename(site.path(format!("dealt/node-{node}")), site.path(format!("at-{node}")))
            .unwrap();
        site.serve(&format!("node --dir at-{node}"))
    });
    let (_gateway, http) = site.gateway("--config dealt/client.toml --timeout 60s");
    http.send("PUT", "/v1/kv/greeting", &[], "hello").ok();
    assert_eq!(site.run("kv get greeting --config dealt/client.toml").ok(), "hello");
    wait_until("every node is up", || http.get("/v1/status").json()["health"] == "ok");

    let pid_file = site.path("at-1/pid");
    assert_eq!(fs::read_to_string(&pid_file).unwrap().trim(), nodes[0].pid().to_string());
    for (node, signal) in nodes.into_iter().zip([Signal::INT, Signal::TERM].repeat(2)) {
        assert!(node.stop(signal).ok().starts_with("ready: node"));
    }
    assert!(!pid_file.exists());
}

#[test]
fn init_refuses_an_impossible_cluster_and_never_overwrites_keys() {
    let site = Site::new();
    let [a, b] = [1, 2].map(|index| site.address(index));
    for (options, status, cause) in [
        (format!("--node {a} {b} --byzantine 1"), 1, "takes at least 4 nodes"),
        (format!("--node {a} {a}"), 1, "two nodes cannot both be at"),
        ("--node somewhere".to_owned(), 2, "is not HOST:PORT"),
        (String::new(), 2, "--node"),
    ] {
        site.run(&format!("init --dir dealt {options}")).fails(status, cause);
        assert!(!site.path("dealt").exists());
    }

    let init = format!("init --dir dealt --node {a}");
    assert!(site.run(&init).ok().contains("node --dir dealt/node-1"));
    let keys = || fs::read(site.path("dealt/node-1/keys.toml")).unwrap();
    let before = keys();
    site.run(&init).fails(1, "keys are never overwritten");
    assert_eq!(keys(), before);
}

#[test]
fn nodes_run_on_ipv6_and_on_names_and_tell_systemd_and_doctor_finds_what_is_wrong() {
    let site = Site::new();
    let (a, b) = (format!("[::1]:{}", site.port(1)), format!("localhost:{}", site.port(2)));
    site.run(&format!("init --dir c --no-exchange --node {a} {b} {}", site.address(3))).ok();
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(DEADLINE)).unwrap();
    let _first = site.spawn_command(
        site.command("node --dir c/node-1").env("NOTIFY_SOCKET", site.path("notify")),
        &[],
    );
    let mut heard = [0; 7];
    manager.recv(&mut heard).unwrap();
    assert_eq!(&heard, b"READY=1");
    let _second = site.serve("node --dir c/node-2");
    site.run("kv put a 1 --config c").ok();

    fs::set_permissions(site.path("c/node-1/keys.toml"), fs::Permissions::from_mode(0o644))
        .unwrap();
    let sick = site.run("doctor --dir c/node-1");
    let report = String::from_utf8_lossy(&sick.bytes);
    assert_eq!(sick.code, Some(1));
    assert!(
        report.contains("keys.toml has mode 644") && report.contains("failure  reach    node 3"),
        "{report}"
    );
    assert_eq!(site.run("status --config c --up 3 --timeout 100ms").code, Some(1));
    let _third = site.serve("node --dir c/node-3");
    let report = site.run("doctor --dir c/node-2 --config c").ok();
    assert!(report.contains("a sync takes") && report.contains("all that answer run"), "{report}");
}
