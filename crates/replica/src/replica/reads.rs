//! Answering reads that are not ordered. `docs/protocol.md` has the argument.
//!
//! A read waits until the node has executed up to the [`Horizon`] that it had when the read came. A
//! node that cannot vouch for an answer declines at once, and the client has the read ordered.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use quorate_crypto::PublicKey;
use quorate_protocol::{
    Instant, Timestamp,
    ordering::Horizon,
    probe::{self, Bug, Mark},
};

use super::{ClientId, Output, Replica, TURN_BYTES};
use crate::wire::{MAX_READS, Outcome, Read, Request, ToClient};

/// Of one link, which is more than the client library has out, and of all.
const MAX_WAITING_EACH: usize = 8;
const MAX_WAITING_BYTES: usize = 8 << 20;
const READ_OVERHEAD: usize = 1024;
/// What looking up one key counts against a turn, besides what it finds.
const LOOKUP_BYTES: usize = 256;
/// By then the client has gone on without.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Waiting {
    client: ClientId,
    key: PublicKey,
    read: Read,
    horizon: Horizon,
    /// An ordered read would find every deadline up to this time served, so this one waits for them.
    clock: Timestamp,
    until: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// Horizons only grow, so the first is the first to be reached.
    queue: VecDeque<Waiting>,
    counts: BTreeMap<ClientId, usize>,
    bytes: usize,
    due: Option<Instant>,
}

impl Reads {
    fn has_room_for(&self, client: ClientId, read: &Read) -> bool {
        read.requests.len() <= MAX_READS.1
            && self.bytes < MAX_WAITING_BYTES
            && self.counts.get(&client) < Some(&MAX_WAITING_EACH)
    }

    fn push(&mut self, waiting: Waiting) {
        *self.counts.entry(waiting.client).or_default() += 1;
        self.bytes += READ_OVERHEAD + waiting.read.requests.len();
        self.queue.push_back(waiting);
    }

    fn pop(&mut self) -> Waiting {
        let waiting = self.queue.pop_front().expect("the first was just looked at");
        self.bytes -= READ_OVERHEAD + waiting.read.requests.len();
        let others = self.counts.remove(&waiting.client).filter(|count| *count > 1);
        self.counts.extend(others.map(|count| (waiting.client, count - 1)));
        waiting
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }
}

impl Replica {
    /// Another generation's quorum need not meet this one's.
    fn may_answer(&self, read: &Read) -> bool {
        let generations = [self.members(), self.notary.members(), self.executor.members()];
        self.is_serving()
            && self.is_ordering()
            && !self.room.is_full()
            && generations.iter().all(|members| members.generation() == read.generation)
    }

    pub(super) fn handle_read(&mut self, client: ClientId, key: PublicKey, read: Read) {
        let is_welcome = self.may_answer(&read) && self.reads.has_room_for(client, &read);
        let Some(horizon) = self.ordering.horizon().filter(|_| is_welcome) else {
            return self.answer_read(client, read.id, Vec::new());
        };
        probe::mark_if(!self.ordering.covers(self.executed, horizon), Mark::ReadHeld);
        let (clock, until) = (self.now.clock, self.now.instant + LONGEST_WAIT);
        self.reads.push(Waiting { client, key, read, horizon, clock, until });
    }

    pub(super) fn advance_reads(&mut self) {
        let (now, mut spent) = (self.now.instant, 0);
        self.reads.due = None;
        while let Some(first) = self.reads.queue.front() {
            let is_ripe = self.ordering.covers(self.executed, first.horizon)
                && self.executor.next_deadline().is_none_or(|due| first.clock < due)
                || probe::is_planted(Bug::HastyRead);
            let may_answer = self.may_answer(&first.read);
            if spent >= TURN_BYTES || (may_answer && !is_ripe && now < first.until) {
                self.reads.due = Some(if spent >= TURN_BYTES { now } else { first.until });
                return;
            }
            let Waiting { client, key, read, .. } = self.reads.pop();
            let requests = Request::split(&read.requests)
                .filter(|all| may_answer && is_ripe && all.len() <= MAX_READS.0);
            let (outcomes, bytes) = self.executor.read(&key, &requests.unwrap_or_default());
            spent += READ_OVERHEAD + LOOKUP_BYTES * outcomes.len() + bytes;
            // A page that cannot be read looks empty.
            let is_sound = self.is_serving();
            self.unsettled |= may_answer && !is_sound;
            self.answer_read(client, read.id, if is_sound { outcomes } else { Vec::new() });
        }
    }

    fn answer_read(&mut self, client: ClientId, id: u64, outcomes: Vec<Outcome>) {
        self.emit(Output::Client(client, ToClient::Read { id, outcomes }));
    }
}
