//! A client's link to each node.

use std::collections::{BTreeMap, BTreeSet};

use quorate_crypto::PublicKey;
use quorate_protocol::NodeId;
use quorate_replica::wire::{ToClient, ToNode};
use tokio::{
    sync::mpsc,
    task::{AbortHandle, JoinSet},
};

use crate::{
    config::{Address, ClientConfig},
    dispatch::MAX_CLOCK_SKEW,
    link::{Dialler, Event, Frame, LinkError, Sender},
};

pub(super) type LinkEvent = (NodeId, Event<ToClient>);

pub(super) struct Links {
    dialled: BTreeMap<NodeId, Dialled>,
    /// A node is absent until its first attempt ends.
    states: BTreeMap<NodeId, Result<Sender, LinkError>>,
    /// Each with the keys between which it was dialled.
    events: mpsc::UnboundedReceiver<(Ends, LinkEvent)>,
    report: mpsc::UnboundedSender<(Ends, LinkEvent)>,
    diallers: JoinSet<()>,
}

type Ends = [PublicKey; 2];

struct Dialled {
    address: Address,
    ends: Ends,
    task: AbortHandle,
}

impl Links {
    pub(super) fn dial(config: &ClientConfig) -> Self {
        let ((report, events), (dialled, states, diallers)) =
            (mpsc::unbounded_channel(), Default::default());
        let mut links = Self { dialled, states, events, report, diallers };
        links.redial(config);
        links
    }

    /// Keeps the links whose keys are still right. Returns the nodes of those that it has ended.
    pub(super) fn redial(
        &mut self,
        ClientConfig { cluster, secret }: &ClientConfig,
    ) -> Vec<NodeId> {
        let ends = |node| cluster.members.get(node).map(|it| [secret.public(), it.key]);
        let stale = self.dialled.extract_if(.., |node, it| ends(*node) != Some(it.ends));
        let ended: Vec<NodeId> = stale.inspect(|it| it.1.task.abort()).map(|it| it.0).collect();
        self.states.retain(|node, _| !ended.contains(node));
        while self.diallers.try_join_next().is_some() {}
        for (node, address, member) in cluster.nodes() {
            let (ends, report) = ([secret.public(), member.key], self.report.clone());
            self.dialled.entry(node).or_insert_with(|| {
                let dialler = Dialler::new(
                    secret,
                    cluster.members.cluster(),
                    member.key,
                    address.clone(),
                    MAX_CLOCK_SKEW,
                );
                let task = self
                    .diallers
                    .spawn(dialler.follow(move |event| drop(report.send((ends, (node, event))))));
                Dialled { address: address.clone(), ends, task }
            });
        }
        ended
    }

    pub(super) async fn next(&mut self) -> LinkEvent {
        loop {
            let (ends, event) = self.events.recv().await.expect("this has a sender too");
            if self.dialled.get(&event.0).is_some_and(|it| it.ends == ends) {
                return event;
            }
        }
    }

    pub(super) fn set(&mut self, node: NodeId, state: Result<Sender, LinkError>) {
        self.states.insert(node, state);
    }

    pub(super) fn send(&self, node: NodeId, message: &ToNode) {
        if let Some(Ok(sender)) = self.states.get(&node) {
            sender.send(Frame::new(message));
        }
    }

    pub(super) fn broadcast(&self, message: &ToNode) {
        let frame = Frame::new(message);
        self.states.values().flatten().for_each(|sender| sender.send(frame.clone()));
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.dialled.keys().copied()
    }

    pub(super) fn is_up(&self, node: NodeId) -> bool {
        self.states.get(&node).is_some_and(Result::is_ok)
    }

    pub(super) fn any_up(&self) -> bool {
        self.states.values().any(Result::is_ok)
    }

    pub(super) fn all_tried(&self) -> bool {
        self.states.len() == self.dialled.len()
    }

    /// Why the link is down, if it is known to be.
    pub(super) fn failure(&self, node: NodeId) -> Option<&LinkError> {
        self.states.get(&node)?.as_ref().err()
    }

    /// The links that are down, grouped by cause. Empty if there are none.
    pub(super) fn describe_failures(&self) -> String {
        let mut causes: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for (node, Dialled { address, .. }) in &self.dialled {
            let cause = match self.states.get(node) {
                Some(Ok(_)) => continue,
                Some(Err(error)) => error.to_string(),
                None => LinkError::Silent.to_string(),
            };
            causes.entry(cause).or_default().push(format!("node {node} at {address}"));
        }
        let describe =
            |(cause, nodes): (String, Vec<String>)| format!("{}: {cause}", nodes.join(", "));
        causes.into_iter().map(describe).collect::<Vec<_>>().join("; ")
    }

    /// Returns when every link has sent what it had queued.
    pub(super) async fn close(&mut self) {
        let states = std::mem::take(&mut self.states).into_iter();
        let mut open: BTreeSet<NodeId> =
            states.filter(|(_, s)| s.is_ok()).map(|(n, _)| n).collect();
        while !open.is_empty() {
            if let (node, Event::Down(_)) = self.next().await {
                open.remove(&node);
            }
        }
    }
}
