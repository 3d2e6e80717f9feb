//! Blocks, and the certificates that vouch for them.

use std::{fmt, sync::Arc};

use quorate_crypto::Digest;
use serde::{Deserialize, Serialize};

use crate::{Bundle, Notary, Signatures, Statement, Timestamp, codec};

/// The most bundles in a proposed block or a report. Each may cost a signature check.
pub(super) const MAX_BUNDLES: usize = 512;
/// The most that those bundles may weigh. Any one bundle fits.
pub(super) const MAX_WEIGHT: usize = Bundle::MAX_WEIGHT;

/// A block's slot, which is its position in the log if it is decided, and its hash.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BlockId {
    pub slot: u64,
    pub hash: Digest,
}

impl BlockId {
    pub fn proposal(self, epoch: u64) -> Statement {
        Statement::Proposal { epoch, slot: self.slot, block: self.hash }
    }

    pub fn vote(self, epoch: u64) -> Statement {
        Statement::Vote { epoch, slot: self.slot, block: self.hash }
    }
}

impl fmt::Debug for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{:?}", self.slot, self.hash)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub epoch: u64,
    pub slot: u64,
    pub parent: Digest,
    pub time: Timestamp,
    pub bundles: Digest,
}

impl Header {
    pub fn id(&self) -> BlockId {
        BlockId { slot: self.slot, hash: Digest::of("quorate/1 block", &codec::encode(self)) }
    }

    pub(super) fn parent_id(&self) -> BlockId {
        BlockId { slot: self.slot.saturating_sub(1), hash: self.parent }
    }

    pub(super) fn is_child_of(&self, parent: BlockId) -> bool {
        self.slot > 0 && self.parent_id() == parent
    }
}

/// A header and its bundles. Cheap to clone.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Encoded")]
pub struct Block(Arc<(BlockId, Header, Vec<Bundle>)>);

#[derive(Deserialize)]
struct Encoded {
    epoch: u64,
    parent: BlockId,
    time: Timestamp,
    #[serde(deserialize_with = "codec::at_most::<MAX_BUNDLES, _, _>")]
    bundles: Vec<Bundle>,
}

impl Block {
    pub fn new(epoch: u64, parent: BlockId, time: Timestamp, bundles: Vec<Bundle>) -> Self {
        let (slot, hash) = (parent.slot + 1, Bundle::hash_all(&bundles));
        let header = Header { epoch, slot, parent: parent.hash, time, bundles: hash };
        Self(Arc::new((header.id(), header, bundles)))
    }

    pub fn id(&self) -> BlockId {
        self.0.0
    }

    pub fn header(&self) -> &Header {
        &self.0.1
    }

    pub fn bundles(&self) -> &[Bundle] {
        &self.0.2
    }

    pub(super) fn weight(&self) -> usize {
        weight(self.bundles())
    }
}

pub(super) fn weight(bundles: &[Bundle]) -> usize {
    bundles.iter().map(Bundle::weight).sum()
}

impl TryFrom<Encoded> for Block {
    type Error = &'static str;

    fn try_from(Encoded { epoch, parent, time, bundles }: Encoded) -> Result<Self, Self::Error> {
        if weight(&bundles) > MAX_WEIGHT || parent.slot == u64::MAX {
            return Err("the block is past a limit");
        }
        Ok(Self::new(epoch, parent, time, bundles))
    }
}

impl Serialize for Block {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let header = self.header();
        (header.epoch, header.parent_id(), header.time, self.bundles()).serialize(serializer)
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Block({:?} of epoch {}, {:?})", self.id(), self.header().epoch, self.bundles())
    }
}

/// A quorum's signed votes for one block. All the certified blocks of an epoch lie on one chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub block: BlockId,
    pub votes: Signatures,
}

impl Certificate {
    pub(super) fn is_valid(&self, notary: &Notary, epoch: u64) -> bool {
        notary.verifies_quorum(self.block.vote(epoch), &self.votes)
    }
}
