use quorate_protocol::{NodeId, Quorums};
use quorate_replica::Treachery;

use super::*;
use crate::plan::Plan;

fn run_all(plans: impl Iterator<Item = Plan>) -> Counts {
    let mut counts = Counts::default();
    for run in plans.map(|plan| run_plan(&plan, None)) {
        assert_eq!(run.violation, None, "seed {}: {}", run.seed, run.plan);
        counts += run.counts;
    }
    counts
}

/// A seed's plan, on four nodes with these traitors.
fn betrayed(seed: u64, traitors: &[(u16, Treachery)]) -> Plan {
    Plan {
        quorums: Quorums::new(4, 1, 0).unwrap(),
        traitors: traitors.iter().map(|(node, kind)| (NodeId(*node), *kind)).collect(),
        doomed: Vec::new(),
        unlucky: None,
        ..Plan::draw(seed)
    }
}

#[test]
fn random_storms_break_nothing_and_reach_every_mechanism() {
    let counts = run_all((0..60).map(Plan::draw));
    let Counts { recovery_rounds, crashes, partitions, checkpoints, state_transfers, .. } = counts;
    for count in [recovery_rounds, crashes, partitions, checkpoints, state_transfers] {
        assert!(count >= 5, "{counts:?}");
    }
}

#[test]
fn every_traitor_is_survived_as_leader_and_as_follower_and_the_provable_ones_are_caught() {
    for kind in Treachery::ALL {
        let counts =
            run_all((0..8).map(|seed| betrayed(seed, &[(1 + 2 * (seed % 2) as u16, kind)])));
        assert_eq!(counts.wrong_replies_noticed > 0, kind == Treachery::Lie, "{kind}");
        assert_eq!(counts.equivocations_proved > 0, kind == Treachery::Equivocate, "{kind}");
    }
}

#[test]
fn a_node_whose_state_goes_wrong_notices_and_repairs_it() {
    let counts =
        run_all((0..20).map(|seed| Plan { unlucky: Some(NodeId(2)), ..betrayed(seed, &[]) }));
    assert!(counts.damage_noticed > 0 && counts.divergence_noticed > 0, "{counts:?}");
}

#[test]
fn one_traitor_too_many_is_reported() {
    let violation = |kind| run_plan(&betrayed(3, &[(1, kind), (2, kind)]), None).violation.unwrap();
    assert!(violation(Treachery::Mute).contains("no progress"));
    assert!(!violation(Treachery::Lie).contains("no progress"));
}

#[test]
fn a_seed_repeats_exactly_and_narration_changes_nothing() {
    for seed in 0..5 {
        let mut lines = 0;
        assert_eq!(run(seed, None), run(seed, Some(&mut |_| lines += 1)));
        assert!(lines > 0);
        assert_ne!(run(seed, None).trace_hash, run(seed + 1, None).trace_hash);
    }
}
