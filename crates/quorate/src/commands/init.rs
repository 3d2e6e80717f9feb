//! `quorate init`.

use std::path::PathBuf;

use quorate_client::config::{Address, ClientConfig};
use quorate_node::{NewCluster, client_file, node_folder};
use serde::Serialize;

use super::{Failure, output, shell};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where to put client.toml and a folder for each node
    #[arg(long)]
    dir: PathBuf,

    /// Where peers and clients reach each node, in the order of their numbers
    #[arg(long = "node", value_name = "HOST:PORT", required = true)]
    #[arg(num_args = 1.., value_delimiter = ',')]
    nodes: Vec<Address>,

    /// How many nodes may do anything at all [default: the most that the nodes allow]
    #[arg(long, value_name = "B")]
    byzantine: Option<usize>,

    /// How many more may stop; it takes 3B + 2C + 1 nodes [default: the most that are left]
    #[arg(long, value_name = "C")]
    crashes: Option<usize>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Made {
    byzantine: usize,
    crashes: usize,
    client: String,
    nodes: Vec<MadeNode>,
}

#[derive(Serialize)]
struct MadeNode {
    id: u16,
    address: String,
    dir: String,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let cluster = NewCluster::new(&args.nodes);
    let cluster = args.byzantine.into_iter().fold(cluster, NewCluster::byzantine);
    let cluster = args.crashes.into_iter().fold(cluster, NewCluster::crashes);
    cluster.create(&args.dir).map_err(Failure::new)?;

    let client = client_file(&args.dir);
    let cluster = ClientConfig::read(&client)?.cluster;
    let nodes = cluster.addresses.iter().map(|(id, address)| MadeNode {
        id: id.0,
        address: address.to_string(),
        dir: node_folder(&args.dir, id.0).display().to_string(),
    });
    let made = Made {
        byzantine: cluster.members.quorums().byzantine(),
        crashes: cluster.members.quorums().crashes(),
        client: client.display().to_string(),
        nodes: nodes.collect(),
    };
    output::report(args.json, &made, render(&made))
}

fn render(Made { byzantine, crashes, client, nodes }: &Made) -> String {
    let program = shell::program();
    let start = |node: &MadeNode| {
        format!("  {program} node --dir {}    # {}\n", shell::word(&node.dir), node.address)
    };
    format!(
        "Made a cluster that tolerates {byzantine} Byzantine and {crashes} more crashed.\n\n\
         Move each node's folder to its machine, keeping no copy, and start it there:\n{}\n\
         The administrator's credential is secret too. To use it:\n  \
         {program} status --config {}",
        nodes.iter().map(start).collect::<String>(),
        shell::word(client),
    )
}
