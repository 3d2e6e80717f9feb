//! What becomes of a message. Every one is delayed on its own, so order is never kept.

use std::{collections::BTreeSet, time::Duration};

use fastrand::Rng;
use quorate_protocol::NodeId;

use crate::plan::{Plan, up_to};

/// How long a message that is held up may take.
const HOLD_UP: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub(crate) struct Network {
    pub(crate) stormy: bool,
    /// Senders and receivers. A cut may be one-way.
    pub(crate) cut: BTreeSet<(NodeId, NodeId)>,
}

impl Network {
    /// When each copy of a message arrives: there may be none, one or two.
    pub(crate) fn delays(&self, plan: &Plan, rng: &mut Rng) -> Vec<Duration> {
        let happens = |rng: &mut Rng, per_thousand| self.stormy && rng.u32(..1000) < per_thousand;
        let copies =
            if happens(rng, plan.lost) { 0 } else { 1 + u32::from(happens(rng, plan.duplicated)) };
        let delay = |_| {
            let longest = if happens(rng, plan.held_up) { HOLD_UP } else { plan.latency };
            up_to(rng, longest)
        };
        (0..copies).map(delay).collect()
    }
}
