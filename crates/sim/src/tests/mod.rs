mod authority;
mod campaigns;
mod exchange;
mod failures;
mod groups;
mod hosting;
mod membership;
mod repair;
mod script;
mod sealed;

use std::ops::ControlFlow;

use quorate_protocol::probe::Mark;
use quorate_replica::Treachery;

use self::script::four;
use super::*;
use crate::{
    adversary::{Kind, Vice},
    blow::Blow,
    toolbox::Liar,
};

fn run_all(plans: impl Iterator<Item = Plan> + Clone + Send) -> Counts {
    add_up(plans, |plan| direct(plan, None, World::weather_the_storm))
}

fn add_up<T>(
    items: impl Iterator<Item = T> + Clone + Send,
    play: impl Fn(T) -> Run + Sync,
) -> Counts {
    let mut counts = Counts::default();
    on_all_cores(items, play, |run| {
        assert_eq!(run.violation, None, "seed {}: {}", run.seed, run.plan);
        counts += &run.counts;
        ControlFlow::Continue(())
    });
    counts
}

/// A seed's storm on four nodes with these traitors, less the blows that would be a fault too many.
fn betrayed(seed: u64, traitors: &[(u16, Kind)]) -> Plan {
    let mut plan = Plan::draw(seed);
    plan.blows.retain(|(blow, _)| blow.is_harmless());
    let quiet = four(seed, traitors);
    Plan { quorums: quiet.quorums, traitors: quiet.traitors, doomed: Vec::new(), ..plan }
}

#[test]
fn random_storms_break_nothing_and_reach_every_fault_adversary_and_rare_branch() {
    let rarer = (400..1200).filter(|seed| Theme::of(*seed) != Theme::Store);
    // None of the others has a resharing that runs out of time.
    let counts = add_up((0..400).chain(rarer).chain([2836]), |seed| run(seed, None));
    for mark in Mark::ALL {
        assert!(counts.marks[mark.words()] > 0, "never reached: {}", mark.words());
    }
    assert!(Blow::ALL.iter().all(|blow| counts.faults.contains_key(blow.0)), "{counts:?}");
    assert!(Kind::ALL.iter().all(|kind| counts.adversaries.contains_key(kind.0)), "{counts:?}");
    assert!(Vice::ALL.iter().all(|vice| counts.adversaries.contains_key(vice.0)), "{counts:?}");
    assert!(Liar::ALL.iter().all(|liar| counts.adversaries.contains_key(liar.0)), "{counts:?}");
    assert!(
        counts.group_messages > 0 && counts.exchanges > 0 && counts.liars_named > 0,
        "{counts:?}"
    );
    assert!(counts.hosted_requests > 0 && counts.copies_outvoted > 0, "{counts:?}");
    assert!(counts.services_changed > 0 && counts.generations > 0, "{counts:?}");
    use crate::membership::matter::*;
    for matter in [MEMBERS, CEREMONY, KEYS, CANCELLATION, ADMINISTRATORS, AUTHORITY] {
        assert!(counts.approvals.contains_key(matter), "never approved: {matter}");
    }
    assert!(counts.generations_unasked > 0 && counts.removed_unasked > 0, "{counts:?}");
    assert!(counts.upgrades > 0 && counts.calls_forbidden > 0, "{counts:?}");
    assert!(counts.restores > counts.salvages && counts.salvages > 0, "{counts:?}");
    assert!(counts.joined_after_restore > 0 && counts.old_votes_refused > 0, "{counts:?}");
    assert!(counts.certificates > 0 && counts.revocations > 0, "{counts:?}");
    assert!(counts.runs_with_real_signatures > 0 && counts.states_compared > 0, "{counts:?}");
}

#[test]
#[cfg(debug_assertions)]
fn every_planted_bug_is_caught() {
    for bug in planted::Bug::ALL {
        let run = planted::hunt(*bug, 0..5000).unwrap_or_else(|| panic!("missed: {}", bug.words()));
        println!("{}: caught after {} seeds", bug.words(), run.seed + 1);
        assert_eq!(crate::run(run.seed, None).violation, None, "it fails without {bug:?} too");
    }
}

#[test]
fn liars_and_equivocators_are_named_as_leaders_and_as_followers() {
    for node in [1, 3] {
        let counts =
            |kind| run_all((0..4).map(move |seed| betrayed(seed, &[(node, Kind::Dev(kind))])));
        assert!(counts(Treachery::Lie).wrong_replies_noticed > 0);
        assert!(counts(Treachery::Equivocate).marks[Mark::Convicted.words()] > 0);
    }
}

#[test]
fn one_traitor_too_many_is_reported() {
    let violation = |kind| {
        let plan = four(3, &[(1, Kind::Dev(kind)), (2, Kind::Dev(kind))]);
        direct(plan, None, World::weather_the_storm).violation.unwrap()
    };
    assert!(violation(Treachery::Mute).contains("no progress"));
    assert!(!violation(Treachery::Lie).contains("no progress"));
}

#[test]
fn a_seed_repeats_exactly_and_narration_changes_nothing() {
    for seed in [0, 1, 2, 8, 13, 14, 16, 18, 22, 28, 36, 38, 68] {
        let (mut lines, first) = (0, run(seed, None));
        assert_eq!(first, run(seed, Some(&mut |_| lines += 1)));
        assert!(lines > 0);
        assert_ne!(first.trace_hash, run(seed + 1, None).trace_hash);
    }
}

#[test]
fn the_calm_ends_though_slow_checkpoints_had_left_execution_far_behind() {
    run_all([2670, 8951, 10_315].into_iter().map(Plan::draw));
}
