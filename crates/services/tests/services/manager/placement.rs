//! Requirements, placement and upgrades.

use super::*;

#[test]
fn the_strongest_requirement_is_met_and_votes_are_asked_for_only_once_there_are_voters() {
    let mut lab = Lab::new(spec(Style::Replay));
    lab.require("a", &[(1, 0)]);
    assert_eq!(lab.shape(), (Style::First, 0, 3));
    lab.settle(1);
    lab.require("b", &[(0, 2)]);
    lab.settle(1);
    assert_eq!(lab.shape(), (Style::Voting, 1, 4));
    lab.require("b", &[]);
    lab.require("a", &[]);
    assert_eq!(lab.shape(), (Style::Replay, 0, 4));
    lab.settle(3);
    assert_eq!((lab.shape(), lab.nodes()), ((Style::Replay, 0, 1), vec![1]));
    assert_eq!([lab.heard_by("a"), lab.heard_by("b")], [["required", "satisfied", "withdrawn"]; 2]);

    let quiet = lab.sandbox.events::<Hosting>(0).len();
    lab.settle(60);
    assert_eq!(lab.sandbox.events::<Hosting>(0).len(), quiet);
}

#[test]
fn a_shortfall_is_told_after_the_time_for_repair_with_the_fallback_that_holds() {
    let mut lab = Lab::new(spec(Style::First));
    lab.require("a", &[(1, 1), (1, 0)]);
    lab.settle(1);
    lab.stand(4, Standing::Barred);
    lab.settle(4);
    assert_eq!(lab.heard_by("a"), ["required", "satisfied"]);
    lab.settle(2);
    assert_eq!(lab.shape(), (Style::Voting, 1, 3));
    lab.time(&[(1, 1500), (2, 1500)]);
    lab.stand(4, Standing::Active);
    lab.settle(1);
    lab.time(&[(3, 1), (4, 1)]);
    assert_eq!(lab.heard_by("a")[2..], ["fallback", "unsatisfied", "satisfied"]);
    assert!(lab.of_kind("slow")[0].detail.ends_with("band 2") && lab.nodes().len() == 4);

    let mut passive = Lab::new(spec(Style::Passive));
    passive.require("a", &[(1, 0)]);
    passive.settle(6);
    assert!(passive.of_kind("unsatisfied")[0].detail.contains("cannot vote"));
}

#[test]
fn a_copy_that_is_slower_than_is_required_ends_only_once_another_is_in_time() {
    for (style, slow, moved) in [
        (Style::Voting, &[1, 2][..], &[2, 3, 4][..]),
        (Style::Leader, &[1], &[2, 3]),
        (Style::Replay, &[1], &[2]),
    ] {
        let mut lab = Lab::new(spec(style));
        let old = lab.nodes();
        old.iter().for_each(|it| lab.time(&[(*it, if slow.contains(it) { 900 } else { 1 })]));
        lab.settle(30);
        assert_eq!(lab.nodes(), old, "nobody has asked for speed");
        lab.require("a", &[(0, 0)]);
        lab.settle(30);
        let new = old.len() as u16 + 1;
        assert_eq!(lab.nodes(), [&old[..], &[new]].concat(), "the new one has not been timed");
        lab.time(&[(new, 1)]);
        lab.settle(9);
        assert_eq!((&lab.nodes()[..], lab.shape().0), (moved, style));
        assert_eq!(lab.heard_by("a").last().unwrap(), "satisfied");
        assert!(lab.of_kind("retired")[0].detail.contains("slower"));
    }
}

#[test]
fn a_slow_voter_that_is_not_waited_for_and_a_load_that_comes_and_goes_change_nothing() {
    let mut lab = Lab::new(spec(Style::Voting));
    lab.require("a", &[(0, 0)]);
    for second in 0..120 {
        let millis = if second > 30 && second % 6 < 3 { 900 } else { 1 };
        lab.time(&[(1, millis), (2, millis), (3, 900)]);
        lab.settle(1);
    }
    assert_eq!((lab.nodes(), lab.of_kind("reconfigured")), (vec![1, 2, 3], vec![]));
}

#[test]
fn a_program_that_is_slow_everywhere_is_tried_elsewhere_ever_more_seldom() {
    for style in [Style::Voting, Style::First, Style::Passive] {
        let mut lab = Lab::new(spec(style));
        let old = lab.nodes();
        let executing = if style == Style::Passive { 1 } else { 4 };
        let time = |lab: &mut Lab| {
            lab.nodes().into_iter().take(executing).for_each(|node| lab.time(&[(node, 900)]));
        };
        time(&mut lab);
        lab.require("a", &[(0, 0)]);
        for _ in 0..1500 {
            time(&mut lab);
            lab.settle(1);
        }
        assert_eq!(lab.of_kind("reconfigured").len(), 2 * 4, "{style}");
        assert!(style == Style::Passive || lab.nodes() == old);
        assert_eq!(lab.heard_by("a"), ["required", "unsatisfied"]);
        lab.upgrade(style);
        lab.settle(60);
        assert_eq!(lab.card().spec.details, "new", "{style}");
    }
}

