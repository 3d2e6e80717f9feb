//! One client's open polls for events.

use std::{collections::BTreeMap, time::Duration};

use quorate_protocol::Instant;

use crate::{
    execution::feeds::{self, Extent},
    limits::{MAX_KEY_BYTES, MAX_NAME_BYTES},
    state::State,
    wire::{Event, MAX_POLLS, Poll, Polled, ToClient, Topics},
};

/// A poll is answered, with no events, once this much has gone by that it did not match. That
/// keeps the client's cursor within what the feed retains.
const SKIPPED_BYTES: usize = 256 * 1024;
/// A client's polls get this much work in each period, so that many at once do not flood its link.
const PERIOD: Duration = Duration::from_millis(50);
const PERIOD_BYTES: usize = 4 << 20;
const EVENT_OVERHEAD: usize = 16;

#[derive(Debug)]
struct Open {
    poll: Poll,
    /// No event up to this revision matches.
    scanned: u64,
    skipped_bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Polls {
    /// Those that may have something to read, and those that wait for their feed to grow.
    ready: BTreeMap<u64, Open>,
    parked: BTreeMap<u64, Open>,
    period_ends: Instant,
    period_bytes: usize,
}

/// The stretch of a feed that was read last. Polls that keep up all want the same one.
#[derive(Debug, Default)]
pub(super) struct Stretch {
    of: Option<(String, u64)>,
    extent: Extent,
    events: Vec<Event>,
    bytes: usize,
}

impl Stretch {
    /// Returns how many bytes it had to read.
    fn read(&mut self, state: &State, feed: &str, after: u64) -> usize {
        if self.of.as_ref().is_some_and(|of| (of.0.as_str(), of.1) == (feed, after)) {
            return 0;
        }
        let extent = Extent::read(state, feed);
        let has_more = (extent.compacted..extent.revision).contains(&after);
        let events = if has_more { feeds::read(state, feed, after) } else { Vec::new() };
        *self = Self { of: Some((feed.to_owned(), after)), extent, bytes: weight(&events), events };
        self.bytes
    }
}

fn weight(events: &[Event]) -> usize {
    events.iter().map(|event| EVENT_OVERHEAD + event.topic.len() + event.payload.len()).sum()
}

impl Polls {
    /// A poll past a limit is ignored; the client library never sends one.
    pub(super) fn open(&mut self, id: u64, poll: Poll) {
        self.close(id);
        let (Topics::Exactly(topic) | Topics::Prefix(topic)) = &poll.topics;
        let fits = topic.len() <= MAX_KEY_BYTES && poll.feed.len() <= MAX_NAME_BYTES;
        if fits && self.ready.len() + self.parked.len() < MAX_POLLS {
            self.ready.insert(id, Open { scanned: poll.after, poll, skipped_bytes: 0 });
        }
    }

    pub(super) fn close(&mut self, id: u64) {
        self.ready.remove(&id);
        self.parked.remove(&id);
    }

    pub(super) fn wake(&mut self, has_grown: impl Fn(&str) -> bool) {
        self.ready.extend(self.parked.extract_if(.., |_, open| has_grown(&open.poll.feed)));
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        (!self.ready.is_empty()).then_some(self.period_ends)
    }

    pub(super) fn serve(
        &mut self,
        now: Instant,
        state: &State,
        stretch: &mut Stretch,
        may_hear: impl Fn(&str, &[u8]) -> bool,
    ) -> Vec<ToClient> {
        if self.period_ends <= now {
            (self.period_ends, self.period_bytes) = (now + PERIOD, 0);
        }
        let mut answers = Vec::new();
        // The poll that has fallen furthest behind goes first, so that none starves.
        let mut order: Vec<(u64, u64)> =
            self.ready.iter().map(|(id, o)| (o.scanned, *id)).collect();
        order.sort_unstable();
        for (_, id) in order {
            if self.period_bytes >= PERIOD_BYTES {
                break;
            }
            let mut open = self.ready.remove(&id).expect("listed just now");
            // Reading costs far less than sending.
            self.period_bytes += stretch.read(state, &open.poll.feed, open.scanned) / 8;
            if state.unreadable().is_some() {
                self.ready.insert(id, open);
                break;
            }
            match open.answer(stretch, &may_hear) {
                Some(polled) => {
                    if let Polled::Events { events, .. } = &polled {
                        self.period_bytes += weight(events);
                    }
                    answers.push(ToClient::Polled { id, after: open.poll.after, polled });
                }
                None => drop(self.parked.insert(id, open)),
            }
        }
        answers
    }
}

impl Open {
    fn answer(
        &mut self,
        stretch: &Stretch,
        may_hear: impl Fn(&str, &[u8]) -> bool,
    ) -> Option<Polled> {
        if self.scanned < stretch.extent.compacted {
            return Some(Polled::Compacted { through: stretch.extent.compacted });
        }
        let through = stretch.events.last()?.revision;
        let matching = stretch.events.iter().filter(|event| self.poll.topics.matches(&event.topic));
        let events: Vec<Event> =
            matching.filter(|event| may_hear(&self.poll.feed, &event.topic)).cloned().collect();
        self.scanned = through;
        self.skipped_bytes += stretch.bytes;
        let is_idle = through == stretch.extent.revision && self.skipped_bytes < SKIPPED_BYTES;
        (!events.is_empty() || !is_idle).then_some(Polled::Events { events, through })
    }
}
