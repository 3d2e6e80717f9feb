//! A backup from the folder of one stopped node, for when no quorum is left to sign one.

use std::{path::Path, sync::Arc};

use quorate_protocol::Now;
use quorate_replica::{Output, Replica, Setup, Stable};

use super::{Heading, Progress, Scratch, check_free, file};
use crate::{
    NodeError,
    data::Data,
    driver::Clock,
    error::Doing,
    folder::Tenancy,
    node::own_services,
    vault::{FileVault, Identity},
};

/// It holds all that the node's log shows to be decided. That is only this node's word.
pub fn salvage(
    folder: &Path,
    path: &Path,
    progress: &dyn Fn(Progress),
) -> Result<Heading, NodeError> {
    check_free(path)?;
    let _tenancy = Tenancy::take(folder)?;
    let Identity { cluster, genesis, keyring, lineage, lock } = Identity::read(folder)?;
    let Data { storage, mut log, segments } =
        Data::recover(folder, keyring.salts.state, cluster.members.quorums())?;
    let setup = Setup {
        members: cluster.members,
        keyring,
        lineage: lineage.clone(),
        vault: Arc::new(FileVault { lock, ..FileVault::plain(folder) }),
        ordering: Default::default(),
        services: own_services(),
        storage,
        genesis,
        cache_bytes: 8 << 20,
        treachery: None,
    };
    // The time stands still, so that the replica does nothing but replay its log.
    let now: Now = Clock::start().now();
    let mut replica = Replica::open(setup, segments, now).doing("open it", folder)?;
    let mut is_busy = true;
    while is_busy {
        let before = replica.status().position;
        replica.advance(now).doing("replay its log", folder)?;
        is_busy = replica.status().position > before;
        while let Some(output) = replica.poll_output() {
            match output {
                Output::Job(job) => {
                    replica.handle_job(job.run()).doing("replay its log", folder)?
                }
                Output::Write(write) => log
                    .write(&write)
                    .map(|()| replica.handle_synced())
                    .doing("write its log", folder)?,
                _ => continue,
            }
            is_busy = true;
        }
    }
    let scratch = Scratch::beside(path)?;
    let salvaged = replica.salvage(scratch.storage.clone());
    let (checkpoint, members) =
        salvaged.ok_or_else(|| NodeError::at(folder, "it has no whole state; try another node"))?;
    let heading =
        Heading { members, lineage, stable: Stable { checkpoint, signatures: Default::default() } };
    file::write(path, &heading, &*scratch.storage, progress).map(|()| heading)
}
