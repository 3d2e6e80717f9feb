//! The manager: changes under load, verdicts, and who is told of them.

use std::{
    fs,
    io::{BufReader, Write},
    net::TcpListener,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread::{self, JoinHandle},
};

use rustix::process::Signal;
use serde_json::{Value, json};

use super::{Door, HOOKS, directly, pid, server::read_message};
use crate::harness::{Cluster, DEADLINE, send_signal, wait_for, wait_until};

/// Callers who add, with and without keys, and read. Any failure fails the test.
struct Load {
    door: Door,
    added: Arc<AtomicU64>,
    is_over: Arc<AtomicBool>,
    callers: Vec<JoinHandle<()>>,
}

impl Load {
    fn start(door: &Door) -> Self {
        let (added, is_over) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let caller = |kind: usize| {
            let (door, added, is_over) = (door.clone(), added.clone(), is_over.clone());
            thread::spawn(move || {
                for number in (0..).take_while(|_| !is_over.load(SeqCst)) {
                    let floor = added.load(SeqCst);
                    let line = [
                        "POST /add",
                        &format!("POST /add\nIdempotency-Key: {number}"),
                        "GET /count",
                    ][kind]
                        .to_owned();
                    assert!(door.ask(&line)["count"].as_u64().unwrap() >= floor);
                    added.fetch_add((kind < 2).into(), SeqCst);
                }
            })
        };
        Self { callers: (0..3).map(caller).collect(), door: door.clone(), added, is_over }
    }

    fn go_on(&self) {
        let before = self.added.load(SeqCst);
        wait_until("requests go on", || self.added.load(SeqCst) > before + 5);
    }

    fn finish(self) {
        self.go_on();
        self.is_over.store(true, SeqCst);
        self.callers.into_iter().for_each(|caller| caller.join().unwrap());
        assert_eq!(self.door.count(), self.added.load(SeqCst));
    }
}

const READS: &str = "routes = [{ match = 'GET /count', read_only = true }]\ntrial = '1s'\n";

