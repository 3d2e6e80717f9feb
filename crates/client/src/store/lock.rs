//! Locks with fencing tokens.

use std::{future, time::Duration};

use quorate_replica::Refusal;
use quorate_services::store::{self as service, Request, Response, lock_topic};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};

use super::{
    Condition, Holder, LeaseGuard, LeaseId, RETRY_PAUSE, Store, Transaction, code, extract, millis,
};
use crate::{Error, Topics};

/// How to take a lock.
#[derive(Clone, Copy, Debug)]
pub struct LockOptions {
    ttl: Duration,
    wait: Duration,
}

impl Default for LockOptions {
    fn default() -> Self {
        Self { ttl: Duration::from_secs(10), wait: Duration::MAX }
    }
}

impl LockOptions {
    /// How long the lock outlives a holder that dies. The default is ten seconds.
    #[must_use]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// How long to wait in line before being refused with [`code::LOCK_HELD`]. Zero only tries.
    /// By default there is no limit.
    #[must_use]
    pub fn wait(mut self, wait: Duration) -> Self {
        self.wait = wait;
        self
    }
}

impl Store {
    /// Takes a lock under a lease of its own, which is kept alive for as long as the guard lives.
    ///
    /// If this fails or is cancelled the lease is revoked, or else runs out, so a caller that has
    /// given up does not keep the lock. It makes many requests, and ignores any idempotency key.
    pub async fn lock(
        &self,
        name: impl Into<String>,
        options: LockOptions,
    ) -> Result<LockGuard, Error> {
        let lock = self.lock_unless(name, options, future::pending::<()>()).await?;
        Ok(lock.expect("it is never interrupted"))
    }

    /// [`Self::lock`], unless `interrupt` completes first. Unlike cancelling, that returns only
    /// once it has left the line, which a program that is about to exit needs.
    pub async fn lock_unless(
        &self,
        name: impl Into<String>,
        options: LockOptions,
        interrupt: impl Future,
    ) -> Result<Option<LockGuard>, Error> {
        let (store, name) = (self.client.unkeyed().store(), name.into());
        let lease = store.hold_lease(options.ttl).await?;
        let token = tokio::select! {
            biased;
            cause = lease.lost() => return Err(cause.into()),
            _ = interrupt => Ok(None),
            token = store.keep_asking(&name, lease.id(), options.wait) => token.map(Some),
        };
        if let Ok(Some(token)) = token {
            return Ok(Some(LockGuard { store, name, token, lease }));
        }
        drop(lease.revoke().await);
        token.map(|_| None)
    }

    /// Asking again under one lease is safe, so an unknown outcome need not end the wait.
    async fn keep_asking(&self, name: &str, lease: LeaseId, wait: Duration) -> Result<u64, Error> {
        let started = Instant::now();
        loop {
            match self.acquire(name, lease, wait.saturating_sub(started.elapsed())).await {
                Err(Error::OutcomeUnknown(_)) if started.elapsed() < wait => {
                    sleep(RETRY_PAUSE).await;
                }
                result => return result,
            }
        }
    }

    /// Takes a lock under a lease that the caller keeps alive, and returns the fencing token.
    ///
    /// It waits in line for `wait`, on top of the call's timeout. The lease is the holder: asking
    /// again under it gives the same token, or takes over the same place in line.
    ///
    /// Cancelling this leaves the line, unless the call has an idempotency key; and the lock may
    /// have been granted first. To be sure of not holding it, revoke the lease, as
    /// [`Self::lock`] does.
    pub async fn acquire(
        &self,
        name: impl Into<String>,
        lease: LeaseId,
        wait: Duration,
    ) -> Result<u64, Error> {
        let name = name.into();
        let wait_ms = Some(millis(wait)).filter(|wait_ms| *wait_ms < u64::MAX);
        let patient = self.client.within(self.client.timeout().saturating_add(wait)).store();
        // A retry under an idempotency key must be the same request, and find it still in line.
        let attempt =
            (!self.client.is_keyed()).then(|| getrandom::u64().expect("the system has entropy"));
        let request =
            attempt.map(|attempt| Request::Withdraw { name: name.clone(), lease, attempt });
        let mut withdrawal = OnDrop { store: self, request };
        let attempt = attempt.unwrap_or(0);
        let response = patient.call(Request::Lock { name, lease, wait_ms, attempt }).await;
        withdrawal.request = None;
        extract!(response?, Response::Locked { token } => token)
    }

    /// Releases a lock, or is refused with [`code::NOT_HOLDER`] if it is not held with `token`.
    pub async fn unlock(&self, name: impl Into<String>, token: u64) -> Result<(), Error> {
        let request = Request::Unlock { name: name.into(), token };
        extract!(self.call(request).await?, Response::Done => ())
    }

    /// Who holds the lock, if anyone does.
    pub async fn holder(&self, name: impl Into<String>) -> Result<Option<Holder>, Error> {
        let request = Request::InspectLock { name: name.into() };
        extract!(self.call(request).await?, Response::Holder(holder) => holder)
    }
}

/// Sends a request in the background if it still has one when it is dropped.
struct OnDrop<'a> {
    store: &'a Store,
    request: Option<Request>,
}

impl Drop for OnDrop<'_> {
    fn drop(&mut self) {
        if let (Some(request), Ok(runtime)) = (self.request.take(), Handle::try_current()) {
            let store = self.store.client.unkeyed().store();
            runtime.spawn(async move { store.call(request).await });
        }
    }
}

/// A lock that was taken.
///
/// No guard can prove that its lock is *still* held: the program may be paused past the lease's
/// end just after looking. So make writes to the store depend on [`Self::condition`], and give
/// other systems [`Self::token`], for them to refuse any token below one that they have seen.
///
/// Dropping the guard releases the lock in the background, if the runtime lasts that long.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct LockGuard {
    store: Store,
    name: String,
    token: u64,
    lease: LeaseGuard,
}

impl LockGuard {
    /// The fencing token, which is greater than that of every earlier holder of this lock.
    pub fn token(&self) -> u64 {
        self.token
    }

    /// The lease under which the lock is held. Keys put on it go when the lock is released.
    pub fn lease(&self) -> LeaseId {
        self.lease.id()
    }

    /// The condition that this hold has not ended.
    pub fn condition(&self) -> Condition {
        Condition::holds(&self.name, self.token)
    }

    /// Waits until the lock has passed from this guard, or its lease may have ended, and returns
    /// which. It can be cancelled and called again.
    pub async fn lost(&self) -> Refusal {
        tokio::select! {
            cause = self.lease.lost() => cause,
            () = self.passed_on() => {
                Refusal::new(code::NOT_HOLDER, "it was unlocked from elsewhere, or its lease ended")
            }
        }
    }

    /// Any event of the lock after a revision at which it was ours means that it no longer is.
    async fn passed_on(&self) {
        let mut ours_at = self.token;
        loop {
            let topics = Topics::exactly(lock_topic(&self.name));
            if let Ok(mut feed) = self.store.client.follow::<service::Store>(topics, ours_at)
                && feed.next().await.is_ok()
            {
                return;
            }
            sleep(RETRY_PAUSE).await;
            match self.store.transact(Transaction::new().when(self.condition())).await {
                Ok(checked) if checked.succeeded => ours_at = checked.revision,
                Ok(_) => return,
                Err(_) => {}
            }
        }
    }

    /// Releases the lock and ends its lease.
    pub async fn release(self) -> Result<(), Error> {
        self.lease.revoke().await
    }
}
