//! `quorate setup`: a cluster with no dealer.

use std::path::PathBuf;

use quorate_client::config::Address;
use quorate_node::{
    change_settings, check_settings, client_file,
    setup::{Assembled, Choices, assemble, make_keys},
};

use crate::commands::{Failure, init, output, shell};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Make this machine's keys, and the card that the other operators need
    Keys {
        /// The node's folder
        #[arg(long)]
        dir: PathBuf,
        /// Where peers and clients will reach it
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
        /// The name under which you will administer the cluster
        #[arg(long, value_name = "NAME")]
        operator: String,
    },
    /// Make the node from everybody's cards, and print the fingerprint to compare
    Assemble(Assemble),
}

#[derive(Debug, clap::Args)]
struct Assemble {
    /// The node's folder
    #[arg(long)]
    dir: PathBuf,

    /// The operators' cards, in any order
    cards: Vec<PathBuf>,

    /// How many nodes may do anything at all [default: the most that the nodes allow]
    #[arg(long, value_name = "B")]
    byzantine: Option<usize>,

    /// How many more may stop [default: the most that are left]
    #[arg(long, value_name = "C")]
    crashes: Option<usize>,

    /// How many operators must agree to a change [default: B + 1]
    #[arg(long, value_name = "K")]
    approvals: Option<u8>,

    /// Write a key of its node.toml, as in listen=0.0.0.0:7401
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = init::setting)]
    settings: Vec<(String, String)>,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let word = |path: PathBuf| shell::word(path.display().to_string());
    match args.command {
        Command::Keys { dir, address, operator } => {
            let card = make_keys(&dir, &address, &operator).map_err(Failure::new)?;
            output::line(format_args!(
                "Send {} to the other operators. It holds no secret.",
                word(card)
            ))
        }
        Command::Assemble(Assemble { dir, cards, byzantine, crashes, approvals, settings }) => {
            check_settings(&settings).map_err(Failure::usage)?;
            let assembled = assemble(&dir, &cards, Choices { byzantine, crashes, approvals });
            let Assembled { node, cluster, approvals } = assembled.map_err(Failure::new)?;
            change_settings(std::slice::from_ref(&dir), &settings).map_err(Failure::new)?;
            let (quorums, program) = (cluster.members.quorums(), shell::program());
            output::line(format_args!(
                "fingerprint {}\n\nThis is node {node} of {}. The cluster tolerates {} Byzantine and {} more crashed, \
                 and a change takes {approvals} approvals.\nYour own credential is {}; move it off this machine.\n\n\
                 Once every operator has read you the same fingerprint:\n  {program} node --dir {}",
                cluster.members.cluster(),
                quorums.nodes(),
                quorums.byzantine(),
                quorums.crashes(),
                word(client_file(&dir)),
                word(dir),
            ))
        }
    }
}
