//! From calls to bundles, and from nodes' answers to outcomes. No I/O.
//!
//! Calls wait in a queue and leave it together, under one signature. Each bundle travels in a
//! session of its own, which is used again once it is answered. A bundle is sent again, unchanged,
//! until witnesses give the same answer; the session makes that safe. When all of a bundle's
//! callers have given up, its session is dropped, since nobody knows which number is next.
//!
//! A sealed call has a bundle to itself, and is encrypted anew for each bundle that it goes in.
//! Some `reads` need no bundle.

mod reads;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use quorate_crypto::{Entropy, SecretKey, cipher::EncryptionKey};
use quorate_protocol::{
    Bundle, Instant, MAX_BUNDLE_BYTES, Members, NodeId, Now, Session,
    probe::{self, Bug},
};
use quorate_replica::{
    Refusal,
    limits::{MAX_REQUESTS, MAX_SESSION},
    seal::{MAX_SEALED_BYTES, seal},
    wire::{Answer, MAX_READS, Outcome, Read, ToNode},
};
use reads::Reader;

/// How far a client's clock may be from a node's. Sessions are timed to leave this much room.
pub const MAX_CLOCK_SKEW: Duration = Duration::from_secs(10 * 60);
const SESSION: Duration = Duration::from_secs(MAX_SESSION.as_secs() / 2);
/// A session with less than this to live starts no new bundle.
const SESSION_RESERVE: Duration = Duration::from_secs(SESSION.as_secs() / 2);

/// A bundle that has been out for longer no longer holds others back, so that on a slow network
/// or a stalled cluster every call is still sent soon.
const PROMPT: Duration = Duration::from_millis(50);
const MAX_PROMPT_BUNDLES: usize = 4;
const MAX_BUNDLES: usize = 256;
/// No new bundle starts while this much is out.
const MAX_BYTES_OUT: usize = 4 << 20;

const FIRST_RESEND: Duration = Duration::from_millis(250);
const LAST_RESEND: Duration = Duration::from_secs(2);

/// Believed answers are kept up to this weight, to check the nodes that answer late.
const REMEMBERED_BYTES: usize = 4 << 20;
const REMEMBERED_OVERHEAD: usize = 4096;

/// One encoded request. `token` comes back with its result.
#[derive(Debug)]
pub struct Call<T> {
    pub request: Bytes,
    pub is_sealed: bool,
    pub deadline: Instant,
    pub token: T,
}

pub(crate) fn max_request_bytes(is_sealed: bool) -> usize {
    if is_sealed { MAX_SEALED_BYTES } else { MAX_BUNDLE_BYTES }
}

/// A call's deadline passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expired {
    /// The request will never run.
    Unsent,
    /// The request may have run, or may yet.
    Sent,
}

/// What the caller of a [`Dispatcher`] must do.
#[derive(Debug)]
pub enum Output<T> {
    /// Send this to every node.
    Send(Bundle),
    /// This too.
    Ask(Read),
    /// Never [`Outcome::Again`]: such a request is sent again.
    Finished(T, Result<Outcome, Expired>),
    /// This node contradicted witnesses.
    WrongReply(NodeId),
}

#[derive(Debug)]
struct Flight<T> {
    bundle: Bundle,
    /// None where the caller has given up.
    calls: Vec<Option<Call<T>>>,
    /// Each node's latest.
    answers: BTreeMap<NodeId, Answer>,
    sent_at: Instant,
    resend_at: Instant,
}

#[derive(Debug)]
pub struct Dispatcher<T> {
    members: Members,
    key: SecretKey,
    entropy: Entropy,
    /// Worked out when it is first needed.
    encryption_key: Option<EncryptionKey>,
    queue: VecDeque<Call<T>>,
    flights: BTreeMap<Session, Flight<T>>,
    reader: Reader<T>,
    /// Sessions with no bundle out, and their next numbers.
    idle: Vec<(Session, u64)>,
    believed: VecDeque<(Answer, usize)>,
    believed_bytes: usize,
    /// No call's deadline is earlier.
    earliest_deadline: Option<Instant>,
    /// When the bundles that hold the queue back stop doing so.
    held_until: Option<Instant>,
    outputs: VecDeque<Output<T>>,
}

impl<T> Dispatcher<T> {
    pub fn new(members: Members, key: SecretKey, entropy: Entropy) -> Self {
        Self {
            members,
            key,
            entropy,
            encryption_key: None,
            queue: VecDeque::new(),
            flights: BTreeMap::new(),
            reader: Reader::new(),
            idle: Vec::new(),
            believed: VecDeque::new(),
            believed_bytes: 0,
            earliest_deadline: None,
            held_until: None,
            outputs: VecDeque::new(),
        }
    }

    /// These have taken over. Answers are asked for again, since the new ones count differently.
    pub fn follow(&mut self, members: Members) {
        if !self.members.sign_like(&members) {
            for flight in self.flights.values_mut() {
                flight.answers.clear();
                self.outputs.push_back(Output::Send(flight.bundle.clone()));
            }
        }
        self.reader.give_up_flights();
        (self.members, self.encryption_key) = (members, None);
    }

