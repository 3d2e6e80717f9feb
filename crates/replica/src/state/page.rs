//! A node of the state's tree, as it is stored, hashed and sent.
//!
//! ```text
//! page  = height:u8 entry*
//! entry = key-length:u16 value-length:u32 key value        (little-endian, keys ascending)
//! ```
//!
//! A leaf has height 0 and holds the state's entries. Above it, an entry's value is a child's
//! [`PageRef`] and its key is that child's first key.
//!
//! A page of height 1 may also have a *buffer*: a leaf of entries that are newer than its children's.
//! Its first byte is then [`BUFFERED`]. The buffer's reference follows that, and then a Bloom filter of
//! its keys, so that most reads need not load it.

use std::ops::Range;

use bytes::Bytes;
use quorate_crypto::Digest;
use serde::{Deserialize, Serialize};

const ENTRY_HEADER: usize = 6;
const REFERENCE_BYTES: usize = 44;
/// Far above any real tree's, and low enough that a merge can add levels.
const MAX_HEIGHT: u8 = 128;
const BUFFERED: u8 = 255;
const FILTER_BYTES: usize = 1024;
const FILTER_START: usize = 1 + REFERENCE_BYTES;
const BUFFERED_START: usize = FILTER_START + FILTER_BYTES;

/// A page's name, which is the same on every replica and is never used again.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct PageId {
    /// The position of the checkpoint that wrote the page.
    pub position: u64,
    pub index: u32,
}

/// A page's name, and the hash that vouches for it and for all beneath it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PageRef {
    pub id: PageId,
    pub hash: Digest,
}

impl PageRef {
    pub(super) fn to_bytes(self) -> Vec<u8> {
        let PageId { position, index } = self.id;
        [&position.to_le_bytes()[..], &index.to_le_bytes(), &self.hash.0].concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (position, rest) = bytes.split_first_chunk()?;
        let (index, hash) = rest.split_first_chunk()?;
        let (position, index) = (u64::from_le_bytes(*position), u32::from_le_bytes(*index));
        Some(Self { id: PageId { position, index }, hash: Digest(hash.try_into().ok()?) })
    }
}

/// Entries in a page's encoding, not yet cut into pages.
#[derive(Debug, Default)]
pub(super) struct Entries {
    bytes: Vec<u8>,
    offsets: Vec<usize>,
}

impl Entries {
    pub(super) fn push(&mut self, key: &[u8], value: &[u8]) {
        self.offsets.push(self.bytes.len());
        self.bytes.extend(u16::try_from(key.len()).expect("keys are limited").to_le_bytes());
        self.bytes.extend(u32::try_from(value.len()).expect("values are limited").to_le_bytes());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    pub(super) fn push_from(&mut self, page: &Page, index: usize) {
        self.offsets.push(self.bytes.len());
        let start = page.slots[index].offset;
        self.bytes.extend_from_slice(&page.bytes[start as usize..page.ranges(start).1.end]);
    }

    pub(super) fn len(&self) -> usize {
        self.offsets.len()
    }

    /// How many bytes come before the entry at `index`, or before the end.
    pub(super) fn offset(&self, index: usize) -> usize {
        self.offsets.get(index).copied().unwrap_or(self.bytes.len())
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.offsets.clear();
    }
}

#[derive(Debug)]
pub(crate) struct Page {
    bytes: Bytes,
    slots: Vec<Slot>,
    /// How many first bytes all its keys have in common.
    shared: usize,
}

/// Where an entry starts, and the four bytes of its key after the shared ones. A search mostly
/// compares those, which lie together, and not the keys, each of which would miss the cache.
#[derive(Clone, Copy, Debug)]
struct Slot {
    offset: u32,
    head: u32,
}

fn head(key: &[u8], shared: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|index| key.get(shared + index).copied().unwrap_or(0)))
}

/// The key's four places in a filter, each as a byte and a mask.
fn filter_bits(key: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let hash = Digest::of("quorate/1 filter", key).0;
    (0..4).map(move |index| {
        let bit = usize::from(u16::from_le_bytes([hash[2 * index], hash[2 * index + 1]]));
        (bit / 8 % FILTER_BYTES, 1 << (bit % 8))
    })
}

impl Page {
    /// The page of those of `entries` that are in `range`.
    pub(super) fn build(height: u8, entries: &Entries, range: Range<usize>) -> Self {
        let (start, end) = (entries.offset(range.start), entries.offset(range.end));
        let moved = |offset: &usize| u32::try_from(1 + offset - start).expect("pages are small");
        let slots = entries.offsets[range].iter().map(|it| Slot { offset: moved(it), head: 0 });
        let bytes = [&[height], &entries.bytes[start..end]].concat().into();
        Self { bytes, slots: slots.collect(), shared: 0 }.with_heads()
    }

