//! Quorate's own cluster, with or without a hosted service on it.
//!
//! Requests are served while a quorum of nodes is up, the leader is not being replaced, and enough
//! copies are up. Zones, nodes and copies fail independently, so the whole chain is a product of
//! small ones: for each outlook of the zones, we ask the pools of nodes and copies that are left.
//! A copy really dies with its node, so that their outages overlap more than they do here, and the
//! model errs towards downtime.

#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::{
    CopyRates, Error, chain,
    error::{rate, require},
    pool::{MAX_PARTS, Pool, Rates, Shortage},
    zones::{Holding, Outlook, outlooks},
};

const MAX_ZONES: usize = 16;

/// The mean times for which one node, or one zone, is up and then down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cycle {
    pub life: Duration,
    pub repair: Duration,
}

/// Where a cluster runs, and what is asked of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conditions {
    pub node: Cycle,
    pub copy: CopyRates,
    /// How many there are. None leaves out every failure that nodes share.
    pub zones: Option<(usize, Cycle)>,
    /// How long nothing is ordered after the leader dies.
    pub stall: Duration,
    pub workload: Workload,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Workload {
    /// Requests a second.
    pub load: f64,
    /// The most requests a second that the cluster can serve.
    pub capacity: f64,
    /// What a request takes when it is the only one.
    pub lone_request: Duration,
}

/// Of `all` nodes or copies, so many are `needed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threshold {
    pub all: usize,
    pub needed: usize,
}

/// Shares of time without service. A moment with several causes goes to the first that suffices.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Downtime {
    pub zones: f64,
    pub nodes: f64,
    pub copies: f64,
    pub stalls: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Forecast {
    pub downtime: Downtime,
    /// The mean while there is service. Infinite if the load is not under the capacity.
    pub serving_response_seconds: f64,
    /// The mean of all requests, with those that wait for an outage to end.
    pub response_seconds: f64,
}

/// The conditions, with the pools of every size solved once.
#[derive(Debug)]
pub struct Model {
    node_pools: Vec<Pool>,
    copy_pools: Vec<Pool>,
    zones: Option<(usize, Rates)>,
    /// Of the time in which a leader can be replaced.
    stalled_share: f64,
    stall_seconds: f64,
    serving_response_seconds: f64,
}

impl Downtime {
    pub fn total(&self) -> f64 {
        (self.zones + self.nodes + self.copies + self.stalls).min(1.0)
    }
}

impl Workload {
    /// A lone request's time, and the wait in an M/M/1 queue.
    fn response_seconds(&self) -> Result<f64, Error> {
        require((0.0..=1e12).contains(&self.load), "the load", "from 0 to 1e12 a second")?;
        let is_sane = (1e-6..=1e12).contains(&self.capacity);
        require(is_sane, "the capacity", "from 1e-6 to 1e12 a second")?;
        rate("a lone request's time", self.lone_request)?;
        let wait = self.load / self.capacity / (self.capacity - self.load).max(0.0);
        Ok(self.lone_request.as_secs_f64() + wait)
    }
}

impl Model {
    pub fn new(conditions: &Conditions) -> Result<Self, Error> {
        let Conditions { node, copy, zones, stall, workload } = *conditions;
        let node = Rates {
            failure: rate("a node's life", node.life)?,
            repair: rate("a node's repair time", node.repair)?,
        };
        let copy = Rates {
            failure: rate("a copy's life", copy.mean_life)?,
            repair: rate("a copy's repair time", copy.mean_repair)?,
        };
        let zones = zones.map(|(count, zone)| {
            let range = format_args!("from 1 to {MAX_ZONES}");
            require((1..=MAX_ZONES).contains(&count), "the number of zones", range)?;
            let failure = rate("a zone's life", zone.life)?;
            Ok((count, Rates { failure, repair: rate("a zone's repair time", zone.repair)? }))
        });
        let zones = zones.transpose()?;

        let leader_loss = node.failure + zones.map_or(0.0, |(_, zone)| zone.failure);
        let leader_change = rate("the stall", stall)?;
        let leader = chain::solve(false, |is_stalled, moves| {
            moves.add(if is_stalled { leader_change } else { leader_loss }, || !is_stalled);
        })?;
        let pools = |rates| (0..=MAX_PARTS).map(move |parts| Pool::solve(parts, rates));
        Ok(Self {
            serving_response_seconds: workload.response_seconds()?,
            node_pools: pools(node).collect::<Result<_, _>>()?,
            copy_pools: pools(copy).collect::<Result<_, _>>()?,
            zones,
            stalled_share: leader.share(|is_stalled| *is_stalled),
            stall_seconds: stall.as_secs_f64(),
        })
    }

