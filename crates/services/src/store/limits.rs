//! The store's limits. Replicas must agree on them, so they are part of the format.

use std::time::Duration;

use quorate_replica::Refusal;

use super::{Condition, Lifetime, Operation, Request};

const MIB: usize = 1 << 20;

/// A key, a prefix or a lock's name.
pub const MAX_KEY_BYTES: usize = 4096;
/// A value.
pub const MAX_VALUE_BYTES: usize = MIB;
/// The conditions of a request, and the operations in each branch of a transaction.
pub const MAX_OPERATIONS: usize = 128;
/// The keys and values that one transaction's gets return.
pub const MAX_READ_BYTES: usize = MIB + MIB / 2;
/// The entries of one page of a list.
pub const MAX_PAGE_ENTRIES: u32 = 1000;
/// A page ends with the entry that brings its keys and values to this size.
pub const PAGE_BYTES: usize = MIB / 2;
/// The keys and locks, held or awaited, on one lease.
pub const MAX_ATTACHMENTS: usize = 1000;
/// Their names together.
pub const MAX_ATTACHED_BYTES: usize = MIB;
/// A lease's shortest time to live.
pub const MIN_TTL: Duration = Duration::from_millis(100);
/// A lease's longest time to live.
pub const MAX_TTL: Duration = Duration::from_secs(366 * 24 * 3600);

/// A page without values also ends once it has passed over this much of them.
pub(super) const SKIPPED_BYTES: usize = 8 * MIB;

impl Request {
    /// Refuses what no state of the store could accept. Clients call it to save a round trip.
    pub fn check(&self) -> Result<(), Refusal> {
        match self {
            Self::Apply { operation, conditions } => {
                check_operation(operation)?;
                check_conditions(conditions)
            }
            Self::Transact(transaction) => {
                check_conditions(&transaction.conditions)?;
                [&transaction.then, &transaction.otherwise].into_iter().try_for_each(|branch| {
                    at_most("a transaction's branch", branch.len(), "operations", MAX_OPERATIONS)?;
                    branch.iter().try_for_each(check_operation)
                })
            }
            Self::List(list) => {
                check_prefix(&list.prefix)?;
                at_most("the key to list after", list.after.len(), "bytes", MAX_KEY_BYTES)?;
                let is_allowed = (1..=MAX_PAGE_ENTRIES).contains(&list.limit);
                well_formed(is_allowed, "a page's limit is from 1 to 1000 entries")
            }
            Self::Get { key } => check_key(key),
            Self::Grant { ttl_ms } => check_ttl(*ttl_ms),
            Self::KeepAlive { .. } | Self::InspectLease { .. } | Self::Revoke { .. } => Ok(()),
            Self::Lock { name, .. }
            | Self::Withdraw { name, .. }
            | Self::Unlock { name, .. }
            | Self::InspectLock { name } => check_lock_name(name),
        }
    }
}

/// Refuses what cannot be a key.
pub fn check_key(key: &str) -> Result<(), Refusal> {
    well_formed(!key.is_empty(), "a key cannot be empty")?;
    at_most("the key", key.len(), "bytes", MAX_KEY_BYTES)
}

/// Refuses what no key can begin with.
pub fn check_prefix(prefix: &str) -> Result<(), Refusal> {
    at_most("the prefix", prefix.len(), "bytes", MAX_KEY_BYTES)
}

fn check_lock_name(name: &str) -> Result<(), Refusal> {
    well_formed(!name.is_empty(), "a lock's name cannot be empty")?;
    at_most("the lock's name", name.len(), "bytes", MAX_KEY_BYTES)
}

fn check_value(value: &[u8]) -> Result<(), Refusal> {
    at_most("the value", value.len(), "bytes", MAX_VALUE_BYTES)
}

fn check_ttl(ttl_ms: u64) -> Result<(), Refusal> {
    let is_allowed = (MIN_TTL..=MAX_TTL).contains(&Duration::from_millis(ttl_ms));
    well_formed(is_allowed, "a time to live is from 100ms to 366d")
}

fn check_operation(operation: &Operation) -> Result<(), Refusal> {
    check_key(operation.key())?;
    if let Operation::Put { value, .. } = operation {
        check_value(value)?;
    }
    match operation {
        Operation::Put { lifetime: Lifetime::TtlMs(ttl_ms), .. }
        | Operation::Add { lifetime: Lifetime::TtlMs(ttl_ms), .. } => check_ttl(*ttl_ms),
        _ => Ok(()),
    }
}

fn check_conditions(conditions: &[Condition]) -> Result<(), Refusal> {
    at_most("the request", conditions.len(), "conditions", MAX_OPERATIONS)?;
    conditions.iter().try_for_each(|condition| match condition {
        Condition::Absent { key }
        | Condition::Present { key }
        | Condition::Revision { key, .. } => check_key(key),
        Condition::Value { key, value } => check_key(key).and_then(|()| check_value(value)),
        Condition::Holds { lock, .. } => check_lock_name(lock),
    })
}

fn well_formed(holds: bool, rule: &str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::new(Refusal::MALFORMED, rule)) }
}

pub(super) fn at_most(what: &str, amount: usize, unit: &str, limit: usize) -> Result<(), Refusal> {
    if amount <= limit {
        return Ok(());
    }
    let message = format!("{what} has {amount} {unit}, and the limit is {limit}");
    Err(Refusal::new(Refusal::TOO_LARGE, message))
}
