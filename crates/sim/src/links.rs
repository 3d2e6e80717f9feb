//! Between users and nodes. A client's link loses nothing while it lasts.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use quorate_protocol::{Bundle, Instant, Members, NodeId, Now, codec};
use quorate_replica::{
    ClientId,
    wire::{ToClient, ToNode},
};

use crate::{
    adversary::Prank,
    checker::Verdict,
    machine::{DAWN, Host},
    world::{Event, Input, TURN_DELAY, World},
};

/// A hostile client is the user after the last honest one, and the other parties follow it.
#[derive(Debug, Default)]
pub(crate) struct Links {
    /// The current link between each user and each host.
    ends: BTreeMap<ClientId, (usize, Host)>,
    made: u64,
    turns: BTreeMap<usize, Duration>,
}

impl Links {
    fn of(&self, user: usize, wanted: impl Fn(NodeId) -> bool) -> Vec<(ClientId, Host)> {
        let links = self.ends.iter().filter(|(_, ends)| ends.0 == user && wanted(ends.1.node));
        links.map(|(link, ends)| (*link, ends.1)).collect()
    }
}

impl World<'_> {
    pub(crate) fn connect_users(&mut self, host: Host) {
        let users = self.users.len() + usize::from(self.hostile_client.is_some());
        (0..users).chain(self.users_with_lines()).for_each(|user| self.connect(user, host));
    }

    pub(crate) fn connect_everywhere(&mut self, user: usize) {
        self.hosts().into_iter().for_each(|host| self.connect(user, host));
    }

    pub(crate) fn reconnect(&mut self, link: ClientId) {
        self.links.ends.get(&link).copied().inspect(|(user, host)| self.connect(*user, *host));
    }

    /// As far as the user knows. The hostile client talks to every machine.
    fn members_for(&mut self, user: usize) -> Option<&Members> {
        match user < self.users.len() {
            true => Some(&self.users[user].members),
            false => self.line_of(user).map(|line| &line.members),
        }
    }

    /// Replaces the link between a user and a node, or ends it if the node is not a member.
    fn connect(&mut self, user: usize, host: Host) {
        let old: Vec<_> = self.links.ends.extract_if(.., |_, ends| *ends == (user, host)).collect();
        let known = self.members_for(user).map(|it| (it.get(host.node).is_some(), it.generation()));
        let (is_member, after) = known.unwrap_or((true, 0));
        if !is_member {
            self.input(host, |replica, _| {
                old.iter().for_each(|(old, _)| replica.handle_client_down(*old))
            });
            return;
        }
        self.links.made += 1;
        let link = ClientId(self.links.made);
        self.links.ends.insert(link, (user, host));
        let hostile_key = self.hostile_client.as_ref().map(|hostile| hostile.secret().public());
        let key = self.line_of(user).map(|line| line.key());
        let key =
            self.users.get(user).map(|user| user.key()).or(key).or(hostile_key).expect("a user");
        self.input(host, |replica, _| {
            old.iter().for_each(|(old, _)| replica.handle_client_down(*old));
            replica.handle_client_up(link, key);
        });
        let messages = self.line_of(user).map(|line| line.handle_link_up(host.node));
        if let Some(messages) =
            self.users.get_mut(user).map(|user| user.handle_link_up(host.node)).or(messages)
        {
            let messages = (self.plan.changes > 0)
                .then_some(ToNode::Lineage { after })
                .into_iter()
                .chain(messages);
            messages.for_each(|message| self.send_to_node(link, host, message.into()));
            self.wake_user(user, self.time + TURN_DELAY);
        }
    }

    /// A message that is lost takes its link with it.
    fn send_over(&mut self, link: ClientId, host: Host, bytes: usize, arrival: Event) {
        self.network.bytes += bytes as u64;
        let distance = self.plan.spread.round_trip(NodeId(1), host.node) / 2;
        match self.network.delays(&self.plan, &mut self.rng)[0] {
            Some(delay) => self.schedule(distance + delay, arrival),
            None => self.schedule(10 * self.plan.latency, Event::Reconnect(link)),
        }
    }

    fn send_to_node(&mut self, link: ClientId, host: Host, message: Rc<ToNode>) {
        self.send_over(
            link,
            host,
            codec::size(&message),
            Event::At(host, None, Input::Client(link, message)),
        );
    }

    pub(crate) fn reach_node(&mut self, link: ClientId, message: ToNode) -> Verdict {
        let Some(&(user, host)) = self.links.ends.get(&link) else { return Ok(()) };
        self.narrate(|| format!("u{user} -> {host:?} {message:?}"));
        if self.consult(host, |adversary, hand| adversary.serves(hand, user))? {
            self.input(host, |replica, now| replica.handle_client(now, link, message));
        }
        Ok(())
    }

    pub(crate) fn send_to_user(
        &mut self,
        host: Host,
        link: ClientId,
        message: ToClient,
    ) -> Verdict {
        if let ToClient::Answer(answer) = &message {
            self.checker.check_answer(host.node, answer)?;
        }
        let message = self.transmit(&message)?;
        self.send_over(link, host, codec::size(&message), Event::ToUser(link, message));
        Ok(())
    }

    pub(crate) fn reach_user(&mut self, link: ClientId, message: ToClient) {
        let Some(&(user, host)) = self.links.ends.get(&link) else { return };
        self.narrate(|| format!("{host:?} -> u{user} {message:?}"));
        let before =
            matches!(message, ToClient::Lineage(_)).then(|| self.members_for(user).cloned());
        if let Some(honest) = self.users.get_mut(user) {
            honest.handle_message(Instant(self.time), host.node, message);
            self.wake_user(user, self.time + TURN_DELAY);
        } else if let Some(line) = self.line_of(user) {
            line.handle_message(host.node, message);
            self.wake_user(user, self.time + TURN_DELAY);
        } else if let Some(hostile) = &mut self.hostile_client {
            hostile.handle_message(&message);
        }
        if let Some((before, now)) = before.flatten().zip(self.members_for(user).cloned()) {
            let has_changed = |host: &Host| {
                before.get(host.node).map(|it| it.key) != now.get(host.node).map(|it| it.key)
            };
            self.hosts().into_iter().filter(has_changed).for_each(|host| self.connect(user, host));
        }
    }

    pub(crate) fn wake_user(&mut self, user: usize, at: Duration) {
        if self.links.turns.get(&user).is_none_or(|sooner| at < *sooner) {
            self.links.turns.insert(user, at);
            self.schedule(at - self.time, Event::UserTurn(user));
        }
    }

    pub(crate) fn user_turn(&mut self, user: usize) -> Verdict {
        if self.links.turns.get(&user) != Some(&self.time) {
            return Ok(());
        }
        self.links.turns.remove(&user);
        if let Some(party) = self.party_of(user) {
            return self.party_turn(party);
        }
        let now = Now { instant: Instant(self.time), clock: DAWN + self.time };
        for (target, message) in self.users[user].turn(now, &mut self.checker)? {
            if let ToNode::Submit(bundle) = &message {
                self.checker.seals.note_bundle(bundle)?;
                self.copy_if_sealed(bundle)?;
            }
            self.send_as(user, |node| target.is_none_or(|only| only == node), &message)?;
        }
        if let Some(Instant(at)) = self.users[user].poll_timeout() {
            self.wake_user(user, at.max(self.time + TURN_DELAY));
        }
        Ok(())
    }

    /// The hostile client sees each sealed bundle as it is sent, and races it with a copy.
    fn copy_if_sealed(&mut self, bundle: &Bundle) -> Verdict {
        let copy = self.hostile_client.as_ref().and_then(|hostile| hostile.copy_of(bundle));
        copy.map_or(Ok(()), |copy| self.send_as(self.users.len(), |_| true, &ToNode::Submit(copy)))
    }

    /// Sends a message over those of a user's links that lead to `wanted` nodes.
    pub(crate) fn send_as(
        &mut self,
        user: usize,
        wanted: impl Fn(NodeId) -> bool,
        message: &ToNode,
    ) -> Verdict {
        let message = self.transmit(message)?;
        for (link, host) in self.links.of(user, wanted) {
            self.send_to_node(link, host, message.clone());
        }
        Ok(())
    }

    pub(crate) fn tick_hostile_client(&mut self) -> Verdict {
        let (user, leader, clock) = (self.users.len(), self.leader(), DAWN + self.time);
        let Some(hostile) = &mut self.hostile_client else { return Ok(()) };
        for prank in hostile.tick(clock, leader, &mut self.rng) {
            match prank {
                Prank::Send(nodes, message) => {
                    self.send_as(user, |node| nodes.contains(&node), &message)?
                }
                Prank::Reconnect => self.connect_everywhere(user),
                Prank::Flood(victim, bursts) => {
                    let Some((link, host)) = self.links.of(user, |node| node == victim).pop()
                    else {
                        continue;
                    };
                    self.flood(host, bursts, |replica, now, m| {
                        replica.handle_client(now, link, m)
                    })?;
                }
            }
        }
        Ok(())
    }
}
