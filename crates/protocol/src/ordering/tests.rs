//! Interleavings that matter and that a random run seldom finds. Disks here sync at once.

use std::time::Duration;

use quorate_crypto::{Entropy, SecretKey, Signature};

use super::*;
use crate::{Session, notary::tests::notaries};

/// Four nodes, numbered from 1 as usual. Node 1 leads.
struct Cluster {
    notaries: Vec<Notary>,
    nodes: Vec<Ordering>,
    records: Vec<Vec<Record>>,
    faults: Vec<Fault>,
    now: Now,
}

impl Cluster {
    fn new() -> Self {
        let notaries = notaries(4, 1, 0);
        let now = Now { clock: Timestamp::from_millis(1_000_000), ..Now::default() };
        let mut cluster =
            Self { notaries, nodes: vec![], records: vec![vec![]; 4], faults: vec![], now };
        cluster.nodes = (1..=4).map(|node| cluster.restored(node)).collect();
        cluster.settle(all);
        cluster
    }

    fn restored(&self, node: usize) -> Ordering {
        let (notary, records) = (self.notaries[node - 1].clone(), self.records[node - 1].clone());
        let anchor = Anchor::genesis(notary.members());
        Ordering::restore(notary, Config::default(), anchor, records, Default::default(), self.now)
    }

    fn node(&mut self, node: usize) -> &mut Ordering {
        &mut self.nodes[node - 1]
    }

    fn bundle(&self, nonce: u64, number: u64) -> Bundle {
        let key = SecretKey::generate(&mut Entropy::from_seed([3; 32]));
        let session = Session { ends: Timestamp::default(), nonce };
        Bundle::sign(self.notaries[0].members().cluster(), &key, session, number, "x".into())
    }

    fn submit(&mut self, bundle: &Bundle, nodes: &[usize]) {
        let now = self.now;
        nodes.iter().for_each(|node| {
            assert_eq!(self.node(*node).handle_bundle(now, bundle.clone(), 0), Admission::Taken)
        });
    }

    /// Runs until nothing more is said. Messages for which `passes` is false are lost.
    fn settle(&mut self, passes: impl Fn(usize, usize, &Message) -> bool) {
        let mut wire = Vec::new();
        loop {
            for (index, node) in self.nodes.iter_mut().enumerate() {
                node.catch_up(self.now);
                // The owner serves a deadline once the log's time reaches it.
                node.set_deadline(node.deadline.filter(|due| node.log.time() < *due));
                node.advance(self.now);
                while let Some(output) = node.poll_output() {
                    match output {
                        Output::Record(record) => self.records[index].push(record),
                        Output::Send(to, m) | Output::SendNow(to, m) => {
                            wire.push((index + 1, to, m))
                        }
                        Output::Fault(fault) => self.faults.push(fault),
                        Output::Forked { slot } => panic!("forked at {slot}"),
                    }
                }
            }
            if wire.is_empty() {
                return;
            }
            for (from, target, message) in wire.drain(..) {
                let (id, now) = (|node: usize| NodeId(node as u16), self.now);
                for to in (1..=4).filter(|to| target.includes(id(from), id(*to))) {
                    match message.clone() {
                        _ if to != from && !passes(from, to, &message) => {}
                        Message::Forward(bundle) => self.submit(&bundle, &[to]),
                        message => self.node(to).handle_message(now, id(from), message),
                    }
                }
            }
        }
    }

    fn pass(&mut self, millis: u64, passes: impl Fn(usize, usize, &Message) -> bool) {
        for _ in 0..millis / 10 {
            let step = Duration::from_millis(10);
            self.now = Now { instant: self.now.instant + step, clock: self.now.clock + step };
            self.settle(&passes);
        }
    }

    /// Each node's epoch and tip.
    fn places(&self) -> Vec<(u64, u64)> {
        self.nodes.iter().map(|node| (node.epoch().number, node.tip())).collect()
    }

    fn block(&self, node: usize, position: u64) -> Block {
        self.nodes[node - 1].entry(position).unwrap().block().clone()
    }

    /// Whether node 2 votes when node 1 proposes this.
    fn gets_vote(&mut self, block: Block) -> bool {
        let (now, message) =
            (self.now, Message::In(0, EpochMessage::Propose(block.clone(), Signature::default())));
        self.node(2).handle_message(now, NodeId(1), message);
        self.settle(|_, _, _| false);
        self.node(2).ballot.last_vote() == block.id()
    }
}

