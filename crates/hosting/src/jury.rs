//! Which of the copies' replies a gateway believes.
//!
//! Each request is a *trial*, open until its belief is satisfied: v + 1 equal replies, the earliest,
//! or the leader's. A decided trial is kept a little longer, so that a late reply is compared too.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use quorate_protocol::{
    NodeId,
    probe::{self, Bug},
};
use quorate_services::hosting::{Card, Style};
use quorate_wire::{Belief, Failure, Protocol};

use crate::details;

/// The replies of one node that open trials keep. Past this it loses its vote.
const MAX_HELD_BYTES: usize = 256 << 20;
const MAX_DECIDED: usize = 4096;
const MAX_DECIDED_BYTES: usize = 16 << 20;
/// The notices of one node that wait for others to agree.
const MAX_NOTICE_BYTES: usize = 16 << 20;

type Notices = Vec<(u64, Bytes)>;

#[derive(Debug, PartialEq, Eq)]
pub enum Ruling<T> {
    Decided(T, Result<Bytes, Failure>),
    /// The copies that execute disagree, so those that rest are needed.
    Rouse,
    /// For the sessions with these numbers.
    Notices(Notices),
    Dissent(Dissent),
}

/// A reply that the other copies contradicted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dissent {
    pub node: NodeId,
    pub request: String,
    pub field: Option<String>,
}

#[derive(Clone, Debug)]
struct Ballot {
    /// A read that is sent again has several positions, at which the replies may rightly differ.
    position: u64,
    reply: Option<Bytes>,
}

impl Ballot {
    fn size(&self) -> usize {
        self.reply.as_ref().map_or(0, Bytes::len)
    }
}

#[derive(Debug)]
struct Trial<T> {
    token: T,
    belief: Belief,
    request: Bytes,
    /// Known only of a request that is never sent again.
    position: Option<u64>,
    /// Whether the style in which it was opened gives no reply for a copy that has ended.
    can_be_lost: bool,
    /// Those whose word has counted at any time since it was opened.
    jurors: BTreeSet<NodeId>,
    ballots: BTreeMap<NodeId, Ballot>,
}

#[derive(Debug)]
struct Precedent {
    request: Bytes,
    ballot: Ballot,
    awaited: BTreeSet<NodeId>,
}

#[derive(Debug)]
pub struct Jury<T> {
    card: Card,
    protocol: Arc<dyn Protocol>,
    open: BTreeMap<u64, Trial<T>>,
    held: BTreeMap<NodeId, usize>,
    decided: BTreeMap<u64, Precedent>,
    decided_bytes: usize,
    /// Each node's by position, and what they weigh.
    notices: BTreeMap<NodeId, (VecDeque<(u64, Notices)>, usize)>,
    noticed: u64,
    rulings: VecDeque<Ruling<T>>,
}

impl<T> Jury<T> {
    pub fn new(card: Card, protocol: Arc<dyn Protocol>) -> Self {
        Self {
            card,
            protocol,
            open: BTreeMap::new(),
            held: BTreeMap::new(),
            decided: BTreeMap::new(),
            decided_bytes: 0,
            notices: BTreeMap::new(),
            noticed: 0,
            rulings: VecDeque::new(),
        }
    }

    pub fn poll_ruling(&mut self) -> Option<Ruling<T>> {
        self.rulings.pop_front()
    }

    pub fn oldest(&self) -> Option<u64> {
        self.open.keys().next().copied()
    }

    /// Before the request is submitted, since a reply may overtake the log's answer.
    pub fn open(&mut self, number: u64, belief: Option<Belief>, request: Bytes, token: T) {
        let belief = belief.unwrap_or(details::belief(self.card.spec.rules.style));
        let (jurors, ballots) = (jurors(&self.card, belief).collect(), BTreeMap::new());
        let can_be_lost = !self.card.spec.rules.style.replays();
        let trial = Trial { token, belief, request, position: None, can_be_lost, jurors, ballots };
        self.open.insert(number, trial);
    }

