//! The authority's rows in a replica's state, read by their format and not by the authority's code.
//!
//! A damaged page looks empty, and the replica then discards the look, so nothing here may panic.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_crypto::rsa::{self, SignatureShare};
use quorate_protocol::{NodeId, codec};
use quorate_replica::{Endowment, View};
use serde::de::DeserializeOwned;

/// Each table's first byte.
const SIGNING_KEYS: u8 = 1;
const OPEN_WORK: u8 = 8;
pub(super) const CASES: u8 = 9;
const JOBS: u8 = 14;
const DRAFTS: u8 = 15;
const CONVICTIONS: u8 = 16;
pub(super) const CERTIFICATES: u8 = 18;
pub(super) const LISTS: u8 = 23;
pub(super) const VALIDATIONS: u8 = 36;

/// The signing that is under way, as one replica has it.
#[derive(Debug)]
pub(crate) struct Books {
    /// The jobs that are not yet signed: the key's number, and the bytes.
    pub(super) drafts: BTreeMap<u64, (u8, Bytes)>,
    /// The nodes that have a share in some job.
    pub(super) sharers: BTreeSet<NodeId>,
    pub(super) convicts: BTreeSet<NodeId>,
    /// As they are shared in its generation, each with its number.
    pub(super) keys: Vec<(u8, rsa::PublicKey)>,
}

impl Books {
    pub(crate) fn read(view: View<'_>) -> Self {
        let (mut drafts, mut sharers) = (BTreeMap::new(), BTreeSet::new());
        for job in open_rows(view, JOBS) {
            let key = |table| [&[table][..], &job.to_be_bytes()].concat();
            let head: Option<(u8, [u8; 32], BTreeMap<u16, SignatureShare>)> = row(view, &key(JOBS));
            let Some((signer, _, shares)) = head else { continue };
            sharers.extend(shares.into_keys().map(NodeId));
            drafts.extend(row(view, &key(DRAFTS)).map(|bytes| (job, (signer, bytes))));
        }
        let convictions: BTreeMap<NodeId, u64> = row(view, &[CONVICTIONS]).unwrap_or_default();
        let key = |number| Some((number, row(view, &[SIGNING_KEYS, number])?));
        let keys = (0..2).filter_map(key).collect();
        Self { drafts, sharers, convicts: convictions.into_keys().collect(), keys }
    }
}

/// A row's first fields.
fn row<T: DeserializeOwned>(view: View<'_>, key: &[u8]) -> Option<T> {
    Some(codec::decode_first(&view.get(key)?).ok()?.0)
}

pub(super) fn open_rows(view: View<'_>, table: u8) -> BTreeSet<u64> {
    row(view, &[OPEN_WORK, table]).unwrap_or_default()
}

/// All the certificates, or all the lists, in DER.
pub(super) fn encodings(view: View<'_>, table: u8) -> Vec<Bytes> {
    view.scan(&[table], &[table]).filter_map(|(_, value)| codec::decode(&value).ok()).collect()
}

/// The root's, and the intermediate's.
pub(crate) fn signing_keys(endowments: &[Endowment]) -> [rsa::PublicKey; 2] {
    [0, 1].map(|number| {
        let row = endowments.iter().find(|row| row.key == [SIGNING_KEYS, number]);
        row.and_then(|row| codec::decode(&row.value).ok()).expect("genesis has both keys")
    })
}