fn all(_: usize, _: usize, _: &Message) -> bool {
    true
}

#[test]
fn with_every_node_up_a_block_needs_no_commit_and_idleness_makes_no_block() {
    let mut cluster = Cluster::new();
    cluster.submit(&cluster.bundle(0, 0), &[1, 2, 3, 4]);
    cluster.pass(5000, |_, _, message| {
        assert!(!matches!(message, Message::In(_, EpochMessage::Commit(_))));
        true
    });
    assert_eq!(cluster.places(), [(0, 1); 4]);
}

#[test]
fn a_block_that_only_a_vanished_node_saw_decided_survives_without_any_certificate() {
    let mut cluster = Cluster::new();
    cluster.submit(&cluster.bundle(0, 0), &[1]);
    cluster.settle(|_, to, message| {
        to == 1 || !matches!(message, Message::In(_, EpochMessage::Vote(..)))
    });
    assert_eq!(cluster.places(), [(0, 1), (0, 0), (0, 0), (0, 0)]);

    for node in 2..=4 {
        *cluster.node(node) = cluster.restored(node);
        cluster.node(node).handle_link_down(NodeId(1));
    }
    cluster.pass(50, |from, to, m| {
        from != 1 && to != 1 && !matches!(m, Message::In(_, EpochMessage::Vote(..)))
    });
    assert_eq!(cluster.places()[1..], [(1, 2); 3]);
    assert_eq!(cluster.block(2, 1).id(), cluster.block(1, 1).id());
}

#[test]
fn a_restarted_leader_does_not_propose_again_in_its_epoch() {
    let mut cluster = Cluster::new();
    cluster.submit(&cluster.bundle(0, 0), &[1]);
    cluster.settle(|_, _, _| false);
    *cluster.node(1) = cluster.restored(1);
    cluster.submit(&cluster.bundle(1, 0), &[1, 2, 3, 4]);
    cluster.pass(50, |_, _, message| {
        assert!(!matches!(message, Message::In(0, EpochMessage::Propose(..))));
        true
    });
    assert_eq!(cluster.places(), [(1, 1); 4]);
}

#[test]
fn a_client_cannot_unseat_the_leader_by_skipping_it_or_by_leaving_gaps() {
    let mut cluster = Cluster::new();
    cluster.submit(&cluster.bundle(0, 0), &[2, 3, 4]);
    cluster.submit(&cluster.bundle(1, 5), &[2, 3, 4]);
    cluster.pass(3000, all);
    assert_eq!(cluster.places(), [(0, 1); 4]);
}

#[test]
fn the_recovery_block_holds_what_the_leader_kept_back() {
    let mut cluster = Cluster::new();
    let bundle = cluster.bundle(0, 0);
    cluster.submit(&bundle, &[2, 3]);
    cluster.pass(800, |_, _, message| !matches!(message, Message::Forward(_)));
    assert_eq!(cluster.places(), [(1, 1); 4]);
    assert_eq!(cluster.block(4, 1).bundles()[0].hash(), bundle.hash());
}

#[test]
fn one_complainer_does_not_end_the_epoch_and_keeps_voting() {
    let mut cluster = Cluster::new();
    cluster.node(4).handle_link_down(NodeId(1));
    cluster.submit(&cluster.bundle(0, 0), &[1, 2, 4]);
    cluster.pass(1000, |from, _, _| from != 3);
    assert_eq!(cluster.places(), [(0, 1); 4]);
}

#[test]
fn a_deadline_brings_an_empty_block_or_else_a_new_leader() {
    for (told, epoch) in [(&[1, 2, 3, 4][..], 0), (&[2, 3, 4], 1)] {
        let mut cluster = Cluster::new();
        let deadline = cluster.now.clock + Duration::from_millis(500);
        told.iter().for_each(|node| cluster.node(*node).set_deadline(Some(deadline)));
        cluster.pass(490, all);
        assert_eq!(cluster.places(), [(0, 0); 4]);
        cluster.pass(500, all);
        assert_eq!(cluster.places(), [(epoch, 1); 4]);
        assert!(cluster.block(2, 1).header().time >= deadline);
    }
}