impl Cluster {
    fn events(&self, options: &str) -> Vec<Value> {
        let lines = self.run(&format!("events --after 0 --json --timeout 60s {options}")).ok();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    fn wait_for_event(&self, options: &str) -> Value {
        wait_for(&format!("there is an event {options}"), || self.events(options).pop())
    }

    fn wait_for_shape(&self, style: &str, copies: usize) {
        self.wait_for_service("app", style, |it| {
            it.style == style && it.copies.len() == copies && it.protected
        });
    }
}

#[test]
fn protection_is_raised_and_lowered_a_node_drained_and_the_program_upgraded_with_no_failed_request()
{
    let cluster = Cluster::start();
    let rest = format!("style = 'first'\n{READS}{HOOKS}");
    let load = Load::start(&cluster.host("app", 6, "", &rest));
    load.go_on();
    assert!(
        cluster.run("service require app --as billing --wrong 1").ok().ends_with(": satisfied")
    );
    cluster.wait_for_shape("voting", 3);
    load.go_on();
    let drained = cluster.whole("app").copies[0].node;
    cluster.run(&format!("host drain {drained}")).ok();
    cluster.wait_for_service("app", "it has moved", |it| {
        it.copies.iter().all(|copy| copy.node != drained)
    });

    // No node is free now, so each new copy takes an old one's place.
    let old = cluster.whole("app").copies;
    cluster.host("app", 6, "second", &rest);
    assert!(
        cluster.whole("app").copies.iter().all(|copy| old.iter().all(|old| old.pid != copy.pid))
    );
    cluster.run(&format!("host admit {drained}")).ok();
    cluster.run("service withdraw app --as billing").ok();
    cluster.wait_for_shape("first", 2);
    for (mode, cause) in [("random", "another reply"), ("broken", "ended 2 times")] {
        cluster.describe("app", 6, mode, &rest);
        cluster.run("service apply app.toml --timeout 60s").fails(1, cause);
    }
    cluster.kill_copy("app");
    cluster.wait_for_shape("first", 2);
    cluster.whole("app");
    load.finish();

    let heard: Vec<_> =
        cluster.events("--requester billing").iter().map(|it| it["kind"].clone()).collect();
    assert_eq!(heard, ["required", "satisfied", "withdrawn"]);
    let logs = cluster.run("service logs app").ok();
    assert!(logs.contains("it cannot start") && logs.contains("killed by signal 9"), "{logs}");
    let last = cluster.run(&format!(
        "service logs app --node {} --lines 1 --json",
        cluster.whole("app").copies[1].node
    ));
    assert_eq!(last.json()["line"], "serving in the mode second");
}

#[test]
fn an_idle_service_is_upgraded_from_a_snapshot_that_covers_all_of_its_requests() {
    let (cluster, rest) = (Cluster::start(), format!("{READS}{HOOKS}"));
    let door = cluster.host("app", 6, "", &rest);
    door.ask("POST /add");
    cluster.run("service export app out --timeout 60s").ok();
    cluster.host("app", 6, "second", &rest);
    assert_eq!((cluster.events("--kind upgraded").len(), door.count()), (1, 1));
    assert!(cluster.events("--kind missing").is_empty());
}

#[test]
fn the_style_is_switched_under_load_with_no_failed_request() {
    let cluster = Cluster::start();
    let host =
        |style: &str| cluster.host("app", 6, "", &format!("style = '{style}'\n{READS}{HOOKS}"));
    let load = Load::start(&host("voting"));
    for (style, copies) in [
        ("lazy", 3),
        ("passive", 2),
        ("leader", 2),
        ("restart", 1),
        ("passive", 2),
        ("restart", 1),
        ("voting", 3),
    ] {
        load.go_on();
        host(style);
        cluster.wait_for_shape(style, copies);
        if style == "restart" {
            let node = cluster.whole("app").copies[0].node;
            cluster.run(&format!("host drain {node}")).ok();
            cluster.wait_for_service("app", "it has moved", |it| {
                it.copies.iter().all(|copy| copy.node != node)
            });
            cluster.run(&format!("host admit {node}")).ok();
        }
    }
    load.finish();
}

#[test]
fn each_kind_of_fault_gets_its_own_verdict() {
    let mut cluster = Cluster::start();
    let door = cluster.host(
        "app",
        6,
        "",
        &format!("timeout = '2s'\nlatency_bands = ['150ms', '1h']\n{HOOKS}"),
    );
    let killed = cluster.kill_copy("app");
    let exited = cluster.wait_for_event("--kind exited");
    assert!(
        exited["node"] == killed.node && exited["detail"].as_str().unwrap().contains("signal 9")
    );

    let stopped = cluster.whole("app").copies.remove(0);
    send_signal(pid(&stopped), Signal::STOP);
    assert_eq!(cluster.wait_for_event("--kind hung")["node"], stopped.node);

    let copies = cluster.whole("app").copies;
    door.ask("POST /slow");
    cluster
        .wait_for_service("app", "all are slow", |it| it.copies.iter().all(|copy| copy.band == 1));
    assert_eq!(cluster.events("--kind slow").len(), 3);

    directly(&copies[0]).ask("POST /add");
    door.ask("POST /add");
    let wrong = cluster.wait_for_event("--kind wrong-reply");
    assert_eq!(
        (&wrong["node"], wrong["witnesses"].as_array().unwrap().len()),
        (&json!(copies[0].node), 2)
    );
    assert!(
        cluster.wait_for_event("--kind evidence")["detail"].as_str().unwrap().contains("POST /add")
    );
    assert!(cluster.whole("app").copies.iter().any(|copy| copy.pid == copies[1].pid));

    cluster.kill(&[2]);
    assert_eq!(cluster.wait_for_event("--kind node-down")["node"], 2);
    let status = cluster.status();
    assert!(status.margin == 0 && status.advice[0].text.contains("Node 2 is down"), "{status:?}");
    cluster.restart(&[2]);
    cluster.wait_for_event("--kind node-back --node 2");
    cluster.wait_until_level();
    let frozen = cluster.node_pid(3).unwrap();
    send_signal(frozen, Signal::STOP);
    let verdict = cluster
        .wait_for_event("--node 3 --severity critical --kind node-hung,node-down,node-cut-off");
    send_signal(frozen, Signal::CONT);
    assert_eq!(verdict["kind"], "node-hung");

    cluster.wait_for_event("--kind node-back --node 3");
    let kinds = "exited,hung,slow,wrong-reply,node-down,node-hung";
    let told =
        cluster.events_from_each(".quorate/client.toml", &[1, 2, 3, 4], &format!("--kind {kinds}"));
    assert!(kinds.split(',').all(|kind| told.contains(&format!("\"{kind}\""))), "{told}");
}

#[test]
fn a_leader_that_is_slower_than_is_required_is_relieved_with_no_failed_request() {
    let cluster = Cluster::start();
    let door = cluster.host("app", 6, "", &format!("style = 'leader'\n{READS}{HOOKS}"));
    let slow = cluster.whole("app").copies.remove(0);
    directly(&slow).ask("POST /lag");
    let load = Load::start(&door);
    cluster.wait_for_service("app", "it is slow", |it| it.copies[0].band == 1);
    assert!(
        cluster
            .run("service require app --within 500ms --repair 60s")
            .ok()
            .ends_with(": satisfied")
    );
    let retired = cluster.wait_for_event("--kind retired");
    assert!(retired["node"] == slow.node && retired["detail"].as_str().unwrap().contains("slower"));
    cluster.wait_for_shape("leader", 2);
    load.finish();

    // With no node to spare, the requester is told.
    let copies = cluster.whole("app").copies;
    for node in (1..=4).filter(|node| copies.iter().all(|copy| copy.node != *node)) {
        cluster.run(&format!("host bar {node}")).ok();
    }
    directly(&copies[0]).ask("POST /lag");
    wait_until("it is slow", || door.count() > 0 && cluster.whole("app").copies[0].band == 1);
    cluster.run("service require app --within 500ms --repair 0s").refuses_with("may take 500");
}

#[test]
fn a_service_without_state_is_switched_to_and_from_hedged_with_no_failed_request() {
    let cluster = Cluster::start();
    let (door, is_over) = (cluster.host("app", 6, "", ""), AtomicBool::default());
    let (answered, snapshots) = (AtomicU64::default(), format!("style = 'hedged'\n{HOOKS}"));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                assert_eq!(door.ask("POST /other")["unknown"], "POST /other");
                answered.fetch_add(1, SeqCst);
            }
        });
        let switching = scope.spawn(|| {
            door.ask("POST /other");
            cluster.describe("app", 6, "", "style = 'hedged'");
            cluster.run("service apply app.toml").fails(1, "add --stateless");
            for (rest, style, copies) in [
                ("style = 'hedged'", "hedged", 2),
                ("", "voting", 3),
                ("style = 'hedged'", "hedged", 2),
                (&snapshots, "hedged", 2),
                (&format!("style = 'passive'\n{HOOKS}"), "passive", 2),
                (&snapshots, "hedged", 2),
            ] {
                cluster.describe("app", 6, "", rest);
                cluster.run("service apply app.toml --stateless").ok();
                cluster.wait_for_shape(style, copies);
                let before = answered.load(SeqCst);
                wait_until("requests go on", || answered.load(SeqCst) > before + 5);
            }
        });
        let switched = switching.join();
        is_over.store(true, SeqCst);
        switched.unwrap();
    });
}

