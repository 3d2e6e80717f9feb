//! The HTTP gateway: it speaks HTTP to a program beside it, and does the believing for it.
//!
//! A gateway holds no state, so there can be any number and a retry may go to any of them. Its
//! callers trust it, and it lends its credential to those that it admits, unless they bring their own.
//!
//! A request passes through `server` (connections and their time limits), `access` (who is
//! admitted) and `call` (headers and body), with its `query`, to one of the `routes`. Every error on the way is a
//! `problem`. Beside this, `hosted` offers each hosted service in its own protocol.

mod access;
mod budget;
mod call;
mod callers;
mod hosted;
pub mod json;
mod lines;
mod metrics;
mod problem;
mod query;
mod routes;
mod server;
mod tls;
mod traffic;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

pub use access::Token;
pub use callers::TOKEN_PREFIX;
pub use hosted::Offers;
use quorate_client::Client;
pub use tls::Tls;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc, oneshot, watch},
    task::JoinSet,
};

use crate::{budget::Budget, callers::Callers, hosted::Switchboard, metrics::Metrics};

/// Watches and waits for locks may take half of the connections, and no more.
const MAX_WAITERS: usize = 480;
/// The bodies of requests and large responses that are in memory.
const BODY_BYTES: usize = 128 << 20;

/// How a gateway serves.
#[derive(Clone, Debug)]
pub struct Options {
    timeout: Duration,
    token: Option<Token>,
    takes_credentials: bool,
    tls: Option<Tls>,
    offers: Offers,
    pranks: Option<Pranks>,
}

/// What the dashboard of a `dev` cluster can ask to be done to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Prank {
    KillNode(u16),
    StartNode(u16),
    KillCopy { service: String, node: u16 },
}

type Pranks = mpsc::Sender<(Prank, oneshot::Sender<Result<(), String>>)>;

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(5),
            token: None,
            takes_credentials: false,
            tls: None,
            offers: Offers::default(),
            pranks: None,
        }
    }
}

impl Options {
    /// The deadline of a request that sets none. The default is five seconds.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Admits only callers that send this bearer token.
    #[must_use]
    pub fn token(mut self, token: Token) -> Self {
        self.token = Some(token);
        self
    }

    /// Admits callers that send a credential of the cluster's as their token, with that credential's rights.
    #[must_use]
    pub fn credentials(mut self) -> Self {
        self.takes_credentials = true;
        self
    }

    /// Serves HTTPS, and no plain HTTP.
    #[must_use]
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    fn is_guarded(&self) -> bool {
        self.token.is_some() || self.takes_credentials
    }

    /// Where and to whom hosted services are offered. By default each is where its file says, if
    /// that is on loopback.
    #[doc(hidden)]
    #[must_use]
    pub fn offers(mut self, offers: Offers) -> Self {
        self.offers = offers;
        self
    }

    #[doc(hidden)]
    #[must_use]
    pub fn pranks(mut self, pranks: Pranks) -> Self {
        self.pranks = Some(pranks);
        self
    }
}

/// Why a gateway cannot listen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BindError {
    /// Something else has the address.
    #[error("cannot listen on {0}: the port is in use; stop what has it, or choose another")]
    InUse(SocketAddr),
    /// The address is not a loopback one, and callers are not both authenticated and under TLS.
    #[error(
        "{0} is beyond loopback, where anyone could use this gateway's credential; give it \
         --https, and --credentials or --token-file, or listen on 127.0.0.1"
    )]
    Unprotected(SocketAddr),
    /// The system refused.
    #[error("cannot listen on {0}: {1}")]
    Other(SocketAddr, io::Error),
}

/// A gateway that has its port.
#[derive(Debug)]
pub struct Gateway {
    listener: TcpListener,
    address: SocketAddr,
    shared: Arc<Shared>,
    /// Keeps the hosted services on offer.
    _offering: JoinSet<()>,
}

/// What all requests share.
#[derive(Debug)]
struct Shared {
    client: Client,
    options: Options,
    callers: Callers,
    metrics: Metrics,
    hosted: Arc<Switchboard>,
    bodies: Budget,
    waiters: Arc<Semaphore>,
    stopping: watch::Sender<bool>,
}

impl Shared {
    async fn stopped(&self) {
        drop(self.stopping.subscribe().wait_for(|stopping| *stopping).await);
    }
}

impl Gateway {
    /// Listens on a loopback address, with the default options.
    pub async fn bind(client: Client, address: SocketAddr) -> Result<Self, BindError> {
        Self::bind_with(client, address, Options::default()).await
    }

    /// Listens on `address`. Beyond loopback, the options must have TLS, and a token or credentials.
    pub async fn bind_with(
        client: Client,
        address: SocketAddr,
        options: Options,
    ) -> Result<Self, BindError> {
        let is_protected = options.is_guarded() && options.tls.is_some();
        if !address.ip().to_canonical().is_loopback() && !is_protected {
            return Err(BindError::Unprotected(address));
        }
        let explain = |error: io::Error| match error.kind() {
            io::ErrorKind::AddrInUse => BindError::InUse(address),
            _ => BindError::Other(address, error),
        };
        let listener = server::listen(address).map_err(explain)?;
        let hosted = Switchboard::new(client.clone(), options.offers.clone());
        let _offering = JoinSet::from_iter([hosted.clone().follow()]);
        let shared = Shared {
            hosted,
            client,
            options,
            callers: Callers::default(),
            metrics: Metrics::new(),
            bodies: Budget::new(BODY_BYTES),
            waiters: Arc::new(Semaphore::new(MAX_WAITERS)),
            stopping: watch::Sender::new(false),
        };
        let address = listener.local_addr().map_err(explain)?;
        Ok(Self { listener, address, shared: Arc::new(shared), _offering })
    }

    /// Where it listens, which tells the port if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Where it offers a hosted service, once it does and has seen all of its copies serve.
    #[doc(hidden)]
    pub fn offers(&self, service: &str) -> Option<SocketAddr> {
        self.shared.hosted.ready_at(service)
    }

    /// Serves until `shutdown` completes, then gives the requests under way two seconds to finish.
    pub async fn serve(self, shutdown: impl Future) {
        server::serve(self.listener, self.shared, shutdown).await;
    }
}
