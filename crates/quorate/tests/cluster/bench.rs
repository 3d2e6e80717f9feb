//! `quorate bench`.

use crate::harness::{Cluster, Site, wait_for};

#[test]
fn the_benchmark_reports_writes_that_really_happened() {
    let mut cluster = Cluster::start();
    let revision = || cluster.block_on(cluster.client.store().revision()).unwrap();
    let (before, report) = wait_for("a run is long enough for every client to write", || {
        let before = revision();
        let run = cluster.run("bench --clients 4 --seconds 2 --size 40 --json").json();
        (run["ops"].as_u64() >= Some(16)).then_some((before, run))
    });
    let figure = |name: &str| report[name].as_f64().unwrap();

    // One write is made first, and each client may have one in flight at the end.
    let uncounted = (revision() - before) as f64 - figure("ops");
    assert!((1.0..=5.0).contains(&uncounted) && figure("errors") == 0.0, "{report}");
    assert!((figure("ops_per_second") * figure("seconds") / figure("ops") - 1.0).abs() < 0.1);
    assert!(0.0 < figure("p50_ms") && figure("p50_ms") <= figure("p99_ms"), "{report}");
    assert!(figure("max_gap_ms") > 0.0, "{report}");
    assert_eq!(cluster.http.get("/v1/kv/quorate-bench/3/0").body.len(), 40);

    let apart = cluster.run("bench --clients 3 --apart --reads --keys 2 --seconds 1 --json").json();
    assert!(apart["errors"] == 0 && !cluster.run("credential list").ok().contains("bench-"));

    cluster.run("bench --clients 0").fails(2, "--clients");
    cluster.run("bench --seconds nan").fails(2, "--seconds");
    cluster.run("bench --size 1000000000000").fails(2, "--size can be at most");
    cluster.kill(&[1, 2, 3, 4]);
    cluster.run("bench").fails(1, "check that the cluster is running");
}

#[test]
fn the_channels_are_measured_on_loopback_and_in_the_simulator() {
    let report = Site::new().run("bench channels --messages 2 --json").json();
    let rows = report["rows"].as_array().unwrap();
    assert_eq!(rows.len(), 2 * 2 * 6);
    for row in rows {
        // No message crosses the simulated network in less than half a round trip.
        let least = if row["network"] == "simulated" { 50.0 } else { 0.0 };
        assert!(row["one_at_a_time_ms"].as_f64() > Some(least), "{row}");
    }
}
