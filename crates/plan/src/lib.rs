//! How many nodes and copies an availability takes, by continuous-time Markov chains.
//!
//! `chain` is the one solver, and the rest are models for it. The [`cluster`] model is of Quorate's
//! own quorums and of a hosted service's copies, and [`search`] tries it on one size after another.
//! [`voting`] and [`loss`] rebuild two published models, whose figures test the solver, and
//! [`heartbeat`] draws advice from the second. Every delay is exponential. There is no I/O.

mod chain;
pub mod cluster;
mod copies;
mod error;
pub mod heartbeat;
pub mod loss;
mod pool;
pub mod search;
pub mod voting;
mod zones;

pub use copies::{CopyRates, crashes_for};
pub use error::Error;
