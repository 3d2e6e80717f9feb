//! All of a node's secrets, and where it keeps them. The order of fields is the format.

use std::{collections::BTreeMap, fmt};

use quorate_crypto::{
    Digest, SecretKey,
    resharing::Portion,
    rsa::{self, KeyShare},
    sharing::Secret,
};
use quorate_protocol::{
    Members, NodeId, NodeKeys, Notary, credential,
    probe::{self, Bug},
};
use serde::{Deserialize, Serialize};

use super::{Lineage, round::Mailbox};
use crate::state::StorageError;

/// What a replica needs of its machine for keys, apart from its data.
pub trait Vault: fmt::Debug + Send + Sync {
    /// Returns once they are durable, the lineage first, and the last keyring is erased.
    fn keep(&self, keyring: &Keyring, lineage: &Lineage) -> Result<(), StorageError>;

    /// Fresh each time. From a seed in memory, a thief could work out keys that are erased or to come.
    fn random(&self) -> [u8; 32];

    /// Whether the present shares have also been written out for a restore.
    fn exports(&self) -> bool {
        false
    }
}

/// A node's shares in one generation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shares {
    pub coin: Secret,
    pub cipher: Secret,
    /// Of the coin and the cipher, if it took part in the round. With them it helps those who did not.
    pub(crate) portions: Option<[Portion; 2]>,
    /// Under each key's [sharing](rsa::PublicKey::sharing).
    pub rsa: BTreeMap<Digest, KeyShare>,
}

impl Shares {
    pub fn new(coin: Secret, cipher: Secret) -> Self {
        Self { coin, cipher, portions: None, rsa: BTreeMap::new() }
    }

    pub fn of(&self, key: &rsa::PublicKey) -> Option<&KeyShare> {
        self.rsa.get(&key.sharing())
    }

    pub fn fit(&self, members: &Members, node: NodeId) -> bool {
        members
            .get(node)
            .is_some_and(|it| (it.coin, it.cipher) == (self.coin.public(), self.cipher.public()))
    }
}

/// For the checksums of a node's data. They come from its first key, and outlast it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Salts {
    pub log: Digest,
    pub state: Digest,
}

/// What a node holds for a round that is under way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pending {
    /// The one in which the round began.
    pub(crate) generation: u64,
    pub(crate) round: u64,
    pub(crate) mailbox: Secret,
    pub(crate) next_key: Option<SecretKey>,
    /// From the choice with this number.
    pub(crate) shares: Option<(u64, Shares)>,
}

impl Pending {
    pub(crate) fn mailbox(&self) -> Mailbox {
        let rotation = self.next_key.as_ref().map(|key| [key.public(), credential(key).public()]);
        Mailbox { key: self.mailbox.public(), rotation }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyring {
    pub id: NodeId,
    pub key: SecretKey,
    pub salts: Salts,
    pub shares: Option<Shares>,
    /// It tells one that has been removed from one that is yet to join.
    pub(crate) was_member: bool,
    /// The register's step when it last acted. After a restart it sees earlier ones again.
    pub(crate) step: u64,
    pub(crate) pending: Option<Pending>,
}

impl Keyring {
    /// For a node that is to join.
    pub fn new(id: NodeId, key: SecretKey) -> Self {
        let salts = Salts {
            log: key.derive("quorate/1 log salt"),
            state: key.derive("quorate/1 state marker"),
        };
        Self { id, key, salts, shares: None, was_member: false, step: 0, pending: None }
    }

    pub fn dealt(NodeKeys { id, key, coin, cipher }: NodeKeys) -> Self {
        Self { shares: Some(Shares::new(coin, cipher)), was_member: true, ..Self::new(id, key) }
    }

    /// None unless it has all that it takes to be one of these members.
    pub fn keys(&self, members: &Members) -> Option<NodeKeys> {
        let (Shares { coin, cipher, .. }, key) = (self.shares.clone()?, self.key.clone());
        let keys = NodeKeys { id: self.id, key: key.under(members.scheme()), coin, cipher };
        (members.get(self.id) == Some(&keys.public())).then_some(keys)
    }

    /// It still has its own keys, the next one too. A node that loses those must be replaced.
    #[must_use]
    pub fn without_shares(&self) -> Self {
        let pending = self.pending.clone().filter(|it| it.next_key.is_some());
        Self {
            shares: None,
            pending: pending.map(|it| Pending { shares: None, ..it }),
            ..self.clone()
        }
    }

    /// Whether it keeps the secrets of a round that began before this generation. They would open
    /// that round's dealings in the log.
    pub fn has_round_before(&self, generation: u64) -> bool {
        self.pending.as_ref().is_some_and(|it| it.generation < generation)
    }

    pub fn notary(&self, members: &Members) -> Notary {
        match self.keys(members) {
            Some(keys) => Notary::new(members.clone(), keys),
            None => Notary::onlooker(members.clone(), self.id, self.key.clone()),
        }
    }

    /// What is left of it once these are the members. Returns None if that is all of it.
    pub fn among(&self, members: &Members) -> Option<Self> {
        let pending = self.pending.clone().filter(|it| it.generation < members.generation());
        let (next_key, next_shares) = pending.map_or((None, None), |it| (it.next_key, it.shares));
        let own = members.get(self.id);
        let fits = |it: &Shares| it.fit(members, self.id);
        let is_current = self.shares.as_ref().map_or(own.is_some() == self.was_member, fits);
        let next_shares = next_shares.map(|it| it.1).filter(fits);
        let next_key = next_key.filter(|key| own.is_some_and(|it| it.key == key.public()));
        if is_current && next_shares.is_none() && next_key.is_none() {
            return None;
        }
        let kept = self.shares.clone().filter(|it| fits(it) || probe::is_planted(Bug::KeptShares));
        Some(Self {
            key: next_key.unwrap_or_else(|| self.key.clone()),
            shares: next_shares.or(kept),
            was_member: self.was_member || own.is_some(),
            pending: self.pending.clone().filter(|it| it.generation == members.generation()),
            ..self.clone()
        })
    }
}
