//! A node's `data/`, and what stands in for the parts of it that are gone.
//!
//! Only `init` and `join` make data that is meant to be new. So whatever is missing or empty at a start has
//! been lost, and the replica, which is given blank files, knows to fetch it and not to vote.

use std::{path::Path, sync::Arc};

use quorate_crypto::Digest;
use quorate_protocol::Quorums;
use quorate_replica::wal::Segment;

use crate::{
    NodeError,
    error::Doing,
    folder::{self, DATA_FOLDER, HEAP_FILE, LOG_FOLDER, STATE_FILE},
    log_files::LogFiles,
    storage::DiskStorage,
};

#[derive(Debug)]
pub(crate) struct Data {
    pub(crate) storage: Arc<DiskStorage>,
    pub(crate) log: LogFiles,
    pub(crate) segments: Vec<Segment>,
}

impl Data {
    /// For a node that is starting. If it refuses, it has changed nothing.
    pub(crate) fn recover(
        folder: &Path,
        salt: Digest,
        quorums: Quorums,
    ) -> Result<Self, NodeError> {
        for name in [DATA_FOLDER, LOG_FOLDER, STATE_FILE, HEAP_FILE] {
            let path = folder.join(name);
            let is_lost = match name {
                HEAP_FILE => DiskStorage::lacks_heap(&folder.join(STATE_FILE)),
                _ => folder::is_blank(&path).doing("read it", &path)?,
            };
            if !is_lost {
                continue;
            } else if !quorums.has_spare() {
                let cause = "it is missing or empty, and this cluster has no node to spare that \
                             could make up for it; put back a whole copy of the data folder";
                return Err(NodeError::at(&path, cause));
            }
            let path = path.display();
            tracing::warn!(
                "{path} is missing or empty; making it anew, to be filled from the peers"
            );
            if name == DATA_FOLDER {
                break;
            }
        }
        Self::open(folder, salt)
    }

    /// Makes whatever is not there.
    pub(crate) fn open(folder: &Path, salt: Digest) -> Result<Self, NodeError> {
        let [data, state, log] =
            [DATA_FOLDER, STATE_FILE, LOG_FOLDER].map(|name| folder.join(name));
        for path in [&data, &log] {
            folder::ensure_folder(path).doing("create it", path)?;
        }
        let storage = Arc::new(DiskStorage::open(&state, salt).doing("open the state", &state)?);
        let (log, segments) = LogFiles::open(&log).doing("read the log", &log)?;
        Ok(Self { storage, log, segments })
    }
}
