//! The two ends of a hosted service, neither with any I/O of its own.
//!
//! ```text
//! gateway ── request ──▶ the log ──▶ each node's Agent ──▶ its copy
//!  Jury  ◀────────────── letters, beside the log ─────────────┘
//! ```
//!
//! An [`Agent`] does what the log's state says that its node should, through [`Surroundings`] that
//! are a real machine or the simulator. A gateway's [`Jury`] decides which reply to believe.

mod agent;
mod details;
mod jury;
pub mod letters;
pub mod parcels;
mod target;

pub use agent::{Agent, CallLine, Copy, Surroundings};
pub use details::{Details, Hedge, Outside, Wire, image_digest};
pub use jury::{Dissent, Jury, Ruling};
pub use target::{Target, Url};
