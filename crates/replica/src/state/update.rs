//! Merging a layer of writes into the tree.
//!
//! Only the pages on the way to a written key are read and replaced, so the work depends on the
//! layer's size and hardly on the state's. The shape of the result is a function of the old tree
//! and the layer alone, which makes it the same on every replica: changing [`PAGE_BYTES`] or how
//! pages are cut changes the state's format.

use std::sync::Arc;

use bytes::Bytes;

use super::{Layer, Page, PageId, PageRef, Unreadable, page::ENTRY_HEADER, tree::Pages};

/// Just under two 4 KiB disk pages, leaving room for the database's own header.
const PAGE_BYTES: usize = 8000;

type Entry = (Bytes, Bytes);
type Write<'a> = (&'a Bytes, &'a Option<Bytes>);

/// A new version of the tree.
#[derive(Debug)]
pub(crate) struct Update {
    pub(crate) root: PageRef,
    pub(crate) written: Vec<(PageId, Bytes)>,
    /// Pages that only older versions use.
    pub(crate) replaced: Vec<PageId>,
}

/// The tree at `root`, or an empty one, with `layer` applied, as the checkpoint at `position`.
pub(crate) fn merge(
    pages: &Pages,
    root: Option<PageRef>,
    layer: &Layer,
    position: u64,
) -> Result<Update, Unreadable> {
    let mut merger = Merger { pages, position, written: Vec::new(), replaced: Vec::new() };
    let writes: Vec<Write<'_>> = layer.iter().collect();
    let top = match root {
        Some(root) => merger.replace(root)?,
        None => Arc::new(Page::build(0, &[])),
    };
    let mut entries = merger.apply(&top, &writes)?;
    let mut height = if entries.is_empty() { 0 } else { top.height() };
    // An inner page with one child is that child, so a tree that has shrunk loses a level.
    while height == 0 || entries.len() > 1 {
        entries = merger.pack(height, &entries, true);
        height += 1;
    }
    let root = PageRef::from_bytes(&entries[0].1).expect("an inner entry holds a reference");
    Ok(Update { root, written: merger.written, replaced: merger.replaced })
}

struct Merger<'a> {
    pages: &'a Pages,
    position: u64,
    written: Vec<(PageId, Bytes)>,
    replaced: Vec<PageId>,
}

impl Merger<'_> {
    fn replace(&mut self, reference: PageRef) -> Result<Arc<Page>, Unreadable> {
        self.replaced.push(reference.id);
        self.pages.load(reference)
    }

    /// The entries that `page` should hold after `writes`, however many they are.
    fn apply(&mut self, page: &Page, mut writes: &[Write<'_>]) -> Result<Vec<Entry>, Unreadable> {
        if page.height() == 0 {
            return Ok(apply_to_leaf(page, writes));
        }
        let mut entries = Vec::with_capacity(page.len());
        // The contents of neighbouring children, to be cut into pages afresh.
        let mut run: Vec<Entry> = Vec::new();
        for index in 0..page.len() {
            let within =
                |write: &Write<'_>| index + 1 == page.len() || write.0 < page.key(index + 1);
            let mine = writes.split_off(..writes.partition_point(within)).unwrap_or_default();
            // A remnant takes in its neighbour, so that deletions do not leave a tree of crumbs.
            if !mine.is_empty() || (!run.is_empty() && size(&run) < PAGE_BYTES / 4) {
                let child = self.replace(page.child(index))?;
                run.extend(self.apply(&child, mine)?);
            } else {
                entries.extend(self.pack(page.height() - 1, &std::mem::take(&mut run), false));
                entries.push(page.entry(index));
            }
        }
        entries.extend(self.pack(page.height() - 1, &run, false));
        Ok(entries)
    }

    /// Cuts `entries` into pages of about equal size, and returns their parent's entries for them.
    fn pack(&mut self, height: u8, mut entries: &[Entry], at_least_one: bool) -> Vec<Entry> {
        let total = size(entries);
        let target = total / total.div_ceil(PAGE_BYTES).max(1);
        // Two children for each inner page make the tree narrow upwards, however long keys are.
        let fewest = if height == 0 { 1 } else { 2 };
        let mut parents = Vec::new();
        while !entries.is_empty() || (at_least_one && parents.is_empty()) {
            let (mut count, mut bytes) = (0, 0);
            while let Some(next) = entries.get(count..=count).map(size)
                && (count < fewest || (bytes < target && bytes + next <= PAGE_BYTES))
            {
                count += 1;
                bytes += next;
            }
            parents.push(self.write(height, entries.split_off(..count).unwrap_or_default()));
        }
        parents
    }

    fn write(&mut self, height: u8, entries: &[Entry]) -> Entry {
        let page = Page::build(height, entries);
        let index = u32::try_from(self.written.len()).expect("a layer is limited");
        let id = PageId { position: self.position, index };
        let reference = PageRef { id, hash: page.hash() };
        self.written.push((id, page.bytes().clone()));
        if page.bytes().len() <= PAGE_BYTES + 1 {
            self.pages.remember(id, Arc::new(page));
        }
        (entries.first().map(|entry| entry.0.clone()).unwrap_or_default(), reference.to_bytes())
    }
}

fn apply_to_leaf(page: &Page, writes: &[Write<'_>]) -> Vec<Entry> {
    let mut entries = Vec::with_capacity(page.len() + writes.len());
    let mut old = (0..page.len()).peekable();
    for (key, value) in writes {
        while let Some(index) = old.next_if(|index| page.key(*index) < *key) {
            entries.push(page.entry(index));
        }
        old.next_if(|index| page.key(*index) == *key);
        entries.extend(value.iter().map(|value| ((*key).clone(), value.clone())));
    }
    entries.extend(old.map(|index| page.entry(index)));
    entries
}

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(|(key, value)| ENTRY_HEADER + key.len() + value.len()).sum()
}
