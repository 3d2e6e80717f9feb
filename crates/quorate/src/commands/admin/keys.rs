//! `quorate keys`.

use std::path::{Path, PathBuf};

use quorate_client::locking::{self, Lock};
use quorate_node::backup::exports::make_offline_key;
use quorate_protocol::NodeId;
use quorate_replica::cluster::Change;
use serde_json::json;

use super::{Common, Patience, ceremony, member::change};
use crate::commands::{Failure, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Give every node new shares of the same keys, so that stolen ones become useless
    Refresh(Patience),
    /// The same, and have these nodes make new keys of their own
    Rotate {
        /// Their numbers
        #[arg(required = true)]
        nodes: Vec<u16>,
        #[command(flatten)]
        patience: Patience,
    },
    /// Ask for RSA keys: write the request that `deal` takes
    Ceremony {
        /// Where to write it
        request: PathBuf,
        #[command(flatten)]
        patience: Patience,
    },
    /// Make RSA keys for a request, on a machine that needs no network
    Deal(ceremony::Deal),
    /// Hand the nodes what `deal` has made
    Install {
        /// The file that `deal` wrote
        result: PathBuf,
        #[command(flatten)]
        patience: Patience,
    },
    /// Make the key to which a node exports its shares, and print its public half
    Offline {
        /// Where to write it
        file: PathBuf,
    },
    /// Encrypt secrets under the passphrase in the file that QUORATE_PASSPHRASE_FILE names
    Lock(Secrets),
    /// Store them in the clear again
    Unlock(Secrets),
}

#[derive(Debug, clap::Args)]
struct Secrets {
    /// A stopped node's folder, a client.toml or an offline key
    path: PathBuf,
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    match command {
        Command::Refresh(patience) => change(&common, &patience, Change::default()),
        Command::Rotate { mut nodes, patience } => {
            nodes.sort_unstable();
            nodes.dedup();
            change(
                &common,
                &patience,
                Change { rotates: nodes.into_iter().map(NodeId).collect(), ..Change::default() },
            )
        }
        Command::Ceremony { request, patience } => ceremony::begin(&common, &patience, &request),
        Command::Deal(deal) => deal.run(&common),
        Command::Install { result, patience } => ceremony::install(&common, &patience, &result),
        Command::Offline { file } => {
            let key = make_offline_key(&file).map_err(Failure::new)?.to_string();
            output::report(common.json, &json!({ "export_key": key }), &key)
        }
        Command::Lock(Secrets { path }) => {
            relock(&common, &path, Some(Lock::new().map_err(Failure::new)?))
        }
        Command::Unlock(Secrets { path }) => relock(&common, &path, None),
    }
}

fn relock(common: &Common, path: &Path, lock: Option<Lock>) -> Result<(), Failure> {
    match path.is_dir() {
        true => quorate_node::relock(path, lock).map_err(Failure::new)?,
        false => locking::relock(path, lock)?,
    }
    common.say(&format!(
        "{} is {}",
        path.display(),
        if lock.is_some() { "locked" } else { "unlocked" }
    ))
}
