//! Keeps a service correct and available while some of its machines crash or lie.
//!
//! A cluster of 3b + 2c + 1 nodes orders requests in one log, and goes on giving right answers
//! while b of its nodes do anything at all and c more have stopped. A [`Client`] sends each request
//! to every node, and believes only what b + 1 of them say.
//!
//! ```
//! use quorate::{Client, NewCluster, Node};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let dir = scratch.path();
//! # let address = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?;
//! // `quorate dev` does this for four nodes, each in a process of its own.
//! NewCluster::new([address]).create(dir)?;
//! let _node = Node::builder(dir.join("node-1")).start()?;
//!
//! let store = Client::open(dir.join("client.toml"))?.store();
//! store.put("greeting", "hello").await?;
//! assert_eq!(store.add("visits", 1).await?, 1);
//! # Ok(())
//! # }
//! ```
//!
//! | To | Start with |
//! | --- | --- |
//! | use keys, transactions, leases, locks and watches | [`store`] |
//! | issue, revoke and retrieve certificates | [`ca`], [`NewAuthority`] |
//! | sign a contract with someone you do not trust | [`exchange`] |
//! | keep processes in step, with views, calls and standbys | [`group`], [`pubsub`] |
//! | build on Byzantine broadcasts, agreements and channels | [`party`] |
//! | share a coin, a decryption key or a signing key | [`threshold`] |
//! | set deadlines, retry safely, and seal requests | [`CallOptions`], [`Error`] |
//! | see the nodes' health, and any that misbehave | [`Client::status`] |
//! | replicate a state machine of your own | [`Service`], [`Client::call`], [`Client::follow`] |
//! | make a cluster, and run nodes in your own program | [`NewCluster`], [`Node`] |

#![warn(missing_docs)]

pub mod threshold;

#[doc(inline)]
pub use quorate_client::{
    Accusation, Advice, CaSummary, CallOptions, Client, ConfigError, CopyState, CopySummary, Error,
    Event, Feed, Health, Incident, NodeState, NodeSummary, RequirementSummary, Revision,
    ServiceSummary, SnapshotSummary, Status, Topics, WatchSummary, ca, exchange, group, pubsub,
    store,
};
#[doc(inline)]
pub use quorate_node::{NewAuthority, NewCluster, Node, NodeBuilder, NodeError, party};
#[doc(inline)]
pub use quorate_replica::{Context, Refusal, Reply, Service, Ticket, Timestamp};

/// Has `cargo test` run the examples of the guide to services.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/services.md")]
struct ServicesGuide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/ca.md")]
struct AuthorityGuide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/toolbox.md")]
struct ToolboxGuide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/pubsub.md")]
struct ChannelsGuide;