    /// Gives up on a trial. Returns whether enough copies replied, and yet disagreed.
    pub fn abandon(&mut self, number: u64) -> bool {
        let needed = self.card.spec.rules.needed();
        self.take(number)
            .is_some_and(|it| it.belief == Belief::Voting && it.ballots.len() >= needed)
    }

    pub fn handle_ordered(&mut self, number: u64, position: u64) {
        if let Some(trial) = self.open.get_mut(&number) {
            trial.position = Some(position);
            self.weigh(number);
        }
    }

    pub fn handle_card(&mut self, card: Card, protocol: Arc<dyn Protocol>) {
        (self.card, self.protocol) = (card, protocol);
        for trial in self.open.values_mut() {
            trial.jurors.extend(jurors(&self.card, trial.belief));
        }
        self.open.keys().copied().collect::<Vec<_>>().into_iter().for_each(|it| self.weigh(it));
        self.weigh_notices();
    }

    pub fn handle_reply(&mut self, node: NodeId, number: u64, position: u64, reply: Option<Bytes>) {
        let ballot = Ballot { position, reply };
        let Some(trial) = self.open.get_mut(&number) else {
            return self.compare_late(node, number, &ballot);
        };
        let held = self.held.entry(node).or_default();
        if *held < MAX_HELD_BYTES {
            *held += ballot.size();
            *held -= trial.ballots.insert(node, ballot).map_or(0, |earlier| earlier.size());
            self.weigh(number);
        }
    }

    fn is_same(&self, a: &Ballot, b: &Ballot) -> bool {
        let digest = |ballot: &Ballot| ballot.reply.as_ref().map(|it| self.protocol.digest(it));
        a.position == b.position && (a.reply == b.reply || digest(a) == digest(b))
    }

    fn weigh(&mut self, number: u64) {
        let (Some(trial), rules) = (self.open.get(&number), self.card.spec.rules) else { return };
        let votes = trial.belief == Belief::Voting && !probe::is_planted(Bug::LoneCopy);
        let needed = if votes { rules.needed() } else { 1 };
        let counted = || trial.ballots.iter().filter(|(node, _)| trial.jurors.contains(node));
        let backing = |ballot| counted().filter(|(_, other)| self.is_same(ballot, other)).count();
        let best = counted().map(|(_, ballot)| (backing(ballot), ballot)).max_by_key(|it| it.0);
        let failure = match best {
            Some((backing, ballot)) if backing >= needed => {
                return self.decide(number, ballot.clone());
            }
            Some((backing, ballot)) => {
                let has_spoken =
                    |node| trial.ballots.get(node).is_some_and(|it| it.position == ballot.position);
                let spoken = self.card.believed().filter(|seat| has_spoken(&seat.node)).count();
                let size = rules.size().max(self.card.believed().count());
                if backing + size.saturating_sub(spoken) >= needed {
                    let is_split = rules.style == Style::Lazy && backing < counted().count();
                    return self.rulings.extend(is_split.then_some(Ruling::Rouse));
                }
                Failure::NoMajority
            }
            None if self.is_lost(trial) => {
                Failure::Unknown("the copy ended, and its successor does not replay".into())
            }
            None => return,
        };
        let ruling = self.take(number).map(|trial| Ruling::Decided(trial.token, Err(failure)));
        self.rulings.extend(ruling);
    }

    fn is_lost(&self, trial: &Trial<T>) -> bool {
        let Card { spec, seats, .. } = &self.card;
        let came_later = |position| seats.iter().all(|seat| seat.since >= position);
        trial.can_be_lost
            && !spec.rules.style.replays()
            && !seats.is_empty()
            && trial.position.is_some_and(came_later)
    }

    fn take(&mut self, number: u64) -> Option<Trial<T>> {
        let trial = self.open.remove(&number)?;
        for (node, ballot) in &trial.ballots {
            self.held.entry(*node).and_modify(|held| *held -= ballot.size());
        }
        Some(trial)
    }

