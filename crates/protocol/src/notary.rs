//! Everything that is ever signed, and the one place that signs and checks it.
//!
//! A signature covers the cluster's identity and a [`Statement`], whose variant is the kind of
//! message and whose fields name the epoch and the instance. So no signature can be carried to
//! another cluster, epoch, slot, round or phase.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use quorate_crypto::{
    Digest, Entropy, PublicKey, Scheme, SecretKey, Signature, Transcript,
    batch::{self, Signed},
    cipher::{Ciphertext, DecryptionShare},
    coin::{self, CoinShare},
    sharing::Secret,
};
use serde::{Deserialize, Serialize};

use crate::{
    Bundle, MAX_NODES, Members, NodeId, NodeKeys, Quorums, Session, codec,
    probe::{self, Bug},
};

/// Fewer signatures are as quick one by one. More gain little, and one bad one would spoil them all.
const SMALLEST_BATCH: usize = 3;
const LARGEST_BATCH: usize = 64;

/// The name of one run of a broadcast or an agreement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance(Digest);

impl Instance {
    /// The agreement that ends `epoch`.
    pub fn recovery(epoch: u64) -> Self {
        Self(Transcript::new("quorate/1 recovery instance").number(epoch).digest())
    }

    /// The only instance of its [scope](Notary::within), or one of a series.
    pub fn numbered(number: u64) -> Self {
        Self(Transcript::new("quorate/1 numbered instance").number(number).digest())
    }

    /// The part of this instance that concerns `node`'s proposal.
    pub fn about(self, node: NodeId) -> Self {
        let mut transcript = Transcript::new("quorate/1 inner instance");
        Self(transcript.field(&self.0.0).number(node.0.into()).digest())
    }
}

/// What a signer asserts. The order of the variants is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Statement {
    Bundle {
        bundle: Digest,
    },
    Proposal {
        epoch: u64,
        slot: u64,
        block: Digest,
    },
    Vote {
        epoch: u64,
        slot: u64,
        block: Digest,
    },
    Report {
        epoch: u64,
        report: Digest,
    },
    Echo {
        instance: Instance,
        value: Digest,
    },
    PreVote {
        instance: Instance,
        round: u32,
        bit: bool,
    },
    /// `bit` is `None` to abstain.
    MainVote {
        instance: Instance,
        round: u32,
        bit: Option<bool>,
    },
    Coin {
        instance: Instance,
        round: u32,
    },
    Checkpoint {
        epoch: u64,
        slot: u64,
        checkpoint: Digest,
    },
    /// The coin from which the certificate authority takes serial numbers.
    Serials {
        draw: u64,
    },
    /// What a node brings to a binary agreement that has no proofs.
    Input {
        instance: Instance,
        bit: bool,
    },
}

impl Statement {
    /// The bytes that are signed.
    pub fn digest(&self, cluster: Digest) -> Digest {
        Digest::of("quorate/1 statement", &codec::encode(&(cluster, self)))
    }

    #[must_use]
    pub fn is_signed_by(&self, members: &Members, node: NodeId, signature: &Signature) -> bool {
        let digest = self.digest(members.cluster());
        members
            .get(node)
            .is_some_and(|member| members.scheme().verifies(&member.key, &digest, signature))
    }
}

/// Several nodes' signatures on one statement, in ascending order of signer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signatures(
    #[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")] pub Vec<(NodeId, Signature)>,
);

impl Signatures {
    /// As [`Notary::verifies_quorum`], for one who has no keys.
    #[must_use]
    pub fn is_quorum_of(&self, members: &Members, statement: Statement) -> bool {
        self.0.len() == members.quorums().quorum()
            && self.0.is_sorted_by(|a, b| a.0 < b.0)
            && self.0.iter().all(|(node, signed)| statement.is_signed_by(members, *node, signed))
    }

    /// Exactly a quorum of `signed`, if there are so many.
    pub fn quorum_of(
        quorums: Quorums,
        signed: impl IntoIterator<Item = (NodeId, Signature)>,
    ) -> Option<Self> {
        let distinct: BTreeMap<NodeId, Signature> = signed.into_iter().collect();
        (distinct.len() >= quorums.quorum())
            .then(|| Self(distinct.into_iter().take(quorums.quorum()).collect()))
    }
}

