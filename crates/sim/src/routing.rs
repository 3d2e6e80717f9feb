//! From one node to another: past the checker, the adversaries and the network.

use std::{fmt::Debug, rc::Rc, time::Duration};

use quorate_protocol::{NodeId, Now, Target, codec};
use quorate_replica::{PeerMessage, Replica, wire::MAX_MESSAGE_BYTES};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    adversary::{Adversary, Hand, Move},
    checker::{Verdict, memory},
    machine::Host,
    world::{Event, Input, World},
};

impl World<'_> {
    /// A message as its receivers will have it: encoded and decoded, as on a real link.
    pub(crate) fn transmit<M: Serialize + DeserializeOwned + Debug>(
        &mut self,
        message: &M,
    ) -> Result<Rc<M>, String> {
        let bytes = codec::encode(message);
        self.trace.note(&bytes);
        let decoded = codec::decode(&bytes).ok().filter(|_| bytes.len() <= MAX_MESSAGE_BYTES);
        decoded.map(Rc::new).ok_or_else(|| format!("this is malformed or too large: {message:?}"))
    }

    pub(crate) fn send_to_peers(
        &mut self,
        host: Host,
        target: Target,
        message: PeerMessage,
    ) -> Verdict {
        let from = host.node;
        let mut peers = self.nodes();
        peers.retain(|to| target.includes(from, *to) && self.has_contact(host, *to));
        if self.adversaries.contains_key(&host) {
            let speak = |adversary: &mut dyn Adversary, hand: &mut Hand<'_>| {
                peers.iter().for_each(|to| adversary.speak(hand, *to, message.clone()));
                true
            };
            return self.consult(host, speak).map(drop);
        }
        self.checker.check_message(from, &message)?;
        let message = self.transmit(&message)?;
        self.tape(from, &message);
        let spies: Vec<Host> = self.adversaries.keys().copied().collect();
        for to in peers {
            let mut passes = true;
            for spy in &spies {
                passes &= self.consult(*spy, |spy, hand| spy.overhear(hand, from, to, &message))?;
            }
            if passes {
                self.post(from, to, &message, Duration::ZERO);
            }
        }
        self.consult_director(Some((from, &message)));
        Ok(())
    }

    fn post(&mut self, from: NodeId, to: NodeId, message: &Rc<PeerMessage>, after: Duration) {
        self.network.bytes += codec::size(message) as u64;
        if self.network.passes(from, to, message) {
            let after = after + self.plan.spread.round_trip(from, to) / 2;
            for delay in self.network.delays(&self.plan, &mut self.rng).into_iter().flatten() {
                self.slip(from, to, message, after + delay);
            }
        }
    }

    /// Gets a message to a node whatever the network is like.
    pub(crate) fn slip(
        &mut self,
        from: NodeId,
        to: NodeId,
        message: &Rc<PeerMessage>,
        delay: Duration,
    ) {
        let generation = self.machines[&from.into()].generation();
        for host in [false, true].map(|is_twin| Host { node: to, is_twin }) {
            if self.machines.get(&host).is_some_and(|machine| machine.replica.is_some()) {
                self.schedule(
                    delay,
                    Event::At(host, None, Input::Peer(from, generation, message.clone())),
                );
            }
        }
    }

    /// Asks a host's adversary something, and makes its moves. Where there is none the answer is yes.
    pub(crate) fn consult(
        &mut self,
        host: Host,
        ask: impl FnOnce(&mut dyn Adversary, &mut Hand<'_>) -> bool,
    ) -> Result<bool, String> {
        let Some(adversary) = self.adversaries.get_mut(&host) else { return Ok(true) };
        let mut hand = Hand {
            notary: &self.machines[&host].notary,
            rng: &mut self.rng,
            time: self.time,
            epoch: self.checker.epoch,
            position: self.checker.counts.blocks,
            moves: Vec::new(),
        };
        let answer = ask(adversary.as_mut(), &mut hand);
        for next in hand.moves {
            match next {
                Move::Send { to, message, after } => match self.transmit(&message) {
                    Ok(message) => self.post(host.node, to, &message, after),
                    Err(_) => _ = self.input(to.into(), |r, _| r.handle_peer_garbage(host.node)),
                },
                Move::Slip { from, to, message } => {
                    self.slip(from, to, &message.into(), Duration::ZERO)
                }
                Move::Flood { to, bursts } => {
                    self.flood(to.into(), bursts, |replica, now, message| {
                        replica.handle_peer(
                            now,
                            host.node,
                            replica.members().generation(),
                            message,
                        );
                    })?
                }
            }
        }
        Ok(answer)
    }

    pub(crate) fn tick_adversaries(&mut self) -> Verdict {
        for host in self.adversaries.keys().copied().collect::<Vec<_>>() {
            self.consult(host, |adversary, hand| {
                adversary.tick(hand);
                true
            })?;
        }
        Ok(())
    }

    /// Hands over the bursts in no time at all, and checks that the last one finds no room.
    pub(crate) fn flood<M>(
        &mut self,
        host: Host,
        bursts: Vec<Vec<M>>,
        give: impl Fn(&mut Replica, Now, M),
    ) -> Verdict {
        let mut footprints = Vec::new();
        let unmeasured = bursts.len().saturating_sub(2);
        for (index, burst) in bursts.into_iter().enumerate() {
            let machine = &self.machines[&host];
            if machine.replica.is_none() || machine.backlog.is_some() {
                return Ok(());
            }
            self.narrate(|| format!("{host:?} is flooded with {} messages", burst.len()));
            self.input(host, |replica, now| burst.into_iter().for_each(|m| give(replica, now, m)));
            // Enough turns to finish whatever else it had to do.
            (0..4).try_for_each(|_| self.turn(host))?;
            let replica = self.machines[&host].replica.as_ref().filter(|_| index >= unmeasured);
            footprints.extend(replica.map(memory::footprint));
        }
        *self.checker.counts.faults.entry("flood").or_default() += 1;
        memory::check_saturated(host.node, &footprints)
    }
}