#[test]
fn a_switch_to_or_from_hedged_keeps_the_requests_that_may_be_unanswered() {
    let bare =
        |style| Spec { rules: Rules { has_images: false, ..spec(style).rules }, ..spec(style) };
    let apply = |style| Request::Apply { spec: bare(style), secret: Digest::default(), seed: None };
    let mut lab = Lab::new(bare(Style::Voting));
    (0..2).for_each(|_| lab.submit());
    lab.audit(1, &[(1, 5), (2, 5)]);
    lab.ask(None, apply(Style::Hedged)).unwrap();
    lab.settle(20);
    assert_eq!(
        (lab.shape().0, lab.card().seats[0].since, lab.head().dropped),
        (Style::Hedged, 1, 0)
    );
    lab.audit(2, &[(lab.nodes()[0], 5)]);
    lab.settle(20);
    lab.submit();
    lab.ask(None, apply(Style::Voting)).unwrap();
    lab.settle(20);
    assert_eq!((lab.shape(), lab.head().dropped), ((Style::Voting, 1, 3), 2));

    let mut lab = Lab::new(bare(Style::Restart));
    for (style, copies) in [(Style::Hedged, 2), (Style::Restart, 1)] {
        let newest = lab.card().seats.last().unwrap().life;
        lab.ask(None, apply(style)).unwrap();
        assert!(lab.shape() == (style, 0, copies) && lab.card().seats[0].life > newest);
    }
}

#[test]
fn snapshots_stop_once_one_will_do_for_a_switch_to_passive() {
    let often =
        |style| Spec { rules: Rules { snapshot_ms: 100, ..spec(style).rules }, ..spec(style) };
    let mut lab = Lab::new(often(Style::First));
    let switch =
        Request::Apply { spec: often(Style::Passive), secret: Digest::default(), seed: None };
    lab.ask(None, switch).unwrap();
    for _ in 0..10 {
        let entries = read::entries(lab.sandbox.view::<Hosting>(), ID, 0);
        let marks = entries.filter(|it| matches!(it.1.work, Work::Mark { .. }));
        let (mark, image) = (marks.last().map_or(0, |it| it.0), Some(Parcel::Inline("i".into())));
        let imaged = Observation::Imaged { mark, digest: Digest::default(), image };
        lab.see(lab.nodes()[0], imaged).unwrap();
        lab.submit();
        lab.settle(1);
    }
    assert_eq!(lab.shape().0, Style::Passive);
}

#[test]
fn an_upgrade_takes_no_copy_from_a_node_that_lacks_the_new_program() {
    let mut lab = Lab::new(spec(Style::Voting));
    let old = lab.card().seats;
    lab.upgrade(Style::Voting);
    (1..=3).for_each(|node| lab.tell(node, Word::Fitness { load: 0, lacks: vec![ID] }));
    lab.settle(30);
    assert!(lab.of_kind("rolled-back")[0].detail.contains("lacks the new program"));
    let kept = lab.card().seats.into_iter().filter(|it| old.iter().any(|old| old.life == it.life));
    assert!(kept.count() >= 2);
}

#[test]
fn what_was_found_during_one_silence_gives_no_verdict_on_the_next() {
    let mut lab = Lab::new(spec(Style::Voting));
    let miss = |lab: &mut Lab, absent: &[NodeId]| {
        (1..=2).for_each(|node| drop(lab.ask(Some(node), Request::Absent(absent.to_vec()))));
    };
    for silence in [Silence::Unreachable, Silence::Refuses] {
        miss(&mut lab, &[NodeId(3)]);
        (1..=2).for_each(|node| lab.tell(node, Word::Silences(vec![(NodeId(3), silence)])));
        miss(&mut lab, &[]);
    }
    assert_eq!([lab.of_kind("node-cut-off").len(), lab.of_kind("node-down").len()], [1, 1]);
}

#[test]
fn a_drained_nodes_copy_goes_only_once_another_serves_and_copies_spread_over_zones() {
    let mut lab = Lab::new(spec(Style::First));
    for (node, zone) in [(1, "a"), (2, "b"), (3, "a"), (4, "c")] {
        lab.order(Order::Zone { node: NodeId(node), zone: Some(zone.into()) });
    }
    lab.stand(2, Standing::Drained);
    lab.sandbox.advance(Duration::from_secs(30));
    assert_eq!(lab.nodes(), [1, 2, 4]);
    lab.settle(1);
    assert_eq!(lab.nodes(), [1, 4]);

    lab.tell(3, Word::Fitness { load: 0, lacks: vec![ID] });
    lab.stand(4, Standing::Drained);
    lab.settle(5);
    assert_eq!(lab.nodes(), [1, 4]);
    lab.tell(3, Word::Fitness { load: 0, lacks: vec![] });
    lab.order(Order::Wish {
        service: "s".into(),
        wishes: Wishes { spares: 1, ..Wishes::default() },
    });
    lab.stand(2, Standing::Active);
    lab.settle(3);
    assert_eq!(lab.nodes(), [1, 3, 2]);
    assert!(lab.of_kind("unprotected").is_empty());
}

