//! `quorate dev`: a process for each node, and a gateway in this one.

mod folder;
mod nodes;
mod pranks;
mod services;
mod welcome;

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use folder::DevFolder;
use nodes::Nodes;
use quorate_client::{CallOptions, Client, NodeState, Status};
use quorate_gateway::{Gateway, Options};
use quorate_node::client_file;
use quorate_replica::Treachery;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{
    Failure,
    connect::DEV_DIR,
    output,
    process::{self, StopSignals},
};

/// The 199 ports above the gateway's are the cluster's.
const MAX_PORT: i64 = u16::MAX as i64 - 199;
/// How long the first request may take. A restart executes the log since the last checkpoint.
const FIRST_REQUEST: Duration = Duration::from_secs(30);
/// How long `ready` is held back for the ACME ports to get their certificates.
const FIRST_CERTIFICATES: Duration = Duration::from_secs(10);
/// How long it is held back for every node to be up, and how often that is asked.
const SETTLE: Duration = Duration::from_secs(1);
const SETTLE_PAUSE: Duration = Duration::from_millis(5);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where the cluster is kept, so that a second start continues
    #[arg(long, default_value = DEV_DIR)]
    dir: PathBuf,

    /// The gateway's port; node N takes P + N, and P + 100 + N for ACME [default: as last time, else 7400]
    #[arg(long, value_name = "P", value_parser = clap::value_parser!(u16).range(1..=MAX_PORT))]
    port: Option<u16>,

    /// How many nodes may do anything at all [default: 1]
    #[arg(long, value_name = "B")]
    byzantine: Option<usize>,

    /// How many more may stop; there are 3B + 2C + 1 nodes [default: 0]
    #[arg(long, value_name = "C")]
    crashes: Option<usize>,

    /// Host the server that this file describes
    #[arg(long = "service", value_name = "FILE")]
    services: Vec<PathBuf>,

    /// Write a key of every node's node.toml, as in ordering.fast_lane=false
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,

    /// For this run, make a node lie, equivocate, censor, slow or mute, as in 2=lie
    #[arg(long = "fault", value_name = "NODE=KIND", value_parser = fault)]
    faults: Vec<(u16, Treachery)>,
}

type Faults = BTreeMap<u16, Treachery>;

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    process::block_on_half_the_cores(async {
        let mut signals = StopSignals::listen()?;
        let files = services::read(&args.services)?;
        let folder = DevFolder::prepare(&args, &files)?;
        let client = Client::open(client_file(&folder.dir))?;
        let (pranks, mut asked) = mpsc::channel(1);
        let gateway = Gateway::bind_with(
            client.clone(),
            folder.ports.gateway(),
            Options::default().pranks(pranks),
        )
        .await;
        let gateway = gateway.map_err(Failure::new)?;

        let mut nodes = Nodes::default();
        let result = async {
            let started = async {
                start(&folder, &mut nodes, &client).await?;
                services::host(&files, &folder, &client, &gateway).await
            };
            let hosted = tokio::select! {
                biased;
                _ = signals.next() => return Ok(()),
                started = started => started?,
            };
            output::line(welcome::text(&folder, &hosted))?;
            // The signal goes first: Ctrl-C reaches the nodes too, and then their ends are no news.
            let stop = async {
                loop {
                    let (prank, done) = tokio::select! {
                        biased;
                        _ = signals.next() => return,
                        () = nodes.report_ends() => return,
                        Some(asked) = asked.recv() => asked,
                    };
                    drop(done.send(pranks::play(prank, &folder, &mut nodes, &client).await));
                }
            };
            gateway.serve(stop).await;
            Ok(())
        };
        let result = result.await;
        nodes.stop().await;
        result
    })
}

/// Returns once the cluster has served a request.
async fn start(folder: &DevFolder, nodes: &mut Nodes, client: &Client) -> Result<(), Failure> {
    let (total, needed) = (folder.quorums.nodes(), folder.quorums.quorum());
    if folder.faults.len() > folder.quorums.byzantine() {
        output::note("warning: more nodes are faulty than tolerated, so answers may be wrong");
    }
    let running = nodes.start(folder).await;
    if running < needed {
        return Err(Failure::new(format!(
            "{running} of {total} nodes started, and the cluster needs {needed}"
        )));
    }

    let store = client.with(CallOptions::default().timeout(FIRST_REQUEST)).store();
    if store.revision().await.is_err() {
        return Err(Failure::new(format!(
            "the nodes started, but served no request in {FIRST_REQUEST:?}; see {}",
            folder.dir.join("node-*").join(nodes::LOG_FILE).display()
        )));
    }
    // A node that is still catching up is no reason to keep the user waiting.
    let is_whole = running == total && folder.faults.is_empty();
    if folder.has_authority {
        let expected = if is_whole { total } else { 1 };
        let is_listed = |status: &Status| status.ca.directories.len() >= expected;
        wait_for(client, FIRST_CERTIFICATES, is_listed).await;
    }
    if is_whole {
        wait_for(client, SETTLE, |status| status.nodes.iter().all(|it| it.state == NodeState::Up))
            .await;
    }
    Ok(())
}

async fn wait_for(client: &Client, patience: Duration, holds: impl Fn(&Status) -> bool) {
    let wait = async {
        while client.status().await.is_ok_and(|status| !holds(&status)) {
            sleep(SETTLE_PAUSE).await;
        }
    };
    drop(timeout(patience, wait).await);
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = super::init::setting(text)?;
    let is_address = matches!(key.trim(), "listen" | "ca.listen" | "ca.port");
    if is_address { Err("`dev` chooses addresses; use --port") } else { Ok((key, value)) }
}

fn fault(text: &str) -> Result<(u16, Treachery), String> {
    let parts = text.split_once('=').and_then(|(node, kind)| Some((node.parse().ok()?, kind)));
    let (node, kind) = parts.ok_or("write NODE=KIND, as in 2=lie")?;
    Ok((node, kind.parse()?))
}
