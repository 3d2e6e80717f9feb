//! Dealing RSA keys for a cluster that is already running, on a machine that need not be near it.
//!
//! The cluster's [`Request`] has a fresh mailbox key of each node. The [`Dealt`] answer has the keys'
//! public state and each node's shares, encrypted to its mailbox. Neither file holds a secret in the
//! clear, and once the nodes have their shares nothing can open the second.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use quorate_client::{
    ConfigError,
    config::Cluster,
    files::{self, FORMAT},
};
use quorate_crypto::{Digest, Entropy, rsa, sharing::Verifier};
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Endowment, cluster::Gift};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    NewAuthority, NodeError, Primes,
    init::{RsaKeys, deal_rsa, write_public},
    keys_file::RsaShares,
    office::random,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub members: Members,
    pub mailboxes: BTreeMap<NodeId, Verifier>,
    /// The root's and the issuing keys. With none, there is no authority.
    pub authority_keys: u8,
    pub has_arbiter: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dealt {
    pub gift: Gift,
    /// The files for those who rely on the keys, by their paths in a cluster's folder.
    public: Vec<(PathBuf, String)>,
}

#[derive(Deserialize)]
struct File {
    kind: String,
    contents: String,
    checksum: String,
}

fn foreign() -> NodeError {
    NodeError::new("the request is not one for these members")
}

fn checksum(bytes: &[u8]) -> String {
    Digest::of("quorate/1 ceremony file", bytes).to_string()[..32].to_owned()
}

fn write(path: &Path, kind: &str, value: &impl Serialize) -> Result<(), NodeError> {
    let bytes = codec::encode(value);
    let (contents, checksum) = (hex::encode(&bytes), checksum(&bytes));
    write_public(
        path,
        &format!(
            "format = {FORMAT}\nkind = \"{kind}\"\nchecksum = \"{checksum}\"\ncontents = \"{contents}\"\n"
        ),
    )
}

fn read<T: DeserializeOwned>(path: &Path, kind: &str) -> Result<T, ConfigError> {
    let file: File = files::read_toml(path, &format!("a ceremony's {kind}"))?;
    let bytes = hex::decode(file.contents.trim()).unwrap_or_default();
    let value = codec::decode(&bytes)
        .ok()
        .filter(|_| file.kind == kind && checksum(&bytes) == file.checksum);
    value.ok_or_else(|| {
        ConfigError::new(path, format!("it is damaged, or is not a ceremony's {kind}"))
    })
}

impl Request {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        read(path, "request")
    }

    pub fn write(&self, path: &Path) -> Result<(), NodeError> {
        write(path, "request", self)
    }

    /// Whoever deals must be sure that this is the cluster's, since its mailboxes get the shares.
    pub fn fingerprint(&self) -> String {
        checksum(&codec::encode(self))
    }

    /// The keys are whole here for as long as this takes.
    pub fn deal(
        &self,
        authority: Option<&NewAuthority>,
        has_arbiter: bool,
        primes: &Primes,
    ) -> Result<Dealt, NodeError> {
        let cluster =
            Cluster { members: self.members.clone(), addresses: BTreeMap::new(), dev: false };
        let mut entropy = Entropy::from_seed(random());
        let RsaKeys { shares, endowments, public } =
            deal_rsa((authority, has_arbiter), primes, &cluster, Path::new(""), &mut entropy)?;
        let list = |RsaShares { authority, arbiter }| {
            authority.into_iter().flat_map(|it| [it.root, it.issuing]).chain(arbiter).collect()
        };
        let gift =
            self.wrap(endowments, &Vec::from_iter(shares.into_iter().map(list)), &mut entropy);
        Ok(Dealt { gift: gift.ok_or_else(foreign)?, public })
    }

    /// A further issuing key for the authority.
    pub fn deal_issuing_key(&self, bits: u32, primes: &Primes) -> Result<Dealt, NodeError> {
        let (mut entropy, quorums) = (Entropy::from_seed(random()), self.members.quorums());
        let (primes, holders) = (primes.get(1, bits, &mut entropy)?, quorums.nodes() as u16);
        let (key, shares) =
            rsa::deal(&primes[0], &primes[1], holders, quorums.witnesses(), &mut entropy)
                .map_err(NodeError::new)?;
        let rows = vec![quorate_ca::founding::next_issuing_key(self.authority_keys, &key)];
        let gift =
            self.wrap(rows, &Vec::from_iter(shares.into_iter().map(|it| vec![it])), &mut entropy);
        Ok(Dealt { gift: gift.ok_or_else(foreign)?, public: Vec::new() })
    }

    /// `dealt` has the shares of each holder from 1, in the order of the keys among the `rows`. They
    /// are passed on at once to the members, whose numbers may be others.
    fn wrap(
        &self,
        mut rows: Vec<Endowment>,
        dealt: &[Vec<rsa::KeyShare>],
        entropy: &mut Entropy,
    ) -> Option<Gift> {
        let holders: Vec<u16> = self.members.ids().map(|it| it.0).collect();
        let mut shares: BTreeMap<NodeId, BTreeMap<_, _>> = BTreeMap::new();
        let keys = rows
            .iter_mut()
            .filter_map(|row| Some((codec::decode::<rsa::PublicKey>(&row.value).ok()?, row)));
        for (index, (key, row)) in keys.enumerate() {
            let first =
                (1..).zip(dealt).map(|(holder, own)| Some((holder, own.get(index)?.clone())));
            let (key, passed) =
                key.pass_on(&first.collect::<Option<_>>()?, &holders, key.threshold(), entropy)?;
            for (node, share) in self.members.ids().zip(passed) {
                shares.entry(node).or_default().insert(key.sharing(), share);
            }
            row.value = codec::encode(&key);
        }
        Gift::new(rows, &shares, &self.mailboxes, entropy)
    }
}

impl Dealt {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        read(path, "result")
    }

    pub fn write(&self, path: &Path) -> Result<(), NodeError> {
        write(path, "result", self)
    }

    /// Returns the files that it has written there. None is overwritten.
    pub fn publish(&self, dir: &Path) -> Result<Vec<PathBuf>, NodeError> {
        let known = [crate::root_file(Path::new("")), crate::arbiter_file(Path::new(""))];
        let files =
            self.public.iter().filter(|it| known.contains(&it.0) && !dir.join(&it.0).exists());
        files
            .map(|(path, text)| write_public(&dir.join(path), text).map(|()| dir.join(path)))
            .collect()
    }
}
