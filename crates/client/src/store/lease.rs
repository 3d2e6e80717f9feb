//! Leases, and keeping one alive in the background.

use std::time::Duration;

use quorate_replica::Refusal;
use quorate_services::store::{Request, Response};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{Lease, LeaseId, RETRY_PAUSE, Store, code, extract, is_refusal, millis};
use crate::Error;

/// A guard renews this often in each time to live, so that a renewal has most of one to succeed.
const RENEWALS_PER_TTL: u32 = 3;

impl Store {
    /// Starts a lease that ends after `ttl`, from 100 ms to 366 days, unless it is kept alive.
    pub async fn grant(&self, ttl: Duration) -> Result<Lease, Error> {
        self.call_for_lease(Request::Grant { ttl_ms: millis(ttl) }).await
    }

    /// Gives the lease its whole time to live again.
    pub async fn keep_alive(&self, lease: LeaseId) -> Result<Lease, Error> {
        self.call_for_lease(Request::KeepAlive { lease }).await
    }

    /// The lease as it stands. One that has ended is refused with [`code::NO_SUCH_LEASE`].
    pub async fn inspect_lease(&self, lease: LeaseId) -> Result<Lease, Error> {
        self.call_for_lease(Request::InspectLease { lease }).await
    }

    /// Ends the lease now, which deletes its keys and gives up its locks.
    pub async fn revoke(&self, lease: LeaseId) -> Result<(), Error> {
        extract!(self.call(Request::Revoke { lease }).await?, Response::Done => ())
    }

    /// Grants a lease, and keeps it alive for as long as the guard lives.
    ///
    /// This makes many requests, so it ignores any idempotency key.
    pub async fn hold_lease(&self, ttl: Duration) -> Result<LeaseGuard, Error> {
        let store = self.client.unkeyed().store();
        let asked_at = Instant::now();
        let lease = store.grant(ttl).await?;
        let (loss, lost) = watch::channel(None);
        let guard = LeaseGuard { store: store.clone(), id: lease.id, lost };
        tokio::spawn(async move {
            tokio::select! {
                cause = store.renew(lease, asked_at) => drop(loss.send(Some(cause))),
                () = loss.closed() => {}
            }
            // A lease that was given up for lost may still be alive, with others waiting on it.
            loss.closed().await;
            drop(store.revoke(lease.id).await);
        });
        Ok(guard)
    }

    /// Keeps the lease alive until it cannot, and returns why.
    ///
    /// Time is counted from when a renewal was *sent*, which is before the cluster ran it.
    async fn renew(&self, lease: Lease, mut renewed_at: Instant) -> Refusal {
        loop {
            sleep_until(renewed_at + lease.ttl / RENEWALS_PER_TTL).await;
            match timeout_at(renewed_at + lease.ttl, self.renew_once(lease.id)).await {
                Ok(Ok(asked_at)) => renewed_at = asked_at,
                Ok(Err(refusal)) => return refusal,
                Err(_) => {
                    let message = format!(
                        "lease {} could not be renewed within its time to live, so it may have ended",
                        lease.id
                    );
                    return Refusal::new(code::NO_SUCH_LEASE, message);
                }
            }
        }
    }

    async fn renew_once(&self, lease: LeaseId) -> Result<Instant, Refusal> {
        loop {
            let asked_at = Instant::now();
            match self.keep_alive(lease).await {
                Ok(_) => return Ok(asked_at),
                Err(Error::Refused(refusal)) => return Err(refusal),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn call_for_lease(&self, request: Request) -> Result<Lease, Error> {
        extract!(self.call(request).await?, Response::Lease(lease) => lease)
    }
}

/// A lease that is being kept alive.
///
/// Dropping the guard revokes the lease in the background, if the runtime lasts that long.
#[derive(Debug)]
#[must_use = "dropping the guard revokes the lease"]
pub struct LeaseGuard {
    store: Store,
    id: LeaseId,
    lost: watch::Receiver<Option<Refusal>>,
}

impl LeaseGuard {
    /// The lease, for [`Operation::lasting`](super::Operation::lasting).
    pub fn id(&self) -> LeaseId {
        self.id
    }

    /// Waits until the lease has ended, or a whole time to live has passed on this machine's
    /// clock without a renewal, and returns which. It can be cancelled and called again.
    pub async fn lost(&self) -> Refusal {
        let mut lost = self.lost.clone();
        let cause = lost.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        cause
            .unwrap_or_else(|| Refusal::new(code::NO_SUCH_LEASE, "the lease's runtime has stopped"))
    }

    /// Ends the lease now. It is not an error if it has already ended.
    pub async fn revoke(self) -> Result<(), Error> {
        match self.store.revoke(self.id).await {
            Err(error) if is_refusal(&error, code::NO_SUCH_LEASE) => Ok(()),
            result => result,
        }
    }
}
