//! Each service's recent events, kept in the state so that every replica has the same ones.
//!
//! A call that emits events gives them all the feed's next *revision*. Events are stored in runs,
//! many to a key, and the oldest runs are dropped once the feed is larger than the rules allow.

use quorate_protocol::codec;
use serde::{Deserialize, Serialize};

use super::{keys::Space, stored};
use crate::{
    state::{Key, State},
    wire::{Event, as_bytes},
};

/// A run is closed once it is this long.
const RUN_BYTES: usize = 30 * 1024;
/// One read stops after so many bytes or events, at the end of a run.
const READ_BYTES: usize = 512 * 1024;
const READ_EVENTS: usize = 2048;

/// How an [`Event`]'s encoding begins. Its payload follows.
#[derive(Serialize)]
struct EventHead<'a> {
    revision: u64,
    #[serde(serialize_with = "as_bytes")]
    topic: &'a [u8],
    payload_bytes: usize,
}

/// Where a feed stands.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) revision: u64,
    /// The events up to and including this revision are gone.
    pub(crate) compacted: u64,
    retained_bytes: u64,
}

impl Extent {
    pub(crate) fn read(state: &State, feed: &str) -> Self {
        state.get(&Space::Feed.named(feed, &[])).map(|bytes| stored(&bytes)).unwrap_or_default()
    }
}

/// The events that one call has emitted so far, encoded.
#[derive(Debug, Default)]
pub(super) struct Emitted {
    pub(super) bytes: Vec<u8>,
    pub(super) count: usize,
}

impl Emitted {
    pub(super) fn push(&mut self, revision: u64, topic: &[u8], payload: &impl Serialize) {
        let head = EventHead { revision, topic, payload_bytes: codec::size(payload) };
        codec::encode_into(&(head, payload), &mut self.bytes);
        self.count += 1;
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }
}

/// The feeds that the current block has touched, each with its unfinished run.
#[derive(Debug, Default)]
pub(super) struct Feeds(Vec<(&'static str, Feed)>);

#[derive(Debug)]
struct Feed {
    extent: Extent,
    run: Vec<u8>,
    grew: bool,
}

impl Feeds {
    fn open(&mut self, state: &State, name: &'static str) -> &mut Feed {
        let place = self.0.iter().position(|it| it.0 == name).unwrap_or_else(|| {
            self.0.push((
                name,
                Feed { extent: Extent::read(state, name), run: Vec::new(), grew: false },
            ));
            self.0.len() - 1
        });
        &mut self.0[place].1
    }

    pub(super) fn revision(&mut self, state: &State, name: &'static str) -> u64 {
        self.open(state, name).extent.revision
    }

    /// Makes one call's events the feed's next revision.
    pub(super) fn append(&mut self, state: &mut State, name: &'static str, emitted: &Emitted) {
        if emitted.count == 0 {
            return;
        }
        let feed = self.open(state, name);
        feed.extent.revision += 1;
        feed.run.extend_from_slice(&emitted.bytes);
        feed.grew = true;
        if feed.run.len() >= RUN_BYTES {
            feed.close_run(state, name);
        }
    }

    /// Stores what the block has emitted, and returns the names of the feeds that grew.
    pub(super) fn close(&mut self, state: &mut State, retain_bytes: u64) -> Vec<&'static str> {
        let grown = std::mem::take(&mut self.0).into_iter().filter(|(_, feed)| feed.grew);
        grown
            .map(|(name, mut feed)| {
                feed.close_run(state, name);
                feed.compact(state, name, retain_bytes);
                state.put(Space::Feed.named(name, &[]), codec::encode(&feed.extent).into());
                name
            })
            .collect()
    }
}

impl Feed {
    fn close_run(&mut self, state: &mut State, name: &str) {
        if !self.run.is_empty() {
            self.extent.retained_bytes += self.run.len() as u64;
            state.put(run_key(name, self.extent.revision), self.run.to_vec().into());
            self.run.clear();
        }
    }

    fn compact(&mut self, state: &mut State, name: &str, retain_bytes: u64) {
        while self.extent.retained_bytes > retain_bytes {
            let Some((last, run)) = runs_after(state, name, self.extent.compacted).next() else {
                return;
            };
            self.extent.compacted = last;
            self.extent.retained_bytes -= run.len() as u64;
            state.delete(run_key(name, last));
        }
    }
}

fn run_key(feed: &str, last_revision: u64) -> Key {
    Space::Events.named(feed, &last_revision.to_be_bytes())
}

fn runs_after<'a>(
    state: &'a State,
    feed: &str,
    revision: u64,
) -> impl Iterator<Item = (u64, bytes::Bytes)> + use<'a> {
    let runs =
        state.scan(Space::Events.named(feed, &[]), &run_key(feed, revision.saturating_add(1)));
    runs.map(|(key, run)| {
        (u64::from_be_bytes(*key.last_chunk().expect("a run's key ends in a revision")), run)
    })
}

/// A bounded stretch of the events after a revision, which never ends inside a revision.
pub(crate) fn read(state: &State, feed: &str, after: u64) -> Vec<Event> {
    let (mut events, mut bytes) = (Vec::new(), 0);
    for (_, run) in runs_after(state, feed, after) {
        let mut rest = &run[..];
        while !rest.is_empty() {
            let event: Event;
            (event, rest) = codec::decode_first(rest).expect("a run holds events");
            events.extend((event.revision > after).then_some(event));
        }
        bytes += run.len();
        if bytes >= READ_BYTES || events.len() >= READ_EVENTS {
            break;
        }
    }
    events
}
