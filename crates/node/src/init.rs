//! The dealer: makes a cluster's keys and a folder for each node.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use quorate_client::{
    config::{Address, ClientConfig, Cluster},
    files::write_private,
};
use quorate_crypto::{Digest, Entropy, SecretKey, rsa};
use quorate_protocol::{Dealing, NodeId, Quorums, credential};
use quorate_replica::{
    Credential, Endowment, Genesis, Replica,
    cluster::Keyring,
    state::{Storage, StorageError},
    wal,
};
use quorate_services::exchange::{self, ArbiterKey};

use crate::{
    NewAuthority, NodeError, Primes, arbiter_file, client_file,
    data::Data,
    error::Doing,
    folder::{self, CLUSTER_FILE, GENESIS_FILE, KEYS_FILE, SETTINGS_FILE, create_private},
    genesis,
    keys_file::{self, RsaShares},
    node_folder, root_file,
    settings::Settings,
};

pub(crate) const DEFAULT_KEY_BITS: u32 = 2048;

/// Describes a cluster that is to be made.
#[derive(Clone, Debug)]
pub struct NewCluster {
    addresses: Vec<String>,
    byzantine: Option<usize>,
    crashes: Option<usize>,
    authority: Option<NewAuthority>,
    has_arbiter: bool,
    primes: Primes,
    dev: bool,
}

impl NewCluster {
    /// A node at each `HOST:PORT`, numbered from 1. Unless told otherwise the cluster survives as
    /// many Byzantine nodes as it can, and then as many more crashed ones as it can.
    pub fn new(addresses: impl IntoIterator<Item = impl ToString>) -> Self {
        let addresses = addresses.into_iter().map(|address| address.to_string()).collect();
        Self {
            addresses,
            byzantine: None,
            crashes: None,
            authority: None,
            has_arbiter: false,
            primes: Primes::default(),
            dev: false,
        }
    }

    /// How many nodes may do anything at all.
    #[must_use]
    pub fn byzantine(mut self, nodes: usize) -> Self {
        self.byzantine = Some(nodes);
        self
    }

    /// How many more may stop for good.
    #[must_use]
    pub fn crashes(mut self, nodes: usize) -> Self {
        self.crashes = Some(nodes);
        self
    }

    /// Gives the cluster a certificate authority. Its keys take some seconds to make.
    #[must_use]
    pub fn authority(mut self, authority: NewAuthority) -> Self {
        self.authority = Some(authority);
        self
    }

    /// Lets the cluster settle fair exchanges. That takes a key of its own, as large as the authority's,
    /// and some seconds to make it.
    #[must_use]
    pub fn fair_exchange(mut self) -> Self {
        self.has_arbiter = true;
        self
    }

    #[doc(hidden)]
    #[must_use]
    pub fn primes(mut self, primes: Primes) -> Self {
        self.primes = primes;
        self
    }

    /// Marks the cluster as made by `quorate dev`.
    #[doc(hidden)]
    #[must_use]
    pub fn dev(mut self) -> Self {
        self.dev = true;
        self
    }

    /// Deals the keys into `dir`: a folder `node-N` for each node, and the administrator's
    /// `client.toml`, with `ca/root.pem` and `exchange/arbiter.pem` if there are such keys. It never
    /// overwrites a cluster, and leaves nothing behind if it fails.
    pub fn create(&self, dir: impl AsRef<Path>) -> Result<(), NodeError> {
        let dir = dir.as_ref();
        let addresses = parse_addresses(&self.addresses)?;
        let quorums = Quorums::strongest(addresses.len(), self.byzantine, self.crashes)
            .map_err(NodeError::new)?;
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)
            .map_err(|error| NodeError::new(format!("no entropy: {error}")))?;
        let mut entropy = Entropy::from_seed(seed);
        let Dealing { members, keys } = Dealing::new(quorums, &mut entropy);
        let cluster = Cluster { members, addresses, dev: self.dev };
        let config = ClientConfig { cluster, secret: SecretKey::generate(&mut entropy) };

        let folders: Vec<PathBuf> = keys.iter().map(|keys| node_folder(dir, keys.id.0)).collect();
        let files =
            [client_file(dir)].into_iter().chain(self.authority.as_ref().map(|_| root_file(dir)));
        let files = files.chain(self.has_arbiter.then(|| arbiter_file(dir)));
        if let Some(taken) = files.chain(folders.clone()).find(|path| path.exists()) {
            let cause = "it already exists, and keys are never overwritten; use another folder";
            return Err(NodeError::at(&taken, cause));
        }
        DirBuilder::new().recursive(true).mode(0o700).create(dir).doing("create it", dir)?;
        let RsaKeys { shares, endowments, public } = deal_rsa(
            (self.authority.as_ref(), self.has_arbiter),
            &self.primes,
            &config.cluster,
            dir,
            &mut entropy,
        )?;
        let mut genesis = Genesis::administered_by(config.secret.public());
        genesis
            .credentials
            .extend(keys.iter().map(|it| Credential::of_node(it.id, credential(&it.key).public())));
        genesis.endowments = endowments;
        let mut made = Vec::new();
        let mut write_all = || {
            for ((folder, keys), shares) in folders.iter().zip(&keys).zip(&shares) {
                create_private(folder).doing("create it", folder)?;
                made.push(folder);
                let (keyring, text) =
                    (Keyring::dealt(keys.clone()), keys_file::dealt_text(keys, shares));
                write_node(folder, &config.cluster, &genesis, &keyring, &text)?;
            }
            public.iter().try_for_each(|(path, text)| write_public(path, text))?;
            // Last, so that a cluster which has this file is whole.
            let path = client_file(dir);
            let written =
                folder::sync(dir).and_then(|()| write_private(&path, &*config.to_toml(None)));
            written.and_then(|()| folder::sync(dir)).doing("write it", &path)
        };
        write_all().inspect_err(|_| {
            made.iter().for_each(|folder| drop(fs::remove_dir_all(folder)));
            public.iter().for_each(|(path, _)| drop(fs::remove_file(path)));
        })
    }
}

