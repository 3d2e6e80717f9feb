//! Reading one service's state.

use bytes::Bytes;
use quorate_protocol::{Members, codec};
use serde::de::DeserializeOwned;

use super::{feeds::Extent, keys::Space};
use crate::{
    Refusal,
    state::{Key, State},
};

/// A service's state: inside a call, or between blocks for the work that its node does outside the
/// log. The methods are those of [`Context`](super::Context).
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    pub(crate) state: &'a State,
    pub(crate) service: &'a str,
    pub(crate) members: &'a Members,
}

impl<'a> View<'a> {
    pub fn members(self) -> &'a Members {
        self.members
    }

    /// Between blocks, how many of the service's calls have emitted events.
    pub fn revision(self) -> u64 {
        Extent::read(self.state, self.service).revision
    }

    /// Another service's.
    pub(crate) fn of(self, service: &'a str) -> Self {
        Self { service, ..self }
    }

    pub fn get(self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        self.state.get(&self.own(key.as_ref()))
    }

    pub fn scan(
        self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'a> {
        let hidden = self.own(&[]).len();
        let entries = self.state.scan(self.own(prefix), &self.own(from));
        entries.map(move |(key, value)| (key.slice(hidden..), value))
    }

    pub fn load<T: DeserializeOwned>(self, key: impl AsRef<[u8]>) -> Result<Option<T>, Refusal> {
        self.get(key).map(|bytes| codec::decode(&bytes)).transpose().map_err(|_| {
            Refusal::new(Refusal::SERVICE_FAILED, "a stored value is not of the expected type")
        })
    }

    pub(super) fn own(self, key: &[u8]) -> Key {
        Space::Service.named(self.service, key)
    }
}
