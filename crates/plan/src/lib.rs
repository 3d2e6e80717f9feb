//! How many nodes and copies an availability takes.

mod chain;
mod copies;
mod error;
mod pool;

pub use copies::{CopyRates, crashes_for};
pub use error::Error;
