//! `quorate plan`: how many nodes and copies a target takes, and what they buy.
//!
//! `size` puts the question to the models in `quorate-plan`, and its `report` may be drawn as a
//! `plot`. `voting` and `loss` run two published models. None of them needs a cluster.

mod loss;
mod plot;
mod report;
mod size;
mod units;
mod voting;

use super::Failure;

#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    model: Option<Model>,
    #[command(flatten)]
    size: size::SizeArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Model {
    /// The availability and response time of a file under static or dynamic voting
    Voting(voting::Args),
    /// What lost messages cost a multicast, and how often to send heartbeats
    Loss(loss::Args),
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    match args.model {
        None => size::run(&args.size),
        Some(Model::Voting(args)) => voting::run(&args),
        Some(Model::Loss(args)) => loss::run(&args),
    }
}
