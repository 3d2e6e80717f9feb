//! Like parts, such as nodes, copies or zones, that fail and are repaired each on its own.

use crate::{Error, chain};

/// The largest cluster. A node runs at most one copy of a service, so it bounds copies too.
pub(crate) const MAX_PARTS: usize = 64;

/// Of one part, per second.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rates {
    pub(crate) failure: f64,
    pub(crate) repair: f64,
}

/// For each number of parts, the share of time for which exactly so many are up.
#[derive(Clone, Debug)]
pub(crate) struct Pool {
    shares: Vec<f64>,
    failure: f64,
}

/// Of a pool that has too few parts up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shortage {
    pub(crate) share: f64,
    /// How many begin in a second.
    pub(crate) frequency: f64,
}

impl Pool {
    pub(crate) fn solve(parts: usize, rates: Rates) -> Result<Self, Error> {
        let steady = chain::solve(parts, |up, moves| {
            moves.add(up as f64 * rates.failure, || up - 1);
            moves.add((parts - up) as f64 * rates.repair, || up + 1);
        })?;
        let shares = (0..=parts).map(|count| steady.share(|up| *up == count)).collect();
        Ok(Self { shares, failure: rates.failure })
    }

    pub(crate) fn exactly(&self, up: usize) -> f64 {
        self.shares.get(up).copied().unwrap_or(0.0)
    }

    pub(crate) fn fewer_than(&self, needed: usize) -> f64 {
        if needed >= self.shares.len() {
            return 1.0;
        }
        self.shares[..needed].iter().sum::<f64>().min(1.0)
    }

    /// A shortage begins when just enough parts are up, and one of them fails.
    pub(crate) fn shortage(&self, needed: usize) -> Shortage {
        let frequency = self.exactly(needed) * needed as f64 * self.failure;
        Shortage { share: self.fewer_than(needed), frequency }
    }
}
