//! Values that say what they are, so that they can be found without redb's help.
//!
//! ```text
//! record = marker:16 length:u32 sum:u32 | commit:u64 name value
//! ```
//!
//! The length and the sum are of what follows the bar. The marker is a secret of the node's, so no
//! client can store something that passes for a record.

use quorate_crypto::Digest;
use quorate_protocol::codec;
use quorate_replica::state::PageId;
use serde::{Deserialize, Serialize};

pub(super) const MARKER_BYTES: usize = 16;
pub(super) const HEAD_BYTES: usize = MARKER_BYTES + 8;
/// Far above any page or note. It bounds what a damaged length can cost.
pub(super) const MAX_RECORD_BYTES: usize = 64 << 20;

#[derive(Clone, Copy)]
pub(super) struct Marker(pub(super) [u8; MARKER_BYTES]);

impl Marker {
    pub(super) fn of(salt: Digest) -> Self {
        Self(std::array::from_fn(|index| salt.0[index]))
    }
}

impl std::fmt::Debug for Marker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Marker")
    }
}

/// The order of the variants is the format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Name {
    Page(PageId),
    Note(String),
}

#[derive(Debug)]
pub(super) struct Record<'a> {
    /// Which commit wrote it. Free space keeps older versions, and this tells them apart.
    pub(super) commit: u64,
    pub(super) name: Name,
    pub(super) value: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn size(&self) -> usize {
        HEAD_BYTES + size_of::<u64>() + codec::size(&self.name) + self.value.len()
    }

    pub(super) fn encode(&self, marker: Marker) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.size());
        self.encode_into(marker, &mut bytes);
        bytes
    }

    pub(super) fn encode_into(&self, marker: Marker, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.resize(start + HEAD_BYTES, 0);
        bytes.extend(self.commit.to_le_bytes());
        codec::encode_into(&self.name, bytes);
        bytes.extend_from_slice(self.value);
        let (head, body) = bytes[start..].split_at_mut(HEAD_BYTES);
        let numbers = [body.len() as u32, crc32fast::hash(body)].map(u32::to_le_bytes);
        head.copy_from_slice(&[&marker.0, numbers.as_flattened()].concat());
    }

    /// The length of the whole record that begins with these bytes, by its own word.
    pub(super) fn length(head: &[u8]) -> Option<usize> {
        Some(HEAD_BYTES + u32::from_le_bytes(*head.get(MARKER_BYTES..)?.first_chunk()?) as usize)
    }

    /// For bytes that have passed a checksum already.
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (commit, rest) = bytes.get(HEAD_BYTES..)?.split_first_chunk()?;
        let (name, value) = codec::decode_first(rest).ok()?;
        Some(Self { commit: u64::from_le_bytes(*commit), name, value })
    }

    pub(super) fn verify(bytes: &'a [u8]) -> Option<Self> {
        let (head, body) = bytes.split_at_checked(HEAD_BYTES)?;
        Self::decode(bytes).filter(|_| head.ends_with(&crc32fast::hash(body).to_le_bytes()))
    }
}
