//! Reading the state's Merkle tree.
//!
//! The tree is a B-tree over key ranges in which a parent holds each child's hash. So the root's
//! hash is the state's hash, a page from a peer verifies alone against its parent, and every read
//! from disk is checked on the way down. Pages never change, so readers need no snapshot.
//!
//! What a page's buffer holds takes the place of what its leaves do.

use std::{
    collections::VecDeque,
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use lru::LruCache;

use super::{Page, PageId, PageRef, Storage, StorageError};

/// A page that holds one huge value would push hundreds of useful ones out of the cache.
const MAX_CACHED_PAGE_BYTES: usize = 128 * 1024;

/// Why a page could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("page {}.{} of the state is missing or damaged", .0.position, .0.index)]
    Damaged(PageId),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Verified pages, behind a cache. Clones share both.
#[derive(Clone, Debug)]
pub(crate) struct Pages {
    storage: Arc<dyn Storage>,
    cache: Arc<Mutex<Cache>>,
}

#[derive(Debug)]
struct Cache {
    pages: LruCache<PageId, Arc<Page>>,
    bytes: usize,
    capacity: usize,
}

impl Pages {
    pub(crate) fn new(storage: Arc<dyn Storage>, cache_bytes: usize) -> Self {
        let cache = Cache { pages: LruCache::unbounded(), bytes: 0, capacity: cache_bytes };
        Self { storage, cache: Arc::new(Mutex::new(cache)) }
    }

    pub(crate) fn storage(&self) -> &dyn Storage {
        self.storage.as_ref()
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn forget_cached(&self) {
        let mut cache = self.cache();
        cache.pages.clear();
        cache.bytes = 0;
    }

    pub(super) fn remember(&self, id: PageId, page: Arc<Page>) {
        if page.bytes().len() > MAX_CACHED_PAGE_BYTES {
            return;
        }
        let mut cache = self.cache();
        cache.bytes += page.bytes().len();
        cache.bytes -= cache.pages.put(id, page).map_or(0, |old| old.bytes().len());
        while cache.bytes > cache.capacity
            && let Some((_, evicted)) = cache.pages.pop_lru()
        {
            cache.bytes -= evicted.bytes().len();
        }
    }

    /// Reads a page from storage, whatever the cache holds.
    pub(crate) fn read(&self, reference: PageRef) -> Result<Page, Unreadable> {
        let bytes = self.storage.page(reference.id)?;
        bytes.and_then(|b| Page::verify(reference, b)).ok_or(Unreadable::Damaged(reference.id))
    }

    pub(crate) fn load(&self, reference: PageRef) -> Result<Arc<Page>, Unreadable> {
        if let Some(page) = self.cache().pages.get(&reference.id) {
            return Ok(page.clone());
        }
        let page = Arc::new(self.read(reference)?);
        self.remember(reference.id, page.clone());
        Ok(page)
    }

    fn load_child(&self, parent: &Page, reference: PageRef) -> Result<Arc<Page>, Unreadable> {
        check_height(parent, reference, self.load(reference)?)
    }

    /// The same for a child that is being replaced, which is not worth its place in the cache.
    pub(super) fn take_child(
        &self,
        parent: &Page,
        reference: PageRef,
    ) -> Result<Arc<Page>, Unreadable> {
        let cached = {
            let pages = &mut self.cache().pages;
            pages.demote(&reference.id);
            pages.peek(&reference.id).cloned()
        };
        let child = cached.map_or_else(|| self.read(reference).map(Arc::new), Ok)?;
        check_height(parent, reference, child)
    }
}

/// Each step down must lose exactly one level. So every descent ends, and no leaf's value is ever
/// taken for a reference.
fn check_height(
    parent: &Page,
    reference: PageRef,
    child: Arc<Page>,
) -> Result<Arc<Page>, Unreadable> {
    (child.height() + 1 == parent.height())
        .then_some(child)
        .ok_or(Unreadable::Damaged(reference.id))
}

/// The leaves of one tree that were read last. A block's requests keep coming back to a few.
#[derive(Default)]
pub(super) struct Bookmarks(VecDeque<Bookmark>);

/// A leaf, and the keys of its ancestors that bound its range.
struct Bookmark {
    leaf: Arc<Page>,
    parent: Option<Arc<Page>>,
    from: Option<(Arc<Page>, usize)>,
    until: Option<(Arc<Page>, usize)>,
}

impl Bookmark {
    fn find(pages: &Pages, root: PageRef, key: &[u8]) -> Result<Self, Unreadable> {
        let mut found = Self { leaf: pages.load(root)?, parent: None, from: None, until: None };
        while found.leaf.height() > 0 {
            let index = found.leaf.route(key);
            let child = pages.load_child(&found.leaf, found.leaf.child(index))?;
            found.parent = Some(found.leaf.clone());
            let parent = std::mem::replace(&mut found.leaf, child);
            if index + 1 < parent.len() {
                found.until = Some((parent.clone(), index + 1));
            }
            if index > 0 {
                found.from = Some((parent, index));
            }
        }
        Ok(found)
    }

    fn covers(&self, key: &[u8]) -> bool {
        self.from.as_ref().is_none_or(|(page, index)| page.key(*index) <= key)
            && self.until.as_ref().is_none_or(|(page, index)| key < page.key(*index))
    }
}

impl Bookmarks {
    const MOST: usize = 3;

    pub(super) fn get(
        &mut self,
        pages: &Pages,
        root: PageRef,
        key: &[u8],
    ) -> Result<Option<Bytes>, Unreadable> {
        match self.0.iter().position(|it| it.covers(key)) {
            Some(place) => self.0.swap(0, place),
            None => {
                self.0.truncate(Self::MOST - 1);
                self.0.push_front(Bookmark::find(pages, root, key)?);
            }
        }
        let Bookmark { leaf, parent, .. } = &self.0[0];
        let buffer =
            parent.as_ref().and_then(|it| Some(pages.load_child(it, it.buffer_with(key)?)));
        let buffer = buffer.transpose()?;
        Ok(buffer.iter().chain([leaf]).find_map(|page| Some(page.value(page.search(key).ok()?))))
    }
}

/// They are few, so the simulator need not count them in a replica's size.
impl fmt::Debug for Bookmarks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Bookmarks")
    }
}

