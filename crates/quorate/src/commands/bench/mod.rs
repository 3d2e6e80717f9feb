//! `quorate bench`.

mod apart;
mod certificates;
mod channels;
mod failover;
mod floor;
mod load;
mod scale;
mod store;

use super::{Failure, connect::Connection, output};

#[derive(Debug, clap::Args)]
#[command(after_help = "It writes its keys under quorate-bench/, and leaves them there.")]
pub(crate) struct Args {
    #[command(subcommand)]
    other: Option<Other>,

    #[command(flatten)]
    store: store::Args,

    /// Print JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum Other {
    /// Instead, have the authority issue certificates, which it then keeps
    Certificates(certificates::Args),
    /// Instead, time the toolbox's four channels: on loopback, and in the simulator. It needs no cluster
    Channels(channels::Args),
    /// Instead, time how soon a standby replaces a publisher that has fallen silent
    Failover(failover::Args),
    /// Instead, time what no write can do without: a sync, a signature and a round trip. It needs no cluster
    Floor(floor::Args),
    /// Instead, simulate 4 to 31 nodes, on a LAN and across three continents. It needs no cluster
    Scale,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let Args { other, store, json, connection } = args;
    match other {
        Some(Other::Certificates(args)) => args.run(&connection, json),
        Some(Other::Channels(args)) => args.run(json),
        Some(Other::Failover(args)) => args.run(&connection, json),
        Some(Other::Floor(args)) => args.run(json),
        Some(Other::Scale) => scale::run(json),
        None => store.run(&connection, json),
    }
}

fn conclude(report: &load::Report, json: bool) -> Result<(), Failure> {
    output::report(json, report, report)?;
    if report.ops == 0 { Err(Failure::new("no call succeeded in that time")) } else { Ok(()) }
}
