//! One log for the cluster: a leader's fast lane, and a leaderless round to recover from it.
//!
//! Time is cut into *epochs*. In each, the leader's blocks are decided in two message delays and
//! one disk sync. When it fails, lies or dawdles, SINTRA's randomized agreement closes the epoch
//! and itself delivers the waiting requests. So timers affect speed only: if all of them fired at
//! once, the cluster would be running SINTRA's atomic broadcast. `docs/protocol.md` has the
//! argument; the rules, and where they live, are these.
//!
//! | Rule | | Module |
//! | --- | --- | --- |
//! | 1 | The leader proposes a chain of blocks. | `propose` |
//! | 2 | A node votes for a block that extends its last vote or a certificate as high. | `vote` |
//! | 3 | Votes from all nodes decide a block. | `decide` |
//! | 4 | A quorum of votes is a certificate, whose holders commit; a quorum of commits decides. | `decide` |
//! | 5 | Deciding a block decides its ancestors; missing ones are fetched by hash. | `chain`, `fetch` |
//! | 6 | A node complains of a bad leader, and joins witnesses who do. | `complaints`, `pace` |
//! | 7 | Once convinced it stops voting, and reports what it has promised. | `recovery` |
//! | 8 | The nodes agree on a quorum of reports. | `recovery` |
//! | 9 | Those fix the cut, where the epoch's log ends. | `report` |
//! | 10 | Their bundles make the recovery block, which begins the next epoch. | `report` |
//! | | A node goes on from its records, or stays mute until a new epoch if it has lost them. | `restart`, `rejoin` |
//! | | A read that is not ordered waits for all that the node may have helped to decide. | `horizon` |
//!
//! # Driving it
//!
//! Pass in any number of inputs with the `handle_` methods, call [`Ordering::catch_up`] and then
//! [`Ordering::advance`], and drain
//! [`Ordering::poll_output`]. Do so again no later than [`Ordering::poll_timeout`]. Read
//! the log with [`Ordering::entry`].

mod ballot;
mod block;
mod chain;
mod complaints;
mod config;
mod decide;
mod evidence;
mod fetch;
mod horizon;
mod log;
mod message;
mod pace;
mod peers;
mod pool;
mod propose;
mod recovery;
mod rejoin;
mod report;
mod resend;
mod restart;
mod tally;
mod vote;

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use ballot::Ballot;
pub use block::{Block, BlockId, Certificate, Header};
use chain::Chain;
use complaints::Complaints;
pub use config::Config;
use decide::Shortcut;
use fetch::Fetcher;
pub use horizon::Horizon;
use log::Log;
pub use log::{Anchor, Entry, Epoch};
pub use message::{EpochMessage, Fact, Message, Output, Progress, Record};
use pace::Pace;
use peers::Peers;
use pool::Pool;
use propose::Lead;
use recovery::Recovery;
use rejoin::Standing;
pub use report::{Report, ReportId, Testimony};
pub use restart::Promises;
use restart::Unreplayed;
use tally::Tallies;

use crate::{Bundle, Fault, Instant, NodeId, Notary, Now, Offence, SessionKey, Target, Timestamp};

/// How many slots a node may vote past its highest certificate, and past its log.
pub const VOTE_WINDOW: u64 = 16;
/// How many slots past its log a node listens to. At least twice the window: see `vote_ceiling`.
const HORIZON: u64 = 64;

/// What became of a bundle that was offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Admission {
    Taken,
    /// Its signer has its share waiting already, or all signers together do.
    NoRoom,
    BadSignature,
}

/// One node's part in ordering.
#[derive(Debug)]
pub struct Ordering {
    notary: Notary,
    config: Config,
    now: Now,
    log: Log,
    pool: Pool,
    peers: Peers,
    fetcher: Fetcher,
    standing: Standing,
    unreplayed: Unreplayed,
    /// A moving average of how long bundles take.
    latency: Duration,
    paused: bool,
    deadline: Option<Timestamp>,
    /// When the last heartbeat went, and what it said.
    heartbeat: Option<(Instant, Progress)>,
    outputs: VecDeque<Output>,

    // Of the current epoch.
    epoch: Epoch,
    lead: Option<Lead>,
    chain: Chain,
    ballot: Ballot,
    tallies: Tallies,
    shortcut: Shortcut,
    complaints: Complaints,
    pace: Pace,
    convicted: BTreeSet<NodeId>,
    /// Nodes that have sent something invalid. Checking costs more than sending, so they get no
    /// second hearing in the epoch.
    shunned: BTreeSet<NodeId>,
    recovery: Option<Recovery>,
}

