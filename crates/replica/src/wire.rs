//! What clients and nodes say to each other. The order of fields and variants is the format.

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{Bundle, Fault, MAX_NODES, NodeId, Session, codec};
use serde::{Deserialize, Serialize};

use crate::{
    Refusal, Stable, Ticket,
    cluster::{MAX_SUCCESSIONS, Succession},
    limits::MAX_REQUESTS,
    state::{PageId, PageRef},
};

/// The most pages that one message asks for.
pub const MAX_PAGES: usize = crate::checkpoint::transfer::REQUEST_PAGES;

/// No message, to a node or from one, is larger.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// The most polls that one link may have open.
pub const MAX_POLLS: usize = 4096;

/// From a client to a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToNode {
    Submit(Bundle),
    /// Replaces any open poll with the same `id`.
    Poll {
        id: u64,
        poll: Poll,
    },
    EndPoll {
        id: u64,
    },
    Status {
        id: u64,
    },
    /// The client saw this node contradict witnesses. Nodes show that, and never act on it.
    WrongReply(NodeId),
    /// A sign of life from the group member with this number. It is not ordered.
    Pulse(u64),
    /// For the node's agent, and not for its replica.
    Aside(Bytes),
    /// Asks who has succeeded the members of this generation. If nobody has, there is no answer.
    Lineage {
        after: u64,
    },
    /// For a backup: the node's base, and those of these pages that it has.
    Pages {
        id: u64,
        #[serde(deserialize_with = "codec::at_most::<MAX_PAGES, _, _>")]
        wanted: Vec<PageRef>,
    },
    Read(Read),
}

/// The most that one [`Read`] holds: requests, and their bytes.
pub const MAX_READS: (usize, usize) = (1024, 64 * 1024);

/// Requests that change nothing, to be answered without being ordered. The link shows who asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// No client uses one twice, so no answer can be older than its question.
    pub id: u64,
    /// Of the members of whom the client will count a quorum.
    pub generation: u64,
    /// End to end, as in a bundle.
    pub requests: Bytes,
}

/// From a node to a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToClient {
    Answer(Answer),
    Polled {
        id: u64,
        after: u64,
        polled: Polled,
    },
    Status {
        id: u64,
        status: Box<NodeStatus>,
    },
    Aside(Bytes),
    Lineage(#[serde(deserialize_with = "codec::at_most::<MAX_SUCCESSIONS, _, _>")] Vec<Succession>),
    Pages {
        id: u64,
        base: Box<Stable>,
        #[serde(deserialize_with = "codec::at_most::<MAX_PAGES, _, _>")]
        pages: Vec<(PageId, Bytes)>,
    },
    /// The node will not answer those that are missing at the end, or are [`Outcome::Again`].
    Read {
        id: u64,
        #[serde(deserialize_with = "codec::at_most::<{ MAX_READS.0 }, _, _>")]
        outcomes: Vec<Outcome>,
    },
}

/// Whether a node takes part, and if not, why. Only one that is serving votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Serving,
    /// It is fetching a checkpoint's state, its shares, or blocks that its own log has lost.
    Transferring,
    /// It has lost promises, and waits for an epoch in which it has made none.
    Rejoining,
    DiskFull,
}

/// One node's account of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub epoch: u64,
    /// None when the fast lane is off.
    pub leader: Option<NodeId>,
    /// Of the last block executed.
    pub position: u64,
    /// The position of the latest checkpoint that it holds, and the state's hash there.
    pub checkpoint: (u64, Digest),
    pub condition: Condition,
    /// How many bundles it has dropped under overload since it started.
    pub shed: u64,
    /// How long its oldest request has been waiting to be ordered.
    pub waiting_ms: u64,
    /// At most one for each node.
    #[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")]
    pub faults: Vec<Fault>,
    /// Nodes of which a client has lately sent [`ToNode::WrongReply`], with that client's name.
    #[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")]
    pub hearsay: Vec<(NodeId, String)>,
    /// The certificate authority's ACME directories: the whole cluster's, and each node's.
    #[serde(deserialize_with = "codec::at_most::<{ MAX_NODES + 1 }, _, _>")]
    pub directories: Vec<String>,
    /// Whether [`HOSTING_SERVICE`] has ever had anything to list.
    pub has_hosted: bool,
    /// The version of its program.
    pub release: String,
    pub exports_shares: bool,
}

pub const HOSTING_SERVICE: &str = "hosting";

/// The feed that carries late answers, each under its ticket. No service can have this name.
pub const ANSWERS_FEED: &str = "";

/// One call of a service. A bundle holds requests end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request<'a> {
    pub service: &'a str,
    /// On whose behalf the signer asks; by default its own.
    pub caller: Option<&'a str>,
    pub idempotency_key: Option<&'a str>,
    #[serde(serialize_with = "as_bytes")]
    pub payload: &'a [u8],
}

impl<'a> Request<'a> {
    /// The requests of a bundle, unless there are too many or any is malformed.
    pub fn split(mut bytes: &'a [u8]) -> Option<Vec<Self>> {
        let mut requests = Vec::new();
        while !bytes.is_empty() && requests.len() < MAX_REQUESTS {
            let (request, rest) = codec::decode_first(bytes).ok()?;
            requests.push(request);
            bytes = rest;
        }
        bytes.is_empty().then_some(requests)
    }
}

/// Encodes a slice in one copy; serde would otherwise go byte by byte.
pub(crate) fn as_bytes<S: serde::Serializer>(bytes: &&[u8], to: S) -> Result<S::Ok, S::Error> {
    to.serialize_bytes(bytes)
}

/// What became of one request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done(Bytes),
    Refused(Box<Refusal>),
    /// The outcome will be an event of [`ANSWERS_FEED`] after this revision.
    Later {
        ticket: Ticket,
        after: u64,
    },
    /// The request had no effect, and must be sent again in another bundle.
    Again,
}

impl From<Refusal> for Outcome {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

/// What became of the bundle that took this number in this session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub session: Session,
    pub number: u64,
    pub bundle: Digest,
    #[serde(deserialize_with = "codec::at_most::<MAX_REQUESTS, _, _>")]
    pub outcomes: Vec<Outcome>,
}

/// Something that a service announced.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub revision: u64,
    pub topic: Bytes,
    pub payload: Bytes,
}

/// Which of a service's events a client follows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topics {
    Exactly(Bytes),
    Prefix(Bytes),
}

impl Topics {
    pub fn matches(&self, topic: &[u8]) -> bool {
        match self {
            Self::Exactly(wanted) => topic == wanted,
            Self::Prefix(prefix) => topic.starts_with(prefix),
        }
    }
}

/// Asks for the events after a revision. A node holds the question until it has some.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Poll {
    pub feed: String,
    pub topics: Topics,
    pub after: u64,
}

/// The most events in one [`Polled`].
pub const MAX_POLLED_EVENTS: usize = 16 * 1024;

/// A node's answer to a [`Poll`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Polled {
    /// Every matching event after the poll's revision, up to and including `through`.
    Events {
        #[serde(deserialize_with = "codec::at_most::<MAX_POLLED_EVENTS, _, _>")]
        events: Vec<Event>,
        through: u64,
    },
    /// The events up to and including this revision are no longer kept.
    Compacted { through: u64 },
}

#[cfg(test)]
mod tests;
