//! Going on from records after a crash, and from a checkpoint after an absence.
//!
//! Damage may leave a gap in the records, which the owner marks with [`Fact::Forgot`]. The blocks
//! in a gap are fetched again. So the records of an epoch are set aside until the log reaches it,
//! which is at once unless a gap is in the way, and are replayed before anything else is heard
//! there. A gap costs the node its promises only if no later [`Promises`] vouches for them: those
//! restate the ballot, and hash the journal to show whether any of it is missing.

use std::collections::BTreeMap;

use quorate_crypto::Digest;
use serde::{Deserialize, Serialize};

use super::{
    Anchor, Ballot, Config, Epoch, Fact, Ordering, Record, log::Log, pool::Pool, rejoin::Standing,
};
use crate::{
    Notary, Now,
    probe::{self, Bug, Mark},
};

/// All that a node has promised in an epoch, in brief.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Promises {
    ballot: Ballot,
    journal: Digest,
}

/// What the records say beyond the log.
#[derive(Debug, Default)]
pub(super) struct Unreplayed {
    /// By epoch.
    facts: BTreeMap<u64, Vec<Fact>>,
    /// The highest slot that was ever delivered.
    tip: u64,
}

impl Unreplayed {
    pub(super) fn has_epochs(&self) -> bool {
        !self.facts.is_empty()
    }
}

impl Ordering {
    /// Starts from `anchor` and every record that was durable, in order. Those that the anchor has
    /// overtaken may be left out. `nonce` is random, and new at every start.
    pub fn restore(
        notary: Notary,
        config: Config,
        anchor: Anchor,
        records: Vec<Record>,
        nonce: Digest,
        now: Now,
    ) -> Self {
        let last_gap = records.iter().rposition(|record| matches!(record.fact, Fact::Forgot));
        let standing = Standing::new(last_gap.is_some(), nonce);
        let mut ordering = Self::new(notary, config, anchor, standing, now);
        for (index, Record { epoch, fact }) in records.into_iter().enumerate() {
            let unreplayed = &mut ordering.unreplayed;
            match fact {
                Fact::Forgot => continue,
                Fact::Promises(_) if Some(index) < last_gap => continue,
                // An earlier generation may have ordered beyond its end, to no effect.
                Fact::Delivered(_) if Epoch::generation_of(epoch) < anchor.epoch.generation() => {}
                Fact::Delivered(block) => unreplayed.tip = unreplayed.tip.max(block.slot),
                _ => {}
            }
            unreplayed.facts.entry(epoch).or_default().push(fact);
        }
        ordering.enter(anchor.epoch);
        ordering.deliver();
        ordering.outputs.clear();
        probe::mark_if(ordering.recovery.is_some(), Mark::JournalReplayed);
        // Nodes that are started together do not come up at the same instant, nor do their links.
        ordering.complaints.excuse_until(now.instant + config.leader_timeout);
        ordering.resend(ordering.notary.me(), &ordering.progress());
        ordering
    }

    /// Replays the records of the epoch that was just entered.
    pub(super) fn replay_epoch(&mut self) {
        let (number, outputs) = (self.epoch.number, self.outputs.len());
        let mut replayed = false;
        while let Some(entry) = self.unreplayed.facts.first_entry().filter(|e| *e.key() <= number) {
            let (epoch, facts) = entry.remove_entry();
            if epoch == number {
                facts.into_iter().for_each(|fact| self.replay(fact));
                replayed = true;
            } else if facts.iter().any(|fact| matches!(fact, Fact::Promises(_))) {
                // It knew its promises then, and has records of all that it has done since.
                self.standing.remember();
            }
        }
        if replayed {
            // A journal with a gap in it can make an honest peer's message look wrong.
            self.shunned.clear();
            self.outputs.truncate(outputs);
            self.resend(self.notary.me(), &self.progress());
        }
    }

    fn replay(&mut self, fact: Fact) {
        let tip = self.log.tip().slot;
        match fact {
            Fact::Block(block) => {
                let id = block.id();
                self.chain.insert(block, tip);
                self.chain.mark_recorded(id);
            }
            Fact::Voted(..) | Fact::Promises(_) if probe::is_planted(Bug::ForgottenVote) => {}
            Fact::Voted(block, headers) => self.ballot.vote(block, &headers),
            Fact::Certified(certificate) => self.ballot.certify(certificate),
            Fact::Delivered(block) => self.chain.decide_however_far(block, tip),
            Fact::Report(_) | Fact::Proposed(_) | Fact::Heard(..) => self.apply_to_recovery(fact),
            Fact::Promises(promises) => {
                self.ballot = promises.ballot;
                if promises.journal == self.journal_hash() {
                    self.standing.remember();
                }
            }
            Fact::Forgot => {}
        }
    }

    /// Whether a gap keeps the log from getting as far as the records say it once did.
    pub fn lags_its_records(&self) -> bool {
        self.unreplayed.has_epochs() || self.log.tip().slot < self.unreplayed.tip
    }

    /// A record that makes up for the loss of earlier ones, as far as one small record can. None
    /// while the node does not know what it has promised.
    pub fn promises(&self) -> Option<Record> {
        let promises = Promises { ballot: self.ballot.clone(), journal: self.journal_hash() };
        let fact = Fact::Promises(Box::new(promises));
        (!self.is_muted()).then_some(Record { epoch: self.epoch.number, fact })
    }

    /// Records that stand in for all those so far, given an anchor at the tip or later. There are
    /// none such while it [lags its records](Self::lags_its_records).
    pub fn restate(&self) -> Option<Vec<Record>> {
        let blocks = self.chain.recorded().cloned().map(Fact::Block);
        let journal = self.recovery.iter().flat_map(|recovery| recovery.journal()).cloned();
        let facts = blocks.chain(journal).chain(self.is_muted().then_some(Fact::Forgot));
        let records = facts.map(|fact| Record { epoch: self.epoch.number, fact });
        (!self.lags_its_records()).then(|| records.chain(self.promises()).collect())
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