impl Ordering {
    fn new(notary: Notary, config: Config, anchor: Anchor, standing: Standing, now: Now) -> Self {
        Self {
            config,
            now,
            log: Log::new(anchor.header),
            pool: Pool::default(),
            peers: Peers::new(notary.peers(), now.instant),
            fetcher: Fetcher::new(notary.me()),
            standing,
            unreplayed: Unreplayed::default(),
            latency: Duration::ZERO,
            paused: false,
            deadline: None,
            heartbeat: None,
            outputs: VecDeque::new(),
            epoch: anchor.epoch,
            lead: None,
            chain: Chain::default(),
            ballot: Ballot::new(anchor.epoch.root),
            tallies: Tallies::default(),
            shortcut: Shortcut::default(),
            complaints: Complaints::default(),
            pace: Pace::default(),
            convicted: BTreeSet::new(),
            shunned: BTreeSet::new(),
            recovery: None,
            notary,
        }
    }

    fn enter(&mut self, epoch: Epoch) {
        (self.epoch, self.lead) = (epoch, None);
        self.chain = Chain::default();
        self.ballot = Ballot::new(epoch.root);
        self.tallies = Tallies::default();
        self.shortcut = Shortcut::default();
        self.complaints = Complaints::new(self.now.instant);
        self.convicted.clear();
        self.shunned.clear();
        self.recovery = None;
        self.pace = Pace::default();
        self.replay_epoch();
        self.rejoin_if_heard();
        // A leader that has voted may have sent proposals that it no longer remembers.
        let is_fresh = self.log.tip() == epoch.root && self.ballot.last_vote() == epoch.root;
        if epoch.leader == self.notary.me() && is_fresh && !self.is_muted() {
            self.lead = Some(Lead::new(epoch.root, self.log.time()));
        } else {
            self.resign();
        }
        self.give_up_on_the_dead();
        for (from, number, message) in self.peers.take_early() {
            self.handle_in_epoch(from, number, message);
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The position of the last delivered block.
    pub fn tip(&self) -> u64 {
        self.log.tip().slot
    }

    /// A delivered block that has not been pruned.
    pub fn entry(&self, position: u64) -> Option<&Entry> {
        self.log.get(position)
    }

    /// Lets go of the log up to and including `position`, which a checkpoint must cover.
    pub fn prune_through(&mut self, position: u64) {
        self.log.prune_through(position);
    }

    /// The bundles that were ordered after `position`, and then those that wait to be.
    pub fn bundles_after(&self, position: u64) -> impl Iterator<Item = &Bundle> {
        self.log.after(position).flat_map(|entry| entry.block.bundles()).chain(self.pool.waiting())
    }

    /// When the oldest waiting bundle began to wait.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.pool.waiting_since()
    }

    /// While paused the node neither votes nor delivers, which bounds what its owner has to hold.
    pub fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
    }

    /// The time that the log must reach even if there are no bundles.
    pub fn set_deadline(&mut self, deadline: Option<Timestamp>) {
        self.deadline = deadline;
    }

    /// Offers a bundle whose session expects the number `next`.
    pub fn handle_bundle(&mut self, now: Now, bundle: Bundle, next: u64) -> Admission {
        if self.pool.holds(bundle.session_key(), bundle.number()) {
            Admission::Taken
        } else if !self.pool.has_room_for(&bundle, next) {
            Admission::NoRoom
        } else if !self.notary.verifies_bundle(&bundle) {
            Admission::BadSignature
        } else {
            self.pool.admit(bundle, next, now.instant);
            Admission::Taken
        }
    }

    /// Whether a bundle with this number was taken and has yet to be delivered or dropped.
    pub fn holds(&self, session: SessionKey, number: u64) -> bool {
        self.pool.holds(session, number)
    }

    /// Execution has shown that `session` now expects the number `next`.
    pub fn handle_settled(&mut self, now: Now, session: SessionKey, next: u64) {
        self.pool.settle(session, next, now.instant);
    }

    pub fn handle_link_up(&mut self, node: NodeId) {
        if let Some(peer) = self.peers.get_mut(node) {
            (peer.progress, peer.next_resend, peer.is_down) = (None, Instant::default(), false);
            self.remind(node, None);
            self.announce(Target::Node(node));
        }
    }

    pub fn handle_link_down(&mut self, node: NodeId) {
        self.peers.get_mut(node).into_iter().for_each(|peer| peer.is_down = true);
        self.give_up_on_the_dead();
    }

    /// Neither a leader nor a vote is waited for over a link that has closed.
    fn give_up_on_the_dead(&mut self) {
        if self.peers.down().next().is_some() {
            self.shortcut.doubt();
        }
        if self.config.fast_lane && self.peers.down().any(|node| node == self.epoch.leader) {
            self.complain();
        }
    }

