//! Live replicas for the targets to act on, the same in every process.
//!
//! A [`Cast`] holds a cluster's keys, a [`Node`] drives one replica, and a [`Scene`] is what one
//! node heard in an honest run, from which it can be brought to any moment of that run.

mod node;
mod scenes;

use std::{sync::LazyLock, time::Duration};

use bytes::Bytes;
pub(crate) use node::{Disk, Input, Node, services};
use quorate_crypto::{Entropy, SecretKey, rsa};
use quorate_protocol::{
    Bundle, Dealing, Members, NodeId, Notary, Quorums, Session, Timestamp, codec, credential,
};
use quorate_replica::{Credential, Genesis, Service, cluster::Keyring, wire::Request};
use quorate_services::{exchange, store::Store};
pub(crate) use scenes::{SCENES, Scene, record_refresh};

/// What every clock reads at first. The pinned messages bear the same time.
pub(crate) const DAWN: Timestamp = Timestamp::from_millis(1_800_000_000_000);

pub(crate) static FOUR: LazyLock<Cast> = LazyLock::new(|| Cast::new(4, 1, 1));
/// A node that is alone executes whatever it is sent, with no recording to follow.
pub(crate) static ONE: LazyLock<Cast> = LazyLock::new(|| Cast::new(1, 0, 2));

/// Its nodes have credentials, and shares of a small RSA key.
pub(crate) static RESHARING: LazyLock<Cast> = LazyLock::new(|| {
    let mut cast = Cast::new(4, 1, 5);
    let primes = include_str!("../../../crypto/primes/256.txt").lines();
    let primes: Vec<rsa::SafePrime> = primes.filter_map(|it| it.parse().ok()).take(2).collect();
    let dealt = rsa::deal(&primes[0], &primes[1], 4, 2, &mut Entropy::from_seed([5; 32]));
    let (key, shares) = dealt.expect("the primes are sound");
    for (keyring, share) in cast.keyrings.iter_mut().zip(shares) {
        keyring.shares.as_mut().expect("they were dealt").rsa.insert(key.sharing(), share);
        let own = Credential::of_node(keyring.id, credential(&keyring.key).public());
        cast.genesis.credentials.push(own);
    }
    cast.genesis.endowments.push(exchange::endowment(&key));
    cast.may_reshare = true;
    cast
});

pub(crate) struct Cast {
    notaries: Vec<Notary>,
    keyrings: Vec<Keyring>,
    pub(crate) admin: SecretKey,
    pub(crate) genesis: Genesis,
    may_reshare: bool,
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
        Self { notaries, keyrings, admin, genesis, may_reshare: false }
    }

    pub(crate) fn members(&self) -> &Members {
        self.notaries[0].members()
    }

    pub(crate) fn notary(&self, node: NodeId) -> &Notary {
        &self.notaries[usize::from(node.0) - 1]
    }

    /// The administrator, and then each node's credential.
    pub(crate) fn signers(&self) -> Vec<SecretKey> {
        let nodes =
            self.keyrings.iter().map(|it| credential(&it.key).under(self.members().scheme()));
        [self.admin.clone()].into_iter().chain(nodes).collect()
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
