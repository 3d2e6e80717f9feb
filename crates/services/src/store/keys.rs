//! Keys: operations, conditions, transactions and lists.

use bytes::Bytes;
use quorate_replica::{Context, Refusal, View, codec};

use super::{
    Applied, Condition, Effect, Entry, Event, LeaseId, Lifetime, List, Operation, Page, Transacted,
    Transaction, code, key_topic,
    layout::{Attachment, damaged, hook_row, topic_key},
    leases,
    limits::{MAX_READ_BYTES, PAGE_BYTES, SKIPPED_BYTES, at_most},
    locks,
};

/// A key's row. The value follows the rest unframed, so that reading it copies nothing.
struct Record {
    revision: u64,
    lease: Option<LeaseId>,
    value: Bytes,
}

impl Record {
    fn read(context: &Context<'_>, row: &[u8]) -> Result<Option<Self>, Refusal> {
        context.get(row).map(|bytes| Self::decode(&bytes)).transpose()
    }

    fn decode(bytes: &Bytes) -> Result<Self, Refusal> {
        let ((revision, lease), value) = codec::decode_first(bytes).map_err(|_| damaged())?;
        Ok(Self { revision, lease, value: bytes.slice_ref(value) })
    }

    fn into_entry(self, key: String) -> Entry {
        Entry { key, value: self.value, revision: self.revision, lease: self.lease }
    }
}

pub(super) fn get(view: View<'_>, key: String) -> Result<Option<Entry>, Refusal> {
    let record = view.get(key_topic(&key)).map(|bytes| Record::decode(&bytes)).transpose()?;
    Ok(record.map(|record| record.into_entry(key)))
}

pub(super) fn apply(
    context: &mut Context<'_>,
    operation: Operation,
    conditions: &[Condition],
) -> Result<Applied, Refusal> {
    if let Some(reason) = first_failure(context, conditions)? {
        return Err(Refusal::new(code::CONDITION_FAILED, reason));
    }
    let effect = run(context, operation)?;
    Ok(Applied { revision: context.revision() + u64::from(is_change(&effect)), effect })
}

pub(super) fn transact(
    context: &mut Context<'_>,
    transaction: Transaction,
) -> Result<Transacted, Refusal> {
    let succeeded = first_failure(context, &transaction.conditions)?.is_none();
    let branch = if succeeded { transaction.then } else { transaction.otherwise };
    let (mut effects, mut read_bytes) = (Vec::with_capacity(branch.len()), 0);
    for operation in branch {
        let effect = run(context, operation)?;
        if let Effect::Got(Some(entry)) = &effect {
            read_bytes += entry.key.len() + entry.value.len();
            at_most("what the transaction reads", read_bytes, "bytes", MAX_READ_BYTES)?;
        }
        effects.push(effect);
    }
    let revision = context.revision() + u64::from(effects.iter().any(is_change));
    Ok(Transacted { revision, succeeded, effects })
}

pub(super) fn list(context: &Context<'_>, list: &List) -> Result<Page, Refusal> {
    let mut first_row = key_topic(&list.after);
    first_row.push(0);
    let mut rows = context.scan(&key_topic(&list.prefix), &first_row);
    let (mut entries, mut bytes, mut skipped_bytes) = (Vec::new(), 0, 0);
    while entries.len() < list.limit as usize
        && bytes < PAGE_BYTES
        && skipped_bytes < SKIPPED_BYTES
        && let Some((row, record)) = rows.next()
    {
        let key = topic_key(&row).ok_or_else(damaged)?;
        let mut entry = Record::decode(&record)?.into_entry(key.to_owned());
        if list.keys_only {
            skipped_bytes += std::mem::take(&mut entry.value).len();
        }
        bytes += entry.key.len() + entry.value.len();
        entries.push(entry);
    }
    Ok(Page { revision: context.revision(), entries, more: rows.next().is_some() })
}

/// Deletes a key whose lease is ending.
pub(super) fn expire(context: &mut Context<'_>, key: &str) {
    context.delete(hook_row(key));
    erase(context, key);
}

fn erase(context: &mut Context<'_>, key: &str) {
    let row = key_topic(key);
    context.delete(&row);
    context.emit(&row, &Event::Deleted);
}

fn is_change(effect: &Effect) -> bool {
    !matches!(effect, Effect::Got(_) | Effect::Deleted(false))
}

