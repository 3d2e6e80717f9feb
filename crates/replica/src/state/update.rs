//! Merging a layer of writes into the tree.
//!
//! Only the pages on the way to a written key are read and replaced, so the work depends on the
//! layer's size and hardly on the state's. The shape of the result is a function of the old tree
//! and the layer alone, which makes it the same on every replica: changing [`PAGE_BYTES`] or how
//! pages are cut changes the state's format.
//!
//! Scattered writes to a large state would each replace a whole leaf. So they gather in the buffer of
//! the leaves' parent, as in a B-epsilon tree, until there are enough to be worth it. A page's range
//! never shrinks unless the page is cut afresh, which empties its buffer.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;

use super::{Change, Page, PageId, PageRef, Unreadable, page::Entries, tree::Pages};

/// Just under two 4 KiB disk pages, leaving room for the database's own header.
const PAGE_BYTES: usize = 8000;
/// So much is gathered before it is cut: enough to fill pages evenly, and small enough for a cache.
const RUN_BYTES: usize = 8 * PAGE_BYTES;
/// New pages are stored once there are so many bytes of them. Scattered writes can touch every leaf.
const HELD_BYTES: usize = 4 << 20;

/// A buffer is rewritten at every checkpoint that adds to it, so it must save several times its size.
const BUFFER_SAVING: usize = 6;
/// Buffers hold up to between half of this and all of it, or they would all be emptied at once.
const BUFFER_BYTES: usize = 120 * 1024;
/// Over so few leaves, it is not worth the extra page that every read would look at.
const BUFFERED_LEAVES: usize = 8;

type Write<'a> = (&'a [u8], Option<&'a [u8]>);

/// A new version of the tree.
#[derive(Debug)]
pub(crate) struct Update {
    pub(crate) root: PageRef,
    /// Those of its new pages that are not in the storage yet.
    pub(crate) written: Vec<(PageId, Bytes)>,
    /// Pages that only older versions use.
    pub(crate) replaced: Vec<PageId>,
}

/// The tree at `root`, or an empty one, with `writes` applied, as the checkpoint at `position`.
pub(crate) fn merge<'a>(
    pages: &Pages,
    root: Option<PageRef>,
    writes: impl IntoIterator<Item = super::Write<'a>>,
    position: u64,
) -> Result<Update, Unreadable> {
    let replaced = Vec::from_iter(root.map(|root| root.id));
    let mut merger =
        Merger { pages, position, count: 0, written: Vec::new(), held_bytes: 0, replaced };
    let mut writes: Vec<Write<'_>> =
        writes.into_iter().map(|(key, value)| (&key[..], value.as_deref())).collect();
    writes.sort_unstable_by_key(|write| write.0);
    let top = match root {
        Some(root) => pages.load(root)?,
        None => Arc::new(Page::build(0, &Entries::default(), 0..0)),
    };
    let mut entries = Entries::default();
    let buffer = merger.take_buffer(&top)?;
    merger.apply(&top, &over(buffer.as_deref(), &writes), &mut entries)?;
    let mut height = if entries.len() == 0 { 0 } else { top.height() };
    // An inner page with one child is that child, so a tree that has shrunk loses a level.
    while height == 0 || entries.len() > 1 {
        let mut parents = Entries::default();
        if entries.len() == 0 {
            merger.write(Page::build(0, &entries, 0..0), &mut parents);
        }
        merger.pack(height, &mut entries, &mut parents);
        (entries, height) = (parents, height + 1);
    }
    let root = Page::build(height, &entries, 0..1).child(0);
    Ok(Update { root, written: merger.written, replaced: merger.replaced })
}

struct Merger<'a> {
    pages: &'a Pages,
    position: u64,
    count: u32,
    written: Vec<(PageId, Bytes)>,
    held_bytes: usize,
    replaced: Vec<PageId>,
}

