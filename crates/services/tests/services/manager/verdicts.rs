//! What it takes to convince the manager, what one node cannot make it do, and its history.

use super::*;

#[test]
fn a_node_cannot_flood_the_history_by_starting_again_and_again() {
    let mut lab = Lab::new(spec(Style::Voting));
    for phase in [Phase::Starting, Phase::Serving].repeat(100) {
        drop(lab.see(3, Observation::Reached { phase, pid: 7, address: "a".into() }));
    }
    assert!(lab.nodes() == [1, 2, 4] && lab.events(Filter::default()).len() < 40);
}

#[test]
fn a_tie_over_a_watch_is_broken_when_a_node_falls_silent() {
    let mut lab = Lab::new(spec(Style::Voting));
    let watch = Watch { target: "t".into(), every_ms: 100, slow_ms: 1, timeout_ms: 100 };
    lab.order(Order::Watch { name: "w".into(), watch: Some(watch) });
    for (node, sight) in (1..).zip([Sight::Up, Sight::Up, Sight::Down, Sight::Down]) {
        lab.tell(node, Word::Probed { watch: "w".into(), sight, why: "w".into() });
    }
    assert!(lab.of_kind("watch-down").is_empty());
    (2..=3).for_each(|node| drop(lab.ask(Some(node), Request::Absent(vec![NodeId(1)]))));
    assert_eq!(lab.of_kind("watch-down").len(), 1);
}

#[test]
fn one_node_gets_no_verdict_and_no_eviction_whatever_it_says() {
    let mut lab = Lab::new(spec(Style::Voting));
    let watch = Watch { target: "t".into(), every_ms: 100, slow_ms: 1, timeout_ms: 100 };
    lab.order(Order::Watch { name: "w".into(), watch: Some(watch) });
    let accuse = |lab: &mut Lab, node| {
        lab.ask(Some(node), Request::Absent(vec![NodeId(1)])).unwrap();
        lab.tell(node, Word::Silences(vec![(NodeId(1), Silence::Unreachable); 3]));
        lab.tell(node, Word::Probed { watch: "w".into(), sight: Sight::Down, why: "w".into() });
    };
    let before = lab.events(Filter::default());
    (0..3).for_each(|_| accuse(&mut lab, 3));
    lab.submit();
    lab.audit(1, &[(3, 6)]);
    let forbidden = lab.ask(
        Some(3),
        Request::Manage(Order::Stand { node: NodeId(1), standing: Standing::Barred }),
    );
    assert_eq!(forbidden.unwrap_err().code(), Refusal::FORBIDDEN);
    lab.settle(120);
    assert_eq!((lab.nodes(), lab.events(Filter::default())), (vec![1, 2, 3], before));

    accuse(&mut lab, 4);
    for kind in ["node-cut-off", "lost", "watch-down"] {
        assert_eq!(lab.of_kind(kind)[0].witnesses, [3, 4].map(NodeId), "{kind}");
    }
    lab.ask(Some(4), Request::Absent(vec![])).unwrap();
    assert_eq!(lab.of_kind("node-back").len(), 1);
}

#[test]
fn a_copy_is_first_late_and_then_missing() {
    let mut lab = Lab::new(spec(Style::Voting));
    lab.submit();
    lab.audit(1, &[(1, 5), (2, 5)]);
    lab.sandbox.advance(Duration::from_secs(5));
    let late = lab.of_kind("late");
    assert_eq!((late.len(), late[0].node, lab.nodes()), (1, Some(NodeId(3)), vec![1, 2, 3]));
    lab.sandbox.advance(Duration::from_secs(10));
    assert_eq!((lab.of_kind("missing")[0].witnesses.len(), lab.nodes()), (2, vec![1, 2, 4]));
}

#[test]
fn reports_are_judged_by_the_policy_and_can_never_stop_a_service() {
    let mut lab = Lab::new(spec(Style::Voting));
    let rule = |kind: Option<&str>, at_least, action| Rule {
        source: None,
        kind: kind.map(String::from),
        at_least,
        action,
    };
    assert_eq!(lab.order(report("rootkit", Severity::Critical, 1)), Outcome::Acted(Action::Note));
    lab.order(Order::Policy(Some(vec![
        rule(Some("rootkit"), Severity::Info, Action::Bar),
        rule(None, Severity::Critical, Action::Replace),
    ])));
    for (order, action, seconds, nodes) in [
        (report("scan", Severity::Warning, 1), Action::Note, 0, [1, 2, 3]),
        (report("scan", Severity::Critical, 1), Action::Replace, 0, [2, 3, 4]),
        (report("scan", Severity::Critical, 2), Action::Note, 1, [2, 3, 4]),
        (report("rootkit", Severity::Info, 2), Action::Bar, 1, [3, 4, 1]),
        (report("rootkit", Severity::Info, 3), Action::Replace, 1, [4, 1, 3]),
    ] {
        assert_eq!((lab.order(order), lab.nodes()), (Outcome::Acted(action), nodes.to_vec()));
        lab.settle(seconds);
    }
}

#[test]
fn a_redundant_webhook_is_not_advanced_by_one_node() {
    let mut lab = Lab::new(spec(Style::Voting));
    let webhook = Webhook { url: "u".into(), filter: Filter::default(), is_redundant: true };
    lab.order(Order::Hook { name: "h".into(), webhook: Some(webhook) });
    let delivered =
        |lab: &Lab| read::webhook(lab.sandbox.view::<Hosting>(), "h").unwrap().delivered;
    let first = delivered(&lab);
    (1..=2).for_each(|node| drop(lab.order(report("scan", Severity::Info, node))));
    lab.tell(4, Word::Posted { webhook: "h".into(), outcome: Ok(u64::MAX) });
    assert_eq!(delivered(&lab), first);
    lab.tell(1, Word::Posted { webhook: "h".into(), outcome: Ok(first + 1) });
    assert_eq!(delivered(&lab), first + 1);
}

#[test]
fn the_history_keeps_its_latest_events_and_is_read_in_pages() {
    let mut lab = Lab::new(spec(Style::Voting));
    for _ in 0..limits::KEPT_EVENTS {
        lab.sandbox.call::<Hosting>(&Request::Manage(report("scan", Severity::Info, 1))).unwrap();
    }
    let mut page = |after, filter| match lab.order(Order::Events { after, limit: 2, filter }) {
        Outcome::Events(page) => {
            (page.events.iter().map(|it| it.number).collect::<Vec<_>>(), page.through, page.oldest)
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(page(Some(0), Filter::default()), (vec![3, 4], 4, 3));
    assert_eq!(page(None, Filter::default()).0, [50_001, 50_002]);
    assert_eq!(page(Some(u64::MAX), Filter::default()).1, 50_002);
    assert_eq!(
        page(Some(2), Filter { at_least: Severity::Warning, ..Filter::default() }),
        (vec![], 4098, 3)
    );
}