/// Signatures lately found good. The same one comes again and again: in a vote and then in
/// certificates, from a client and then in a block.
#[derive(Debug, Default)]
struct Verified {
    newer: BTreeSet<Signed>,
    older: BTreeSet<Signed>,
}

impl Verified {
    const GENERATION: usize = 2048;

    fn contains(&self, signed: &Signed) -> bool {
        self.newer.contains(signed) || self.older.contains(signed)
    }

    fn insert(&mut self, signed: Signed) {
        if self.newer.len() == Self::GENERATION {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(signed);
    }
}

/// A node's keys together with everyone's public ones.
#[derive(Clone)]
pub struct Notary {
    members: Arc<Members>,
    keys: Arc<NodeKeys>,
    verified: Arc<Mutex<Verified>>,
}

impl fmt::Debug for Notary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Notary({:?})", self.me())
    }
}

impl Notary {
    pub fn new(members: Members, keys: NodeKeys) -> Self {
        assert_eq!(members.get(keys.id), Some(&keys.public()), "the keys are a member's");
        Self { members: Arc::new(members), keys: Arc::new(keys), verified: Arc::default() }
    }

    /// For a node that is no member, or lacks its shares. It can check, and nothing that it says counts.
    pub fn onlooker(members: Members, id: NodeId, key: SecretKey) -> Self {
        let nothing = Secret::generate(&mut Entropy::from_seed([0; 32]));
        let keys = NodeKeys { id, key, coin: nothing.clone(), cipher: nothing };
        Self { members: Arc::new(members), keys: Arc::new(keys), verified: Arc::default() }
    }

    /// The same keys, for the members [within](Members::within) a scope.
    #[must_use]
    pub fn within(&self, scope: &[u8]) -> Self {
        Self { members: Arc::new(self.members.within(scope)), ..self.clone() }
    }

    pub fn me(&self) -> NodeId {
        self.keys.id
    }

    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn quorums(&self) -> Quorums {
        self.members.quorums()
    }

