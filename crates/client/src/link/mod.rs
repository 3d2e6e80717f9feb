//! Authenticated links that carry messages: between nodes, and from clients to nodes.
//!
//! A link is TLS 1.3 over TCP, in which both ends prove a pinned key ([`tls`]). The accepting node
//! speaks first, with a [`Welcome`]. From then on each message is a little-endian `u32` length and
//! that many bytes ([`pump`]).

mod enquiry;
mod pump;
mod tls;

use std::{
    io,
    time::{Duration, SystemTime},
};

pub use enquiry::{enquire, enquirer};
#[doc(hidden)]
pub use pump::read_messages;
pub use pump::{Credit, Event, Frame, Sender, WeakSender, pump};
use quorate_crypto::{Digest, PublicKey, SecretKey};
use quorate_protocol::{Timestamp, codec};
use quorate_replica::wire::ToClient;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::config::Address;

/// A connection that has not become a link by now is dropped.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A dialler waits this long after its first failure, and a quarter longer after each further one...
const FIRST_REDIAL: Duration = Duration::from_millis(10);
/// ...up to this, so that a node that returns is back in use at once.
const LAST_REDIAL: Duration = Duration::from_millis(200);
/// After a refusal, which costs the other end a handshake and seldom mends itself.
const REFUSED_REDIAL: Duration = Duration::from_secs(1);

pub type Stream = TlsStream<BufReader<TcpStream>>;

/// By itself, TLS would ask the system for 4 KiB at a time.
fn buffered(socket: TcpStream) -> BufReader<TcpStream> {
    BufReader::with_capacity(32 * 1024, socket)
}

/// Why a link could not be made, or ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error(transparent)]
    Io(io::Error),
    #[error("it does not know this key")]
    Stranger,
    #[error("it does not have the expected key, so it belongs to another cluster")]
    WrongKey,
    #[error("it does not speak this version of Quorate's protocol ({0})")]
    WrongProtocol(String),
    #[error("it belongs to another cluster")]
    WrongCluster,
    #[error("its clock and this machine's differ by {0} seconds")]
    WrongClock(u64),
    #[error("it sent a message that is too large or cannot be decoded")]
    Malformed,
    #[error("it does not answer")]
    Silent,
    #[error("it does not read what it is sent")]
    Congested,
    #[error("the connection was closed")]
    Closed,
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        use rustls::{AlertDescription::AccessDenied, Error as Tls};
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(Tls::AlertReceived(AccessDenied)) => Self::Stranger,
            Some(Tls::InvalidCertificate(_)) => Self::WrongKey,
            Some(other) => Self::WrongProtocol(other.to_string()),
            None if error.kind() == io::ErrorKind::UnexpectedEof => Self::Closed,
            None => Self::Io(error),
        }
    }
}

/// A node's first words. In TLS 1.3 they are also the dialler's first sign that it was let in.
#[derive(Serialize, Deserialize)]
struct Welcome {
    cluster: Digest,
    clock: Timestamp,
}

/// Reads a [`Welcome`], and no byte after it. Public for fuzzing.
#[doc(hidden)]
pub async fn read_welcome(
    reader: &mut (impl AsyncRead + Unpin),
    cluster: Digest,
    max_skew: Duration,
    clock: impl FnOnce() -> SystemTime,
) -> Result<(), LinkError> {
    let mut bytes = [0; 64];
    let length = reader.read_u32_le().await? as usize;
    let bytes = bytes.get_mut(..length).ok_or(LinkError::Malformed)?;
    reader.read_exact(bytes).await?;
    let welcome: Welcome = codec::decode(bytes).map_err(|_| LinkError::Malformed)?;
    let clock = Timestamp::from(clock());
    let skew = clock.since(welcome.clock).max(welcome.clock.since(clock));
    if welcome.cluster != cluster {
        Err(LinkError::WrongCluster)
    } else if skew > max_skew {
        Err(LinkError::WrongClock(skew.as_secs()))
    } else {
        Ok(())
    }
}

/// The accepting end of a node's links.
#[derive(Clone)]
pub struct Acceptor {
    tls: TlsAcceptor,
    cluster: Digest,
}

