//! Fetching a stable checkpoint's state from peers.
//!
//! The transfer walks the tree from its signed root and asks only for the pages that it does not
//! find on disk. Each page verifies alone, against its parent, so any peer can supply any page and
//! a liar wastes only its own turn. Pages are stored as they come; so a transfer resumes after a
//! restart, and moves on to a newer checkpoint at the cost of the difference.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    time::Duration,
};

use bytes::Bytes;
use quorate_protocol::{
    Instant, NodeId, Offence,
    probe::{self, Mark},
};

use super::{Checkpoint, Stable, Task};
use crate::state::{Page, PageId, PageRef, StorageError, Unreadable, tree::Pages};

/// The most pages in one request.
pub(crate) const REQUEST_PAGES: usize = 256;
/// An answer stops short of this size, unless its first page alone is larger.
const ANSWER_BYTES: usize = 2 << 20;
/// The walk waits while so many pages are wanted, and asking waits while so much is unstored.
const MAX_WANTED: usize = 16 * REQUEST_PAGES;
const MAX_UNSTORED_BYTES: usize = 8 << 20;
/// How much is read from the local disk in one turn.
const TURN_BYTES: usize = 1 << 20;
/// How long a peer is left alone after a request, and after an answer with nothing in it.
const ANSWER_WAIT: Duration = Duration::from_secs(1);
const EMPTY_WAIT: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Transfer {
    pages: Pages,
    target: Stable,
    /// The old base, if it is undamaged. It holds every page of the target that is no younger.
    intact: Option<Checkpoint>,
    unvisited: Vec<PageRef>,
    wanted: BTreeMap<PageId, PageRef>,
    /// Each request starts after the last. Near the end they wrap round, so no peer is waited for.
    cursor: PageId,
    /// Leaves that are known to be here, which a walk to a newer target need not read again.
    leaves: BTreeSet<PageId>,
    unstored: Vec<(PageId, Bytes)>,
    unstored_bytes: usize,
    /// When each peer may next be asked.
    peers: BTreeMap<NodeId, Instant>,
    /// A peer had none of what was asked, so the target may be too old.
    stale: bool,
    installing: bool,
}

impl Transfer {
    pub(crate) fn new(
        pages: Pages,
        target: Stable,
        intact: Option<Checkpoint>,
        peers: impl Iterator<Item = NodeId>,
    ) -> Self {
        Self {
            pages,
            unvisited: vec![target.checkpoint.root],
            target,
            intact,
            wanted: BTreeMap::new(),
            cursor: PageId::default(),
            leaves: BTreeSet::new(),
            unstored: Vec::new(),
            unstored_bytes: 0,
            peers: peers.map(|peer| (peer, Instant::default())).collect(),
            stale: false,
            installing: false,
        }
    }

    /// Turns to `latest` if peers seem to have dropped the present target.
    pub(crate) fn consider(&mut self, latest: &Stable) {
        if self.stale && !self.installing && latest.checkpoint != self.target.checkpoint {
            probe::mark(Mark::Retargeted);
            self.target = latest.clone();
            self.unvisited = vec![latest.checkpoint.root];
            self.wanted.clear();
            self.stale = false;
            self.peers.values_mut().for_each(|next| *next = Instant::default());
        }
    }

    pub(crate) fn ask_also(&mut self, peers: &BTreeSet<NodeId>) {
        peers.iter().for_each(|peer| _ = self.peers.entry(*peer).or_default());
    }

    fn can_walk(&self) -> bool {
        !self.unvisited.is_empty() && self.wanted.len() < MAX_WANTED
    }

    /// Looks for some of the target's pages on the local disk.
    pub(crate) fn walk(&mut self) -> Result<(), StorageError> {
        let mut read = 0;
        while read < TURN_BYTES
            && self.can_walk()
            && let Some(reference) = self.unvisited.pop()
        {
            let in_base = self.intact.is_some_and(|base| reference.id.position <= base.position());
            if in_base || self.leaves.contains(&reference.id) {
                continue;
            }
            match self.pages.read(reference) {
                Ok(page) => {
                    read += page.bytes().len();
                    self.visit(reference.id, &page);
                }
                Err(Unreadable::Damaged(id)) => drop(self.wanted.insert(id, reference)),
                Err(Unreadable::Storage(error)) => return Err(error),
            }
        }
        Ok(())
    }

    fn visit(&mut self, id: PageId, page: &Page) {
        self.unvisited.extend(page.children().rev());
        self.leaves.extend((page.height() == 0).then_some(id));
    }

    fn can_ask(&self) -> bool {
        !self.wanted.is_empty() && self.unstored_bytes < MAX_UNSTORED_BYTES
    }

    pub(crate) fn requests(&mut self, now: Instant) -> Vec<(NodeId, Vec<PageRef>)> {
        let mut requests = Vec::new();
        if self.can_ask() {
            for (peer, next) in self.peers.iter_mut().filter(|(_, next)| **next <= now) {
                let after = self.wanted.range((Bound::Excluded(self.cursor), Bound::Unbounded));
                let all = after.chain(self.wanted.range(..=self.cursor));
                let pages: Vec<PageRef> = all.take(REQUEST_PAGES).map(|(_, page)| *page).collect();
                self.cursor = pages.last().map_or(self.cursor, |page| page.id);
                *next = now + ANSWER_WAIT;
                requests.push((*peer, pages));
            }
        }
        requests
    }

    pub(crate) fn handle_pages(
        &mut self,
        now: Instant,
        from: NodeId,
        pages: Vec<(PageId, Bytes)>,
    ) -> Result<(), Offence> {
        self.stale |= pages.is_empty();
        let next = if pages.is_empty() { now + EMPTY_WAIT } else { now };
        for (id, bytes) in pages {
            let Some(reference) = self.wanted.get(&id) else { continue };
            let page = Page::verify(*reference, bytes.clone()).ok_or(Offence::BadPage)?;
            self.wanted.remove(&id);
            self.visit(id, &page);
            self.unstored_bytes += bytes.len();
            self.unstored.push((id, bytes));
        }
        self.peers.entry(from).and_modify(|entry| *entry = next);
        Ok(())
    }

    /// What to write next, given that no job is running.
    pub(crate) fn next_task(&mut self) -> Option<Task> {
        if !self.unstored.is_empty() {
            self.unstored_bytes = 0;
            return Some(Task::Store(std::mem::take(&mut self.unstored)));
        }
        self.installing = self.unvisited.is_empty() && self.wanted.is_empty();
        self.installing.then(|| Task::Install { stable: self.target.clone(), intact: self.intact })
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        if self.can_walk() {
            return Some(now);
        }
        self.peers.values().copied().min().filter(|_| self.can_ask())
    }
}

/// Answers a peer's request with those of its pages that are here and undamaged.
pub(crate) fn serve(pages: &Pages, wanted: &[PageRef]) -> Vec<(PageId, Bytes)> {
    let (mut answer, mut bytes) = (Vec::new(), 0);
    for reference in wanted {
        let Ok(Some(stored)) = pages.storage().page(reference.id) else { continue };
        // Counted before it is checked, so that asking with wrong hashes buys no more work.
        let is_first = bytes == 0;
        bytes += stored.len();
        if bytes > ANSWER_BYTES && !is_first {
            break;
        }
        answer.extend(
            Page::verify(*reference, stored).map(|page| (reference.id, page.bytes().clone())),
        );
    }
    answer
}
