//! Keeping the state checkpointed, and replacing it when it is too old, wrong or damaged.

use std::{collections::VecDeque, time::Duration};

use quorate_protocol::{
    Instant, NodeId, Target,
    ordering::Anchor,
    probe::{self, Mark},
};

use super::{Halt, Notice, Output, PeerMessage, Replica};
use crate::{
    Job, JobDone, Stable,
    checkpoint::{
        MAX_UNSTABLE, Task, TaskDone,
        transfer::{self, Transfer},
    },
    execution::Executor,
    state::{State, Unreadable},
};

/// Execution waits while so many frozen layers are still to be merged.
const MAX_FROZEN: usize = 2;
/// A replica that is behind a stable checkpoint fetches its state if blocks stop coming for the
/// shorter time, or have not got it there in the longer.
const STUCK: Duration = Duration::from_millis(300);
const CRAWLING: Duration = Duration::from_secs(5);

#[derive(Debug)]
struct Lag {
    checkpoint: u64,
    since: Instant,
    executed: u64,
    moved_at: Instant,
}

/// Why the state is being replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    /// The base is good, and what came after it is too old or wrong.
    Outdated,
    Damaged,
}

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    job_running: bool,
    /// One for each frozen layer.
    frozen: VecDeque<Anchor>,
    /// What the log has grown by since the last checkpoint.
    blocks: u64,
    bytes: u64,
    lag: Option<Lag>,
    /// A transfer starts once the running job, which may be writing wrong pages, is over.
    needed: Option<Cause>,
    pub(super) transfer: Option<Transfer>,
}

impl Upkeep {
    pub(super) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let lag = self.lag.as_ref().map(|lag| (lag.moved_at + STUCK).min(lag.since + CRAWLING));
        lag.into_iter().chain(self.transfer.as_ref().and_then(|t| t.poll_timeout(now))).min()
    }
}

impl Replica {
    /// Whether the state can be believed.
    pub(super) fn is_serving(&self) -> bool {
        self.upkeep.needed.is_none()
            && self.upkeep.transfer.is_none()
            && self.executor.state().unreadable().is_none()
    }

    pub(super) fn can_execute(&self) -> bool {
        let frozen = self.upkeep.frozen.len();
        let may_go_on = self.tenure.standby.as_ref().is_none_or(|it| it.within_reach.is_some());
        self.is_serving()
            && may_go_on
            && self.executor.members().generation() == self.notary.members().generation()
            && frozen < MAX_FROZEN
            && frozen + self.checkpoints.unadopted() < MAX_UNSTABLE
    }

    /// Freezes the state if the block that was just executed ends a checkpoint's interval.
    pub(super) fn count_toward_checkpoint(
        &mut self,
        anchor: Anchor,
        weight: usize,
        is_wanted: bool,
    ) {
        let (upkeep, rules) = (&mut self.upkeep, self.executor.rules());
        upkeep.blocks += 1;
        upkeep.bytes += weight as u64;
        let bytes = upkeep.bytes + self.executor.state().committed_bytes() as u64;
        if is_wanted || upkeep.blocks >= rules.checkpoint_blocks || bytes >= rules.checkpoint_bytes
        {
            (upkeep.blocks, upkeep.bytes) = (0, 0);
            upkeep.frozen.push_back(anchor);
            self.executor.state_mut().freeze();
            self.rotate_log();
        }
    }

    /// A peer knows of no stable checkpoint after `theirs`.
    pub(super) fn share_checkpoints(&mut self, peer: NodeId, theirs: u64) {
        let latest = self.checkpoints.latest();
        // The members before signed that one, so it goes with the lineage.
        let is_founding =
            self.tenure.founding().is_some_and(|it| it.stable.checkpoint == latest.checkpoint);
        let stable = (latest.checkpoint.position() > theirs && !is_founding)
            .then(|| Box::new(latest.clone()));
        let open = self.checkpoints.open_attestations().filter(|open| open.0.position() > theirs);
        let open =
            open.map(|(checkpoint, signed)| PeerMessage::Attest(Box::new(*checkpoint), *signed));
        for message in stable.map(PeerMessage::Stable).into_iter().chain(open).collect::<Vec<_>>() {
            self.emit(Output::Peer(Target::Node(peer), message));
        }
    }

