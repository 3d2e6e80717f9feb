//! One replica of the cluster's services, as pure logic.
//!
//! A [`Replica`] joins ordering to a write-ahead log ([`wal`]), executes the ordered requests on
//! [`Service`]s, keeps their [`state`] hashed and checkpointed, and answers clients ([`wire`]). It
//! has no socket, file, clock or thread: the node and the simulator give it inputs and carry out
//! its [`Output`]s. Its only reach outside is reading pages through [`state::Storage`].

pub mod backup;
mod checkpoint;
pub mod cluster;
mod execution;
mod replica;
mod sandbox;
pub mod seal;
mod service;
pub mod state;
mod traitor;
pub mod wal;
pub mod wire;

pub use checkpoint::{Checkpoint, Job, JobDone, Stable};
pub use execution::{
    Context, Credential, Endowment, Genesis, Grant, Right, Rights, Role, Rules, View, limits,
};
pub use quorate_protocol::{Timestamp, codec};
pub use replica::{
    BlockShares, ClientId, Contact, Halt, Notice, Output, PeerMessage, Replica, Setup,
};
pub use sandbox::Sandbox;
pub use service::{Refusal, Reply, Service, Services, Ticket};
pub use traitor::Treachery;