impl Acceptor {
    /// A key for which `admits` is false is turned away before its signature is even checked.
    pub fn new(
        key: &SecretKey,
        cluster: Digest,
        admits: impl Fn(&PublicKey) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { tls: tls::acceptor(key, admits), cluster }
    }

    /// The link, and the key of whoever is at its other end.
    pub async fn accept(&self, socket: TcpStream) -> Result<(Stream, PublicKey), LinkError> {
        let handshake = async {
            socket.set_nodelay(true)?;
            let mut stream = Stream::from(self.tls.accept(buffered(socket)).await?);
            let key = tls::peer_key(&stream).ok_or(LinkError::Malformed)?;
            let welcome = Welcome { cluster: self.cluster, clock: SystemTime::now().into() };
            stream.write_all(Frame::new(&welcome).bytes()).await?;
            stream.flush().await?;
            Ok((stream, key))
        };
        timeout(HANDSHAKE_TIMEOUT, handshake).await.unwrap_or(Err(LinkError::Silent))
    }
}

impl std::fmt::Debug for Acceptor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Acceptor").finish_non_exhaustive()
    }
}

/// The dialling end of the link to one node.
pub struct Dialler {
    tls: TlsConnector,
    address: Address,
    cluster: Digest,
    max_skew: Duration,
}

impl Dialler {
    /// A node whose clock is more than `max_skew` from this machine's is not used.
    pub fn new(
        key: &SecretKey,
        cluster: Digest,
        pinned: PublicKey,
        address: Address,
        max_skew: Duration,
    ) -> Self {
        Self { tls: tls::connector(key, Some(pinned)), address, cluster, max_skew }
    }

    pub async fn dial(&self) -> Result<Stream, LinkError> {
        let handshake = async {
            let socket = TcpStream::connect(self.address.as_str()).await?;
            socket.set_nodelay(true)?;
            let mut stream =
                Stream::from(self.tls.connect(tls::server_name(), buffered(socket)).await?);
            read_welcome(&mut stream, self.cluster, self.max_skew, SystemTime::now).await?;
            Ok(stream)
        };
        timeout(HANDSHAKE_TIMEOUT, handshake).await.unwrap_or(Err(LinkError::Silent))
    }

    /// Keeps the link up for ever. Each failed attempt is an [`Event::Down`] too.
    pub async fn maintain<M: DeserializeOwned>(self, mut report: impl FnMut(Event<M>)) {
        let mut pause = FIRST_REDIAL;
        loop {
            let refusal = self.attempt(&mut pause, &mut report).await;
            refusal.into_iter().for_each(|error| report(Event::Down(error)));
            sleep(pause).await;
        }
    }

    /// The same for a client. If either end's key is refused, the members may have changed, so it
    /// first passes on what an [`enquire`] brings.
    pub async fn follow(self, mut report: impl FnMut(Event<ToClient>)) {
        let mut pause = FIRST_REDIAL;
        loop {
            if let Some(error) = self.attempt(&mut pause, &mut report).await {
                if matches!(error, LinkError::Stranger | LinkError::WrongKey) {
                    enquiry::hear(self.cluster, self.address.clone(), &mut report).await;
                }
                report(Event::Down(error));
            }
            sleep(pause).await;
        }
    }

    /// Runs one link to its end, or returns why there was none. Sets the pause before the next.
    async fn attempt<M: DeserializeOwned>(
        &self,
        pause: &mut Duration,
        report: impl FnMut(Event<M>),
    ) -> Option<LinkError> {
        let started = tokio::time::Instant::now();
        let error = match self.dial().await {
            Ok(stream) => {
                pump(stream, report).await;
                None
            }
            Err(error) => Some(error),
        };
        *pause = match &error {
            _ if started.elapsed() > REFUSED_REDIAL => FIRST_REDIAL,
            None | Some(LinkError::Io(_) | LinkError::Closed | LinkError::Silent) => {
                (*pause + *pause / 4).min(LAST_REDIAL)
            }
            // Either end may only be a moment late in hearing of a change.
            Some(LinkError::Stranger | LinkError::WrongKey) => (*pause * 2).min(REFUSED_REDIAL),
            Some(_) => REFUSED_REDIAL,
        };
        error
    }
}

impl std::fmt::Debug for Dialler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Dialler").field("address", &self.address).finish_non_exhaustive()
    }
}
