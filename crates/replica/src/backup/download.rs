//! Fetching a checkpoint as a client, in the way of a node that has fallen behind.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use quorate_protocol::{
    Instant, Members, NodeId,
    probe::{self, Bug},
};

use crate::{
    Stable,
    checkpoint::{Task, transfer::Transfer},
    state::{Change, PageId, PageRef, Storage, StorageError, tree::Pages},
};

/// How often the nodes are asked whether they have the checkpoint yet.
const GLANCE: Duration = Duration::from_millis(50);

/// It serves for one generation. A later one's keeps the pages that the storage has.
#[derive(Debug)]
pub struct Download {
    storage: Arc<dyn Storage>,
    members: Members,
    /// No earlier position will do.
    least: u64,
    /// With the latest checkpoint, to which it turns if the nodes have dropped what it was fetching.
    transfer: Option<(Transfer, Stable)>,
    glance_at: Instant,
}

#[derive(Debug)]
pub enum Step {
    /// It may be nobody.
    Ask(Vec<(NodeId, Vec<PageRef>)>),
    Done(Box<Stable>),
}

impl Download {
    pub fn new(storage: Arc<dyn Storage>, members: Members, least: u64) -> Self {
        let least = if probe::is_planted(Bug::StaleBackup) { 0 } else { least };
        Self { storage, members, least, transfer: None, glance_at: Instant::default() }
    }

    pub fn members(&self) -> &Members {
        &self.members
    }

    /// `base` is the node's own checkpoint. Returns the bytes that it brought, if all were true.
    pub fn handle_pages(
        &mut self,
        now: Instant,
        from: NodeId,
        base: Stable,
        pages: Vec<(PageId, Bytes)>,
    ) -> usize {
        if base.checkpoint.position() >= self.least
            && base.checkpoint.anchor.epoch.generation() == self.members.generation()
            && base.signatures.is_quorum_of(&self.members, base.checkpoint.statement())
        {
            self.least = base.checkpoint.position() + 1;
            let begin = || {
                let pages = Pages::new(self.storage.clone(), 0);
                Transfer::new(pages, base.clone(), None, self.members.ids())
            };
            self.transfer = Some((self.transfer.take().map_or_else(begin, |it| it.0), base));
        }
        let bytes = pages.iter().map(|it| it.1.len()).sum();
        let taken = self.transfer.as_mut().map(|it| it.0.handle_pages(now, from, pages));
        if taken.is_some_and(|it| it.is_ok()) { bytes } else { 0 }
    }

    pub fn advance(&mut self, now: Instant) -> Result<Step, StorageError> {
        let Some((transfer, latest)) = &mut self.transfer else {
            if now < self.glance_at {
                return Ok(Step::Ask(Vec::new()));
            }
            self.glance_at = now + GLANCE;
            return Ok(Step::Ask(self.members.ids().map(|node| (node, Vec::new())).collect()));
        };
        transfer.consider(latest);
        transfer.walk()?;
        loop {
            match transfer.next_task() {
                Some(Task::Store(put_pages)) => {
                    self.storage.commit(Change { put_pages, ..Change::default() })?
                }
                Some(Task::Install { stable, .. }) => return Ok(Step::Done(stable.into())),
                _ => return Ok(Step::Ask(transfer.requests(now))),
            }
        }
    }

    pub fn poll_timeout(&self, now: Instant) -> Instant {
        let due = self.transfer.as_ref().and_then(|it| it.0.poll_timeout(now));
        due.into_iter().fold(now + GLANCE, Instant::min)
    }
}
