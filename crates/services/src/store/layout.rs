//! Where the store's records lie in its state. This is a stored format.
//!
//! | Row | Holds |
//! | --- | --- |
//! | `k` key | the revision, the lease and the value |
//! | `h` key | the lease again, if the key has one |
//! | `n` | the last lease's number |
//! | `e` lease | the lease's times and load |
//! | `o` lease | who was granted it, if that credential has only some rights |
//! | `a` lease `k` key | nothing: the key hangs on the lease |
//! | `a` lease `l` name | the lease's claim on the lock |
//! | `l` name | the lock's holder; a free lock has no row |
//! | `q` length name place | the lease at that place in the lock's line |
//!
//! Numbers in rows are big-endian, so that rows sort by them.

use quorate_replica::{Refusal, codec};
use serde::{Deserialize, Serialize};

use super::LeaseId;

pub(super) const LAST_LEASE_ROW: &[u8] = b"n";

/// The topic of a key's events, which is also its row. A prefix's topic begins those of its keys.
pub fn key_topic(key: &str) -> Vec<u8> {
    [b"k", key.as_bytes()].concat()
}

/// The key whose topic this is.
pub fn topic_key(topic: &[u8]) -> Option<&str> {
    str::from_utf8(topic.strip_prefix(b"k")?).ok()
}

/// The topic of a lock's events, which is also its row.
pub fn lock_topic(name: &str) -> Vec<u8> {
    [b"l", name.as_bytes()].concat()
}

/// These rows are few and close together, so a put reads one and not the key's own.
pub(super) fn hook_row(key: &str) -> Vec<u8> {
    [b"h", key.as_bytes()].concat()
}

pub(super) fn lease_row(lease: LeaseId) -> Vec<u8> {
    [b"e", &lease.0.to_be_bytes()[..]].concat()
}

pub(super) fn owner_row(lease: LeaseId) -> Vec<u8> {
    [b"o", &lease.0.to_be_bytes()[..]].concat()
}

pub(super) fn attachments_prefix(lease: LeaseId) -> Vec<u8> {
    [b"a", &lease.0.to_be_bytes()[..]].concat()
}

/// The length keeps one lock's line apart from that of a lock whose name extends its own.
pub(super) fn line_prefix(name: &str) -> Vec<u8> {
    [b"q", &(name.len() as u64).to_be_bytes()[..], name.as_bytes()].concat()
}

pub(super) fn line_row(name: &str, place: u64) -> Vec<u8> {
    [&line_prefix(name)[..], &place.to_be_bytes()].concat()
}

/// Something that hangs on a lease.
#[derive(Clone, Copy, Debug)]
pub(super) enum Attachment<'a> {
    Key(&'a str),
    Lock(&'a str),
}

impl<'a> Attachment<'a> {
    pub(super) fn name(self) -> &'a str {
        let (Self::Key(name) | Self::Lock(name)) = self;
        name
    }

    pub(super) fn row(self, lease: LeaseId) -> Vec<u8> {
        let own_row = match self {
            Self::Key(key) => key_topic(key),
            Self::Lock(name) => lock_topic(name),
        };
        [attachments_prefix(lease), own_row].concat()
    }

    pub(super) fn decode(row: &'a [u8]) -> Result<Self, Refusal> {
        match row.get(1 + size_of::<u64>()..) {
            Some([b'k', key @ ..]) => text(key).map(Self::Key),
            Some([b'l', name @ ..]) => text(name).map(Self::Lock),
            _ => Err(damaged()),
        }
    }
}

/// Why the store asked to be woken.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Wake<'a> {
    LeaseEnds(LeaseId),
    /// The lease has waited for this lock as long as it would.
    WaitEnds(LeaseId, &'a str),
}

impl<'a> Wake<'a> {
    pub(super) fn token(self) -> Vec<u8> {
        codec::encode(&self)
    }

    pub(super) fn decode(token: &'a [u8]) -> Result<Self, Refusal> {
        codec::decode_first(token).map(|(wake, _)| wake).map_err(|_| damaged())
    }
}

fn text(bytes: &[u8]) -> Result<&str, Refusal> {
    str::from_utf8(bytes).map_err(|_| damaged())
}

pub(super) fn damaged() -> Refusal {
    Refusal::new(Refusal::SERVICE_FAILED, "the store cannot read its own records")
}
