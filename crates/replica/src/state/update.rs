//! Merging a layer of writes into the tree.
//!
//! Only the pages on the way to a written key are read and replaced, so the work depends on the
//! layer's size and hardly on the state's. The shape of the result is a function of the old tree
//! and the layer alone, which makes it the same on every replica: changing [`PAGE_BYTES`] or how
//! pages are cut changes the state's format.

use std::sync::Arc;

use bytes::Bytes;

use super::{Change, Page, PageId, PageRef, Unreadable, page::Entries, tree::Pages};

/// Just under two 4 KiB disk pages, leaving room for the database's own header.
const PAGE_BYTES: usize = 8000;
/// So much is gathered before it is cut: enough to fill pages evenly, and small enough for a cache.
const RUN_BYTES: usize = 8 * PAGE_BYTES;
/// New pages are stored once there are so many bytes of them. Scattered writes can touch every leaf.
const HELD_BYTES: usize = 4 << 20;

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
    merger.apply(&top, &writes, &mut entries)?;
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
    /// Appends the entries that `page` should hold after `writes`, however many they are.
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
            if !mine.is_empty() || (1..PAGE_BYTES / 4).contains(&run.size()) {
                let child = self.pages.take_child(page, index)?;
                self.replaced.push(page.child(index).id);
                self.apply(&child, mine, &mut run)?;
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
        let id = PageId { position: self.position, index: self.count };
        (self.count, self.held_bytes) = (self.count + 1, self.held_bytes + page.bytes().len());
        let first_key = if page.len() == 0 { &[] } else { page.key(0) };
        parents.push(first_key, &PageRef { id, hash: page.hash() }.to_bytes());
        self.written.push((id, page.bytes().clone()));
        if page.bytes().len() <= PAGE_BYTES + 1 {
            self.pages.remember(id, Arc::new(page));
        }
    }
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
