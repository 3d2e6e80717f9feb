//! Locks: one holder, and a line of waiters who are served in the order in which they asked.
//!
//! The lease is the holder's identity. It has at most one *claim* on a lock, holding or waiting,
//! which is what makes asking twice safe. A lock passes to the head of its line in the same call
//! that frees it, so a lock with a line always has a holder and nobody can jump the line.
//!
//! Every grant emits an event, so no two grants of one lock share a revision, and the revision
//! serves as the fencing token.

use std::time::Duration;

use quorate_replica::{Context, Refusal, Reply, Ticket, Timestamp, codec};
use serde::{Deserialize, Serialize};

use super::{
    Event, Holder, LeaseId, Response, code,
    layout::{Attachment, Wake, damaged, line_prefix, line_row},
    leases, lock_topic,
};

#[derive(Serialize, Deserialize)]
struct Record {
    holder: Holder,
    next_place: u64,
}

#[derive(Serialize, Deserialize)]
enum Claim {
    Holding,
    Waiting(Wait),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Wait {
    place: u64,
    ticket: Ticket,
    until: Option<Timestamp>,
    attempt: u64,
}

fn read(context: &Context<'_>, name: &str) -> Result<Option<Record>, Refusal> {
    context.load(lock_topic(name))
}

fn claim(context: &Context<'_>, name: &str, lease: LeaseId) -> Result<Option<Claim>, Refusal> {
    context.load(Attachment::Lock(name).row(lease))
}

pub(super) fn holder(context: &Context<'_>, name: &str) -> Result<Option<Holder>, Refusal> {
    Ok(read(context, name)?.map(|record| record.holder))
}

pub(super) fn why_not_held(
    context: &Context<'_>,
    name: &str,
    token: u64,
) -> Result<Option<String>, Refusal> {
    Ok(match holder(context, name)? {
        Some(holder) if holder.token == token => None,
        Some(holder) => Some(format!(
            "the lock \"{name:.200}\" is held with token {}, not {token}",
            holder.token
        )),
        None => Some(format!("the lock \"{name:.200}\" is not held")),
    })
}

pub(super) fn acquire(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
    wait_ms: Option<u64>,
    attempt: u64,
) -> Result<Reply<Response>, Refusal> {
    let attachment = Attachment::Lock(name);
    let Some(mut record) = read(context, name)? else {
        leases::attach(context, lease, attachment, &Claim::Holding)?;
        return Ok(Reply::now(grant(context, name, lease, 0, 0)));
    };
    if record.holder.lease == lease {
        return Ok(Reply::now(Response::Locked { token: record.holder.token }));
    }
    if wait_ms == Some(0) {
        leases::inspect(context, lease)?;
        return Err(held(name, record.holder));
    }

    let until = wait_ms.map(|wait_ms| context.time() + Duration::from_millis(wait_ms));
    let mut wait = Wait { place: record.next_place, ticket: context.ticket(), until, attempt };
    if let Some(Claim::Waiting(earlier)) = claim(context, name, lease)? {
        let message = "a later request for the lock under the same lease took this one's place";
        answer(context, name, lease, earlier, Err(Refusal::new(code::WITHDRAWN, message)));
        wait.place = earlier.place;
        context.save(attachment.row(lease), &Claim::Waiting(wait));
    } else {
        leases::attach(context, lease, attachment, &Claim::Waiting(wait))?;
        context.save(line_row(name, wait.place), &lease);
        record.next_place += 1;
        record.holder.waiting += 1;
        context.save(lock_topic(name), &record);
    }
    if let Some(until) = until {
        context.wake_at(until, Wake::WaitEnds(lease, name).token());
    }
    Ok(Reply::later(wait.ticket))
}

pub(super) fn unlock(context: &mut Context<'_>, name: &str, token: u64) -> Result<(), Refusal> {
    if let Some(reason) = why_not_held(context, name, token)? {
        return Err(Refusal::new(code::NOT_HOLDER, reason));
    }
    let record = read(context, name)?.ok_or_else(damaged)?;
    leases::detach(context, record.holder.lease, Attachment::Lock(name))?;
    pass_on(context, name, &record)
}

pub(super) fn withdraw(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
    attempt: u64,
) -> Result<(), Refusal> {
    if !matches!(claim(context, name, lease)?, Some(Claim::Waiting(wait)) if wait.attempt == attempt)
    {
        return Ok(());
    }
    let refusal = Refusal::new(code::WITHDRAWN, "the request for the lock was withdrawn");
    stop_waiting(context, name, lease, refusal)
}

pub(super) fn time_out(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
) -> Result<(), Refusal> {
    let refusal = held(name, holder(context, name)?.ok_or_else(damaged)?);
    stop_waiting(context, name, lease, refusal)
}

/// Gives up the claim of a lease that has ended. The caller deletes the claim's row.
pub(super) fn abandon(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
) -> Result<(), Refusal> {
    match claim(context, name, lease)?.ok_or_else(damaged)? {
        Claim::Holding => pass_on(context, name, &read(context, name)?.ok_or_else(damaged)?),
        Claim::Waiting(wait) => {
            let message = format!("lease {lease} ended while it waited for the lock");
            leave_line(context, name, lease, wait, Refusal::new(code::NO_SUCH_LEASE, message))
        }
    }
}

fn stop_waiting(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
    refusal: Refusal,
) -> Result<(), Refusal> {
    let Some(Claim::Waiting(wait)) = claim(context, name, lease)? else { return Ok(()) };
    leases::detach(context, lease, Attachment::Lock(name))?;
    leave_line(context, name, lease, wait, refusal)
}

fn leave_line(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
    wait: Wait,
    refusal: Refusal,
) -> Result<(), Refusal> {
    let mut record = read(context, name)?.ok_or_else(damaged)?;
    record.holder.waiting -= 1;
    context.save(lock_topic(name), &record);
    context.delete(line_row(name, wait.place));
    answer(context, name, lease, wait, Err(refusal));
    Ok(())
}

/// Gives the lock to the head of its line, or frees it.
fn pass_on(context: &mut Context<'_>, name: &str, record: &Record) -> Result<(), Refusal> {
    let Some((row, lease)) = context.scan(&line_prefix(name), &[]).next() else {
        context.delete(lock_topic(name));
        context.emit(lock_topic(name), &Event::Unlocked);
        return Ok(());
    };
    let lease = codec::decode(&lease).map_err(|_| damaged())?;
    let Some(Claim::Waiting(wait)) = claim(context, name, lease)? else { return Err(damaged()) };
    context.delete(row);
    context.save(Attachment::Lock(name).row(lease), &Claim::Holding);
    let locked = grant(context, name, lease, record.holder.waiting - 1, record.next_place);
    answer(context, name, lease, wait, Ok(locked));
    Ok(())
}

fn grant(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
    waiting: u64,
    next_place: u64,
) -> Response {
    let token = context.revision() + 1;
    let record = Record { holder: Holder { lease, token, waiting }, next_place };
    context.save(lock_topic(name), &record);
    context.emit(lock_topic(name), &Event::Locked { lease });
    Response::Locked { token }
}

fn answer(
    context: &mut Context<'_>,
    name: &str,
    lease: LeaseId,
    wait: Wait,
    result: Result<Response, Refusal>,
) {
    if let Some(until) = wait.until {
        context.cancel_wake(until, Wake::WaitEnds(lease, name).token());
    }
    context.answer(wait.ticket, result);
}

fn held(name: &str, holder: Holder) -> Refusal {
    let message = format!("the lock \"{name:.200}\" is held under lease {}", holder.lease);
    Refusal::new(code::LOCK_HELD, message)
}
