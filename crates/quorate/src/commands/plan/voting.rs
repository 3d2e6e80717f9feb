//! `quorate plan voting`: Qureshi and Sanders's model of a file under majority voting.

use std::time::Duration;

use humantime::parse_duration;
use quorate_plan::{
    cluster::Cycle,
    voting::{Outcome, Voting},
};
use serde_json::json;

use super::units::{YEAR_SECONDS, availability, count, time};
use crate::commands::{Failure, output};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// How many servers have a copy of the file, from 1 to 15
    #[arg(long, value_name = "N", default_value_t = Voting::default().copies)]
    copies: u8,
    /// Count a majority from the copies in the last write, and not from all
    #[arg(long)]
    dynamic: bool,
    /// The mean time from the end of one write to the start of the next
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = parse_duration)]
    gap: Duration,
    /// How long a server runs before it fails, on average
    #[arg(long, value_name = "TIME", default_value = "100h", value_parser = parse_duration)]
    server_life: Duration,
    /// How long it takes to repair
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
    server_repair: Duration,
    /// How long the network runs before it fails
    #[arg(long, value_name = "TIME", default_value = "500h", value_parser = parse_duration)]
    network_life: Duration,
    /// How long it takes to repair
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = parse_duration)]
    network_repair: Duration,
    /// How long the file takes to rebuild after a failed vote, once every server is up
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = parse_duration)]
    reconstruction: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let voting = Voting {
        copies: args.copies,
        is_dynamic: args.dynamic,
        gap: args.gap,
        server: Cycle { life: args.server_life, repair: args.server_repair },
        network: Cycle { life: args.network_life, repair: args.network_repair },
        reconstruction: args.reconstruction,
    };
    let Outcome { unavailability, response_seconds } = voting.solve().map_err(Failure::usage)?;
    let downtime = unavailability * YEAR_SECONDS;
    let report = json!({
        "copies": args.copies,
        "dynamic": args.dynamic,
        "gap_seconds": args.gap.as_secs_f64(),
        "availability": 1.0 - unavailability,
        "unavailability": unavailability,
        "downtime_seconds_per_year": downtime,
        "response_seconds": response_seconds,
    });
    let text = format!(
        "{}, {} voting\navailability    {}\nunavailability  {unavailability:.4e}\n\
         down a year     {}\nmean response   {}",
        count(args.copies.into(), "copy", "copies"),
        if args.dynamic { "dynamic" } else { "static" },
        availability(unavailability),
        time(downtime),
        time(response_seconds),
    );
    output::report(args.json, &report, text)
}
