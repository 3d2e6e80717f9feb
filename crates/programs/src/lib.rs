//! Starts, confines and images the copies of hosted servers.
//!
//! A [`Program`] is an entry in a node's catalogue. [`Process::start`] makes a running copy of it,
//! and knows nothing of what the copy serves. Each module keeps one promise:
//!
//! | Module | Promise |
//! | --- | --- |
//! | `program`, `environment` | a copy is told its own ports, folder and calls |
//! | `home` | a copy starts in a clean folder, and leaves none behind |
//! | `port` | no two copies on a machine are given one port |
//! | `group` | a copy dies with its node, however the node dies |
//! | `freeze` | a copy writes nothing while its folder is packed |
//! | `output` | what a copy prints is kept, in bounded space |
//! | `access`, `confine` | a confined copy cannot read the node's files or memory |
//! | [`folder`] | equal folders give equal images, and no image writes outside its folder |

mod access;
#[cfg_attr(not(target_os = "linux"), path = "confine/unsupported.rs")]
mod confine;
mod environment;
pub mod folder;
mod freeze;
mod group;
mod home;
mod output;
mod port;
mod process;
mod program;
mod token;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use confine::can_confine;
pub use output::read_log;
pub use process::{Launch, Process};
pub use program::Program;

/// Locks even a poisoned mutex, since a copy must still be killed after a panic elsewhere.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
