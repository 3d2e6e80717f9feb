//! Those who use the cluster besides the store's users, or work for it outside the log.
//!
//! Most have a [`Line`] to every node. One that belongs to a node dies, pauses and is reborn with it.

use std::{ops::Range, time::Duration};

use quorate_protocol::{Instant, Now};
use quorate_replica::{Refusal, Replica};

use crate::{
    authority::{Letter, caller::Caller, desk::Desk, orderer::Orderer, web::Web},
    checker::{Checker, Verdict},
    line::Line,
    machine::{DAWN, Host},
    plan::Plan,
    world::{Event, TURN_DELAY, World},
};

/// How often one whose node is paused looks whether it may go on.
const PAUSE_GAP: Duration = Duration::from_millis(20);

/// What a party has to hand in its turn.
pub(crate) struct Scene<'a> {
    /// Its own number among the parties, and those of the authority's desks.
    pub(crate) me: usize,
    pub(crate) desks: Range<usize>,
    pub(crate) now: Now,
    /// By its node's timers, which may have leapt.
    pub(crate) machine_time: Instant,
    pub(crate) plan: &'a Plan,
    pub(crate) stormy: bool,
    pub(crate) web: &'a mut Web,
    pub(crate) checker: &'a mut Checker,
    pub(crate) inbox: Vec<Letter>,
    pub(crate) outbox: Vec<(usize, Letter)>,
}

impl Scene<'_> {
    /// Whether a node's call may have been overtaken by its removal, or by its new key.
    pub(crate) fn excuses(&self, refusal: &Refusal) -> bool {
        self.plan.changes > 0 && refusal.code() == Refusal::FORBIDDEN
    }
}

/// A party that needs nothing but its line, and perhaps its node's replica.
pub(crate) trait Guest {
    fn line(&mut self) -> &mut Line;

    /// Returns when it wants its next turn. `replica` is its node's, while that is up and a member.
    fn turn(
        &mut self,
        replica: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String>;

    fn host(&self) -> Option<Host> {
        None
    }

    /// Its node has started again. It is given a new line.
    fn reopen(&mut self) {}

    /// The calm has begun.
    fn wind_down(&mut self) {}

    fn unfinished(&self, _: &Checker) -> Option<String> {
        None
    }
}

pub(crate) enum Party {
    Desk(Box<Desk>),
    Caller(Box<Caller>),
    Orderer(Box<Orderer>),
    Guest(Box<dyn Guest>),
}

impl Party {
    fn line(&mut self) -> Option<&mut Line> {
        match self {
            Self::Desk(desk) => Some(&mut desk.line),
            Self::Caller(caller) => Some(&mut caller.line),
            Self::Orderer(_) => None,
            Self::Guest(guest) => Some(guest.line()),
        }
    }