    fn decide(&mut self, number: u64, ballot: Ballot) {
        let Some(Trial { token, belief, request, jurors, ballots, .. }) = self.take(number) else {
            return;
        };
        self.rulings
            .push_back(Ruling::Decided(token, ballot.reply.clone().ok_or(Failure::SetAside)));
        if belief != Belief::Voting || self.card.spec.rules.wrong == 0 {
            return;
        }
        self.decided_bytes += request.len() + ballot.size();
        self.decided.insert(number, Precedent { request, ballot, awaited: jurors });
        ballots.iter().for_each(|(node, ballot)| self.compare_late(*node, number, ballot));
        while self.decided.len() > MAX_DECIDED || self.decided_bytes > MAX_DECIDED_BYTES {
            let Some(oldest) = self.decided.keys().next().copied() else { break };
            self.forget(oldest);
        }
    }

    fn forget(&mut self, number: u64) {
        let gone = self.decided.remove(&number);
        self.decided_bytes -= gone.map_or(0, |it| it.request.len() + it.ballot.size());
    }

    fn compare_late(&mut self, node: NodeId, number: u64, late: &Ballot) {
        if !self.decided.get_mut(&number).is_some_and(|it| it.awaited.remove(&node)) {
            return;
        }
        let Precedent { request, ballot, awaited } = &self.decided[&number];
        if let (Some(right), Some(wrong)) = (&ballot.reply, &late.reply)
            && ballot.position == late.position
            && !self.is_same(ballot, late)
        {
            let [right, wrong] = [right, wrong].map(|it| self.protocol.fields(request, it, 256));
            let field = right.iter().find(|it| !wrong.contains(it));
            let field = field.or(wrong.iter().find(|it| !right.contains(it)));
            let (request, field) =
                (self.protocol.describe(request), field.map(|it| it.name.clone()));
            self.rulings.push_back(Ruling::Dissent(Dissent { node, request, field }));
        }
        if awaited.is_empty() {
            self.forget(number);
        }
    }

    pub fn handle_notices(&mut self, node: NodeId, position: u64, notices: Notices) {
        let (queue, bytes) = self.notices.entry(node).or_default();
        // A node that goes back has a new copy, which is replaying.
        if queue.back().is_some_and(|(last, _)| *last >= position) || *bytes > MAX_NOTICE_BYTES {
            (*queue, *bytes) = Default::default();
        }
        if weight(&notices) <= MAX_NOTICE_BYTES {
            *bytes += weight(&notices);
            queue.push_back((position, notices));
            self.weigh_notices();
        }
    }

    /// Notices are believed when enough copies give them as the very next, so none can be left out.
    fn weigh_notices(&mut self) {
        loop {
            for (queue, bytes) in self.notices.values_mut() {
                while let Some((_, old)) = queue.pop_front_if(|(at, _)| *at <= self.noticed) {
                    *bytes -= weight(&old);
                }
            }
            let seats = self.card.believed();
            let nexts = seats.filter_map(|seat| self.notices.get(&seat.node)?.0.front());
            let needed = self.card.spec.rules.needed();
            let is_agreed = |it: &&_| nexts.clone().filter(|other| other == it).count() >= needed;
            let Some((position, notices)) = nexts.clone().filter(is_agreed).min().cloned() else {
                let is_split = nexts.clone().count() >= needed;
                let rests = self.card.spec.rules.style == Style::Lazy;
                return self.rulings.extend((is_split && rests).then_some(Ruling::Rouse));
            };
            self.noticed = position;
            self.rulings.push_back(Ruling::Notices(notices));
        }
    }
}

fn jurors(card: &Card, belief: Belief) -> impl Iterator<Item = NodeId> {
    let count = if belief == Belief::Leader { 1 } else { usize::MAX };
    card.believed().take(count).map(|seat| seat.node)
}

fn weight(notices: &Notices) -> usize {
    64 + notices.iter().map(|(_, notice)| notice.len() + 64).sum::<usize>()
}

#[cfg(test)]
mod tests;
