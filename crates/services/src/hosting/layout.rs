//! Where hosting keeps things. All of a service's own keys share a prefix, so that it can be swept.

use quorate_crypto::Digest;
use quorate_protocol::NodeId;
use quorate_replica::Refusal;
use serde::{Deserialize, Serialize};

use super::{Blob, CallId};

/// Goes up whenever a card, a finding, an absence, a watch or a webhook changes. It also numbers the services.
pub(super) const VERSION: &[u8] = b"v";
pub(super) const ABSENCES: &[u8] = b"a";
pub(super) const NAMES: &[u8] = b"n";
pub(super) const EVENT_COUNT: &[u8] = b"d";
pub(super) const EVENTS: &[u8] = b"e";
pub(super) const WEBHOOKS: &[u8] = b"h";
pub(super) const NODES: &[u8] = b"m";
pub(super) const POLICY: &[u8] = b"p";
pub(super) const WATCHES: &[u8] = b"w";

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub(super) enum Table {
    Audits = b'a',
    Blobs = b'b',
    Cases = b'c',
    Definition = b'd',
    Entries = b'e',
    Findings = b'f',
    Gateways = b'g',
    Head = b'h',
    Ballots = b'i',
    Keys = b'k',
    Relief = b'l',
    Plan = b'm',
    Calls = b'o',
    Snapshot = b'p',
    Roster = b'r',
    Testimonies = b't',
    Updates = b'u',
    Undecided = b'v',
    Deaths = b'x',
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Wake {
    Tick(u64),
    Sweep(u64),
    Loose(Blob),
    Key(u64, Digest),
    Call(CallId),
}

pub(super) fn name(name: &str) -> Vec<u8> {
    [NAMES, name.as_bytes()].concat()
}

pub(super) fn service(id: u64) -> Vec<u8> {
    let mut key = Vec::with_capacity(32);
    key.push(b's');
    key.extend(id.to_be_bytes());
    key
}

impl Table {
    pub(super) fn of(self, id: u64) -> Vec<u8> {
        self.at(id, &[])
    }

    pub(super) fn at(self, id: u64, rest: &[u8]) -> Vec<u8> {
        let mut key = service(id);
        key.push(self as u8);
        key.extend(rest);
        key
    }

    pub(super) fn row(self, id: u64, number: u64) -> Vec<u8> {
        self.at(id, &number.to_be_bytes())
    }
}

/// The number with which a key ends.
pub(super) fn last_number(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

pub(super) fn call(call: &CallId) -> Vec<u8> {
    let row = Table::Calls.row(call.service, call.position);
    [&row, &call.index.to_be_bytes()[..], call.callee.as_bytes()].concat()
}

pub(super) fn audits(id: u64, node: NodeId) -> Vec<u8> {
    Table::Audits.at(id, &node.0.to_be_bytes())
}

fn blob_name(blob: Blob) -> Vec<u8> {
    [&blob.owner.to_be_bytes()[..], &blob.nonce.to_be_bytes()].concat()
}

pub(super) fn blob(blob: Blob) -> Vec<u8> {
    [b"b", &blob_name(blob)[..]].concat()
}

pub(super) fn piece(blob: Blob, index: u32) -> Vec<u8> {
    [b"c", &blob_name(blob)[..], &index.to_be_bytes()].concat()
}

pub(super) fn held_blob(id: u64, blob: Blob) -> Vec<u8> {
    Table::Blobs.at(id, &blob_name(blob))
}

pub(super) fn loose_bytes(owner: u16) -> Vec<u8> {
    [b"l", &owner.to_be_bytes()[..]].concat()
}

pub(super) fn missing() -> Refusal {
    Refusal::new(Refusal::SERVICE_FAILED, "a record of hosting is missing")
}

pub(super) fn malformed(why: &str) -> Refusal {
    Refusal::new(Refusal::MALFORMED, why)
}
