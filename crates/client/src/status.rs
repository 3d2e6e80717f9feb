//! The cluster's status, put together from the nodes' accounts so that no liar decides it.

use std::{collections::BTreeMap, fmt, time::Duration};

use quorate_protocol::{Members, NodeId};
use quorate_replica::wire::{Condition, NodeStatus};
use quorate_services::hosting::manager::{Silence, Standing};
use serde::Serialize;

use crate::{
    Advice, Evidence, ServiceSummary, WatchSummary, config::Cluster, hosted::Overview,
    manager::advice,
};

/// Under load the nodes answer at different moments, so positions this close count as level.
const LEVEL_WITHIN: u64 = 32;
/// A request that has waited this long shows that ordering has stopped.
const STALLED: Duration = Duration::from_secs(5);

/// How the cluster is, as one client sees it. It serializes to the JSON of `quorate status`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Whether requests are being served, and with what margin.
    pub health: Health,
    /// How often the members or their key shares have changed.
    pub generation: u64,
    /// The number of recovery rounds so far.
    pub epoch: u64,
    /// The fast lane's leader. None if the fast lane is off, nothing is ordered, or too few name one.
    pub leader: Option<u16>,
    /// How many nodes may do anything at all.
    pub byzantine: usize,
    /// How many more may stop.
    pub crashes: usize,
    /// Every node, by number.
    pub nodes: Vec<NodeSummary>,
    /// The nodes that have been caught misbehaving.
    pub faults: Vec<Accusation>,
    /// The certificate authority.
    pub ca: CaSummary,
    /// The hosted services. It is empty while the cluster is unavailable, as only the log knows them.
    pub services: Vec<ServiceSummary>,
    /// What the nodes probe outside the cluster.
    pub watches: Vec<WatchSummary>,
    /// How many more nodes may fail before the cluster stops. One that was caught counts as failed.
    pub margin: usize,
    /// What to do, the most urgent first.
    pub advice: Vec<Advice>,
    #[serde(skip)]
    pub(crate) has_hosted: bool,
}

/// Where the certificate authority is reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CaSummary {
    /// ACME directories: that of `ca.external_name` if it is set, and then each node's.
    pub directories: Vec<String>,
}

/// Whether the cluster serves requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Health {
    /// Every node is up, and none is accused.
    Ok,
    /// Requests are served, with less margin than the cluster was made with.
    Degraded,
    /// Too few nodes can vote, or they are ordering nothing.
    Unavailable,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One node. Its figures are its own word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeSummary {
    /// Its number, from 1.
    pub id: u16,
    /// `HOST:PORT`.
    pub address: String,
    /// Whether it answers and is up to date.
    pub state: NodeState,
    /// The last position of the log that it has executed; 0 if it is unreachable.
    pub position: u64,
    /// The position of its latest checkpoint; 0 if it is unreachable.
    pub checkpoint: u64,
    /// The hash of its state at that checkpoint.
    pub state_hash: Option<String>,
    /// How many bundles of requests it has dropped under overload since it started.
    pub shed: u64,
    /// Why it is unreachable, or why it is behind and casts no votes.
    pub detail: Option<String>,
    /// The version of its program.
    pub release: Option<String>,
    /// Whether it says that it exports its key shares, for a restore.
    pub exports_shares: bool,
    /// Nodes with the same label may fail together.
    pub zone: Option<String>,
    /// Whether it may run copies: `active`, `drained` or `barred`.
    pub standing: &'static str,
    /// Why the other nodes do not hear it: `node-down`, `node-cut-off` or `node-hung`.
    pub verdict: Option<&'static str>,
}

