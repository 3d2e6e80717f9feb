//! A node's own choices. They affect speed, never safety, and nodes need not agree on them.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// Without it every block comes from a recovery round.
    pub fast_lane: bool,
    pub heartbeat: Duration,
    /// A leader that says nothing for this long draws a complaint.
    pub leader_timeout: Duration,
    /// So does a bundle that waits eight times longer than bundles lately have, within these bounds.
    pub min_patience: Duration,
    pub max_patience: Duration,
    /// The least that a quorum of votes waits for the rest, before the slower commit path starts.
    pub grace: Duration,
    /// How far a block's time may be from this node's clock.
    pub clock_skew: Duration,
    /// How many undecided blocks a leader has out at once.
    pub pipeline: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            fast_lane: true,
            heartbeat: Duration::from_millis(100),
            leader_timeout: Duration::from_millis(500),
            min_patience: Duration::from_millis(200),
            max_patience: Duration::from_secs(2),
            grace: Duration::from_millis(5),
            clock_skew: Duration::from_secs(2),
            pipeline: 4,
        }
    }
}