    /// The same children, under another buffer.
    pub(super) fn with_buffer(&self, buffer: &Self, reference: PageRef) -> Self {
        let (start, mut filter) = (self.slots[0].offset, [0; FILTER_BYTES]);
        for (byte, mask) in (0..buffer.len()).flat_map(|index| filter_bits(buffer.key(index))) {
            filter[byte] |= mask;
        }
        let parts =
            [&[BUFFERED], &reference.to_bytes()[..], &filter, &self.bytes[start as usize..]];
        let moved = |it: &Slot| Slot { offset: it.offset - start + BUFFERED_START as u32, ..*it };
        let slots = self.slots.iter().map(moved).collect();
        Self { bytes: parts.concat().into(), slots, shared: self.shared }
    }

    /// Its buffer, unless that cannot have `key`.
    pub(super) fn buffer_with(&self, key: &[u8]) -> Option<PageRef> {
        let is_set = |(byte, mask): (usize, u8)| self.bytes[FILTER_START + byte] & mask != 0;
        self.buffer().filter(|_| filter_bits(key).all(is_set))
    }

    pub(super) fn buffer(&self) -> Option<PageRef> {
        let reference = self.bytes.strip_prefix(&[BUFFERED])?;
        PageRef::from_bytes(reference.get(..REFERENCE_BYTES)?)
    }

    fn with_heads(mut self) -> Self {
        let Some(last) = self.len().checked_sub(1) else { return self };
        self.shared = self.key(0).iter().zip(self.key(last)).take_while(|(a, b)| a == b).count();
        for index in 0..=last {
            self.slots[index].head = head(self.key(index), self.shared);
        }
        self
    }

    /// The page that `bytes` hold, if they are the ones that `reference` vouches for.
    pub(crate) fn verify(reference: PageRef, bytes: Bytes) -> Option<Self> {
        let mut page = Self { bytes, slots: Vec::new(), shared: 0 };
        if page.hash() != reference.hash {
            return None;
        }
        let (is_leaf, mut offset) = match *page.bytes.first()? {
            BUFFERED => (false, BUFFERED_START),
            height @ ..=MAX_HEIGHT => (height == 0, 1),
            _ => return None,
        };
        while offset < page.bytes.len() {
            let (_, value) = page.entry_at(offset)?;
            if value.end > page.bytes.len() || !(is_leaf || value.len() == REFERENCE_BYTES) {
                return None;
            }
            page.slots.push(Slot { offset: u32::try_from(offset).ok()?, head: 0 });
            offset = value.end;
        }
        (is_leaf || !page.slots.is_empty()).then(|| page.with_heads())
    }

    fn entry_at(&self, offset: usize) -> Option<(Range<usize>, Range<usize>)> {
        let [k0, k1, v0, v1, v2, v3] = *self.bytes.get(offset..)?.first_chunk()?;
        let key_start = offset + ENTRY_HEADER;
        let key_end = key_start + usize::from(u16::from_le_bytes([k0, k1]));
        let value_end = key_end.checked_add(u32::from_le_bytes([v0, v1, v2, v3]) as usize)?;
        Some((key_start..key_end, key_end..value_end))
    }

    fn ranges(&self, offset: u32) -> (Range<usize>, Range<usize>) {
        self.entry_at(offset as usize).expect("the offsets were checked")
    }

    pub(crate) fn hash(&self) -> Digest {
        Digest::of("quorate/1 page", &self.bytes)
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn height(&self) -> u8 {
        if self.bytes[0] == BUFFERED { 1 } else { self.bytes[0] }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.ranges(self.slots[index].offset).0]
    }

    pub(super) fn borrowed(&self, index: usize) -> (&[u8], &[u8]) {
        let (key, value) = self.ranges(self.slots[index].offset);
        (&self.bytes[key], &self.bytes[value])
    }

    pub(super) fn value(&self, index: usize) -> Bytes {
        self.bytes.slice(self.ranges(self.slots[index].offset).1)
    }

    pub(super) fn entry(&self, index: usize) -> (Bytes, Bytes) {
        let (key, value) = self.ranges(self.slots[index].offset);
        (self.bytes.slice(key), self.bytes.slice(value))
    }

    pub(super) fn child(&self, index: usize) -> PageRef {
        PageRef::from_bytes(&self.bytes[self.ranges(self.slots[index].offset).1])
            .expect("the references were checked")
    }

    /// None for a leaf. A buffer counts as one.
    pub(crate) fn children(&self) -> impl DoubleEndedIterator<Item = PageRef> + '_ {
        let count = if self.height() == 0 { 0 } else { self.len() };
        (0..count).map(|index| self.child(index)).chain(self.buffer())
    }

    /// The index of `key`, or of where it would go.
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let shared = if self.slots.is_empty() { &[] } else { &self.key(0)[..self.shared] };
        if !key.starts_with(shared) {
            return Err(if key < shared { 0 } else { self.len() });
        }
        let head = head(key, self.shared);
        self.slots.binary_search_by(|slot| {
            slot.head.cmp(&head).then_with(|| self.bytes[self.ranges(slot.offset).0].cmp(key))
        })
    }

    /// The index of the child whose range holds `key`.
    pub(super) fn route(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }
}
