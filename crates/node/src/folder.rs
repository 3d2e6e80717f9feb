//! A node's folder, and making sure that only one process uses it.
//!
//! ```text
//! node.toml           the settings, which its operator may edit
//! cluster.toml        the members and their addresses
//! genesis.toml        the cluster's first state
//! keys.toml           its secrets
//! lineage             the proofs of each change of members, once there has been one
//! data/state.redb     the state as of recent checkpoints
//! data/state.pages    its larger pages
//! data/state.damaged  the last state file that was found damaged
//! data/log/           the write-ahead log
//! exports/            its latest shares, for its operator's offline key
//! evidence/           proof against other nodes
//! pid                 while it runs
//! ```

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use quorate_client::{
    ConfigError,
    config::Cluster,
    files::{self, FORMAT},
};
use serde::Deserialize;

use crate::{NodeError, error::Doing};

pub(crate) const SETTINGS_FILE: &str = "node.toml";
pub(crate) const CLUSTER_FILE: &str = "cluster.toml";
pub(crate) const GENESIS_FILE: &str = "genesis.toml";
pub(crate) const KEYS_FILE: &str = "keys.toml";
pub(crate) const LINEAGE_FILE: &str = "lineage";
pub(crate) const DATA_FOLDER: &str = "data";
pub(crate) const STATE_FILE: &str = "data/state.redb";
pub(crate) const HEAP_FILE: &str = "data/state.pages";
pub(crate) const LOG_FOLDER: &str = "data/log";
pub(crate) const EVIDENCE_FOLDER: &str = "evidence";
pub(crate) const EXPORTS_FOLDER: &str = "exports";
const PID_FILE: &str = "pid";

/// Where, in a cluster's folder, the administrator's `client.toml` is.
pub fn client_file(cluster: &Path) -> PathBuf {
    cluster.join("client.toml")
}

/// Where, in a cluster's folder, its own root certificate is.
pub fn root_file(cluster: &Path) -> PathBuf {
    cluster.join("ca/root.pem")
}

/// Where, in a cluster's folder, the public key of its rulings on exchanges is.
pub fn arbiter_file(cluster: &Path) -> PathBuf {
    cluster.join("exchange/arbiter.pem")
}

/// Where, in a cluster's folder, a node's own folder is.
pub fn node_folder(cluster: &Path, node: u16) -> PathBuf {
    cluster.join(format!("node-{node}"))
}

pub(crate) fn cluster_text(cluster: &Cluster) -> String {
    format!("# Only addresses may be edited.\nformat = {FORMAT}\n\n{}", cluster.to_toml())
}

pub(crate) fn read_cluster(folder: &Path) -> Result<Cluster, ConfigError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct ClusterFile {
        #[serde(rename = "format")]
        _format: i64,
        cluster: Cluster,
    }

    let what = "the cluster.toml that `quorate init` wrote";
    files::read_toml::<ClusterFile>(&folder.join(CLUSTER_FILE), what).map(|file| file.cluster)
}

/// The right to use a folder. The system takes it back however the process ends, so a `pid` file
/// that a crash left behind stands in nobody's way.
#[derive(Debug)]
pub(crate) struct Tenancy {
    _lock: File,
    pid_file: PathBuf,
}

impl Tenancy {
    pub(crate) fn take(folder: &Path) -> Result<Self, NodeError> {
        if !folder.join(SETTINGS_FILE).exists() && !folder.join(KEYS_FILE).exists() {
            let cause = "this is not a node's folder; give one of the node-N folders that \
                         `quorate init` or `quorate dev` made";
            return Err(NodeError::at(folder, cause));
        }
        let (lock, pid_file) =
            (File::open(folder).doing("open it", folder)?, folder.join(PID_FILE));
        match lock.try_lock() {
            Ok(()) => Ok(Self { _lock: lock, pid_file }),
            Err(TryLockError::Error(error)) => Err(error).doing("lock it", folder),
            Err(TryLockError::WouldBlock) => {
                let pid =
                    fs::read_to_string(&pid_file).ok().and_then(|p| p.trim().parse::<u32>().ok());
                let user = pid.map_or("another process".into(), |pid| format!("process {pid}"));
                Err(NodeError::at(
                    folder,
                    format!("this node is already running, as {user}; stop that first"),
                ))
            }
        }
    }

    /// A node can do without the file, and should start on a full disk.
    pub(crate) fn write_pid(&self) {
        if let Err(error) = replace_file(&self.pid_file, &format!("{}\n", std::process::id())) {
            tracing::warn!("{error}; going on without it");
            // An earlier process's number would be worse than none.
            drop(fs::remove_file(&self.pid_file));
        }
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        // A file that stays behind does no harm.
        drop(fs::remove_file(&self.pid_file));
    }
}

/// Fails, naming the process, if a node is running in this folder.
pub fn check_stopped(folder: &Path) -> Result<(), NodeError> {
    if folder.join(KEYS_FILE).exists() { Tenancy::take(folder).map(drop) } else { Ok(()) }
}

/// Readers see the old text or the new, never part of one. Only the owner can read it.
pub(crate) fn replace_file(
    path: &Path,
    text: &(impl AsRef<[u8]> + ?Sized),
) -> Result<(), NodeError> {
    let draft = path.with_extension("new");
    // A crash may have left one, and any other trouble shows in the write.
    drop(fs::remove_file(&draft));
    let written = files::write_private(&draft, text);
    written.and_then(|()| fs::rename(&draft, path)).doing("write it", path)
}

/// Makes a file's contents, or a folder's list of names, durable.
pub(crate) fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub(crate) fn create_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(folder)
}

/// Makes a folder, durably, unless it is there.
pub(crate) fn ensure_folder(folder: &Path) -> io::Result<()> {
    match create_private(folder) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync(&folder.join("..")),
    }
}

pub(crate) fn remove_if_there(file: &Path) -> io::Result<()> {
    match fs::remove_file(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// For a folder that is to hold new keys.
pub(crate) fn check_blank(folder: &Path) -> Result<(), NodeError> {
    let cause = "it is not empty, and keys are never overwritten; use another folder";
    let is_blank = is_blank(folder).doing("read it", folder)?;
    is_blank.then_some(()).ok_or_else(|| NodeError::at(folder, cause))
}

pub(crate) fn create_blank(folder: &Path) -> Result<(), NodeError> {
    check_blank(folder)?;
    let parent = folder.parent().map_or(Ok(()), fs::create_dir_all);
    parent.and_then(|()| ensure_folder(folder)).doing("create it", folder)
}

/// Whether a file or a folder is missing or empty.
pub(crate) fn is_blank(path: &Path) -> io::Result<bool> {
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => Ok(fs::read_dir(path)?.next().is_none()),
        Ok(found) => Ok(found.len() == 0),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
        Err(error) => Err(error),
    }
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
