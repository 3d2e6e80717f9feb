//! What the replica offers to the work that its node does outside the log.
//!
//! That work is derived from the state, so nothing of it needs to be remembered across a restart or
//! a transfer: whoever does it looks again whenever the service has changed. Its results come back
//! as requests under the node's own credential.

use std::collections::{BTreeMap, BTreeSet};

use quorate_protocol::{Instant, Notary};

use super::Replica;
use crate::View;

/// Several times as many as there can be members.
const MAX_PULSES: usize = 16 * 1024;

#[derive(Debug, Default)]
pub(super) struct Outside {
    pub(super) changed: BTreeSet<&'static str>,
    pub(super) directories: Vec<String>,
    pulses: BTreeMap<u64, Instant>,
}

impl Outside {
    pub(super) fn hear(&mut self, member: u64, now: Instant) {
        if self.pulses.len() < MAX_PULSES || self.pulses.contains_key(&member) {
            self.pulses.insert(member, now);
        }
    }
}

impl Replica {
    /// Whether the service's state has changed since this was last asked.
    pub fn take_changed(&mut self, service: &str) -> bool {
        self.outside.changed.remove(service)
    }

    /// Reads a service's state as of the last block executed. None while the state is under repair,
    /// which ends with a change.
    pub fn look<T>(&self, service: &str, read: impl FnOnce(View<'_>) -> T) -> Option<T> {
        let view = self.executor.view(service);
        // The reading itself may be what finds the damage.
        self.is_serving().then(|| read(view)).filter(|_| self.is_serving())
    }

    /// The members that have been heard since this was last asked, and when.
    pub fn take_pulses(&mut self) -> BTreeMap<u64, Instant> {
        std::mem::take(&mut self.outside.pulses)
    }

    /// A bundle that a clone of this has verified, on any thread, costs the replica no second check.
    pub fn notary(&self) -> &Notary {
        &self.notary
    }

    /// Sets the ACME directories that the node's status lists.
    pub fn advertise(&mut self, directories: Vec<String>) {
        self.outside.directories = directories;
    }
}
