//! Changes of members in a run: an `operator` asks for them, perhaps with `approvals`, and `keys` checks
//! what they leave behind. A `sponsor` asks for what else takes approvals, and in a `vigil` nobody asks.
//!
//! Each newcomer's machine runs from the start, as a stranger that nobody has a link to until it has joined.

mod approvals;
mod ceremony;
mod keys;
mod operator;
mod sponsor;
mod vigil;

use std::{collections::BTreeMap, time::Duration};

#[cfg(test)]
pub(crate) use approvals::matter;
use approvals::{Approver, Motion};
use ceremony::Ceremony;
pub(crate) use ceremony::without_dealer;
use operator::{Joiner, Newcomer, Operator};
use quorate_crypto::{Entropy, SecretKey, rsa};
use quorate_protocol::NodeId;
use quorate_replica::{
    Genesis, PeerMessage,
    cluster::{self, Keyring},
};
use sponsor::Sponsor;

use crate::{
    blow::Blow,
    checker::Verdict,
    line::Line,
    machine::{Host, Machine},
    plan::{millis, pick},
    world::World,
};

const NEWCOMERS: usize = 3;

/// With the first members' shares.
pub(crate) type RsaKey = (rsa::PublicKey, Vec<rsa::KeyShare>);

/// What is kept in a run whose members change.
#[derive(Debug)]
pub(crate) struct Membership {
    /// As it was first dealt.
    pub(crate) dealt: RsaKey,
    /// The last generation whose shares have been counted.
    counted: u64,
    /// How many blows are still to be aimed at the steps of rounds.
    ambushes: u32,
}

impl World<'_> {
    /// Newcomers have the numbers after `last_node`.
    pub(crate) fn gather_membership(
        &mut self,
        dealt: RsaKey,
        [administrator, other]: &[SecretKey; 2],
        last_node: u16,
    ) {
        let mut entropy = Entropy::from_seed(std::array::from_fn(|_| self.rng.u8(..)));
        let mut newcomers = Vec::new();
        for id in (last_node + 1..).take(NEWCOMERS).map(NodeId) {
            let [own, token] =
                [(); 2].map(|()| SecretKey::generate(&mut entropy).under(self.members.scheme()));
            let newcomer = Newcomer::new(id, &own, &token);
            let machine = Machine::new(
                &self.plan,
                &self.members,
                Keyring::new(id, own),
                &Genesis::unknown(),
                &mut self.rng,
            );
            self.machines.insert(id.into(), machine);
            let joiner =
                Joiner::new(newcomer.clone(), Line::new(&self.members, token, &mut self.rng));
            self.admit_guest(joiner);
            newcomers.push(newcomer);
        }
        let line = Line::new(&self.members, administrator.clone(), &mut self.rng);
        let motion = self.plan.takes_two.then(|| self.gather_approver(other));
        if self.plan.takes_two {
            let line = Line::new(&self.members, administrator.clone(), &mut self.rng);
            let (motion, deputy) = (self.gather_approver(other), SecretKey::generate(&mut entropy));
            let has_authority = self.plan.authority.is_some();
            self.admit_guest(Sponsor::new(line, motion, deputy.public(), has_authority));
        }
        let wavers = self.plan.takes_two && self.rng.bool();
        let ceremony =
            (!self.plan.has_dealer).then(|| Ceremony::new(dealt.clone(), entropy, wavers));
        let operator =
            Operator::new(&self.plan, newcomers, ceremony, motion, line, self.rng.fork());
        self.admit_guest(operator);
        self.membership = Some(Membership {
            dealt,
            counted: self.members.generation(),
            ambushes: self.rng.u32(..4),
        });
    }

    fn gather_approver(&mut self, key: &SecretKey) -> Motion {
        let (line, motion) =
            (Line::new(&self.members, key.clone(), &mut self.rng), Motion::default());
        self.admit_guest(Approver::new(line, motion.clone()));
        motion
    }

    pub(crate) fn has_contact(&self, host: Host, node: NodeId) -> bool {
        self.membership.is_none() || self.machines[&host].contacts.contains_key(&node)
    }

    /// A link needs each end to know the other's present key. A lineage proves itself, and needs none.
    pub(crate) fn are_linked(&self, host: Host, from: NodeId, message: &PeerMessage) -> bool {
        let knows = |one: Host, other: Host| {
            self.machines[&one].contacts.get(&other.node)
                == Some(&self.machines[&other].safe.open().keyring.key.public())
        };
        self.membership.is_none()
            || matches!(message, PeerMessage::Lineage(_))
            || knows(host, from.into()) && knows(from.into(), host)
    }

    /// When a link cannot be made, each end asks the other who the members are, as anyone may.
    pub(crate) fn answer_enquiry(&mut self, host: Host, peer: NodeId, generation: u64) {
        let known = self.machines[&host].generation();
        let (from, to, after) = if known > generation {
            (host, peer, generation)
        } else {
            (peer.into(), host.node, known)
        };
        let news = self.machines[&from].replica.as_ref().map(|it| it.lineage().page_after(after));
        if let Some(news) = news.filter(|it| !it.is_empty()) {
            self.slip(from.node, to, &PeerMessage::Lineage(news).into(), Duration::from_millis(20));
        }
    }

    /// Returns those that are new, or have new keys.
    pub(crate) fn note_contacts(&mut self, host: Host) -> Vec<NodeId> {
        let machine = self.machines.get_mut(&host).expect("a member");
        let Some(replica) = machine.replica.as_ref().filter(|_| self.membership.is_some()) else {
            return Vec::new();
        };
        let contacts: BTreeMap<_, _> =
            replica.contacts().into_iter().map(|(node, it)| (node, it.key)).collect();
        let old = std::mem::replace(&mut machine.contacts, contacts);
        machine
            .contacts
            .iter()
            .filter(|(node, key)| old.get(node) != Some(key))
            .map(|it| *it.0)
            .collect()
    }

    /// After each of a host's turns.
    pub(crate) fn review_membership(&mut self, host: Host) -> Verdict {
        let machine = self.machines.get_mut(&host).expect("a member");
        let Some(replica) = machine.replica.as_mut().filter(|_| self.membership.is_some()) else {
            return Ok(());
        };
        if !replica.take_changed(cluster::NAME) {
            return Ok(());
        } else if replica.is_ordering() {
            machine.notary = replica.keyring().notary(replica.members());
        }
        self.note_contacts(host).into_iter().for_each(|peer| self.link_up(host, peer.into()));
        self.renew_office(host);
        self.check_shares(host)?;
        self.ambush(host);
        Ok(())
    }

    /// The node has just seen a step of a round. It is kept away for longer than the others wait for a
    /// straggler, or for longer than an attempt lasts.
    fn ambush(&mut self, host: Host) {
        let Some(left) = self.membership.as_mut().map(|it| &mut it.ambushes) else { return };
        if *left > 0 && self.network.stormy && self.rng.u32(..12) == 0 {
            *left -= 1;
            let blow = pick(&mut self.rng, &[Blow::Isolate, Blow::Crash, Blow::PowerCut]);
            let lasting = millis(&mut self.rng, &[20, 4500, 4500, 11_000]);
            self.strike(blow, host, lasting);
        }
    }
}
