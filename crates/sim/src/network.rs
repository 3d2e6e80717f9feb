//! What becomes of a message. Every one is delayed on its own, so order is never kept.

use std::{collections::BTreeSet, time::Duration};

use fastrand::Rng;
use quorate_protocol::NodeId;
use quorate_replica::PeerMessage;

use crate::plan::{Plan, up_to};

/// Whether a message gets from one node to another.
pub(crate) type Filter = Box<dyn FnMut(NodeId, NodeId, &PeerMessage) -> bool>;

/// How long a message that is held up may take.
const HOLD_UP: Duration = Duration::from_millis(400);

pub(crate) struct Network {
    pub(crate) stormy: bool,
    /// Senders and receivers. A cut may be one-way.
    pub(crate) cut: BTreeSet<(NodeId, NodeId)>,
    /// A script's choice of what else is lost.
    pub(crate) filter: Option<Filter>,
    /// How much has been sent, on all links.
    pub(crate) bytes: u64,
}

impl Network {
    pub(crate) fn passes(&mut self, from: NodeId, to: NodeId, message: &PeerMessage) -> bool {
        !self.cut.contains(&(from, to))
            && self.filter.as_mut().is_none_or(|passes| passes(from, to, message))
    }

    /// When each copy of a message arrives: there may be none, one or two.
    pub(crate) fn delays(&self, plan: &Plan, rng: &mut Rng) -> [Option<Duration>; 2] {
        let happens = |rng: &mut Rng, per_thousand| self.stormy && rng.u32(..1000) < per_thousand;
        let arrives = !happens(rng, plan.lost);
        [arrives, arrives && happens(rng, plan.duplicated)].map(|arrives| {
            let longest = if happens(rng, plan.held_up) { HOLD_UP } else { plan.latency };
            arrives.then(|| plan.distance + up_to(rng, longest))
        })
    }
}
