//! The state's pages on disk, in redb and a [`heap`], and what happens when the disk lets them down.
//!
//! | The trouble | What is done | What the replica sees |
//! | --- | --- | --- |
//! | damage to the heap | nothing | pages are missing, and it fetches them |
//! | damage to redb's file | it is set aside, and [salvaged](salvage) into a new one | the same |
//! | a full disk | the file is opened again, as redb requires | its commit fails, and it tries later |
//! | any other error, or a failed sync | nothing | an error, and it stops |

mod heap;
mod record;
mod salvage;
mod sectors;
mod space;
mod tables;

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{PoisonError, RwLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_replica::state::{Change, PageId, Storage, StorageError};
use record::Marker;
use sectors::Sectors;
use tables::Tables;

use crate::folder;

/// A disk that spoils this many new files in a row is not worth another.
const MAX_REPAIRS: usize = 3;
/// How long a file that could not be opened or salvaged for lack of room is left alone.
const ROOM_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
enum Trouble {
    Damaged(String),
    Full,
    Failed(String),
}

impl Trouble {
    /// Whatever the error, even a full disk, what was written may be gone, so it is not retried.
    fn of_sync(error: io::Error) -> Self {
        Self::Failed(format!("a sync failed: {error}"))
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            _ if folder::is_full(&error) => Self::Full,
            ErrorKind::UnexpectedEof => Self::Damaged("it has been cut short".into()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<Trouble> for StorageError {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Full => Self::Full,
            Trouble::Failed(cause) => Self::Failed(cause),
            Trouble::Damaged(cause) => Self::Failed(format!(
                "it is damaged again as soon as it is repaired ({cause}); replace the disk"
            )),
        }
    }
}

#[derive(Debug)]
pub(crate) struct DiskStorage {
    path: PathBuf,
    marker: Marker,
    state: RwLock<State>,
}

#[derive(Debug)]
enum State {
    Open(Tables),
    /// `damage` is what is wrong with the file, if anything is known to be.
    Closed {
        damage: Option<String>,
        until: Instant,
    },
    Failed(Trouble),
}

/// A node's state file by itself, for the fuzzer.
pub fn open_state(path: &Path, salt: Digest) -> Result<impl Storage + use<>, StorageError> {
    DiskStorage::open(path, salt)
}

impl DiskStorage {
    /// Makes the file if there is none. `salt` is the node's secret.
    pub(crate) fn open(path: &Path, salt: Digest) -> Result<Self, StorageError> {
        let state = RwLock::new(State::Closed { damage: None, until: Instant::now() });
        let storage = Self { path: path.to_owned(), marker: Marker::of(salt), state };
        storage.attempt(|_| Ok(()))?;
        Ok(storage)
    }

    /// Whether the file at `path` has lost its heap altogether. It changes nothing.
    pub(crate) fn lacks_heap(path: &Path) -> bool {
        File::open(path).is_ok_and(|file| Sectors::has_heap(&file)) && !heap::path(path).exists()
    }

    fn attempt<T>(&self, work: impl Fn(&Tables) -> Result<T, Trouble>) -> Result<T, Trouble> {
        let mut repairs = 0;
        loop {
            let tried = match &*self.state.read().unwrap_or_else(PoisonError::into_inner) {
                State::Open(tables) if tables.trouble().is_none() => Some(work(tables)),
                _ => None,
            };
            match tried {
                Some(Err(Trouble::Damaged(_))) if repairs < MAX_REPAIRS => repairs += 1,
                Some(result) => return result,
                None => self.mend()?,
            }
        }
    }

    /// Opens the file again or replaces it, unless another thread just has.
    fn mend(&self) -> Result<(), Trouble> {
        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        let mut damage = match &*state {
            State::Open(tables) => match tables.trouble() {
                None => return Ok(()),
                Some(Trouble::Damaged(cause)) => Some(cause.clone()),
                Some(Trouble::Full) => None,
                Some(failed) => return Err(failed.clone()),
            },
            State::Closed { until, .. } if Instant::now() < *until => return Err(Trouble::Full),
            State::Closed { damage, .. } => damage.clone(),
            State::Failed(trouble) => return Err(trouble.clone()),
        };
        let closed = State::Closed { damage: None, until: Instant::now() };
        if let State::Open(tables) = std::mem::replace(&mut *state, closed) {
            // It fails with the trouble that is already known.
            drop(tables.close());
        }
        let trouble = match self.reopen(&mut damage) {
            Ok(tables) => {
                *state = State::Open(tables);
                return Ok(());
            }
            Err(trouble) => trouble,
        };
        *state = match trouble {
            Trouble::Full => State::Closed { damage, until: Instant::now() + ROOM_WAIT },
            _ => State::Failed(trouble.clone()),
        };
        Err(trouble)
    }

    fn reopen(&self, damage: &mut Option<String>) -> Result<Tables, Trouble> {
        let mut last = Trouble::Full;
        for _ in 0..=MAX_REPAIRS {
            let replaced = match damage {
                _ if folder::is_blank(&self.path)? => self.replace(Tables::begin_empty),
                Some(cause) => self.salvage(cause),
                None => Ok(()),
            };
            match replaced.and_then(|()| Tables::open(&self.path, self.marker)) {
                Err(Trouble::Damaged(cause)) => {
                    last = Trouble::Damaged(damage.insert(cause).clone())
                }
                other => return other,
            }
        }
        Err(last)
    }

    fn salvage(&self, cause: &str) -> Result<(), Trouble> {
        let (file, aside) = (File::open(&self.path)?, self.path.with_extension("damaged"));
        folder::remove_if_there(&aside)?;
        // Finding out by trying would fill the disk, again and again, under the log.
        let room = rustix::fs::fstatvfs(&file).map_err(io::Error::from)?;
        if room.f_bavail.saturating_mul(room.f_frsize) < file.metadata()?.blocks() * 512 {
            return Err(Trouble::Full);
        }
        let file = Sectors::new(file);
        let saved = self.replace(|new| {
            let saved = salvage::copy(&file, new, self.marker)?;
            // A link, so that a crash never leaves the state without a file.
            if let Err(error) = fs::hard_link(&self.path, &aside) {
                tracing::warn!("cannot keep the damaged state as {}: {error}", aside.display());
            }
            Ok(saved)
        })?;
        tracing::warn!(
            "{} is damaged: {cause}. {saved} records were salvaged into a new file, and peers will \
             supply any others; the old file is {}, and may be deleted",
            self.path.display(),
            aside.display()
        );
        Ok(())
    }

    /// Puts a new file in place, once it is filled and durable.
    fn replace<T>(&self, fill: impl FnOnce(&Tables) -> Result<T, Trouble>) -> Result<T, Trouble> {
        let draft = self.path.with_extension("new");
        folder::remove_if_there(&draft)?;
        let filled = Tables::create(&draft, self.marker).and_then(|tables| {
            let filled = fill(&tables);
            tables.close().and(filled)
        });
        let filled = filled.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        fs::rename(&draft, &self.path)?;
        let synced = self.path.parent().map_or(Ok(()), folder::sync);
        synced.map_err(Trouble::of_sync)?;
        Ok(filled)
    }
}

impl Storage for DiskStorage {
    fn page(&self, id: PageId) -> Result<Option<Bytes>, StorageError> {
        // A read finds the disk full if a commit has just done so, and then a second try works.
        let read = || self.attempt(|tables| tables.page(id));
        match read().or_else(|_| read()) {
            // There is no room to salvage the file, and until there is it holds nothing.
            Err(Trouble::Full) => Ok(None),
            other => Ok(other?),
        }
    }

    fn pages_since(&self, position: u64) -> Result<Vec<PageId>, StorageError> {
        Ok(self.attempt(|tables| tables.pages_since(position))?)
    }

    fn notes(&self) -> Result<Vec<(String, Vec<u8>)>, StorageError> {
        Ok(self.attempt(Tables::notes)?)
    }

    fn commit(&self, change: Change) -> Result<(), StorageError> {
        Ok(self.attempt(|tables| tables.commit(&change))?)
    }
}

#[cfg(test)]
mod tests;
