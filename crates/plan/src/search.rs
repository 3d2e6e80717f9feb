//! The smallest cluster, and then the fewest copies, that meet a target.

use std::time::Duration;

use crate::{
    Error,
    cluster::{Forecast, Model, Threshold},
    copies::{MAX_CRASHES, copies_to_run, copies_to_serve},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    /// The largest share of time without service.
    pub unavailability: f64,
    /// The longest mean response.
    pub response: Option<Duration>,
}

/// The faults of its copies that a hosted service tolerates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tolerance {
    pub wrong: u16,
    pub crashes: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub nodes: Threshold,
    pub service: Option<Tolerance>,
    pub forecast: Forecast,
    pub meets_target: bool,
}

impl Tolerance {
    pub fn copies(self) -> Threshold {
        Threshold {
            all: copies_to_run(self.wrong, self.crashes),
            needed: copies_to_serve(self.wrong),
        }
    }
}

impl Target {
    fn is_met_by(&self, forecast: &Forecast) -> bool {
        let longest = self.response.map_or(f64::MAX, |response| response.as_secs_f64());
        forecast.downtime.total() <= self.unavailability && forecast.response_seconds <= longest
    }
}

/// Each of `clusters` in turn, with every number of copies that fits it, from the `least` that the
/// service must have. With the clusters in order of size, the first to meet the target is the plan.
///
/// All are tried, since with zones a larger cluster is not always a better one.
pub fn candidates(
    model: &Model,
    clusters: impl IntoIterator<Item = Threshold>,
    least: Option<Tolerance>,
    target: &Target,
) -> Result<Vec<Candidate>, Error> {
    let services = least.map_or(vec![None], |least| {
        let crashes = least.crashes..=MAX_CRASHES.max(least.crashes);
        crashes.map(|crashes| Some(Tolerance { crashes, ..least })).collect()
    });
    let mut candidates = Vec::new();
    for nodes in clusters {
        for &service in &services {
            let copies = service.map(Tolerance::copies);
            if copies.is_none_or(|copies| copies.all <= nodes.all) {
                let forecast = model.forecast(nodes, copies)?;
                let meets_target = target.is_met_by(&forecast);
                candidates.push(Candidate { nodes, service, forecast, meets_target });
            }
        }
    }
    Ok(candidates)
}