fn run(context: &mut Context<'_>, operation: Operation) -> Result<Effect, Refusal> {
    let row = key_topic(operation.key());
    Ok(match operation {
        Operation::Get { key } => Effect::Got(get(context.view(), key)?),
        Operation::Put { key, value, lifetime } => {
            let lease = rehang(context, &key, context.load(hook_row(&key))?, lifetime)?;
            write(context, &row, value, lease);
            Effect::Put
        }
        Operation::Delete { key } => {
            let old = Record::read(context, &row)?;
            if let Some(old) = &old {
                rehang(context, &key, old.lease, Lifetime::Forever)?;
                erase(context, &key);
            }
            Effect::Deleted(old.is_some())
        }
        Operation::Add { key, amount, lifetime } => {
            let (sum, lease) = match Record::read(context, &row)? {
                Some(old) => (sum(&key, &old.value, amount)?, old.lease),
                None => (amount, rehang(context, &key, None, lifetime)?),
            };
            write(context, &row, sum.to_string().into(), lease);
            Effect::Added(sum)
        }
    })
}

fn write(context: &mut Context<'_>, row: &[u8], value: Bytes, lease: Option<LeaseId>) {
    let header = (context.revision() + 1, lease);
    let mut record = Vec::with_capacity(codec::size(&header) + value.len());
    codec::encode_into(&header, &mut record);
    record.extend_from_slice(&value);
    context.put(row, record);
    context.emit(row, &Event::Put { value, lease });
}

/// Moves a key from the lease that it had to the one that `lifetime` asks for, and returns that.
fn rehang(
    context: &mut Context<'_>,
    key: &str,
    old: Option<LeaseId>,
    lifetime: Lifetime,
) -> Result<Option<LeaseId>, Refusal> {
    let new = match lifetime {
        Lifetime::Forever => None,
        Lifetime::Lease(lease) => Some(lease),
        Lifetime::TtlMs(ttl_ms) => Some(leases::grant_disposable(context, ttl_ms)?),
    };
    if old != new {
        if let Some(old) = old {
            leases::detach(context, old, Attachment::Key(key))?;
            context.delete(hook_row(key));
        }
        if let Some(new) = new {
            leases::attach(context, new, Attachment::Key(key), &())?;
            context.save(hook_row(key), &new);
        }
    }
    Ok(new)
}

fn sum(key: &str, value: &[u8], amount: i64) -> Result<i64, Refusal> {
    // Space is allowed because `echo 5` ends its number with a newline.
    let number = str::from_utf8(value.trim_ascii()).ok().and_then(|text| text.parse::<i64>().ok());
    let Some(number) = number else {
        let message = format!("the value of \"{key:.200}\" is not a decimal integer of 64 bits");
        return Err(Refusal::new(code::NOT_A_NUMBER, message));
    };
    number.checked_add(amount).ok_or_else(|| {
        Refusal::new(code::OVERFLOW, format!("{number} plus {amount} does not fit in 64 bits"))
    })
}

/// Why the first condition that does not hold does not.
fn first_failure(
    context: &Context<'_>,
    conditions: &[Condition],
) -> Result<Option<String>, Refusal> {
    conditions.iter().find_map(|condition| failure(context, condition).transpose()).transpose()
}

fn failure(context: &Context<'_>, condition: &Condition) -> Result<Option<String>, Refusal> {
    let key = match condition {
        Condition::Holds { lock, token } => return locks::why_not_held(context, lock, *token),
        Condition::Absent { key }
        | Condition::Present { key }
        | Condition::Revision { key, .. }
        | Condition::Value { key, .. } => key,
    };
    let reason = match (condition, Record::read(context, &key_topic(key))?) {
        (Condition::Absent { .. }, None) => return Ok(None),
        (Condition::Absent { .. }, Some(found)) => {
            format!("already exists, at revision {}", found.revision)
        }
        (_, None) => "does not exist".to_owned(),
        (Condition::Revision { revision, .. }, Some(found)) if found.revision != *revision => {
            format!("is at revision {}, not {revision}", found.revision)
        }
        (Condition::Value { value, .. }, Some(found)) if found.value != value => {
            "has another value".to_owned()
        }
        (_, Some(_)) => return Ok(None),
    };
    Ok(Some(format!("the key \"{key:.200}\" {reason}")))
}