    pub(super) fn serve_pages(&mut self) {
        while let Some((peer, wanted)) = self.page_requests.pop_first() {
            let pages = PeerMessage::Pages(transfer::serve(&self.pages, &wanted));
            self.emit(Output::Peer(Target::Node(peer), pages));
        }
    }

    pub(super) fn advance_upkeep(&mut self) -> Result<(), Halt> {
        if self.upkeep.needed.is_none() && self.upkeep.transfer.is_none() {
            self.inspect_state()?;
        }
        if let Some(cause) = self.upkeep.needed.take_if(|_| !self.upkeep.job_running) {
            self.start_transfer(cause)?;
        }
        if let Some(transfer) = &mut self.upkeep.transfer {
            transfer.consider(self.checkpoints.latest());
            transfer.walk()?;
            for (peer, pages) in transfer.requests(self.now.instant) {
                self.emit(Output::Peer(Target::Node(peer), PeerMessage::FetchPages(pages)));
            }
        }
        if !self.upkeep.job_running
            && let Some(task) = self.next_task()
        {
            self.upkeep.job_running = true;
            self.emit(Output::Job(Job(self.pages.clone(), Box::new(task))));
        }
        Ok(())
    }

    fn inspect_state(&mut self) -> Result<(), Halt> {
        if let Some(unreadable) = self.executor.state().unreadable() {
            return self.handle_unreadable(unreadable.clone());
        }
        let merged = self.upkeep.frozen.front().map_or(self.executed, |next| next.header.slot - 1);
        if let Some(position) = self.checkpoints.divergence(merged) {
            probe::mark(Mark::Diverged);
            self.replace_state(Cause::Outdated, Notice::Diverged { position });
            return Ok(());
        }

        let (now, executed) = (self.now.instant, self.executed);
        let checkpoint = self.checkpoints.latest().checkpoint.position();
        if let Some(standby) = &self.tenure.standby {
            let is_on_its_way =
                standby.within_reach.is_some_and(|it| self.checkpoints.base().position() < it)
                    && !self.opening.is_paused()
                    && self.checkpoints.unadopted() < MAX_UNSTABLE;
            let base = self.checkpoints.base();
            let is_there = self.tenure.is_member()
                && !self.awaits_refresh()
                && base.anchor.epoch.generation() == self.members().generation();
            if base.position() < checkpoint
                && !(is_on_its_way || is_there || self.tenure.is_retired())
            {
                self.replace_state(
                    Cause::Outdated,
                    Notice::Behind { position: executed, checkpoint },
                );
            }
            self.upkeep.lag = None;
            return Ok(());
        }
        // With the blocks in hand, the only wait is for this replica's own disk. But the shares
        // that open a block may be gone, once a checkpoint covers it.
        let has_blocks = self.ordering.tip() >= checkpoint
            && self.checkpoints.unadopted() < MAX_UNSTABLE
            && !self.opening.is_paused();
        self.upkeep.lag.take_if(|lag| has_blocks || executed >= lag.checkpoint);
        if executed < checkpoint && !has_blocks {
            let lag = self.upkeep.lag.get_or_insert(Lag {
                checkpoint,
                since: now,
                executed,
                moved_at: now,
            });
            if lag.executed != executed {
                (lag.executed, lag.moved_at) = (executed, now);
            }
            if now.since(lag.moved_at) >= STUCK || now.since(lag.since) >= CRAWLING {
                self.replace_state(
                    Cause::Outdated,
                    Notice::Behind { position: executed, checkpoint },
                );
            }
        }
        Ok(())
    }

