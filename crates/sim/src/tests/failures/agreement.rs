use std::{cell::Cell, rc::Rc, time::Duration};

use bytes::Bytes;
use quorate_crypto::{Digest, Signature};
use quorate_protocol::{
    NodeId, Offence, Session, Signatures,
    ordering::{BlockId, Certificate, Config, EpochMessage},
    probe::Mark,
};
use quorate_replica::{PeerMessage, Treachery, wire::ToNode};

use crate::{
    adversary::{Dawdler, Kind, in_epoch, of_epoch},
    blow::Blow,
    machine::DAWN,
    plan::Plan,
    tests::{betrayed, run_all, script::*},
    world::World,
};

type Signed = (NodeId, Signature);

fn is_proposal(message: &PeerMessage) -> bool {
    matches!(of_epoch(message), Some((_, EpochMessage::Propose(..))))
}

#[test]
fn f01_a_scheduler_that_chases_the_coin_cannot_keep_agreement_from_ending() {
    let ordering = Config { fast_lane: false, ..Config::default() };
    let plan = |seed| Plan { ordering, ..four(seed, &[(2, Kind::SteerCoin)]) };
    let counts = play_all((0..3).map(plan), |world| world.serve(60));
    assert!(counts.of(Mark::CoinTossed) > 10, "{counts:?}");

    #[cfg(debug_assertions)]
    {
        use quorate_protocol::probe::{Bug, plant};
        for bug in [Bug::PredictableCoin, Bug::LowCoinThreshold] {
            plant(Some(bug));
            let run = crate::direct(plan(0), None, |world| world.serve(60));
            plant(None);
            assert!(run.violation.unwrap().contains("no agreement"), "{bug:?}");
        }
    }
}

#[test]
fn f02_a_leader_that_hides_proposals_and_never_answers_blocks_no_reader() {
    // The leader's answers are worthless, and node 3's are ignored, so every call needs node 4.
    // No quorum can then agree on a read, and each is ordered after all.
    for ignored in [3, 1] {
        let counts = play(four(0, &[(1, Kind::Dev(Treachery::Lie))]), |world| {
            world.lose(|from, to, message| (from, to) == (1, 4) && is_proposal(message));
            world.users.iter_mut().for_each(|user| user.ignores = Some(NodeId(ignored)));
            world.serve(100)?;
            assert_eq!(world.epoch(), 0);
            assert!(world.users.iter().all(|user| user.longest_wait(world.time) < ms(600)));
            Ok(())
        });
        // If it is only the leader who says nothing, node 4 learns enough for most reads.
        let [at_once, ordered] = [Mark::ReadAtOnce, Mark::ReadOrdered].map(|it| counts.of(it));
        assert!(if ignored == 3 { at_once == 0 && ordered > 0 } else { at_once > ordered });
    }
}

#[test]
fn f03_a_client_cannot_unseat_the_leader_with_bad_signatures_or_by_telling_it_last_or_never() {
    play(Plan { hostile_client: true, ..four(0, &[]) }, |world| {
        world.hostile_client.as_mut().unwrap().is_idle = true;
        let user = world.users.len();
        for nonce in 0..40 {
            let session = Session { ends: DAWN + ms(3_600_000), nonce };
            let hostile = world.hostile_client.as_ref().unwrap();
            let submit = ToNode::Submit(hostile.bundle(session, 0, 1));
            world.send_as(user, |node| node.0 != 1, &submit)?;
            world.pass(ms(90))?;
            world.send_as(user, |node| node.0 == 1 && nonce % 2 == 0, &submit)?;
            if nonce == 10 {
                // With nobody else's requests, the leader has no prompt blocks to its credit.
                world.hush()?;
            }
        }
        let session = Session { ends: DAWN + ms(3_600_000), nonce: 99 };
        let forged = world.hostile_client.as_ref().unwrap().sign(
            Digest::default(),
            session,
            0,
            Bytes::new(),
        );
        world.send_as(user, |_| true, &ToNode::Submit(forged))?;
        world.resume();
        world.serve(50)?;
        assert_eq!(world.epoch(), 0);
        assert!((1..=4).all(|node| world.node(node).faults.is_empty()));
        Ok(())
    });
}

