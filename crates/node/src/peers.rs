//! A node's links to its peers, which change with the members. Each pair has one, which the higher
//! number dials.

use std::{collections::BTreeMap, time::Duration};

use quorate_client::{
    config::Cluster,
    link::{Acceptor, Dialler, Frame, Sender},
};
use quorate_crypto::{PublicKey, SecretKey};
use quorate_protocol::{NodeId, Target};
use quorate_replica::Contact;
use tokio::{
    sync::{mpsc, watch},
    task::AbortHandle,
};

use crate::{
    driver::{Input, LinkId},
    listener::Admitted,
};

#[derive(Debug)]
struct Peer {
    key: PublicKey,
    dialler: Option<AbortHandle>,
    link: Option<(LinkId, Sender)>,
    /// The last thing said of it while it is down, so that it is not said at every attempt.
    trouble: Option<String>,
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.dialler.iter().for_each(AbortHandle::abort);
        self.link.take().into_iter().for_each(|(_, sender)| sender.abort());
    }
}

#[derive(Debug)]
pub(crate) struct Peers {
    me: NodeId,
    key: PublicKey,
    acceptor: watch::Sender<Acceptor>,
    all: BTreeMap<NodeId, Peer>,
    inputs: mpsc::UnboundedSender<Input>,
}

impl Peers {
    pub(crate) fn new(
        me: NodeId,
        key: PublicKey,
        acceptor: watch::Sender<Acceptor>,
        inputs: mpsc::UnboundedSender<Input>,
    ) -> Self {
        Self { me, key, acceptor, all: BTreeMap::new(), inputs }
    }

    /// Ends the links under keys that no longer count, and returns whose they were.
    pub(crate) fn keep_to(
        &mut self,
        contacts: &BTreeMap<NodeId, Contact>,
        key: &SecretKey,
        cluster: &Cluster,
        admitted: &Admitted,
    ) -> Vec<NodeId> {
        let (identity, has_rotated) = (cluster.members.cluster(), self.key != key.public());
        if has_rotated {
            self.key = key.public();
            self.acceptor.send_replace(admitted.acceptor(key, identity));
        }
        let is_stale = |node: &NodeId, peer: &mut Peer| {
            has_rotated || contacts.get(node).is_none_or(|it| it.key != peer.key)
        };
        let ended = self
            .all
            .extract_if(.., is_stale)
            .filter(|it| it.1.link.is_some())
            .map(|it| it.0)
            .collect();
        for (&node, contact) in contacts {
            let dial = || {
                let address = cluster
                    .addresses
                    .get(&node)
                    .or(contact.address.as_ref())
                    .filter(|_| node < self.me)?;
                let dialler =
                    Dialler::new(key, identity, contact.key, address.clone(), Duration::MAX);
                let (inputs, from) = (self.inputs.clone(), (node, contact.key));
                let report =
                    move |event| drop(inputs.send(Input::Peer(from, LinkId::Dialled, event)));
                Some(tokio::spawn(dialler.maintain(report)).abort_handle())
            };
            let peer = || Peer { key: contact.key, dialler: dial(), link: None, trouble: None };
            self.all.entry(node).or_insert_with(peer);
        }
        ended
    }

    /// Whether that key is still that node's.
    pub(crate) fn knows(&self, (node, key): (NodeId, PublicKey)) -> bool {
        self.all.get(&node).is_some_and(|peer| peer.key == key)
    }

    pub(crate) fn handle_up(&mut self, node: NodeId, link: LinkId, sender: Sender) {
        tracing::info!(node = self.me.0, "linked to node {node}");
        let Some(peer) = self.all.get_mut(&node) else { return };
        peer.trouble = None;
        // Or a peer could keep any number of old links alive by not reading them.
        peer.link.replace((link, sender)).into_iter().for_each(|(_, replaced)| replaced.abort());
    }

    /// Returns whether that was its current link.
    pub(crate) fn handle_down(&mut self, node: NodeId, link: LinkId, trouble: String) -> bool {
        let Some(peer) = self.all.get_mut(&node) else { return false };
        let was_current = peer.link.take_if(|current| current.0 == link).is_some();
        if peer.link.is_none() && peer.trouble.as_ref() != Some(&trouble) {
            tracing::info!(node = self.me.0, "no link to node {node}: {trouble}");
            peer.trouble = Some(trouble);
        }
        was_current
    }

    pub(crate) fn send(&self, target: Target, frame: &Frame) {
        let peers = self.all.iter().filter(|(node, _)| target.includes(self.me, **node));
        peers
            .filter_map(|(_, peer)| peer.link.as_ref())
            .for_each(|(_, sender)| sender.send(frame.clone()));
    }
}
