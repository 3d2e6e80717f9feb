//! All that a service can see and do during one call.

use bytes::Bytes;
use quorate_crypto::PublicKey;
use quorate_protocol::{Members, NodeId, Timestamp, codec};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Credential, View,
    agenda::Agenda,
    credentials::Caller,
    feeds::Emitted,
    keys::{Space, name_length},
    limits::{MAX_CALL_BYTES, MAX_CALL_EVENTS, MAX_KEY_BYTES, MAX_VALUE_BYTES},
};
use crate::{
    Refusal, Services, Ticket, cluster,
    state::{Key, State},
    wire::Outcome,
};

/// A service's view of the replica during one call: who calls, when, and the service's own state.
///
/// The state is an ordered map of bytes, private to the service. A call sees its own writes, and
/// they take effect together when it returns `Ok`. A call that passes a limit (8 KiB for a key,
/// topic or token; 2 MiB for a value, and for its events together; 4,096 events; 8 MiB of writes)
/// is refused with [`Refusal::TOO_LARGE`].
#[derive(Debug)]
pub struct Context<'a> {
    pub(super) state: &'a mut State,
    pub(super) wakes: &'a mut Agenda,
    pub(super) events: &'a mut Emitted,
    pub(super) answers: &'a mut Emitted,
    pub(super) service: &'static str,
    pub(crate) services: &'a Services,
    pub(super) members: &'a Members,
    /// Set to have the block end with a checkpoint.
    pub(crate) wants_checkpoint: &'a mut bool,
    pub(crate) caller: Caller<'a>,
    pub(super) time: Timestamp,
    pub(super) ticket: Ticket,
    pub(super) revision: u64,
    pub(super) answers_revision: u64,
    /// The first limit that the call passed.
    pub(super) exceeded: Option<Refusal>,
}

