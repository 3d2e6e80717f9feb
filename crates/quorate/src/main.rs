//! The `quorate` program.

#[allow(unsafe_code)]
mod allocator;
mod commands;

use std::process::ExitCode;

use clap::Parser;

/// Keeps a service correct and available while some of its machines crash or lie.
#[derive(Debug, Parser)]
#[command(version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
}

const AFTER_HELP: &str = "\
Exit status: 0 done; 1 refused, not found or failed; 2 wrong usage; 3 outcome unknown.
Set QUORATE_LOG to off, error, warn, info, debug or trace to choose what is logged.";

fn main() -> ExitCode {
    allocator::release_sooner();
    let arguments = Arguments::parse();
    let result = commands::start_logging().and_then(|()| arguments.command.run());
    result.map_or_else(commands::Failure::report, |()| ExitCode::SUCCESS)
}
