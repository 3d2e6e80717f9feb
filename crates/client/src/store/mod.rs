//! The coordination store: keys, transactions, leases, locks and watches.
//!
//! Every call is linearizable, reads included, and no faulty node can change its result.
//!
//! ```no_run
//! # async fn example(client: quorate_client::Client) -> Result<(), quorate_client::Error> {
//! use quorate_client::store::{Condition, Operation};
//!
//! let store = client.store();
//! let revision = store.put("colour", "red").await?;
//! let unchanged = Condition::revision("colour", revision);
//! store.apply(Operation::put("colour", "blue"), [unchanged]).await?;
//! assert_eq!(store.add("visits", 1).await?, 1);
//! # Ok(())
//! # }
//! ```

mod lease;
mod lock;
mod watch;

pub use lease::LeaseGuard;
pub use lock::{LockGuard, LockOptions};
use quorate_services::store::{self as service, Request, Response};
pub use quorate_services::store::{
    Applied, Condition, Effect, Entry, Holder, Lease, LeaseId, Lifetime, List, Operation, Page,
    Transacted, Transaction, code,
    limits::{MAX_KEY_BYTES, MAX_OPERATIONS, MAX_PAGE_ENTRIES, MAX_VALUE_BYTES},
};
pub use watch::{Change, Changes, Watch};

use crate::{
    Client, Error,
    calling::{RETRY_PAUSE, extract, is_refusal, millis},
};

/// A handle on a cluster's store. Clones are cheap.
///
/// Its calls have the [`CallOptions`](crate::CallOptions) of the client that it came from. A
/// refusal's code is one of [`code`] or of `Refusal`'s own.
#[derive(Clone, Debug)]
pub struct Store {
    client: Client,
}

impl Client {
    /// The cluster's store.
    pub fn store(&self) -> Store {
        Store { client: self.clone() }
    }
}

impl Store {
    /// The key as it stands, if it exists.
    pub async fn get(&self, key: impl Into<String>) -> Result<Option<Entry>, Error> {
        extract!(self.call(Request::Get { key: key.into() }).await?, Response::Got(entry) => entry)
    }

    /// Sets the key's value, with no lease, and returns its new revision.
    pub async fn put(&self, key: impl Into<String>, value: impl AsRef<[u8]>) -> Result<u64, Error> {
        Ok(self.apply(Operation::put(key, value), []).await?.revision)
    }

    /// Removes the key, and returns whether it was there.
    pub async fn delete(&self, key: impl Into<String>) -> Result<bool, Error> {
        let applied = self.apply(Operation::delete(key), []).await?;
        extract!(applied.effect, Effect::Deleted(found) => found)
    }

    /// Adds to the decimal integer under the key, and returns the sum. A missing key counts as 0.
    pub async fn add(&self, key: impl Into<String>, amount: i64) -> Result<i64, Error> {
        let applied = self.apply(Operation::add(key, amount), []).await?;
        extract!(applied.effect, Effect::Added(sum) => sum)
    }

    /// Runs one operation if every condition holds, and is otherwise refused with
    /// [`code::CONDITION_FAILED`]. This is compare-and-swap, and the way to write under a lease.
    pub async fn apply(
        &self,
        operation: Operation,
        conditions: impl IntoIterator<Item = Condition>,
    ) -> Result<Applied, Error> {
        let request = Request::Apply { operation, conditions: conditions.into_iter().collect() };
        extract!(self.call(request).await?, Response::Applied(applied) => applied)
    }

    /// Runs a transaction. If any of its operations is refused, none takes effect.
    pub async fn transact(&self, transaction: Transaction) -> Result<Transacted, Error> {
        let response = self.call(Request::Transact(transaction)).await?;
        extract!(response, Response::Transacted(transacted) => transacted)
    }

    /// One page of keys. [`Page::next`] leads to the next.
    pub async fn list(&self, list: List) -> Result<Page, Error> {
        extract!(self.call(Request::List(list)).await?, Response::Page(page) => page)
    }

    /// The store's revision now. A watch that starts after it sees every later change.
    pub async fn revision(&self) -> Result<u64, Error> {
        Ok(self.transact(Transaction::new()).await?.revision)
    }

    async fn call(&self, request: Request) -> Result<Response, Error> {
        request.check()?;
        let is_read = match &request {
            Request::Apply { operation: Operation::Get { .. }, conditions } => {
                conditions.is_empty()
            }
            other => matches!(other, Request::Get { .. }),
        };
        self.client.call_or_read::<service::Store>(&request, is_read).await
    }
}
