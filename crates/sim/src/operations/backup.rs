//! A backup that is taken in the storm. In the history it is a read of every key.

use std::{cell::RefCell, rc::Rc, sync::Arc};

use quorate_protocol::{Instant, Members, codec};
use quorate_replica::{
    Checkpoint, Replica, Service, Services,
    backup::{Download, Estate, Step},
    cluster::{Cluster, Request, Response},
    state::{MemoryStorage, StorageError},
    wire::{ToClient, ToNode},
};
use quorate_services::store::{self, LeaseId, Store};

use crate::{
    checker::{
        Checker, Verdict,
        history::{History, number},
    },
    line::{FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
};

pub(super) struct Archive {
    pub(super) storage: Arc<MemoryStorage>,
    pub(super) members: Members,
    pub(super) checkpoint: Checkpoint,
    /// With which a cluster that is restored from it begins.
    pub(super) history: History,
}

impl Archive {
    /// Ends these `reads` of the `history` with what the checkpoint holds.
    pub(super) fn new(
        (storage, members, checkpoint): (Arc<MemoryStorage>, Members, Checkpoint),
        history: &mut History,
        reads: &[usize],
        now: Instant,
    ) -> Result<Self, String> {
        let estate = Estate::open(storage.clone(), checkpoint, &members, Services::default());
        let read = |key: &str| {
            let row = estate.view(Store::NAME).get(store::key_topic(key));
            let value = |row: &[u8]| {
                let record = codec::decode_first::<(u64, Option<LeaseId>)>(row);
                number(record.map_err(|_| format!("the backup has no record of {key}"))?.1)
            };
            row.as_deref().map(value).transpose()
        };
        Ok(Self { history: history.end_backup(reads, now.0, read)?, storage, members, checkpoint })
    }
}

pub(super) type Shelf = Rc<RefCell<Option<Archive>>>;

pub(super) fn failed(error: StorageError) -> String {
    format!("the backup failed: {error}")
}

pub(super) struct Archivist {
    line: Line,
    shelf: Shelf,
    storage: Arc<MemoryStorage>,
    begin_at: Option<Instant>,
    /// Their numbers in the history.
    reads: Vec<usize>,
    download: Option<Download>,
}

impl Archivist {
    pub(super) fn new(line: Line, begin_at: Instant, shelf: Shelf) -> Self {
        let (storage, reads, download) = Default::default();
        Self { line, shelf, storage, begin_at: Some(begin_at), reads, download }
    }

    fn fetch(&mut self, mut download: Download, scene: &mut Scene<'_>) -> Verdict {
        let now = scene.now.instant;
        for (node, message) in std::mem::take(&mut self.line.pages) {
            if let ToClient::Pages { base, pages, .. } = message {
                download.handle_pages(now, node, *base, pages);
            }
        }
        match download.advance(now).map_err(failed)? {
            Step::Done(it) => {
                let fetched = (self.storage.clone(), download.members().clone(), it.checkpoint);
                let archive = Archive::new(fetched, &mut scene.checker.history, &self.reads, now)?;
                self.shelf.replace(Some(archive));
                return Ok(());
            }
            Step::Ask(requests) => requests.into_iter().for_each(|(node, wanted)| {
                self.line.tell_one(node, ToNode::Pages { id: 0, wanted })
            }),
        }
        self.download = Some(download);
        Ok(())
    }
}

impl Guest for Archivist {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let (now, generation) = (scene.now, self.line.members.generation());
        let begins = self.begin_at.take_if(|at| *at <= now.instant).is_some();
        if begins {
            self.reads = scene.checker.history.begin_backup(now.instant.0);
        }
        if begins || self.download.take_if(|it| it.members().generation() < generation).is_some() {
            self.line.ask::<Cluster>(now, &Request::Checkpoint, FOR_EVER, Purpose::Other);
        }
        for (_, ending) in self.line.advance::<Cluster>(now, scene.checker)? {
            let Some(Ok(Response::Position(least))) = ending else {
                return Err(format!("the call for a checkpoint ended as {ending:?}"));
            };
            let members = self.line.members.clone();
            self.download = Some(Download::new(self.storage.clone(), members, least));
        }
        self.download.take().map(|it| self.fetch(it, scene)).transpose()?;
        let due = self.download.as_ref().map(|it| it.poll_timeout(now.instant));
        Ok([self.line.poll_timeout(), self.begin_at, due].into_iter().flatten().min())
    }

    fn unfinished(&self, _: &Checker) -> Option<String> {
        self.shelf.borrow().is_none().then(|| "the backup has not been fetched".into())
    }
}
