//! Bundles that this node has and the log does not.
//!
//! A bundle *waits* only while it is next in its session. One that is ahead of its turn is set
//! aside, where it cannot cause a complaint; an honest client's is there only because this node
//! has yet to execute the one before. Those have room of their own, so they crowd out none that wait.

use std::{collections::BTreeMap, time::Duration};

use quorate_crypto::PublicKey;

use super::block::{MAX_BUNDLES, MAX_WEIGHT};
use crate::{Bundle, Instant, SessionKey};

/// Past these a bundle is turned away. A signer may have about as much as a leader has in flight.
const POOL_BYTES: usize = 32 << 20;
const SIGNER_BYTES: usize = 4 * (MAX_WEIGHT + BUNDLE_OVERHEAD);
const BUNDLE_OVERHEAD: usize = 1024;
/// How long a bundle that is ahead of its turn is kept.
const AHEAD_LIFE: Duration = Duration::from_secs(5);

#[derive(Debug)]
struct Pooled {
    bundle: Bundle,
    since: Instant,
}

#[derive(Debug, Default)]
struct Charges {
    by_signer: BTreeMap<PublicKey, usize>,
    total: usize,
}

impl Charges {
    fn has_room_for(&self, bundle: &Bundle) -> bool {
        let signers = self.by_signer.get(&bundle.signer()).copied().unwrap_or(0);
        self.total + cost(bundle) <= POOL_BYTES && signers + cost(bundle) <= SIGNER_BYTES
    }

    fn charge(&mut self, bundle: &Bundle) {
        *self.by_signer.entry(bundle.signer()).or_default() += cost(bundle);
        self.total += cost(bundle);
    }

    fn refund(&mut self, bundle: &Bundle) {
        self.total -= cost(bundle);
        let charge = self.by_signer.get_mut(&bundle.signer()).expect("the signer was charged");
        *charge -= cost(bundle);
        if *charge == 0 {
            self.by_signer.remove(&bundle.signer());
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// By ticket, so oldest first.
    waiting: BTreeMap<u64, Pooled>,
    tickets: BTreeMap<SessionKey, u64>,
    next_ticket: u64,
    /// The bundles before this ticket have been passed on to the peers.
    forwarded: u64,
    /// Those from this ticket on have come since [`Self::take_fresh`].
    fresh: u64,
    ahead: BTreeMap<SessionKey, Pooled>,
    waiting_charges: Charges,
    ahead_charges: Charges,
}

impl Pool {
    /// Whether the bundle can wait here. One that is ahead of its turn may be dropped instead.
    pub(super) fn has_room_for(&self, bundle: &Bundle, next: u64) -> bool {
        bundle.number() != next || self.waiting_charges.has_room_for(bundle)
    }

    pub(super) fn holds(&self, session: SessionKey, number: u64) -> bool {
        let waiting = self.tickets.get(&session).map(|ticket| &self.waiting[ticket]);
        waiting.into_iter().chain(self.ahead.get(&session)).any(|p| p.bundle.number() == number)
    }

    /// `next` is the number that the bundle's session expects.
    pub(super) fn admit(&mut self, bundle: Bundle, next: u64, now: Instant) {
        let session = bundle.session_key();
        let is_next = bundle.number() == next && !self.tickets.contains_key(&session);
        if is_next && self.waiting_charges.has_room_for(&bundle) {
            self.waiting_charges.charge(&bundle);
            self.tickets.insert(session, self.next_ticket);
            self.waiting.insert(self.next_ticket, Pooled { bundle, since: now });
            self.next_ticket += 1;
        } else if bundle.number() > next && self.ahead_charges.has_room_for(&bundle) {
            self.ahead_charges.charge(&bundle);
            let replaced = self.ahead.insert(session, Pooled { bundle, since: now });
            replaced.inspect(|replaced| self.ahead_charges.refund(&replaced.bundle));
        }
    }

    fn take_waiting_if(
        &mut self,
        session: SessionKey,
        condition: impl FnOnce(&Bundle) -> bool,
    ) -> Option<Pooled> {
        let ticket = *self.tickets.get(&session).filter(|t| condition(&self.waiting[t].bundle))?;
        self.tickets.remove(&session);
        self.waiting.remove(&ticket).inspect(|pooled| self.waiting_charges.refund(&pooled.bundle))
    }

    /// Returns when the bundle began to wait, if it was waiting.
    pub(super) fn delivered(&mut self, bundle: &Bundle) -> Option<Instant> {
        let pooled = self.take_waiting_if(bundle.session_key(), |b| b.hash() == bundle.hash());
        pooled.map(|pooled| pooled.since)
    }

    /// Execution has shown that `session` now expects `next`.
    pub(super) fn settle(&mut self, session: SessionKey, next: u64, now: Instant) {
        self.take_waiting_if(session, |bundle| bundle.number() != next);
        if self.ahead.get(&session).is_some_and(|pooled| pooled.bundle.number() <= next)
            && let Some(pooled) = self.ahead.remove(&session)
        {
            self.ahead_charges.refund(&pooled.bundle);
            self.admit(pooled.bundle, next, now);
        }
    }

    pub(super) fn drop_stale(&mut self, now: Instant) {
        let stale = self.ahead.extract_if(.., |_, pooled| now.since(pooled.since) > AHEAD_LIFE);
        for (_, pooled) in stale.collect::<Vec<_>>() {
            self.ahead_charges.refund(&pooled.bundle);
        }
    }

    /// A block's worth of the oldest bundles from `ticket` on, and the ticket after them.
    pub(super) fn oldest_from(&self, ticket: u64) -> (Vec<Bundle>, u64) {
        let (mut bundles, mut weight, mut after) = (Vec::new(), 0, ticket);
        for (ticket, pooled) in self.waiting.range(ticket..).take(MAX_BUNDLES) {
            weight += pooled.bundle.weight();
            if weight > MAX_WEIGHT {
                break;
            }
            bundles.push(pooled.bundle.clone());
            after = ticket + 1;
        }
        (bundles, after)
    }

    /// When the oldest waiting bundle began to wait.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        self.waiting.values().next().map(|pooled| pooled.since)
    }

    /// When the oldest bundle that has not been passed on began to wait.
    pub(super) fn unforwarded_since(&self) -> Option<Instant> {
        self.waiting.range(self.forwarded..).next().map(|(_, pooled)| pooled.since)
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = &Bundle> {
        self.waiting.values().map(|pooled| &pooled.bundle)
    }

    pub(super) fn take_unforwarded(&mut self) -> Option<Bundle> {
        let (ticket, pooled) = self.waiting.range(self.forwarded..).next()?;
        self.forwarded = ticket + 1;
        Some(pooled.bundle.clone())
    }

    /// The bundles that have begun to wait since the last call, if they are `wanted`.
    pub(super) fn take_fresh(&mut self, wanted: bool) -> Vec<Bundle> {
        let first = std::mem::replace(&mut self.fresh, self.next_ticket);
        self.waiting.range(first..).take_while(|_| wanted).map(|(_, p)| p.bundle.clone()).collect()
    }
}

fn cost(bundle: &Bundle) -> usize {
    bundle.weight() + BUNDLE_OVERHEAD
}
