use std::collections::BTreeSet;

use bytes::Bytes;
use fastrand::Rng;

use super::{
    binary::{self, BinaryAgreement, Coin, Justification, MainJustification, MainVote, PreVote},
    multivalued::{self, MultiValuedAgreement},
    *,
};
use crate::{Instance, NodeId, Notary, Offence, Signatures, Statement, notary::tests::notaries};

/// The honest nodes, and then *twins* for each faulty one: two honest copies that share its keys,
/// and so equivocate with valid signatures. The `crashes` nodes between them never run.
fn parties(nodes: usize, byzantine: usize, crashes: usize) -> (Vec<Notary>, usize) {
    let all = notaries(nodes, byzantine, crashes);
    let (honest, faulty) = (&all[..nodes - byzantine - crashes], &all[nodes - byzantine..]);
    ([honest, faulty, faulty].concat(), honest.len())
}

/// Delivers everything in a random order.
fn deliver<M: Clone>(
    rng: &mut Rng,
    parties: &[Notary],
    first: Vec<Step<M>>,
    mut handle: impl FnMut(usize, NodeId, M) -> Step<M>,
) {
    let post = |wire: &mut Vec<_>, sender: usize, step: Step<M>| {
        let from = parties[sender].me();
        for (target, message) in step.sends {
            let reached = (0..parties.len()).filter(|to| target.includes(from, parties[*to].me()));
            let reached = reached.filter(|to| *to == sender || parties[*to].me() != from);
            wire.extend(reached.map(|to| (to, from, message.clone())));
        }
    };
    let mut wire = Vec::new();
    first.into_iter().enumerate().for_each(|(sender, step)| post(&mut wire, sender, step));
    while !wire.is_empty() {
        let (to, from, message) = wire.swap_remove(rng.usize(..wire.len()));
        post(&mut wire, to, handle(to, from, message));
    }
}

/// Returns the decision, and whether a real coin was tossed and followed on the way.
fn agree_on_bit(seed: u64, parties: &[Notary], honest: usize, bits: &[bool]) -> (bool, bool) {
    let instance = Instance::recovery(seed);
    let mut nodes: Vec<_> =
        parties.iter().map(|n| BinaryAgreement::new(n.clone(), instance)).collect();
    let first = nodes.iter_mut().zip(bits).map(|(node, bit)| node.propose(*bit)).collect();
    let mut tossed = false;
    deliver(&mut Rng::with_seed(seed), parties, first, |to, from, message| {
        if let binary::Message::PreVote { round: 3.., vote } = &message {
            tossed |= matches!(vote.justification, Justification::Tossed { .. });
        }
        nodes[to].handle(from, message, true).unwrap()
    });
    let decided: BTreeSet<bool> =
        nodes[..honest].iter().map(|n| n.decision().unwrap().bit).collect();
    assert_eq!(decided.len(), 1, "seed {seed}");
    (decided.contains(&true), tossed)
}

#[test]
fn split_proposals_end_in_one_decision_and_sometimes_need_the_coin() {
    let mut outcomes = BTreeSet::new();
    for (size, seeds) in [((4, 1, 0), 400), ((4, 0, 1), 100), ((6, 1, 1), 20), ((7, 2, 0), 20)] {
        let (parties, honest) = parties(size.0, size.1, size.2);
        let bits: Vec<bool> = (0..parties.len()).map(|party| party % 4 == 0).collect();
        outcomes.extend((0..seeds).map(|seed| agree_on_bit(seed, &parties, honest, &bits)));
    }
    assert_eq!(outcomes.len(), 4, "each bit wins, with the coin and without: {outcomes:?}");
}

#[test]
fn faulty_nodes_cannot_turn_a_unanimous_one_into_zero() {
    let (parties, honest) = parties(4, 1, 0);
    for seed in 0..50 {
        assert!(agree_on_bit(seed, &parties, honest, &[true, true, true, false, false]).0);
    }
}

