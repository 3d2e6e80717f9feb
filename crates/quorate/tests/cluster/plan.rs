//! `quorate plan`, as a user runs it.

use std::fs;

use serde_json::Value;

use crate::harness::Site;

fn size(row: &Value) -> (Option<u64>, Option<u64>) {
    (row["nodes"].as_u64(), row["service"]["copies"].as_u64())
}

#[track_caller]
fn assert_near(found: &Value, expected: f64) {
    assert!((found.as_f64().unwrap() / expected - 1.0).abs() < 0.01, "{found} is not {expected}");
}

#[test]
fn the_plan_is_the_smallest_that_meets_the_target() {
    let site = Site::new();
    assert!(site.run("plan").ok().starts_with("For 99.99%, run 4 nodes and 3 copies."));
    for (options, nodes, copies) in [
        ("--target 99.9999%", 6, Some(4)),
        ("--within 4ms", 6, Some(4)),
        // Four nodes would have two in one zone.
        ("--zones 3", 6, Some(3)),
        ("--zones 4", 4, Some(3)),
        ("--wrong 2", 5, Some(5)),
        ("--crashes 2", 8, Some(5)),
        ("--byzantine 0 --target 0.99", 1, Some(1)),
        ("--byzantine 0 --cluster-only", 3, None),
    ] {
        let report = site.run(&format!("plan {options} --json")).json();
        assert_eq!(size(&report["plan"]), (Some(nodes), copies), "{options}");
        let rows = report["alternatives"].as_array().unwrap();
        assert_eq!(rows.iter().find(|row| row["meets_target"] == true), Some(&report["plan"]));
    }
    let lone = site.run("plan --byzantine 0 --cluster-only --target 99% --json").json();
    assert_near(&lone["plan"]["downtime_seconds_per_year"], 365.25 * 86_400.0 / 721.0);
}

#[test]
fn a_target_out_of_reach_comes_with_its_cause() {
    let site = Site::new();
    for (options, cause) in [
        ("--zones 2", "zone outages"),
        ("--target 99.99999%", "changes of leader"),
        ("--target 99.9999% --max-nodes 5", "too few nodes up"),
        ("--copy-life 1h --copy-repair 10h", "too few copies up"),
        ("--within 1ms", "raise --within"),
        ("--zones 16 --node-life 1us --node-repair 1000y", "no cluster"),
    ] {
        let refused = site.run(&format!("plan {options} --json"));
        assert_eq!(refused.code, Some(1), "{options}");
        assert!(refused.stderr.contains(cause), "{}", refused.stderr);
        assert!(serde_json::from_slice::<Value>(&refused.bytes).unwrap()["plan"].is_null());
    }
    site.run("plan --load 20000").fails(1, "no cluster can serve 20000 requests a second");
}

#[test]
fn the_plot_has_the_plan_and_labelled_axes() {
    let site = Site::new();
    site.run("plan --zones 3 --svg plan.svg").ok();
    let svg = fs::read_to_string(site.path("plan.svg")).unwrap();
    for words in ["6 nodes and 3 copies", "Nodes in the cluster", "Downtime a year", "</svg>"] {
        assert!(svg.contains(words), "{words}");
    }
    assert!(!svg.contains("NaN"));
    site.run("plan --svg absent/plan.svg").fails(1, "cannot write the plot");
}

#[test]
fn the_published_models_default_to_their_papers_rates() {
    let site = Site::new();
    let voting = |options| site.run(&format!("plan voting {options} --gap 3m --json")).json();
    let [three, five, dynamic] = ["--copies 3", "--copies 5", "--copies 5 --dynamic"].map(voting);
    let gain = |field, from: &Value, to: &Value| {
        let figure = |report: &Value| report.get(field).and_then(Value::as_f64).unwrap();
        figure(from) - figure(to)
    };
    assert_near(&gain("response_seconds", &three, &five).into(), 0.195);
    assert!(gain("unavailability", &five, &dynamic) > 0.0);

    let loss = site.run("plan loss --json").json();
    assert_near(&loss["stabilisation_seconds"], 0.115);
    assert_near(&loss["heartbeat_seconds"], 1.0);
    assert_eq!(site.run("plan loss --within 10ms").code, Some(1));
}

#[test]
fn bad_input_is_wrong_usage() {
    let site = Site::new();
    for (options, cause) in [
        ("--target NaN", "expected a percentage"),
        ("--target 99.99", "expected a percentage"),
        ("--target 100%", "a target must be"),
        ("--node-life 0s", "a node's life must be"),
        ("--copy-repair 9999999y", "a copy's repair time must be"),
        ("--zones 0", "zones must be"),
        ("--zone-life 1d", "--zones"),
        ("--load NaN", "the load must be"),
        ("--capacity inf", "the capacity must be"),
        ("--byzantine 65535", "the limit is 64"),
        ("voting --copies 0", "from 1 to 15"),
        ("voting --copies 200", "from 1 to 15"),
        ("voting --gap 0s", "the gap must be"),
        ("loss --loss 1", "loss must be"),
    ] {
        site.run(&format!("plan {options}")).fails(2, cause);
    }
}