/// Whether a node takes part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NodeState {
    /// It is level with the others.
    Up,
    /// It is catching up, rejoining after losing data, or waiting for room on its disk.
    Behind,
    /// It did not answer.
    Unreachable,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A node's misbehaviour, and how it is known.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Accusation {
    /// The accused node's number.
    pub node: u16,
    /// Such as `wrong-reply` or `equivocation`.
    pub kind: String,
    /// What happened and who saw it, in words.
    pub detail: String,
    #[doc(hidden)]
    #[serde(skip)]
    pub evidence: Option<Evidence>,
    #[serde(skip)]
    is_of_a_copy: bool,
}

/// Each node's account, or why there is none.
pub(crate) type Accounts = BTreeMap<NodeId, Result<NodeStatus, String>>;

impl NodeSummary {
    /// `position` is the cluster's.
    fn new(
        cluster: &Cluster,
        id: &NodeId,
        account: &Result<NodeStatus, String>,
        position: u64,
    ) -> Self {
        let status = account.as_ref().ok();
        Self {
            id: id.0,
            address: cluster.addresses[id].to_string(),
            state: match status {
                None => NodeState::Unreachable,
                Some(s) if s.condition != Condition::Serving => NodeState::Behind,
                Some(s) if s.position.saturating_add(LEVEL_WITHIN) < position => NodeState::Behind,
                Some(_) => NodeState::Up,
            },
            position: status.map_or(0, |status| status.position),
            checkpoint: status.map_or(0, |status| status.checkpoint.0),
            state_hash: status.map(|status| status.checkpoint.1.to_string()),
            shed: status.map_or(0, |status| status.shed),
            release: status.map(|status| status.release.chars().take(32).collect()),
            exports_shares: status.is_some_and(|status| status.exports_shares),
            zone: None,
            standing: "active",
            verdict: None,
            detail: match account {
                Ok(status) => hindrance(status.condition).map(str::to_owned),
                Err(why) => Some(why.clone()),
            },
        }
    }
}

impl Status {
    /// `wrong_replies` counts what this client has itself seen.
    pub(crate) fn new(
        cluster: &Cluster,
        accounts: &Accounts,
        wrong_replies: &BTreeMap<NodeId, u64>,
    ) -> Self {
        let quorums = cluster.members.quorums();
        let heard: Vec<&NodeStatus> = accounts.values().flatten().collect();
        let witnessed = |figure: fn(&NodeStatus) -> u64| {
            quorums.witnessed(heard.iter().map(|status| figure(status))).unwrap_or(0)
        };
        let position = witnessed(|status| status.position);
        let summarize = |(id, account)| NodeSummary::new(cluster, id, account, position);
        let nodes: Vec<NodeSummary> = accounts.iter().map(summarize).collect();
        let faults = accusations(&cluster.members, &heard, wrong_replies);

        let stalled = Duration::from_millis(witnessed(|status| status.waiting_ms)) >= STALLED;
        let voters = heard.iter().filter(|status| status.condition == Condition::Serving).count();
        let health = if voters < quorums.quorum() || stalled {
            Health::Unavailable
        } else if faults.is_empty() && nodes.iter().all(|node| node.state == NodeState::Up) {
            Health::Ok
        } else {
            Health::Degraded
        };
        let named = |leader| heard.iter().filter(|status| status.leader == Some(leader)).count();
        let leader = cluster.members.ids().max_by_key(|id| named(*id));
        let leader = leader.filter(|_| health != Health::Unavailable);
        // Witnesses may agree on an older, shorter list too.
        let lists = || heard.iter().map(|status| &status.directories);
        let agreed = lists()
            .filter(|list| lists().filter(|other| other == list).count() >= quorums.witnesses());
        let directories = agreed.max_by_key(|list| list.len()).cloned().unwrap_or_default();
        Self {
            ca: CaSummary { directories },
            services: Vec::new(),
            watches: Vec::new(),
            margin: 0,
            advice: Vec::new(),
            has_hosted: witnessed(|status| status.has_hosted.into()) > 0,
            health,
            generation: cluster.members.generation(),
            epoch: witnessed(|status| status.epoch),
            leader: leader.filter(|id| named(*id) >= quorums.witnesses()).map(|id| id.0),
            byzantine: quorums.byzantine(),
            crashes: quorums.crashes(),
            nodes,
            faults,
        }
    }

