//! Who is in the cluster, and the dealer who gives them their keys.

use std::{collections::BTreeMap, fmt};

use quorate_crypto::{
    Digest, Entropy, PublicKey, Scheme, SecretKey, Transcript,
    cipher::EncryptionKey,
    sharing::{self, Secret, Verifier},
};
use serde::{Deserialize, Serialize};

use crate::{
    MAX_NODES, QuorumError, Quorums, codec,
    probe::{self, Bug},
};

/// A node's number, from 1.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(pub u16);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n{}", self.0)
    }
}

/// To whom a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The sender too. A node counts its own word only when it comes back, which is after the
    /// records behind it are durable.
    All,
    Peers,
    Node(NodeId),
}

impl Target {
    pub fn includes(self, sender: NodeId, node: NodeId) -> bool {
        match self {
            Self::All => true,
            Self::Peers => node != sender,
            Self::Node(only) => node == only,
        }
    }
}

/// One node's public keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub key: PublicKey,
    pub coin: Verifier,
    pub cipher: Verifier,
}

/// The cluster's identity, its nodes, and the faults that it survives.
///
/// They hold for one *generation*. Each change of nodes, faults or key shares begins the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Members {
    cluster: Digest,
    quorums: Quorums,
    nodes: BTreeMap<NodeId, Member>,
    generation: u64,
    #[serde(skip)]
    scheme: Scheme,
}

#[derive(Deserialize)]
struct Unchecked {
    cluster: Digest,
    quorums: (usize, usize, usize),
    #[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")]
    nodes: Vec<(NodeId, Member)>,
    generation: u64,
}

impl TryFrom<Unchecked> for Members {
    type Error = &'static str;

    fn try_from(it: Unchecked) -> Result<Self, Self::Error> {
        let is_sound =
            it.nodes.iter().all(|(id, member)| id.0 > 0 && member.cipher.is_well_formed());
        let members =
            Self::new(it.cluster, it.nodes.into_iter().collect(), it.quorums.1, it.quorums.2);
        let members = members.ok().filter(|_| is_sound).ok_or("these are no members")?;
        Ok(members.in_generation(it.generation))
    }
}

impl Members {
    pub fn new(
        cluster: Digest,
        nodes: BTreeMap<NodeId, Member>,
        byzantine: usize,
        crashes: usize,
    ) -> Result<Self, QuorumError> {
        let quorums = Quorums::new(nodes.len(), byzantine, crashes)?;
        Ok(Self { cluster, quorums, nodes, generation: 0, scheme: Scheme::Ed25519 })
    }

    /// Members that have no dealer, with each one's shares of a coin and a cipher that anyone can
    /// work out. Those serve for as long as it takes the members to generate real ones.
    pub fn provisional(
        cluster: Digest,
        keys: &[PublicKey],
        quorums: Quorums,
    ) -> (Self, Vec<[Secret; 2]>) {
        let mut entropy =
            Entropy::from_seed(Digest::of("quorate/1 provisional keys", &cluster.0).0);
        let count = u16::try_from(quorums.nodes()).expect("at most MAX_NODES");
        let [coins, ciphers] = [quorums.quorum(), quorums.witnesses()]
            .map(|it| sharing::deal(count, it, &mut entropy));
        let shares: Vec<[Secret; 2]> = coins.into_iter().zip(ciphers).map(Into::into).collect();
        let member = |(key, [coin, cipher]): (&PublicKey, &[Secret; 2])| Member {
            key: *key,
            coin: coin.public(),
            cipher: cipher.public(),
        };
        let nodes = (1..).map(NodeId).zip(keys.iter().zip(&shares).map(member)).collect();
        (Self { cluster, quorums, nodes, generation: 0, scheme: Scheme::Ed25519 }, shares)
    }

