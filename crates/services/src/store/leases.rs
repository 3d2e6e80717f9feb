//! Leases: when each ends, and what hangs on it.
//!
//! A lease lasts until its end is *executed*. If many are due at once that can be a few blocks
//! after its time, and until then it is alive for every purpose, so no request sees it half gone.

use std::time::Duration;

use bytes::Bytes;
use quorate_replica::{Context, Refusal, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    Lease, LeaseId, code,
    layout::{Attachment, LAST_LEASE_ROW, Wake, attachments_prefix, lease_row, owner_row},
    limits::{MAX_ATTACHED_BYTES, MAX_ATTACHMENTS},
};

#[derive(Serialize, Deserialize)]
struct Record {
    ttl_ms: u64,
    ends: Timestamp,
    attached: usize,
    attached_bytes: usize,
    /// Made for one key's time to live. It goes once it is empty, so that rewriting such a key
    /// leaves no trail of leases.
    disposable: bool,
}

impl Record {
    fn read(context: &Context<'_>, lease: LeaseId) -> Result<Self, Refusal> {
        context.load(lease_row(lease))?.ok_or_else(|| {
            let message = format!("lease {lease} has ended, or was never granted");
            Refusal::new(code::NO_SUCH_LEASE, message)
        })
    }

    /// Saves the lease with its whole time to live ahead of it.
    fn start(mut self, context: &mut Context<'_>, lease: LeaseId) -> Lease {
        self.ends = context.time() + Duration::from_millis(self.ttl_ms);
        context.wake_at(self.ends, Wake::LeaseEnds(lease).token());
        context.save(lease_row(lease), &self);
        self.describe(context, lease)
    }

    fn erase(&self, context: &mut Context<'_>, lease: LeaseId) {
        context.cancel_wake(self.ends, Wake::LeaseEnds(lease).token());
        context.delete(lease_row(lease));
    }

    fn describe(&self, context: &Context<'_>, id: LeaseId) -> Lease {
        let (ttl, remaining) =
            (Duration::from_millis(self.ttl_ms), self.ends.since(context.time()));
        Lease { id, ttl, remaining, attached: self.attached }
    }
}

pub(super) fn grant(context: &mut Context<'_>, ttl_ms: u64) -> Result<Lease, Refusal> {
    let lease = create(context, ttl_ms, false)?;
    if context.is_limited() {
        context.put(owner_row(lease.id), context.caller().to_owned());
    }
    Ok(lease)
}

/// One that has ended is left for the request itself to find missing.
pub(super) fn check_owner(context: &Context<'_>, lease: LeaseId) -> Result<(), Refusal> {
    let is_own =
        context.get(owner_row(lease)).is_some_and(|owner| owner == context.caller().as_bytes());
    match is_own || context.get(lease_row(lease)).is_none() {
        true => Ok(()),
        false => {
            Err(Refusal::new(Refusal::FORBIDDEN, format!("lease {lease} is another caller's")))
        }
    }
}

pub(super) fn grant_disposable(context: &mut Context<'_>, ttl_ms: u64) -> Result<LeaseId, Refusal> {
    create(context, ttl_ms, true).map(|lease| lease.id)
}

fn create(context: &mut Context<'_>, ttl_ms: u64, disposable: bool) -> Result<Lease, Refusal> {
    let lease = LeaseId(context.load::<u64>(LAST_LEASE_ROW)?.unwrap_or(0) + 1);
    context.save(LAST_LEASE_ROW, &lease.0);
    let record =
        Record { ttl_ms, ends: context.time(), attached: 0, attached_bytes: 0, disposable };
    Ok(record.start(context, lease))
}

pub(super) fn keep_alive(context: &mut Context<'_>, lease: LeaseId) -> Result<Lease, Refusal> {
    let record = Record::read(context, lease)?;
    context.cancel_wake(record.ends, Wake::LeaseEnds(lease).token());
    Ok(record.start(context, lease))
}

pub(super) fn inspect(context: &Context<'_>, lease: LeaseId) -> Result<Lease, Refusal> {
    Ok(Record::read(context, lease)?.describe(context, lease))
}

/// Removes the lease, and returns the rows of its attachments for the caller to clear away.
pub(super) fn remove(context: &mut Context<'_>, lease: LeaseId) -> Result<Vec<Bytes>, Refusal> {
    Record::read(context, lease)?.erase(context, lease);
    if context.get(owner_row(lease)).is_some() {
        context.delete(owner_row(lease));
    }
    Ok(context.scan(&attachments_prefix(lease), &[]).map(|(row, _)| row).collect())
}

/// Hangs something new on the lease, and keeps `detail` in its row.
pub(super) fn attach(
    context: &mut Context<'_>,
    lease: LeaseId,
    attachment: Attachment<'_>,
    detail: &impl Serialize,
) -> Result<(), Refusal> {
    let mut record = Record::read(context, lease)?;
    record.attached += 1;
    record.attached_bytes += attachment.name().len();
    if record.attached > MAX_ATTACHMENTS || record.attached_bytes > MAX_ATTACHED_BYTES {
        let message = format!(
            "lease {lease} is full: a lease carries {MAX_ATTACHMENTS} keys and locks, with \
             {MAX_ATTACHED_BYTES} bytes of names; use another"
        );
        return Err(Refusal::new(code::LEASE_FULL, message));
    }
    context.save(lease_row(lease), &record);
    context.save(attachment.row(lease), detail);
    Ok(())
}

/// Takes off the lease something that hangs on it.
pub(super) fn detach(
    context: &mut Context<'_>,
    lease: LeaseId,
    attachment: Attachment<'_>,
) -> Result<(), Refusal> {
    let mut record = Record::read(context, lease)?;
    record.attached -= 1;
    record.attached_bytes -= attachment.name().len();
    context.delete(attachment.row(lease));
    if record.disposable && record.attached == 0 {
        record.erase(context, lease);
    } else {
        context.save(lease_row(lease), &record);
    }
    Ok(())
}