/// Walks a tree's entries in order.
pub(super) struct Cursor<'a> {
    pages: &'a Pages,
    start: Vec<u8>,
    /// Until it has been entered.
    root: Option<PageRef>,
    /// The pages from the root down, each with the index of its next entry.
    path: Vec<(Arc<Page>, usize)>,
    /// The same for the buffer of one of those.
    buffer: Option<(Arc<Page>, usize)>,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(pages: &'a Pages, root: PageRef, start: &[u8]) -> Self {
        Self { pages, start: start.to_vec(), root: Some(root), path: Vec::new(), buffer: None }
    }

    pub(super) fn next(&mut self) -> Result<Option<(Bytes, Bytes)>, Unreadable> {
        if let Some(root) = self.root.take() {
            self.enter(self.pages.load(root)?)?;
        }
        loop {
            let Some((page, next)) = self.path.last_mut() else { return Ok(None) };
            let (is_leaf, is_done) = (page.height() == 0, *next >= page.len());
            // A buffered entry comes before a later one of a leaf, or else after the last leaf.
            if let Some((buffer, at)) = self.buffer.as_mut().filter(|it| it.1 < it.0.len())
                && if is_leaf { !is_done && buffer.key(*at) <= page.key(*next) } else { is_done }
            {
                *next += usize::from(is_leaf && buffer.key(*at) == page.key(*next));
                *at += 1;
                return Ok(Some(buffer.entry(*at - 1)));
            }
            let index = *next;
            *next += 1;
            if is_done {
                self.path.pop();
            } else if is_leaf {
                return Ok(Some(page.entry(index)));
            } else {
                let child = self.pages.load_child(page, page.child(index))?;
                self.enter(child)?;
            }
        }
    }

    fn enter(&mut self, page: Arc<Page>) -> Result<(), Unreadable> {
        let first_in = |leaf: &Page| leaf.search(&self.start).unwrap_or_else(|after| after);
        if page.height() > 0 {
            let buffer = page.buffer().map(|it| self.pages.load_child(&page, it)).transpose()?;
            self.buffer = buffer.map(|it| (it.clone(), first_in(&it)));
        }
        let first = if page.height() == 0 { first_in(&page) } else { page.route(&self.start) };
        self.path.push((page, first));
        Ok(())
    }
}
