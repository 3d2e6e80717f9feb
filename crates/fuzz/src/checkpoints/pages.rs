//! Making a tree of any bytes, with hashes that hold.
//!
//! Each part of the input is a page, and the last is the root. Each reference in an inner page is
//! overwritten with one to the earliest page that has no parent yet, for as long as there is one.
//! This file reads pages in its own way, so that the replica's parser has something to answer to.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_replica::state::{PageId, PageRef};

use crate::input::parts;

const MAX_PAGES: usize = 12;
const REFERENCE_BYTES: usize = 44;
/// The first byte of a page that has a buffer, where its reference lies, and where its filter does.
const BUFFERED: u8 = 255;
const BUFFER: Range<usize> = 1..1 + REFERENCE_BYTES;
const FILTER: Range<usize> = BUFFER.end..BUFFER.end + 1024;

pub(super) type Entry = (Bytes, Bytes);

pub(super) struct Pages {
    pub(super) all: Vec<(PageId, Bytes)>,
    pub(super) root: PageRef,
}

impl Pages {
    pub(super) fn new(input: &[u8]) -> Self {
        let (mut all, mut orphans) = (Vec::new(), VecDeque::new());
        for (index, part) in (0..).zip(parts(input, MAX_PAGES)) {
            let mut page = part.to_vec();
            let slots = layout(part).0.into_iter().map(|[_, value]| value);
            let has_buffer = part.first() == Some(&BUFFERED) && part.len() >= BUFFER.end;
            let slots = slots.chain(has_buffer.then_some(BUFFER));
            for slot in slots.filter(|slot| part[0] > 0 && slot.len() == REFERENCE_BYTES) {
                if let Some(child) = orphans.pop_front() {
                    page[slot].copy_from_slice(&reference(child));
                }
            }
            let id = PageId { position: 1, index };
            orphans.push_back(PageRef { id, hash: hash(&page) });
            all.push((id, page.into()));
        }
        Self { all, root: orphans.pop_back().expect("even an empty input has a part") }
    }

    /// The entries of every leaf, in the tree or not, as far as they can be made out.
    pub(super) fn leaf_entries(&self) -> impl Iterator<Item = Entry> {
        let leaves = self.all.iter().filter(|(_, page)| page.first() == Some(&0));
        leaves.flat_map(|(_, page)| entries(page).0)
    }

    /// What the tree holds, if it keeps every rule that an honest node's does.
    pub(super) fn contents(&self) -> Option<Vec<Entry>> {
        let contents = self.beneath(&self.all.last()?.1)?;
        contents.is_sorted_by(|a, b| a.0 < b.0).then_some(contents)
    }

    fn beneath(&self, page: &Bytes) -> Option<Vec<Entry>> {
        let (height, (found, is_whole)) = (*page.first()?, entries(page));
        if height == 0 || !is_whole {
            return is_whole.then_some(found);
        }
        let (mut contents, lower) = (Vec::new(), if height == BUFFERED { 0 } else { height - 1 });
        for (key, value) in found {
            let below = self.child(&value, lower)?;
            if below.first()?.0 != key {
                return None;
            }
            contents.extend(below);
        }
        let contents = (!contents.is_empty()).then_some(contents)?;
        if height != BUFFERED {
            return Some(contents);
        }
        // A full filter is right for any keys.
        let newer = self.child(&page[BUFFER], 0).filter(|_| page[FILTER] == [255; 1024])?;
        let is_sorted = [&contents, &newer].iter().all(|it| it.is_sorted_by(|a, b| a.0 < b.0));
        is_sorted
            .then(|| BTreeMap::from_iter(contents.into_iter().chain(newer)).into_iter().collect())
    }

    fn child(&self, named: &[u8], height: u8) -> Option<Vec<Entry>> {
        let is_named = |(id, child): &&(PageId, Bytes)| {
            reference(PageRef { id: *id, hash: hash(child) }) == named
        };
        let (_, child) = self.all.iter().find(is_named)?;
        self.beneath(child).filter(|_| child[0] == height)
    }
}

fn hash(page: &[u8]) -> Digest {
    Digest::of("quorate/1 page", page)
}

fn reference(PageRef { id, hash }: PageRef) -> Vec<u8> {
    [&id.position.to_le_bytes()[..], &id.index.to_le_bytes(), &hash.0].concat()
}

/// Where each whole key and value lies, and whether nothing is left over.
fn layout(page: &[u8]) -> (Vec<[Range<usize>; 2]>, bool) {
    let (mut found, mut at) =
        (Vec::new(), if page.first() == Some(&BUFFERED) { FILTER.end } else { 1 });
    while let Some(&[k0, k1, v0, v1, v2, v3]) = page.get(at..at + 6) {
        let key = at + 6..at + 6 + usize::from(u16::from_le_bytes([k0, k1]));
        let value = key.end..key.end + u32::from_le_bytes([v0, v1, v2, v3]) as usize;
        if value.end > page.len() {
            break;
        }
        at = value.end;
        found.push([key, value]);
    }
    (found, at == page.len())
}

pub(super) fn entries(page: &Bytes) -> (Vec<Entry>, bool) {
    let (ranges, is_whole) = layout(page);
    (
        ranges.into_iter().map(|[key, value]| (page.slice(key), page.slice(value))).collect(),
        is_whole,
    )
}

/// The pages of a sound tree of `contents`, children first, with `width` entries in each.
pub(super) fn sample(contents: &[Entry], width: usize) -> Vec<Vec<u8>> {
    let (mut pages, mut level) = (Vec::new(), contents.to_vec());
    for height in 0.. {
        pages.extend(level.chunks(width).map(|entries| page(height, entries)));
        if level.len() <= width {
            break;
        }
        let blank = Bytes::from_static(&[0; REFERENCE_BYTES]);
        level = level.chunks(width).map(|entries| (entries[0].0.clone(), blank.clone())).collect();
    }
    pages
}

/// The same with two levels, whose root has a buffer of `newer` entries.
pub(super) fn buffered_sample(contents: &[Entry], width: usize, newer: &[Entry]) -> Vec<Vec<u8>> {
    let mut pages = sample(contents, width);
    let root = pages.pop().expect("a tree has a root");
    pages.extend([page(0, newer), [&[BUFFERED; FILTER.end], &root[1..]].concat()]);
    pages
}

pub(super) fn page(height: u8, entries: &[Entry]) -> Vec<u8> {
    let mut page = vec![height];
    for (key, value) in entries {
        page.extend(&key.len().to_le_bytes()[..2]);
        page.extend(&value.len().to_le_bytes()[..4]);
        page.extend([&key[..], value].concat());
    }
    page
}
