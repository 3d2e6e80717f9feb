//! The storm's blows, and the calm after them.

use std::time::Duration;

use quorate_protocol::NodeId;

use crate::{
    checker::Verdict,
    plan::{pick, up_to},
    world::{Event, World},
};

impl World<'_> {
    pub(crate) fn blow(&mut self) {
        if !self.network.stormy {
            return;
        }
        let nodes: Vec<NodeId> = self.machines.keys().copied().collect();
        match self.rng.u32(..10) {
            0..=2 => {
                let node = pick(&mut self.rng, &nodes);
                self.crash_for_a_while(node);
            }
            3 => {
                let statuses =
                    self.machines.values().filter_map(|m| Some(m.replica.as_ref()?.status()));
                let leader =
                    statuses.max_by_key(|status| status.epoch).and_then(|status| status.leader);
                leader.into_iter().for_each(|leader| self.crash_for_a_while(leader));
            }
            4 => nodes.iter().for_each(|node| self.crash_for_a_while(*node)),
            5 | 6 => self.partition(&nodes),
            _ => self.network.cut.clear(),
        }
        if let Some(node) = self.plan.unlucky.filter(|_| self.rng.u32(..3) == 0) {
            self.machines[&node].spoil_state(&mut self.rng);
            self.narrate(|_| format!("{node:?}'s state goes wrong"));
        }
        let gap = up_to(&mut self.rng, 2 * self.plan.blow_gap);
        self.schedule(gap, Event::Blow);
    }

    fn partition(&mut self, nodes: &[NodeId]) {
        let (inside, outside): (Vec<NodeId>, Vec<NodeId>) =
            nodes.iter().partition(|_| self.rng.u32(..3) == 0);
        let (outward, inward) = pick(&mut self.rng, &[(true, true), (true, false), (false, true)]);
        self.network.cut.clear();
        for (a, b) in inside.iter().flat_map(|a| outside.iter().map(move |b| (*a, *b))) {
            self.network
                .cut
                .extend(outward.then_some((a, b)).into_iter().chain(inward.then_some((b, a))));
        }
        self.checker.counts.partitions += u64::from(!self.network.cut.is_empty());
        self.narrate(|world| format!("cut {:?}", world.network.cut));
    }

    fn crash_for_a_while(&mut self, node: NodeId) {
        if self.crash(node) {
            let longest = Duration::from_millis(pick(&mut self.rng, &[5, 100, 1500]));
            let down_for = up_to(&mut self.rng, longest);
            self.schedule(down_for, Event::Boot(node));
        }
    }

    /// Returns whether the node was up.
    fn crash(&mut self, node: NodeId) -> bool {
        let machine = self.machines.get_mut(&node).expect("a member");
        if machine.replica.is_none() {
            return false;
        }
        machine.lose_power(&mut self.rng);
        self.checker.counts.crashes += 1;
        self.narrate(|_| format!("{node:?} loses power"));
        // A process that is killed closes its links, and a machine that loses power does not.
        if self.rng.bool() {
            for peer in self.up_nodes() {
                self.input(peer, |replica, _| replica.handle_peer_down(node));
            }
        }
        true
    }

    pub(crate) fn boot(&mut self, node: NodeId) -> Verdict {
        let is_doomed = !self.network.stormy && self.plan.doomed.contains(&node);
        let machine = self.machines.get_mut(&node).expect("a member");
        if machine.replica.is_some() || is_doomed {
            return Ok(());
        }
        machine.boot(self.time).map_err(|halt| format!("node {node} cannot restart: {halt}"))?;
        self.narrate(|_| format!("{node:?} boots"));
        for peer in self.up_nodes().into_iter().filter(|peer| *peer != node) {
            self.input(peer, |replica, _| replica.handle_peer_up(node));
            self.input(node, |replica, _| replica.handle_peer_up(peer));
        }
        (0..self.users.len()).for_each(|user| self.connect(user, node));
        Ok(())
    }

    pub(crate) fn calm(&mut self) -> Verdict {
        self.narrate(|_| "calm".into());
        self.network.stormy = false;
        self.network.cut.clear();
        for node in self.plan.doomed.clone() {
            self.crash(node);
        }
        self.users.iter_mut().for_each(|user| user.wind_down());
        self.machines
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|node| self.boot(node))
    }
}