impl crate::harness::Finished {
    #[track_caller]
    fn refuses_with(&self, text: &str) {
        assert!(
            self.code == Some(1) && String::from_utf8_lossy(&self.bytes).contains(text),
            "{}",
            self.stderr
        );
    }
}

/// An HTTP server whose status the test sets. It passes on the bodies that it accepts.
fn receiver(status: Arc<AtomicU64>) -> (String, mpsc::Receiver<Value>) {
    let (listener, (sender, bodies)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let Ok((_, body)) = read_message(&mut BufReader::new(&stream)) else { continue };
            let status = status.load(SeqCst);
            serde_json::from_slice(&body)
                .into_iter()
                .filter(|_| status == 200)
                .for_each(|it| drop(sender.send(it)));
            drop(write!(stream, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"));
        }
    });
    (address, bodies)
}

#[test]
fn outside_things_are_watched_and_a_webhook_hears_of_it_through_its_own_outage_and_a_nodes() {
    let mut cluster = Cluster::start();
    let [health, willing] = [200, 500].map(|status| Arc::new(AtomicU64::new(status)));
    let ((web, _), (hook, posted)) = (receiver(health.clone()), receiver(willing.clone()));
    let mail = TcpListener::bind("127.0.0.1:0").unwrap();
    let smtp = mail.local_addr().unwrap();
    thread::spawn(move || {
        mail.incoming().flatten().for_each(|mut it| drop(it.write_all(b"421 busy\r\n")))
    });
    cluster.run(&format!("webhook add pager http://{hook}/secret --kind watch-down,report")).ok();
    for target in
        [format!("web http://{web}/"), format!("port tcp://{smtp}"), format!("mail smtp://{smtp}")]
    {
        cluster.run(&format!("watch add {target} --every 200ms --slow 1h --down 30s")).ok();
    }
    let states = |cluster: &Cluster, wanted: [&str; 3]| {
        cluster.wait_for_status("they agree", |it| it.watches.iter().map(|it| it.state).eq(wanted));
    };
    states(&cluster, ["down", "up", "up"]);
    health.store(503, SeqCst);
    states(&cluster, ["down", "up", "down"]);

    let listed = wait_for("it fails", || {
        Some(cluster.run("webhook list").ok()).filter(|it| it.contains("status 500"))
    });
    assert!(!listed.contains("secret"));
    willing.store(200, SeqCst);
    let mut last = 0;
    let mut next = || loop {
        let event = posted.recv_timeout(DEADLINE).unwrap();
        if event["number"].as_u64().unwrap() > last {
            last = event["number"].as_u64().unwrap();
            return event["detail"].as_str().unwrap().to_owned();
        }
    };
    assert_eq!(
        [next(), next()],
        ["mail: its greeting was \"421 busy\"", "web: it answered with the status 503"]
    );
    cluster.kill(&[1]);
    cluster.run("report send scan seen --timeout 60s").ok();
    assert_eq!(next(), "operator reports scan: seen");
}

