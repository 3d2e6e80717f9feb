//! How often to send heartbeats, so that lost messages are noticed soon enough.

use std::time::Duration;

use crate::{
    Error,
    loss::{Multicast, Outcome},
};

/// Longest first, over the range that a node's `ordering.heartbeat` may have.
const INTERVAL_MILLIS: [u64; 11] = [3000, 1000, 500, 200, 100, 50, 20, 10, 5, 2, 1];
/// Without a goal, how much slower than with the best interval a message may be.
const SLACK: f64 = 1.1;

#[derive(Clone, Debug, PartialEq)]
pub struct Advice {
    /// No heartbeats, and then ever shorter intervals.
    pub trials: Vec<(Option<Duration>, Outcome)>,
    pub best_seconds: f64,
    pub goal_seconds: f64,
    /// The longest interval with which the mean time to reach everyone meets the goal.
    pub interval: Option<Duration>,
}

pub fn advise(multicast: &Multicast, goal: Option<Duration>) -> Result<Advice, Error> {
    let intervals = INTERVAL_MILLIS.map(|millis| Some(Duration::from_millis(millis)));
    let trials = ([None].into_iter().chain(intervals))
        .map(|heartbeat| Ok((heartbeat, Multicast { heartbeat, ..*multicast }.solve()?)))
        .collect::<Result<Vec<_>, Error>>()?;
    let seconds = |trial: &(_, Outcome)| trial.1.stabilisation_seconds;
    let best_seconds = trials.iter().map(seconds).fold(f64::INFINITY, f64::min);
    let goal_seconds = goal.map_or(best_seconds * SLACK, |goal| goal.as_secs_f64());
    let interval = trials.iter().filter(|trial| seconds(trial) <= goal_seconds).find_map(|t| t.0);
    Ok(Advice { trials, best_seconds, goal_seconds, interval })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_is_the_longest_interval_that_meets_the_goal() {
        // A loss waits for a heartbeat instead of a message, which adds about loss * interval.
        let lossy = Multicast { loss: 0.01, ..Multicast::default() };
        let advice = advise(&lossy, Some(Duration::from_millis(18))).unwrap();
        assert_eq!(advice.interval, Some(Duration::from_millis(200)));
        assert!(advice.trials[0].1.stabilisation_seconds > 1.0);
    }

    #[test]
    fn no_heartbeat_makes_a_message_faster_than_the_channel() {
        let lossless = Multicast { loss: 0.0, ..Multicast::default() };
        assert_eq!(advise(&lossless, Some(Duration::from_millis(14))).unwrap().interval, None);
    }
}