impl Merger<'_> {
    fn take(&mut self, parent: &Page, child: PageRef) -> Result<Arc<Page>, Unreadable> {
        self.replaced.push(child.id);
        self.pages.take_child(parent, child)
    }

    fn take_buffer(&mut self, page: &Page) -> Result<Option<Arc<Page>>, Unreadable> {
        page.buffer().map(|buffer| self.take(page, buffer)).transpose()
    }

    /// Appends the entries that `page` should hold after `writes`, however many they are. The
    /// writes include its buffer's.
    fn apply(
        &mut self,
        page: &Page,
        mut writes: &[Write<'_>],
        entries: &mut Entries,
    ) -> Result<(), Unreadable> {
        if page.height() == 0 {
            apply_to_leaf(page, writes, entries);
            return Ok(());
        }
        // The contents of neighbouring children, to be cut into pages afresh.
        let mut run = Entries::default();
        for index in 0..page.len() {
            let within =
                |write: &Write<'_>| index + 1 == page.len() || write.0 < page.key(index + 1);
            let count = writes.iter().take_while(|write| within(write)).count();
            let mine = writes.split_off(..count).unwrap_or_default();
            // A remnant takes in its neighbour, so that deletions do not leave a tree of crumbs.
            let is_remnant = (1..PAGE_BYTES / 4).contains(&run.size());
            if !mine.is_empty() || is_remnant {
                let child = self.take(page, page.child(index))?;
                let buffer = self.take_buffer(&child)?;
                let mine = over(buffer.as_deref(), mine);
                if !is_remnant && let Some(buffer) = buffer_for(&child, &mine) {
                    self.pack(page.height() - 1, &mut run, entries);
                    let reference = self.store(&buffer);
                    self.write(child.with_buffer(&buffer, reference), entries);
                } else {
                    self.apply(&child, &mine, &mut run)?;
                }
                if run.size() >= RUN_BYTES {
                    self.pack(page.height() - 1, &mut run, entries);
                }
            } else {
                self.pack(page.height() - 1, &mut run, entries);
                entries.push_from(page, index);
            }
            if self.held_bytes >= HELD_BYTES {
                let put_pages = std::mem::take(&mut self.written);
                self.pages.storage().commit(Change { put_pages, ..Change::default() })?;
                self.held_bytes = 0;
            }
        }
        self.pack(page.height() - 1, &mut run, entries);
        Ok(())
    }

    /// Empties `entries` into pages of about equal size, and appends an entry for each to `parents`.
    fn pack(&mut self, height: u8, entries: &mut Entries, parents: &mut Entries) {
        let target = entries.size() / entries.size().div_ceil(PAGE_BYTES).max(1);
        // Two children for each inner page make the tree narrow upwards, however long keys are.
        let fewest = if height == 0 { 1 } else { 2 };
        let mut start = 0;
        while start < entries.len() {
            let size = |end| entries.offset(end) - entries.offset(start);
            let is_full = |end: &usize| size(*end) >= target || size(end + 1) > PAGE_BYTES;
            let end = (start + fewest..entries.len()).find(is_full).unwrap_or(entries.len());
            self.write(Page::build(height, entries, start..end), parents);
            start = end;
        }
        entries.clear();
    }

    fn write(&mut self, page: Page, parents: &mut Entries) {
        let (first_key, reference) =
            (if page.len() == 0 { &[] } else { page.key(0) }, self.store(&page));
        parents.push(first_key, &reference.to_bytes());
        if page.height() > 0 || page.bytes().len() <= PAGE_BYTES + 1 {
            self.pages.remember(reference.id, Arc::new(page));
        }
    }

    fn store(&mut self, page: &Page) -> PageRef {
        let id = PageId { position: self.position, index: self.count };
        (self.count, self.held_bytes) = (self.count + 1, self.held_bytes + page.bytes().len());
        self.written.push((id, page.bytes().clone()));
        PageRef { id, hash: page.hash() }
    }
}

/// A buffer's entries with newer writes over them, in order.
fn over<'a>(buffer: Option<&'a Page>, writes: &'a [Write<'a>]) -> Cow<'a, [Write<'a>]> {
    let Some(buffer) = buffer else { return writes.into() };
    let older = (0..buffer.len()).map(|index| buffer.borrowed(index));
    let mut all = Vec::from_iter(writes.iter().copied().chain(older.map(|it| (it.0, Some(it.1)))));
    // The sort is stable, and merges two runs in linear time.
    all.sort_by_key(|write| write.0);
    all.dedup_by_key(|write| write.0);
    all.into()
}

/// The buffer in which `page` should keep `writes`, if that is cheaper than passing them to its leaves.
/// A deletion is never kept there, so what is deleted is gone at the next checkpoint.
fn buffer_for(page: &Page, writes: &[Write<'_>]) -> Option<Page> {
    let stagger = usize::from(Some(page).filter(|it| it.height() == 1)?.child(0).hash.0[0]);
    let (room, mut entries) = (BUFFER_BYTES * (256 + stagger) / 512, Entries::default());
    for (key, value) in writes {
        entries.push(key, value.filter(|it| entries.size() + key.len() + it.len() < room)?);
    }
    let (mut leaves, mut next) = (0, 0);
    for (key, _) in writes {
        if next == 0 || (next < page.len() && page.key(next) <= *key) {
            (leaves, next) = (leaves + 1, page.route(key) + 1);
        }
    }
    let is_worth =
        leaves >= BUFFERED_LEAVES && entries.size() * BUFFER_SAVING <= leaves * PAGE_BYTES;
    is_worth.then(|| Page::build(0, &entries, 0..entries.len()))
}

fn apply_to_leaf(page: &Page, writes: &[Write<'_>], entries: &mut Entries) {
    let mut old = (0..page.len()).peekable();
    for (key, value) in writes {
        while let Some(index) = old.next_if(|index| page.key(*index) < *key) {
            entries.push_from(page, index);
        }
        old.next_if(|index| page.key(*index) == *key);
        value.inspect(|value| entries.push(key, value));
    }
    old.for_each(|index| entries.push_from(page, index));
}
