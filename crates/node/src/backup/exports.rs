//! A node's shares of the RSA keys, encrypted to a key that its operator keeps away from every node.

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use quorate_client::{
    files::{self, FORMAT, Parsed},
    locking::{self, Lock},
};
use quorate_crypto::{
    Digest, cipher,
    rsa::KeyShare,
    sharing::{Secret, Verifier},
};
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::cluster::{Keyring, Lineage, Succession};
use serde::Deserialize;
use tokio::{sync::watch, time::sleep};
use zeroize::Zeroizing;

use crate::{
    NodeError,
    driver::Standing,
    error::Doing,
    folder::{self, EXPORTS_FOLDER},
    vault::replace_and_erase,
};

/// Refreshes may come between a backup and the copying of the exports that go with it, so an export
/// stays for this many generations and this long.
const KEPT: (u64, Duration) = (2, Duration::from_secs(24 * 3600));
/// A day's worth, at one a minute.
const MOST_KEPT: u64 = 1440;
const SWEEP_GAP: Duration = Duration::from_secs(600);

/// Writes a new offline key. Returns its public half.
pub fn make_offline_key(path: &Path) -> Result<Verifier, NodeError> {
    let lock = Lock::if_asked().map_err(NodeError::new)?;
    let secret = Secret::generate(&mut locking::entropy());
    let text = Zeroizing::new(format!(
        "# Keep this away from every node. Its public half is {}\nformat = {FORMAT}\nsecret = \"{}\"\n",
        secret.public(),
        *locking::store(&*secret.reveal(), lock)
    ));
    files::write_private(path, &*text).doing("create it", path).map(|()| secret.public())
}

pub(super) fn read_offline_key(path: &Path) -> Result<Secret, NodeError> {
    #[derive(Deserialize)]
    struct KeyFile {
        secret: String,
    }

    let file: KeyFile = files::read_toml(path, "a key from `quorate keys offline`")?;
    locking::load_key(file.secret).map_err(|cause| NodeError::at(path, cause))
}

fn label(cluster: Digest, node: NodeId, generation: u64) -> Vec<u8> {
    codec::encode(&("export", cluster, node, generation))
}

#[derive(Debug)]
pub(crate) struct Exporter {
    folder: PathBuf,
    cluster: Digest,
    key: Verifier,
    /// The last export was written, and had shares in it.
    is_current: AtomicBool,
}

impl Exporter {
    pub(crate) fn new(folder: &Path, members: &Members, key: Verifier) -> Self {
        Self {
            folder: folder.join(EXPORTS_FOLDER),
            cluster: members.cluster(),
            key,
            is_current: false.into(),
        }
    }

    pub(crate) fn is_current(&self) -> bool {
        self.is_current.load(Relaxed)
    }

    /// The shares are of the lineage's last generation. A node that cannot export them still serves.
    pub(crate) fn export(&self, keyring: &Keyring, lineage: &Lineage) {
        if let Err(error) = self.write(keyring, lineage.last().map_or(0, Succession::generation)) {
            tracing::warn!("{}: cannot export the key shares: {error}", self.folder.display());
        }
    }

    fn write(&self, keyring: &Keyring, generation: u64) -> io::Result<()> {
        let (Self { cluster, key, .. }, node) = (self, keyring.id);
        self.is_current.store(false, Relaxed);
        folder::ensure_folder(&self.folder)?;
        if let Some(shares) = keyring.shares.as_ref().filter(|it| !it.rsa.is_empty()) {
            let shares = Zeroizing::new(codec::encode(&shares.rsa));
            let sealed = cipher::encrypt_to(
                *key,
                &label(*cluster, node, generation),
                &shares,
                &mut locking::entropy(),
            );
            let shares =
                hex::encode(sealed.ok_or_else(|| io::Error::other("`export_key` is no key"))?);
            let text = format!(
                "format = {FORMAT}\ncluster = \"{cluster}\"\nnode = {node}\ngeneration = {generation}\nkey = \"{key}\"\nshares = \"{shares}\"\n"
            );
            replace_and_erase(
                &self.folder.join(format!("{}{generation}.toml", name_start(node))),
                text.as_bytes(),
            )?;
            self.is_current.store(true, Relaxed);
        }
        sweep(&self.folder, node, generation)
    }
}

fn name_start(node: NodeId) -> String {
    format!("node-{node}-generation-")
}

