//! `client.toml`, and the description of the cluster that clients and nodes share.

use std::{collections::BTreeMap, path::Path};

use quorate_crypto::{Digest, PublicKey, SecretKey, sharing::Verifier};
pub use quorate_protocol::Address;
use quorate_protocol::{Member, Members, NodeId};
use quorate_replica::cluster::Succession;
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::{
    files::{self, ConfigError, FORMAT, Parsed},
    locking,
};

/// The members, and where they are. Nothing here is secret.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "ClusterTable")]
pub struct Cluster {
    pub members: Members,
    pub addresses: BTreeMap<NodeId, Address>,
    /// Made by `quorate dev`, which allows it conveniences that a real cluster must not have.
    pub dev: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClusterTable {
    id: Parsed<Digest>,
    byzantine: usize,
    crashes: usize,
    fingerprint: Parsed<Digest>,
    #[serde(default)]
    dev: bool,
    #[serde(default)]
    generation: u64,
    node: Vec<NodeTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeTable {
    id: NodeId,
    address: Parsed<Address>,
    key: Parsed<PublicKey>,
    coin: Parsed<Verifier>,
    cipher: Parsed<Verifier>,
}

impl TryFrom<ClusterTable> for Cluster {
    type Error = String;

    fn try_from(table: ClusterTable) -> Result<Self, String> {
        let nodes = table
            .node
            .iter()
            .map(|n| (n.id, Member { key: n.key.0, coin: n.coin.0, cipher: n.cipher.0 }));
        let members = Members::new(table.id.0, nodes.collect(), table.byzantine, table.crashes)
            .ok()
            .map(|members| members.in_generation(table.generation))
            .filter(|members| members.fingerprint() == table.fingerprint.0)
            .ok_or(
                "the cluster's id, keys or fault counts do not match its fingerprint; only \
                 addresses may be edited, so restore the rest from a good copy",
            )?;
        let addresses = table.node.into_iter().map(|node| (node.id, node.address.0)).collect();
        Ok(Self { members, addresses, dev: table.dev })
    }
}

impl Cluster {
    /// From either kind of file. A credential in it is not read.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        #[derive(Deserialize)]
        struct Public {
            cluster: Cluster,
        }

        files::read_toml::<Public>(path, "a cluster.toml or a client.toml").map(|file| file.cluster)
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Address, &Member)> {
        self.addresses
            .iter()
            .filter_map(|(id, address)| Some((*id, address, self.members.get(*id)?)))
    }

    /// Moves on to the members that these prove to have taken over. Returns those that did. An
    /// address that is known stays as it is, since it may have been edited.
    pub fn follow<'a>(&mut self, successions: &'a [Succession]) -> &'a [Succession] {
        let former = self.members.clone();
        let followed = Succession::follow(&mut self.members, successions);
        for (id, address) in followed.last().into_iter().flat_map(|it| &it.roll.addresses) {
            self.addresses.entry(*id).or_insert_with(|| address.clone());
        }
        self.addresses.retain(|id, _| self.members.get(*id).is_some() || former.get(*id).is_none());
        followed
    }

    /// Brings the `[cluster]` table at the end of a file up to date, and leaves the rest as it is.
    pub fn update_file(&self, path: &Path) -> Result<(), ConfigError> {
        let old = Self::read(path)?;
        if old.members.cluster() != self.members.cluster()
            || old.members.generation() >= self.members.generation()
        {
            return Ok(());
        }
        let mut addresses = self.addresses.clone();
        addresses.extend(old.addresses);
        Self { addresses, ..self.clone() }.put_in(path)
    }

    /// Makes this the `[cluster]` table at the end of a file.
    pub fn put_in(&self, path: &Path) -> Result<(), ConfigError> {
        let text = files::read_text(path)?;
        let start = text.find("\n[cluster]").filter(|at| !text[*at..].contains("[credential]"));
        let start =
            start.ok_or_else(|| ConfigError::new(path, "[cluster] is not its last table"))?;
        let text = Zeroizing::new(format!("{}\n{}", &text[..start], self.to_toml()));
        files::rewrite(path, &text)
            .map(drop)
            .map_err(|error| ConfigError::new(path, format!("cannot write it: {error}")))
    }

    /// The `[cluster]` table. No value needs escaping: an [`Address`] has no quote or backslash.
    pub fn to_toml(&self) -> String {
        let quorums = self.members.quorums();
        let mut text = format!(
            "[cluster]\nid = \"{}\"\nbyzantine = {}\ncrashes = {}\nfingerprint = \"{}\"\ndev = {}\n",
            self.members.cluster(),
            quorums.byzantine(),
            quorums.crashes(),
            self.members.fingerprint(),
            self.dev,
        );
        if self.members.generation() > 0 {
            text += &format!("generation = {}\n", self.members.generation());
        }
        for (id, address, Member { key, coin, cipher }) in self.nodes() {
            text += &format!(
                "\n[[cluster.node]]\nid = {id}\naddress = \"{address}\"\nkey = \"{key}\"\n\
                 coin = \"{coin}\"\ncipher = \"{cipher}\"\n"
            );
        }
        text
    }
}

/// All that a client needs: the cluster, and a credential that it knows.
#[derive(Clone, Debug)]
pub struct ClientConfig {
    pub cluster: Cluster,
    pub secret: SecretKey,
}

impl ClientConfig {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct ClientFile {
            #[serde(rename = "format")]
            _format: i64,
            credential: CredentialTable,
            cluster: Cluster,
        }

        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct CredentialTable {
            secret: String,
        }

        let file: ClientFile =
            files::read_toml(path, "the client.toml that `quorate init` or `quorate dev` wrote")?;
        let secret = locking::load_key(file.credential.secret)
            .map_err(|cause| ConfigError::new(path, cause))?;
        Ok(Self { cluster: file.cluster, secret })
    }

    pub fn to_toml(&self, lock: Option<locking::Lock>) -> Zeroizing<String> {
        let secret = locking::store(&*self.secret.reveal(), lock);
        Zeroizing::new(format!(
            "# Whoever can read this file can do anything that its credential allows.\n\
             format = {FORMAT}\n\n[credential]\nsecret = \"{}\"\n\n{}",
            *secret,
            self.cluster.to_toml(),
        ))
    }
}
