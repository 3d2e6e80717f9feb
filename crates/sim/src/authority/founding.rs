//! What `quorate init` does for the authority, with keys so small that a run can afford them.

use std::collections::BTreeMap;

use quorate_ca::{
    Endpoint, External, Site,
    founding::{self, Shares},
    policy::Policy,
};
use quorate_crypto::{
    Digest, Entropy,
    rsa::{self, KeyShare, SafePrime},
};
use quorate_pki::Name;
use quorate_protocol::{
    Dealing, Members, NodeId, Quorums,
    probe::{self, Bug},
};
use quorate_replica::Genesis;

use crate::{checker::books, machine::DAWN, plan::Plan};

/// The name that leads to any node.
pub(crate) const CLUSTER: &str = "ca.test";
const PRIMES: &str = include_str!("../../../crypto/primes/256.txt");

/// The lists are in the order of the nodes' numbers.
pub(crate) struct Founded {
    /// The root's, and the intermediate's.
    pub(super) keys: [rsa::PublicKey; 2],
    pub(super) shares: Vec<Shares>,
    /// The same, as a node keeps them.
    pub(crate) held: Vec<BTreeMap<Digest, KeyShare>>,
}

/// Adds the authority to `genesis`, if the plan has one.
pub(crate) fn found(plan: &Plan, dealing: &Dealing, genesis: &mut Genesis) -> Option<Founded> {
    plan.authority.as_ref()?;
    let mut lines = PRIMES.lines().filter(|line| !line.starts_with('#'));
    let primes: [SafePrime; 4] =
        [(); 4].map(|()| lines.next().and_then(|line| line.parse().ok()).expect("a stored prime"));
    let seed = Digest::of("quorate/1 simulated authority", &plan.seed.to_le_bytes());
    let quorums = match probe::is_planted(Bug::LoneSigner) {
        true => Quorums::new(plan.quorums.nodes(), 0, 0).expect("any cluster survives no faults"),
        false => plan.quorums,
    };
    let (policy, entropy) = (Policy::for_development(), &mut Entropy::from_seed(seed.0));
    let founding = founding::found("Simulated", &policy, &primes, quorums, DAWN, entropy)
        .expect("the name, the policy and the primes are sound");

    let keys = books::signing_keys(&founding.endowments);
    let check = |(shares, node): (&Shares, _)| {
        shares.checked(node, &founding.endowments).expect("they were just dealt")
    };
    let held = founding.shares.iter().zip(dealing.members.ids()).map(check).collect();
    genesis.endowments.extend(founding.endowments);
    Some(Founded { keys, shares: founding.shares, held })
}

pub(crate) fn host_of(node: NodeId) -> String {
    format!("node-{node}.test")
}

/// What a node's files say. A forger's have one name in place of all the true ones.
pub(super) fn site(members: &Members, forged: Option<&str>) -> Site {
    let at = |host: &str| Endpoint { host: Name::Dns(forged.unwrap_or(host).into()), port: 443 };
    Site {
        external: Some(External { endpoint: at(CLUSTER), http_port: 80 }),
        nodes: members.ids().map(|node| (node, at(&host_of(node)))).collect(),
    }
}
