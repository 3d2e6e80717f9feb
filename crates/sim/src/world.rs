//! The event loop, which plays the part of every node's driver.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    sync::atomic::Ordering::Relaxed,
    time::Duration,
};

use fastrand::Rng;
use quorate_protocol::{Dealing, Members, NodeId, Now};
use quorate_replica::{
    ClientId, Halt, Output, PeerMessage, Replica,
    state::{PageId, StorageError},
    wal::Write,
    wire::{NodeStatus, ToClient, ToNode},
};

use crate::{
    adversary::{Adversary, HostileClient},
    authority::Letter,
    blow::Blow,
    campaign::Director,
    checker::{Checker, Verdict},
    links::Links,
    machine::{Host, Machine},
    membership::Membership,
    network::Network,
    operations::{Operations, Program},
    parties::Parties,
    plan::{Plan, up_to},
    trace::{self, Trace},
    user::User,
};

/// How long inputs gather before a node or a user takes its turn.
pub(crate) const TURN_DELAY: Duration = Duration::from_micros(200);
/// How often adversaries act of their own accord, at most.
const TICK: Duration = Duration::from_millis(60);
/// How long a node stays down after it has stopped itself.
const RESTART: Duration = Duration::from_millis(100);
/// A run needs far fewer, so more means that something is spinning.
const MAX_EVENTS: u64 = 5_000_000;

#[derive(Debug)]
pub(crate) enum Event {
    /// Something for a replica, in one life of its machine or in any.
    At(Host, Option<u64>, Input),
    ToUser(ClientId, Rc<ToClient>),
    ToParty(usize, Box<Letter>),
    Reconnect(ClientId),
    UserTurn(usize),
    Relief(Blow, Host),
    Install(Host, Program),
    Tick,
    FireTimers,
}

#[derive(Debug)]
pub(crate) enum Input {
    /// With the sender's generation.
    Peer(NodeId, u64, Rc<PeerMessage>),
    Client(ClientId, Rc<ToNode>),
    Synced,
    JobDone,
}

pub(crate) struct World<'a> {
    pub(crate) plan: Plan,
    /// The first.
    pub(crate) members: Members,
    pub(crate) rng: Rng,
    pub(crate) time: Duration,
    pub(crate) network: Network,
    pub(crate) machines: BTreeMap<Host, Machine>,
    pub(crate) spoiled_pages: BTreeSet<PageId>,
    pub(crate) adversaries: BTreeMap<Host, Box<dyn Adversary>>,
    pub(crate) users: Vec<User>,
    pub(crate) hostile_client: Option<HostileClient>,
    pub(crate) parties: Parties,
    pub(crate) links: Links,
    pub(crate) checker: Checker,
    pub(crate) director: Option<Director>,
    pub(crate) membership: Option<Membership>,
    pub(crate) operations: Option<Operations>,
    pub(crate) trace: Trace<'a>,
    /// By time, and then in order of scheduling.
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    steps: u64,
}

impl<'a> World<'a> {
    /// It has no machines yet, and no users.
    pub(crate) fn empty(plan: Plan, dealing: &Dealing, time: Duration, trace: Trace<'a>) -> Self {
        let mut world = Self {
            members: dealing.members.clone(),
            rng: Rng::with_seed(!plan.seed),
            network: Network { stormy: true, cut: BTreeSet::new(), filter: None, bytes: 0 },
            machines: BTreeMap::new(),
            spoiled_pages: BTreeSet::new(),
            adversaries: BTreeMap::new(),
            users: Vec::new(),
            hostile_client: None,
            parties: Parties::default(),
            links: Links::default(),
            checker: Checker::new(&plan, dealing),
            director: None,
            membership: None,
            operations: None,
            events: BTreeMap::new(),
            scheduled: 0,
            steps: 0,
            time,
            trace,
            plan,
        };
        world.schedule(TICK, Event::Tick);
        world.plan.hostile_timers.inspect(|gap| world.schedule(*gap, Event::FireTimers));
        world
    }

