//! What the driver tells the agent of the node's links.

use std::collections::BTreeSet;

use bytes::Bytes;
use quorate_client::link::{Credit, Sender, WeakSender};
use quorate_hosting::letters::ToAgent;
use quorate_protocol::{NodeId, codec};
use quorate_replica::{ClientId, Replica, Rights, Service};
use quorate_services::hosting::{Hosting, may_use};
use tokio::sync::mpsc;

/// The channel of these needs no bound, as an aside holds its link's credit until it is handled.
#[derive(Debug)]
pub(super) enum Visitor {
    Peer(NodeId, bool),
    Aside(u64, WeakSender, Bytes, Credit),
    Gone(u64),
}

#[derive(Debug)]
pub(crate) struct Doorman {
    visitors: mpsc::UnboundedSender<Visitor>,
    /// The clients that have sent an aside.
    gateways: BTreeSet<ClientId>,
}

impl Doorman {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Visitor>) {
        let (visitors, queue) = mpsc::unbounded_channel();
        (Self { visitors, gateways: BTreeSet::new() }, queue)
    }

    pub(crate) fn note_peer(&self, peer: NodeId, is_up: bool) {
        drop(self.visitors.send(Visitor::Peer(peer, is_up)));
    }

    pub(crate) fn pass_on(
        &mut self,
        client: ClientId,
        sender: &Sender,
        aside: Bytes,
        credit: Credit,
    ) {
        self.gateways.insert(client);
        drop(self.visitors.send(Visitor::Aside(client.0, sender.downgrade(), aside, credit)));
    }

    pub(crate) fn note_gone(&mut self, client: ClientId) {
        if self.gateways.remove(&client) {
            drop(self.visitors.send(Visitor::Gone(client.0)));
        }
    }
}

/// Whether a credential with only these rights may say this to the agent.
pub(crate) fn permits(replica: &Replica, rights: &Rights, aside: &[u8]) -> bool {
    match codec::decode(aside) {
        Ok(ToAgent::Hello { .. } | ToAgent::Taken(_)) => true,
        Ok(ToAgent::Run { service, .. }) => {
            replica.look(Hosting::NAME, |view| may_use(rights, view, service)) == Some(true)
        }
        Ok(ToAgent::Print { .. }) | Err(_) => false,
    }
}
