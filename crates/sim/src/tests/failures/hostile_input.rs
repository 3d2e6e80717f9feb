use quorate_crypto::Digest;
use quorate_protocol::{
    NodeId, Offence, Timestamp,
    agreement::multivalued::{self, Content},
    ordering::{Anchor, Block, BlockId, EpochMessage, Message, Report, Testimony},
    probe::Mark,
};
use quorate_replica::{PeerMessage, Rules, Treachery};

use crate::{
    adversary::{Kind, in_epoch},
    blow::Blow,
    machine::DAWN,
    plan::Plan,
    tests::script::*,
};

const MUTE: Kind = Kind::Dev(Treachery::Mute);

#[test]
fn f10_future_messages_neither_fill_memory_nor_strand_a_node_that_drops_them() {
    let counts = play(four(0, &[(4, Kind::Flood)]), |world| world.pass(ms(2000)));
    assert!(counts.faults["flood"] > 0);

    let rules = Rules { checkpoint_blocks: 1000, ..Rules::default() };
    let counts = play(Plan { rules, ..four(0, &[]) }, |world| {
        world.lose(|_, to, _| to == 4);
        while world.epoch() < 100 {
            world.hit(Blow::FireTimers, 1, LONG);
            world.pass(ms(25))?;
        }
        // One peer's word is all that it gets at first.
        world.lose(|from, to, _| to == 4 && from != 2);
        world.pass(ms(500))?;
        world.lose(|_, _, _| false);
        world.level()?;
        world.rely_on(4, 3)
    });
    assert_eq!(counts.of(Mark::Transferred), 0);
}

#[test]
fn f11_thousands_of_variants_of_one_slot_take_no_room_and_unasked_answers_do_no_harm() {
    play(four(0, &[(1, MUTE)]), |world| {
        let (notary, root) = (world.notary(1), Anchor::genesis(&world.members).epoch.root);
        let variant = |n: u64| Block::new(0, root, DAWN + ms(n), Vec::new());
        let messages = |n: u64| {
            let (block, id) = (variant(n), variant(n).id());
            [
                in_epoch(0, EpochMessage::Propose(block.clone(), notary.sign(id.proposal(0)))),
                in_epoch(0, EpochMessage::Vote(id, notary.sign(id.vote(0)))),
                PeerMessage::Ordering(Message::FetchBlocks(vec![id])),
                PeerMessage::Ordering(Message::Blocks(vec![block])),
                PeerMessage::Ordering(Message::FetchReports {
                    epoch: 0,
                    reports: vec![(NodeId(1), id.hash)],
                }),
            ]
        };
        world.pass(ms(1))?;
        let bursts = [0..1000, 1000..2000].map(|range| range.flat_map(messages).collect()).into();
        world.flood(NodeId(2).into(), bursts, |replica, now, m| {
            replica.handle_peer(now, NodeId(1), 0, m)
        })?;
        assert!(matches!(world.node(2).faults[0].offence, Offence::Equivocation(_)));
        world.serve(20)
    });
}

#[test]
fn f12_well_signed_messages_with_fields_at_odds_are_refused() {
    let vote = |candidate| {
        EpochMessage::Agreement(multivalued::Message {
            candidate: NodeId(candidate),
            content: Content::Vote(None),
        })
    };
    for case in 0..8 {
        play(four(0, &[(1, MUTE)]), |world| {
            let (notary, root) = (world.notary(1), Anchor::genesis(&world.members).epoch.root);
            let far = BlockId { slot: u64::MAX - 1, hash: Digest::default() };
            let propose = |block: Block| {
                EpochMessage::Propose(block.clone(), notary.sign(block.id().proposal(0)))
            };
            let report = |epoch, author, parents: &[BlockId]| {
                let headers =
                    parents.iter().map(|p| *Block::new(0, *p, DAWN, vec![]).header()).collect();
                let (clock, bundles) = (Timestamp::from_millis(u64::MAX), Vec::new());
                let testimony = Testimony {
                    epoch,
                    author: NodeId(author),
                    certificate: None,
                    headers,
                    clock,
                    bundles,
                };
                EpochMessage::Report(Report::sign(&notary, testimony))
            };
            let (message, offence) = match case {
                0 => (vote(0), Some(Offence::Malformed)),
                1 => (vote(5), Some(Offence::Malformed)),
                2 => (propose(Block::new(1, root, DAWN, vec![])), Some(Offence::InvalidBlock)),
                3 => (report(1, 1, &[]), Some(Offence::InvalidReport)),
                4 => (report(0, 1, &[root, root]), Some(Offence::InvalidReport)),
                5 => (report(0, 1, &[far]), Some(Offence::InvalidReport)),
                6 => (propose(Block::new(0, far, DAWN, vec![])), None),
                _ => (
                    EpochMessage::Decided { first: u64::MAX, hashes: vec![far.hash; 64], tip: 0 },
                    None,
                ),
            };
            world.inject(1, 2, &in_epoch(0, message));
            world.pass(ms(1))?;
            assert_eq!(
                world.node(2).faults.pop().map(|fault| fault.offence),
                offence,
                "case {case}"
            );
            assert_eq!((world.node(2).position, world.node(3).faults), (0, vec![]));
            Ok(())
        });
    }
}
