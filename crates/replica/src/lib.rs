//! One replica of the cluster's services, as pure logic.

mod execution;
mod sandbox;
mod service;
pub mod state;
pub mod wire;

pub use execution::{Context, Credential, Genesis, Role, Rules, limits};
pub use quorate_protocol::{Timestamp, codec};
pub use sandbox::Sandbox;
pub use service::{Refusal, Reply, Service, Services, Ticket};
