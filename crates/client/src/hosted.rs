//! The hosted services as `status` shows them.

use std::{collections::BTreeMap, fmt, time::Duration};

use quorate_protocol::{NodeId, Timestamp};
use quorate_services::hosting::{
    Finding, Hosting, Listing, Phase, Request, Response, Rules, Seat, Style, Trouble,
    limits::{KEYS_QUOTA, STREAM_QUOTA},
    manager::{Contract, NodeRecord, Satisfaction, Sight, Watched},
};
use serde::Serialize;

use crate::{
    Client, Error,
    calling::{extract, millis},
};

/// A copy that was outvoted counts as a fault for this long.
const GRUDGE: Duration = Duration::from_secs(10 * 60);

/// One hosted service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ServiceSummary {
    /// Its name.
    pub name: String,
    /// Such as `http` or `redis`.
    pub protocol: String,
    /// Such as `voting` or `passive`.
    pub style: String,
    /// Where gateways offer it, unless they are told otherwise.
    pub listen: Option<String>,
    /// The addresses that its object references list. Only an `iiop` service has any.
    pub gateways: Vec<String>,
    /// Whether it has, right now, the copies and spare nodes for all that it is to tolerate.
    pub protected: bool,
    /// What it survives when it is protected, in words.
    pub resists: String,
    /// Whether it stays right while as many nodes are taken over as the cluster tolerates.
    pub resists_intrusion: bool,
    /// How many more of its copies may stop.
    pub margin: u16,
    /// An upgrade or a switch of style that is under way, in words.
    pub change: Option<String>,
    /// What its requesters have asked for.
    pub requirements: Vec<RequirementSummary>,
    /// The oldest first, which is the leader or primary.
    pub copies: Vec<CopySummary>,
    /// Of the last entry in its stream.
    pub position: u64,
    /// The requests and replies that the log keeps for it.
    pub stream_bytes: u64,
    /// The state from which a new copy starts.
    pub snapshot: Option<SnapshotSummary>,
    /// How many requests that wrote a failover would lose now. It is 0 in all styles but `restart`.
    pub would_lose: u64,
    /// What needs its owner's attention.
    pub warnings: Vec<String>,
    /// The latest things that went wrong, oldest first.
    pub incidents: Vec<Incident>,
}

/// One copy of a hosted service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CopySummary {
    /// The node that runs it.
    pub node: u16,
    /// How far it is from serving.
    pub state: CopyState,
    /// `voter`, `resting`, `leader`, `follower`, `primary`, `backup` or `active`; `leaving` for
    /// one that is being replaced, and `trial` for the first of a new version.
    pub role: &'static str,
    /// Greater than that of every earlier copy of the service.
    pub generation: u64,
    /// Its process, on its node's machine.
    pub pid: Option<u32>,
    /// Where it listens, on its node's machine.
    pub address: Option<String>,
    /// How many microseconds it lately took over a request, by its node's word.
    #[serde(rename = "latency_ms", serialize_with = "as_millis")]
    pub latency_us: Option<u64>,
    /// How many of the service's latency bands that is beyond.
    pub band: u8,
}

fn as_millis<S: serde::Serializer>(micros: &Option<u64>, serializer: S) -> Result<S::Ok, S::Error> {
    micros.map(|micros| micros as f64 / 1000.0).serialize(serializer)
}

/// What one requester asks a service to survive, and whether it would.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RequirementSummary {
    /// Who asks.
    pub requester: String,
    /// How many copies may answer wrongly.
    pub wrong: u16,
    /// How many more may stop.
    pub crashes: u16,
    /// How long a copy may take over a request.
    pub within_ms: Option<u64>,
    /// `satisfied`, `repairing`, `fallback` or `unsatisfied`.
    pub state: &'static str,
    /// Which of its fallbacks it has, from 1.
    pub fallback: Option<u8>,
    /// What is lacking, if anything is.
    pub detail: String,
}

impl From<Contract> for RequirementSummary {
    fn from(contract: Contract) -> Self {
        let wanted = contract.requirement.levels.first().copied().unwrap_or_default();
        let (state, fallback) = match contract.satisfaction {
            Satisfaction::Satisfied => ("satisfied", None),
            Satisfaction::Repairing => ("repairing", None),
            Satisfaction::Fallback(level) => ("fallback", Some(level)),
            Satisfaction::Unsatisfied => ("unsatisfied", None),
        };
        let (requester, detail) = (contract.requester, contract.shortfall.unwrap_or_default());
        Self {
            requester,
            wrong: wanted.wrong,
            crashes: wanted.crashes,
            within_ms: wanted.within_ms,
            state,
            fallback,
            detail,
        }
    }
}

