//! A disk that keeps what was synced, and any part of what was not.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;
use quorate_replica::{
    Job, JobDone,
    state::{Change, MemoryStorage, Storage},
    wal::{SECTOR_BYTES, Segment, Write},
};

use crate::plan::pick;

#[derive(Debug, Default)]
pub(crate) struct Disk {
    pub(crate) storage: Arc<MemoryStorage>,
    segments: BTreeMap<u64, Vec<u8>>,
    writing: Option<Write>,
    job: Option<Job>,
}

impl Disk {
    pub(crate) fn segments(&self) -> Vec<Segment> {
        self.segments.clone().into_iter().collect()
    }

    pub(crate) fn start_write(&mut self, write: Write) {
        assert!(self.writing.replace(write).is_none(), "one write at a time");
    }

    pub(crate) fn finish_write(&mut self) {
        let write = self.writing.take().expect("a write was started");
        self.apply(&write, || true);
    }

    pub(crate) fn start_job(&mut self, job: Job) {
        assert!(self.job.replace(job).is_none(), "one job at a time");
    }

    pub(crate) fn finish_job(&mut self) -> JobDone {
        self.job.take().expect("a job was started").run()
    }

    /// The unsynced write keeps none, some or all of its sectors. A job is one transaction.
    pub(crate) fn lose_power(&mut self, rng: &mut Rng) {
        if let Some(write) = self.writing.take() {
            let luck = rng.u32(..=2);
            self.apply(&write, || rng.u32(..2) < luck);
        }
        self.job.take().filter(|_| rng.bool()).map(Job::run);
    }

    /// Flips a bit in one page of the state.
    pub(crate) fn rot(&self, rng: &mut Rng) {
        let id = pick(rng, &self.storage.pages_since(0).expect("memory does not fail"));
        let mut page = self.storage.page(id).ok().flatten().expect("it was listed").to_vec();
        let at = rng.usize(..page.len());
        page[at] ^= 1 << rng.u8(..8);
        let change = Change { put_pages: vec![(id, page.into())], ..Change::default() };
        self.storage.commit(change).expect("memory does not fail");
    }

    fn apply(&mut self, write: &Write, mut reaches_disk: impl FnMut() -> bool) {
        if write.offset == 0 {
            // As on a real disk, a new segment takes over an old one's bytes.
            let needed = self.segments.split_off(&write.keep_from);
            let reused = std::mem::replace(&mut self.segments, needed).pop_last();
            self.segments.insert(write.segment, reused.map(|(_, bytes)| bytes).unwrap_or_default());
        }
        let file = self.segments.get_mut(&write.segment).expect("a segment begins at offset 0");
        let start = usize::try_from(write.offset).expect("segments are small");
        file.resize(file.len().max(start + write.bytes.len()), 0);
        let sectors = write.bytes.chunks(SECTOR_BYTES);
        for (place, sector) in file[start..].chunks_mut(SECTOR_BYTES).zip(sectors) {
            if reaches_disk() {
                place.copy_from_slice(sector);
            }
        }
    }
}
