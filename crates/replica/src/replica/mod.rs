//! The replica: ordering, the write-ahead log, execution and checkpoints, joined together.
//!
//! # Driving it
//!
//! Pass in any number of inputs with the `handle_` methods, call [`Replica::advance`], and carry
//! out every [`Output`]. Advance again no later than [`Replica::poll_timeout`]. The more inputs go
//! into one turn, the more share a block and a sync.

mod clients;
mod intake;
pub(crate) mod keeper;
mod message;
mod opening;
mod outbox;
mod outside;
mod polls;
mod reads;
mod room;
mod salvage;
mod tenure;
mod upkeep;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use clients::Clients;
use intake::Intake;
use keeper::Keeper;
pub use message::{ClientId, Halt, Notice, Output, PeerMessage};
pub use opening::BlockShares;
use opening::Opening;
use outbox::Outbox;
use outside::Outside;
use quorate_crypto::{Digest, Transcript};
use quorate_protocol::{
    Fault, Instant, Members, NodeId, Notary, Now, Offence, Target,
    ordering::{self, Anchor, Entry, Epoch, Message, Ordering},
    probe::{self, Mark},
};
use reads::Reads;
use room::Room;
pub use tenure::Contact;
use tenure::Tenure;
use upkeep::Upkeep;

use crate::{
    Genesis, Services, Treachery,
    checkpoint::{self, Checkpoints},
    cluster::{self, Keyring, Lineage, Roll, Vault, takeover, versions},
    execution::Executor,
    state::{PageRef, State, Storage, StorageError, tree::Pages},
    traitor::Traitor,
    wal::{self, Segment},
    wire::ToNode,
};

/// One turn executes about this much, so that a backlog does not silence the node.
const TURN_BYTES: usize = 512 * 1024;
/// How long a node that has been removed sleeps.
const IDLE: Duration = Duration::from_secs(60);
const BLOCK_OVERHEAD: usize = 8 * 1024;
/// Ordering pauses while this much is delivered and not executed, or recorded and not written.
const BACKLOG_BYTES: usize = 8 << 20;

/// What a replica is made of.
#[derive(Clone, Debug)]
pub struct Setup {
    /// Any generation's, from which the lineage leads on.
    pub members: Members,
    pub keyring: Keyring,
    pub lineage: Lineage,
    pub vault: Arc<dyn Vault>,
    pub ordering: ordering::Config,
    pub services: Services,
    pub storage: Arc<dyn Storage>,
    /// The cluster's first state, to start over from if the storage has lost its own.
    pub genesis: Genesis,
    /// How much of the state is kept in memory.
    pub cache_bytes: usize,
    /// For showing that the other nodes survive it.
    pub treachery: Option<Treachery>,
}

#[derive(Debug)]
pub struct Replica {
    /// For the members among whom `ordering` was begun.
    notary: Notary,
    tenure: Tenure,
    keeper: Keeper,
    config: ordering::Config,
    now: Now,
    ordering: Ordering,
    outbox: Outbox,
    services: Services,
    pages: Pages,
    executor: Executor,
    /// The position of the last block executed.
    executed: u64,
    opening: Opening,
    checkpoints: Checkpoints,
    upkeep: Upkeep,
    /// Each peer's latest. One a turn is served, however many it sends.
    page_requests: BTreeMap<NodeId, Vec<PageRef>>,
    clients: Clients,
    intake: Intake,
    reads: Reads,
    room: Room,
    outside: Outside,
    /// What the operator was last told.
    said_rejoining: bool,
    /// The gravest thing known of each node.
    faults: BTreeMap<NodeId, Fault>,
    forked: Option<u64>,
    /// Ordering has had an input since it last delivered.
    unsettled: bool,
    /// It only replays its log, and stays in the last generation whose shares it can have exported.
    is_salvaging: bool,
    traitor: Option<Traitor>,
    outputs: VecDeque<Output>,
}

