//! Making a new cluster from a backup. Like `init`, this sees every node's keys.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use quorate_client::{
    config::{ClientConfig, Cluster},
    files::write_private,
    locking::{self, Lock},
};
use quorate_crypto::rsa;
use quorate_protocol::{Dealing, Members, Quorums};
use quorate_replica::{
    Genesis,
    backup::{Estate, Exported, NotPassed, heirs, install, pass_on},
    cluster::{KeyName, Keyring, Lineage, Succession},
    state::Change,
};

use super::{Heading, Progress, Scratch, exports, file, parent};
use crate::{
    NodeError, client_file,
    error::Doing,
    folder::{self, CLUSTER_FILE},
    init::{parse_addresses, write_node_with},
    keys_file,
    node::own_services,
    node_folder,
    vault::FileVault,
};

const BATCH_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub struct Restoration<'a> {
    pub backup: &'a Path,
    /// What [`verify`](super::verify) found there, which the caller has reason to trust.
    pub heading: &'a Heading,
    /// Its credential goes into the new `client.toml`.
    pub config: &'a ClientConfig,
    pub addresses: &'a [String],
    pub byzantine: Option<usize>,
    pub crashes: Option<usize>,
    pub exports: &'a [PathBuf],
    pub offline_keys: &'a [PathBuf],
    /// Whether to go on without an RSA key of which there are too few shares.
    pub may_lose_keys: bool,
}

impl Restoration<'_> {
    /// `dir` appears whole, or not at all.
    pub fn run(&self, dir: &Path, progress: &dyn Fn(Progress)) -> Result<Cluster, NodeError> {
        folder::check_blank(dir)?;
        let (old, addresses) = (&self.heading.members, parse_addresses(self.addresses)?);
        let quorums = Quorums::strongest(addresses.len(), self.byzantine, self.crashes)
            .map_err(NodeError::new)?;
        let offline: Vec<_> = self
            .offline_keys
            .iter()
            .map(|it| exports::read_offline_key(it))
            .collect::<Result<_, _>>()?;
        let exported = self
            .exports
            .iter()
            .map(|it| exports::open(it, old, &offline))
            .collect::<Result<_, _>>()?;

        let scratch = self.load(dir, progress)?;
        let estate = Estate::open(
            scratch.storage.clone(),
            self.heading.stable.checkpoint,
            old,
            own_services(),
        );
        if estate.members() != old {
            return Err(NodeError::at(
                self.backup,
                "its heading and its state name different members",
            ));
        } else if !estate.knows(&self.config.secret.public()) {
            return Err(NodeError::at(
                self.backup,
                "the credential of this client file is not in it; give one that is",
            ));
        }
        let Dealing { members, keys } = Dealing::new(quorums, &mut locking::entropy());
        let members = heirs(old, members);
        let mut keyrings: Vec<Keyring> = keys.iter().cloned().map(Keyring::dealt).collect();
        let rsa = self.pass_on(estate.rsa_keys(), &exported, &members, &mut keyrings)?;
        let founding = estate.refound(&members, &keys, &rsa).doing("restore it", self.backup)?;

        let config = ClientConfig {
            cluster: Cluster { members, addresses, dev: self.config.cluster.dev },
            ..self.config.clone()
        };
        write_folders(dir, &config, &founding, &keyrings, &scratch, progress)?;
        Ok(config.cluster)
    }

    fn load(&self, dir: &Path, progress: &dyn Fn(Progress)) -> Result<Scratch, NodeError> {
        let (scratch, mut change, mut bytes) = (Scratch::beside(dir)?, Change::default(), 0);
        let keep = |id, page: bytes::Bytes| {
            bytes += page.len();
            change.put_pages.push((id, page));
            if bytes < BATCH_BYTES {
                return Ok(());
            }
            bytes = 0;
            scratch.storage.commit(std::mem::take(&mut change)).doing("write there", dir)
        };
        let heading =
            file::read(self.backup, |done| progress(Progress::Part("reading", done)), keep)?;
        if heading.fingerprint() != self.heading.fingerprint() {
            return Err(NodeError::at(self.backup, "it has changed since it was checked"));
        }
        scratch.storage.commit(change).doing("write there", dir).map(|()| scratch)
    }

    /// Puts new shares of each key into the keyrings, and returns the keys as they are then.
    fn pass_on(
        &self,
        keys: Vec<(KeyName, rsa::PublicKey)>,
        exported: &Exported,
        members: &Members,
        keyrings: &mut [Keyring],
    ) -> Result<BTreeMap<KeyName, rsa::PublicKey>, NodeError> {
        let mut kept = BTreeMap::new();
        for (name, key) in keys {
            match pass_on(&key, exported, members, keyrings, &mut locking::entropy()) {
                Ok(key) => _ = kept.insert(name, key),
                Err(NotPassed::TooFewShares(_)) if self.may_lose_keys => {}
                Err(NotPassed::TooFewShares(count)) => {
                    return Err(NodeError::new(format!(
                        "a key of the service {:?} takes the exports of {} nodes, of generation {}, and these are of {count}; \
                         give more with --export, or give the key up for good with --without-keys",
                        name.0,
                        key.threshold(),
                        self.heading.members.generation(),
                    )));
                }
                Err(NotPassed::TooManyMembers) => {
                    return Err(NodeError::new("RSA keys are restored to at most 16 nodes"));
                }
            }
        }
        Ok(kept)
    }
}

fn write_folders(
    dir: &Path,
    config: &ClientConfig,
    founding: &Succession,
    keyrings: &[Keyring],
    scratch: &Scratch,
    progress: &dyn Fn(Progress),
) -> Result<(), NodeError> {
    let lock = Lock::if_asked().map_err(NodeError::new)?;
    let draft = tempfile::Builder::new()
        .prefix(".quorate-")
        .tempdir_in(parent(dir))
        .doing("write there", dir)?;
    let made = draft.path().join("cluster");
    folder::create_private(&made).doing("write there", dir)?;
    for (done, keyring) in keyrings.iter().enumerate() {
        progress(Progress::Part("writing the nodes", done as f64 / keyrings.len() as f64));
        write_restored(
            &node_folder(&made, keyring.id.0),
            &config.cluster,
            founding,
            (keyring, lock),
            scratch,
        )?;
    }
    write_private(&client_file(&made), &*config.to_toml(lock))
        .and_then(|()| {
            write_private(&made.join(CLUSTER_FILE), &folder::cluster_text(&config.cluster))
        })
        .and_then(|()| folder::sync(&made))
        .and_then(|()| fs::rename(&made, dir))
        .and_then(|()| folder::sync(parent(dir)))
        .doing("write there", dir)
}

fn write_restored(
    folder: &Path,
    cluster: &Cluster,
    founding: &Succession,
    (keyring, lock): (&Keyring, Option<Lock>),
    scratch: &Scratch,
) -> Result<(), NodeError> {
    folder::create_private(folder).doing("create it", folder)?;
    let text = keys_file::text(keyring, lock);
    write_node_with(
        folder,
        cluster,
        &Genesis::unknown(),
        (keyring.salts.state, &text),
        |storage| install(&*scratch.storage, &*storage, founding, keyring),
    )?;
    let mut lineage = Lineage::default();
    lineage.push(founding.clone());
    FileVault { lock, ..FileVault::plain(folder) }
        .write(keyring, &lineage)
        .doing("write its keys", folder)
}
