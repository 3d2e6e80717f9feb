//! The state's pages on disk, in redb.
//!
//! Pages are immutable and named in the order in which they are made, so the database mostly
//! appends, and reads need no long-lived snapshot.

use std::path::Path;

use bytes::Bytes;
use quorate_replica::state::{Change, PageId, Storage, StorageError};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

const PAGES: TableDefinition<'_, (u64, u32), &[u8]> = TableDefinition::new("pages");
const NOTES: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("notes");

/// Small, since the replica caches the pages that it uses.
const CACHE_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(crate) struct DiskStorage(Database);

impl DiskStorage {
    pub(crate) fn create(path: &Path) -> Result<Self, redb::Error> {
        Ok(Self(Database::builder().set_cache_size(CACHE_BYTES).create(path)?))
    }

    pub(crate) fn open(path: &Path) -> Result<Self, redb::Error> {
        Ok(Self(Database::builder().set_cache_size(CACHE_BYTES).open(path)?))
    }
}

fn attempt<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, StorageError> {
    work().map_err(|error| StorageError(error.to_string()))
}

impl Storage for DiskStorage {
    fn page(&self, id: PageId) -> Result<Option<Bytes>, StorageError> {
        attempt(|| {
            let pages = self.0.begin_read()?.open_table(PAGES)?;
            let page = pages.get((id.position, id.index))?;
            Ok(page.map(|page| Bytes::copy_from_slice(page.value())))
        })
    }

    fn pages_since(&self, position: u64) -> Result<Vec<PageId>, StorageError> {
        attempt(|| {
            let pages = self.0.begin_read()?.open_table(PAGES)?;
            let id = |(position, index)| PageId { position, index };
            pages.range((position, 0)..)?.map(|entry| Ok(id(entry?.0.value()))).collect()
        })
    }

    fn notes(&self) -> Result<Vec<(String, Vec<u8>)>, StorageError> {
        attempt(|| {
            let notes = self.0.begin_read()?.open_table(NOTES)?;
            let owned = notes.iter()?.map(|entry| {
                let (name, note) = entry?;
                Ok((name.value().to_owned(), note.value().to_owned()))
            });
            owned.collect()
        })
    }

    fn commit(&self, change: Change) -> Result<(), StorageError> {
        attempt(|| {
            let mut transaction = self.0.begin_write()?;
            // Otherwise opening the file after a crash would read all of it.
            transaction.set_quick_repair(true);
            {
                let mut pages = transaction.open_table(PAGES)?;
                for id in change.delete_pages {
                    pages.remove((id.position, id.index))?;
                }
                for (id, page) in change.put_pages {
                    pages.insert((id.position, id.index), &page[..])?;
                }
                let mut notes = transaction.open_table(NOTES)?;
                for (name, note) in change.notes {
                    match note {
                        Some(note) => notes.insert(name.as_str(), &note[..])?,
                        None => notes.remove(name.as_str())?,
                    };
                }
            }
            Ok(transaction.commit()?)
        })
    }
}