impl Replica {
    /// Writes genesis into empty storage, and returns the log's first batch.
    ///
    /// So a replica never starts from nothing, and missing data always means loss.
    pub fn format(
        storage: Arc<dyn Storage>,
        members: &Members,
        keyring: &Keyring,
        genesis: &Genesis,
    ) -> Result<wal::Write, StorageError> {
        checkpoint::format(&Pages::new(storage, 0), &keyring.notary(members), genesis)?;
        Ok(wal::first_write(keyring.salts.log))
    }

    /// Starts from storage and the log's segments, which are in order and durable. Whatever is
    /// missing from either is made up for from the peers, if the cluster has a node to spare.
    pub fn open(setup: Setup, segments: Vec<Segment>, now: Now) -> Result<Self, Halt> {
        let Setup { ordering: config, services, treachery, .. } = setup;
        let mut tenure = Tenure::open(setup.members, setup.keyring, setup.lineage, setup.vault)?;
        let notary = tenure.keyring.notary(&tenure.members);
        let founding = tenure.founding().map(|it| it.stable.clone());
        let (pages, has_spare) =
            (Pages::new(setup.storage, setup.cache_bytes), notary.quorums().has_spare());
        let (base, notice) = match checkpoint::open(pages.storage(), &notary, founding.as_ref())? {
            Some(base) => (base, None),
            None if has_spare => {
                probe::mark(Mark::NotesRewritten);
                (checkpoint::format(&pages, &notary, &setup.genesis)?, Some(Notice::BaseLost))
            }
            None => return Err(Halt::Lost("the state has no record of its checkpoint".into())),
        };
        let start = base.checkpoint;
        let (mut records, log) = wal::read(tenure.keyring.salts.log, &segments, start.position());
        drop(segments);
        if !tenure.can_begin_at(&start) {
            tenure.stand_by(std::mem::take(&mut records));
        }
        let (nonce, state) = (Digest(tenure.vault.random()), State::new(pages.clone(), start.root));
        let ordering = Ordering::restore(notary.clone(), config, start.anchor, records, nonce, now);
        let mut checkpoints = Checkpoints::new(notary.clone(), base);
        founding.into_iter().for_each(|it| checkpoints.succeed(notary.clone(), it));
        // A state that names no members is of the first generation.
        let first = notary.members().clone().in_generation(0);
        let mut replica = Self {
            tenure,
            keeper: Keeper::default(),
            config,
            now,
            ordering,
            outbox: Outbox::new(notary.me(), log),
            executor: Executor::new(services.clone(), &first, state),
            services,
            pages,
            executed: start.position(),
            opening: Opening::default(),
            checkpoints,
            upkeep: Upkeep::default(),
            page_requests: BTreeMap::new(),
            clients: Clients::default(),
            intake: Intake::default(),
            reads: Reads::default(),
            room: Room::default(),
            outside: Outside::default(),
            said_rejoining: false,
            faults: BTreeMap::new(),
            forked: None,
            unsettled: true,
            is_salvaging: false,
            traitor: treachery.map(|treachery| Traitor::new(treachery, notary.clone())),
            outputs: notice.map(Output::Notice).into_iter().collect(),
            notary,
        };
        replica.check_promises()?;
        replica.check_versions()?;
        replica.rotate_log();
        Ok(replica)
    }

    fn check_promises(&self) -> Result<(), Halt> {
        let has_gap = self.ordering.is_rejoining() || self.ordering.lags_its_records();
        match has_gap && !self.notary.quorums().has_spare() {
            true => Err(Halt::Lost("part of the log is missing, or damaged in both copies".into())),
            false => Ok(()),
        }
    }

    fn check_versions(&self) -> Result<(), Halt> {
        let lacking =
            versions::unsupported(self.executor.view(cluster::NAME), self.executor.services());
        lacking.map_or(Ok(()), |(service, version)| Err(Halt::Version(service, version)))
    }