    /// `from` is a member, known from the link. Only the owner knows the sessions, so it takes a
    /// [`Message::Forward`] for itself and passes its bundle to [`Self::handle_bundle`].
    pub fn handle_message(&mut self, now: Now, from: NodeId, message: Message) {
        self.now = now;
        if let Some(peer) = self.peers.get_mut(from) {
            peer.heard_at = peer.heard_at.max(now.instant);
        }
        match message {
            Message::Progress(progress) => self.handle_progress(from, progress),
            Message::Forward(_) => {}
            Message::FetchBlocks(wanted) => self.handle_fetch_blocks(from, &wanted),
            Message::Blocks(blocks) => self.handle_blocks(blocks),
            Message::FetchReports { epoch, reports } => {
                self.handle_fetch_reports(from, epoch, &reports);
            }
            Message::Evidence(fault) => self.handle_evidence(from, fault),
            Message::In(epoch, message) => self.handle_in_epoch(from, epoch, message),
            Message::Rejoin(request) => self.handle_rejoin(from, request),
            Message::Reminder(said, signature) => self.handle_reminder(from, said, signature),
        }
    }

    fn handle_in_epoch(&mut self, from: NodeId, epoch: u64, message: EpochMessage) {
        if let Some(peer) = self.peers.get_mut(from) {
            peer.reached.0 = peer.reached.0.max(epoch);
            if let EpochMessage::Decided { tip, .. } = message {
                peer.reached.1 = tip;
            }
            if epoch == self.epoch.number + 1 {
                return peer.keep_early(epoch, message);
            }
        }
        if epoch != self.epoch.number || self.shunned.contains(&from) {
            return;
        }
        match message {
            EpochMessage::Propose(block, signature) => self.handle_proposal(from, block, signature),
            EpochMessage::Vote(block, signature) => {
                self.keep_word(from, block.vote(epoch), signature);
                self.handle_vote(from, block, signature);
            }
            EpochMessage::Certificate(certificate) => self.handle_certificate(from, certificate),
            EpochMessage::Commit(block) => self.handle_commit(from, block),
            EpochMessage::Decided { first, hashes, .. } => {
                self.handle_decided(from, first, &hashes)
            }
            EpochMessage::Dispute(claims) => self.handle_dispute(claims),
            EpochMessage::Report(report) => self.handle_report(from, report),
            EpochMessage::Agreement(message) => self.handle_agreement(from, message),
        }
    }

    /// Delivers what the inputs so far have decided. The owner executes that before it calls
    /// [`Self::advance`], so that the next block is made of bundles that are still wanted.
    pub fn catch_up(&mut self, now: Now) {
        self.now = now;
        self.deliver();
    }

    /// Says all that the inputs so far, and the time, call for.
    pub fn advance(&mut self, now: Now) {
        self.now = now;
        self.end_graces();
        self.review_complaints();
        self.prompt_leader();
        self.advance_recovery();
        self.second();
        self.vote();
        self.propose();
        self.fetch();
        if self.heartbeat_due() <= now.instant {
            self.heartbeat = Some((now.instant, self.progress()));
            self.announce(Target::Peers);
            self.fetch_reports_again();
            self.ask_to_rejoin();
            self.pool.drop_stale(now.instant);
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Instant {
        let timeouts =
            [self.shortcut.poll_timeout(), self.fetcher.poll_timeout(), self.complaints_timeout()];
        timeouts.into_iter().flatten().fold(self.heartbeat_due(), Instant::min)
    }

    /// A block of the fast lane, delivered or not.
    fn block(&self, id: BlockId) -> Option<&Block> {
        self.chain.get(id).or_else(|| self.log.block(id))
    }

    fn record(&mut self, fact: Fact) {
        self.outputs.push_back(Output::Record(Record { epoch: self.epoch.number, fact }));
    }

    fn record_block(&mut self, block: &Block) {
        if self.chain.mark_recorded(block.id()) {
            self.record(Fact::Block(block.clone()));
        }
    }

    /// The one way out for a promise.
    fn send(&mut self, target: Target, message: EpochMessage) {
        if !self.is_muted() {
            self.outputs.push_back(Output::Send(target, Message::In(self.epoch.number, message)));
        }
    }

    fn send_now(&mut self, target: Target, message: EpochMessage) {
        self.outputs.push_back(Output::SendNow(target, Message::In(self.epoch.number, message)));
    }

    fn accuse(&mut self, node: NodeId, offence: Offence) {
        self.shunned.insert(node);
        // One of so many is honest, so the fault is here: after a rollback that nobody noticed, right
        // answers to what we no longer remember saying look wrong. Deaf, we would never catch up.
        if self.shunned.len() >= self.notary.quorums().witnesses() {
            self.shunned.clear();
        }
        self.outputs.push_back(Output::Fault(Fault { node, offence }));
    }
}

#[cfg(test)]
mod tests;
