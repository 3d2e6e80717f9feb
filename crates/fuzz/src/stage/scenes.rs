//! Honest runs of four nodes, recorded once and replayed to one node at a time.

use std::{collections::BTreeMap, sync::LazyLock, time::Duration};

use quorate_protocol::{
    NodeId, codec,
    ordering::{BlockId, Message},
};
use quorate_replica::{
    Notice, PeerMessage, cluster,
    wire::{self, ToNode},
};
use quorate_services::store::{Operation, Request};

use super::{Cast, Disk, FOUR, Input, Node, RESHARING, store_calls};
use crate::input::pinned;

/// What one node heard in a run, and what came of it.
pub(crate) struct Scene {
    pub(crate) cast: &'static Cast,
    pub(crate) node: NodeId,
    pub(crate) inputs: Vec<Input>,
    pub(crate) disk: Disk,
    /// The blocks that it delivered, by position.
    pub(crate) log: BTreeMap<u64, BlockId>,
}

/// Each run has its own keys. Otherwise a splice of two would show honest nodes equivocating.
static OTHERS: LazyLock<[Cast; 2]> = LazyLock::new(|| [3, 4].map(|seed| Cast::new(4, 1, seed)));

/// A leader, a follower, a node in a recovery round, and one that fetches a checkpoint.
pub(crate) static SCENES: LazyLock<[Scene; 4]> = LazyLock::new(|| {
    let mut steady = Run::new(&FOUR);
    (0..4).for_each(|_| steady.submit());
    steady.wait(60);

    let mut recovery = Run::new(&OTHERS[0]);
    recovery.absent = Some(NodeId(4));
    recovery.submit();
    recovery.wait(10);
    recovery.absent = Some(NodeId(1));
    recovery.submit();
    [600, 600, 60].into_iter().for_each(|millis| recovery.wait(millis));
    assert!(recovery.saw(2, |notice| matches!(notice, Notice::Epoch(_))));

    let mut late = Run::new(&OTHERS[1]);
    late.absent = Some(NodeId(4));
    for _ in 0..7 {
        late.submit();
        late.wait(10);
    }
    late.absent = None;
    [400, 400, 100].into_iter().for_each(|millis| late.wait(millis));
    assert!(late.saw(4, |notice| matches!(notice, Notice::Transferred { .. })));

    [steady.scene(1), steady.scene(2), recovery.scene(2), late.scene(4)]
});

/// The requests of a refresh in the order of their first sending, each with its signer's number.
pub(crate) fn record_refresh() -> Vec<(u8, cluster::Request)> {
    let (mut run, refresh) = (Run::new(&RESHARING), cluster::Request::Change(Default::default()));
    let (service, payload) = (cluster::NAME, &codec::encode(&refresh));
    let request = wire::Request { service, caller: None, idempotency_key: None, payload };
    let bundle = RESHARING.bundle(1, codec::encode(&request).into());
    run.give_all(&Input::Client(ToNode::Submit(bundle)));
    (0..4).for_each(|_| run.wait(10));
    let mut calls = vec![(0, refresh)];
    for (from, message) in &run.messages {
        if let PeerMessage::Ordering(Message::Forward(bundle)) = message {
            let requests = wire::Request::split(bundle.requests()).expect("the nodes are honest");
            let words = requests.iter().filter_map(|it| codec::decode(it.payload).ok());
            calls.extend(words.map(|word| (from.0 as u8, word)));
        }
    }
    calls
}

impl Scene {
    pub(crate) fn chosen_by(byte: u8) -> &'static Self {
        &SCENES[usize::from(byte) % SCENES.len()]
    }

    /// The node as it was after so many inputs, and those still to come.
    pub(crate) fn replay(&self, steps: usize) -> (Node, &[Input]) {
        let (past, future) = self.inputs.split_at(steps % (self.inputs.len() + 1));
        let mut node = Node::new(self.cast, self.node);
        past.iter().for_each(|input| node.survive(input.clone()));
        (node, future)
    }

    /// Whatever `node` has been through, it must not have delivered a rival of a recorded block.
    pub(crate) fn check_log(&self, node: &Node) {
        for (position, id) in &self.log {
            let found = node.replica.entry(*position).map(|entry| entry.block().id());
            assert!(found.is_none_or(|found| found == *id), "{found:?} in place of {id:?}");
        }
    }
}

struct Run {
    cast: &'static Cast,
    nodes: BTreeMap<NodeId, Node>,
    inputs: BTreeMap<NodeId, Vec<Input>>,
    messages: Vec<(NodeId, PeerMessage)>,
    log: BTreeMap<u64, BlockId>,
    /// It is given no input, and so says nothing.
    absent: Option<NodeId>,
    bundles: usize,
}

impl Run {
    fn new(cast: &'static Cast) -> Self {
        let nodes = cast.members().ids().map(|id| (id, Node::new(cast, id))).collect();
        let (inputs, messages, log) = Default::default();
        let mut run = Self { cast, nodes, inputs, messages, log, absent: None, bundles: 0 };
        run.exchange();
        run
    }

    /// Two of the pinned requests, which build on each other, and a key of its own.
    fn submit(&mut self) {
        let mut calls: Vec<_> = pinned("request").into_iter().skip(2 * self.bundles).collect();
        calls.truncate(2);
        calls.push(codec::encode(&Request::from(Operation::put(self.bundles.to_string(), "v"))));
        self.bundles += 1;
        let bundle = self.cast.bundle(self.bundles as u64, store_calls(&calls));
        self.give_all(&Input::Client(ToNode::Submit(bundle)));
    }

    fn wait(&mut self, millis: u64) {
        self.give_all(&Input::Wait(Duration::from_millis(millis)));
    }

    fn give_all(&mut self, input: &Input) {
        self.cast.members().ids().for_each(|id| self.give(id, input.clone()));
        self.exchange();
    }

    fn give(&mut self, id: NodeId, input: Input) {
        if Some(id) != self.absent {
            self.inputs.entry(id).or_default().push(input.clone());
            let node = self.nodes.get_mut(&id).expect("a member");
            node.survive(input);
            let entries = (1..=node.position()).filter_map(|position| node.replica.entry(position));
            self.log.extend(entries.map(|entry| (entry.block().id().slot, entry.block().id())));
        }
    }

    /// Carries messages until there are none.
    fn exchange(&mut self) {
        while self.nodes.values().any(|node| !node.sent.is_empty()) {
            for from in self.cast.members().ids() {
                let sent = std::mem::take(&mut self.nodes.get_mut(&from).expect("a member").sent);
                for (target, message) in sent {
                    for to in self.cast.members().ids().filter(|to| target.includes(from, *to)) {
                        self.give(to, Input::Peer(from, message.clone()));
                    }
                    self.messages.push((from, message));
                }
            }
        }
    }

    fn saw(&self, node: u16, wanted: fn(&Notice) -> bool) -> bool {
        self.nodes[&NodeId(node)].notices.iter().any(wanted)
    }

    fn scene(&self, node: u16) -> Scene {
        let node = NodeId(node);
        let (inputs, disk) = (self.inputs[&node].clone(), self.nodes[&node].disk.copy());
        Scene { cast: self.cast, node, inputs, disk, log: self.log.clone() }
    }
}