/// Requests answered in three seconds under node 1, after as many epochs as there are nodes, and the
/// longest that one took. Time here is simulated, so these are counts and not measurements.
fn under_leader(kind: Option<Kind>, dawdler: Option<Dawdler>) -> (u64, Duration) {
    let traitors = Vec::from_iter(kind.map(|kind| (1, kind)));
    let plan = Plan { think: ms(4), latency: ms(4), sync: ms(8), ..four(0, &traitors) };
    let mut figures = (0, Duration::ZERO);
    play(plan, |world| {
        let traitor = world.adversaries.remove(&NodeId(1).into());
        // Nobody is blamed in the first moments after a start.
        world.pass(ms(600))?;
        while world.epoch() == 0 || world.leader() != Some(NodeId(1)) {
            world.serve(5)?;
            let (leader, epoch) = (world.leader().unwrap(), world.epoch());
            world.hit(Blow::Pause, leader.0, ms(400));
            world.wait("the epoch ends", |world| world.epoch() > epoch)?;
            world.level()?;
        }
        let traitor = dawdler.map(|dawdler| Box::new(dawdler) as _).or(traitor);
        world.adversaries.extend(traitor.map(|traitor| (NodeId(1).into(), traitor)));
        world.serve(12)?;
        world.users.iter_mut().for_each(|user| user.slowest = Duration::ZERO);
        let before = world.checker.counts.requests;
        world.pass(ms(3000))?;
        let longest = world.users.iter().map(|user| user.longest_wait(world.time)).max().unwrap();
        figures = (world.checker.counts.requests - before, longest);
        Ok(())
    });
    figures
}

#[test]
fn f04_no_slow_or_censoring_leader_halves_the_throughput_or_keeps_a_client_a_second() {
    let (honest, _) = under_leader(None, None);
    let mut leaders = vec![(Kind::Starve, None)];
    for (delay, growth) in
        [(5, 0), (10, 0), (15, 0), (20, 0), (30, 0), (90, 0), (198, 0), (5, 10), (100, 50)]
    {
        let dawdler = |(delays_only_a_few, votes_for_nothing)| Dawdler {
            delay: ms(delay),
            growth,
            delays_only_a_few,
            votes_for_nothing,
            proposed: None,
        };
        let manners = [(false, false), (true, false), (true, true)];
        leaders.extend(manners.map(|manner| (Kind::Dawdle, Some(dawdler(manner)))));
    }
    let mut failed = false;
    for (kind, dawdler) in leaders {
        let (served, longest) = under_leader(Some(kind), dawdler);
        println!("{}% and {longest:?} under {kind:?} {dawdler:?}", 100 * served / honest);
        failed |= 2 * served <= honest || longest >= ms(1000);
    }
    assert!(!failed);
}

#[test]
fn an_honest_leader_keeps_its_place_on_slow_links() {
    for size in [(3, 0, 1), (4, 1, 0), (5, 0, 2), (6, 1, 1), (7, 2, 0)] {
        play(
            Plan { distance: ms(20), latency: ms(4), think: ms(4), ..sized(0, size, &[]) },
            |world| {
                world.pass(ms(8000))?;
                assert_eq!(world.epoch(), 0, "{size:?}");
                Ok(())
            },
        );
    }
}

#[test]
fn f05_twins_cannot_make_honest_nodes_decide_differently() {
    let counts = run_all((0..16).map(|seed| betrayed(seed, &[(1 + seed as u16 % 2, Kind::Twins)])));
    assert!(counts.of(Mark::Convicted) > 0, "{counts:?}");
}

