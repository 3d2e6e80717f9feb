//! The delivered blocks that are still kept, for execution and for nodes that lag.

use std::{collections::VecDeque, sync::Arc};

use quorate_crypto::Digest;
use serde::{Deserialize, Serialize};

use super::{Block, BlockId, Header, Report};
use crate::{Members, NodeId, Timestamp, agreement::multivalued::Decision};

/// A stretch of the log with one leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u64,
    pub leader: NodeId,
    /// The recovery block that began it, or genesis.
    pub root: BlockId,
}

/// An epoch's number has its generation above so many bits, so that no two generations share one.
const COUNT_BITS: u32 = 40;

impl Epoch {
    pub fn generation_of(number: u64) -> u64 {
        number >> COUNT_BITS
    }

    /// How many epochs came before the one with this number, in all generations.
    pub fn count_of(number: u64) -> u64 {
        number % (1 << COUNT_BITS)
    }

    pub fn generation(self) -> u64 {
        Self::generation_of(self.number)
    }
}

/// All that ordering needs in order to go on from a position in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    pub header: Header,
    pub epoch: Epoch,
}

impl Anchor {
    pub fn genesis(members: &Members) -> Self {
        let (parent, bundles) = (members.fingerprint(), Default::default());
        let header = Header { epoch: 0, slot: 0, parent, time: Timestamp::default(), bundles };
        let leader = members.ids().next().expect("a cluster has a node");
        Self { header, epoch: Epoch { number: 0, leader, root: header.id() } }
    }

    /// The block that follows this one if other `members` take over here. Nobody orders it. In the
    /// place of its bundles' hash it has `charter`, which says who they are.
    #[must_use]
    pub fn founding(&self, members: &Members, charter: Digest) -> Self {
        let number = (members.generation() << COUNT_BITS) + Epoch::count_of(self.epoch.number) + 1;
        let (BlockId { slot, hash: parent }, time) = (self.header.id(), self.header.time);
        let header = Header { epoch: number, slot: slot + 1, parent, time, bundles: charter };
        let stays = members.get(self.epoch.leader).map(|_| self.epoch.leader);
        let leader = stays.or(members.ids().next()).expect("a cluster has a node");
        Self { header, epoch: Epoch { number, leader, root: header.id() } }
    }
}

/// How an epoch ended: enough for any node to work out the same cut and recovery block.
#[derive(Debug)]
pub(super) struct Ending {
    pub(super) decision: Decision,
    pub(super) reports: Vec<Report>,
}

/// One position of the log.
#[derive(Clone, Debug)]
pub struct Entry {
    pub(super) block: Block,
    pub(super) epoch: Epoch,
    /// Of the epoch before, if this is a recovery block.
    pub(super) ending: Option<Arc<Ending>>,
}

impl Entry {
    pub fn block(&self) -> &Block {
        &self.block
    }

    pub fn anchor(&self) -> Anchor {
        Anchor { header: *self.block.header(), epoch: self.epoch }
    }

    /// About how much room the entry takes. It is the same on every node.
    pub fn weight(&self) -> usize {
        match &self.ending {
            Some(ending) => ending.reports.iter().map(Report::weight).sum(),
            None => self.block.weight(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Log {
    /// Consecutive, and ending at `tip` unless there are none.
    entries: VecDeque<Entry>,
    tip: Header,
    tip_id: BlockId,
}

impl Log {
    pub(super) fn new(tip: Header) -> Self {
        Self { entries: VecDeque::new(), tip, tip_id: tip.id() }
    }

    pub(super) fn tip(&self) -> BlockId {
        self.tip_id
    }

    pub(super) fn time(&self) -> Timestamp {
        self.tip.time
    }

    pub(super) fn push(&mut self, entry: Entry) {
        assert!(entry.block.header().is_child_of(self.tip_id));
        (self.tip, self.tip_id) = (*entry.block.header(), entry.block.id());
        self.entries.push_back(entry);
    }

    pub(super) fn get(&self, slot: u64) -> Option<&Entry> {
        let behind_tip = usize::try_from(self.tip.slot.checked_sub(slot)?).ok()?;
        self.entries.iter().nth_back(behind_tip)
    }

    /// The entries after `slot`; none if the first of them is no longer kept.
    pub(super) fn after(&self, slot: u64) -> impl Iterator<Item = &Entry> {
        (slot..self.tip.slot).map_while(|before| self.get(before + 1))
    }

    /// A block of the fast lane. A recovery block is never sent; its ending is.
    pub(super) fn block(&self, id: BlockId) -> Option<&Block> {
        let entry = self.get(id.slot)?;
        (entry.ending.is_none() && entry.block.id() == id).then_some(&entry.block)
    }

    pub(super) fn ending_of(&self, epoch: u64) -> Option<&Ending> {
        let entry = self.entries.get(self.entries.partition_point(|e| e.epoch.number <= epoch))?;
        entry.ending.as_deref().filter(|_| entry.epoch.number - 1 == epoch)
    }

    pub(super) fn prune_through(&mut self, slot: u64) {
        while self.entries.pop_front_if(|entry| entry.block.id().slot <= slot).is_some() {}
    }
}
