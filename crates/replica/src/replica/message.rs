//! What goes into and comes out of a replica.

use std::fmt;

use bytes::Bytes;
use quorate_crypto::{Signature, sharing::Secret};
use quorate_protocol::{
    Fault, NodeId, Offence, Target, codec,
    ordering::{self, Epoch, Progress},
};
use serde::{Deserialize, Serialize};

use super::opening::{BlockShares, WINDOW};
use crate::{
    Checkpoint, Job, Stable,
    checkpoint::transfer::REQUEST_PAGES,
    cluster::{MAX_SUCCESSIONS, Succession},
    state::{PageId, PageRef, StorageError},
    wal,
    wire::ToClient,
};

/// From one node to another, beside the sender's generation. The order of fields and variants is the format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerMessage {
    Ordering(ordering::Message),
    /// Ordering's heartbeat, with the position of the latest stable checkpoint that the sender knows.
    Heartbeat(Progress, u64),
    Attest(Box<Checkpoint>, Signature),
    Stable(Box<Stable>),
    FetchPages(#[serde(deserialize_with = "codec::at_most::<REQUEST_PAGES, _, _>")] Vec<PageRef>),
    Pages(
        #[serde(deserialize_with = "codec::at_most::<REQUEST_PAGES, _, _>")] Vec<(PageId, Bytes)>,
    ),
    /// Asks for the decryption shares of the blocks from this position on.
    FetchShares {
        from: u64,
    },
    Shares(#[serde(deserialize_with = "codec::at_most::<WINDOW, _, _>")] Vec<BlockShares>),
    /// For a peer that is in an earlier generation.
    Lineage(#[serde(deserialize_with = "codec::at_most::<MAX_SUCCESSIONS, _, _>")] Vec<Succession>),
    /// The heartbeat of one that does not order, with the position of the latest stable checkpoint.
    Standby {
        stable: u64,
        lacks_shares: bool,
    },
    /// Of the receiver's shares of the coin and the cipher.
    Pieces(Box<[Secret; 2]>),
}

/// Names one link from a client. The driver never uses a name twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// What the driver must do.
#[derive(Debug)]
pub enum Output {
    /// Send this, if the link is up. The target never includes this node.
    Peer(Target, PeerMessage),
    Client(ClientId, ToClient),
    /// Make this durable, then call [`Replica::handle_synced`](super::Replica::handle_synced). If
    /// there is no room, call [`Replica::handle_disk_full`](super::Replica::handle_disk_full). If it
    /// fails otherwise, stop the node.
    Write(wal::Write),
    /// Run this, then call [`Replica::handle_job`](super::Replica::handle_job).
    Job(Job),
    /// Tell the operator.
    Notice(Notice),
}

/// Something that an operator would want to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Epoch(Epoch),
    Fault(Fault),
    Behind {
        position: u64,
        checkpoint: u64,
    },
    Diverged {
        position: u64,
    },
    Damaged(PageId),
    Transferred {
        position: u64,
    },
    /// The storage had no readable base, so the replica starts over from genesis.
    BaseLost,
    /// Records of its own promises are gone, or a peer has shown that they were rolled back.
    Forgot,
    Rejoined {
        epoch: u64,
    },
    DiskFull,
    DiskHasRoom,
    /// It now orders among these.
    Generation {
        generation: u64,
        nodes: Vec<NodeId>,
    },
    Removed,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Epoch(Epoch { number, leader, root }) => {
                let number = Epoch::count_of(*number);
                write!(f, "epoch {number} began at position {}, led by node {leader}", root.slot)
            }
            Self::Fault(Fault { node, offence: Offence::Equivocation(proof) }) => {
                write!(f, "node {node} is faulty: it {}", proof.contradiction().unwrap_or_default())
            }
            Self::Fault(Fault { node, offence }) => {
                write!(f, "node {node} is faulty: {}", offence.kind())
            }
            Self::Behind { position, checkpoint } => {
                write!(f, "this node is at position {position}; fetching the state at {checkpoint}")
            }
            Self::Diverged { position } => write!(
                f,
                "this node's state differs from the cluster's at position {position}; it serves \
                 nothing until it has fetched theirs. Do all nodes run the same deterministic services?"
            ),
            Self::Damaged(PageId { position, index }) => {
                write!(f, "page {position}.{index} of the state is damaged; fetching it from peers")
            }
            Self::Transferred { position } => {
                write!(f, "now holding the state at position {position}")
            }
            Self::BaseLost => f.write_str("the state is missing or damaged; rebuilding it"),
            Self::Forgot => f.write_str(
                "this node's data is lost, damaged or rolled back, so it may have forgotten its \
                 votes; it casts none until the others have let it rejoin in a new epoch",
            ),
            Self::Rejoined { epoch } => write!(f, "rejoined; voting again from epoch {epoch}"),
            Self::DiskFull => f.write_str("the disk is full; this node waits until there is room"),
            Self::DiskHasRoom => f.write_str("the disk has room again"),
            Self::Generation { generation, nodes } => {
                let nodes: Vec<String> = nodes.iter().map(NodeId::to_string).collect();
                write!(f, "generation {generation} has begun, with nodes {}", nodes.join(", "))
            }
            Self::Removed => f.write_str(
                "this node has been removed and has erased its key shares; it only points clients to \
                 the members now, and can be stopped",
            ),
        }
    }
}

/// Why a replica cannot start, or cannot go on.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    #[error("the state cannot be read or written: {0}")]
    Storage(#[from] StorageError),
    #[error("the data has format {0}, which this version of Quorate cannot read")]
    Format(u32),
    #[error(
        "the cluster runs version {1} of the service {0:?}, which this program lacks; upgrade it"
    )]
    Version(String, u32),
    #[error("the data belongs to node {0}; put this node's own data folder back")]
    OtherNode(NodeId),
    #[error("the data belongs to another cluster; put this node's own data folder back")]
    OtherCluster,
    #[error(
        "data is lost: {0}. This cluster has no node to spare, so the others cannot make up for \
         it; put back a whole copy of the data folder"
    )]
    Lost(String),
    #[error(
        "conflicting blocks were decided near position {0}, so more nodes are faulty than the \
         cluster was made to survive"
    )]
    Forked(u64),
}
