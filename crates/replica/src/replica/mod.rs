//! The replica: ordering, the write-ahead log, execution and checkpoints, joined together.
//!
//! # Driving it
//!
//! Pass in any number of inputs with the `handle_` methods, call [`Replica::advance`], and carry
//! out every [`Output`]. Advance again no later than [`Replica::poll_timeout`]. The more inputs go
//! into one turn, the more share a block and a sync.

mod clients;
mod message;
mod outbox;
mod polls;
mod upkeep;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use clients::Clients;
pub use message::{ClientId, Halt, Notice, Output, PeerMessage};
use outbox::Outbox;
use quorate_crypto::Digest;
use quorate_protocol::{
    Fault, Instant, Members, NodeId, Notary, Now, Offence, Target,
    ordering::{self, Entry, Message, Ordering},
};
use upkeep::Upkeep;

use crate::{
    Genesis, Services, Treachery,
    checkpoint::{self, Checkpoints, Identity},
    execution::Executor,
    state::{PageRef, State, Storage, StorageError, tree::Pages},
    traitor::Traitor,
    wal::{self, Segment},
    wire::ToNode,
};

/// One turn executes about this much, so that a backlog does not silence the node.
const TURN_BYTES: usize = 512 * 1024;
const BLOCK_OVERHEAD: usize = 8 * 1024;
/// Ordering pauses while this much is delivered and not executed, or recorded and not written.
const BACKLOG_BYTES: usize = 8 << 20;

/// What a replica is made of.
#[derive(Clone, Debug)]
pub struct Setup {
    pub notary: Notary,
    pub ordering: ordering::Config,
    pub services: Services,
    pub storage: Arc<dyn Storage>,
    /// How much of the state is kept in memory.
    pub cache_bytes: usize,
    /// For showing that the other nodes survive it.
    pub treachery: Option<Treachery>,
}

#[derive(Debug)]
pub struct Replica {
    notary: Notary,
    fast_lane: bool,
    now: Now,
    ordering: Ordering,
    outbox: Outbox,
    services: Services,
    pages: Pages,
    executor: Executor,
    /// The position of the last block executed.
    executed: u64,
    checkpoints: Checkpoints,
    upkeep: Upkeep,
    /// Each peer's latest. One a turn is served, however many it sends.
    page_requests: BTreeMap<NodeId, Vec<PageRef>>,
    clients: Clients,
    /// The gravest thing known of each node.
    faults: BTreeMap<NodeId, Fault>,
    forked: Option<u64>,
    /// Ordering has had an input since it last delivered.
    unsettled: bool,
    traitor: Option<Traitor>,
    outputs: VecDeque<Output>,
}

impl Replica {
    /// Writes genesis into empty storage, and returns the log's first batch.
    ///
    /// So a replica never starts from nothing, and missing data always means loss. `salt` is
    /// random and secret.
    pub fn format(
        storage: Arc<dyn Storage>,
        members: &Members,
        node: NodeId,
        genesis: &Genesis,
        salt: Digest,
    ) -> Result<wal::Write, StorageError> {
        let identity = Identity { cluster: members.cluster(), node, salt };
        checkpoint::format(&Pages::new(storage, 0), members, &identity, genesis)
            .map_err(|error| StorageError(error.to_string()))?;
        let mut log = wal::Writer::new(salt);
        log.rotate(0, std::iter::empty());
        Ok(log.next_write().expect("a segment was just begun"))
    }

    /// Starts from storage and the log's segments, which are in order and durable.
    pub fn open(setup: Setup, segments: Vec<Segment>, now: Now) -> Result<Self, Halt> {
        let Setup { notary, ordering: config, services, storage, cache_bytes, treachery } = setup;
        let (identity, base) = checkpoint::open(storage.as_ref())?;
        if identity.cluster != notary.members().cluster() {
            return Err(Halt::OtherCluster);
        } else if identity.node != notary.me() {
            return Err(Halt::OtherNode(identity.node));
        }
        let start = base.checkpoint;
        let (records, log) = wal::read(identity.salt, &segments, start.position())
            .map_err(|lost| Halt::Lost(lost.to_string()))?;
        drop(segments);
        let ordering = Ordering::restore(notary.clone(), config, start.anchor, records, now)
            .map_err(|missing| Halt::Lost(missing.to_string()))?;
        let pages = Pages::new(storage, cache_bytes);
        let mut replica = Self {
            fast_lane: config.fast_lane,
            now,
            ordering,
            outbox: Outbox::new(notary.me(), log),
            executor: Executor::new(services.clone(), State::new(pages.clone(), start.root)),
            services,
            pages,
            executed: start.position(),
            checkpoints: Checkpoints::new(notary.clone(), base),
            upkeep: Upkeep::default(),
            page_requests: BTreeMap::new(),
            clients: Clients::default(),
            faults: BTreeMap::new(),
            forked: None,
            unsettled: true,
            traitor: treachery.map(|treachery| Traitor::new(treachery, notary.clone())),
            outputs: VecDeque::new(),
            notary,
        };
        replica.rotate_log();
        Ok(replica)
    }

