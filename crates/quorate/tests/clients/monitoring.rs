//! The dashboard under Chromium, and the alert rules under `promtool`.

use crate::{
    example::{Example, PYTHON, examples},
    harness::{Cluster, wait_for},
};

#[test]
fn the_dashboard_shows_a_killed_node_and_keeps_markup_as_text() {
    let bank = Example::start("bank", "python3");
    let (cluster, http) = (&bank.cluster, &bank.cluster.http);
    cluster.tool("chromium");
    cluster.run("ca issue --name shop.test --new-key shop.key").ok();
    let report = r#"{"source": "ids", "kind": "scan", "severity": "info", "detail": "<img src=x onerror=alert(1)>"}"#;
    http.send("POST", "/v1/reports", &[], report).ok();
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/dashboard_cases.py");
    let mut run = cluster.tool(&format!("{PYTHON} {cases} http://{}", http.address));
    let finished = run.output().unwrap();
    let printed =
        String::from_utf8_lossy(&[finished.stdout, finished.stderr].concat()).into_owned();
    assert!(finished.status.success() && printed.contains("cases passed"), "{printed}");
}

#[test]
fn the_alert_rules_pass_their_tests_and_name_only_metrics_that_exist() {
    let bank = Example::start("bank", "python3");
    let (cluster, folder) = (&bank.cluster, examples().join("prometheus"));
    cluster
        .run_tool(&format!("promtool check rules {}/alerts.yml", folder.display()))
        .accepts("SUCCESS");
    cluster
        .run_tool(&format!("promtool test rules {}/alerts-test.yml", folder.display()))
        .accepts("SUCCESS");

    cluster.run("service require bank --crashes 1").ok();
    cluster.run(&format!("watch add gateway tcp://{}", cluster.http.address)).ok();
    let lying = Cluster::start_with("--fault 2=lie");
    let accusing = wait_for("the liar is accused", || {
        lying.http.send("POST", "/v1/kv/n?add=1", &[], "").ok();
        Some(lying.http.get("/metrics").ok()).filter(|it| it.contains(r#"kind="wrong-reply""#))
    });
    let (metrics, rules) = (
        cluster.http.get("/metrics").ok() + &accusing,
        std::fs::read_to_string(folder.join("alerts.yml")).unwrap(),
    );
    let named = rules
        .split(|it: char| !it.is_ascii_lowercase() && it != '_')
        .filter(|it| it.starts_with("quorate_"));
    assert_eq!(named.clone().find(|name| !metrics.contains(&format!("# TYPE {name} "))), None);
    assert!(named.count() > 5);
}