impl<'a> Context<'a> {
    #[doc(hidden)]
    pub fn members(&self) -> &'a Members {
        self.members
    }

    /// The highest [`Service::VERSION`](crate::Service::VERSION) that every member has supported.
    /// It begins at 1, changes at the same place in the log on every node, and never goes back.
    pub fn version(&self) -> u32 {
        cluster::versions::active(self.view(), self.service)
    }

    /// Refuses the call unless enough administrators have agreed to it. It then becomes a proposal,
    /// which the others are shown as `summary`, and is made again once they have.
    #[doc(hidden)]
    pub fn require_approval(&self, summary: impl FnOnce() -> String) -> Result<(), Refusal> {
        cluster::proposals::require_approval(self, summary)
    }

    /// Whether the caller's credential has only some rights.
    #[doc(hidden)]
    pub fn is_limited(&self) -> bool {
        self.caller.credential.is_some_and(|it| it.role.limits().is_some())
    }

    /// Replaces the credential with this key, or deletes it.
    pub(crate) fn set_credential(&mut self, key: PublicKey, credential: Option<&Credential>) {
        let key = Space::Credential.key(&key.0);
        match credential {
            Some(credential) => self.state.put(key, codec::encode(credential).into()),
            None => self.state.delete(key),
        }
    }

    pub(crate) fn put_for(&mut self, service: &str, key: &[u8], value: Vec<u8>) {
        self.state.put(Space::Service.named(service, key), value.into());
    }

    /// The name of the caller. During [`Service::wake`](crate::Service::wake) it is empty.
    pub fn caller(&self) -> &str {
        self.caller.name
    }

    /// The node that calls, if it is one.
    #[doc(hidden)]
    pub fn node(&self) -> Option<NodeId> {
        self.caller.node
    }

    #[doc(hidden)]
    pub fn view(&self) -> View<'_> {
        View { state: self.state, service: self.service, members: self.members }
    }

    /// The log's time, which all nodes agree on and which never goes back.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// The position in the log of the block that is being executed.
    pub fn position(&self) -> u64 {
        self.ticket.position
    }

    /// How many earlier calls of this service emitted events. This call's would be one more.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The value under `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        self.view().get(key)
    }

    /// Sets the value under `key`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) {
        let (key, value) = (key.as_ref(), value.into());
        if self.may_write(key) && self.within("a value's bytes", value.len(), MAX_VALUE_BYTES) {
            self.state.put(self.own(key), value);
        }
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        if self.may_write(key.as_ref()) {
            self.state.delete(self.own(key.as_ref()));
        }
    }

    /// The keys that begin with `prefix` and are not less than `from`, in order, with their values.
    pub fn scan<'s>(
        &'s self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'s> {
        self.view().scan(prefix, from)
    }

    /// The value that [`Self::save`] put under `key`.
    pub fn load<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>, Refusal> {
        self.view().load(key)
    }

    /// Encodes `value` and puts it under `key`.
    pub fn save<T: Serialize>(&mut self, key: impl AsRef<[u8]>, value: &T) {
        self.put(key, codec::encode(value));
    }

    /// Announces an event to the clients that follow `topic`.
    pub fn emit<T: Serialize>(&mut self, topic: impl AsRef<[u8]>, event: &T) {
        if self.may_write(topic.as_ref()) {
            self.events.push(self.revision + 1, topic.as_ref(), event);
            self.check_events();
        }
    }

    /// Has [`Service::wake`](crate::Service::wake) called with `token` once the log's time reaches
    /// `time`, even if the cluster is idle. Setting the same time and token twice sets it once.
    pub fn wake_at(&mut self, time: Timestamp, token: impl AsRef<[u8]>) {
        if self.may_write(token.as_ref()) {
            self.wakes.add(self.state, time, &wake_item(self.service, token.as_ref()));
        }
    }

    /// Takes back [`Self::wake_at`] with the same arguments.
    pub fn cancel_wake(&mut self, time: Timestamp, token: impl AsRef<[u8]>) {
        if self.may_write(token.as_ref()) {
            self.wakes.remove(self.state, time, &wake_item(self.service, token.as_ref()));
        }
    }

    /// Names this call's request, for [`Reply::later`](crate::Reply::later). Later calls have
    /// greater tickets.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// Answers a request that was put off. `T` must be the service's `Response`.
    pub fn answer<T: Serialize>(&mut self, ticket: Ticket, result: Result<T, Refusal>) {
        if self.exceeded.is_none() {
            let outcome =
                result.map_or_else(Outcome::from, |r| Outcome::Done(codec::encode(&r).into()));
            self.answers.push(self.answers_revision + 1, &codec::encode(&ticket), &outcome);
            self.check_events();
        }
    }

    fn own(&self, key: &[u8]) -> Key {
        self.view().own(key)
    }

    fn may_write(&mut self, key: &[u8]) -> bool {
        self.within("a key's bytes", key.len(), MAX_KEY_BYTES)
            && self.within("the bytes written", self.state.open_bytes(), MAX_CALL_BYTES)
    }

    fn check_events(&mut self) {
        let bytes = self.events.bytes.len() + self.answers.bytes.len();
        self.within("the events' bytes", bytes, MAX_VALUE_BYTES);
        self.within("the events", self.events.count + self.answers.count, MAX_CALL_EVENTS);
    }

    /// Whether the call is still within all its limits, this one included.
    pub(super) fn within(&mut self, what: &str, amount: usize, limit: usize) -> bool {
        if amount > limit && self.exceeded.is_none() {
            let message = format!("{what} come to {amount}, and the limit is {limit}");
            self.exceeded = Some(Refusal::new(Refusal::TOO_LARGE, message));
        }
        self.exceeded.is_none()
    }
}

fn wake_item(service: &str, token: &[u8]) -> Vec<u8> {
    [&[name_length(service)], service.as_bytes(), token].concat()
}

/// The service and the token of a deadline.
pub(super) fn split_wake_item(item: &[u8]) -> Option<(&str, &[u8])> {
    let (length, rest) = item.split_first()?;
    let (service, token) = rest.split_at_checked(usize::from(*length))?;
    Some((str::from_utf8(service).ok()?, token))
}