#[test]
fn a_vote_without_its_grounds_is_refused() {
    let (nodes, instance) = (notaries(4, 1, 0), Instance::recovery(0));
    let quorum =
        |statement| Signatures(nodes[..3].iter().map(|n| (n.me(), n.sign(statement))).collect());
    let pre_votes = |round, bit| quorum(Statement::PreVote { instance, round, bit });
    let abstentions = |round| quorum(Statement::MainVote { instance, round, bit: None });
    let coin = |round, count| {
        let share = |n: &Notary| (n.me(), n.coin_share(Statement::Coin { instance, round }));
        Coin(nodes[..count].iter().map(share).collect())
    };
    let check = |message, has_proof| {
        BinaryAgreement::new(nodes[3].clone(), instance).handle(NodeId(1), message, has_proof).err()
    };
    let pre_vote = |round, bit, justification| {
        let signature = nodes[0].sign(Statement::PreVote { instance, round, bit });
        binary::Message::PreVote { round, vote: PreVote { bit, justification, signature } }
    };
    let main_vote = |round, justification: MainJustification| {
        let signature =
            nodes[0].sign(Statement::MainVote { instance, round, bit: justification.bit() });
        binary::Message::MainVote { round, vote: MainVote { justification, signature } }
    };
    let carried = |round, bit| Justification::Carried { pre_votes: pre_votes(round, bit) };
    let tossed = |round, coin| Justification::Tossed { abstentions: abstentions(round), coin };

    assert_eq!(check(pre_vote(2, false, carried(1, false)), false), None);
    assert_eq!(check(pre_vote(2, true, tossed(1, Coin(vec![]))), true), None);
    let verdicts = [false, true].map(|bit| check(pre_vote(3, bit, tossed(2, coin(2, 3))), true));
    assert_eq!(verdicts.iter().flatten().count(), 1, "the coin justifies exactly one bit");

    assert_eq!(
        check(pre_vote(1, true, Justification::Proposed), false),
        Some(Offence::UnjustifiedVote)
    );
    let mut unjustified = vec![
        pre_vote(0, false, Justification::Proposed),
        pre_vote(2, false, Justification::Proposed),
        pre_vote(2, false, carried(1, true)),
        pre_vote(3, false, carried(1, false)),
        pre_vote(2, false, tossed(1, Coin(vec![]))),
        main_vote(1, MainJustification::Unanimous { bit: false, pre_votes: pre_votes(1, true) }),
        main_vote(2, MainJustification::Split([carried(1, true), carried(1, true)])),
    ];
    for bit in [false, true] {
        let wrong_coins = [Coin(vec![]), coin(2, 2), coin(3, 3)];
        unjustified.extend(wrong_coins.map(|coin| pre_vote(3, bit, tossed(2, coin))));
    }
    for message in unjustified {
        assert_eq!(check(message.clone(), true), Some(Offence::UnjustifiedVote), "{message:?}");
    }
    let share = binary::Message::Share { round: 2, share: coin(2, 2).0[1].1 };
    assert_eq!(check(share, true), Some(Offence::BadCoinShare));
    let decision = binary::Decision { round: 1, bit: false, main_votes: abstentions(1) };
    assert_eq!(check(binary::Message::Decide(decision), true), Some(Offence::InvalidCertificate));
}

#[test]
fn one_proposal_is_agreed_its_proof_convinces_a_newcomer_and_journals_replay_exactly() {
    let sizes = [(1, 0, 0), (3, 0, 1), (4, 1, 0), (4, 1, 0), (6, 1, 1), (7, 2, 0)];
    let mut winners = BTreeSet::new();
    for (seed, size) in (0..36).zip(sizes.into_iter().cycle()) {
        let (parties, honest) = parties(size.0, size.1, size.2);
        // The faulty and the dead are tried first.
        let new = |party: usize| {
            MultiValuedAgreement::new(
                parties[party].clone(),
                Instance::recovery(seed),
                parties[honest - 1].me(),
            )
        };
        let value = |party: usize| Bytes::from(vec![party as u8]);
        let mut nodes: Vec<_> = (0..parties.len()).map(new).collect();
        let first =
            nodes.iter_mut().enumerate().map(|(party, n)| n.propose(value(party))).collect();
        let (mut journal, mut said) = (Vec::new(), Vec::new());
        deliver(
            &mut Rng::with_seed(seed),
            &parties,
            first,
            |to, from, message: multivalued::Message| {
                let handled = nodes[to].handle(from, message.clone());
                // A twin gets echoes of the other's proposal.
                let step =
                    if to < honest { handled.unwrap() } else { handled.unwrap_or(Step::ignored()) };
                if to == 0 {
                    journal.extend(step.accepted.then_some((from, message)));
                    said.extend(step.sends.clone());
                }
                step
            },
        );
        let decision = nodes[0].decision().unwrap();
        assert!(nodes[..honest].iter().all(|n| n.decision().unwrap().value() == decision.value()));
        winners.insert(usize::from(decision.value()[0]) < honest);

        let mut newcomer = new(honest - 1);
        assert!(newcomer.handle(NodeId(1), decision.message()).unwrap().accepted);
        assert_eq!(newcomer.decision(), Some(decision));

        let mut restarted = new(0);
        assert!(restarted.propose(value(0)).accepted);
        let again =
            journal.into_iter().flat_map(|(from, m)| restarted.handle(from, m).unwrap().sends);
        assert_eq!(again.collect::<Vec<_>>(), said, "seed {seed}");
    }
    assert_eq!(winners.len(), 2, "faulty candidates are sometimes accepted and sometimes not");
}
