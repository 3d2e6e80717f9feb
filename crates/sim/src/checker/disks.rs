//! What has reached the nodes' disks, read from the bytes that they wrote, and what it justifies.
//!
//! A vote or a report may be sent only once it is on its sender's disk. A block may be delivered
//! only once the disks make it final, whatever is forgotten or lied about later. And a request may
//! be answered only once it is on the disk of an honest node that will stay up.

use std::collections::{BTreeMap, BTreeSet};

use quorate_crypto::Digest;
use quorate_protocol::{
    NodeId, codec,
    ordering::{BlockId, Fact, Record},
};
use quorate_replica::wal::Write;

use super::Sizes;

/// Where a frame gives the length of its records, and where those begin.
const LENGTH_AT: usize = 40;
const RECORDS_AT: usize = 80;

type Nodes = BTreeSet<NodeId>;

#[derive(Debug, Default)]
pub(super) struct Disks {
    parents: BTreeMap<BlockId, BlockId>,
    voters: BTreeMap<BlockId, Nodes>,
    certifiers: BTreeMap<BlockId, Nodes>,
    /// By epoch.
    reporters: BTreeMap<u64, Nodes>,
    holders: BTreeMap<Digest, Nodes>,
}

impl Disks {
    pub(super) fn note(&mut self, node: NodeId, write: &Write) {
        let length = u64::from_le_bytes(*write.bytes[LENGTH_AT..].first_chunk().expect("a frame"));
        let mut rest = &write.bytes[RECORDS_AT..][..length as usize];
        while let Ok((Record { epoch, fact }, after)) = codec::decode_first(rest) {
            rest = after;
            let bundles = match &fact {
                Fact::Block(block) => block.bundles(),
                Fact::Report(report) => &report.testimony().bundles,
                _ => &[],
            };
            bundles.iter().for_each(|b| _ = self.holders.entry(b.hash()).or_default().insert(node));
            let nodes = match fact {
                Fact::Block(block) => {
                    let parent = BlockId { slot: block.id().slot - 1, hash: block.header().parent };
                    self.parents.insert(block.id(), parent);
                    continue;
                }
                Fact::Voted(block, _) => self.voters.entry(block).or_default(),
                Fact::Certified(proof) => self.certifiers.entry(proof.block).or_default(),
                Fact::Report(report) if report.testimony().author == node => {
                    self.reporters.entry(epoch).or_default()
                }
                _ => continue,
            };
            nodes.insert(node);
        }
    }

    pub(super) fn has_vote(&self, node: NodeId, block: BlockId) -> bool {
        self.voters.get(&block).is_some_and(|voters| voters.contains(&node))
    }

    pub(super) fn has_report(&self, node: NodeId, epoch: u64) -> bool {
        self.reporters.get(&epoch).is_some_and(|reporters| reporters.contains(&node))
    }

    pub(super) fn descends(&self, block: BlockId, ancestor: BlockId) -> bool {
        let line = std::iter::successors(Some(block), |block| self.parents.get(block).copied());
        line.take_while(|block| block.slot >= ancestor.slot).any(|block| block == ancestor)
    }

    /// Whether enough nodes have stopped for the epoch to have been ended by agreement.
    pub(super) fn has_ended(&self, epoch: u64, sizes: &Sizes<'_>) -> bool {
        self.reporters.get(&epoch).is_some_and(|reporters| sizes.may_be(reporters, sizes.quorum))
    }

    /// Whether all have voted for the block or a descendant, or a quorum hold a certificate of one.
    pub(super) fn is_final(&self, block: BlockId, sizes: &Sizes<'_>) -> bool {
        [(&self.voters, sizes.nodes), (&self.certifiers, sizes.quorum)].iter().any(
            |(said, needed)| {
                let mut later =
                    said.range(block..).filter(|(_, nodes)| sizes.may_be(nodes, *needed));
                later.any(|(other, _)| self.descends(*other, block))
            },
        )
    }

    pub(super) fn is_held(&self, bundle: Digest, sizes: &Sizes<'_>) -> bool {
        self.holders.get(&bundle).is_some_and(|holders| sizes.may_be(holders, sizes.holders))
    }
}
