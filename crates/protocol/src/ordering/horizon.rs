//! How far a node must execute before it answers a read that is not ordered.
//!
//! Before a block can be in any honest log, a quorum has voted for it or for a descendant, or has
//! reported in the epoch that it ends or is cut from. So of any quorum that is asked later, one honest
//! node has a horizon at or beyond that block.

use super::Ordering;

/// The furthest block that this node's promises can have helped to decide.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    epoch: u64,
    /// Past every slot, if it has reported.
    slot: u64,
}

impl Ordering {
    /// None while the node cannot be sure of what it has promised.
    pub fn horizon(&self) -> Option<Horizon> {
        let slot = match self.has_stopped() {
            true => u64::MAX,
            false => self.ballot.last_vote().slot.max(self.tip()),
        };
        let is_sure = self.may_promise() && !self.lags_its_records();
        is_sure.then_some(Horizon { epoch: self.epoch.number, slot })
    }

    /// Whether the log up to `position` has all that was decided within the horizon.
    pub fn covers(&self, position: u64, horizon: Horizon) -> bool {
        horizon.slot <= position
            || horizon.epoch < self.epoch.number && self.epoch.root.slot <= position
    }
}