#[test]
fn only_a_timely_well_signed_child_of_the_last_vote_gets_a_vote() {
    let block =
        |parent, millis, bundles| Block::new(0, parent, Timestamp::from_millis(millis), bundles);
    let root = Cluster::new().node(1).epoch().root;
    assert!(!Cluster::new().gets_vote(block(root, 1_003_000, vec![])), "from the future");
    assert!(!Cluster::new().gets_vote(block(root, 0, vec![])), "its parent's time, long ago");

    let mut cluster = Cluster::new();
    let (first, rival) = (block(root, 1_000_000, vec![]), block(root, 1_000_001, vec![]));
    assert!(cluster.gets_vote(first.clone()));
    *cluster.node(2) = cluster.restored(2);
    cluster.pass(500, |_, to, message| to == 2 && matches!(message, Message::Progress(_)));
    assert!(cluster.node(2).may_vote());
    assert!(!cluster.gets_vote(rival.clone()));
    assert!(!cluster.gets_vote(block(rival.id(), 1_000_001, vec![])));

    let key = SecretKey::generate(&mut Entropy::from_seed([3; 32]));
    let forged =
        Bundle::sign(Default::default(), &key, cluster.bundle(0, 0).session(), 0, "x".into());
    for invalid in [block(first.id(), 999_999, vec![]), block(first.id(), 1_000_000, vec![forged])]
    {
        let mut cluster = Cluster::new();
        assert!(cluster.gets_vote(first.clone()));
        assert!(!cluster.gets_vote(invalid));
        assert_eq!(cluster.faults, [Fault { node: NodeId(1), offence: Offence::InvalidBlock }]);
    }
}

#[test]
fn a_stray_vote_cannot_draw_out_a_leaders_first_proposal_before_it_is_durable() {
    let mut cluster = Cluster::new();
    cluster.submit(&cluster.bundle(0, 0), &[1]);
    let (now, stray) = (cluster.now, BlockId { slot: 1, hash: Default::default() });
    let vote = EpochMessage::Vote(stray, cluster.notaries[3].sign(stray.vote(0)));
    let leader = cluster.node(1);
    leader.handle_message(now, NodeId(4), Message::In(0, vote));
    leader.advance(now);
    let mut disputes = 0;
    while let Some(output) = leader.poll_output() {
        if let Output::SendNow(_, Message::In(_, message)) = output {
            let EpochMessage::Dispute(claims) = message else { panic!("{message:?} did not wait") };
            assert!(claims.iter().all(|claim| claim.0 != NodeId(1)));
            disputes += 1;
        }
    }
    assert_eq!(disputes, 1);
}

#[test]
fn a_proposal_that_seems_not_to_arrive_is_repeated_ever_less_often() {
    let mut cluster = Cluster::new();
    let config = Config { min_patience: Duration::MAX / 2, ..Config::default() };
    cluster.nodes.iter_mut().for_each(|node| node.config = config);
    cluster.submit(&cluster.bundle(0, 0), &[1]);
    let sent = std::cell::Cell::new(0);
    cluster.pass(10_000, |_, to, message| {
        let is_proposal = matches!(message, Message::In(_, EpochMessage::Propose(..)));
        sent.set(sent.get() + usize::from(is_proposal && to == 2));
        !is_proposal
    });
    assert!((4..12).contains(&sent.get()), "sent {} times", sent.get());
}

#[test]
fn a_node_that_was_rolled_back_unnoticed_still_hears_those_whom_it_wrongly_accuses() {
    use crate::agreement::{consistent, multivalued::Content};
    // The round gets as far as the echoes, and no reminder arrives.
    let stalling = |_: usize, _: usize, message: &Message| match message {
        Message::In(_, EpochMessage::Agreement(message)) => matches!(
            message.content,
            Content::Broadcast(consistent::Message::Send(_) | consistent::Message::Echo(_))
        ),
        Message::Reminder(..) | Message::FetchReports { .. } => false,
        _ => true,
    };
    let mut cluster = Cluster::new();
    (2..=4).for_each(|node| cluster.node(node).handle_link_down(NodeId(1)));
    cluster.pass(300, stalling);
    cluster.records[0].clear();
    *cluster.node(1) = cluster.restored(1);
    cluster.pass(2000, stalling);
    for peer in 2..=4 {
        let accusation = Fault { node: NodeId(peer), offence: Offence::BadSignature };
        assert!(cluster.faults.contains(&accusation), "{:?}", cluster.faults);
    }
    cluster.pass(2000, |_, _, message| !matches!(message, Message::Reminder(..)));
    let places = cluster.places();
    assert!(places[0].0 > 0 && places == [places[0]; 4], "{places:?}");
}
