//! Counting the memory that bodies take, so that slow callers cannot make it grow without bound.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;

/// A body up to this size is never refused for lack of room, so large ones cannot starve small
/// ones. The limit on connections bounds them.
pub(crate) const SMALL_BYTES: usize = 16 * 1024;

#[derive(Debug)]
pub(crate) struct Budget {
    limit: usize,
    spent: Arc<AtomicUsize>,
}

/// Bytes that count against a budget until this is dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    bytes: usize,
    spent: Arc<AtomicUsize>,
}

struct Charged {
    bytes: Bytes,
    _charge: Charge,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, spent: Arc::default() }
    }

    pub(crate) fn has_room(&self, bytes: usize) -> bool {
        self.spent.load(Relaxed).saturating_add(bytes) <= self.limit
    }

    /// This can overdraw, since the response to a write that has happened cannot be refused.
    pub(crate) fn charge(&self, bytes: usize) -> Charge {
        let mut charge = Charge { bytes: 0, spent: self.spent.clone() };
        charge.grow(bytes);
        charge
    }

    /// The same bytes, which count until the last reference to them is dropped.
    pub(crate) fn track(&self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Charged { _charge: self.charge(bytes.len()), bytes })
    }
}

impl Charge {
    pub(crate) fn grow(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.spent.fetch_add(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.spent.fetch_sub(self.bytes, Relaxed);
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_count_until_their_last_part_is_dropped() {
        let budget = Budget::new(4);
        let tail = budget.track("12345".into()).slice(4..);
        assert!(!budget.has_room(0));
        drop(tail);
        assert!(budget.has_room(4) && !budget.has_room(5));
    }
}