    fn host(&self) -> Option<Host> {
        match self {
            Self::Desk(desk) => Some(desk.host),
            Self::Guest(guest) => guest.host(),
            Self::Caller(_) | Self::Orderer(_) => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Parties {
    /// Each with the letters that it has yet to read.
    all: Vec<(Party, Vec<Letter>)>,
    pub(crate) desks: Range<usize>,
    pub(crate) web: Web,
}

impl Parties {
    pub(crate) fn count(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn desk(&mut self, host: Host) -> Option<(usize, &mut Desk)> {
        self.all.iter_mut().enumerate().take(self.desks.end).find_map(|(index, (party, _))| {
            match party {
                Party::Desk(desk) if desk.host == host => Some((index, &mut **desk)),
                _ => None,
            }
        })
    }

    /// Each finishes what it has begun, or does one round if it has begun none.
    pub(crate) fn wind_down(&mut self) {
        for (party, _) in &mut self.all {
            match party {
                Party::Desk(_) => {}
                Party::Caller(caller) => caller.rounds.wind_down(),
                Party::Orderer(orderer) => orderer.rounds.wind_down(),
                Party::Guest(guest) => guest.wind_down(),
            }
        }
    }
}

impl World<'_> {
    pub(crate) fn admit_guest(&mut self, guest: impl Guest + 'static) {
        self.admit_party(Party::Guest(Box::new(guest)));
    }

    pub(crate) fn admit_party(&mut self, party: Party) {
        self.parties.all.push((party, Vec::new()));
        self.wake_party(self.parties.all.len() - 1);
    }

    /// For a party that belongs to this host.
    pub(crate) fn node_line(&mut self, host: Host) -> Line {
        let machine = &self.machines[&host];
        let (members, keyring) = match &machine.replica {
            Some(replica) => (replica.members(), replica.keyring()),
            None => (&machine.setup.members, &machine.setup.keyring),
        };
        Line::of_node(members, &keyring.key, &mut self.rng)
    }

    /// What some party is still waiting for.
    pub(crate) fn unfinished_business(&self) -> Option<String> {
        self.parties.all.iter().find_map(|(party, _)| match party {
            Party::Desk(_) => None,
            Party::Caller(caller) => caller.unfinished(),
            Party::Orderer(orderer) => orderer.unfinished(),
            Party::Guest(guest) => guest.unfinished(&self.checker),
        })
    }

    /// Among the users, the parties come after the hostile client.
    pub(crate) fn party_of(&self, user: usize) -> Option<usize> {
        user.checked_sub(self.user_of(0))
    }

    fn user_of(&self, party: usize) -> usize {
        self.users.len() + 1 + party
    }

    pub(crate) fn line_of(&mut self, user: usize) -> Option<&mut Line> {
        let party = self.party_of(user)?;
        self.parties.all[party].0.line()
    }

    pub(crate) fn users_with_lines(&mut self) -> Vec<usize> {
        let users = self.user_of(0)..self.user_of(self.parties.all.len());
        users.filter(|user| self.line_of(*user).is_some()).collect()
    }

    pub(crate) fn wake_party(&mut self, party: usize) {
        self.wake_user(self.user_of(party), self.time + TURN_DELAY);
    }

    pub(crate) fn reach_party(&mut self, party: usize, letter: Letter) {
        let user = self.user_of(party);
        self.narrate(|| format!("web -> u{user} {letter:?}"));
        self.parties.all[party].1.push(letter);
        self.wake_party(party);
    }

    fn parties_of(&self, host: Host) -> Vec<usize> {
        let parties = self.parties.all.iter().enumerate();
        parties.filter(|(_, (party, _))| party.host() == Some(host)).map(|it| it.0).collect()
    }

    /// They remember nothing of their node's last life.
    pub(crate) fn reopen_office(&mut self, host: Host) -> Verdict {
        for index in self.parties_of(host) {
            let (line, party) = (self.node_line(host), &mut self.parties.all[index].0);
            *party.line().expect("a node's party has a line") = line;
            match party {
                Party::Desk(desk) => desk.reopen(),
                Party::Guest(guest) => guest.reopen(),
                Party::Caller(_) | Party::Orderer(_) => {}
            }
            if self.plan.changes > 0 {
                self.connect_everywhere(self.user_of(index));
            }
            self.wake_party(index);
        }
        self.review_duties(host, true)
    }

    /// The host may have become a member, or have a new key.
    pub(crate) fn renew_office(&mut self, host: Host) {
        for index in self.parties_of(host) {
            let (line, replica) = (self.parties.all[index].0.line(), &self.machines[&host].replica);
            if line.zip(replica.as_ref()).is_some_and(|(line, replica)| line.keep_in_step(replica))
            {
                self.connect_everywhere(self.user_of(index));
            }
            self.wake_party(index);
        }
    }

    pub(crate) fn party_turn(&mut self, me: usize) -> Verdict {
        let (user, Parties { all, desks, web }) = (self.user_of(me), &mut self.parties);
        let (party, inbox) = &mut all[me];
        let machine = party.host().and_then(|host| self.machines.get_mut(&host));
        if machine.as_ref().is_some_and(|machine| machine.backlog.is_some()) {
            self.wake_user(user, self.time + PAUSE_GAP);
            return Ok(());
        }
        let now = Now { instant: Instant(self.time), clock: DAWN + self.time };
        let local = machine.as_ref().map_or(now, |machine| machine.now(self.time));
        let replica = machine.and_then(|machine| machine.replica.as_mut());
        let replica = replica.filter(|it| it.members().get(it.keyring().id).is_some());
        let mut scene = Scene {
            me,
            desks: desks.clone(),
            now: Now { clock: local.clock, ..now },
            machine_time: local.instant,
            plan: &self.plan,
            stormy: self.network.stormy,
            web,
            checker: &mut self.checker,
            inbox: std::mem::take(inbox),
            outbox: Vec::new(),
        };
        let next = match party {
            Party::Desk(desk) => desk.turn(replica.as_deref(), &mut scene)?,
            Party::Caller(caller) => caller.turn(&mut scene)?,
            Party::Orderer(orderer) => orderer.turn(&mut scene)?,
            Party::Guest(guest) => guest.turn(replica, &mut scene)?,
        };
        let (letters, sends) = (scene.outbox, party.line().map(Line::take_sends));
        for (target, message) in sends.into_iter().flatten() {
            self.send_as(user, |node| target.is_none_or(|only| only == node), &message)?;
        }
        letters.into_iter().for_each(|(to, letter)| self.send_letter(to, letter));
        if let Some(Instant(at)) = next {
            self.wake_user(user, at.max(self.time + TURN_DELAY));
        }
        Ok(())
    }

    fn send_letter(&mut self, to: usize, letter: Letter) {
        if matches!(letter, Letter::Overheard(_)) {
            return self.reach_party(to, letter);
        }
        for delay in self.network.delays(&self.plan, &mut self.rng).into_iter().flatten() {
            self.schedule(delay, Event::ToParty(to, letter.clone().into()));
        }
    }
}
