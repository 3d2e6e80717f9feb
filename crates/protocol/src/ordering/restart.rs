//! Going on from records after a crash, and from a checkpoint after an absence.

use super::{Anchor, Config, Fact, Ordering, Record, log::Log, pool::Pool};
use crate::{Notary, Now};

/// The records skip part of the log, so some are missing and promises may be lost with them.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its records reach epoch {recorded}, but lead only to epoch {reached}")]
pub struct RecordsMissing {
    recorded: u64,
    reached: u64,
}

impl Ordering {
    /// Starts from `anchor` and every record that was durable, in order. Those that the anchor has
    /// overtaken may be left out.
    pub fn restore(
        notary: Notary,
        config: Config,
        anchor: Anchor,
        records: impl IntoIterator<Item = Record>,
        now: Now,
    ) -> Result<Self, RecordsMissing> {
        let mut ordering = Self::new(notary, config, anchor, now);
        for Record { epoch, fact } in records {
            if epoch > ordering.epoch.number {
                return Err(RecordsMissing { recorded: epoch, reached: ordering.epoch.number });
            } else if epoch == ordering.epoch.number {
                ordering.replay(fact);
                ordering.deliver();
                ordering.outputs.clear();
            }
        }
        // Nodes that are started together do not come up at the same instant, nor do their links.
        ordering.complaints.excuse_until(now.instant + config.leader_timeout);
        // A leader that has voted may have sent proposals that it no longer remembers.
        if ordering.ballot.last_vote() != ordering.epoch.root {
            ordering.lead = None;
        }
        if ordering.epoch.leader == ordering.notary.me() && ordering.lead.is_none() {
            ordering.complain();
        }
        ordering.resend(ordering.notary.me(), &ordering.progress());
        Ok(ordering)
    }

    fn replay(&mut self, fact: Fact) {
        let tip = self.log.tip().slot;
        match fact {
            Fact::Block(block) => {
                let id = block.id();
                self.chain.insert(block, tip);
                self.chain.mark_recorded(id);
            }
            Fact::Voted(block, headers) => self.ballot.vote(block, &headers),
            Fact::Certified(certificate) => self.ballot.certify(certificate),
            Fact::Delivered(block) => self.chain.decide(block, tip),
            Fact::Report(_) | Fact::Proposed(_) | Fact::Heard(..) => self.apply_to_recovery(fact),
        }
    }

    /// Records that stand in for all those so far, given an anchor at the tip or later.
    pub fn restate(&self) -> impl Iterator<Item = Record> {
        let blocks = self.chain.recorded().cloned().map(Fact::Block);
        let journal = self.recovery.iter().flat_map(|recovery| recovery.journal()).cloned();
        let facts = blocks.chain(self.ballot.restate()).chain(journal);
        facts.map(|fact| Record { epoch: self.epoch.number, fact })
    }

    /// The owner has a checkpoint's state durably, and goes on from there.
    ///
    /// Promises made in the anchor's epoch are kept. Those of earlier epochs bind nobody any more.
    pub fn jump_to(&mut self, anchor: Anchor) {
        // Which bundles are still next in their sessions is unknown. Their clients send them again.
        self.pool = Pool::default();
        if let Some(lead) = &mut self.lead {
            lead.forget_pool();
        }
        if anchor.header.slot <= self.log.tip().slot {
            return;
        }
        self.log = Log::new(anchor.header);
        if anchor.epoch == self.epoch {
            self.chain.prune(anchor.header.slot);
            self.tallies.prune(anchor.header.slot);
        } else {
            self.enter(anchor.epoch);
        }
    }
}
