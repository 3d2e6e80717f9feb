//! What a seed decides before its run begins.

use std::{collections::BTreeMap, fmt, time::Duration};

use fastrand::Rng;
use quorate_protocol::{NodeId, Quorums, ordering::Config};
use quorate_replica::{Rules, Treachery};

/// Nodes, Byzantine faults and crashes. The default cluster comes up most often.
const SIZES: [(usize, usize, usize); 10] = [
    (1, 0, 0),
    (3, 0, 1),
    (3, 0, 1),
    (4, 1, 0),
    (4, 1, 0),
    (4, 1, 0),
    (4, 1, 0),
    (5, 1, 0),
    (6, 1, 1),
    (7, 2, 0),
];

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) quorums: Quorums,
    pub(crate) traitors: BTreeMap<NodeId, Treachery>,
    /// Honest nodes that are down for the whole of the calm.
    pub(crate) doomed: Vec<NodeId>,
    /// An honest node whose state now and then goes wrong, on disk or in execution.
    pub(crate) unlucky: Option<NodeId>,
    pub(crate) ordering: Config,
    pub(crate) rules: Rules,
    pub(crate) storm: Duration,
    /// The mean time between the storm's blows: crashes, partitions and their ends.
    pub(crate) blow_gap: Duration,
    /// Of messages during the storm, per thousand.
    pub(crate) lost: u32,
    pub(crate) duplicated: u32,
    pub(crate) held_up: u32,
    /// The longest that a message, a sync and a checkpoint's write usually take.
    pub(crate) latency: Duration,
    pub(crate) sync: Duration,
    pub(crate) job: Duration,
    pub(crate) clock_skew: Duration,
    /// The longest that a user pauses between requests.
    pub(crate) think: Duration,
}

impl Plan {
    pub(crate) fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let millis = |rng: &mut Rng, choices: &[u64]| Duration::from_millis(pick(rng, choices));
        let (nodes, byzantine, crashes) = pick(rng, &SIZES);
        let mut ids: Vec<NodeId> = (1..).take(nodes).map(NodeId).collect();
        // Left unshuffled, the first leader is the first traitor.
        if rng.bool() {
            rng.shuffle(&mut ids);
        }
        let traitors = if rng.u32(..4) == 0 { 0 } else { byzantine };
        let doomed = rng.usize(..=byzantine + crashes - traitors);

        let mut ordering =
            Config { fast_lane: rng.u32(..6) > 0, pipeline: rng.u64(1..=8), ..Config::default() };
        if rng.u32(..5) == 0 {
            // No leader is ever quick enough, so only the recovery round can make progress.
            let impatient = millis(rng, &[2, 10]);
            (ordering.min_patience, ordering.max_patience) = (impatient, impatient);
        }
        Self {
            seed,
            quorums: Quorums::new(nodes, byzantine, crashes).expect("the sizes are legal"),
            traitors: ids[..traitors].iter().map(|id| (*id, pick(rng, &Treachery::ALL))).collect(),
            doomed: ids[traitors..][..doomed].to_vec(),
            unlucky: (traitors + doomed < byzantine).then(|| ids[nodes - 1]),
            ordering,
            rules: Rules {
                checkpoint_blocks: pick(rng, &[2, 5, 20, 200]),
                checkpoint_bytes: pick(rng, &[30_000, 1 << 20]),
                ..Rules::default()
            },
            storm: millis(rng, &[1000, 2000, 4000]),
            blow_gap: millis(rng, &[30, 150, 600]),
            lost: pick(rng, &[0, 0, 5, 50, 200]),
            duplicated: pick(rng, &[0, 20]),
            held_up: pick(rng, &[0, 10, 100]),
            latency: millis(rng, &[1, 4, 20]),
            sync: millis(rng, &[1, 4, 15]),
            job: millis(rng, &[1, 30, 150]),
            clock_skew: millis(rng, &[0, 30, 600]),
            think: millis(rng, &[30, 100, 400]),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quorums = self.quorums;
        write!(
            f,
            "{} nodes (b={}, c={})",
            quorums.nodes(),
            quorums.byzantine(),
            quorums.crashes()
        )?;
        self.traitors.iter().try_for_each(|(node, kind)| write!(f, ", node {node}: {kind}"))?;
        self.doomed.iter().try_for_each(|node| write!(f, ", node {node} stops for good"))?;
        self.unlucky.iter().try_for_each(|node| write!(f, ", node {node}'s state goes wrong"))?;
        let Config { fast_lane, max_patience, .. } = self.ordering;
        write!(
            f,
            ", fast lane {}, patience {max_patience:?}",
            if fast_lane { "on" } else { "off" }
        )?;
        write!(f, ", {:?} of storm losing {} in 1000 messages", self.storm, self.lost)
    }
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A duration from a microsecond up to `longest`.
pub(crate) fn up_to(rng: &mut Rng, longest: Duration) -> Duration {
    Duration::from_micros(
        rng.u64(1..=u64::try_from(longest.as_micros()).unwrap_or(u64::MAX).max(1)),
    )
}
