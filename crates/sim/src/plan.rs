//! What a seed decides before its run begins.
//!
//! Each kind of trouble is left out of many runs and rife in some, since a little of everything at
//! once would seldom let any one of them get far.

use std::{collections::BTreeMap, fmt, time::Duration};

use fastrand::Rng;
use quorate_protocol::{NodeId, Quorums, ordering::Config};
use quorate_replica::{Rules, Treachery};

use crate::{
    adversary::{Kind, Vice},
    authority::Docket,
    blow::Blow,
    exchange::Script,
    hosting::Programme,
    scale::Spread,
    theme::{CYCLE, Theme},
};

/// Nodes, Byzantine faults and crashes. The default cluster comes up most often.
const SIZES: [(usize, usize, usize); 12] = [
    (1, 0, 0),
    (3, 0, 1),
    (3, 0, 1),
    (4, 1, 0),
    (4, 1, 0),
    (4, 1, 0),
    (4, 1, 0),
    (4, 1, 0),
    (4, 1, 0),
    (5, 1, 0),
    (6, 1, 1),
    (7, 2, 0),
];
/// One seed in so many has real signatures, which cost more than all the rest of a run.
const REAL_SIGNATURES_EVERY: u64 = 200;
/// Long enough for blows to fall on an order, after the nodes have their own certificates; and for a
/// group's member to be removed.
const LONG_STORM: Duration = Duration::from_millis(800);

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) quorums: Quorums,
    pub(crate) real_signatures: bool,
    pub(crate) traitors: BTreeMap<NodeId, Kind>,
    pub(crate) hostile_client: bool,
    /// Honest nodes that are down for the whole of the calm.
    pub(crate) doomed: Vec<NodeId>,
    /// The storm's blows, each with the one node that it may strike, if not any. Some repeat.
    pub(crate) blows: Vec<(Blow, Option<NodeId>)>,
    /// How often every timer fires at once, in the calm too.
    pub(crate) hostile_timers: Option<Duration>,
    pub(crate) ordering: Config,
    pub(crate) rules: Rules,
    pub(crate) storm: Duration,
    /// The mean time between blows.
    pub(crate) blow_gap: Duration,
    /// Of messages during the storm, per thousand.
    pub(crate) lost: u32,
    pub(crate) duplicated: u32,
    pub(crate) held_up: u32,
    /// The least that a message takes, besides its `latency`.
    pub(crate) distance: Duration,
    /// It adds to that, by where the two ends are.
    pub(crate) spread: Spread,
    /// The longest that a message, a sync and a checkpoint's write usually take.
    pub(crate) latency: Duration,
    pub(crate) sync: Duration,
    pub(crate) job: Duration,
    pub(crate) clock_skew: Duration,
    pub(crate) users: usize,
    /// The longest that a user pauses between requests.
    pub(crate) think: Duration,
    /// Users also write large values and take leases.
    pub(crate) bulk: bool,
    /// Users give up on calls during the storm.
    pub(crate) impatient: bool,
    /// Users seal half of their requests.
    pub(crate) is_sealed: bool,
    pub(crate) authority: Option<Docket>,
    pub(crate) has_groups: bool,
    pub(crate) hosting: Option<Programme>,
    pub(crate) exchanges: Vec<Script>,
    /// The most changes of members or of key shares that an operator asks for.
    pub(crate) changes: usize,
    /// Otherwise the nodes generate the coin and the cipher, and the operator holds a ceremony.
    pub(crate) has_dealer: bool,
    /// After one change, the cluster is left to refresh its shares and remove the faulty by itself.
    pub(crate) is_unattended: bool,
    /// Changes take two administrators.
    pub(crate) takes_two: bool,
    /// A tenant comes and goes, a service is upgraded, and a backup is taken.
    pub(crate) is_operated: bool,
    /// A blow lasts up to one of these, in milliseconds.
    pub(crate) outages: &'static [u64],
}

impl Plan {
    /// A local network on which nothing goes wrong, for a script to disturb.
    pub(crate) fn quiet(seed: u64, quorums: Quorums) -> Self {
        Self {
            seed,
            quorums,
            real_signatures: false,
            traitors: BTreeMap::new(),
            hostile_client: false,
            doomed: Vec::new(),
            blows: Vec::new(),
            hostile_timers: None,
            ordering: Config::default(),
            rules: Rules { checkpoint_blocks: 20, ..Rules::default() },
            storm: Duration::from_secs(1),
            blow_gap: Duration::from_millis(200),
            lost: 0,
            duplicated: 0,
            held_up: 0,
            distance: Duration::ZERO,
            spread: Spread::Together,
            latency: Duration::from_millis(1),
            sync: Duration::from_millis(2),
            job: Duration::from_millis(5),
            clock_skew: Duration::ZERO,
            users: 2,
            think: Duration::from_millis(30),
            bulk: false,
            impatient: false,
            is_sealed: false,
            authority: None,
            has_groups: false,
            hosting: None,
            exchanges: Vec::new(),
            changes: 0,
            has_dealer: true,
            is_unattended: false,
            takes_two: false,
            is_operated: false,
            outages: &[5, 100, 100, 1000],
        }
    }

