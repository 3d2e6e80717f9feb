//! The certificate authority's speed, beside pebble's in the same run: `cargo bench --bench ca`.
//! `docs/performance.md` gives the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run should say so loudly")]

#[allow(dead_code, unused_imports, reason = "the tests share it")]
#[path = "../tests/cluster/harness/mod.rs"]
mod harness;

use std::{
    fs,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use harness::{
    Cluster, Https, Process, Site,
    acme::{Acme, Stage},
    wait_for,
};
use quorate::ca::{Application, KeyType, PrivateKey};
use rustix::process::Signal;
use serde_json::json;
use tokio::task::JoinSet;

const ROUNDS: usize = 3;
const RUN: Duration = Duration::from_secs(5);
const LONE_ORDERS: usize = 40;
const ACME_CLIENTS: usize = 16;
const IN_FLIGHT: usize = 64;
const REFRESHES: usize = 100;
const FIRST_STARTS: usize = 9;

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn seconds<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let started = Instant::now();
    let result = work();
    (started.elapsed().as_secs_f64(), result)
}

/// From a connection and a new account to the certificate in hand, in milliseconds.
fn lone_order(client: &(dyn Fn(usize) -> Acme + Sync), stage: &Stage) -> f64 {
    let order = |n| 1000.0 * seconds(|| client(n).obtain(&format!("lone-{n}.test"), stage)).0;
    median((0..LONE_ORDERS).map(order).collect())
}

fn orders_per_second(client: &(dyn Fn(usize) -> Acme + Sync), stage: &Stage) -> f64 {
    let (clients, end): (Vec<Acme>, _) =
        ((0..ACME_CLIENTS).map(client).collect(), Instant::now() + RUN);
    let (took, orders) = seconds(|| {
        thread::scope(|scope| {
            let work = |(number, mut acme): (usize, Acme)| {
                let names = (0..).map(move |n| format!("host-{number}-{n}.test"));
                let names = names.take_while(move |_| Instant::now() < end);
                scope.spawn(move || {
                    names.fold(0, |done, name| {
                        done + usize::from(!acme.obtain(&name, stage).is_empty())
                    })
                })
            };
            let threads: Vec<_> = clients.into_iter().enumerate().map(work).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<usize>()
        })
    });
    orders as f64 / took
}

fn requests_per_second(cluster: &Cluster) -> f64 {
    let end = Instant::now() + RUN;
    let work = |number| {
        let (ca, name) = (cluster.client.ca(), format!("bare-{number}.test").parse().unwrap());
        let csr = PrivateKey::generate(KeyType::P256).unwrap().request(&[name]).unwrap();
        async move {
            let mut issued = 0;
            while Instant::now() < end {
                ca.issue_csr(&csr, Application::default()).await.unwrap();
                issued += 1;
            }
            issued
        }
    };
    let (took, issued) = seconds(|| {
        cluster
            .block_on(async { (0..IN_FLIGHT).map(work).collect::<JoinSet<u32>>().join_all().await })
    });
    f64::from(issued.iter().sum::<u32>()) / took
}

/// With no sleeps, no spoiled nonces and no reuse of authorizations. Its port's certificate is ours.
fn start_pebble(cluster: &Cluster, stage: &Stage, port: u16) -> Process {
    fs::write(
        cluster.path("pebble.pem"),
        cluster.run("ca issue --name localhost --new-key pebble.key").ok(),
    )
    .unwrap();
    let config = json!({ "pebble": {
        "listenAddress": format!("127.0.0.1:{port}"), "certificate": "pebble.pem", "privateKey": "pebble.key",
        "httpPort": stage.web.port(), "tlsPort": stage.web.port(),
    } });
    fs::write(cluster.path("pebble.json"), config.to_string()).unwrap();
    let mut command = Command::new("pebble");
    command.args(["-config", "pebble.json", "-dnsserver", &stage.dns.address().to_string()]);
    command.envs([
        ("PEBBLE_VA_NOSLEEP", "1"),
        ("PEBBLE_WFE_NONCEREJECT", "0"),
        ("PEBBLE_AUTHZREUSE", "0"),
    ]);
    cluster.spawn_command(command.current_dir(cluster.path("")), &[])
}

fn measure_starts() {
    let start = |site: &Site| {
        let mut command = site.command(&format!("dev --port {}", site.port(0)));
        let mut dev = site.spawn_command(command.env_remove("QUORATE_TEST_PRIMES"), &[]);
        let (took, _) = seconds(|| dev.wait_for_line("ready"));
        dev.stop(Signal::TERM).ok();
        took
    };
    let twice = |_| {
        let site = Site::new();
        (start(&site), start(&site))
    };
    let (first, second): (Vec<f64>, Vec<f64>) = (0..FIRST_STARTS).map(twice).unzip();
    let slowest = first.iter().copied().fold(0.0, f64::max);
    println!("first dev to ready: {:.2} s, and at most {slowest:.2} s", median(first));
    println!("second dev to ready: {:.2} s", median(second));
}

fn main() {
    measure_starts();
    let stage = Stage::start();
    let cluster = Cluster::start_with(&stage.options());
    let (root, pebble_port) = (cluster.root(), cluster.port(10));
    let ports = [1, 2, 3, 4].map(|node| cluster.acme_port(node));
    let _pebble = start_pebble(&cluster, &stage, pebble_port);
    let connect = |port| wait_for("it listens", || Https::connect(&root, "localhost", port).ok());
    let ours = |n: usize| Acme::register(vec![connect(ports[n % ports.len()])], "/acme/directory");
    let theirs = |_| Acme::register(vec![connect(pebble_port)], "/dir");

    println!("{:<40} {:>8} {:>8}", "", "Quorate", "pebble");
    let rounds = (0..ROUNDS).map(|_| (lone_order(&ours, &stage), lone_order(&theirs, &stage)));
    let (our_times, their_times) = rounds.unzip();
    println!("{:<40} {:>8.1} {:>8.1}", "a whole order, ms", median(our_times), median(their_times));
    // Pebble 2.4.0 stops answering under this load.
    let rate = median((0..ROUNDS).map(|_| orders_per_second(&ours, &stage)).collect());
    println!("{:<40} {rate:>8.1}", "whole orders a second");
    let rate = median((0..ROUNDS).map(|_| requests_per_second(&cluster)).collect());
    println!("{:<40} {rate:>8.1}", "certificates a second, from requests");
    let (took, ()) =
        seconds(|| (0..REFRESHES).for_each(|_| drop(cluster.run("keys refresh").ok())));
    let rate = median((0..ROUNDS).map(|_| requests_per_second(&cluster)).collect());
    println!("{:<40} {rate:>8.1}", format!("the same, after {REFRESHES} refreshes"));
    println!("{:<40} {:>8.1}", "a refresh, ms", 1000.0 * took / REFRESHES as f64);
}