    /// None if they could not be read.
    pub(crate) fn add_overview(&mut self, overview: Option<Overview>) {
        let is_sound =
            overview.as_ref().is_some_and(|all| all.services.iter().all(|it| it.protected));
        if !is_sound && self.health == Health::Ok {
            self.health = Health::Degraded;
        }
        let Overview { services, mut nodes, watches } = overview.unwrap_or_default();
        for node in &mut self.nodes {
            let record = nodes.remove(&NodeId(node.id)).unwrap_or_default();
            (node.zone, node.verdict) = (record.zone, record.verdict.map(Silence::kind));
            node.standing = match record.standing {
                Standing::Active => "active",
                Standing::Drained => "drained",
                Standing::Barred => "barred",
            };
        }
        for service in &services {
            for (node, incident) in service.recent_dissents() {
                self.accuse(node, &incident.kind, format!("{}: {}", service.name, incident.detail));
            }
        }
        (self.services, self.watches) = (services, watches);
    }

    /// Works out the margin and the advice from the rest.
    #[doc(hidden)]
    pub fn reckon(&mut self) {
        // A wrong copy need not mean a corrupt node.
        let is_caught = |id| self.faults.iter().any(|it| it.node == id && !it.is_of_a_copy);
        let failed =
            self.nodes.iter().filter(|it| it.state != NodeState::Up || is_caught(it.id)).count();
        let is_serving = self.health != Health::Unavailable;
        self.margin =
            if is_serving { (self.byzantine + self.crashes).saturating_sub(failed) } else { 0 };
        self.advice = advice::of(self);
    }

    /// Adds a fault, unless the same is there already.
    #[doc(hidden)]
    pub fn accuse(&mut self, node: u16, kind: &str, detail: String) {
        let accusation =
            Accusation { node, kind: kind.to_owned(), detail, evidence: None, is_of_a_copy: true };
        if !self.faults.contains(&accusation) {
            self.faults.push(accusation);
        }
        if self.health == Health::Ok {
            self.health = Health::Degraded;
        }
    }
}

fn hindrance(condition: Condition) -> Option<&'static str> {
    match condition {
        Condition::Serving => None,
        Condition::Transferring => {
            Some("transferring: it is fetching state or blocks from its peers")
        }
        Condition::Rejoining => Some("rejoining: it lost data, and votes again from a new epoch"),
        Condition::DiskFull => Some("disk full: it goes on when there is room"),
    }
}

/// A node is named on this client's own sight, on signed evidence, or on witnesses' word.
fn accusations(
    members: &Members,
    heard: &[&NodeStatus],
    wrong_replies: &BTreeMap<NodeId, u64>,
) -> Vec<Accusation> {
    let witnesses = members.quorums().witnesses();
    let mut accusations = Vec::new();
    for node in members.ids() {
        let mut accuse = |kind: &str, detail: String, evidence| {
            accusations.push(Accusation {
                node: node.0,
                kind: kind.to_owned(),
                detail,
                evidence,
                is_of_a_copy: false,
            });
        };
        let hearsay = heard.iter().filter_map(|s| s.hearsay.iter().find(|said| said.0 == node));
        if let Some(count) = wrong_replies.get(&node) {
            accuse(
                "wrong-reply",
                format!("{count} of its replies contradicted the other nodes'"),
                None,
            );
        } else if let Some((_, client)) = agreed(hearsay, witnesses) {
            let detail =
                format!("the client {client:?} reports that it contradicted the other nodes");
            accuse("wrong-reply", detail, None);
        }

        let faults = heard.iter().filter_map(|s| s.faults.iter().find(|fault| fault.node == node));
        if let Some(evidence) = faults.clone().find_map(|fault| Evidence::of(members, fault))
            && let Ok(deed) = evidence.check(members)
        {
            accuse("equivocation", deed, Some(evidence));
        } else if let Some(kind) = agreed(faults.map(|fault| fault.offence.kind()), witnesses) {
            accuse(kind, format!("at least {witnesses} nodes say so of what it sent them"), None);
        }
    }
    accusations
}