    pub(crate) fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (nodes, byzantine, crashes) = pick(rng, &SIZES);
        let quorums = Quorums::new(nodes, byzantine, crashes).expect("the sizes are legal");
        let mut ordering =
            Config { fast_lane: rng.u32(..8) > 0, pipeline: rng.u64(1..=8), ..Config::default() };
        if rng.u32(..8) == 0 {
            // No leader is ever quick enough, so only the recovery round can make progress.
            let impatient = millis(rng, &[2, 10]);
            (ordering.min_patience, ordering.max_patience) = (impatient, impatient);
        }
        let mut plan = Self {
            real_signatures: seed % REAL_SIGNATURES_EVERY == REAL_SIGNATURES_EVERY - 1,
            hostile_client: rng.u32(..8) == 0,
            hostile_timers: (rng.u32(..12) == 0).then(|| millis(rng, &[60, 200])),
            ordering,
            rules: Rules {
                checkpoint_blocks: pick(rng, &[2, 5, 20, 200]),
                checkpoint_bytes: pick(rng, &[30_000, 1 << 20]),
                ..Rules::default()
            },
            storm: millis(rng, &[200, 300, 300, 400, 500, 600, 700, 2000]),
            blow_gap: millis(rng, &[25, 60, 150]),
            lost: pick(rng, &[0, 0, 5, 50, 200]),
            duplicated: pick(rng, &[0, 20]),
            held_up: pick(rng, &[0, 10, 100]),
            latency: millis(rng, &[1, 4, 20]),
            sync: millis(rng, &[1, 4, 15]),
            job: millis(rng, &[1, 30, 150]),
            clock_skew: millis(rng, &[0, 30, 600]),
            think: millis(rng, &[30, 100, 400]),
            bulk: rng.u32(..3) == 0,
            impatient: true,
            ..Self::quiet(seed, quorums)
        };
        plan.spend_faults(rng);
        plan.furnish(Theme::of(seed), rng);
        if plan.has_offices() {
            // The store's users step back, so that the run's time goes to the other service.
            (plan.users, plan.think, plan.bulk) = (1, Duration::from_millis(400), false);
            plan.storm = plan.storm.max(LONG_STORM);
        }
        plan
    }

    fn furnish(&mut self, theme: Theme, rng: &mut Rng) {
        match theme {
            Theme::Store | Theme::Toolbox => {}
            Theme::Sealed => (self.is_sealed, self.hostile_client) = (true, rng.bool()),
            Theme::Authority => self.authority = Some(Docket::draw(self.quorums.nodes(), rng)),
            Theme::Hosting => self.hosting = Some(Programme::draw(rng)),
            Theme::Groups => self.has_groups = true,
            Theme::Membership => {
                self.allow_changes(rng);
                if self.seed / CYCLE % 4 == 3 {
                    (self.is_unattended, self.changes) = (true, 2);
                    self.storm = self.storm.max(Duration::from_secs(9));
                }
            }
            Theme::Exchange => self.exchanges = (0..3).map(|_| Script::draw(rng)).collect(),
            Theme::Succession | Theme::Operations => {
                self.allow_changes(rng);
                (self.changes, self.is_sealed) = (2, false);
                self.storm = millis(rng, &[1000, 1000, 2000, 5000]);
                self.is_operated = theme == Theme::Operations;
                self.has_dealer |= !self.is_operated;
                // Under a service, that is every other run with the authority.
                self.takes_two = self.is_operated || (self.seed / CYCLE).is_multiple_of(8);
                let services = [Theme::Authority, Theme::Groups, Theme::Hosting, Theme::Exchange];
                if theme == Theme::Succession {
                    self.furnish(services[(self.seed / CYCLE % 4) as usize], rng);
                }
            }
        }
    }

    /// A round waits seconds for stragglers, so all takes longer, and idle recovery rounds would be most of the run.
    fn allow_changes(&mut self, rng: &mut Rng) {
        (self.changes, self.is_sealed) = (4, rng.bool());
        self.has_dealer = self.seed / CYCLE % 4 != 2;
        (self.storm, self.blow_gap) =
            (millis(rng, &[1000, 6000, 6000, 13_000]), millis(rng, &[200, 900, 3000]));
        (self.outages, self.hostile_timers) = (&[5, 100, 1000, 5000], None);
        self.ordering = Config { pipeline: self.ordering.pipeline, ..Config::default() };
        // Of all traitors, only a liar cheats in a round.
        self.traitors
            .values_mut()
            .filter(|_| rng.bool())
            .for_each(|it| *it = Kind::Dev(Treachery::Lie));
    }

    /// Whether the nodes have work to do outside the log.
    pub(crate) fn has_offices(&self) -> bool {
        self.authority.is_some()
            || self.has_groups
            || self.changes > 0
            || self.hosting.is_some()
            || !self.exchanges.is_empty()
    }

    /// Of the traitors' desks, if there are any.
    pub(crate) fn vices(&self) -> &[Vice] {
        let docket = self.authority.as_ref().filter(|_| !self.traitors.is_empty());
        docket.map_or(&[], |docket| &docket.vices)
    }

    /// Without a cache a node reads its pages again and again, which is slow but finds damage.
    pub(crate) fn wants_cold_reads(&self, node: NodeId) -> bool {
        self.blows.contains(&(Blow::FlipPage, None))
            || self.blows.contains(&(Blow::FlipPage, Some(node)))
    }

    /// Shares out the faults that the cluster survives: traitors, the doomed, and one unlucky node.
    fn spend_faults(&mut self, rng: &mut Rng) {
        let (byzantine, crashes) = (self.quorums.byzantine(), self.quorums.crashes());
        let mut ids: Vec<NodeId> = (1..).take(self.quorums.nodes()).map(NodeId).collect();
        // Left unshuffled, the first leader is the first to be faulty.
        if rng.bool() {
            rng.shuffle(&mut ids);
        }
        let traitors = if rng.u32(..3) == 0 { rng.usize(..byzantine.max(1)) } else { byzantine };
        self.traitors = ids.drain(..traitors).map(|id| (id, pick(rng, Kind::ALL).1)).collect();
        if self.traitors.values().any(|kind| *kind == Kind::SteerCoin) {
            self.ordering.fast_lane &= rng.bool();
        }
        let mut spare = byzantine + crashes - traitors;
        let unlucky = (spare > 0 && rng.u32(..4) > 0).then(|| ids.remove(0));
        spare -= usize::from(unlucky.is_some());
        self.doomed = ids.drain(..rng.usize(..=spare)).collect();

        let is_unspent = traitors == 0 && unlucky.is_none() && self.doomed.is_empty() && spare > 0;
        for &(_, blow) in Blow::ALL {
            let target = match blow {
                Blow::FlipPage if is_unspent => None,
                _ if blow.is_harmless() => None,
                _ if blow.makes_byzantine() && traitors == byzantine => continue,
                _ if unlucky.is_none() => continue,
                _ => unlucky,
            };
            self.blows.extend(vec![(blow, target); pick(rng, &[0, 0, 1, 3])]);
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (quorums, Config { fast_lane, max_patience, .. }) = (self.quorums, self.ordering);
        let (nodes, b, c) = (quorums.nodes(), quorums.byzantine(), quorums.crashes());
        write!(f, "{nodes} nodes (b={b}, c={c})")?;
        self.traitors
            .iter()
            .try_for_each(|(node, kind)| write!(f, ", node {node}: {}", kind.name()))?;
        self.doomed.iter().try_for_each(|node| write!(f, ", node {node} stops for good"))?;
        for (holds, words) in [
            (self.hostile_client, "a hostile client"),
            (self.hostile_timers.is_some(), "hostile timers"),
            (self.real_signatures, "real signatures"),
            (!fast_lane, "no fast lane"),
            (self.is_sealed, "sealed requests"),
            (self.authority.is_some(), "the authority"),
            (self.has_groups, "groups"),
            (self.changes > 0, "changes of members"),
            (!self.has_dealer, "no dealer"),
            (self.is_unattended, "unattended"),
            (self.takes_two, "approvals"),
            (self.is_operated, "operations"),
            (self.hosting.is_some(), "hosted services"),
            (!self.exchanges.is_empty(), "fair exchange"),
        ] {
            holds.then(|| write!(f, ", {words}")).transpose()?;
        }
        self.vices().iter().try_for_each(|vice| write!(f, ", {}", vice.name()))?;
        let blind = self.authority.as_ref().and_then(|docket| docket.blind);
        blind.iter().try_for_each(|node| write!(f, ", node {node} cannot see the web"))?;
        write!(f, ", patience {max_patience:?}, losing {} in 1000 messages", self.lost)?;
        for same in self.blows.chunk_by(PartialEq::eq) {
            write!(f, ", {}", same[0].0.name())?;
            same[0].1.iter().try_for_each(|node| write!(f, " on node {node}"))?;
        }
        Ok(())
    }
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(crate) fn millis(rng: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(pick(rng, choices))
}

/// A duration from a microsecond up to `longest`.
pub(crate) fn up_to(rng: &mut Rng, longest: Duration) -> Duration {
    Duration::from_micros(
        rng.u64(1..=u64::try_from(longest.as_micros()).unwrap_or(u64::MAX).max(1)),
    )
}

/// The name of `item` in a table of names.
pub(crate) fn name_in<T: PartialEq>(table: &[(&'static str, T)], item: &T) -> &'static str {
    table.iter().find(|entry| entry.1 == *item).expect("the table is complete").0
}

/// The item that has this name. The error lists the names that there are.
pub(crate) fn find_in<T: Copy>(table: &[(&str, T)], what: &str, name: &str) -> Result<T, String> {
    table.iter().find(|entry| entry.0 == name).map(|entry| entry.1).ok_or_else(|| {
        let names: Vec<&str> = table.iter().map(|entry| entry.0).collect();
        format!("{name:?} is not {what}; use one of {}", names.join(", "))
    })
}