    fn handle_unreadable(&mut self, unreadable: Unreadable) -> Result<(), Halt> {
        match unreadable {
            Unreadable::Damaged(page) => {
                probe::mark(Mark::PageRepaired);
                self.replace_state(Cause::Damaged, Notice::Damaged(page));
            }
            Unreadable::Storage(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn replace_state(&mut self, cause: Cause, notice: Notice) {
        (self.upkeep.needed, self.upkeep.lag, self.upkeep.transfer) = (Some(cause), None, None);
        self.opening.abandon();
        self.emit(Output::Notice(notice));
    }

    fn start_transfer(&mut self, cause: Cause) -> Result<(), Halt> {
        if self.sources().is_empty() && self.is_ordering() {
            return Err(Halt::Lost("the state is damaged, and there is no peer to ask".into()));
        }
        self.checkpoints.forget_own();
        // A newcomer's first base is no part of the real state.
        let base =
            Some(*self.checkpoints.base()).filter(|it| it.position() > 0 || self.is_ordering());
        let intact = base.filter(|_| cause == Cause::Outdated);
        let target = self.checkpoints.latest().clone();
        self.upkeep.transfer =
            Some(Transfer::new(self.pages.clone(), target, intact, self.sources().into_iter()));
        Ok(())
    }

    fn next_task(&mut self) -> Option<Task> {
        if let Some(chore) = self.keeper.chore.take() {
            return Some(Task::Chore(chore));
        }
        if let Some(transfer) = &mut self.upkeep.transfer {
            return transfer.next_task();
        }
        if let Some(stable) = self.checkpoints.adoptable() {
            return Some(Task::Adopt {
                stable: stable.clone(),
                old_base: self.checkpoints.base().position(),
            });
        }
        let (root, layer) = self.executor.state().next_merge()?;
        Some(Task::Merge { root, layer, anchor: *self.upkeep.frozen.front()? })
    }

    pub fn handle_job(&mut self, JobDone(done): JobDone) -> Result<(), Halt> {
        self.upkeep.job_running = false;
        self.room.handle_job_done();
        match *done {
            Ok(TaskDone::NoRoom(job)) => {
                self.upkeep.job_running = true;
                self.room.refuse_job(self.now.instant, job);
            }
            Ok(TaskDone::Merged(checkpoint)) => {
                self.upkeep.frozen.pop_front();
                self.executor.state_mut().merged(checkpoint.root);
                if !self.is_ordering() {
                    self.checkpoints.note_made(checkpoint);
                    return Ok(());
                }
                let signature = self.checkpoints.attest(checkpoint);
                self.emit(Output::Peer(
                    Target::Peers,
                    PeerMessage::Attest(Box::new(checkpoint), signature),
                ));
            }
            Ok(TaskDone::Stored) => {}
            Ok(TaskDone::Chore(done)) => self.handle_chore(done),
            Ok(TaskDone::Adopted(stable)) => {
                // The log since the old base stays, so that a peer just behind needs no transfer.
                self.ordering.prune_through(self.checkpoints.base().position());
                self.opening.prune_through(self.checkpoints.base().position());
                self.checkpoints.adopted(stable);
            }
            Ok(TaskDone::Installed(stable)) => {
                self.install(stable);
                self.check_versions()?;
            }
            Err(unreadable) => self.handle_unreadable(unreadable)?,
        }
        Ok(())
    }

    /// Goes on from a fetched state. Nothing that was derived from the old one is kept.
    fn install(&mut self, stable: Stable) {
        let checkpoint = stable.checkpoint;
        probe::mark(Mark::Transferred);
        self.pages.forget_cached();
        let state = State::new(self.pages.clone(), checkpoint.root);
        let first = self.notary.members().clone().in_generation(0);
        self.executor = Executor::new(self.services.clone(), &first, state);
        self.executed = checkpoint.position();
        self.upkeep = Upkeep::default();
        self.checkpoints.adopted(stable);
        self.tenure.standby.iter_mut().for_each(|standby| standby.within_reach = None);
        if self.is_ordering() && checkpoint.anchor.epoch.generation() == self.members().generation()
        {
            self.drain_ordering();
            self.ordering.jump_to(checkpoint.anchor);
            self.ordering.prune_through(checkpoint.position());
            self.opening.prune_through(checkpoint.position());
            self.rotate_log();
        }
        self.note_cluster_changed();
        self.clients.wake_polls(|_| true);
        self.outside.changed.extend(self.services.names());
        self.emit(Output::Notice(Notice::Transferred { position: checkpoint.position() }));
    }
}
