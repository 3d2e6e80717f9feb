//! The files that change with each generation: a node's secrets, and the lineage.

use std::{
    fs::{self, OpenOptions},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use quorate_client::{config::Cluster, files, locking::Lock};
use quorate_crypto::Digest;
use quorate_protocol::codec;
use quorate_replica::{
    Genesis,
    cluster::{Keyring, Lineage, Vault},
    state::StorageError,
};

use crate::{
    NodeError,
    backup::exports::Exporter,
    error::Doing,
    folder::{self, KEYS_FILE, LINEAGE_FILE, Tenancy},
    genesis, keys_file,
    office::random,
};

const LINEAGE_MAGIC: &[u8] = b"quorate lineage 1\n";

/// What a node's folder says of who it is, and among whom.
#[derive(Debug)]
pub(crate) struct Identity {
    /// As of the last generation in which it has ordered.
    pub(crate) cluster: Cluster,
    pub(crate) genesis: Genesis,
    pub(crate) keyring: Keyring,
    pub(crate) lineage: Lineage,
    pub(crate) lock: Option<Lock>,
}

impl Identity {
    pub(crate) fn read(folder: &Path) -> Result<Self, NodeError> {
        let cluster = folder::read_cluster(folder)?;
        // If both are foreign, the keys say more of what has happened.
        let genesis = genesis::read(folder, &cluster.members);
        let known = genesis.clone().unwrap_or_else(|_| Genesis::unknown());
        let (keyring, lock) = keys_file::read(&folder.join(KEYS_FILE), &cluster.members, &known)?;
        let genesis = genesis?;
        let lineage = read_lineage(folder, cluster.members.generation())?;
        Ok(Self { cluster, genesis, keyring, lineage, lock })
    }

    /// As of the latest generation that it knows of.
    pub(crate) fn latest(&self) -> Cluster {
        let mut cluster = self.cluster.clone();
        cluster.follow(self.lineage.after(0));
        cluster
    }
}

fn lineage_bytes(lineage: &Lineage) -> Vec<u8> {
    let bytes = codec::encode(lineage);
    [LINEAGE_MAGIC, &Digest::of("quorate/1 lineage file", &bytes).0, &bytes].concat()
}

/// It must reach `generation`.
fn read_lineage(folder: &Path, generation: u64) -> Result<Lineage, NodeError> {
    let path = folder.join(LINEAGE_FILE);
    let lineage = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Some(Lineage::default()),
        Err(error) => return Err(NodeError::at(&path, format!("cannot read it: {error}"))),
        Ok(bytes) => {
            let lineage =
                bytes.get(LINEAGE_MAGIC.len() + 32..).and_then(|it| codec::decode(it).ok());
            lineage.filter(|it| lineage_bytes(it) == bytes)
        }
    };
    let reaches = |it: &Lineage| it.last().map_or(0, |last| last.generation()) >= generation;
    let cause =
        "it is missing, damaged or of a newer format; copy it from another node of this cluster";
    lineage.filter(reaches).ok_or_else(|| NodeError::at(&path, cause))
}

#[derive(Debug)]
pub(crate) struct FileVault {
    pub(crate) folder: PathBuf,
    pub(crate) lock: Option<Lock>,
    pub(crate) exporter: Option<Exporter>,
}

/// Stores a stopped node's secrets under this lock, or under none.
pub fn relock(folder: &Path, lock: Option<Lock>) -> Result<(), NodeError> {
    let _tenancy = Tenancy::take(folder)?;
    let Identity { keyring, lineage, .. } = Identity::read(folder)?;
    FileVault { lock, ..FileVault::plain(folder) }
        .write(&keyring, &lineage)
        .doing("write its keys", folder)
}

impl FileVault {
    pub(crate) fn plain(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), lock: None, exporter: None }
    }

    pub(crate) fn write(&self, keyring: &Keyring, lineage: &Lineage) -> io::Result<()> {
        let (path, bytes) = (self.folder.join(LINEAGE_FILE), lineage_bytes(lineage));
        if lineage.last().is_some() && fs::read(&path).ok().as_ref() != Some(&bytes) {
            replace_and_erase(&path, &bytes)?;
        }
        replace_and_erase(
            &self.folder.join(KEYS_FILE),
            keys_file::text(keyring, self.lock).as_bytes(),
        )?;
        self.exporter.iter().for_each(|it| it.export(keyring, lineage));
        Ok(())
    }
}

impl Vault for FileVault {
    fn keep(&self, keyring: &Keyring, lineage: &Lineage) -> Result<(), StorageError> {
        self.write(keyring, lineage).map_err(|error| match folder::is_full(&error) {
            true => StorageError::Full,
            false => StorageError::Failed(format!("cannot write {KEYS_FILE}: {error}")),
        })
    }

    fn exports(&self) -> bool {
        self.exporter.as_ref().is_some_and(Exporter::is_current)
    }

    fn random(&self) -> [u8; 32] {
        random()
    }
}

/// Durably.
pub(crate) fn replace_and_erase(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let (draft, old) = (path.with_extension("new"), OpenOptions::new().write(true).open(path));
    folder::remove_if_there(&draft)?;
    files::write_private(&draft, bytes)?;
    fs::rename(&draft, path)?;
    path.parent().map_or(Ok(()), folder::sync)?;
    old.into_iter().for_each(files::erase_replaced);
    Ok(())
}