    pub fn peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.members.ids().filter(|id| *id != self.me())
    }

    pub fn sign(&self, statement: Statement) -> Signature {
        let digest = statement.digest(self.members.cluster());
        let signature = self.keys.key.sign(&digest);
        if self.members.scheme() == Scheme::Ed25519 {
            self.verified().insert((signature, digest, self.keys.key.public()));
        }
        signature
    }

    /// A bundle under this node's own key.
    pub fn sign_bundle(&self, session: Session, number: u64, requests: Bytes) -> Bundle {
        Bundle::sign(self.members.cluster(), &self.keys.key, session, number, requests)
    }

    /// A secret of this node's own, which is the same in all its lives.
    pub fn derive(&self, purpose: &'static str) -> Digest {
        self.keys.key.derive(purpose)
    }

    #[must_use]
    pub fn verifies(&self, signer: NodeId, statement: Statement, signature: &Signature) -> bool {
        self.members.get(signer).is_some_and(|member| self.check(member.key, statement, *signature))
    }

    #[must_use]
    pub fn verifies_bundle(&self, bundle: &Bundle) -> bool {
        self.check(bundle.signer(), Statement::Bundle { bundle: bundle.hash() }, bundle.signature())
    }

    #[must_use]
    pub fn verifies_bundles(&self, bundles: &[Bundle]) -> bool {
        self.verify_together(bundles);
        bundles.iter().all(|bundle| self.verifies_bundle(bundle))
    }

    /// Makes [`Self::verifies_bundle`] free for these, at a fraction of its cost, unless one is bad.
    pub fn verify_together(&self, bundles: &[Bundle]) {
        if bundles.len() < SMALLEST_BATCH || self.members.scheme() == Scheme::Pretend {
            return;
        }
        let signed = |it: &Bundle| {
            let digest = Statement::Bundle { bundle: it.hash() }.digest(self.members.cluster());
            (it.signature(), digest, it.signer())
        };
        let mut unknown = Vec::from_iter(bundles.iter().map(signed));
        unknown.retain(|it| !self.verified().contains(it));
        for batch in unknown.chunks(LARGEST_BATCH).filter(|it| it.len() >= SMALLEST_BATCH) {
            if batch::all_verify(batch) {
                batch.iter().for_each(|it| self.verified().insert(*it));
            }
        }
    }

    fn check(&self, key: PublicKey, statement: Statement, signature: Signature) -> bool {
        let digest = statement.digest(self.members.cluster());
        if self.members.scheme() == Scheme::Pretend {
            return Scheme::Pretend.verifies(&key, &digest, &signature);
        }
        if !self.verified().contains(&(signature, digest, key)) {
            if !key.verifies(&digest, &signature) {
                return false;
            }
            self.verified().insert((signature, digest, key));
        }
        true
    }

    fn verified(&self) -> MutexGuard<'_, Verified> {
        self.verified.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether these are exactly a quorum of distinct members' valid signatures. One bad or
    /// surplus signature spoils the set, so what one node accepts and passes on, all accept.
    #[must_use]
    pub fn verifies_quorum(&self, statement: Statement, signatures: &Signatures) -> bool {
        let signed = &signatures.0;
        signed.len() == self.quorums().quorum()
            && (signed.is_sorted_by(|a, b| a.0 < b.0) || probe::is_planted(Bug::RepeatedSigner))
            && signed.iter().all(|(node, signature)| self.verifies(*node, statement, signature))
    }

    pub fn coin_share(&self, name: Statement) -> CoinShare {
        coin::share(&self.keys.coin, &name.digest(self.members.cluster()))
    }

    #[must_use]
    pub fn verifies_share(&self, node: NodeId, name: Statement, share: &CoinShare) -> bool {
        let name = name.digest(self.members.cluster());
        self.members.get(node).is_some_and(|member| coin::verifies(&member.coin, &name, share))
    }

    /// Give this out only once the ciphertext's place is fixed.
    pub fn decryption_share(&self, ciphertext: &Ciphertext<Bytes>) -> DecryptionShare {
        ciphertext.share(&self.keys.cipher)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::Dealing;

    pub(crate) fn notaries(nodes: usize, byzantine: usize, crashes: usize) -> Vec<Notary> {
        let quorums = Quorums::new(nodes, byzantine, crashes).unwrap();
        let Dealing { members, keys } = Dealing::new(quorums, &mut Entropy::from_seed([7; 32]));
        keys.into_iter().map(|keys| Notary::new(members.clone(), keys)).collect()
    }

    #[test]
    fn a_batch_vouches_for_its_bundles_only_if_all_are_good() {
        let nodes = notaries(4, 1, 0);
        let session = Session { ends: Default::default(), nonce: 0 };
        let good = [0, 1, 2].map(|it| nodes[it].sign_bundle(session, 0, Bytes::new()));
        let bad = Bundle::sign(Digest::default(), &nodes[0].keys.key, session, 1, Bytes::new());
        nodes[3].verify_together(&[&good[..], std::slice::from_ref(&bad)].concat());
        assert!(!nodes[3].verifies_bundle(&bad) && nodes[3].verified().newer.is_empty());
        nodes[3].verify_together(&good);
        assert_eq!(nodes[3].verified().newer.len(), 3);
        assert!(good.iter().all(|it| nodes[3].verifies_bundle(it)));
        assert_eq!(nodes[3].verified().newer.len(), 3);
    }

    #[test]
    fn a_quorum_with_any_one_mismatch_is_refused() {
        let nodes = notaries(4, 1, 0);
        let vote = |epoch, slot| Statement::Vote { epoch, slot, block: Digest::default() };
        let signed = |i: usize, statement| (nodes[i].me(), nodes[i].sign(statement));
        let (a, b, c) = (signed(0, vote(1, 5)), signed(1, vote(1, 5)), signed(2, vote(1, 5)));
        let accepts = |list: &[_]| nodes[3].verifies_quorum(vote(1, 5), &Signatures(list.to_vec()));
        assert!(accepts(&[a, b, c]));

        let proposal = Statement::Proposal { epoch: 1, slot: 5, block: Digest::default() };
        let elsewhere = nodes[2].keys.key.sign(&vote(1, 5).digest(Digest([9; 32])));
        for third in [
            signed(2, vote(1, 6)),
            signed(2, vote(2, 5)),
            signed(2, proposal),
            (c.0, elsewhere),
            (NodeId(9), c.1),
            b,
        ] {
            assert!(!accepts(&[a, b, third]), "{third:?}");
        }
        assert!(!accepts(&[a, b]));
        assert!(!accepts(&[a, b, c, (NodeId(4), Signature::default())]));
    }
}