    /// The old key is no longer known, so nothing more will be heard of what it has signed.
    pub fn rekey(&mut self, key: SecretKey) {
        let calls =
            std::mem::take(&mut self.flights).into_values().flat_map(|it| it.calls).flatten();
        self.outputs.extend(calls.map(|call| Output::Finished(call.token, Err(Expired::Sent))));
        (self.key, self.idle) = (key, Vec::new());
    }

    /// Queues a call until [`Self::flush`]. The caller bounds how many it makes.
    pub fn submit(&mut self, call: Call<T>) {
        assert!(call.request.len() <= max_request_bytes(call.is_sealed));
        self.earliest_deadline = self.earliest_deadline.into_iter().chain([call.deadline]).min();
        self.queue.push_back(call);
    }

    /// The same for a call that the service may be able to answer without the log.
    pub fn submit_read(&mut self, call: Call<T>) {
        if call.is_sealed || call.request.len() > MAX_READS.1 {
            return self.submit(call);
        }
        self.earliest_deadline = self.earliest_deadline.into_iter().chain([call.deadline]).min();
        self.reader.submit(call);
    }

    /// Bundles the queued calls, unless waiting for more is likely to be worth a signature.
    pub fn flush(&mut self, now: Now) {
        self.held_until = None;
        self.reader.hand_back(now.instant, &mut self.queue);
        while let Some(read) = self.reader.launch(now.instant, &self.members) {
            self.outputs.push_back(Output::Ask(read));
        }
        while !self.queue.is_empty() && self.flights.len() < MAX_BUNDLES {
            if self.flights.values().map(|it| it.bundle.weight()).sum::<usize>() >= MAX_BYTES_OUT {
                return;
            }
            let prompt = || self.flights.values().filter(|f| now.instant < f.sent_at + PROMPT);
            let calls_out: usize = prompt().map(|flight| flight.calls.len()).sum();
            let may_grow = !self.queue[0].is_sealed && self.queue.len() < calls_out;
            if prompt().count() >= MAX_PROMPT_BUNDLES || may_grow {
                self.held_until = prompt().map(|flight| flight.sent_at + PROMPT).min();
                return;
            }
            if self.queue[0].is_sealed
                && self.encryption_key.is_none()
                && self.members.is_provisional()
            {
                return;
            }
            self.launch(now);
        }
    }

    fn launch(&mut self, now: Now) {
        let (mut requests, mut calls) = (Vec::new(), Vec::new());
        let is_sealed = self.queue[0].is_sealed;
        while calls.len() < if is_sealed { 1 } else { MAX_REQUESTS }
            && let Some(call) = self.queue.pop_front_if(|call| {
                call.is_sealed == is_sealed
                    && requests.len() + call.request.len() <= MAX_BUNDLE_BYTES
            })
        {
            requests.extend_from_slice(&call.request);
            calls.push(Some(call));
        }
        // The second bound matters after the clock has been set back.
        let usable = now.clock + SESSION_RESERVE..=now.clock + SESSION;
        self.idle.retain(|(session, _)| usable.contains(&session.ends));
        let (session, number) = self.idle.pop().unwrap_or_else(|| {
            let nonce = u64::from_le_bytes(*self.entropy.bytes().first_chunk().expect("32 bytes"));
            (Session { ends: now.clock + SESSION, nonce }, 0)
        });
        let requests = if is_sealed {
            let key = self.encryption_key.get_or_insert_with(|| self.members.encryption_key());
            seal(key, ((self.key.public(), session), number), &requests, &mut self.entropy)
        } else {
            requests.into()
        };
        let bundle = Bundle::sign(self.members.cluster(), &self.key, session, number, requests);
        self.outputs.push_back(Output::Send(bundle.clone()));
        let (sent_at, resend_at) = (now.instant, now.instant + FIRST_RESEND);
        let flight = Flight { bundle, calls, answers: BTreeMap::new(), sent_at, resend_at };
        self.flights.insert(session, flight);
    }

    /// What to send to a node whose link has just come up.
    pub fn in_flight(&self) -> impl Iterator<Item = ToNode> {
        let bundles = self.flights.values().map(|flight| ToNode::Submit(flight.bundle.clone()));
        bundles.chain(self.reader.in_flight().cloned().map(ToNode::Read))
    }

    pub fn handle_read(&mut self, now: Instant, node: NodeId, id: u64, outcomes: Vec<Outcome>) {
        if self.members.get(node).is_some() {
            self.reader.handle_answer(
                now,
                (&self.members, node),
                (id, outcomes),
                &mut self.outputs,
            );
        }
    }

