//! One open redb file, its tables, and the heap that they point into.
//!
//! Pages are immutable and named in the order in which they are made, so the database mostly
//! appends, and reads need no long-lived snapshot.

use std::{
    collections::BTreeMap,
    fs::OpenOptions,
    os::unix::fs::OpenOptionsExt,
    panic::{self, AssertUnwindSafe},
    path::Path,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use bytes::Bytes;
use quorate_replica::state::{Change, PageId};
use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition,
    TableError, WriteTransaction,
};

use super::{
    Trouble,
    heap::{self, Heap, Place},
    record::{Marker, Name, Record},
    sectors::Sectors,
    space::Space,
};

type Id = (u64, u32);

const PAGES: TableDefinition<'_, Id, &[u8]> = TableDefinition::new("pages");
const PLACES: TableDefinition<'_, Id, Place> = TableDefinition::new("places");
const NOTES: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("notes");
const LAST_COMMIT: TableDefinition<'_, (), u64> = TableDefinition::new("last commit");

/// In the heap, a page up to this size would leave most of its sector empty.
pub(super) const SMALL_BYTES: usize = 1024;
/// Small, since the replica caches the pages that it uses.
const CACHE_BYTES: usize = 2 << 20;

/// After any [`Trouble`] it is of no more use, and the file must be opened again.
#[derive(Debug)]
pub(super) struct Tables {
    database: Database,
    pub(super) heap: Heap,
    /// It is worked out at the first commit, so that a start need not wait for that.
    space: Mutex<Option<Space>>,
    marker: Marker,
    trouble: Arc<OnceLock<Trouble>>,
}

/// An error that did not come from the file, or a panic, means that redb met something that it
/// never wrote and that the checksums cannot show, such as a write that was lost with its sum.
fn guard<T>(
    trouble: &OnceLock<Trouble>,
    work: impl FnOnce() -> Result<T, redb::Error>,
) -> Result<T, Trouble> {
    let cause = match panic::catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(result)) => return Ok(result),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "redb cannot make sense of it".to_owned(),
    };
    Err(trouble.get_or_init(|| Trouble::Damaged(cause)).clone())
}

fn value(record: &[u8]) -> Result<&[u8], redb::Error> {
    let malformed = || redb::Error::Corrupted("a record is malformed".into());
    Record::decode(record).map(|record| record.value).ok_or_else(malformed)
}

impl Tables {
    pub(super) fn create(path: &Path, marker: Marker) -> Result<Self, Trouble> {
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        Self::over(Sectors::new(file), path, marker)
    }

    pub(super) fn open(path: &Path, marker: Marker) -> Result<Self, Trouble> {
        let file = OpenOptions::new().read(true).write(true).open(path)?;
        Self::over(Sectors::open(file)?, path, marker)
    }

    fn over(file: Sectors, path: &Path, marker: Marker) -> Result<Self, Trouble> {
        let trouble = file.trouble.clone();
        let open =
            || Ok(Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(file)?);
        // The heap is made first, since opening the file marks it as having one.
        let (heap, database) = (Heap::beside(path, marker)?, guard(&trouble, open)?);
        Ok(Self { database, heap, space: Mutex::default(), marker, trouble })
    }

    pub(super) fn trouble(&self) -> Option<&Trouble> {
        self.trouble.get()
    }

    /// Closing writes to the file, so it can go as wrong as anything else.
    pub(super) fn close(self) -> Result<(), Trouble> {
        guard(&self.trouble, || Ok(self.database.close()?))
    }

    pub(super) fn page(&self, id: PageId) -> Result<Option<Bytes>, Trouble> {
        guard(&self.trouble, || {
            let (transaction, key) = (self.database.begin_read()?, (id.position, id.index));
            if let Some(places) = places(&transaction)?
                && let Some(place) = places.get(key)?
            {
                return self.noting(self.heap.read(id, place.value()));
            }
            let pages = transaction.open_table(PAGES)?;
            let page = pages.get(key)?;
            page.map(|page| value(page.value()).map(Bytes::copy_from_slice)).transpose()
        })
    }

    pub(super) fn pages_since(&self, position: u64) -> Result<Vec<PageId>, Trouble> {
        guard(&self.trouble, || {
            let (transaction, mut keys) = (self.database.begin_read()?, Vec::new());
            for entry in transaction.open_table(PAGES)?.range((position, 0)..)? {
                keys.push(entry?.0.value());
            }
            if let Some(places) = places(&transaction)? {
                for entry in places.range((position, 0)..)? {
                    keys.push(entry?.0.value());
                }
            }
            Ok(keys.into_iter().map(|(position, index)| PageId { position, index }).collect())
        })
    }