    /// A delivered block that is still kept.
    pub fn entry(&self, position: u64) -> Option<&Entry> {
        self.ordering.entry(position)
    }

    /// A hash of the whole current state, for comparing replicas between checkpoints. It reads every
    /// page, and is None if one turns out to be damaged, which is then repaired as usual.
    pub fn scan_state(&self) -> Option<Digest> {
        let (state, mut hash) = (self.executor.state(), Transcript::new("quorate/1 scanned state"));
        state
            .scan(Default::default(), &[])
            .for_each(|(key, value)| _ = hash.field(&key).field(&value));
        self.is_serving().then(|| hash.digest())
    }

    /// Takes back evidence from an earlier life. Returns whether it proves what it says.
    pub fn recall(&mut self, fault: Fault) -> bool {
        let members = self.members();
        let holds = matches!(&fault.offence, Offence::Equivocation(proof) if proof.convicts(members, fault.node));
        self.faults.extend(holds.then_some((fault.node, fault)));
        holds
    }

    pub fn handle_peer_up(&mut self, node: NodeId) {
        self.tenure.linked.insert(node);
        self.ordering.handle_link_up(node);
    }

    pub fn handle_peer_down(&mut self, node: NodeId) {
        self.tenure.linked.remove(&node);
        self.ordering.handle_link_down(node);
    }

    /// The peer's link ended on something that was not a message.
    pub fn handle_peer_garbage(&mut self, node: NodeId) {
        self.accuse(node, Offence::Malformed);
    }

    /// `from` is a [contact](Self::contacts), known from the link. `generation` is its latest.
    pub fn handle_peer(&mut self, now: Now, from: NodeId, generation: u64, message: PeerMessage) {
        self.now = now;
        self.tell_lineage(from, generation);
        let mut checked = Ok(());
        match message {
            PeerMessage::Ordering(Message::Forward(bundle)) => self.handle_forward(from, bundle),
            PeerMessage::Lineage(successions) => self.handle_lineage(&successions),
            PeerMessage::FetchPages(wanted) => drop(self.page_requests.insert(from, wanted)),
            PeerMessage::Pages(pages) => {
                if let Some(transfer) = &mut self.upkeep.transfer {
                    checked = transfer.handle_pages(now.instant, from, pages);
                }
            }
            _ if generation != self.members().generation() => {}
            PeerMessage::Standby { stable, lacks_shares } => {
                self.handle_standby(from, stable, lacks_shares)
            }
            _ if self.members().get(from).is_none() => {}
            PeerMessage::Stable(stable) => checked = self.checkpoints.handle_stable(*stable),
            PeerMessage::Pieces(pieces) => self.handle_pieces(from, *pieces),
            _ if !self.is_ordering() => {}
            PeerMessage::Ordering(message) => self.ordering.handle_message(now, from, message),
            PeerMessage::Heartbeat(progress, stable) => {
                self.greet(from);
                self.ordering.handle_message(now, from, Message::Progress(progress));
                self.share_checkpoints(from, stable);
            }
            PeerMessage::Attest(checkpoint, signature) => {
                checked = self.checkpoints.handle_attestation(from, *checkpoint, signature);
            }
            PeerMessage::FetchShares { from: first } => {
                _ = self.opening.requests.insert(from, first)
            }
            PeerMessage::Shares(blocks) => self.opening.handle_shares(from, blocks, self.executed),
        }
        checked.unwrap_or_else(|offence| self.accuse(from, offence));
    }

    pub fn handle_client(&mut self, now: Now, client: ClientId, message: ToNode) {
        self.now = now;
        self.serve_client(client, message);
    }

    /// The last [`Output::Write`] is durable.
    pub fn handle_synced(&mut self) {
        self.outbox.log.handle_synced();
        self.room.handle_synced();
    }