    /// Without `copies`, it is of what the nodes serve themselves.
    pub fn forecast(&self, nodes: Threshold, copies: Option<Threshold>) -> Result<Forecast, Error> {
        let copies = copies.unwrap_or(Threshold { all: 0, needed: 0 });
        let range = format_args!("from 1 to {MAX_PARTS}");
        require((1..=MAX_PARTS).contains(&nodes.all), "the number of nodes", range)?;
        require((1..=nodes.all).contains(&nodes.needed), "a quorum", "some of the nodes")?;
        let fits = copies.needed <= copies.all && copies.all <= nodes.all;
        require(fits, "the copies", "at least as many as must serve, and at most one a node")?;

        let all = Holding { nodes: nodes.all, copies: copies.all };
        let needed = Holding { nodes: nodes.needed, copies: copies.needed };
        let outlooks = match self.zones {
            Some((count, rates)) => outlooks(all, count, rates)?,
            None => vec![Outlook::certain(all)],
        };
        let (mut downtime, mut outages_a_second) = (Downtime::default(), 0.0);
        for outlook in &outlooks {
            self.add_downtime(&mut downtime, outlook, needed);
            outages_a_second += outlook.share * self.outages_a_second(outlook, needed);
        }
        // A request that meets an outage waits for the rest of it. If lengths are exponential, that
        // is as long as a whole one. Stalls are far shorter than the others, so they count apart.
        let outages = downtime.zones + downtime.nodes + downtime.copies;
        let outage_seconds = if outages > 0.0 { outages / outages_a_second } else { 0.0 };
        let waiting = outages * outage_seconds + downtime.stalls * self.stall_seconds;
        let serving_response_seconds = self.serving_response_seconds;
        let response_seconds = serving_response_seconds + waiting;
        Ok(Forecast { downtime, serving_response_seconds, response_seconds })
    }

    fn add_downtime(&self, downtime: &mut Downtime, outlook: &Outlook, needed: Holding) {
        let Outlook { share, reachable, .. } = *outlook;
        if reachable.nodes < needed.nodes || reachable.copies < needed.copies {
            downtime.zones += share;
            return;
        }
        let nodes = &self.node_pools[reachable.nodes];
        let no_quorum = nodes.fewer_than(needed.nodes);
        let no_copies = self.copy_pools[reachable.copies].fewer_than(needed.copies);
        // With no node to spare, a leader's death is the loss of the quorum, and is counted there.
        let has_spare = 1.0 - nodes.fewer_than(needed.nodes + 1);
        downtime.nodes += share * no_quorum;
        downtime.copies += share * (1.0 - no_quorum) * no_copies;
        downtime.stalls += share * has_spare * (1.0 - no_copies) * self.stalled_share;
    }

    /// By the failure of a node, a copy or a zone.
    fn outages_a_second(&self, outlook: &Outlook, needed: Holding) -> f64 {
        let now = self.shortage(outlook.reachable, needed);
        let by_zones = outlook.threats.iter().map(|&(lost, rate)| {
            let then = self.shortage(outlook.reachable.without(lost), needed);
            rate * (then.share - now.share).max(0.0)
        });
        now.frequency + by_zones.sum::<f64>()
    }

    /// Of nodes or copies, while no zone comes or goes.
    fn shortage(&self, reachable: Holding, needed: Holding) -> Shortage {
        let nodes = self.node_pools[reachable.nodes].shortage(needed.nodes);
        let copies = self.copy_pools[reachable.copies].shortage(needed.copies);
        let (has_nodes, has_copies) = (1.0 - nodes.share, 1.0 - copies.share);
        Shortage {
            share: nodes.share + has_nodes * copies.share,
            frequency: nodes.frequency * has_copies + copies.frequency * has_nodes,
        }
    }
}
