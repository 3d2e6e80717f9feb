//! `quorate lease`.

use std::time::Duration;

use humantime::format_duration;
use quorate_client::store::{Lease, LeaseId};
use quorate_gateway::json;

use super::{
    Failure,
    connect::{Connection, duration},
    output,
    retry::{Once, unanswered},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,

    /// Print JSON
    #[arg(long, global = true, display_order = 98)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Start a lease, and print its number
    Grant {
        /// How long it lasts unless it is kept alive, from 100ms to 366d
        #[arg(value_parser = duration)]
        ttl: Duration,

        #[command(flatten)]
        once: Once,
    },
    /// Give a lease its whole time to live again
    KeepAlive {
        /// The lease's number
        id: u64,
    },
    /// Print how long a lease has left
    Show {
        /// The lease's number
        id: u64,
    },
    /// End a lease now, which deletes its keys and gives up its locks
    Revoke {
        /// The lease's number
        id: u64,

        #[command(flatten)]
        once: Once,
    },
}

pub(crate) fn run(Args { action, json, connection }: Args) -> Result<(), Failure> {
    let lease = match action {
        Action::Grant { ttl, once } => {
            let lease = once.run(&connection, async |store| store.grant(ttl).await)?;
            return output::report(json, &json::lease(&lease), lease.id);
        }
        Action::Revoke { id, once } => {
            once.run(&connection, async |store| store.revoke(LeaseId(id)).await)?;
            let object = serde_json::json!({ "lease": id });
            return output::report(json, &object, format_args!("lease {id} has ended"));
        }
        Action::KeepAlive { id } => connection
            .run(async |client| client.store().keep_alive(LeaseId(id)).await.map_err(unanswered))?,
        Action::Show { id } => connection.run(async |client| {
            client.store().inspect_lease(LeaseId(id)).await.map_err(unanswered)
        })?,
    };
    output::report(json, &json::lease(&lease), describe(&lease))
}

fn describe(Lease { id, ttl, remaining, attached, .. }: &Lease) -> String {
    let (remaining, ttl) = (format_duration(*remaining), format_duration(*ttl));
    format!("lease {id}: {remaining} left of {ttl}; keys and locks on it: {attached}")
}
