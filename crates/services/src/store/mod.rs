//! The coordination store: keys, transactions, leases, locks and watches.
//!
//! Every request has its place in the log's order, so the store is linearizable. A read of one key
//! can take it between two blocks.
//!
//! One number ties its parts together. The *revision* grows by one with each call that changes a
//! key or a lock's holder, because exactly those calls emit events. A key carries the revision
//! that last wrote it, a lock's fencing token is the revision that granted it, and a watch resumes
//! after one.
//!
//! Keys and locks may hang on a *lease*, which ends unless it is kept alive. `keys`, `leases` and
//! `locks` each keep their own records, laid out in `layout`; `end_lease` joins them.

pub mod code;
mod keys;
mod layout;
mod leases;
pub mod limits;
mod locks;
mod request;
mod response;
mod rights;

use layout::{Attachment, Wake};
pub use layout::{key_topic, lock_topic, topic_key};
use quorate_replica::{Context, Refusal, Reply, Rights, Service, View};
pub use request::{Condition, LeaseId, Lifetime, List, Operation, Request, Transaction};
pub use response::{Applied, Effect, Entry, Event, Holder, Lease, Page, Response, Transacted};

/// The store, as a service to run on the log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Store;

impl Service for Store {
    const NAME: &'static str = "store";

    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        request.check()?;
        if context.is_limited() {
            rights::check_leases(context, &request)?;
        }
        Ok(Reply::now(match request {
            Request::Apply { operation, conditions } => {
                Response::Applied(keys::apply(context, operation, &conditions)?)
            }
            Request::Transact(transaction) => {
                Response::Transacted(keys::transact(context, transaction)?)
            }
            Request::List(list) => Response::Page(keys::list(context, &list)?),
            Request::Grant { ttl_ms } => Response::Lease(leases::grant(context, ttl_ms)?),
            Request::KeepAlive { lease } => Response::Lease(leases::keep_alive(context, lease)?),
            Request::InspectLease { lease } => Response::Lease(leases::inspect(context, lease)?),
            Request::Revoke { lease } => end_lease(context, lease).map(|()| Response::Done)?,
            Request::Lock { name, lease, wait_ms, attempt } => {
                return locks::acquire(context, &name, lease, wait_ms, attempt);
            }
            Request::Withdraw { name, lease, attempt } => {
                locks::withdraw(context, &name, lease, attempt).map(|()| Response::Done)?
            }
            Request::Unlock { name, token } => {
                locks::unlock(context, &name, token).map(|()| Response::Done)?
            }
            Request::InspectLock { name } => Response::Holder(locks::holder(context, &name)?),
            Request::Get { key } => Response::Got(keys::get(context.view(), key)?),
        }))
    }

    fn read(&self, view: View<'_>, request: Request) -> Option<Response> {
        request.check().ok()?;
        match request {
            Request::Get { key } => keys::get(view, key).ok().map(Response::Got),
            Request::Apply { operation: Operation::Get { key }, conditions }
                if conditions.is_empty() =>
            {
                let effect = Effect::Got(keys::get(view, key).ok()?);
                Some(Response::Applied(Applied { revision: view.revision(), effect }))
            }
            _ => None,
        }
    }

    fn permits(&self, rights: &Rights, _: View<'_>, request: &Request) -> bool {
        rights::permit(rights, request)
    }

    fn may_hear(&self, rights: &Rights, _: View<'_>, topic: &[u8]) -> bool {
        rights::may_hear(rights, topic)
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        match Wake::decode(token)? {
            Wake::LeaseEnds(lease) => end_lease(context, lease),
            Wake::WaitEnds(lease, name) => locks::time_out(context, name, lease),
        }
    }
}

/// Removes a lease, deletes its keys and gives up its locks, all in one revision.
///
/// A refused wake is undone and never repeated, so this must always fit in one call. The limits on
/// what a lease carries see to that.
fn end_lease(context: &mut Context<'_>, lease: LeaseId) -> Result<(), Refusal> {
    for row in leases::remove(context, lease)? {
        match Attachment::decode(&row)? {
            Attachment::Key(key) => keys::expire(context, key),
            Attachment::Lock(name) => locks::abandon(context, name, lease)?,
        }
        context.delete(row);
    }
    Ok(())
}
