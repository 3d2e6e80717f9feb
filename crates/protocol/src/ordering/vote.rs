//! Rule 2: voting.

use super::{Block, BlockId, EpochMessage, Fact, Header, Ordering, VOTE_WINDOW, tally::Tally};
use crate::{
    Offence, Target,
    probe::{self, Bug, Mark},
};

/// Why a proposal gets no vote now.
enum Objection {
    /// A block is missing, or the time is off; that may change.
    NotYet,
    Invalid,
}

impl Ordering {
    pub(super) fn may_vote(&self) -> bool {
        let has_stopped = self.has_stopped() && !probe::is_planted(Bug::VoteAfterStop);
        self.config.fast_lane && !self.paused && !has_stopped && self.may_promise()
    }

    /// Besides the ballot's limit, a node votes only so far past what it has delivered. Then
    /// whatever is certified or cut lies within the horizon of a block that witnesses confirm.
    pub(super) fn vote_ceiling(&self) -> u64 {
        self.ballot.ceiling().min(self.log.tip().slot + VOTE_WINDOW)
    }

    pub(super) fn vote(&mut self) {
        if !self.may_vote() {
            return;
        }
        let floor = self.ballot.last_vote().slot.max(self.log.tip().slot);
        let proposed =
            self.tallies.after(floor).take_while(|(slot, _)| *slot <= self.vote_ceiling());
        let candidate = |(slot, tally): (u64, &Tally)| {
            let hash = tally.proposal.map(|signed| signed.0).or(tally.seconded)?;
            Some((BlockId { slot, hash }, tally.proposal.is_none()))
        };
        for (id, is_seconded) in proposed.filter_map(candidate).collect::<Vec<_>>() {
            match self.check_path(id) {
                Ok(path) => {
                    probe::mark_if(is_seconded, Mark::Seconded);
                    self.cast_vote(id, &path);
                }
                Err(Objection::NotYet) => {}
                Err(Objection::Invalid) => {
                    // Its hash stays in the tally, so the leader gets no second try at this slot.
                    self.chain.discard(id);
                    self.accuse(self.epoch.leader, Offence::InvalidBlock);
                    self.complain();
                }
            }
        }
    }

    /// The blocks from the ballot's base up to `id`, if a vote may cover them all.
    fn check_path(&self, id: BlockId) -> Result<Vec<Block>, Objection> {
        let base =
            self.ballot.base().filter(|base| base.slot < id.slot).ok_or(Objection::NotYet)?;
        let (mut path, mut at) = (Vec::new(), id);
        while at.slot > base.slot {
            let block = self.block(at).ok_or(Objection::NotYet)?;
            at = block.header().parent_id();
            path.push(block.clone());
        }
        if at != base {
            return Err(Objection::NotYet);
        }
        path.reverse();
        let tip = self.log.tip();
        for block in path.iter().filter(|block| block.id().slot > tip.slot) {
            self.check_block(block)?;
        }
        Ok(path)
    }

    fn check_block(&self, block: &Block) -> Result<(), Objection> {
        let (time, parent) = (block.header().time, block.header().parent_id());
        let parent_time = if parent == self.log.tip() {
            self.log.time()
        } else {
            self.chain.get(parent).ok_or(Objection::NotYet)?.header().time
        };
        // A block may be ahead of the clock only because its parent was, and never far behind it;
        // so a leader can neither hurry the log's time nor hold it back by more than the skew.
        let (clock, skew) = (self.now.clock, self.config.clock_skew);
        let timely = clock <= time + skew && (time <= clock + skew || time == parent_time);
        if time < parent_time {
            Err(Objection::Invalid)
        } else if !timely {
            Err(Objection::NotYet)
        } else if self.notary.verifies_bundles(block.bundles()) {
            Ok(())
        } else {
            Err(Objection::Invalid)
        }
    }

    fn cast_vote(&mut self, id: BlockId, path: &[Block]) {
        path.iter().for_each(|block| self.record_block(block));
        let headers: Vec<Header> = path.iter().map(|block| *block.header()).collect();
        self.ballot.vote(id, &headers);
        for header in &headers {
            let tally = self.tallies.open(header.slot, self.log.tip().slot);
            tally.into_iter().for_each(|tally| tally.voted_at = Some(self.now.instant));
        }
        self.record(Fact::Voted(id, headers));
        self.send(Target::All, self.vote_message(id));
    }

    pub(super) fn vote_message(&self, id: BlockId) -> EpochMessage {
        EpochMessage::Vote(id, self.notary.sign(id.vote(self.epoch.number)))
    }
}