    /// Whether the coin and the cipher are still [no secret](Self::provisional).
    pub fn is_provisional(&self) -> bool {
        let keys: Vec<PublicKey> = self.nodes.values().map(|member| member.key).collect();
        self.generation == 0
            && Self::provisional(self.cluster, &keys, self.quorums).0.nodes == self.nodes
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    #[must_use]
    pub fn in_generation(self, generation: u64) -> Self {
        Self { generation, ..self }
    }

    #[must_use]
    pub fn in_cluster(self, cluster: Digest) -> Self {
        Self { cluster, ..self }
    }

    /// No encoding says how signatures are checked, so members that were decoded are told.
    #[must_use]
    pub fn under(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }

    /// Whether whatever a quorum of one signs would convince those who trust the other.
    pub fn sign_like(&self, other: &Self) -> bool {
        let signers = |it: &Self| it.nodes.iter().map(|(id, it)| (*id, it.key)).collect::<Vec<_>>();
        self.quorums == other.quorums && signers(self) == signers(other)
    }

    /// The random identity that every signature covers.
    pub fn cluster(&self) -> Digest {
        self.cluster
    }

    /// A hash of everything here, by which two parties check that they mean the same cluster.
    pub fn fingerprint(&self) -> Digest {
        let first = codec::encode(&(self.cluster, self.quorums, &self.nodes));
        let bytes = if self.generation == 0 { first } else { codec::encode(self) };
        Digest::of("quorate/1 members", &bytes)
    }

    /// The same members under another identity, so that nothing signed for one counts for the other.
    #[must_use]
    pub fn within(&self, scope: &[u8]) -> Self {
        let cluster =
            Transcript::new("quorate/1 scope").field(&self.cluster.0).field(scope).digest();
        Self { cluster, ..self.clone() }
    }

    /// What is encrypted to this takes witnesses' shares to read.
    pub fn encryption_key(&self) -> EncryptionKey {
        let holders = self.nodes.iter().map(|(id, member)| (id.0, member.cipher));
        EncryptionKey::of(holders.take(self.quorums.witnesses())).expect("keys are checked as read")
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn quorums(&self) -> Quorums {
        self.quorums
    }

    pub fn get(&self, node: NodeId) -> Option<&Member> {
        self.nodes.get(&node)
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.nodes.keys().copied()
    }

    pub fn find(&self, key: &PublicKey) -> Option<NodeId> {
        self.nodes.iter().find(|(_, member)| member.key == *key).map(|(id, _)| *id)
    }

    /// Every node once, starting after `node` and ending with it.
    pub fn rotation_after(&self, node: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        self.ids().filter(move |id| *id > node).chain(self.ids().filter(move |id| *id <= node))
    }
}

/// One node's secrets.
#[derive(Clone, Debug)]
pub struct NodeKeys {
    pub id: NodeId,
    pub key: SecretKey,
    /// A quorum of these tosses a coin.
    pub coin: Secret,
    /// Witnesses' worth of these decrypt.
    pub cipher: Secret,
}

impl NodeKeys {
    pub fn public(&self) -> Member {
        Member { key: self.key.public(), coin: self.coin.public(), cipher: self.cipher.public() }
    }
}

/// The key under which a node calls services. It is not the node's own, so that a link shows at its
/// handshake whether a peer or a client is on it.
pub fn credential(node_key: &SecretKey) -> SecretKey {
    SecretKey::generate(&mut Entropy::from_seed(node_key.derive("quorate/1 node credential").0))
}

/// A new cluster, as the trusted dealer makes it.
#[derive(Clone, Debug)]
pub struct Dealing {
    pub members: Members,
    pub keys: Vec<NodeKeys>,
}

impl Dealing {
    pub fn new(quorums: Quorums, entropy: &mut Entropy) -> Self {
        let count = u16::try_from(quorums.nodes()).expect("at most MAX_NODES");
        let threshold = if probe::is_planted(Bug::PredictableCoin) {
            1
        } else if probe::is_planted(Bug::LowCoinThreshold) {
            quorums.witnesses()
        } else {
            quorums.quorum()
        };
        let coins = sharing::deal(count, threshold, entropy);
        let signers: Vec<SecretKey> = coins.iter().map(|_| SecretKey::generate(entropy)).collect();
        let (cluster, scheme) = (Digest(entropy.bytes()), Scheme::Ed25519);
        let readers = if probe::is_planted(Bug::LoneReader) { 1 } else { quorums.witnesses() };
        let secrets = signers.into_iter().zip(coins).zip(sharing::deal(count, readers, entropy));
        let keys: Vec<NodeKeys> = (1..)
            .zip(secrets)
            .map(|(id, ((key, coin), cipher))| NodeKeys { id: NodeId(id), key, coin, cipher })
            .collect();
        let nodes = keys.iter().map(|keys| (keys.id, keys.public())).collect();
        Self { members: Members { cluster, quorums, nodes, generation: 0, scheme }, keys }
    }

    /// A cluster for the simulator, whose signatures cost nothing and prove nothing. Its clients'
    /// keys must be [under](SecretKey::under) the same scheme.
    pub fn pretend(quorums: Quorums, entropy: &mut Entropy) -> Self {
        let Self { members, keys } = Self::new(quorums, entropy);
        let pretend = |keys: NodeKeys| NodeKeys { key: keys.key.under(Scheme::Pretend), ..keys };
        let members = Members { scheme: Scheme::Pretend, ..members };
        Self { members, keys: keys.into_iter().map(pretend).collect() }
    }
}
