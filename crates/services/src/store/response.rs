//! What the store answers and announces. The order of fields and variants is the format.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::LeaseId;

/// The answer to a [`Request`](super::Request).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Applied(Applied),
    Transacted(Transacted),
    Page(Page),
    Lease(Lease),
    Locked { token: u64 },
    Holder(Option<Holder>),
    Done,
    Got(Option<Entry>),
}

/// A key as it stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: String,
    /// Its value.
    pub value: Bytes,
    /// The revision that last wrote it.
    pub revision: u64,
    /// The lease with which it goes.
    pub lease: Option<LeaseId>,
}

/// What one [`Operation`](super::Operation) did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Effect {
    /// A get found this.
    Got(Option<Entry>),
    /// A put set its key.
    Put,
    /// A delete did or did not find its key.
    Deleted(bool),
    /// An add left this number.
    Added(i64),
}

/// The result of a single operation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Applied {
    /// The store's revision afterwards, which is also that of a key that was written.
    pub revision: u64,
    /// What the operation did.
    pub effect: Effect,
}

/// The result of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transacted {
    /// The store's revision afterwards, which is also that of every key that was written.
    pub revision: u64,
    /// Whether every condition held.
    pub succeeded: bool,
    /// One for each operation of the branch that ran.
    pub effects: Vec<Effect>,
}

/// Part of a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The store's revision when the page was read. Each page has its own, so a watch that is to
    /// miss nothing starts after the first page's.
    pub revision: u64,
    /// In the order of their keys.
    pub entries: Vec<Entry>,
    /// Whether more keys follow.
    pub more: bool,
}

impl Page {
    /// What to pass to [`List::after`](super::List::after) for the next page, if there is one.
    pub fn next(&self) -> Option<&str> {
        self.entries.last().filter(|_| self.more).map(|entry| entry.key.as_str())
    }
}

/// A lease as it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lease {
    /// Its name.
    pub id: LeaseId,
    /// How long it lasts after it is granted or kept alive.
    pub ttl: Duration,
    /// How much of that is left, by the log's time.
    pub remaining: Duration,
    /// How many keys and locks, held or awaited, hang on it.
    pub attached: usize,
}

/// Who holds a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holder {
    /// The lease under which it is held.
    pub lease: LeaseId,
    /// The fencing token, which is greater than that of every earlier holder.
    pub token: u64,
    /// How many are in line.
    pub waiting: u64,
}

/// What the store emits, under a [`key_topic`](super::key_topic) or a
/// [`lock_topic`](super::lock_topic).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// The key was written.
    Put { value: Bytes, lease: Option<LeaseId> },
    /// The key was deleted, or its lease ended.
    Deleted,
    /// The lock has a new holder, whose token is this revision.
    Locked { lease: LeaseId },
    /// The lock is free.
    Unlocked,
}
