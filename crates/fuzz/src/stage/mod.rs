//! Live replicas for the targets to act on, the same in every process.
//!
//! A [`Cast`] holds a cluster's keys, a [`Node`] drives one replica, and a [`Scene`] is what one
//! node heard in an honest run, from which it can be brought to any moment of that run.

mod node;
mod scenes;

use std::{sync::LazyLock, time::Duration};

use bytes::Bytes;
pub(crate) use node::{Disk, Input, Node};
use quorate_crypto::{Entropy, SecretKey};
use quorate_protocol::{
    Bundle, Dealing, Members, NodeId, Notary, Quorums, Session, Timestamp, codec,
};
use quorate_replica::{Genesis, Service, cluster::Keyring, wire::Request};
use quorate_services::store::Store;
pub(crate) use scenes::{SCENES, Scene};

/// What every clock reads at first. The pinned messages bear the same time.
pub(crate) const DAWN: Timestamp = Timestamp::from_millis(1_800_000_000_000);

pub(crate) static FOUR: LazyLock<Cast> = LazyLock::new(|| Cast::new(4, 1, 1));
/// A node that is alone executes whatever it is sent, with no recording to follow.
pub(crate) static ONE: LazyLock<Cast> = LazyLock::new(|| Cast::new(1, 0, 2));

pub(crate) struct Cast {
    notaries: Vec<Notary>,
    keyrings: Vec<Keyring>,
    pub(crate) admin: SecretKey,
    pub(crate) genesis: Genesis,
}

impl Cast {
    fn new(nodes: usize, byzantine: usize, seed: u8) -> Self {
        let mut entropy = Entropy::from_seed([seed; 32]);
        let quorums = Quorums::new(nodes, byzantine, 0).expect("a valid shape");
        let Dealing { members, keys } = Dealing::pretend(quorums, &mut entropy);
        let keyrings: Vec<_> = keys.into_iter().map(Keyring::dealt).collect();
        let notaries = keyrings.iter().map(|it| it.notary(&members)).collect();
        let admin = SecretKey::generate(&mut entropy).under(members.scheme());
        let mut genesis = Genesis::administered_by(admin.public());
        genesis.rules.checkpoint_blocks = 3;
        Self { notaries, keyrings, admin, genesis }
    }

    pub(crate) fn members(&self) -> &Members {
        self.notaries[0].members()
    }

    pub(crate) fn notary(&self, node: NodeId) -> &Notary {
        &self.notaries[usize::from(node.0) - 1]
    }

    fn keyring(&self, node: NodeId) -> &Keyring {
        &self.keyrings[usize::from(node.0) - 1]
    }

    /// The first bundle of the session that `nonce` names.
    pub(crate) fn bundle(&self, nonce: u64, requests: Bytes) -> Bundle {
        let session = Session { ends: DAWN + Duration::from_secs(600), nonce };
        Bundle::sign(self.members().cluster(), &self.admin, session, 0, requests)
    }

    /// The same bundle, from a client that the cluster knows.
    pub(crate) fn adopt(&self, bundle: &Bundle) -> Bundle {
        let (cluster, requests) = (self.members().cluster(), bundle.requests().clone());
        Bundle::sign(cluster, &self.admin, bundle.session(), bundle.number(), requests)
    }
}

/// Encoded requests of the store, as a bundle holds them.
pub(crate) fn store_calls(payloads: &[Vec<u8>]) -> Bytes {
    let mut bytes = Vec::new();
    for payload in payloads {
        let call = Request { service: Store::NAME, caller: None, idempotency_key: None, payload };
        codec::encode_into(&call, &mut bytes);
    }
    bytes.into()
}
