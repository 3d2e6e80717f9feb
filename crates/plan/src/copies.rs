//! A hosted service's copies: 2v + c + 1 of them, of which v + 1 must serve.
//!
//! Wrong answers are taken to be rare, so a copy that is up counts towards the v + 1.

use std::time::Duration;

use crate::pool::{MAX_PARTS, Pool, Rates};

/// The most crashes that a service is ever advised to tolerate.
pub(crate) const MAX_CRASHES: u16 = 15;

/// How long a copy serves, and how long it then takes to replace, whatever the cause.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CopyRates {
    pub mean_life: Duration,
    pub mean_repair: Duration,
}

impl Default for CopyRates {
    /// A copy whose machine has to be mended.
    fn default() -> Self {
        Self { mean_life: Duration::from_hours(30 * 24), mean_repair: Duration::from_hours(1) }
    }
}

pub(crate) fn copies_to_run(wrong: u16, crashes: u16) -> usize {
    2 * usize::from(wrong) + usize::from(crashes) + 1
}

pub(crate) fn copies_to_serve(wrong: u16) -> usize {
    usize::from(wrong) + 1
}

/// The fewest crashes, at most 15, that a service must tolerate beside `wrong` wrong values, for
/// enough of its copies to be up with this probability. The cluster's own outages are left aside.
///
/// None if no number will do, or if it would take more copies than the largest cluster has nodes.
/// Every machine gets the same answer, so a replicated service may call this.
pub fn crashes_for(availability: f64, wrong: u16, rates: &CopyRates) -> Option<u16> {
    // Only the ratio of the rates matters, and this way round a time of zero divides nothing.
    let (failure, repair) = (rates.mean_repair.as_secs_f64(), rates.mean_life.as_secs_f64());
    if repair == 0.0 {
        return (availability <= 0.0).then_some(0);
    }
    // A very rare outage rounds to none, which must not pass for certainty.
    if availability >= 1.0 && failure > 0.0 {
        return None;
    }
    let is_enough = |copies| {
        Pool::solve(copies, Rates { failure, repair })
            .is_ok_and(|pool| pool.fewer_than(copies_to_serve(wrong)) <= 1.0 - availability)
    };
    (0..=MAX_CRASHES)
        .take_while(|crashes| copies_to_run(wrong, *crashes) <= MAX_PARTS)
        .find(|crashes| is_enough(copies_to_run(wrong, *crashes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rates(life: u64, repair: u64) -> CopyRates {
        CopyRates { mean_life: Duration::from_secs(life), mean_repair: Duration::from_secs(repair) }
    }

    #[test]
    fn each_crash_tolerated_buys_what_the_binomial_says() {
        // One copy is down for a tenth of the time, so c + 1 are all down for 0.1^(c + 1).
        let crashes = |availability, wrong| crashes_for(availability, wrong, &rates(9, 1));
        assert_eq!([0.89, 0.91, 0.9989, 0.9991].map(|a| crashes(a, 0)), [0, 1, 2, 3].map(Some));
        // Two of three are up for 0.972 of the time, and two of four for 0.9963.
        assert_eq!([0.971, 0.973, 0.996, 0.997].map(|a| crashes(a, 1)), [0, 1, 1, 2].map(Some));
        assert_eq!(crashes_for(0.9999, 0, &CopyRates::default()), Some(1));
    }

    #[test]
    fn extremes_have_an_answer_or_none() {
        for availability in [1.0, 2.0, f64::NAN, f64::INFINITY] {
            assert_eq!(crashes_for(availability, 0, &rates(u64::MAX, 1)), None);
        }
        assert_eq!(crashes_for(0.0, 0, &CopyRates::default()), Some(0));
        assert_eq!(crashes_for(0.9, u16::MAX, &CopyRates::default()), None);
        assert_eq!(crashes_for(1.0, 1, &rates(1, 0)), Some(0));
        for hopeless in [rates(0, 0), rates(0, 1), rates(1, 100), rates(1, u64::MAX)] {
            assert_eq!(crashes_for(0.9, 20, &hopeless), None);
        }
    }
}
