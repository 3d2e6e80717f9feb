//! Typed tables in the authority's state. A key is the table's byte, then the parts of its own key.

use std::{collections::BTreeSet, marker::PhantomData};

use quorate_crypto::Digest;
use quorate_pki::Serial;
use quorate_protocol::{NodeId, codec};
use quorate_replica::{Context, Refusal, View};
use serde::{Serialize, de::DeserializeOwned};

use crate::Id;

/// Each table's first byte. The values are part of the format.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Space {
    Charter = 0,
    SigningKeys = 1,
    Policy = 2,
    Issuers = 3,
    Chains = 4,
    Site = 5,
    Posts = 6,
    Counters = 7,
    OpenWork = 8,
    Cases = 9,
    Turns = 10,
    Waiting = 11,
    Confirmations = 12,
    Draw = 13,
    Jobs = 14,
    Drafts = 15,
    Convictions = 16,
    Entries = 17,
    Encodings = 18,
    ByNumber = 19,
    BySubject = 20,
    Shards = 21,
    Revoked = 22,
    Lists = 23,
    Statuses = 24,
    Audit = 25,
    Usage = 26,
    Pools = 27,
    PoolItems = 28,
    Holds = 29,
    Nonces = 30,
    Accounts = 31,
    AccountKeys = 32,
    Bindings = 33,
    Orders = 34,
    AccountOrders = 35,
    Validations = 36,
    AuditExtent = 37,
    LastSpecimen = 38,
    IssuerKeys = 39,
}

/// Encodes to a fixed length, in an order that follows the value's.
pub(crate) trait Key {
    fn write(&self, bytes: &mut Vec<u8>);
}

macro_rules! keys {
    ($($type:ty: |$key:ident| $bytes:expr;)*) => {$(
        impl Key for $type {
            fn write(&self, bytes: &mut Vec<u8>) {
                let $key = self;
                bytes.extend($bytes);
            }
        }
    )*};
}

keys! {
    (): |_key| [0_u8; 0];
    u8: |key| [*key];
    u64: |key| key.to_be_bytes();
    NodeId: |key| key.0.to_be_bytes();
    Id: |key| key.0;
    Serial: |key| key.0;
    Digest: |key| key.0;
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, bytes: &mut Vec<u8>) {
        self.0.write(bytes);
        self.1.write(bytes);
    }
}

pub(crate) struct Table<K, V>(Space, PhantomData<fn(K) -> V>);

impl<K: Key, V: Serialize + DeserializeOwned> Table<K, V> {
    pub(crate) const fn new(space: Space) -> Self {
        Self(space, PhantomData)
    }

    pub(crate) fn key(&self, key: &impl Key) -> Vec<u8> {
        let mut bytes = vec![self.0 as u8];
        key.write(&mut bytes);
        bytes
    }

    pub(crate) fn get(&self, view: View<'_>, key: K) -> Option<V> {
        view.get(self.key(&key)).map(|bytes| stored(&bytes))
    }

    /// For a row that another row refers to. A damaged page looks empty, so this must not panic.
    pub(crate) fn need(&self, view: View<'_>, key: K) -> Result<V, Refusal> {
        let missing = || format!("a row of the authority's {:?} is missing", self.0);
        self.get(view, key).ok_or_else(|| Refusal::new(Refusal::SERVICE_FAILED, missing()))
    }

    pub(crate) fn put(&self, context: &mut Context<'_>, key: K, value: &V) {
        context.save(self.key(&key), value);
    }

    pub(crate) fn delete(&self, context: &mut Context<'_>, key: K) {
        context.delete(self.key(&key));
    }

    /// The values whose keys begin with `prefix`, from the key `prefix`, `from` on.
    pub(crate) fn scan<'a, P: Key, F: Key>(
        &self,
        view: View<'a>,
        prefix: P,
        from: F,
    ) -> impl Iterator<Item = V> + use<'a, K, V, P, F> {
        let rows = view.scan(&self.key(&prefix), &self.key(&(prefix, from)));
        rows.map(|(_, bytes)| stored(&bytes))
    }
}

fn stored<V: DeserializeOwned>(bytes: &[u8]) -> V {
    codec::decode(bytes).expect("the authority reads what it wrote")
}

const COUNTERS: Table<u8, u64> = Table::new(Space::Counters);
const OPEN_WORK: Table<u8, BTreeSet<u64>> = Table::new(Space::OpenWork);

impl<V: Serialize + DeserializeOwned> Table<u64, V> {
    /// The last number that [`Self::next_number`] gave, or 0.
    pub(crate) fn last_number(&self, view: View<'_>) -> u64 {
        COUNTERS.get(view, self.0 as u8).unwrap_or(0)
    }

    pub(crate) fn next_number(&self, context: &mut Context<'_>) -> u64 {
        let number = self.last_number(context.view()) + 1;
        COUNTERS.put(context, self.0 as u8, &number);
        number
    }

    /// The rows that were [opened](Self::open) and not yet closed. Clerks ask after every block, and
    /// a scan would have to step over all the rows deleted since the last checkpoint.
    pub(crate) fn open_numbers(&self, view: View<'_>) -> BTreeSet<u64> {
        OPEN_WORK.get(view, self.0 as u8).unwrap_or_default()
    }

    pub(crate) fn open_rows(&self, view: View<'_>) -> impl Iterator<Item = (u64, V)> {
        self.open_numbers(view).into_iter().filter_map(move |n| Some((n, self.get(view, n)?)))
    }

    pub(crate) fn open(&self, context: &mut Context<'_>, value: &V) -> u64 {
        let (number, mut open) = (self.next_number(context), self.open_numbers(context.view()));
        open.insert(number);
        OPEN_WORK.put(context, self.0 as u8, &open);
        self.put(context, number, value);
        number
    }

    pub(crate) fn close(&self, context: &mut Context<'_>, number: u64) {
        let mut open = self.open_numbers(context.view());
        open.remove(&number);
        OPEN_WORK.put(context, self.0 as u8, &open);
        self.delete(context, number);
    }
}