#[test]
fn an_upgrade_never_has_too_few_copies_and_is_undone_if_it_disagrees_or_keeps_ending() {
    for style in [Style::Voting, Style::Lazy, Style::Leader, Style::Replay, Style::Passive] {
        let mut lab = Lab::new(spec(style));
        let (size, last_life) = (lab.nodes().len(), lab.card().seats.last().unwrap().life);
        lab.upgrade(style);
        assert_eq!(lab.card().on_trial, Some(NodeId(size as u16 + 1)), "{style}");
        lab.settle(30);
        let Card { spec, seats, upgrade, .. } = lab.card();
        assert!(spec.details == "new" && spec.rules.style == style && upgrade.is_none(), "{style}");
        assert!(seats.len() == size && seats.iter().all(|seat| seat.life > last_life), "{style}");
        assert!(lab.of_kind("unprotected").is_empty(), "{style}");
    }
    for (style, said, is_undone) in [
        (Style::Voting, &[(1, 5), (2, 5), (4, 6)][..], true),
        (Style::Voting, &[(1, 6), (4, 5), (2, 5)], false),
        (Style::First, &[(1, 5), (3, 6), (2, 5)], true),
        (Style::First, &[(1, 5), (3, 6), (2, 7)], false),
    ] {
        let mut lab = Lab::new(spec(style));
        let old = lab.nodes();
        lab.upgrade(style);
        lab.submit();
        lab.audit(1, said);
        assert_eq!(lab.card().upgrade.is_none(), is_undone, "{said:?}");
        assert!(!is_undone || lab.nodes() == old && lab.card().spec.details.is_empty());
    }
    let mut lab = Lab::new(spec(Style::Voting));
    lab.upgrade(Style::Voting);
    for _ in 0..2 {
        lab.sandbox.advance(Duration::from_secs(3));
        lab.see(
            4,
            Observation::Ended {
                at: None,
                is_to_blame: false,
                cause: Cause::NotStarted,
                why: "no".into(),
            },
        )
        .unwrap();
    }
    assert!(lab.nodes() == [1, 2, 3] && lab.of_kind("rolled-back").len() == 1);
}

#[test]
fn a_trial_ends_only_once_the_new_copy_has_kept_up_and_no_version_outvotes_the_other() {
    let mut lab = Lab::new(spec(Style::First));
    lab.upgrade(Style::First);
    lab.submit();
    lab.settle(30);
    assert_eq!(lab.card().on_trial, Some(NodeId(3)));

    // Of two old voters one may be faulty, so a new copy that has taken the third's place must vote.
    let mut lab = Lab::new(spec(Style::Voting));
    lab.stand(4, Standing::Barred);
    lab.upgrade(Style::Voting);
    lab.settle(2);
    let Card { seats, upgrade, on_trial, .. } = lab.card();
    assert_eq!((seats.len(), upgrade.unwrap().lives.len(), on_trial), (3, 1, None));

    for order in [[0, 1, 2, 3], [3, 2, 1, 0]] {
        let mut lab = Lab::new(spec(Style::Voting));
        lab.upgrade(Style::Voting);
        while lab.card().upgrade.unwrap().lives.len() < 2 {
            lab.settle(1);
        }
        lab.submit();
        let Card { seats, upgrade, .. } = lab.card();
        let digest = |seat: &Seat| u64::from(upgrade.as_ref().unwrap().lives.contains(&seat.life));
        lab.audit(1, &order.map(|rank| (seats[rank].node.0, digest(&seats[rank]))));
        assert_eq!((lab.of_kind("rolled-back").len(), lab.of_kind("wrong-reply").len()), (1, 0));
    }
}

#[test]
fn the_writes_that_follow_a_restart_copys_snapshot_wait_for_a_successor_that_starts() {
    let mut lab = Lab::new(spec(Style::Restart));
    lab.order(Order::Policy(Some(vec![Rule {
        source: None,
        kind: None,
        at_least: Severity::Info,
        action: Action::Bar,
    }])));
    lab.order(report("rootkit", Severity::Critical, 1));
    assert_eq!((lab.nodes(), lab.of_kind("draining").len()), (vec![1], 1));
    let mark = lab.head().last;
    lab.submit();
    let image = Some(Parcel::Inline("i".into()));
    lab.see(1, Observation::Imaged { mark, digest: Digest::default(), image }).unwrap();
    lab.sandbox.advance(Duration::from_secs(60));
    let failure = |lab: &mut Lab| {
        let ended = Observation::Ended {
            at: None,
            is_to_blame: false,
            cause: Cause::NotStarted,
            why: "no".into(),
        };
        lab.see(lab.nodes()[0], ended).unwrap();
        (lab.card().seats[0].since, lab.head().dropped)
    };
    assert_eq!(failure(&mut lab), (mark, 0));
    lab.see(lab.nodes()[0], Observation::Audit { through: mark + 1, digests: vec![] }).unwrap();
    lab.settle(2);
    assert_eq!(failure(&mut lab), (mark + 1, mark + 1));
}
