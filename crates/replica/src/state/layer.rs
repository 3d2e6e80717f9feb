//! Writes that the tree does not hold yet.

use std::{
    collections::BTreeMap,
    fmt,
    ops::Bound,
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use indexmap::IndexMap;
use smallvec::SmallVec;

/// Most keys fit in a map's own entries, where comparing them misses no cache.
pub(crate) type Key = SmallVec<[u8; 40]>;

/// `None` is a deletion.
pub(crate) type Writes = BTreeMap<Key, Option<Bytes>>;

pub(crate) type Write<'a> = (&'a Key, &'a Option<Bytes>);

/// The first bytes of a key, which mostly tell the services and the executor's tables apart.
type Family = u32;

/// A checkpoint's worth of writes.
///
/// Nearly all are only ever looked up by key, so they lie in a hash table. A family of keys is put in
/// order when a scan comes to it. The table's seed differs between processes, so that no client can
/// choose keys that collide; nothing that is read from a layer depends on it.
#[derive(Default)]
pub(crate) struct Layer {
    writes: IndexMap<Key, Option<Bytes>, foldhash::fast::RandomState>,
    order: Mutex<Order>,
}

/// The places of the writes in the table.
#[derive(Default)]
struct Order {
    sorted: BTreeMap<Key, usize>,
    unsorted: BTreeMap<Family, Vec<usize>>,
}

fn family(key: &[u8], padding: u8) -> Family {
    (0..3).fold(0, |family, index| family << 8 | u32::from(*key.get(index).unwrap_or(&padding)))
}

impl Layer {
    pub(super) fn with_room_of(other: &Self) -> Self {
        let mut layer = Self::default();
        layer.writes.reserve(other.writes.len());
        layer
    }

    /// In no particular order.
    pub(crate) fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        self.writes.iter()
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.writes.get(key)
    }

    pub(super) fn insert(&mut self, key: Key, value: Option<Bytes>) {
        let family = family(&key, 0);
        if let (place, None) = self.writes.insert_full(key, value) {
            let order = self.order.get_mut().unwrap_or_else(PoisonError::into_inner);
            order.unsorted.entry(family).or_default().push(place);
        }
    }

    fn order(&self) -> MutexGuard<'_, Order> {
        self.order.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn at(&self, place: usize) -> Write<'_> {
        self.writes.get_index(place).expect("nothing is ever removed")
    }

    /// The writes from `start` on, in order. Some without the prefix may be left out.
    pub(super) fn scan(
        &self,
        prefix: &[u8],
        start: &[u8],
    ) -> impl Iterator<Item = Write<'_>> + use<'_> {
        let Order { sorted, unsorted } = &mut *self.order();
        let families = unsorted.extract_if(family(prefix, 0)..=family(prefix, 255), |_, _| true);
        sorted.extend(families.flat_map(|it| it.1).map(|place| (self.at(place).0.clone(), place)));
        let first = |sorted: &BTreeMap<Key, usize>, from: Bound<&[u8]>| {
            sorted.range::<[u8], _>((from, Bound::Unbounded)).next().map(|it| self.at(*it.1))
        };
        std::iter::successors(first(sorted, Bound::Included(start)), move |(key, _)| {
            first(&self.order().sorted, Bound::Excluded(key))
        })
    }
}

impl fmt::Debug for Layer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.writes.fmt(f)
    }
}