    pub(super) fn notes(&self) -> Result<Vec<(String, Vec<u8>)>, Trouble> {
        guard(&self.trouble, || {
            let notes = self.database.begin_read()?.open_table(NOTES)?;
            let owned = notes.iter()?.map(|entry| {
                let (name, note) = entry?;
                Ok((name.value().to_owned(), value(note.value())?.to_owned()))
            });
            owned.collect()
        })
    }

    /// Makes the heap's trouble the one that [`guard`] returns.
    fn noting<T>(&self, result: Result<T, impl Into<Trouble>>) -> Result<T, redb::Error> {
        result.map_err(|trouble| {
            self.trouble.get_or_init(|| trouble.into());
            redb::Error::Corrupted("the heap has failed".into())
        })
    }

    fn begin_write(&self) -> Result<WriteTransaction, redb::Error> {
        let mut transaction = self.database.begin_write()?;
        // Otherwise opening the file after a crash would read all of it.
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    /// For a new file. A salvage would take what is left in the heap for newer than what comes next.
    pub(super) fn begin_empty(&self) -> Result<(), Trouble> {
        self.heap.clear()?;
        self.commit(&Change::default())
    }

    /// For a new file: takes on what the heap holds already. Commits are numbered on from `last_commit`.
    pub(super) fn adopt(
        &self,
        found: &BTreeMap<PageId, Place>,
        last_commit: u64,
    ) -> Result<(), Trouble> {
        guard(&self.trouble, || {
            self.space.lock().unwrap_or_else(PoisonError::into_inner).take();
            let transaction = self.begin_write()?;
            transaction.open_table(LAST_COMMIT)?.insert((), last_commit)?;
            let mut places = transaction.open_table(PLACES)?;
            for (id, place) in found {
                places.insert((id.position, id.index), place)?;
            }
            drop(places);
            Ok(transaction.commit()?)
        })
    }

    pub(super) fn commit(&self, change: &Change) -> Result<(), Trouble> {
        guard(&self.trouble, || {
            let mut known = self.space.lock().unwrap_or_else(PoisonError::into_inner);
            let transaction = self.begin_write()?;
            let mut space = known.take().map_or_else(|| find_space(&transaction), Ok)?;
            let mut last = transaction.open_table(LAST_COMMIT)?;
            let commit = last.get(())?.map_or(0, |last| last.value()) + 1;
            last.insert((), commit)?;
            let freed = self.change_pages(&transaction, change, commit, &mut space)?;
            let mut notes = transaction.open_table(NOTES)?;
            for (name, note) in &change.notes {
                let record = |value| Record { commit, name: Name::Note(name.clone()), value };
                match note {
                    Some(note) => {
                        notes.insert(name.as_str(), &record(note).encode(self.marker)[..])?
                    }
                    None => notes.remove(name.as_str())?,
                };
            }
            drop((last, notes));
            transaction.commit()?;
            freed.into_iter().map(heap::sectors).for_each(|(at, count)| space.release(at, count));
            self.noting(self.heap.trim(known.insert(space)))
        })
    }

    /// Returns the places that are free once this is committed.
    fn change_pages(
        &self,
        transaction: &WriteTransaction,
        change: &Change,
        commit: u64,
        space: &mut Space,
    ) -> Result<Vec<Place>, redb::Error> {
        let (mut pages, mut places) =
            (transaction.open_table(PAGES)?, transaction.open_table(PLACES)?);
        let (puts, mut freed) = (change.put_pages.iter(), Vec::new());
        for id in change.delete_pages.iter().chain(puts.clone().map(|it| &it.0)) {
            match places.remove((id.position, id.index))? {
                Some(place) => freed.push(place.value()),
                None => drop(pages.remove((id.position, id.index))?),
            }
        }
        let record = |id: &PageId, value| Record { commit, name: Name::Page(*id), value };
        let (small, large): (Vec<_>, Vec<_>) = puts.partition(|it| it.1.len() <= SMALL_BYTES);
        let written = self.heap.write(space, large.iter().map(|(id, page)| record(id, page)));
        for ((id, _), place) in large.iter().zip(self.noting(written)?) {
            freed.extend(places.insert((id.position, id.index), place)?.map(|it| it.value()));
        }
        for (id, page) in small {
            pages.insert((id.position, id.index), &record(id, page).encode(self.marker)[..])?;
        }
        Ok(freed)
    }
}

/// None in a file of format 1.
fn places(transaction: &ReadTransaction) -> Result<Option<ReadOnlyTable<Id, Place>>, redb::Error> {
    match transaction.open_table(PLACES) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

fn find_space(transaction: &WriteTransaction) -> Result<Space, redb::Error> {
    let places = transaction.open_table(PLACES)?;
    let used = places.iter()?.map(|entry| Ok(heap::sectors(entry?.1.value())));
    used.collect::<Result<_, _>>().map(Space::around)
}
