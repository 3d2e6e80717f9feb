//! What a credential with only some rights may ask. A lock goes by its name, as a key does, and a
//! lease is for the credential that was granted it.

use quorate_replica::{Context, Refusal, Right, Rights};

use super::{Condition, LeaseId, Lifetime, Operation, Request, Transaction, leases};

fn parts(request: &Request) -> (&[Condition], [&[Operation]; 2]) {
    match request {
        Request::Apply { operation, conditions } => {
            (conditions, [std::slice::from_ref(operation), &[]])
        }
        Request::Transact(Transaction { conditions, then, otherwise }) => {
            (conditions, [then, otherwise])
        }
        _ => (&[], [&[], &[]]),
    }
}

pub(super) fn permit(rights: &Rights, request: &Request) -> bool {
    let reads = |key: &str| rights.allow(&Right::Read(key.into()));
    let writes = |key: &str| rights.allow(&Right::Write(key.into()));
    let may_test = |condition: &Condition| {
        let (Condition::Absent { key }
        | Condition::Present { key }
        | Condition::Revision { key, .. }
        | Condition::Value { key, .. }
        | Condition::Holds { lock: key, .. }) = condition;
        reads(key)
    };
    let may_do = |it: &Operation| {
        if matches!(it, Operation::Get { .. }) { reads(it.key()) } else { writes(it.key()) }
    };
    let (conditions, operations) = parts(request);
    match request {
        Request::Apply { .. } | Request::Transact(_) => {
            conditions.iter().all(may_test) && operations.into_iter().flatten().all(may_do)
        }
        Request::List(list) => reads(&list.prefix),
        Request::InspectLock { name } | Request::Get { key: name } => reads(name),
        Request::Lock { name, .. }
        | Request::Withdraw { name, .. }
        | Request::Unlock { name, .. } => writes(name),
        Request::Grant { .. } => rights.0.iter().any(|it| matches!(it, Right::Write(_))),
        Request::KeepAlive { .. } | Request::InspectLease { .. } | Request::Revoke { .. } => true,
    }
}

pub(super) fn may_hear(rights: &Rights, topic: &[u8]) -> bool {
    let name = topic.get(1..).and_then(|it| str::from_utf8(it).ok());
    name.is_some_and(|name| rights.allow(&Right::Read(name.into())))
}

pub(super) fn check_leases(context: &Context<'_>, request: &Request) -> Result<(), Refusal> {
    let hangs_on = |operation: &Operation| match *operation {
        Operation::Put { lifetime: Lifetime::Lease(lease), .. }
        | Operation::Add { lifetime: Lifetime::Lease(lease), .. } => Some(lease),
        _ => None,
    };
    let named: Option<LeaseId> = match *request {
        Request::KeepAlive { lease }
        | Request::InspectLease { lease }
        | Request::Revoke { lease }
        | Request::Lock { lease, .. }
        | Request::Withdraw { lease, .. } => Some(lease),
        _ => None,
    };
    let mut all = parts(request).1.into_iter().flatten().filter_map(hangs_on).chain(named);
    all.try_for_each(|lease| leases::check_owner(context, lease))
}