    pub(crate) fn schedule(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.time.saturating_add(delay), self.scheduled), event);
    }

    pub(crate) fn narrate(&mut self, line: impl FnOnce() -> String) {
        self.trace.narrate(self.time, line);
    }

    pub(crate) fn hosts(&self) -> Vec<Host> {
        self.machines.keys().copied().collect()
    }

    /// All that are, were or may become members.
    pub(crate) fn nodes(&self) -> Vec<NodeId> {
        self.machines.keys().filter(|host| !host.is_twin).map(|host| host.node).collect()
    }

    pub(crate) fn machine(&mut self, host: impl Into<Host>) -> &mut Machine {
        self.machines.get_mut(&host.into()).expect("a member")
    }

    pub(crate) fn status(&self, host: impl Into<Host>) -> Option<NodeStatus> {
        self.machines[&host.into()].replica.as_ref().map(Replica::status)
    }

    /// Of the present members that are up and are not traitors.
    pub(crate) fn honest_statuses(&self) -> impl Iterator<Item = (NodeId, NodeStatus)> {
        let honest =
            self.checker.members().ids().filter(|node| !self.plan.traitors.contains_key(node));
        honest.filter_map(|node| Some((node, self.status(node)?)))
    }

    /// Of the latest epoch.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.honest_statuses().max_by_key(|(_, status)| status.epoch)?.1.leader
    }

    pub(crate) fn pass(&mut self, time: Duration) -> Verdict {
        self.pass_until(time, |_| false).map(drop)
    }

    /// Runs until the condition holds, or for so long. Returns whether it holds.
    pub(crate) fn pass_until(
        &mut self,
        longest: Duration,
        mut holds: impl FnMut(&Self) -> bool,
    ) -> Result<bool, String> {
        let end = self.time + longest;
        while !holds(self) {
            // Turns are put off or brought forward at every input, so they stay out of the queue.
            let awake = self.machines.iter().filter(|(_, machine)| machine.backlog.is_none());
            let turn = awake.filter_map(|(host, machine)| Some((machine.turn_at?, *host))).min();
            let turn = turn.filter(|(at, _)| *at <= end);
            let until = turn.map_or(end, |(at, _)| at);
            if let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= until) {
                let ((time, number), event) = next.remove_entry();
                self.step_to(time, number)?;
                self.handle(event)?;
            } else if let Some((at, host)) = turn {
                self.step_to(at.max(self.time), host.node.0.into())?;
                self.machine(host).turn_at = None;
                self.turn(host)?;
            } else {
                self.time = end;
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn step_to(&mut self, time: Duration, number: u64) -> Verdict {
        (self.time, self.steps) = (time, self.steps + 1);
        self.trace.note(&(u64::from(time.subsec_nanos()) << 32 ^ number).to_le_bytes());
        (self.steps < MAX_EVENTS)
            .then_some(())
            .ok_or_else(|| format!("no end after {MAX_EVENTS} events"))
    }

    fn handle(&mut self, event: Event) -> Verdict {
        match event {
            Event::At(host, life, input) => {
                let machine = self.machine(host);
                if let Some(backlog) = &mut machine.backlog {
                    backlog.push(Event::At(host, life, input));
                } else if machine.replica.is_some() && life.is_none_or(|life| life == machine.life)
                {
                    return self.handle_input(host, input);
                }
            }
            Event::ToUser(link, message) => self.reach_user(link, Rc::unwrap_or_clone(message)),
            Event::ToParty(party, letter) => self.reach_party(party, *letter),
            Event::Reconnect(link) => self.reconnect(link),
            Event::UserTurn(user) => return self.user_turn(user),
            Event::Relief(blow, host) => return self.relieve(blow, host),
            Event::Install(host, program) => return self.install(host, program),
            Event::Tick if self.adversaries.is_empty() && self.hostile_client.is_none() => {}
            Event::Tick => {
                let gap = up_to(&mut self.rng, TICK);
                self.schedule(gap, Event::Tick);
                self.tick_adversaries()?;
                return self.tick_hostile_client();
            }
            Event::FireTimers => {
                self.strike(Blow::FireTimers, NodeId(1), Duration::ZERO);
                self.plan.hostile_timers.inspect(|gap| self.schedule(*gap, Event::FireTimers));
            }
        }
        Ok(())
    }

    fn handle_input(&mut self, host: Host, input: Input) -> Verdict {
        match input {
            Input::Peer(from, generation, message) if !self.are_linked(host, from, &message) => {
                self.answer_enquiry(host, from, generation);
            }
            Input::Peer(from, generation, message) => {
                self.narrate(|| format!("{from:?} -> {host:?} {}", trace::describe(&message)));
                if self.consult(host, |adversary, hand| adversary.hears(hand, from, &message))? {
                    let message = Rc::unwrap_or_clone(message);
                    self.input(host, |replica, now| {
                        replica.handle_peer(now, from, generation, message)
                    });
                }
            }
            Input::Client(link, message) => {
                return self.reach_node(link, Rc::unwrap_or_clone(message));
            }
            Input::Synced => self.finish_write(host),
            Input::JobDone => {
                let done = self.machine(host).disk.job.take().expect("a job was started").run();
                let handled = self.input(host, |replica, _| replica.handle_job(done));
                return handled.transpose().map(drop).or_else(|halt| self.halt(host, &halt));
            }
        }
        Ok(())
    }

    fn finish_write(&mut self, host: Host) {
        let disk = &mut self.machines.get_mut(&host).expect("a member").disk;
        if disk.volume.is_failing.load(Relaxed) {
            return self.restart_after_failure(host);
        }
        let write = disk.writing.take().expect("a write was started");
        if disk.volume.is_full.load(Relaxed) {
            disk.tear(&write, &mut self.rng);
            disk.refused = Some(Write { bytes: write.bytes.clone(), ..write });
            self.input(host, |replica, _| replica.handle_disk_full(write));
        } else {
            disk.sync(&write);
            self.checker.note_written(host.node, &write);
            self.input(host, |replica, _| replica.handle_synced());
        }
    }

    /// A replica may stop only for a disk that has really failed it, or because its program is too old.
    fn halt(&mut self, host: Host, halt: &Halt) -> Verdict {
        if matches!(halt, Halt::Version(..)) && self.machines[&host].program == Program::Old {
            self.crash(host, true);
            self.schedule(RESTART, Event::Install(host, Program::New));
            self.schedule(RESTART, Event::Relief(Blow::Crash, host));
            return Ok(());
        }
        let volume = &self.machines[&host].disk.volume;
        let cause = match halt {
            Halt::Storage(StorageError::Failed(_)) => &volume.is_failing,
            Halt::Storage(StorageError::Full) if self.status(host).is_none() => &volume.is_full,
            _ => return Err(format!("{host:?} halted: {halt}")),
        };
        if !cause.load(Relaxed) {
            return Err(format!("{host:?} halted with no cause: {halt}"));
        }
        self.restart_after_failure(host);
        Ok(())
    }

    fn restart_after_failure(&mut self, host: Host) {
        self.narrate(|| format!("{host:?} stops, as its disk has failed it"));
        self.machines[&host].disk.volume.is_failing.store(false, Relaxed);
        self.crash(host, true);
        self.schedule(RESTART, Event::Relief(Blow::Crash, host));
    }

    pub(crate) fn boot_all(&mut self) -> Verdict {
        self.hosts().into_iter().try_for_each(|host| self.boot(host))
    }

    pub(crate) fn boot(&mut self, host: Host) -> Verdict {
        let is_doomed = !self.network.stormy && self.plan.doomed.contains(&host.node);
        let machine = self.machines.get_mut(&host).expect("a member");
        if machine.replica.is_some() || is_doomed {
            return Ok(());
        }
        if let Err(halt) = machine.boot(&self.plan, self.time, &mut self.rng) {
            return self.halt(host, &halt);
        }
        self.narrate(|| format!("{host:?} boots"));
        self.note_contacts(host);
        self.hosts()
            .into_iter()
            .filter(|peer| peer.node != host.node)
            .for_each(|peer| self.link_up(host, peer));
        self.reopen_office(host)?;
        self.connect_users(host);
        Ok(())
    }

    pub(crate) fn link_up(&mut self, host: Host, peer: Host) {
        if self.has_contact(host, peer.node)
            && self.has_contact(peer, host.node)
            && self.input(peer, |replica, _| replica.handle_peer_up(host.node)).is_some()
        {
            self.input(host, |replica, _| replica.handle_peer_up(peer.node));
        }
    }

    /// Gives a node an input, if it is up, and a turn soon after.
    pub(crate) fn input<T>(
        &mut self,
        host: Host,
        give: impl FnOnce(&mut Replica, Now) -> T,
    ) -> Option<T> {
        let machine = self.machines.get_mut(&host).expect("a member");
        let now = machine.now(self.time);
        let result = give(machine.replica.as_mut()?, now);
        let delay = up_to(&mut self.rng, TURN_DELAY);
        self.wake(host, delay);
        Some(result)
    }

    fn wake(&mut self, host: Host, delay: Duration) {
        let (at, machine) = (self.time + delay, self.machine(host));
        machine.turn_at = Some(machine.turn_at.map_or(at, |sooner| sooner.min(at)));
    }

    pub(crate) fn turn(&mut self, host: Host) -> Verdict {
        let machine = self.machines.get_mut(&host).expect("a member");
        let (now, life) = (machine.now(self.time), machine.life);
        let Some(replica) = &mut machine.replica else { return Ok(()) };
        if let Err(halt) = replica.advance(now) {
            return self.halt(host, &halt);
        }
        self.checker.check_members(host.node, replica)?;
        self.checker.check_log(host, life, replica)?;
        let outputs: Vec<Output> = std::iter::from_fn(|| replica.poll_output()).collect();
        let delay = replica.poll_timeout().since(now.instant).max(Duration::from_micros(10));
        self.wake(host, delay);
        self.review_membership(host)?;
        for output in outputs {
            // A campaign may crash it between one output and the next.
            if self.machines[&host].life == life {
                self.carry_out(host, life, output)?;
            }
        }
        self.consult_director(None);
        self.review_duties(host, false)
    }

    fn carry_out(&mut self, host: Host, life: u64, output: Output) -> Verdict {
        match output {
            Output::Peer(target, message) => return self.send_to_peers(host, target, message),
            Output::Client(link, message) => return self.send_to_user(host, link, message),
            Output::Write(write) => {
                assert!(self.machine(host).disk.writing.replace(write).is_none(), "one at a time");
                let delay = up_to(&mut self.rng, self.plan.sync);
                self.schedule(delay, Event::At(host, Some(life), Input::Synced));
            }
            Output::Job(job) => {
                assert!(self.machine(host).disk.job.replace(job).is_none(), "one at a time");
                let delay = up_to(&mut self.rng, self.plan.job);
                self.schedule(delay, Event::At(host, Some(life), Input::JobDone));
            }
            Output::Notice(notice) => {
                self.narrate(|| format!("{host:?}: {notice}"));
                return self.checker.check_notice(host.node, &notice);
            }
        }
        Ok(())
    }
}
