//! `quorate init`.

use std::path::PathBuf;

use quorate_client::{
    ca::Policy,
    config::{Address, ClientConfig},
};
use quorate_node::{
    NewAuthority, NewCluster, arbiter_file, change_settings, check_settings, client_file,
    node_folder, root_file,
};
use serde::Serialize;

use super::{Failure, dealing, output, shell};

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

    #[command(flatten)]
    rsa: RsaOptions,

    /// Write a key of every node's node.toml, as in ca.external_name=ca.example.com
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Which RSA keys to make.
#[derive(Debug, clap::Args)]
pub(super) struct RsaOptions {
    /// Names the authority's certificates, as in "NAME Root CA" [default: Quorate and the cluster's id]
    #[arg(long, value_name = "NAME")]
    ca_name: Option<String>,

    /// The size of the RSA keys
    #[arg(long, value_name = "BITS", default_value = "2048", value_parser = ["2048", "3072"])]
    ca_bits: String,

    /// Let the authority certify this name, .domain, @domain or network [default: none yet]
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    ca_allow: Vec<String>,

    /// Make no certificate authority
    #[arg(long, conflicts_with_all = ["ca_name", "ca_bits", "ca_allow"])]
    no_ca: bool,

    /// Make no key for settling fair exchanges
    #[arg(long)]
    pub(super) no_exchange: bool,
}

impl RsaOptions {
    pub(super) fn bits(&self) -> Result<u32, Failure> {
        self.ca_bits.parse().map_err(Failure::usage)
    }

    pub(super) fn authority(&self) -> Result<Option<NewAuthority>, Failure> {
        let policy =
            self.ca_allow.iter().try_fold(Policy::default(), |policy, name| policy.allow(name));
        let authority = NewAuthority::default().policy(policy.map_err(Failure::usage)?);
        let authority =
            self.ca_name.iter().fold(authority, NewAuthority::name).key_bits(self.bits()?);
        Ok((!self.no_ca).then_some(authority))
    }
}

#[derive(Serialize)]
struct Made {
    byzantine: usize,
    crashes: usize,
    client: String,
    /// The root certificate's file.
    root: Option<String>,
    /// The file of the key that settles exchanges.
    arbiter: Option<String>,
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
    check_settings(&args.settings).map_err(Failure::usage)?;
    let cluster = args.rsa.authority()?.into_iter().fold(cluster, NewCluster::authority);
    dealing::create(
        if args.rsa.no_exchange { cluster } else { cluster.fair_exchange() },
        &args.dir,
    )?;
    let folders: Vec<PathBuf> =
        (1..).take(args.nodes.len()).map(|id| node_folder(&args.dir, id)).collect();
    change_settings(&folders, &args.settings).map_err(Failure::new)?;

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
        root: (!args.rsa.no_ca).then(|| root_file(&args.dir).display().to_string()),
        arbiter: (!args.rsa.no_exchange).then(|| arbiter_file(&args.dir).display().to_string()),
        nodes: nodes.collect(),
    };
    output::report(args.json, &made, render(&made))
}

pub(crate) fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        text.split_once('=').ok_or("write KEY=VALUE, as in ordering.fast_lane=false")?;
    Ok((key.to_owned(), value.to_owned()))
}

fn render(Made { byzantine, crashes, client, root, arbiter, nodes }: &Made) -> String {
    let root = root.as_ref().map_or_else(String::new, |root| {
        format!("\n\nThose who are to trust the certificate authority need {}.", shell::word(root))
    });
    let arbiter = arbiter.as_ref().map_or_else(String::new, |arbiter| {
        format!("\n\nThose who are to exchange contracts need {}.", shell::word(arbiter))
    });
    let program = shell::program();
    let start = |node: &MadeNode| {
        format!("  {program} node --dir {}    # {}\n", shell::word(&node.dir), node.address)
    };
    format!(
        "Made a cluster that tolerates {byzantine} Byzantine and {crashes} more crashed.\n\n\
         Move each node's folder to its machine, keeping no copy, and start it there:\n{}\n\
         The administrator's credential is secret too. To use it:\n  \
         {program} status --config {}{root}{arbiter}",
        nodes.iter().map(start).collect::<String>(),
        shell::word(client),
    )
}