#[test]
fn reports_requirements_and_the_event_stream_go_through_a_gateway() {
    let cluster = Cluster::start();
    let (http, _door) = (&cluster.http, cluster.host("app", 6, "", "style = 'first'"));
    let mut stream = http.lines("GET", "/v1/events?follow&requester=shop");
    let resume = stream.next().unwrap()["number"].clone();
    let path = "/v1/services/app/requirements/shop";
    assert_eq!(
        http.send("PUT", path, &[], r#"{"availability": 0.9999999, "repair": "1m"}"#).json()["crashes"],
        2
    );
    assert_eq!(http.send("PUT", path, &[], r#"{"crashs": 1}"#).status, 400);
    let kinds = |lines: &mut dyn Iterator<Item = Value>| {
        lines.filter_map(|it| Some(it["kind"].as_str()?.to_owned())).take(2).collect::<Vec<_>>()
    };
    assert_eq!(kinds(&mut stream), ["required", "satisfied"]);
    let mut resumed =
        http.lines("GET", &format!("/v1/events?follow&requester=shop&after={resume}"));
    assert_eq!(kinds(&mut resumed), ["required", "satisfied"]);
    assert!(
        http.get("/metrics")
            .ok()
            .contains(r#"quorate_requirement_met{service="app",requester="shop"} 1"#)
    );
    assert_eq!([(); 2].map(|()| http.send("DELETE", path, &[], "").status), [200, 404]);

    fs::write(
        cluster.path("policy.toml"),
        "\u{feff}[[rules]]\r\nkind = 'rootkit'\r\naction = 'bar'\r\n",
    )
    .unwrap();
    cluster.run("report policy policy.toml").ok();
    let node = cluster.whole("app").copies[0].node;
    let report = json!({ "source": "ids", "kind": "rootkit", "severity": "critical", "node": node, "detail": "\u{1b}[2J" }).to_string();
    assert_eq!(
        http.send("POST", "/v1/reports", &[("origin", "http://other.example")], &report).status,
        403
    );
    assert_eq!(http.send("POST", "/v1/reports", &[], &report).json()["action"], "bar");
    assert!(cluster.whole("app").copies.iter().all(|copy| copy.node != node));
    assert_eq!(cluster.run("host list --json").json()[usize::from(node) - 1]["standing"], "barred");
    assert!(!cluster.run("events --kind report").ok().contains('\u{1b}'));

    // Outside `dev`, a gateway takes such a request only from a caller who has its token.
    let config = fs::read_to_string(cluster.path(".quorate/client.toml")).unwrap();
    fs::write(cluster.path("real.toml"), config.replace("dev = true", "")).unwrap();
    fs::write(cluster.path("token"), "0123456789abcdef").unwrap();
    let (_first, open) = cluster.gateway("--config real.toml");
    let (_second, guarded) = cluster.gateway("--config real.toml --token-file token");
    let (admit, token) =
        (format!("/v1/nodes/{node}/admit"), [("authorization", "Bearer 0123456789abcdef")]);
    for (http, path, headers, status) in [
        (&open, "/v1/reports", &[][..], 403),
        (&open, &admit, &[], 403),
        (&guarded, &admit, &[], 401),
        (&guarded, &admit, &token, 200),
        (&guarded, "/v1/dev/nodes/1/kill", &token, 404),
    ] {
        assert_eq!(http.send("POST", path, headers, "").status, status, "{path}");
    }
    assert_eq!(["PUT", "DELETE"].map(|method| open.send(method, path, &[], "{}").status), [403; 2]);
    assert!(guarded.get("/").header("content-security-policy").contains("frame-ancestors 'none'"));
}
