//! Reads that are not ordered: no signature, no session, and one round trip.
//!
//! An outcome is believed when a quorum gives it, and not before. Whatever they do not agree on in good
//! time is handed back, to be ordered like any other call. So no node can block a reader or mislead one.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use quorate_protocol::{
    Instant, Members, NodeId,
    probe::{self, Bug, Mark},
};
use quorate_replica::wire::{MAX_READS, Outcome, Read};

use super::{Call, Expired, Output};

const MAX_FLIGHTS: usize = 4;
/// For a quorum to answer at all. Then the rest have as long again as that took, or at least the grace.
const PATIENCE: Duration = Duration::from_millis(500);
const GRACE: Duration = Duration::from_millis(5);
/// After most of a flight was in vain, reads are ordered straight away for so many times as long as it took.
const REST_FACTOR: u32 = 10;

#[derive(Debug)]
struct Flight<T> {
    read: Read,
    /// None where the call has ended.
    calls: Vec<Option<Call<T>>>,
    /// Each node's first.
    answers: BTreeMap<NodeId, Vec<Outcome>>,
    sent_at: Instant,
    give_up_at: Instant,
}

#[derive(Debug)]
pub(super) struct Reader<T> {
    queue: VecDeque<Call<T>>,
    flights: Vec<Flight<T>>,
    next_id: u64,
    rests_until: Instant,
}

impl<T> Reader<T> {
    pub(super) fn new() -> Self {
        let (queue, flights, next_id, rests_until) = Default::default();
        Self { queue, flights, next_id, rests_until }
    }

    pub(super) fn submit(&mut self, call: Call<T>) {
        self.queue.push_back(call);
    }

    pub(super) fn in_flight(&self) -> impl Iterator<Item = &Read> {
        self.flights.iter().map(|flight| &flight.read)
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = &Call<T>> {
        self.flights.iter().flat_map(|flight| flight.calls.iter().flatten()).chain(&self.queue)
    }

    /// Moves to `ordered` the calls that it has given up on.
    pub(super) fn hand_back(&mut self, now: Instant, ordered: &mut VecDeque<Call<T>>) {
        for flight in self.flights.extract_if(.., |flight| flight.give_up_at <= now) {
            let (asked, before) = (flight.calls.len(), ordered.len());
            ordered.extend(flight.calls.into_iter().flatten());
            if 2 * (ordered.len() - before) > asked {
                probe::mark(Mark::ReadOrdered);
                self.rests_until = now + REST_FACTOR * now.since(flight.sent_at).min(PATIENCE);
            }
        }
        if now < self.rests_until {
            ordered.append(&mut self.queue);
        }
    }

    /// The members have changed, and answers to what is in flight no longer count.
    pub(super) fn give_up_flights(&mut self) {
        self.flights.iter_mut().for_each(|flight| flight.give_up_at = flight.sent_at);
    }

    pub(super) fn launch(&mut self, now: Instant, members: &Members) -> Option<Read> {
        if self.queue.is_empty() || self.flights.len() >= MAX_FLIGHTS {
            return None;
        }
        let (mut requests, mut calls) = (Vec::new(), Vec::new());
        while calls.len() < MAX_READS.0
            && let Some(call) =
                self.queue.pop_front_if(|call| requests.len() + call.request.len() <= MAX_READS.1)
        {
            requests.extend_from_slice(&call.request);
            calls.push(Some(call));
        }
        let (id, generation) = (self.next_id, members.generation());
        self.next_id += 1;
        let read = Read { id, generation, requests: requests.into() };
        // Each call keeps half of its time, in case it must be ordered.
        let halves = calls.iter().flatten().map(|call| call.deadline.since(now) / 2);
        let give_up_at = now + halves.fold(PATIENCE, Duration::min);
        let (answers, sent_at) = (BTreeMap::new(), now);
        self.flights.push(Flight { read: read.clone(), calls, answers, sent_at, give_up_at });
        Some(read)
    }

    /// `node` is one of the `members`.
    pub(super) fn handle_answer(
        &mut self,
        now: Instant,
        (members, node): (&Members, NodeId),
        (id, outcomes): (u64, Vec<Outcome>),
        outputs: &mut VecDeque<Output<T>>,
    ) {
        let is_awaited = |it: &&mut Flight<T>| {
            it.read.id == id
                && it.read.generation == members.generation()
                && !it.answers.contains_key(&node)
        };
        let Some(flight) = self.flights.iter_mut().find(is_awaited) else { return };
        let quorums = members.quorums();
        let needed =
            if probe::is_planted(Bug::FewReaders) { quorums.witnesses() } else { quorums.quorum() };
        let count = flight.answers.len() + 1;
        for (index, slot) in flight.calls.iter_mut().enumerate().filter(|_| count >= needed) {
            let Some(outcome @ Outcome::Done(_)) = outcomes.get(index) else { continue };
            let others = flight.answers.values().filter(|it| it.get(index) == Some(outcome));
            if let Some(call) = slot.take_if(|_| others.count() + 1 >= needed) {
                probe::mark(Mark::ReadAtOnce);
                outputs.push_back(Output::Finished(call.token, Ok(outcome.clone())));
            }
        }
        flight.answers.insert(node, outcomes);
        if count == quorums.nodes() || flight.calls.iter().all(Option::is_none) {
            flight.give_up_at = now;
        } else if count == needed {
            flight.give_up_at = flight.give_up_at.min(now + now.since(flight.sent_at).max(GRACE));
        }
    }

    pub(super) fn expire(&mut self, now: Instant, outputs: &mut VecDeque<Output<T>>) {
        let is_late = |call: &Call<T>| call.deadline <= now;
        let (late, waiting): (VecDeque<_>, _) = self.queue.drain(..).partition(is_late);
        self.queue = waiting;
        outputs.extend(late.into_iter().map(|it| Output::Finished(it.token, Err(Expired::Unsent))));
        for slot in self.flights.iter_mut().flat_map(|flight| &mut flight.calls) {
            let late = slot.take_if(|call| is_late(call));
            outputs.extend(late.map(|call| Output::Finished(call.token, Err(Expired::Sent))));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.flights.iter().map(|flight| flight.give_up_at).min()
    }
}
