//! Accepting links from peers and clients, on one port, at a bounded cost to strangers.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, PoisonError, RwLock},
    time::{Duration, Instant},
};

use quorate_client::link::{Acceptor, Event, Stream, pump};
use quorate_crypto::{Digest, PublicKey, SecretKey};
use quorate_protocol::{NodeId, Notary};
use quorate_replica::{ClientId, Role, wire::ToNode};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc, watch},
    task::AbortHandle,
};

use crate::driver::{Input, LinkId};

/// When a connection would be one too many to have no key proved yet, the oldest such is dropped.
/// So idle connections cannot keep a real one out.
const MAX_HANDSHAKES: usize = 128;
/// With the handshakes, this leaves descriptors for the disk under the common limit of 1,024.
const MAX_CLIENTS: usize = 768;
/// The pause after a failed accept, which usually means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// Those who only ask for the lineage, at once and each for so long.
const MAX_ENQUIRERS: usize = 16;
const ENQUIRY: Duration = Duration::from_secs(5);
const VERIFYING_GAP: Duration = Duration::from_micros(200);

/// Whose a key is.
#[derive(Clone, Debug)]
pub(crate) enum Holder {
    Peer(NodeId),
    Client(Role),
    Enquirer,
}

/// Who may link, copied from the replica for the handshake to consult.
#[derive(Clone, Debug, Default)]
pub(crate) struct Admitted(Arc<RwLock<BTreeMap<PublicKey, Holder>>>);

impl Admitted {
    pub(crate) fn set(&self, holders: BTreeMap<PublicKey, Holder>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = holders;
    }

    pub(crate) fn holder(&self, key: &PublicKey) -> Option<Holder> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).get(key).cloned()
    }

    pub(crate) fn is_node(&self, key: &PublicKey) -> bool {
        matches!(self.holder(key), Some(Holder::Client(Role::Node(_))))
    }

    pub(crate) fn acceptor(&self, key: &SecretKey, cluster: Digest) -> Acceptor {
        let known = self.clone();
        Acceptor::new(key, cluster, move |key| known.holder(key).is_some())
    }
}

#[derive(Debug)]
pub(crate) struct Listener {
    admitted: Admitted,
    inputs: mpsc::UnboundedSender<Input>,
    clients: Semaphore,
    enquirers: Semaphore,
    /// The replica's, if the links have threads of their own.
    notary: watch::Receiver<Option<Notary>>,
}

impl Listener {
    pub(crate) fn new(
        admitted: Admitted,
        inputs: mpsc::UnboundedSender<Input>,
        notary: watch::Receiver<Option<Notary>>,
    ) -> Arc<Self> {
        let (clients, enquirers) = (Semaphore::new(MAX_CLIENTS), Semaphore::new(MAX_ENQUIRERS));
        Arc::new(Self { admitted, inputs, clients, enquirers, notary })
    }

    /// Spares the replica's thread a signature. It is only so often for a link, because the replica
    /// sheds a flood unchecked, and the peers' links are on these threads too.
    fn verify_ahead(&self, event: &Event<ToNode>, next_at: &mut Instant) {
        if let Event::Message(ToNode::Submit(bundle), _) = event
            && let Some(notary) = self.notary.borrow().as_ref()
            && *next_at <= Instant::now()
        {
            // The replica judges it in any case.
            _ = notary.verifies_bundle(bundle);
            *next_at = Instant::now() + VERIFYING_GAP;
        }
    }

    pub(crate) async fn run(
        self: Arc<Self>,
        socket: TcpListener,
        acceptor: watch::Receiver<Acceptor>,
    ) {
        let serve = move |link, stream, key| self.clone().serve(link, stream, key);
        accept_links(socket, move || acceptor.borrow().clone(), serve).await;
    }

    async fn serve(self: Arc<Self>, link: u64, stream: Stream, key: PublicKey) {
        let report = |input| drop(self.inputs.send(input));
        match self.admitted.holder(&key) {
            Some(Holder::Peer(peer)) => {
                pump(stream, |event| {
                    report(Input::Peer((peer, key), LinkId::Accepted(link), event))
                })
                .await;
            }
            Some(Holder::Client(role)) => {
                // Clients cannot crowd out the nodes' own credentials, nor a corrupt node the clients.
                let place = (!matches!(role, Role::Node(_))).then(|| self.clients.try_acquire());
                if let Ok(_place) = place.transpose() {
                    let mut verify_at = Instant::now();
                    pump(stream, |event| {
                        self.verify_ahead(&event, &mut verify_at);
                        report(Input::Client(ClientId(link), key, event));
                    })
                    .await;
                }
            }
            Some(Holder::Enquirer) => {
                let Ok(_place) = self.enquirers.try_acquire() else { return };
                let answering = pump(stream, |event: Event<()>| {
                    if let Event::Up(sender) = event {
                        report(Input::Enquirer(sender));
                    }
                });
                drop(tokio::time::timeout(ENQUIRY, answering).await);
            }
            None => {}
        }
    }
}

/// Runs `serve` for each connection that proves an admitted key, with a number that is never used twice.
pub(crate) async fn accept_links<F: Future<Output = ()> + Send + 'static>(
    socket: TcpListener,
    acceptor: impl Fn() -> Acceptor + Send + Sync + 'static,
    serve: impl Fn(u64, Stream, PublicKey) -> F + Send + Sync + 'static,
) {
    let (mut handshakes, shared) = (VecDeque::<AbortHandle>::new(), Arc::new((acceptor, serve)));
    for link in 1.. {
        let Ok((connection, address)) = socket.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        handshakes.retain(|handshake| !handshake.is_finished());
        if handshakes.len() == MAX_HANDSHAKES {
            handshakes.pop_front().inspect(AbortHandle::abort);
        }
        let shared = shared.clone();
        let handshake = tokio::spawn(async move {
            let (acceptor, serve) = &*shared;
            match acceptor().accept(connection).await {
                Ok((stream, key)) => drop(tokio::spawn(serve(link, stream, key))),
                // Anyone can cause this, so it must not be able to fill the operator's logs.
                Err(error) => tracing::debug!("refused a connection from {address}: {error}"),
            }
        });
        handshakes.push_back(handshake.abort_handle());
    }
}