    /// `node` is known from the link, so no node can speak twice or for another.
    pub fn handle_answer(&mut self, node: NodeId, answer: Answer) {
        if self.members.get(node).is_none() {
            return;
        }
        let flight = self.flights.get_mut(&answer.session);
        let Some(flight) = flight.filter(|flight| flight.bundle.number() == answer.number) else {
            let same_bundle =
                |a: &&Answer| (a.session, a.number) == (answer.session, answer.number);
            let believed = self.believed.iter().rev().map(|(answer, _)| answer).find(same_bundle);
            if believed.is_some_and(|believed| contradicts(believed, &answer)) {
                self.outputs.push_back(Output::WrongReply(node));
            }
            return;
        };
        flight.answers.remove(&node);
        let agreeing = 1 + flight.answers.values().filter(|other| **other == answer).count();
        if agreeing < self.members.quorums().witnesses() && !probe::is_planted(Bug::OneReply) {
            flight.answers.insert(node, answer);
        } else if let Some(flight) = self.flights.remove(&answer.session) {
            self.believe(flight, answer);
        }
    }

    fn believe(&mut self, flight: Flight<T>, answer: Answer) {
        let wrong = flight.answers.iter().filter(|(_, other)| contradicts(&answer, other));
        self.outputs.extend(wrong.map(|(node, _)| Output::WrongReply(*node)));

        // If another bundle took this number, ours never runs.
        let outcomes =
            if answer.bundle == flight.bundle.hash() { &answer.outcomes[..] } else { &[] };
        for (index, call) in flight.calls.into_iter().enumerate() {
            match (call, outcomes.get(index)) {
                (None, _) => {}
                (Some(call), None | Some(Outcome::Again)) => self.queue.push_back(call),
                (Some(call), Some(outcome)) => {
                    self.outputs.push_back(Output::Finished(call.token, Ok(outcome.clone())));
                }
            }
        }
        // The cluster keeps no session for a key that it does not know.
        let forbidden =
            |o: &Outcome| matches!(o, Outcome::Refused(r) if r.code() == Refusal::FORBIDDEN);
        if !outcomes.first().is_none_or(forbidden) {
            self.idle.push((answer.session, answer.number + 1));
        }

        let bytes =
            |o: &Outcome| size_of::<Outcome>() + if let Outcome::Done(b) = o { b.len() } else { 0 };
        let weight = REMEMBERED_OVERHEAD + answer.outcomes.iter().map(bytes).sum::<usize>();
        self.believed.push_back((answer, weight));
        self.believed_bytes += weight;
        while self.believed_bytes > REMEMBERED_BYTES
            && let Some((_, weight)) = self.believed.pop_front()
        {
            self.believed_bytes -= weight;
        }
    }

    /// When [`Self::handle_timeout`] and [`Self::flush`] are next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let resends = self.flights.values().map(|flight| flight.resend_at);
        let others = [self.earliest_deadline, self.held_until, self.reader.poll_timeout()];
        resends.chain(others.into_iter().flatten()).min()
    }

    pub fn handle_timeout(&mut self, now: Now) {
        self.held_until.take_if(|until| *until <= now.instant);
        self.reader.hand_back(now.instant, &mut self.queue);
        if self.earliest_deadline.is_some_and(|deadline| deadline <= now.instant) {
            self.expire(now);
        }
        for flight in self.flights.values_mut().filter(|flight| flight.resend_at <= now.instant) {
            flight.resend_at = now.instant + now.instant.since(flight.sent_at).min(LAST_RESEND);
            self.outputs.push_back(Output::Send(flight.bundle.clone()));
        }
    }

    fn expire(&mut self, now: Now) {
        let is_late = |call: &Call<T>| call.deadline <= now.instant;
        let (late, waiting): (VecDeque<_>, _) = self.queue.drain(..).partition(is_late);
        self.queue = waiting;
        self.outputs
            .extend(late.into_iter().map(|c| Output::Finished(c.token, Err(Expired::Unsent))));
        for slot in self.flights.values_mut().flat_map(|flight| &mut flight.calls) {
            let late = slot.take_if(|call| is_late(call));
            self.outputs.extend(late.map(|call| Output::Finished(call.token, Err(Expired::Sent))));
        }
        self.flights.retain(|_, flight| flight.calls.iter().any(Option::is_some));
        let sent = self.flights.values().flat_map(|flight| flight.calls.iter().flatten());
        self.reader.expire(now.instant, &mut self.outputs);
        let all = sent.chain(&self.queue).chain(self.reader.calls());
        self.earliest_deadline = all.map(|call| call.deadline).min();
    }

    pub fn poll_output(&mut self) -> Option<Output<T>> {
        self.outputs.pop_front()
    }
}

/// A node that answers from its session table says `Again` where it did not keep a large read.
fn contradicts(believed: &Answer, other: &Answer) -> bool {
    let differ =
        |(a, b): (&Outcome, &Outcome)| a != b && *a != Outcome::Again && *b != Outcome::Again;
    believed.bundle != other.bundle
        || believed.outcomes.len() != other.outcomes.len()
        || believed.outcomes.iter().zip(&other.outcomes).any(differ)
}

#[cfg(test)]
mod tests;
