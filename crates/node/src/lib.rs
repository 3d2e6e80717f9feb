//! The process around a replica: its folder, its disk and its links.
//!
//! One thread runs the replica, and its links unless there are cores to spare. A second syncs the
//! write-ahead log, so that the next batch gathers meanwhile, and a third writes checkpoints. A fourth is the `office`, for all
//! work outside the log, which reaches the replica through a `window`.
//!
//! A [`party`] is the other thing that can run from a node's folder.

pub mod backup;
mod ca;
pub mod ceremony;
mod data;
mod driver;
mod error;
mod evidence;
mod folder;
mod genesis;
mod hosting;
mod init;
mod join;
mod keys_file;
mod listener;
mod log_files;
mod node;
mod office;
pub mod party;
mod peers;
mod primes;
mod settings;
pub mod setup;
mod storage;
mod vault;
mod window;

pub use ca::{NewAuthority, default_ports as default_ca_ports};
pub use error::NodeError;
pub use folder::{arbiter_file, check_stopped, client_file, node_folder, root_file};
pub use hosting::{LocalCopy, find_program, set_program};
pub use init::{NewCluster, move_cluster};
pub use join::{Token, join};
pub use node::{Node, NodeBuilder};
pub use primes::{Primes, search as search_primes};
pub use settings::{change_settings, check_settings};
#[doc(hidden)]
pub use storage::open_state;
pub use vault::relock;
