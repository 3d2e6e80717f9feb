//! One client's open polls for events.

use std::{collections::BTreeMap, time::Duration};

use quorate_protocol::Instant;

use crate::{
    Rules,
    execution::feeds::{self, Extent},
    limits::{MAX_KEY_BYTES, MAX_NAME_BYTES},
    state::State,
    wire::{Event, MAX_POLLS, Poll, Polled, ToClient, Topics},
};

/// A poll is answered, with no events, once one part in so many of what the feed retains has gone by
/// without a match. That keeps the client's cursor within the feed.
const SKIPPED_PART: u64 = 16;
/// Once so many polls have searched a stretch, it is worth sorting.
const UNSORTED_SEARCHES: usize = 16;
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
    skipped_bytes: usize,
    /// How many polls have been looked at, in this stretch or another.
    pub(super) polls: u32,
    searches: usize,
    /// The events' places in order of topic, or nothing.
    by_topic: Vec<usize>,
    of: Option<(String, u64)>,
    extent: Extent,
    events: Vec<Event>,
    bytes: usize,
}

impl Stretch {
    pub(super) fn new(rules: Rules) -> Self {
        Self { skipped_bytes: (rules.event_bytes / SKIPPED_PART) as usize, ..Self::default() }
    }

    /// In their own order.
    fn matching(&mut self, topics: &Topics) -> Vec<&Event> {
        let Self { events, by_topic, searches, .. } = self;
        *searches += 1;
        if *searches <= UNSORTED_SEARCHES {
            return events.iter().filter(|event| topics.matches(&event.topic)).collect();
        } else if by_topic.is_empty() {
            by_topic.extend(0..events.len());
            by_topic.sort_unstable_by_key(|place| &events[*place].topic);
        }
        let (Topics::Exactly(least) | Topics::Prefix(least)) = topics;
        let later = &by_topic[by_topic.partition_point(|place| events[*place].topic < least)..];
        let mut places =
            Vec::from_iter(later.iter().take_while(|it| topics.matches(&events[**it].topic)));
        places.sort_unstable();
        places.into_iter().map(|place| &events[*place]).collect()
    }

    /// Returns how many bytes it had to read.
    fn read(&mut self, state: &State, feed: &str, after: u64) -> usize {
        if self.of.as_ref().is_some_and(|of| (of.0.as_str(), of.1) == (feed, after)) {
            return 0;
        }
        let extent = Extent::read(state, feed);
        let has_more = (extent.compacted..extent.revision).contains(&after);
        let events = if has_more { feeds::read(state, feed, after) } else { Vec::new() };
        (self.of, self.extent, self.bytes) =
            (Some((feed.to_owned(), after)), extent, weight(&events));
        (self.events, self.searches, self.by_topic) = (events, 0, Vec::new());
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
            stretch.polls += 1;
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
        stretch: &mut Stretch,
        may_hear: impl Fn(&str, &[u8]) -> bool,
    ) -> Option<Polled> {
        if self.scanned < stretch.extent.compacted {
            return Some(Polled::Compacted { through: stretch.extent.compacted });
        }
        let through = stretch.events.last()?.revision;
        let matching = stretch.matching(&self.poll.topics).into_iter();
        let events: Vec<Event> =
            matching.filter(|event| may_hear(&self.poll.feed, &event.topic)).cloned().collect();
        self.scanned = through;
        self.skipped_bytes += stretch.bytes;
        let is_idle =
            through == stretch.extent.revision && self.skipped_bytes < stretch.skipped_bytes;
        (!events.is_empty() || !is_idle).then_some(Polled::Events { events, through })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stretch_matches_the_same_events_once_it_is_sorted() {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut topic = || bytes::Bytes::from_iter((0..rng.usize(..4)).map(|_| rng.u8(..3)));
        let events = Vec::from_iter((0..99).map(|revision| Event {
            revision,
            topic: topic(),
            payload: "".into(),
        }));
        let mut stretch = Stretch { events: events.clone(), ..Stretch::default() };
        for topics in (0..50).flat_map(|_| [Topics::Exactly(topic()), Topics::Prefix(topic())]) {
            let expected = Vec::from_iter(events.iter().filter(|it| topics.matches(&it.topic)));
            assert_eq!(stretch.matching(&topics), expected);
        }
        assert!(!stretch.by_topic.is_empty());
    }
}
