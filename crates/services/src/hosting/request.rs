//! What clients and agents ask of hosting. The order of fields and variants is the format.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{MAX_NODES, NodeId, Timestamp, codec};
use serde::{Deserialize, Serialize};

use super::{
    Blob, CallId, Listing, Parcel, Phase, Snapshot, Spec, Testimony, Token, Verdict,
    limits::{MAX_AUDITED, MAX_LOGGED},
    manager::{NodeRecord, Order, Outcome, Watched, Word},
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Submit(Submission),
    /// One piece of an upload.
    Put {
        nonce: u64,
        index: u32,
        piece: Bytes,
    },
    Fetch {
        blob: Blob,
        index: u32,
    },
    /// The copies that execute have disagreed or are silent.
    Rouse {
        service: u64,
    },
    /// Requests' seeds are derived from `secret`. A new service's copies start from `seed`.
    Apply {
        spec: Spec,
        secret: Digest,
        seed: Option<Parcel>,
    },
    Remove {
        name: String,
    },
    List,
    /// Asks for a snapshot, and gives the position that it will cover.
    Mark {
        service: u64,
    },
    Image {
        service: u64,
    },
    /// All the nodes to which this one has no link.
    Absent(#[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")] Vec<NodeId>),
    Observe {
        service: u64,
        life: u64,
        observation: Observation,
    },
    /// Adds a gateway's `HOST:PORT` to a service's card, or takes it off.
    Advertise {
        service: u64,
        address: String,
        is_offered: bool,
    },
    Manage(Order),
    Tell(Word),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Submission {
    pub service: u64,
    pub request: Parcel,
    pub reads_only: bool,
    /// Where the agents send the reply. With a key, it comes through the log instead.
    pub token: Option<Token>,
    pub key: Option<Key>,
}

/// Requests with the same name run once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub name: Digest,
    pub fingerprint: Digest,
    /// It is kept for [`BRIEF_RETENTION`](super::limits::BRIEF_RETENTION), and not for a day.
    pub is_brief: bool,
}

/// What an agent says of its copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Observation {
    Reached {
        phase: Phase,
        pid: u32,
        address: String,
    },
    /// It died, hung or could not start. `at` is the entry that it was last given, and
    /// `is_to_blame` unless an earlier one may have done it.
    Ended {
        at: Option<u64>,
        is_to_blame: bool,
        cause: Cause,
        why: String,
    },
    /// Positions, and short digests of the replies.
    Audit {
        through: u64,
        #[serde(deserialize_with = "codec::at_most::<MAX_AUDITED, _, _>")]
        digests: Vec<(u64, u64)>,
    },
    Testify {
        position: u64,
        testimony: Testimony,
    },
    Replied {
        position: u64,
        digest: Digest,
        reply: Parcel,
    },
    /// The image is left out once enough others have given theirs.
    Imaged {
        mark: u64,
        digest: Digest,
        image: Option<Parcel>,
    },
    WantsImage,
    Update {
        number: u64,
        through: u64,
        change: Change,
        replies: Parcel,
        #[serde(deserialize_with = "codec::at_most::<MAX_LOGGED, _, _>")]
        logged: Vec<(u64, Digest, Parcel)>,
    },
    Calls {
        call: CallId,
        request: Parcel,
        reads_only: bool,
        is_idempotent: bool,
    },
    /// Asks to be the one who sends a call to an outside server.
    Attempt {
        call: CallId,
        nonce: u64,
    },
    Fetched {
        call: CallId,
        verdict: Verdict,
    },
    /// How long it takes over a request, now that that has changed.
    Pace {
        micros: u64,
    },
}

/// Why a copy has ended, as its own node sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Exited,
    Hung,
    NotStarted,
    /// It broke a connection, failed a hook, or said that it is not well.
    Failed,
}

impl Cause {
    pub(super) fn kind(self) -> &'static str {
        match self {
            Self::Exited => "exited",
            Self::Hung => "hung",
            Self::NotStarted => "not-started",
            Self::Failed => "failed",
        }
    }
}

/// What a primary's requests did to its state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Nothing,
    Delta(Parcel),
    Whole(Parcel),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Done,
    Position(u64),
    Verdict(Verdict),
    Piece(Option<Bytes>),
    Applied(Applied),
    /// The cards that change later are events after `revision`.
    Listings {
        listings: Vec<Listing>,
        revision: u64,
        time: Timestamp,
        byzantine: usize,
        nodes: BTreeMap<NodeId, NodeRecord>,
        watches: Vec<(String, Watched)>,
    },
    Image(Option<Snapshot>),
    Granted(bool),
    Managed(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Applied {
    Created,
    Changed,
    Unchanged,
}
