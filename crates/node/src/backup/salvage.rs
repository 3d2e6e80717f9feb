//! A backup from the folder of one stopped node, for when no quorum is left to sign one.

use std::{path::Path, sync::Arc};

use quorate_replica::{Replica, Setup, Stable, state::StorageError};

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
    let replica = Replica::open(setup, segments, Clock::start().now()).doing("open it", folder)?;
    let write = |it: &_| log.write(it).map_err(|error| StorageError::Failed(error.to_string()));
    let scratch = Scratch::beside(path)?;
    let salvaged =
        replica.salvage(scratch.storage.clone(), write).doing("replay its log", folder)?;
    let (checkpoint, members) =
        salvaged.ok_or_else(|| NodeError::at(folder, "it has no whole state; try another node"))?;
    let heading =
        Heading { members, lineage, stable: Stable { checkpoint, signatures: Default::default() } };
    file::write(path, &heading, &*scratch.storage, progress).map(|()| heading)
}
