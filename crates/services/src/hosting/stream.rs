//! A service's requests, in order, kept for as long as a new copy could need them.

use std::time::Duration;

use quorate_replica::{Refusal, Reply};

use super::{
    Entry, Parcel, Response, Style, Submission, Token, Verdict, Work, code,
    hosted::{Account, Hosted},
    layout::{self, Table},
    limits::{MAX_MESSAGE_BYTES, OVERHEAD, PIECE_BYTES, STREAM_QUOTA},
    parcels, read,
};

/// A copy that is a little behind the others must not find its next entries gone.
const GRACE: Duration = Duration::from_secs(3);
/// What one request drops on its way, which outpaces any load.
const DROPS_IN_PASSING: usize = 2;
const DROPS_IN_A_TICK: usize = 4096;
const ANSWERS_IN_A_TICK: usize = 1024;
const DROPPED_BYTES: u64 = 64 << 20;

impl Hosted<'_, '_> {
    pub(super) fn submit(&mut self, submission: Submission) -> Result<Reply<Response>, Refusal> {
        let Submission { request, reads_only, token, key, .. } = submission;
        parcels::claim(self.context, &request, PIECE_BYTES, MAX_MESSAGE_BYTES)?;
        if let Some(key) = key
            && let Some(reply) = self.recall_key(key)?
        {
            parcels::discard(self.context, &request)?;
            return Ok(reply);
        }
        self.check_room(&request, reads_only)?;
        let work = Work::Request { request, reads_only, chain: Vec::new(), is_callback: false };
        let position = self.append(token.filter(|_| key.is_none()), work)?;
        match key {
            Some(key) => self.open_key(key, position),
            None => Ok(Reply::now(Response::Position(position))),
        }
    }

    pub(super) fn check_room(&self, request: &Parcel, reads_only: bool) -> Result<(), Refusal> {
        // A service that is full can still be read.
        let quota = STREAM_QUOTA + if reads_only { STREAM_QUOTA / 8 } else { 0 };
        if self.head.stream_bytes + request.size() <= quota {
            return Ok(());
        }
        let remedy = match self.head.rules.has_images {
            true => "no snapshot has been agreed for too long; see `quorate status`",
            false => "add a [state] section, so that snapshots can take their place",
        };
        let message = format!("the service's requests have reached {} MiB: {remedy}", quota >> 20);
        Err(Refusal::new(code::FULL, message))
    }

    pub(super) fn append(&mut self, token: Option<Token>, mut work: Work) -> Result<u64, Refusal> {
        let time = self.context.time();
        if let Work::Request { request, reads_only, .. } = &mut work {
            *reads_only &= !self.head.makes_calls;
            self.hold(request, Account::Stream);
            self.head.fresh_bytes += request.size() + OVERHEAD;
            if !*reads_only {
                self.head.writes += 1;
                self.head.changed.get_or_insert(time);
            }
        }
        self.head.last += 1;
        let (position, is_request) = (self.head.last, matches!(work, Work::Request { .. }));
        self.context.save(Table::Entries.row(self.id, position), &Entry { time, token, work });
        self.keep_ticking();
        if is_request {
            self.mark_if_grown()?;
            self.drop_covered(DROPS_IN_PASSING)?;
        }
        Ok(position)
    }

    pub(super) fn rouse(&mut self) {
        if self.head.rules.style == Style::Lazy {
            self.head.roused = self.head.last;
        }
    }

    /// Returns whether anything is still to be dropped.
    pub(super) fn tend_stream(&mut self) -> Result<bool, Refusal> {
        let Self { head, .. } = self;
        if head.rules.style.replays() && head.rules.has_images {
            self.drop_covered(DROPS_IN_A_TICK)?;
            return Ok(self.head.dropped < self.head.covered.0);
        }
        self.drop_unwanted()
    }

    /// Returns whether all that the snapshot covers is gone.
    pub(super) fn drop_saved(&mut self) -> Result<bool, Refusal> {
        let (covered, since, _) = self.head.covered;
        if since + GRACE <= self.context.time() {
            self.drop_through(covered, DROPS_IN_A_TICK)?;
        }
        Ok(self.head.dropped == covered)
    }

    fn drop_covered(&mut self, most: usize) -> Result<(), Refusal> {
        let (covered, since, _) = self.head.covered;
        let is_pressed = self.head.stream_bytes > STREAM_QUOTA / 2;
        if self.head.rules.style.replays() && (is_pressed || since + GRACE <= self.context.time()) {
            self.drop_through(covered, most)?;
        }
        Ok(())
    }

    pub(super) fn drop_through(&mut self, through: u64, most: usize) -> Result<(), Refusal> {
        let floor = self.head.stream_bytes.saturating_sub(DROPPED_BYTES);
        for position in (self.head.dropped + 1..=through).take(most) {
            if self.head.stream_bytes < floor || self.answered > ANSWERS_IN_A_TICK {
                break;
            }
            if let Some(entry) = read::entry(self.context.view(), self.id, position) {
                self.drop_entry(position, &entry)?;
            }
            self.head.dropped = position;
        }
        Ok(())
    }

    /// Drops what nobody waits for any more and no new copy would run.
    fn drop_unwanted(&mut self) -> Result<bool, Refusal> {
        let rules = self.head.rules;
        if !rules.style.replays() && self.plan()?.handover.is_some() {
            return Ok(true);
        }
        let life = Duration::from_millis(rules.deadline_ms) + GRACE;
        let (after, mut budget) = (self.head.reads_dropped.max(self.head.dropped), DROPPED_BYTES);
        let is_stale = |(_, entry): &(u64, Entry)| {
            let fits = budget > 0;
            if let Work::Request { request, .. } = &entry.work {
                budget = budget.saturating_sub(request.size());
            }
            fits && entry.time + life <= self.context.time()
        };
        let entries = read::entries(self.context.view(), self.id, after);
        let stale: Vec<_> = entries.take(4 * DROPS_IN_A_TICK).take_while(is_stale).collect();
        for (position, entry) in stale {
            if self.answered > ANSWERS_IN_A_TICK {
                break;
            }
            let is_read = matches!(entry.work, Work::Request { reads_only: true, .. });
            if is_read || !rules.style.replays() {
                self.drop_entry(position, &entry)?;
            }
            self.head.reads_dropped = position;
            if !rules.style.replays() {
                self.head.dropped = position;
            }
        }
        Ok(self.head.reads_dropped.max(self.head.dropped) < self.head.last)
    }

    fn drop_entry(&mut self, position: u64, entry: &Entry) -> Result<(), Refusal> {
        if let Work::Request { request, .. } = &entry.work {
            self.free(request, Account::Stream)?;
        }
        self.context.delete(Table::Entries.row(self.id, position));
        if self.context.get(Table::Deaths.row(self.id, position)).is_some() {
            self.context.delete(Table::Deaths.row(self.id, position));
        }
        self.close_case(position, Verdict::Unknown("no copy's reply reached the log".into()))
    }

    pub(super) fn set_aside(&mut self, position: u64) -> Result<(), Refusal> {
        let mut entry =
            read::entry(self.context.view(), self.id, position).ok_or_else(layout::missing)?;
        if let Work::Request { request, .. } = std::mem::replace(&mut entry.work, Work::SetAside) {
            self.free(&request, Account::Stream)?;
        }
        self.context.save(Table::Entries.row(self.id, position), &entry);
        self.close_case(position, Verdict::SetAside)
    }
}