/// Erases the exports that are no longer kept.
fn sweep(folder: &Path, node: NodeId, generation: u64) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let stem = path.file_stem().and_then(|it| it.to_str());
        let number = stem.and_then(|it| it.strip_prefix(&name_start(node))?.parse::<u64>().ok());
        let age =
            path.metadata().and_then(|it| it.modified()).ok().and_then(|it| it.elapsed().ok());
        let behind = number.map_or(0, |it| generation.saturating_sub(it));
        if behind >= MOST_KEPT || behind >= KEPT.0 && age > Some(KEPT.1) {
            replace_and_erase(&path, &[]).and_then(|()| fs::remove_file(&path))?;
        }
    }
    Ok(())
}

/// An export comes of age whether or not there is a newer one to write.
pub(crate) async fn keep_sweeping(folder: &Path, standing: watch::Receiver<Standing>) {
    let node = standing.borrow().keyring.id;
    let members = || standing.borrow().cluster.members.clone();
    sweep_every(SWEEP_GAP, &folder.join(EXPORTS_FOLDER), node, members).await;
}

async fn sweep_every(gap: Duration, folder: &Path, node: NodeId, members: impl Fn() -> Members) {
    loop {
        // A node that has been removed hears of no more generations, and keeps none for longer than the day.
        let members = members();
        let generation = members.generation() + members.get(node).map_or(KEPT.0, |_| 0);
        if let Err(error) = sweep(folder, node, generation)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!("{}: cannot erase old exports: {error}", folder.display());
        }
        sleep(gap).await;
    }
}

#[derive(Deserialize)]
struct ExportFile {
    cluster: Parsed<Digest>,
    node: NodeId,
    generation: u64,
    key: Parsed<Verifier>,
    shares: String,
}

/// Whose shares they are, and each under its key's sharing. They must be of these members' generation.
pub(super) fn open(
    path: &Path,
    members: &Members,
    keys: &[Secret],
) -> Result<(NodeId, BTreeMap<Digest, KeyShare>), NodeError> {
    let ExportFile { cluster, node, generation, key, shares } =
        files::read_toml(path, "a file from a node's exports folder")?;
    if cluster.0 != members.cluster() {
        return Err(NodeError::at(path, "it is from another cluster than the backup"));
    } else if generation != members.generation() {
        let cause = format!(
            "it is of generation {generation}, and the backup of generation {}",
            members.generation()
        );
        return Err(NodeError::at(path, cause));
    }
    let secret = keys.iter().find(|it| it.public() == key.0);
    let secret = secret.ok_or_else(|| {
        NodeError::at(
            path,
            format!("it takes the offline key {}; give that with --offline-key", key.0),
        )
    })?;
    let opened = cipher::decrypt(
        secret,
        &label(cluster.0, node, generation),
        &hex::decode(shares.trim()).unwrap_or_default(),
    );
    let shares = opened
        .and_then(|it| codec::decode(&it).ok())
        .ok_or_else(|| NodeError::at(path, "it is damaged"))?;
    Ok((node, shares))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use quorate_protocol::{Dealing, Quorums};

    use super::*;

    #[tokio::test]
    async fn exports_go_as_they_come_of_age_and_a_removed_node_keeps_none() {
        let quorums = Quorums::new(1, 0, 0).unwrap();
        let members = Dealing::new(quorums, &mut locking::entropy()).members.in_generation(5);
        for (node, kept) in [(NodeId(1), vec![2, 4, 5]), (NodeId(2), vec![2])] {
            let (folder, rounds) = (tempfile::tempdir().unwrap(), Cell::new(0));
            let path = |number| folder.path().join(format!("{}{number}.toml", name_start(node)));
            let left = || Vec::from_iter((2..=5).filter(|it| path(*it).exists()));
            let after_a_round = async || {
                let before = rounds.get();
                while rounds.get() == before {
                    tokio::task::yield_now().await;
                }
                left()
            };
            let files = [2, 3, 4, 5].map(|it| fs::File::create(path(it)).unwrap());
            let steps = async {
                assert_eq!(after_a_round().await, [2, 3, 4, 5]);
                files[1..].iter().for_each(|it| it.set_modified(std::time::UNIX_EPOCH).unwrap());
                assert_eq!(after_a_round().await, kept);
            };
            let members = || {
                rounds.update(|it| it + 1);
                members.clone()
            };
            tokio::select! {
                () = sweep_every(Duration::from_millis(1), folder.path(), node, members) => unreachable!(),
                () = steps => {}
            }
        }
    }
}
