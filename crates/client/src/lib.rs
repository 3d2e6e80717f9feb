//! The client: it signs requests, sends them to every node, and believes only what witnesses say.
//!
//! [`dispatch`] and [`follow`] hold the logic, without I/O, and the simulator runs them as they
//! are. [`Client`] drives them over [`link`]s, which the nodes also use among themselves.

pub mod asides;
pub mod ca;
mod calling;
mod client;
pub mod config;
pub mod dispatch;
mod driver;
mod error;
mod evidence;
pub mod exchange;
mod feed;
pub mod files;
pub mod follow;
pub mod group;
mod hosted;
pub mod link;
pub mod locking;
pub mod manager;
pub mod pubsub;
mod status;
pub mod store;

pub use client::{CallOptions, Client};
#[doc(hidden)]
pub use driver::Known;
pub use error::Error;
pub use evidence::Evidence;
pub use feed::{Event, Feed, Revision, Topics};
pub use files::ConfigError;
pub use hosted::{
    CopyState, CopySummary, Incident, RequirementSummary, ServiceSummary, SnapshotSummary,
    WatchSummary,
};
pub use manager::advice::Advice;
pub use status::{Accusation, CaSummary, Health, NodeState, NodeSummary, Status};