    /// Does all that the inputs so far, and the time, call for. After an error, stop the node.
    pub fn advance(&mut self, now: Now) -> Result<(), Halt> {
        self.now = now;
        self.drain_ordering();
        self.ordering.set_paused(self.is_backlogged() || !self.is_ordering());
        self.ordering.catch_up(now);
        self.unsettled = false;
        self.execute()?;
        self.advance_tenure()?;
        if !self.is_salvaging {
            self.advance_keeper();
        }
        self.advance_upkeep()?;
        self.advance_opening();
        self.advance_room();
        self.admit_bundles();
        self.advance_clients();
        self.advance_reads();
        self.serve_pages();

        let is_current = self.is_serving() && self.executed == self.ordering.tip();
        self.ordering.set_deadline(is_current.then(|| self.executor.next_deadline()).flatten());
        if self.is_ordering() {
            self.ordering.set_paused(self.is_backlogged());
            self.ordering.advance(now);
        }
        self.drain_ordering();

        self.outbox.log.release(self.checkpoints.base().position());
        if let Some(write) = self.outbox.next_write(now.instant, || self.ordering.promises()) {
            self.emit(Output::Write(write));
        }
        let (is_rejoining, epoch) =
            (self.ordering.is_rejoining(), Epoch::count_of(self.ordering.epoch().number));
        if std::mem::replace(&mut self.said_rejoining, is_rejoining) != is_rejoining {
            self.emit(Output::Notice(if is_rejoining {
                Notice::Forgot
            } else {
                Notice::Rejoined { epoch }
            }));
        }
        self.forked.map_or(Ok(()), |position| Err(Halt::Forked(position)))
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front().or_else(|| self.traitor.as_mut()?.poll_output(self.now.instant))
    }

    pub fn poll_timeout(&self) -> Instant {
        let now = self.now.instant;
        let has_work = self.executed < self.ordering.tip() && !self.opening.is_paused();
        if self.unsettled || (has_work && self.can_execute()) {
            return now;
        }
        let timeouts = [
            self.outbox.poll_timeout(),
            self.upkeep.poll_timeout(now),
            self.clients.poll_timeout(),
            self.reads.poll_timeout(),
            self.opening.poll_timeout(),
            self.room.poll_timeout(),
            self.traitor.as_ref().and_then(Traitor::poll_timeout),
            self.tenure.poll_timeout(),
            self.keeper.poll_timeout(),
        ];
        let ordering = if self.is_ordering() { self.ordering.poll_timeout() } else { now + IDLE };
        timeouts.into_iter().flatten().fold(ordering, Instant::min)
    }

    fn is_backlogged(&self) -> bool {
        let unexecuted = (self.executed + 1..).map_while(|position| self.ordering.entry(position));
        let mut totals = unexecuted.scan(self.outbox.log.unwritten_bytes(), |total, entry| {
            *total += entry.weight() + BLOCK_OVERHEAD;
            Some(*total)
        });
        !self.is_serving()
            || self.room.is_full()
            || self.outbox.log.unwritten_bytes() >= BACKLOG_BYTES
            || totals.any(|total| total >= BACKLOG_BYTES)
    }

    fn execute(&mut self) -> Result<(), Halt> {
        let mut spent = 0;
        while spent < TURN_BYTES
            && self.can_execute()
            && !(self.is_salvaging && takeover::is_due(self.executor.view(cluster::NAME)))
            && let Some(entry) = self.ordering.entry(self.executed + 1).cloned()
        {
            let (header, bundles) = (entry.block().header(), entry.block().bundles());
            let Some(opened) = self.open_seals(entry.block()) else { break };
            // Upkeep finds the unreadable page, and nothing of this block gets out.
            let Ok(executed) = self.executor.execute(header.slot, header.time, bundles, &opened)
            else {
                break;
            };
            let (is_news, wants_checkpoint) =
                (executed.changed.contains(cluster::NAME), executed.wants_checkpoint);
            let is_last = is_news && takeover::is_due(self.executor.view(cluster::NAME));
            if is_news {
                self.check_versions()?;
                self.keeper.stir();
            }
            self.executed = header.slot;
            self.outside.changed.extend(&executed.changed);
            self.answer(bundles, executed);
            if entry.anchor().epoch.root.slot == header.slot {
                self.emit(Output::Notice(Notice::Epoch(entry.anchor().epoch)));
            }
            spent += entry.weight() + BLOCK_OVERHEAD;
            match is_last {
                true if self.is_salvaging
                    && entry.anchor().epoch.generation() == self.members().generation() => {}
                true => self.found(entry.anchor()),
                // Alone, it could make none of them stable, and would soon have to stop.
                false if self.is_salvaging => {}
                false => {
                    self.count_toward_checkpoint(entry.anchor(), entry.weight(), wants_checkpoint)
                }
            }
        }
        Ok(())
    }