fn agreed<T: PartialEq>(claims: impl Iterator<Item = T> + Clone, witnesses: usize) -> Option<T> {
    claims.clone().find(|claim| claims.clone().filter(|other| other == claim).count() >= witnesses)
}

#[cfg(test)]
mod tests {
    use quorate_crypto::{Digest, Entropy, Signature};
    use quorate_protocol::{Dealing, Equivocation, Fault, Offence, Quorums, Statement};

    use super::*;

    fn honest() -> NodeStatus {
        NodeStatus {
            epoch: 3,
            leader: Some(NodeId(2)),
            position: 100,
            checkpoint: (0, Digest::default()),
            condition: Condition::Serving,
            shed: 0,
            waiting_ms: 0,
            faults: vec![],
            hearsay: vec![],
            directories: vec!["https://true.test".into()],
            has_hosted: false,
            release: String::new(),
            exports_shares: false,
        }
    }

    fn status(accounts: [Option<NodeStatus>; 4]) -> Status {
        let dealing =
            Dealing::new(Quorums::new(4, 1, 0).unwrap(), &mut Entropy::from_seed([1; 32]));
        let addresses = dealing.members.ids().map(|id| (id, "h:1".parse().unwrap())).collect();
        let cluster = Cluster { members: dealing.members, addresses, dev: false };
        let accounts = cluster.members.ids().zip(accounts.map(|a| a.ok_or(String::new())));
        Status::new(&cluster, &accounts.collect(), &BTreeMap::new())
    }

    #[test]
    fn one_liar_changes_nothing_but_its_own_row() {
        let vote = |block| (Statement::Vote { epoch: 0, slot: 1, block }, Signature::default());
        let forged = Equivocation([vote(Digest([1; 32])), vote(Digest([2; 32]))]);
        let liar = NodeStatus {
            epoch: u64::MAX,
            leader: Some(NodeId(4)),
            position: u64::MAX,
            waiting_ms: u64::MAX,
            faults: vec![
                Fault { node: NodeId(1), offence: Offence::Equivocation(Box::new(forged)) },
                Fault { node: NodeId(2), offence: Offence::BadSignature },
                Fault { node: NodeId(2), offence: Offence::BadSignature },
            ],
            hearsay: vec![(NodeId(3), "admin".into()); 2],
            directories: vec!["https://false.test".into(); 2],
            ..honest()
        };
        let status = status([Some(honest()), Some(honest()), Some(honest()), Some(liar)]);
        assert_eq!(status.ca.directories, ["https://true.test"]);
        assert_eq!((status.health, status.epoch, status.leader), (Health::Ok, 3, Some(2)));
    }

    #[test]
    fn health_follows_the_quorum_and_progress() {
        let (up, behind) = (|| Some(honest()), Some(NodeStatus { position: 1, ..honest() }));
        let stalled = || Some(NodeStatus { waiting_ms: 9000, ..honest() });
        assert_eq!(status([up(), up(), up(), None]).health, Health::Degraded);
        assert_eq!(status([up(), up(), up(), behind]).nodes[3].state, NodeState::Behind);
        assert_eq!(status([up(), up(), None, None]).health, Health::Unavailable);
        assert_eq!(status([up(), up(), stalled(), stalled()]).health, Health::Unavailable);
        for condition in [Condition::Transferring, Condition::Rejoining, Condition::DiskFull] {
            let hindered = || Some(NodeStatus { condition, ..honest() });
            assert_eq!(status([up(), up(), up(), hindered()]).health, Health::Degraded);
            assert_eq!(status([up(), up(), None, hindered()]).health, Health::Unavailable);
        }
    }
}
