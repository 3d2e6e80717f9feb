//! Backups, and making a cluster from one.
//!
//! A backup is a checkpoint, which holds no usable share. The shares of the RSA keys travel apart, as
//! [`exports`], each of which only one operator's offline key opens.

pub mod exports;
mod fetch;
mod file;
mod restore;
mod salvage;

use std::{path::Path, sync::Arc};

pub use fetch::fetch;
pub use file::{Heading, verify};
use quorate_crypto::Digest;
use quorate_replica::state::Storage;
pub use restore::Restoration;
pub use salvage::salvage;
use tempfile::TempDir;

use crate::{NodeError, error::Doing, storage::DiskStorage};

/// How far the work has come.
#[derive(Clone, Copy, Debug)]
pub enum Progress {
    /// So many more bytes, of a total that is not known.
    Fetched(u64),
    /// What is being done, and how much of it from 0 to 1.
    Part(&'static str, f64),
}

/// Room for a state that may outgrow memory. It goes when this is dropped.
#[derive(Debug)]
struct Scratch {
    storage: Arc<dyn Storage>,
    _folder: TempDir,
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Scratch {
    /// On the same disk as `path`, which was chosen to have room.
    fn beside(path: &Path) -> Result<Self, NodeError> {
        let folder = tempfile::Builder::new()
            .prefix(".quorate-")
            .tempdir_in(parent(path))
            .doing("write there", path)?;
        let storage = DiskStorage::open(&folder.path().join("state"), Digest::default())
            .doing("write there", path)?;
        Ok(Self { storage: Arc::new(storage), _folder: folder })
    }
}

fn check_free(path: &Path) -> Result<(), NodeError> {
    if path.exists() {
        Err(NodeError::at(path, "it already exists; choose another name"))
    } else {
        Ok(())
    }
}
