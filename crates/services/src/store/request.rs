//! What clients ask of the store. The order of fields and variants is the format.

use std::{fmt, time::Duration};

use bytes::Bytes;
use quorate_replica::codec;
use serde::{Deserialize, Serialize};

use super::limits::{MAX_OPERATIONS, MAX_PAGE_ENTRIES};

/// Bounds a decoded list. It is above the real limit so that a near miss is told what that is.
const MAX_DECODED: usize = 16 * MAX_OPERATIONS;

/// One call of the store. Each variant names the [`Response`](super::Response) that it gets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// `Applied`, or refused unless every condition holds.
    Apply {
        operation: Operation,
        #[serde(deserialize_with = "codec::at_most::<MAX_DECODED, _, _>")]
        conditions: Vec<Condition>,
    },
    /// `Transacted`.
    Transact(Transaction),
    /// `Page`.
    List(List),
    /// `Lease`, a new one.
    Grant { ttl_ms: u64 },
    /// `Lease`, with its whole time to live ahead of it.
    KeepAlive { lease: LeaseId },
    /// `Lease`.
    InspectLease { lease: LeaseId },
    /// `Done`, and the lease has ended.
    Revoke { lease: LeaseId },
    /// `Locked`, once `lease` holds the lock. It waits in line for `wait_ms`, or else for as long
    /// as the lease lasts. Asking again gives the same token, or keeps the same place in line.
    /// `attempt` is any number by which the caller can withdraw this request and no later one.
    Lock { name: String, lease: LeaseId, wait_ms: Option<u64>, attempt: u64 },
    /// `Done`, and that attempt of `lease` is not in line. A lock that it already holds stays held.
    Withdraw { name: String, lease: LeaseId, attempt: u64 },
    /// `Done`. It names the token, so that a late unlock cannot release a later hold.
    Unlock { name: String, token: u64 },
    /// `Holder`.
    InspectLock { name: String },
    /// `Got`. It has no revision but the key's, so nodes at different positions mostly say the same.
    Get { key: String },
}

impl From<Operation> for Request {
    fn from(operation: Operation) -> Self {
        Self::Apply { operation, conditions: Vec::new() }
    }
}

/// Names a lease. A number is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeaseId(pub u64);

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How long a key stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Lifetime {
    /// Until it is deleted.
    #[default]
    Forever,
    /// Until this lease ends.
    Lease(LeaseId),
    /// For so many milliseconds, on a new lease that goes when nothing is left on it.
    TtlMs(u64),
}

impl From<LeaseId> for Lifetime {
    fn from(lease: LeaseId) -> Self {
        Self::Lease(lease)
    }
}

impl From<Duration> for Lifetime {
    fn from(ttl: Duration) -> Self {
        Self::TtlMs(u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX))
    }
}

/// Something to do to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Operation {
    /// See [`Self::get`].
    Get { key: String },
    /// See [`Self::put`].
    Put { key: String, value: Bytes, lifetime: Lifetime },
    /// See [`Self::delete`].
    Delete { key: String },
    /// See [`Self::add`].
    Add { key: String, amount: i64, lifetime: Lifetime },
}

impl Operation {
    /// Reads the key.
    pub fn get(key: impl Into<String>) -> Self {
        Self::Get { key: key.into() }
    }

    /// Sets the key's value, and replaces its lifetime.
    pub fn put(key: impl Into<String>, value: impl AsRef<[u8]>) -> Self {
        let value = Bytes::copy_from_slice(value.as_ref());
        Self::Put { key: key.into(), value, lifetime: Lifetime::Forever }
    }

    /// Removes the key, if it is there.
    pub fn delete(key: impl Into<String>) -> Self {
        Self::Delete { key: key.into() }
    }

    /// Adds to the decimal integer under the key. A missing key counts as 0, and one that exists
    /// keeps its lifetime.
    pub fn add(key: impl Into<String>, amount: i64) -> Self {
        Self::Add { key: key.into(), amount, lifetime: Lifetime::Forever }
    }