/// Something outside the cluster that the nodes probe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct WatchSummary {
    /// Its name.
    pub name: String,
    /// A URL or a corbaloc.
    pub target: String,
    /// What enough nodes agree on: `up`, `slow` or `down`; or `unknown`.
    pub state: &'static str,
    /// What one of them saw.
    pub detail: String,
}

impl WatchSummary {
    fn new((name, watched): (String, Watched)) -> Self {
        let (state, detail) = match watched.verdict {
            Some((Sight::Up, why)) => ("up", why),
            Some((Sight::Slow, why)) => ("slow", why),
            Some((Sight::Down, why)) => ("down", why),
            None => ("unknown", "too few nodes agree".into()),
        };
        Self { name, target: watched.watch.target, state, detail }
    }
}

/// All that the manager adds to a status.
#[derive(Debug, Default)]
pub(crate) struct Overview {
    pub(crate) services: Vec<ServiceSummary>,
    pub(crate) nodes: BTreeMap<NodeId, NodeRecord>,
    pub(crate) watches: Vec<WatchSummary>,
}

/// How far a copy is from serving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CopyState {
    /// Its node is starting it, or loading a snapshot into it.
    Starting,
    /// It is running the requests that came before it.
    CatchingUp,
    /// It plays its role.
    Serving,
}

impl fmt::Display for CopyState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A hosted service's latest snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SnapshotSummary {
    /// It covers the stream up to here.
    pub position: u64,
    /// How long ago it was agreed.
    pub age_ms: u64,
}

/// Something that went wrong with a hosted service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Incident {
    /// `wrong-reply`, `wrong-state`, `no-majority`, `states-differ`, `ended`, `lost` or `set-aside`.
    pub kind: String,
    /// The node whose copy it was.
    pub node: Option<u16>,
    /// How long ago.
    pub age_ms: u64,
    /// What happened, in words. It may quote a server or a node.
    pub detail: String,
}

impl Client {
    /// Reads the hosted services through the log.
    #[doc(hidden)]
    pub async fn hosted(&self) -> Result<Vec<ServiceSummary>, Error> {
        Ok(self.overview().await?.services)
    }

    #[doc(hidden)]
    pub async fn watches(&self) -> Result<Vec<WatchSummary>, Error> {
        Ok(self.overview().await?.watches)
    }

    pub(crate) async fn overview(&self) -> Result<Overview, Error> {
        extract!(
            self.call::<Hosting>(&Request::List).await?,
            Response::Listings { listings, time, byzantine, nodes, watches, .. } => Overview {
                services: listings.into_iter().map(|it| ServiceSummary::new(it, time, byzantine)).collect(),
                nodes,
                watches: watches.into_iter().map(WatchSummary::new).collect(),
            }
        )
    }
}

