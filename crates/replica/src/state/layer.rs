//! Writes that the tree does not hold yet.

use std::{collections::BTreeMap, hash::BuildHasher};

use bytes::Bytes;
use smallvec::SmallVec;

/// Most keys fit in the map's own nodes, where comparing them misses no cache.
pub(crate) type Key = SmallVec<[u8; 40]>;

/// `None` is a deletion.
pub(crate) type Writes = BTreeMap<Key, Option<Bytes>>;

/// A checkpoint's worth of small writes sets about one bit in twenty.
const FILTER_WORDS: usize = 8 * 1024;

/// A checkpoint's worth of writes.
///
/// Most reads are of keys that it does not have, so a Bloom filter comes before the search. Keys
/// chosen to collide cost no more than that search.
#[derive(Debug)]
pub(crate) struct Layer {
    writes: Writes,
    filter: Vec<u64>,
}

impl Layer {
    pub(super) fn new() -> Self {
        Self { writes: Writes::new(), filter: vec![0; FILTER_WORDS] }
    }

    pub(crate) fn writes(&self) -> &Writes {
        &self.writes
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        let (word, bit) = place(key);
        (self.filter[word] & bit != 0).then(|| self.writes.get(key))?
    }

    pub(super) fn insert(&mut self, key: Key, value: Option<Bytes>) {
        let (word, bit) = place(&key);
        self.filter[word] |= bit;
        self.writes.insert(key, value);
    }
}

fn place(key: &[u8]) -> (usize, u64) {
    let hash = foldhash::fast::FixedState::default().hash_one(key);
    ((hash >> 6) as usize % FILTER_WORDS, 1 << (hash % 64))
}
