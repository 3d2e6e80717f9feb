//! How the state's keys are laid out: a byte that names the space, then that space's own key.

use crate::state::Key;

/// The values are part of the format.
#[derive(Clone, Copy, Debug)]
pub(super) enum Space {
    /// The cluster's [`Rules`](super::Rules).
    Rules = 0,
    /// Public key, to the credential.
    Credential = 1,
    /// Signer and session, to the session's last answer.
    Session = 2,
    /// Caller and idempotency key, to the request's hash and outcome.
    Idempotency = 3,
    /// Time and a key that is to be deleted then.
    Expiry = 4,
    /// Time, service and token of a deadline.
    Wake = 5,
    /// Feed, to its revision and what it retains.
    Feed = 6,
    /// Feed and revision, to a run of events that ends with that revision.
    Events = 7,
    /// Service and its own key, to its own value.
    Service = 8,
    /// Period and signer, to how many of a node's sessions end in it, and their bytes.
    NodeSessions = 9,
    /// Ticket and signer, for a late answer that a limited credential may read.
    Tickets = 10,
}

impl Space {
    pub(super) fn key(self, rest: &[u8]) -> Key {
        join(&[&[self as u8], rest])
    }

    /// A key under `name`, whose length goes first so that no name is a prefix of another.
    pub(super) fn named(self, name: &str, rest: &[u8]) -> Key {
        join(&[&[self as u8, name_length(name)], name.as_bytes(), rest])
    }
}

fn join(parts: &[&[u8]]) -> Key {
    // Growing a small vector part by part takes several times as long.
    let mut key = Key::from_elem(0, parts.iter().map(|part| part.len()).sum());
    let mut rest = &mut key[..];
    for part in parts {
        rest.split_off_mut(..part.len()).expect("there is room for all").copy_from_slice(part);
    }
    key
}

pub(super) fn name_length(name: &str) -> u8 {
    u8::try_from(name.len()).expect("names are limited")
}
