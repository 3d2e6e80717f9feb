//! Zones, whose outages take all their nodes and copies at once.
//!
//! Nodes are dealt out to the zones in turn, and copies likewise, so there are at most three kinds
//! of zone. Those of one kind are a `Pool`, and an outlook is how many of each kind are up.

use std::collections::BTreeMap;

use crate::{
    Error,
    pool::{Pool, Rates},
};

/// What some zones hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Holding {
    pub(crate) nodes: usize,
    pub(crate) copies: usize,
}

/// One combination of zones that are up.
#[derive(Clone, Debug)]
pub(crate) struct Outlook {
    pub(crate) share: f64,
    pub(crate) reachable: Holding,
    /// What the next outage may take, and how often a second.
    pub(crate) threats: Vec<(Holding, f64)>,
}

impl Outlook {
    /// Where there are no zones to lose.
    pub(crate) fn certain(reachable: Holding) -> Self {
        Self { share: 1.0, reachable, threats: Vec::new() }
    }
}

impl Holding {
    pub(crate) fn without(self, lost: Self) -> Self {
        Self { nodes: self.nodes - lost.nodes, copies: self.copies - lost.copies }
    }
}

pub(crate) fn outlooks(all: Holding, zones: usize, rates: Rates) -> Result<Vec<Outlook>, Error> {
    let mut kinds = BTreeMap::new();
    for zone in 0..zones {
        let dealt = |count: usize| count / zones + usize::from(zone < count % zones);
        let kind = Holding { nodes: dealt(all.nodes), copies: dealt(all.copies) };
        *kinds.entry(kind).or_insert(0) += 1;
    }
    let mut outlooks = vec![Outlook::certain(all)];
    for (kind, count) in kinds {
        let pool = Pool::solve(count, rates)?;
        let extend = |outlook: &Outlook, up: usize| {
            let down = count - up;
            let lost = Holding { nodes: kind.nodes * down, copies: kind.copies * down };
            let threat = (up > 0).then_some((kind, up as f64 * rates.failure));
            Outlook {
                share: outlook.share * pool.exactly(up),
                reachable: outlook.reachable.without(lost),
                threats: outlook.threats.iter().copied().chain(threat).collect(),
            }
        };
        outlooks = (outlooks.iter())
            .flat_map(|outlook| (0..=count).map(move |up| extend(outlook, up)))
            .collect();
    }
    Ok(outlooks)
}
