//! Watching keys change.

use bytes::Bytes;
use quorate_services::store::{self as service, Event, key_topic, limits};

use super::{LeaseId, Store};
use crate::{Error, Feed, Topics};

/// The changes to some keys, in order and without gaps.
///
/// It outlasts restarts and lost links. The cluster keeps only recent changes, so a watch that
/// starts or falls too far back ends with [`Error::Compacted`].
#[derive(Debug)]
pub struct Watch(Feed);

/// What one revision did to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// Watch after this to resume.
    pub revision: u64,
    /// At least one. There are several when a transaction ran or a lease ended.
    pub changes: Vec<Change>,
}

/// One key was written or deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: String,
    /// Its new value. None if it was deleted, or its lease ended.
    pub value: Option<Bytes>,
    /// The lease on which it now hangs.
    pub lease: Option<LeaseId>,
}

impl Store {
    /// Watches one key's changes after a revision, such as [`Self::revision`] or a read's.
    pub fn watch(&self, key: &str, after: u64) -> Result<Watch, Error> {
        limits::check_key(key)?;
        self.client.follow::<service::Store>(Topics::exactly(key_topic(key)), after).map(Watch)
    }

    /// Watches every key that begins with `prefix`.
    pub fn watch_prefix(&self, prefix: &str, after: u64) -> Result<Watch, Error> {
        limits::check_prefix(prefix)?;
        self.client.follow::<service::Store>(Topics::prefix(key_topic(prefix)), after).map(Watch)
    }
}

impl Watch {
    /// The revision to resume after. It moves on while [`Self::next`] waits and other keys change.
    pub fn cursor(&self) -> u64 {
        self.0.cursor()
    }

    /// Waits, however long it takes, for the next revision that changes a watched key.
    ///
    /// This can be cancelled and called again without losing one.
    pub async fn next(&mut self) -> Result<Changes, Error> {
        let revision = self.0.next().await?;
        let changes = revision.events.iter().map(Change::decode).collect::<Result<_, _>>()?;
        Ok(Changes { revision: revision.number, changes })
    }
}

impl Change {
    fn decode(event: &crate::Event) -> Result<Self, Error> {
        let key = service::topic_key(event.topic()).ok_or(Error::Undecodable)?.to_owned();
        match event.decode()? {
            Event::Put { value, lease } => Ok(Self { key, value: Some(value), lease }),
            Event::Deleted => Ok(Self { key, value: None, lease: None }),
            Event::Locked { .. } | Event::Unlocked => Err(Error::Undecodable),
        }
    }
}
