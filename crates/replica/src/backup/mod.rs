//! A checkpoint outside any replica: fetching it, walking its pages, and founding a cluster on it.
//!
//! Nothing here is secret or trusted. Each page is checked against its parent, and so against the root
//! that a quorum has signed.

mod refound;

use std::sync::Arc;

use bytes::Bytes;
use quorate_protocol::{Instant, NodeId};
pub use refound::{Estate, install};

use crate::{
    Stable,
    checkpoint::{Task, transfer::Transfer},
    state::{Change, Page, PageId, PageRef, Storage, StorageError, tree::Pages},
};

/// Goes through a tree, each page before its children and those from left to right.
#[derive(Debug)]
pub struct Walk {
    /// Each with its part of the whole, if the pages of one parent were equally large.
    unvisited: Vec<(PageRef, f64)>,
    done: f64,
}

impl Walk {
    pub fn new(root: PageRef) -> Self {
        Self { unvisited: vec![(root, 1.0)], done: 0.0 }
    }

    /// None at the end.
    pub fn wanted(&self) -> Option<PageId> {
        self.unvisited.last().map(|it| it.0.id)
    }

    /// Returns whether this is the page that was wanted, and then goes on.
    #[must_use]
    pub fn take(&mut self, bytes: Bytes) -> bool {
        let Some(&(reference, part)) = self.unvisited.last() else { return false };
        let Some(page) = Page::verify(reference, bytes) else { return false };
        self.unvisited.pop();
        let count = page.children().count();
        self.unvisited.extend(page.children().rev().map(|child| (child, part / count as f64)));
        self.done += if count == 0 { part } else { 0.0 };
        true
    }

    /// From 0 to 1, roughly.
    pub fn progress(&self) -> f64 {
        self.done
    }
}

/// Fetches a checkpoint's pages into a storage, as a node that has fallen behind does.
#[derive(Debug)]
pub struct Download {
    transfer: Transfer,
    storage: Arc<dyn Storage>,
}

#[derive(Debug)]
pub enum Step {
    /// It may be nobody.
    Ask(Vec<(NodeId, Vec<PageRef>)>),
    Done(Box<Stable>),
}

impl Download {
    pub fn new(
        storage: Arc<dyn Storage>,
        target: Stable,
        nodes: impl Iterator<Item = NodeId>,
    ) -> Self {
        Self {
            transfer: Transfer::new(Pages::new(storage.clone(), 0), target, None, nodes),
            storage,
        }
    }

    /// Returns whether all of them were true.
    pub fn handle_pages(
        &mut self,
        now: Instant,
        from: NodeId,
        pages: Vec<(PageId, Bytes)>,
    ) -> bool {
        self.transfer.handle_pages(now, from, pages).is_ok()
    }

    /// It turns to `latest` if the nodes have dropped what it was fetching.
    pub fn advance(&mut self, now: Instant, latest: &Stable) -> Result<Step, StorageError> {
        self.transfer.consider(latest);
        self.transfer.walk()?;
        loop {
            match self.transfer.next_task() {
                Some(Task::Store(put_pages)) => {
                    self.storage.commit(Change { put_pages, ..Change::default() })?
                }
                Some(Task::Install { stable, .. }) => return Ok(Step::Done(stable.into())),
                _ => return Ok(Step::Ask(self.transfer.requests(now))),
            }
        }
    }

    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.transfer.poll_timeout(now)
    }
}