    /// A delivered block that is still kept.
    pub fn entry(&self, position: u64) -> Option<&Entry> {
        self.ordering.entry(position)
    }

    pub fn handle_peer_up(&mut self, node: NodeId) {
        self.ordering.handle_link_up(node);
    }

    pub fn handle_peer_down(&mut self, node: NodeId) {
        self.ordering.handle_link_down(node);
    }

    /// The peer's link ended on something that was not a message.
    pub fn handle_peer_garbage(&mut self, node: NodeId) {
        self.accuse(node, Offence::Malformed);
    }

    /// `from` is another member, known from the link.
    pub fn handle_peer(&mut self, now: Now, from: NodeId, message: PeerMessage) {
        self.now = now;
        let mut checked = Ok(());
        match message {
            PeerMessage::Ordering(Message::Forward(bundle)) => self.handle_forward(from, bundle),
            PeerMessage::Ordering(message) => self.ordering.handle_message(now, from, message),
            PeerMessage::Heartbeat(progress, stable) => {
                self.ordering.handle_message(now, from, Message::Progress(progress));
                self.share_checkpoints(from, stable);
            }
            PeerMessage::Attest(checkpoint, signature) => {
                checked = self.checkpoints.handle_attestation(from, *checkpoint, signature);
            }
            PeerMessage::Stable(stable) => checked = self.checkpoints.handle_stable(*stable),
            PeerMessage::FetchPages(wanted) => drop(self.page_requests.insert(from, wanted)),
            PeerMessage::Pages(pages) => {
                if let Some(transfer) = &mut self.upkeep.transfer {
                    checked = transfer.handle_pages(now.instant, from, pages);
                }
            }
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
    }

    /// Does all that the inputs so far, and the time, call for. After an error, stop the node.
    pub fn advance(&mut self, now: Now) -> Result<(), Halt> {
        self.now = now;
        self.drain_ordering();
        self.ordering.set_paused(self.is_backlogged());
        self.ordering.catch_up(now);
        self.unsettled = false;
        self.execute();
        self.advance_upkeep()?;
        self.advance_clients();
        self.serve_pages();

        let is_current = self.is_serving() && self.executed == self.ordering.tip();
        self.ordering.set_deadline(is_current.then(|| self.executor.next_deadline()).flatten());
        self.ordering.set_paused(self.is_backlogged());
        self.ordering.advance(now);
        self.drain_ordering();

        self.outbox.log.release(self.checkpoints.base().position());
        if let Some(write) = self.outbox.next_write(now.instant) {
            self.emit(Output::Write(write));
        }
        self.forked.map_or(Ok(()), |position| Err(Halt::Forked(position)))
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front().or_else(|| self.traitor.as_mut()?.poll_output(self.now.instant))
    }

    pub fn poll_timeout(&self) -> Instant {
        let now = self.now.instant;
        if self.unsettled || (self.executed < self.ordering.tip() && self.can_execute()) {
            return now;
        }
        let timeouts = [
            self.outbox.poll_timeout(),
            self.upkeep.poll_timeout(now),
            self.clients.poll_timeout(),
            self.traitor.as_ref().and_then(Traitor::poll_timeout),
        ];
        timeouts.into_iter().flatten().fold(self.ordering.poll_timeout(), Instant::min)
    }

    fn is_backlogged(&self) -> bool {
        let unexecuted = (self.executed + 1..).map_while(|position| self.ordering.entry(position));
        let mut totals = unexecuted.scan(self.outbox.log.unwritten_bytes(), |total, entry| {
            *total += entry.weight() + BLOCK_OVERHEAD;
            Some(*total)
        });
        !self.is_serving()
            || self.outbox.log.unwritten_bytes() >= BACKLOG_BYTES
            || totals.any(|total| total >= BACKLOG_BYTES)
    }

    fn execute(&mut self) {
        let mut spent = 0;
        while spent < TURN_BYTES
            && self.can_execute()
            && let Some(entry) = self.ordering.entry(self.executed + 1).cloned()
        {
            let (header, bundles) = (entry.block().header(), entry.block().bundles());
            // Upkeep finds the unreadable page, and nothing of this block gets out.
            let Ok(executed) = self.executor.execute(header.slot, header.time, bundles) else {
                return;
            };
            self.executed = header.slot;
            self.answer(bundles, executed);
            if entry.anchor().epoch.root.slot == header.slot {
                self.emit(Output::Notice(Notice::Epoch(entry.anchor().epoch)));
            }
            spent += entry.weight() + BLOCK_OVERHEAD;
            self.count_toward_checkpoint(entry.anchor(), entry.weight());
        }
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
        if target.includes(me, me) {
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
        // Records that ordering has yet to hand over belong before the restatement.
        self.take_ordering_outputs();
        self.outbox.log.rotate(self.ordering.tip(), self.ordering.restate());
    }

    fn accuse(&mut self, node: NodeId, offence: Offence) {
        let is_proof = |offence: &Offence| matches!(offence, Offence::Equivocation(_));
        if self
            .faults
            .get(&node)
            .is_none_or(|known| is_proof(&offence) && !is_proof(&known.offence))
        {
            let fault = Fault { node, offence };
            self.faults.insert(node, fault.clone());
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
