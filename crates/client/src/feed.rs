//! A stream of a service's events.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use bytes::Bytes;
use quorate_protocol::codec;
use quorate_replica::wire;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use crate::{Error, driver::Command};

/// Which of a service's events to follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topics(pub(crate) wire::Topics);

impl Topics {
    /// The events of this one topic.
    pub fn exactly(topic: impl AsRef<[u8]>) -> Self {
        Self(wire::Topics::Exactly(Bytes::copy_from_slice(topic.as_ref())))
    }

    /// The events of every topic that begins with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self(wire::Topics::Prefix(Bytes::copy_from_slice(prefix.as_ref())))
    }
}

/// The matching events of one call of a service.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// Follow from this to resume after these events.
    pub number: u64,
    /// At least one, in the order in which they were emitted.
    pub events: Vec<Event>,
}

/// Something that a service emitted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event(pub(crate) wire::Event);

impl Event {
    /// The topic under which it was emitted.
    pub fn topic(&self) -> &[u8] {
        &self.0.topic
    }

    /// The value that was emitted.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Error> {
        codec::decode(&self.0.payload).map_err(|_| Error::Undecodable)
    }
}

/// A service's events, in order and without gaps, each vouched for by an honest node.
///
/// It outlasts restarts and lost links. Events are fetched only as fast as they are taken.
#[derive(Debug)]
pub struct Feed {
    pub(crate) id: u64,
    /// The driver moves this only while a reader waits, when nothing is on its way to one.
    pub(crate) cursor: Arc<AtomicU64>,
    pub(crate) commands: mpsc::UnboundedSender<Command>,
    /// Kept here so that a cancelled [`Self::next`] loses nothing.
    pub(crate) pending: Option<oneshot::Receiver<Result<Vec<wire::Event>, Error>>>,
}

impl Feed {
    /// The revision to resume after: every matching event up to it has been returned. While
    /// [`Self::next`] waits this moves past other topics' events, so a quiet feed can resume too.
    pub fn cursor(&self) -> u64 {
        self.cursor.load(Ordering::Relaxed)
    }

    /// Waits, however long it takes, for the next revision that has matching events.
    ///
    /// This can be cancelled and called again without losing one.
    pub async fn next(&mut self) -> Result<Revision, Error> {
        let pending = self.pending.get_or_insert_with(|| {
            let (reply, pending) = oneshot::channel();
            drop(self.commands.send(Command::Next { id: self.id, reply }));
            pending
        });
        let received = pending.await;
        self.pending = None;
        let events = received.map_err(|_| Error::Unavailable("the client is closed".into()))??;
        self.cursor.store(events[0].revision, Ordering::Relaxed);
        Ok(Revision { number: events[0].revision, events: events.into_iter().map(Event).collect() })
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        drop(self.commands.send(Command::Unfollow { id: self.id }));
    }
}
