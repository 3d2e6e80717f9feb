//! `quorate service`: hosting ordinary servers.

mod apply;
mod check;
mod differences;
mod export;
mod file;
mod idl;
mod ior;
mod list;
mod logs;
mod protocols;
mod recording;
mod require;

pub(super) use apply::{await_copies, submit};
pub(super) use file::ServiceFile;
pub(super) use list::render;
use quorate_hosting::parcels::Log;
use quorate_services::hosting::Request;

use super::{Failure, connect::Connection, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Host the server that a file describes, or change how it is hosted
    Apply(apply::Args),
    /// Show the hosted services, their copies and what has gone wrong
    List,
    /// Ask a service to survive more than its file says, and wait for the verdict
    Require(require::Args),
    /// Take such a requirement back
    Withdraw(require::Who),
    /// Show what its copies have printed, those that were replaced too
    Logs(logs::Args),
    /// Run two copies on the same requests, and name all that differs
    Check(check::Args),
    /// Take a service's state out, as `apply --from` takes it in
    Export(export::Args),
    /// Print a reference to a CORBA service that lists all of its gateways
    Ior(ior::Args),
    /// Stop a service's copies, and delete its state
    Remove {
        /// The service
        name: String,
    },
}

pub(crate) fn run(Args { command, json, connection }: Args) -> Result<(), Failure> {
    match command {
        Command::Apply(args) => apply::run(&args, &connection, json),
        Command::List => list::run(&connection, json),
        Command::Require(args) => require::run(&args, &connection, json),
        Command::Withdraw(who) => require::withdraw(who, &connection, json),
        Command::Logs(args) => logs::run(&args, &connection, json),
        Command::Check(args) => check::run(&args, json),
        Command::Export(args) => export::run(&args, &connection, json),
        Command::Ior(args) => ior::run(&args, &connection, json),
        Command::Remove { name } => {
            let remove = Request::Remove { name: name.clone() };
            connection.run(async |client| Ok(Log::call(client, &remove).await?))?;
            let text = format!("removed {}", output::printable(&name));
            output::report(json, &serde_json::json!({ "removed": name }), text)
        }
    }
}
