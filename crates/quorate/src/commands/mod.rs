//! The commands, a module each, with an `Args` and a `run`.
//!
//! They share `failure` (how a command ends), `output` (what it prints), `connect` (finding the
//! cluster) and `process` (logging, runtimes and signals).

mod connect;
mod failure;
mod output;
mod process;

mod status;

pub(crate) use failure::Failure;
pub(crate) use process::start_logging;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Show the cluster's health, its nodes and any that misbehave
    Status(status::Args),
}

impl Command {
    pub(crate) fn run(self) -> Result<(), Failure> {
        match self {
            Self::Status(args) => status::run(args),
        }
    }
}
