//! What is stored of a service. The order of fields and variants is the format.

use quorate_crypto::Digest;
use quorate_protocol::{NodeId, Timestamp, codec};
use serde::{Deserialize, Serialize};

use super::{
    Parcel, Rules, Spec, Style,
    limits::MAX_FIELDS,
    manager::{Outlook, Upgrade},
};

/// What gateways and agents follow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// Never used again, even for the same name.
    pub id: u64,
    /// With the rules that are in force, which requirements may have raised.
    pub spec: Spec,
    /// Oldest first. The first is the leader or primary.
    pub seats: Vec<Seat>,
    pub gateways: Gateways,
    pub upgrade: Option<Upgrade>,
    /// Its copy is the first of a new version, and its replies are only compared.
    pub on_trial: Option<NodeId>,
}

impl Card {
    /// The spec of the version that a seat runs.
    pub fn spec_of(&self, life: u64) -> &Spec {
        self.upgrade
            .as_ref()
            .filter(|it| it.lives.contains(&life))
            .map_or(&self.spec, |it| &it.spec)
    }

    /// The seats whose replies count.
    pub fn believed(&self) -> impl Iterator<Item = &Seat> + Clone {
        self.seats.iter().filter(|seat| Some(seat.node) != self.on_trial)
    }
}

/// Where gateways have said that they offer a service. One that stops stays listed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateways {
    /// It goes up with each change.
    pub version: u32,
    /// Each is `HOST:PORT`. Oldest first.
    pub addresses: Vec<String>,
}

/// A node's duty to run a copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub node: NodeId,
    /// Tells this copy from all others of the service. A primary's is its generation.
    pub life: u64,
    /// The requests up to here came before it.
    pub since: u64,
    pub phase: Phase,
    /// This and the address are the node's own word.
    pub pid: u32,
    pub address: String,
    /// How far it says that it has got.
    pub through: u64,
    /// For how many ticks it has been waited for.
    pub(super) stalls: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    Starting,
    CatchingUp,
    Serving,
}

/// The counters that every request moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub rules: Rules,
    /// The position of the last entry.
    pub last: u64,
    /// The entries up to here are gone.
    pub dropped: u64,
    /// What counts against the stream's quota.
    pub stream_bytes: u64,
    pub key_bytes: u64,
    /// The copies that `lazy` lets rest are to run the entries up to here.
    pub roused: u64,
    /// The number of the primary's last update.
    pub updates: u64,
    /// The entries that wrote, ever.
    pub writes: u64,
    /// Those that had come when the service last had no copy.
    pub(super) writes_before: u64,
    /// The position that the snapshot covers, when it was agreed, and its size.
    pub(super) covered: (u64, Timestamp, u64),
    /// The last mark, and when it was made.
    pub(super) marked: (u64, Timestamp),
    pub(super) has_insisted: bool,
    /// Marks in a row that have brought no snapshot.
    pub(super) vain_marks: u32,
    /// The bytes that have come since the last mark.
    pub(super) fresh_bytes: u64,
    /// When the first write since the last mark came.
    pub(super) changed: Option<Timestamp>,
    pub(super) wants_image: bool,
    /// Where nothing is ever covered, the reads up to here are gone.
    pub(super) reads_dropped: u64,
    pub(super) next_tick: Option<Timestamp>,
    /// v + 1 copies have run the entries up to here, and lived.
    pub(super) survived: u64,
    /// Then no request counts as a read, since its calls may write.
    pub(super) makes_calls: bool,
}

/// Names a request at the gateway that waits for its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub origin: u64,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub time: Timestamp,
    pub token: Option<Token>,
    pub work: Work,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    Request {
        request: Parcel,
        reads_only: bool,
        /// The calls that led to it, outermost first.
        chain: Vec<CallId>,
        /// It runs inside the call that lists it, and not at its own place.
        is_callback: bool,
    },
    /// Every copy is to save its state here.
    Mark { insists: bool, writes: u64 },
    /// A request that stopped every copy.
    SetAside,
}

/// What one node says that some bytes are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub node: NodeId,
    pub digest: Digest,
    pub parcel: Parcel,
}

/// How a request ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Only the protocol can compute a digest, so the bytes of all who voted for it are kept. One at
    /// least is honest, and the reader takes the first that has the digest.
    Reply {
        digest: Digest,
        variants: Vec<Parcel>,
    },
    NoMajority,
    SetAside,
    /// It did not run.
    Refused(String),
    Unknown(String),
}

/// A state that enough copies vouch for. Its variants are as a [`Verdict`]'s.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub position: u64,
    /// The primary's update that brought it.
    pub update: u64,
    pub time: Timestamp,
    /// [`Head::writes`] at its position.
    pub writes: u64,
    /// None for one that the owner brought.
    pub digest: Option<Digest>,
    pub variants: Vec<Parcel>,
}

/// What a primary did with the requests up to a position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    pub through: u64,
    pub delta: Option<Parcel>,
    /// For the agents to pass on to gateways.
    pub replies: Parcel,
}

/// The same at every copy: the `index`th call to `callee` made for the request at `position`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallId {
    pub service: u64,
    pub position: u64,
    pub callee: String,
    pub index: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    pub stage: Stage,
    /// The caller's entries that came back round while it was open, in the order to run them.
    pub callbacks: Vec<u64>,
    pub(super) deadline: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Voting(Vec<Vote>),
    /// It is in the callee's stream.
    Sent,
    /// `attempt` is the node that may send it, with its life and a nonce.
    Outside {
        request: Parcel,
        is_idempotent: bool,
        attempt: Option<(NodeId, u64, u64)>,
    },
    Ended(Verdict),
}

/// Something that went wrong, for `status`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub time: Timestamp,
    pub trouble: Trouble,
    pub node: Option<NodeId>,
    /// Of the entry that it is about, or 0.
    pub position: u64,
    /// The request in a few words, once enough nodes have testified.
    pub request: Option<String>,
    /// The field that differed, or how the copy ended.
    pub detail: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trouble {
    WrongReply,
    WrongState,
    NoMajority,
    StatesDiffer,
    /// Its own node says so.
    Ended,
    /// Its node is gone, or it has fallen silent.
    Lost,
    SetAside,
}

impl Finding {
    pub fn wants_testimony(&self) -> bool {
        match self.trouble {
            Trouble::WrongReply | Trouble::NoMajority => self.detail.is_none(),
            Trouble::SetAside => self.request.is_none(),
            _ => false,
        }
    }
}

/// A node's account of one request and of its copy's reply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Testimony {
    pub request: String,
    /// Names, and digests of the values.
    #[serde(deserialize_with = "codec::at_most::<MAX_FIELDS, _, _>")]
    pub fields: Vec<(String, u64)>,
}

/// All that `status` shows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub card: Card,
    pub head: Head,
    /// Without its variants.
    pub snapshot: Option<Snapshot>,
    /// Oldest first.
    pub findings: Vec<Finding>,
    /// As its owner applied them.
    pub chosen: Rules,
    pub outlook: Outlook,
}

impl Listing {
    /// The writes that only the running copy has, if the style does not replay them.
    pub fn unsaved_writes(&self) -> u64 {
        let saved = self.snapshot.as_ref().map_or(0, |snapshot| snapshot.writes);
        match self.head.rules.style {
            Style::Restart => self.head.writes.saturating_sub(saved.max(self.head.writes_before)),
            _ => 0,
        }
    }
}