impl ServiceSummary {
    fn new(listing: Listing, now: Timestamp, byzantine: usize) -> Self {
        let would_lose = listing.unsaved_writes();
        let Listing { card, head, snapshot, findings, outlook, .. } = listing;
        let (spec, rules) = (card.spec, head.rules);
        let pace = |seat: &Seat| outlook.paces.iter().find(|it| it.0 == seat.life);
        let copy = |(rank, seat): (usize, Seat)| CopySummary {
            node: seat.node.0,
            state: match seat.phase {
                Phase::Starting => CopyState::Starting,
                Phase::CatchingUp => CopyState::CatchingUp,
                Phase::Serving => CopyState::Serving,
            },
            role: match seat.life {
                _ if card.on_trial == Some(seat.node) => "trial",
                life if outlook.leaving.contains(&life) => "leaving",
                _ => role(rules, rank),
            },
            latency_us: pace(&seat).map(|it| it.1),
            band: pace(&seat).map_or(0, |it| it.2),
            generation: seat.life,
            pid: Some(seat.pid).filter(|pid| *pid != 0),
            address: Some(seat.address).filter(|address| !address.is_empty()),
        };
        let details: serde_json::Value = serde_json::from_str(&spec.details).unwrap_or_default();
        let mut warnings = Vec::new();
        for (bytes, quota, what) in [
            (head.stream_bytes, STREAM_QUOTA, "the requests that no snapshot covers"),
            (head.key_bytes, KEYS_QUOTA, "the replies kept for idempotency keys"),
        ] {
            if bytes > quota / 2 {
                let (used, quota) = (bytes >> 20, quota >> 20);
                warnings.push(format!("{what} take {used} MiB, and at {quota} more are refused"));
            }
        }
        Self {
            protocol: spec.dialect.split('/').next().unwrap_or_default().to_owned(),
            style: rules.style.to_string(),
            listen: details["listen"].as_str().map(str::to_owned),
            gateways: card.gateways.addresses,
            protected: outlook.is_protected,
            margin: outlook.margin,
            resists: resists(rules, byzantine),
            resists_intrusion: byzantine > 0 && usize::from(rules.wrong) >= byzantine,
            copies: card.seats.into_iter().enumerate().map(copy).collect(),
            change: outlook.change,
            requirements: outlook.contracts.into_iter().map(Into::into).collect(),
            position: head.last,
            stream_bytes: head.stream_bytes,
            snapshot: snapshot.map(|it| SnapshotSummary {
                position: it.position,
                age_ms: millis(now.since(it.time)),
            }),
            would_lose,
            warnings,
            incidents: findings.iter().map(|finding| Incident::new(finding, now)).collect(),
            name: spec.name,
        }
    }

    pub(crate) fn recent_dissents(&self) -> impl Iterator<Item = (u16, &Incident)> {
        let is_dissent =
            |it: &&Incident| it.kind.starts_with("wrong-") && it.age_ms < millis(GRUDGE);
        self.incidents.iter().filter(is_dissent).filter_map(|it| Some((it.node?, it)))
    }
}

fn role(rules: Rules, rank: usize) -> &'static str {
    match (rules.style, rank) {
        (Style::Voting | Style::Lazy, _) if rules.executes(rank) => "voter",
        (Style::Lazy, _) => "resting",
        (Style::Leader, 0) => "leader",
        (Style::Leader, _) => "follower",
        (Style::Passive, 0) => "primary",
        (Style::Passive, _) => "backup",
        _ => "active",
    }
}

fn resists(Rules { style, wrong, crashes, .. }: Rules, byzantine: usize) -> String {
    let crashed = match style {
        Style::Replay => format!("{crashes} crashed, slowly"),
        Style::Restart => format!("{crashes} crashed, losing what no snapshot covers"),
        Style::Hedged => format!("{crashes} crashed, and slow copies"),
        _ => format!("{crashes} crashed"),
    };
    match usize::from(wrong) {
        0 => format!("{crashed}; not a wrong copy or a corrupt node"),
        wrong if wrong < byzantine => {
            format!("{wrong} wrong and {crashed}; not all {byzantine} corrupt nodes")
        }
        wrong => format!("{wrong} wrong or corrupt and {crashed}"),
    }
}

impl Incident {
    fn new(finding: &Finding, now: Timestamp) -> Self {
        let Finding { position, request, detail, .. } = finding;
        let request = match request {
            Some(request) => format!("`{request}` (position {position})"),
            None => format!("the request at position {position}"),
        };
        let field = detail.as_ref().map(|field| format!(", in {field}")).unwrap_or_default();
        let how = detail.as_deref().unwrap_or_default();
        let (kind, detail) = match finding.trouble {
            Trouble::WrongReply => {
                ("wrong-reply", format!("its copy was outvoted on {request}{field}, and replaced"))
            }
            Trouble::WrongState => (
                "wrong-state",
                format!(
                    "its copy's state at position {position} was outvoted, and it was replaced"
                ),
            ),
            Trouble::NoMajority => {
                ("no-majority", format!("the copies disagreed on {request}{field}"))
            }
            Trouble::StatesDiffer => {
                ("states-differ", format!("the copies' states differed at position {position}"))
            }
            Trouble::Ended if *position > 0 => ("ended", format!("at position {position}, {how}")),
            Trouble::Ended => ("ended", how.to_owned()),
            Trouble::Lost => ("lost", how.to_owned()),
            Trouble::SetAside => ("set-aside", format!("{request} ended every copy: {how}")),
        };
        let (node, age_ms) = (finding.node.map(|node| node.0), millis(now.since(finding.time)));
        Self { kind: kind.to_owned(), node, age_ms, detail }
    }
}
