//! What a protocol's front needs of whoever stands behind it: a gateway, or a copy's own agent.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{mpsc, watch},
};

use crate::{BoxFuture, Hash, Vantage};

/// A client's connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// One hosted service, as a front sees it.
pub trait Upstream: Send + Sync {
    /// Runs a request once. Requests that are under way together may run in any order.
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>>;

    /// Names a connection that is to have state at the copies.
    fn open_session(&self) -> Session;

    /// Counts so many bytes of a request that is still being read, until the result is dropped.
    /// None if there is no room.
    fn reserve(&self, bytes: usize) -> Option<Box<dyn Send + Sync>>;

    /// The callee's name, if the client is itself a copy. Every copy must then make the same bytes
    /// of the same call, so a front leaves out what depends on the connection.
    fn callee(&self) -> Option<&str>;

    /// Which addresses the client can use. It may change between requests.
    fn vantage(&self) -> Option<Vantage> {
        None
    }

    /// It turns true when the gateway is stopping, which waits a little for it to be dropped.
    fn draining(&self) -> Option<watch::Receiver<bool>> {
        None
    }
}

/// A request, and how it is to be treated.
#[derive(Clone, Debug, Default)]
pub struct Ask {
    pub request: Bytes,
    /// It changes nothing, so it may be run again, and a new copy need not run it.
    pub reads_only: bool,
    /// It is answered, with no bytes, as soon as it is ordered.
    pub is_one_way: bool,
    /// In place of the service's own.
    pub belief: Option<Belief>,
    /// When to give up.
    pub deadline: Option<Duration>,
    /// For a hedged request: how soon the caller wants its reply, and how surely.
    pub timely_within: Option<Duration>,
    pub timely_probability: Option<f64>,
    pub key: Option<Key>,
}

/// Which reply to one request is believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Belief {
    Voting,
    First,
    Leader,
    Hedged,
}

/// Requests with the same `name` run once, and all get the first one's reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub name: Hash,
    /// Of what must be the same in a repeat.
    pub fingerprint: Hash,
    /// It is kept for minutes and not for a day, since the client gives every request one.
    pub is_brief: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub reply: Bytes,
    /// What the caller should know besides, as a name such as `late` and a value, both in ASCII.
    pub remarks: Vec<(&'static str, String)>,
}

/// Why there is no reply. The text is a sentence for the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// It was not run, and may be sent again later.
    #[error("{0}")]
    Unavailable(String),
    /// It was not run, and never would be.
    #[error("{0}")]
    Refused(String),
    /// It may have run, or may yet.
    #[error("outcome unknown: {0}")]
    Unknown(String),
    #[error("no majority: the copies ran the request and gave different replies")]
    NoMajority,
    #[error("the request stopped every copy that ran it, and has been set aside")]
    SetAside,
    #[error("this idempotency key was already used for a different request")]
    KeyReused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId {
    /// The gateway.
    pub origin: u64,
    pub number: u64,
}

#[derive(Debug)]
pub struct Session {
    pub id: SessionId,
    /// What the copies have said to it unasked, believed and in order. It closes if the front falls
    /// too far behind. None where the client is a copy, since such things cannot be replayed; all
    /// of that client's connections then have the same `id`.
    pub notices: Option<mpsc::Receiver<Bytes>>,
}
