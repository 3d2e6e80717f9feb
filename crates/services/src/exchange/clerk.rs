//! One node's work for the arbiter outside the log: its share of each ruling's signature.
//!
//! The work is found in the state, so it resumes after a restart, and a node signs nothing that the log
//! has not ruled.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use quorate_crypto::rsa::{self, KeyShare};
use quorate_protocol::{NodeId, Timestamp, codec};
use quorate_replica::{Endowment, Service, View, cluster::Shares};

use super::{
    Arbiter, ExchangeId, Request,
    arbiter::{CULPRITS, Case, KEY, UNSIGNED},
};

/// How long a node is named for a bad share.
const GRUDGE: Duration = Duration::from_secs(24 * 3600);

/// A ruling that lacks this node's share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duty {
    exchange: ExchangeId,
    digest: [u8; 32],
}

#[derive(Debug)]
pub struct Clerk {
    me: NodeId,
    key: rsa::PublicKey,
    share: KeyShare,
    generation: u64,
}

impl Clerk {
    /// The arbiter's key in a genesis, if it has one.
    pub fn key_in(endowments: &[Endowment]) -> Option<rsa::PublicKey> {
        let row = endowments.iter().find(|row| row.service == Arbiter::NAME && row.key == KEY)?;
        codec::decode(&row.value).ok()
    }

    /// None if this is not the node's share of that key.
    pub fn new(me: NodeId, key: rsa::PublicKey, share: KeyShare) -> Option<Self> {
        key.fits(me.0, &share).then_some(Self { me, key, share, generation: 0 })
    }

    /// For the key that the state has now. None if it has none, or these are not shares of it.
    pub fn read(view: View<'_>, me: NodeId, shares: &Shares) -> Option<Self> {
        let key = view.load(KEY).ok()??;
        Some(Self {
            me,
            share: shares.of(&key)?.clone(),
            key,
            generation: view.members().generation(),
        })
    }

    pub fn duties(&self, view: View<'_>) -> Vec<Duty> {
        let unsigned: BTreeSet<ExchangeId> = view.load(UNSIGNED).ok().flatten().unwrap_or_default();
        let duty = |exchange| {
            let case: Case = view.load(Case::key(exchange)).ok()??;
            (!case.heard.contains(&self.me))
                .then(|| Duty { exchange, digest: case.digest(exchange) })
        };
        let is_current = view.members().generation() == self.generation;
        unsigned.into_iter().filter(|_| is_current).filter_map(duty).collect()
    }

    /// This takes some milliseconds. One that `lies` is for showing that the others survive it.
    pub fn perform(&self, Duty { exchange, digest }: Duty, lies: bool) -> Request {
        let share = self.share.sign(&self.key, &digest);
        let proof = self.share.prove(&self.key, self.me.0, &digest, &share);
        let share = if lies { share.spoiled() } else { share };
        match self.generation {
            0 => Request::Share { exchange, share, proof },
            generation => Request::Reshared { generation, exchange, share, proof },
        }
    }
}

/// The nodes that have lately sent a bad share.
pub fn culprits(view: View<'_>, now: Timestamp) -> Vec<NodeId> {
    let all: BTreeMap<NodeId, Timestamp> = view.load(CULPRITS).ok().flatten().unwrap_or_default();
    all.into_iter().filter(|(_, at)| now.since(*at) < GRUDGE).map(|(node, _)| node).collect()
}
