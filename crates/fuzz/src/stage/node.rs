//! One replica, on a disk in memory that finishes everything at once.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use quorate_crypto::Entropy;
use quorate_protocol::{Instant, NodeId, Now, Target};
use quorate_replica::{
    ClientId, Halt, Notice, Output, PeerMessage, Replica, Services, Setup,
    cluster::{Keyring, Lineage, Vault},
    state::{Change, MemoryStorage, Storage, StorageError},
    wal::Write,
    wire::{ToClient, ToNode},
};
use quorate_services::{exchange::Arbiter, store::Store};

use super::{Cast, DAWN};

/// Every node has a link from the administrator, and from no other client.
const CLIENT: ClientId = ClientId(1);
/// A node that is given a state that it can never read would go on fetching it for ever.
const MAX_TURNS: usize = 32;

#[derive(Clone, Debug)]
pub(crate) enum Input {
    Peer(NodeId, PeerMessage),
    Client(ToNode),
    Wait(Duration),
}

/// No input can forge a succession, so only a cast that reshares may change its keys.
#[derive(Debug)]
struct Safe {
    may_change: bool,
    entropy: Mutex<Entropy>,
}

impl Vault for Safe {
    fn keep(&self, _: &Keyring, _: &Lineage) -> Result<(), StorageError> {
        self.may_change.then_some(()).ok_or(StorageError::Failed("the keys have changed".into()))
    }

    fn random(&self) -> [u8; 32] {
        self.entropy.lock().expect("a panic ends the run").bytes()
    }
}

pub(crate) fn services() -> Services {
    Services::default().with(Store).with(Arbiter)
}

pub(crate) struct Disk {
    pub(crate) storage: Arc<MemoryStorage>,
    /// None is ever released, so the log also goes with any earlier state.
    pub(crate) segments: BTreeMap<u64, Vec<u8>>,
}

impl Disk {
    pub(crate) fn new(cast: &Cast, node: NodeId) -> Self {
        let mut disk = Self { storage: Arc::default(), segments: BTreeMap::new() };
        let first = Replica::format(
            disk.storage.clone(),
            cast.members(),
            cast.keyring(node),
            &cast.genesis,
        );
        disk.write(first.expect("memory does not fail"));
        disk
    }

    fn write(&mut self, write: Write) {
        let file = self.segments.entry(write.segment).or_default();
        file.truncate(usize::try_from(write.offset).expect("segments are small"));
        file.extend(write.bytes);
    }

    pub(crate) fn commit(&self, change: Change) {
        self.storage.commit(change).expect("memory does not fail");
    }

    pub(crate) fn notes(&self) -> Vec<(String, Vec<u8>)> {
        self.storage.notes().expect("memory does not fail")
    }

    pub(crate) fn copy(&self) -> Self {
        let ids = self.storage.pages_since(0).expect("memory does not fail").into_iter();
        let put_pages = ids.filter_map(|id| Some((id, self.storage.page(id).ok()??))).collect();
        let notes = self.notes().into_iter().map(|(name, note)| (name, Some(note))).collect();
        let copy = Self { storage: Arc::default(), segments: self.segments.clone() };
        copy.commit(Change { put_pages, notes, ..Change::default() });
        copy
    }
}

pub(crate) struct Node {
    pub(crate) replica: Replica,
    pub(crate) disk: Disk,
    time: Duration,
    pub(crate) sent: Vec<(Target, PeerMessage)>,
    pub(crate) replies: Vec<ToClient>,
    pub(crate) notices: Vec<Notice>,
}

impl Node {
    pub(crate) fn new(cast: &Cast, node: NodeId) -> Self {
        Self::open(cast, node, Disk::new(cast, node)).expect("a new disk opens")
    }

    pub(crate) fn open(cast: &Cast, node: NodeId, disk: Disk) -> Result<Self, Halt> {
        let entropy = Entropy::from_seed([node.0 as u8; 32]).into();
        let setup = Setup {
            members: cast.members().clone(),
            keyring: cast.keyring(node).clone(),
            lineage: Lineage::default(),
            vault: Arc::new(Safe { may_change: cast.may_reshare, entropy }),
            genesis: cast.genesis.clone(),
            ordering: Default::default(),
            services: services(),
            storage: disk.storage.clone(),
            cache_bytes: 1 << 20,
            treachery: None,
        };
        let (time, segments) = (Duration::ZERO, disk.segments.clone().into_iter().collect());
        let mut replica = Replica::open(setup, segments, now(time))?;
        replica.handle_client_up(CLIENT, cast.admin.public());
        cast.notary(node).peers().for_each(|peer| replica.handle_peer_up(peer));
        let (sent, replies, notices) = Default::default();
        let mut node = Self { replica, disk, time, sent, replies, notices };
        node.settle().map(|()| node)
    }

    /// Takes an input, and does all that follows from it.
    pub(crate) fn give(&mut self, input: Input) -> Result<(), Halt> {
        match input {
            Input::Peer(from, message) => {
                self.replica.handle_peer(now(self.time), from, 0, message)
            }
            Input::Client(message) => self.replica.handle_client(now(self.time), CLIENT, message),
            Input::Wait(duration) => self.time += duration,
        }
        self.settle()
    }

    /// For an input that gives no reason to halt.
    pub(crate) fn survive(&mut self, input: Input) {
        self.give(input).expect("the node goes on");
    }

    pub(crate) fn position(&self) -> u64 {
        self.replica.status().position
    }

    fn settle(&mut self) -> Result<(), Halt> {
        for _ in 0..MAX_TURNS {
            self.replica.advance(now(self.time))?;
            let mut is_busy = false;
            while let Some(output) = self.replica.poll_output() {
                is_busy |= matches!(output, Output::Write(_) | Output::Job(_));
                match output {
                    Output::Peer(target, message) => self.sent.push((target, message)),
                    Output::Client(_, reply) => self.replies.push(reply),
                    Output::Notice(notice) => self.notices.push(notice),
                    Output::Job(job) => self.replica.handle_job(job.run())?,
                    Output::Write(write) => {
                        self.disk.write(write);
                        self.replica.handle_synced();
                    }
                }
            }
            if !is_busy && self.replica.poll_timeout() > Instant(self.time) {
                break;
            }
        }
        Ok(())
    }
}

fn now(time: Duration) -> Now {
    Now { instant: Instant(time), clock: DAWN + time }
}