    /// Adds the founding block to the `last` of this generation. Nothing more is executed in it.
    fn found(&mut self, last: Anchor) {
        let Ok(executed) = self.executor.found(last.header.slot + 1, last.header.time) else {
            return;
        };
        let Some(roll) = self.look(cluster::NAME, Roll::read).flatten() else { return };
        self.executed += 1;
        self.outside.changed.extend(&executed.changed);
        self.answer(&[], executed);
        self.count_toward_checkpoint(last.founding(&roll.members, roll.fingerprint()), 0, true);
    }

    /// Carries out ordering's outputs, and sends the promises that have become durable.
    fn drain_ordering(&mut self) {
        loop {
            self.take_ordering_outputs();
            let Some((target, message)) = self.outbox.release() else { return };
            self.send(target, message);
        }
    }

    fn take_ordering_outputs(&mut self) {
        while let Some(output) = self.ordering.poll_output() {
            match output {
                ordering::Output::Record(record) => self.outbox.log.append(&record),
                ordering::Output::Send(target, message) => self.outbox.hold(target, message),
                ordering::Output::SendNow(target, message) => self.send(target, message),
                ordering::Output::Fault(Fault { node, offence }) => self.accuse(node, offence),
                ordering::Output::Forked { slot } => self.forked = Some(slot),
            }
        }
    }

    fn send(&mut self, target: Target, message: Message) {
        let me = self.notary.me();
        if !self.is_ordering() {
            return;
        } else if target.includes(me, me) {
            self.ordering.handle_message(self.now, me, message.clone());
            self.unsettled = true;
        }
        let message = match message {
            Message::Progress(progress) => {
                PeerMessage::Heartbeat(progress, self.checkpoints.latest().checkpoint.position())
            }
            other => PeerMessage::Ordering(other),
        };
        match target {
            Target::Node(node) if node == me => {}
            Target::Node(_) => self.emit(Output::Peer(target, message)),
            Target::All | Target::Peers => self.emit(Output::Peer(Target::Peers, message)),
        }
    }

    fn rotate_log(&mut self) {
        // One that stands by may not have replayed its records, so it cannot restate them.
        if !self.is_ordering() {
            return;
        }
        // Records that ordering has yet to hand over belong before the restatement.
        self.take_ordering_outputs();
        self.outbox.log.rotate(self.ordering.tip(), self.ordering.restate());
    }

    /// The node has seen `offence` for itself, on a link or in a service's state.
    pub fn accuse(&mut self, node: NodeId, offence: Offence) {
        let is_proof = |offence: &Offence| matches!(offence, Offence::Equivocation(_));
        if self
            .faults
            .get(&node)
            .is_none_or(|known| is_proof(&offence) && !is_proof(&known.offence))
        {
            let fault = Fault { node, offence };
            self.faults.insert(node, fault.clone());
            self.keeper.stir();
            self.emit(Output::Notice(Notice::Fault(fault)));
        }
    }

    fn emit(&mut self, output: Output) {
        match &mut self.traitor {
            Some(traitor) => traitor.distort(self.now.instant, output, &mut self.outputs),
            None => self.outputs.push_back(output),
        }
    }
}