/// To holders that are numbered from 1, as many as the cluster has members.
pub(crate) fn deal_rsa(
    (authority, has_arbiter): (Option<&NewAuthority>, bool),
    primes: &Primes,
    cluster: &Cluster,
    dir: &Path,
    entropy: &mut Entropy,
) -> Result<RsaKeys, NodeError> {
    let bits = authority.map_or(Ok(DEFAULT_KEY_BITS), NewAuthority::check)?;
    let count = 2 * usize::from(authority.is_some()) + usize::from(has_arbiter);
    let (primes, quorums) = (primes.get(count, bits, entropy)?, cluster.members.quorums());
    let shares = cluster.members.ids().map(|_| RsaShares::default()).collect();
    let mut keys = RsaKeys { shares, endowments: Vec::new(), public: Vec::new() };
    if let (Some(authority), Some(primes)) = (authority, primes.first_chunk()) {
        let founding = authority.found(cluster, primes, entropy)?;
        keys.shares
            .iter_mut()
            .zip(founding.shares)
            .for_each(|(own, dealt)| own.authority = Some(dealt));
        keys.endowments = founding.endowments;
        keys.public.push((root_file(dir), quorate_pki::pem("CERTIFICATE", &founding.root)));
    }
    if let (true, [.., p, q]) = (has_arbiter, &primes[..]) {
        let holders = u16::try_from(quorums.nodes()).expect("clusters are small");
        let (key, shares) =
            rsa::deal(p, q, holders, quorums.witnesses(), entropy).map_err(NodeError::new)?;
        keys.shares.iter_mut().zip(shares).for_each(|(own, dealt)| own.arbiter = Some(dealt));
        keys.endowments.push(exchange::endowment(&key));
        keys.public.push((arbiter_file(dir), ArbiterKey::of(&key).to_pem()));
    }
    Ok(keys)
}

pub(crate) struct RsaKeys {
    /// In the order of the nodes' numbers.
    pub(crate) shares: Vec<RsaShares>,
    pub(crate) endowments: Vec<Endowment>,
    /// The files for those who rely on the keys.
    pub(crate) public: Vec<(PathBuf, String)>,
}

/// Gives new addresses to a stopped cluster whose folders are in `dir`.
///
/// `client.toml` changes last, so a move that was cut short can be made again.
pub fn move_cluster(dir: &Path, addresses: &[String]) -> Result<(), NodeError> {
    let (path, addresses) = (client_file(dir), parse_addresses(addresses)?);
    let mut config = ClientConfig::read(&path)?;
    if !addresses.keys().eq(config.cluster.addresses.keys()) {
        return Err(NodeError::at(dir, "each node needs exactly one address"));
    }
    config.cluster.addresses = addresses;
    let text = folder::cluster_text(&config.cluster);
    let folders = config.cluster.addresses.keys().map(|id| node_folder(dir, id.0));
    for folder in folders.filter(|folder| folder.exists()) {
        folder::replace_file(&folder.join(CLUSTER_FILE), &text)?;
    }
    folder::replace_file(&path, &*config.to_toml(None))
}

pub(crate) fn parse_addresses(texts: &[String]) -> Result<BTreeMap<NodeId, Address>, NodeError> {
    let mut addresses = BTreeMap::new();
    for (id, text) in (1..=u16::MAX).zip(texts) {
        let address: Address = text.parse().map_err(NodeError::new)?;
        if addresses.values().any(|other| *other == address) {
            return Err(NodeError::new(format!("two nodes cannot both be at {address}")));
        }
        addresses.insert(NodeId(id), address);
    }
    Ok(addresses)
}

pub(crate) fn write_public(path: &Path, text: &str) -> Result<(), NodeError> {
    let made = path.parent().map_or(Ok(()), fs::create_dir_all);
    let written = made.and_then(|()| fs::write(path, text));
    written.and_then(|()| folder::sync(path)).doing("write it", path)
}

pub(crate) fn write_node(
    folder: &Path,
    cluster: &Cluster,
    genesis: &Genesis,
    keyring: &Keyring,
    keys_text: &str,
) -> Result<(), NodeError> {
    let format = |storage| Replica::format(storage, &cluster.members, keyring, genesis);
    write_node_with(folder, cluster, genesis, (keyring.salts.state, keys_text), format)
}

/// `format` fills the empty state, and returns the log's first batch.
pub(crate) fn write_node_with(
    folder: &Path,
    cluster: &Cluster,
    genesis: &Genesis,
    (salt, keys_text): (Digest, &str),
    format: impl FnOnce(Arc<dyn Storage>) -> Result<wal::Write, StorageError>,
) -> Result<(), NodeError> {
    let write =
        |name: &str, text: &str| write_private(&folder.join(name), text).doing("write", folder);
    write(SETTINGS_FILE, &Settings::first_text())?;
    write(CLUSTER_FILE, &folder::cluster_text(cluster))?;
    write(KEYS_FILE, keys_text)?;
    write(GENESIS_FILE, &genesis::text(&cluster.members, genesis))?;

    let Data { storage, mut log, .. } = Data::open(folder, salt)?;
    let first = format(storage).doing("write the state", folder)?;
    log.write(&first).doing("write the log", folder)
}
