//! A list of things to do at certain times, kept in the state.

use bytes::Bytes;
use quorate_protocol::Timestamp;

use super::keys::Space;
use crate::state::{Key, State};

#[derive(Debug)]
pub(super) struct Agenda {
    space: Space,
    /// No item is earlier. This only saves scanning, and never changes a result.
    earliest: Option<Timestamp>,
    /// Whether an item is known to be at `earliest` itself.
    exact: bool,
}

impl Agenda {
    pub(super) fn new(space: Space) -> Self {
        Self { space, earliest: Some(Timestamp::default()), exact: false }
    }

    fn key(&self, time: Timestamp, item: &[u8]) -> Key {
        self.space.key(&[&time.as_millis().to_be_bytes(), item].concat())
    }

    pub(super) fn add(&mut self, state: &mut State, time: Timestamp, item: &[u8]) {
        state.put(self.key(time, item), Bytes::new());
        if self.earliest.is_none_or(|earliest| time <= earliest) {
            // Not exact, since the transaction may yet be rolled back.
            (self.earliest, self.exact) = (Some(time), false);
        }
    }

    pub(super) fn remove(&mut self, state: &mut State, time: Timestamp, item: &[u8]) {
        state.delete(self.key(time, item));
        self.exact &= self.earliest != Some(time);
    }

    fn first(&mut self, state: &State) -> Option<(Timestamp, Bytes)> {
        let first = state.scan(self.space.key(&[]), &self.key(self.earliest?, &[])).next();
        let first = first.map(|(key, _)| {
            let time = key[1..].first_chunk().expect("an agenda's key holds a time");
            (Timestamp::from_millis(u64::from_be_bytes(*time)), key.slice(1 + time.len()..))
        });
        (self.earliest, self.exact) = (first.as_ref().map(|(time, _)| *time), true);
        first
    }

    /// When the next item is due. No transaction may be open.
    pub(super) fn next(&mut self, state: &State) -> Option<Timestamp> {
        if !self.exact {
            self.first(state);
        }
        self.earliest
    }

    /// Removes and returns the first item, if it is due. No transaction may be open.
    pub(super) fn take_due(&mut self, state: &mut State, now: Timestamp) -> Option<Bytes> {
        self.earliest.filter(|earliest| *earliest <= now)?;
        let (time, item) = self.first(state).filter(|(time, _)| *time <= now)?;
        self.remove(state, time, &item);
        state.commit();
        Some(item)
    }
}
