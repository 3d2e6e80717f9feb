//! The file that holds all but the smallest pages. redb holds only where each one is.
//!
//! A checkpoint is megabytes of pages that never change. Here they go out side by side, in a few large
//! writes, where redb would make two small ones of each and round its size up to a power of two.
//!
//! Each page is a [record](super::record) that begins at a sector. It is written to free sectors and
//! synced before redb's commit names it, and its sectors are free only after the commit that deletes it.
//! A damaged one counts as missing, and harms no other.

use std::{
    fs::{File, OpenOptions},
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use quorate_replica::state::PageId;

use super::{
    Trouble,
    record::{MAX_RECORD_BYTES, Marker, Name, Record},
    space::Space,
};
use crate::folder;

const SECTOR: u64 = 4096;
/// Were a whole checkpoint left for one sync, the log's syncs, for which clients are waiting, would
/// queue behind it at the disk.
const UNSYNCED_BYTES: usize = 1 << 20;
/// The file is cut once so much of its end is free.
const SLACK_BYTES: u64 = 64 << 20;

/// A record's first sector, and its length in bytes.
pub(super) type Place = (u64, u32);

/// Its first sector, and how many it takes.
pub(super) fn sectors((start, bytes): Place) -> (u64, u64) {
    (start, u64::from(bytes).div_ceil(SECTOR))
}

pub(super) fn path(state: &Path) -> PathBuf {
    state.with_extension("pages")
}

#[derive(Debug)]
pub(super) struct Heap {
    file: File,
    marker: Marker,
}

impl Heap {
    /// Makes the file if there is none.
    pub(super) fn beside(state: &Path, marker: Marker) -> Result<Self, Trouble> {
        let path = path(state);
        let is_new = !path.try_exists()?;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)?;
        if is_new {
            state.parent().map_or(Ok(()), folder::sync).map_err(Trouble::of_sync)?;
        }
        Ok(Self { file, marker })
    }

    /// None if the file ends first.
    fn bytes_at(&self, (start, length): Place) -> io::Result<Option<Bytes>> {
        let mut bytes = vec![0; (length as usize).min(MAX_RECORD_BYTES)];
        match self.file.read_exact_at(&mut bytes, start.saturating_mul(SECTOR)) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            read => read.map(|()| Some(bytes.into())),
        }
    }

    pub(super) fn read(&self, id: PageId, place: Place) -> io::Result<Option<Bytes>> {
        let Some(bytes) = self.bytes_at(place)? else { return Ok(None) };
        let record = Record::verify(&bytes).filter(|it| it.name == Name::Page(id));
        Ok(record.map(|it| bytes.slice_ref(it.value)))
    }

    /// Returns their places, once they are durable.
    pub(super) fn write<'a>(
        &self,
        space: &mut Space,
        records: impl Iterator<Item = Record<'a>>,
    ) -> Result<Vec<Place>, Trouble> {
        let (mut places, mut run, mut run_start, mut unsynced) = (Vec::new(), Vec::new(), 0, 0);
        for record in records {
            let length = u32::try_from(record.size()).expect("pages are limited");
            let start = space.take(sectors((0, length)).1);
            let is_due = unsynced >= UNSYNCED_BYTES;
            if is_due || start != run_start + run.len() as u64 / SECTOR {
                self.file.write_all_at(&run, run_start * SECTOR)?;
                run.clear();
                run_start = start;
            }
            if is_due {
                unsynced = self.file.sync_data().map(|()| 0).map_err(Trouble::of_sync)?;
            }
            record.encode_into(self.marker, &mut run);
            run.resize(run.len().next_multiple_of(SECTOR as usize), 0);
            unsynced += length as usize;
            places.push((start, length));
        }
        if !places.is_empty() {
            self.file.write_all_at(&run, run_start * SECTOR)?;
            self.file.sync_data().map_err(Trouble::of_sync)?;
        }
        Ok(places)
    }

    pub(super) fn clear(&self) -> Result<(), Trouble> {
        self.file.set_len(0)?;
        self.file.sync_all().map_err(Trouble::of_sync)
    }

    pub(super) fn trim(&self, space: &Space) -> io::Result<()> {
        let needed = space.end * SECTOR;
        match self.file.metadata()?.len() > needed + SLACK_BYTES {
            true => self.file.set_len(needed),
            false => Ok(()),
        }
    }

    /// Every whole record, whether or not it was deleted, with the commit that wrote it.
    pub(super) fn search(&self) -> io::Result<Vec<(PageId, u64, Place)>> {
        let (mut found, mut start) = (Vec::new(), 0);
        while let Some(sector) = self.bytes_at((start, SECTOR as u32))? {
            let length = Record::length(&sector).filter(|_| sector.starts_with(&self.marker.0));
            let place = (start, length.and_then(|it| it.try_into().ok()).unwrap_or(0));
            start += match self.bytes_at(place)?.as_deref().and_then(Record::verify) {
                Some(Record { commit, name: Name::Page(id), .. }) => {
                    found.push((id, commit, place));
                    sectors(place).1
                }
                _ => 1,
            };
        }
        Ok(found)
    }
}