#[test]
fn f06_one_field_nudged_and_properly_signed_does_not_split_the_log() {
    let counts = run_all((0..16).map(|seed| betrayed(seed, &[(1 + seed as u16 % 2, Kind::Nudge)])));
    assert!(counts.recovery_rounds > 0 && counts.of(Mark::Convicted) > 0, "{counts:?}");
}

/// Whether node 2 takes a certificate made of these signatures, which node 4 sends it.
fn is_taken(make: impl FnOnce(&World<'_>, BlockId) -> Vec<Signed>) -> bool {
    let certified = Rc::new(Cell::new(0));
    let seen = certified.clone();
    let run = crate::direct(four(0, &[(4, Kind::Starve)]), None, |world| {
        world.hush()?;
        world.lose(move |from, _, message| {
            if let (2, PeerMessage::Heartbeat(at, _)) = (from, message) {
                seen.set(at.certified);
            }
            false
        });
        let block = BlockId { slot: 7, hash: Digest::default() };
        let certificate = Certificate { block, votes: Signatures(make(world, block)) };
        world.inject(4, 2, &in_epoch(0, EpochMessage::Certificate(certificate)));
        world.pass(ms(500))?;
        let accused = world.node(2).faults.iter().any(|f| f.offence == Offence::InvalidCertificate);
        assert_eq!(accused, certified.get() != 7);
        // A certificate that was taken had honest nodes' keys stolen for it, so the run ends here.
        if accused { Ok(()) } else { Err("taken".into()) }
    });
    run.violation
        .inspect(|violation| assert!(violation.ends_with("taken"), "{violation}"))
        .is_some()
}

fn vote(world: &World<'_>, node: u16, block: BlockId) -> Signed {
    (NodeId(node), world.notary(node).sign(block.vote(0)))
}

#[test]
fn f07_a_certificate_with_one_unrelated_vote_is_refused() {
    assert!(is_taken(|world, block| [1, 3, 4].map(|node| vote(world, node, block)).into()));
    let thirds: [fn(&World<'_>, BlockId) -> Signed; 5] = [
        |world, block| vote(world, 4, BlockId { slot: 8, ..block }),
        |world, block| (NodeId(4), world.notary(4).sign(block.vote(1))),
        |world, block| (NodeId(4), world.notary(4).sign(block.proposal(0))),
        |world, block| (NodeId(5), vote(world, 4, block).1),
        |world, block| vote(world, 3, block),
    ];
    for third in thirds {
        assert!(!is_taken(|world, block| vec![
            vote(world, 1, block),
            vote(world, 3, block),
            third(world, block)
        ]));
    }
    run_all((0..8).map(|seed| betrayed(seed, &[(2, Kind::Forge)])));
}

#[test]
fn f08_another_clusters_votes_and_junk_after_a_quorum_count_for_nothing() {
    assert!(!is_taken(|world, block| {
        let key = &World::deal(&world.plan).0.keys[3].key;
        let on = |cluster| key.sign(&block.vote(0).digest(cluster));
        assert_eq!(on(world.members.cluster()), vote(world, 4, block).1);
        let foreign = on(Digest([9; 32]));
        vec![vote(world, 1, block), vote(world, 3, block), (NodeId(4), foreign)]
    }));
    assert!(!is_taken(|world, block| {
        let junk = (NodeId(4), Signature::default());
        [1, 2, 3].map(|node| vote(world, node, block)).into_iter().chain([junk]).collect()
    }));
}

#[test]
fn f09_nodes_left_in_different_epochs_meet_again_though_nothing_lost_is_redelivered() {
    let plan = |seed| Plan { doomed: vec![NodeId(6), NodeId(7)], ..sized(seed, (7, 2, 0), &[]) };
    play_all((0..3).map(plan), |world| {
        world.serve(10)?;
        world.lose(|_, to, _| to == 4 || to == 5);
        world.hit(Blow::FireTimers, 1, LONG);
        world.wait("the others move on", |world| world.epoch() > 0)?;
        assert_eq!((world.node(4).epoch, world.node(5).epoch), (0, 0));
        Ok(())
    });
}
