//! The replicated state: an ordered map of bytes that may outgrow memory and has one hash.
//!
//! The state as of the last checkpoint is a [`tree`] of immutable, hashed pages in a [`Storage`].
//! Writes since then lie over it in memory. At a checkpoint the current [`Layer`] is frozen, which
//! takes no time, and merged into the tree in the background while execution goes on above it.

mod bare;
mod layer;
mod page;
mod storage;
pub(crate) mod tree;
pub(crate) mod update;

use std::{
    cell::{OnceCell, RefCell},
    collections::VecDeque,
    ops::Bound,
    sync::Arc,
};

#[doc(hidden)]
pub use bare::BareTree;
use bytes::Bytes;
pub(crate) use layer::{Key, Layer, Write, Writes};
pub(crate) use page::Page;
pub use page::{PageId, PageRef};
pub use storage::{Change, MemoryStorage, Storage, StorageError};
pub use tree::Unreadable;
use tree::{Bookmarks, Cursor, Pages};

/// Roughly what a layer spends on an entry besides its bytes.
const ENTRY_OVERHEAD: usize = 128;

/// The current state, with one open transaction.
///
/// Reads do not return errors, so that services need not handle them. A page that cannot be read
/// looks empty and is remembered in [`Self::unreadable`], which the executor checks before any
/// result leaves it.
#[derive(Debug)]
pub(crate) struct State {
    pages: Pages,
    root: PageRef,
    bookmarks: RefCell<Bookmarks>,
    /// Oldest first.
    frozen: VecDeque<Arc<Layer>>,
    committed: Layer,
    committed_bytes: usize,
    open: Writes,
    open_bytes: usize,
    unreadable: OnceCell<Unreadable>,
}

impl State {
    pub(crate) fn new(pages: Pages, root: PageRef) -> Self {
        Self {
            pages,
            root,
            bookmarks: RefCell::default(),
            frozen: VecDeque::new(),
            committed: Layer::default(),
            committed_bytes: 0,
            open: Writes::new(),
            open_bytes: 0,
            unreadable: OnceCell::new(),
        }
    }

    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        [&self.committed].into_iter().chain(self.frozen.iter().rev().map(Arc::as_ref))
    }

    fn checked<T>(&self, read: Result<Option<T>, Unreadable>) -> Option<T> {
        read.unwrap_or_else(|error| {
            self.unreadable.get_or_init(|| error);
            None
        })
    }

    pub(crate) fn unreadable(&self) -> Option<&Unreadable> {
        self.unreadable.get()
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<Bytes> {
        match self.open.get(key).or_else(|| self.layers().find_map(|layer| layer.get(key))) {
            Some(written) => written.clone(),
            None => self.checked(self.bookmarks.borrow_mut().get(&self.pages, self.root, key)),
        }
    }

    /// The entries from `start` on whose keys begin with `prefix`, in order.
    pub(crate) fn scan(
        &self,
        prefix: Key,
        start: &[u8],
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_> {
        let start = start.max(&prefix);
        let range = (Bound::Included(start), Bound::Unbounded);
        let open: Box<dyn Iterator<Item = Write<'_>>> = Box::new(self.open.range::<[u8], _>(range));
        let rest = self.layers().map(|layer| Box::new(layer.scan(&prefix, start)) as _);
        let mut layers: Vec<_> = [open].into_iter().chain(rest).map(Iterator::peekable).collect();
        let mut cursor = Cursor::new(&self.pages, self.root, start);
        let mut stored = self.checked(cursor.next());
        std::iter::from_fn(move || {
            loop {
                let written = layers.iter_mut().filter_map(|layer| Some(&layer.peek()?.0[..]));
                let key = written.chain(stored.as_ref().map(|entry| &entry.0[..])).min()?;
                let key = Bytes::copy_from_slice(key);
                if !key.starts_with(&prefix) {
                    return None;
                }
                let mut value = None;
                if let Some(entry) = stored.take_if(|entry| entry.0 == key) {
                    value = Some(entry.1);
                    stored = self.checked(cursor.next());
                }
                for layer in layers.iter_mut().rev() {
                    if let Some((_, newer)) = layer.next_if(|entry| entry.0[..] == key) {
                        value.clone_from(newer);
                    }
                }
                if let Some(value) = value {
                    return Some((key, value));
                }
            }
        })
    }

    pub(crate) fn put(&mut self, key: Key, value: Bytes) {
        self.write(key, Some(value));
    }

    pub(crate) fn delete(&mut self, key: Key) {
        self.write(key, None);
    }

    fn write(&mut self, key: Key, value: Option<Bytes>) {
        self.open_bytes += ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Bytes::len);
        self.open.insert(key, value);
    }

    /// What the open transaction has written.
    pub(crate) fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    /// What has been committed since the last freeze. Every replica counts the same.
    pub(crate) fn committed_bytes(&self) -> usize {
        self.committed_bytes
    }

    pub(crate) fn commit(&mut self) {
        self.committed_bytes += std::mem::take(&mut self.open_bytes);
        while let Some((key, value)) = self.open.pop_first() {
            self.committed.insert(key, value);
        }
    }

    pub(crate) fn roll_back(&mut self) {
        self.open_bytes = 0;
        self.open.clear();
    }

    /// Sets the committed writes aside to be merged into the tree.
    pub(crate) fn freeze(&mut self) {
        assert!(self.open.is_empty());
        self.committed_bytes = 0;
        let next = Layer::with_room_of(&self.committed);
        self.frozen.push_back(Arc::new(std::mem::replace(&mut self.committed, next)));
    }

    /// The tree's root, and the oldest frozen layer, which goes into it next.
    pub(crate) fn next_merge(&self) -> Option<(PageRef, Arc<Layer>)> {
        Some((self.root, self.frozen.front()?.clone()))
    }

    /// The oldest frozen layer is now part of the tree at `root`.
    pub(crate) fn merged(&mut self, root: PageRef) {
        self.frozen.pop_front().expect("a layer was being merged");
        (self.root, self.bookmarks) = (root, RefCell::default());
    }
}

#[cfg(test)]
mod tests;