    /// Gives a put, or an add that creates its key, a [`LeaseId`] or a [`Duration`] to live for.
    /// Other operations stay as they are.
    #[must_use]
    pub fn lasting(mut self, new: impl Into<Lifetime>) -> Self {
        if let Self::Put { lifetime, .. } | Self::Add { lifetime, .. } = &mut self {
            *lifetime = new.into();
        }
        self
    }

    /// The key that it acts on.
    pub fn key(&self) -> &str {
        let (Self::Get { key }
        | Self::Put { key, .. }
        | Self::Delete { key }
        | Self::Add { key, .. }) = self;
        key
    }
}

/// Something that must be true of the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Condition {
    /// See [`Self::absent`].
    Absent { key: String },
    /// See [`Self::present`].
    Present { key: String },
    /// See [`Self::revision`].
    Revision { key: String, revision: u64 },
    /// See [`Self::value`].
    Value { key: String, value: Bytes },
    /// See [`Self::holds`].
    Holds { lock: String, token: u64 },
}

impl Condition {
    /// The key does not exist.
    pub fn absent(key: impl Into<String>) -> Self {
        Self::Absent { key: key.into() }
    }

    /// The key exists.
    pub fn present(key: impl Into<String>) -> Self {
        Self::Present { key: key.into() }
    }

    /// The key exists, and was last written at this revision.
    pub fn revision(key: impl Into<String>, revision: u64) -> Self {
        Self::Revision { key: key.into(), revision }
    }

    /// The key exists, and has this value.
    pub fn value(key: impl Into<String>, value: impl AsRef<[u8]>) -> Self {
        Self::Value { key: key.into(), value: Bytes::copy_from_slice(value.as_ref()) }
    }

    /// The lock is held with this fencing token.
    pub fn holds(lock: impl Into<String>, token: u64) -> Self {
        Self::Holds { lock: lock.into(), token }
    }
}

/// Conditions, and what to do if they all hold and if not. It runs atomically, and each operation
/// sees the ones before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    #[serde(deserialize_with = "codec::at_most::<MAX_DECODED, _, _>")]
    pub(super) conditions: Vec<Condition>,
    #[serde(deserialize_with = "codec::at_most::<MAX_DECODED, _, _>")]
    pub(super) then: Vec<Operation>,
    #[serde(deserialize_with = "codec::at_most::<MAX_DECODED, _, _>")]
    pub(super) otherwise: Vec<Operation>,
}

impl Transaction {
    /// One with no conditions, which does nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition.
    #[must_use]
    pub fn when(mut self, condition: Condition) -> Self {
        self.conditions.push(condition);
        self
    }

    /// Adds an operation for when every condition holds.
    #[must_use]
    pub fn then(mut self, operation: Operation) -> Self {
        self.then.push(operation);
        self
    }

    /// Adds an operation for when some condition does not hold.
    #[must_use]
    pub fn otherwise(mut self, operation: Operation) -> Self {
        self.otherwise.push(operation);
        self
    }
}

/// Asks for one page of keys, in the order of their UTF-8 bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct List {
    pub(super) prefix: String,
    /// Empty for the first page, since every key comes after that.
    pub(super) after: String,
    pub(super) limit: u32,
    pub(super) keys_only: bool,
}

impl List {
    /// The first page of the keys that begin with `prefix`.
    pub fn prefix(prefix: impl Into<String>) -> Self {
        let (after, limit) = (String::new(), MAX_PAGE_ENTRIES);
        Self { prefix: prefix.into(), after, limit, keys_only: false }
    }

    /// Starts after this key, which need not exist.
    #[must_use]
    pub fn after(mut self, key: impl Into<String>) -> Self {
        self.after = key.into();
        self
    }

    /// Asks for at most so many entries, from 1 to the default of 1000.
    #[must_use]
    pub fn limit(mut self, entries: u32) -> Self {
        self.limit = entries;
        self
    }

    /// Whether to leave every entry's value empty.
    #[must_use]
    pub fn keys_only(mut self, keys_only: bool) -> Self {
        self.keys_only = keys_only;
        self
    }
}
