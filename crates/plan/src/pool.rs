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
pub(crate) struct Pool(Vec<f64>);

impl Pool {
    pub(crate) fn solve(parts: usize, rates: Rates) -> Result<Self, Error> {
        let steady = chain::solve(parts, |up, moves| {
            moves.add(up as f64 * rates.failure, || up - 1);
            moves.add((parts - up) as f64 * rates.repair, || up + 1);
        })?;
        Ok(Self((0..=parts).map(|count| steady.share(|up| *up == count)).collect()))
    }

    pub(crate) fn fewer_than(&self, needed: usize) -> f64 {
        self.0.iter().take(needed).sum::<f64>().min(1.0)
    }
}
