//! Asynchronous Byzantine ordering, as pure logic.
//!
//! From the bottom up: [`Quorums`] does all the counting; a [`Notary`] signs and checks every
//! [`Statement`]; [`agreement`] holds SINTRA's broadcast and randomized agreements; and
//! [`ordering`] joins them to a leader's fast lane to produce one log of [`Block`]s.
//!
//! Nothing here touches a socket, a file, a clock or a source of entropy. Methods named `handle_`
//! take an input, and what must follow is returned as data. A peer's misbehaviour is one such
//! consequence, a [`Fault`], and never a panic.

mod address;
pub mod agreement;
mod bundle;
pub mod codec;
mod fault;
mod members;
mod notary;
pub mod ordering;
pub mod probe;
mod quorums;
pub mod text;
mod time;

pub use address::Address;
pub use bundle::{Bundle, MAX_BUNDLE_BYTES, Session, SessionKey};
pub use fault::{Equivocation, Fault, Offence};
pub use members::{Dealing, Member, Members, NodeId, NodeKeys, Target, credential};
pub use notary::{Instance, Notary, Signatures, Statement};
pub use quorums::{MAX_NODES, QuorumError, Quorums};
pub use time::{Instant, Now, Timestamp};
