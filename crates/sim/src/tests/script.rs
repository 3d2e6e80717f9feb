//! Short scripts in place of a storm. Every checker watches them, and they end in the usual calm.

use std::{rc::Rc, time::Duration};

use quorate_protocol::{NodeId, Notary, Quorums, probe::Mark};
use quorate_replica::{PeerMessage, wire::NodeStatus};

use crate::{
    Counts,
    adversary::Kind,
    blow::Blow,
    checker::{Verdict, memory},
    plan::Plan,
    world::World,
};

/// Until the calm.
pub(super) const LONG: Duration = Duration::MAX;

pub(super) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A quiet cluster of so many nodes, surviving so many Byzantine and crashed ones.
pub(super) fn sized(seed: u64, (n, b, c): (usize, usize, usize), traitors: &[(u16, Kind)]) -> Plan {
    let traitors = traitors.iter().map(|(node, kind)| (NodeId(*node), *kind)).collect();
    Plan { traitors, ..Plan::quiet(seed, Quorums::new(n, b, c).unwrap()) }
}

pub(super) fn four(seed: u64, traitors: &[(u16, Kind)]) -> Plan {
    sized(seed, (4, 1, 0), traitors)
}

#[track_caller]
pub(super) fn play(plan: Plan, script: impl FnOnce(&mut World<'_>) -> Verdict) -> Counts {
    let run = crate::direct(plan, None, script);
    assert_eq!(run.violation, None, "seed {}: {}", run.seed, run.plan);
    run.counts
}

/// Plays the same script under several plans, and adds up their counts.
#[track_caller]
pub(super) fn play_all(
    plans: impl IntoIterator<Item = Plan>,
    script: impl Fn(&mut World<'_>) -> Verdict,
) -> Counts {
    let mut counts = Counts::default();
    for plan in plans {
        counts += &play(plan, &script);
    }
    counts
}

impl Counts {
    pub(super) fn of(&self, mark: Mark) -> u64 {
        self.marks[mark.words()]
    }
}

impl World<'_> {
    pub(super) fn hit(&mut self, blow: Blow, node: u16, lasting: Duration) {
        self.strike(blow, NodeId(node), lasting);
    }

    pub(super) fn node(&self, node: u16) -> NodeStatus {
        self.status(NodeId(node)).expect("the node is up")
    }

    pub(super) fn notary(&self, node: u16) -> Notary {
        self.machines[&NodeId(node).into()].notary.clone()
    }

    pub(super) fn footprint(&self, node: u16) -> usize {
        memory::footprint(self.machines[&NodeId(node).into()].replica.as_ref().unwrap())
    }

    pub(super) fn epoch(&self) -> u64 {
        self.checker.counts.recovery_rounds
    }

    pub(super) fn position(&self) -> u64 {
        self.checker.counts.blocks
    }

    pub(super) fn wait(&mut self, what: &str, holds: impl FnMut(&Self) -> bool) -> Verdict {
        let held = self.pass_until(Duration::from_secs(20), holds)?;
        held.then_some(()).ok_or_else(|| format!("gave up waiting until {what}"))
    }

    /// Until so many more requests are answered.
    pub(super) fn serve(&mut self, requests: u64) -> Verdict {
        let goal = self.checker.counts.requests + requests;
        self.wait("requests are answered", |world| world.checker.counts.requests >= goal)
    }

    /// Until every honest node is up, takes part, and has got as far as any has now.
    pub(super) fn level(&mut self) -> Verdict {
        let (position, honest) =
            (self.position(), self.plan.quorums.nodes() - self.plan.traitors.len());
        self.wait("all are level", |world| {
            world.honest_statuses().count() == honest && world.straggler(position).is_none()
        })
    }

    /// Users make no more calls until the calm, and theirs are all answered.
    pub(super) fn hush(&mut self) -> Verdict {
        self.users.iter_mut().for_each(|user| user.is_resting = true);
        self.pass(ms(300))
    }

    pub(super) fn resume(&mut self) {
        self.users.iter_mut().for_each(|user| user.is_resting = false);
        self.hosts().into_iter().for_each(|host| self.connect_users(host));
    }

    /// Loses the messages for which `lost` is true, until further notice.
    pub(super) fn lose(&mut self, mut lost: impl FnMut(u16, u16, &PeerMessage) -> bool + 'static) {
        self.network.filter = Some(Box::new(move |from, to, message| !lost(from.0, to.0, message)));
    }

    /// As from a traitor. The message goes through the decoder.
    pub(super) fn inject(&mut self, from: u16, to: u16, message: &PeerMessage) {
        let message: Rc<PeerMessage> = self.transmit(message).unwrap();
        self.slip(NodeId(from), NodeId(to), &message, Duration::ZERO);
    }

    /// Shows that `node` really votes: without `other`, no quorum can be had but with it.
    pub(super) fn rely_on(&mut self, node: u16, other: u16) -> Verdict {
        assert_ne!(node, other);
        self.hit(Blow::Crash, other, LONG);
        self.serve(20)
    }
}
