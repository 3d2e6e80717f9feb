//! `quorate backup` and `quorate restore`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use indicatif::{ProgressBar, ProgressStyle};
use quorate_client::{
    Client,
    config::{Address, ClientConfig, Cluster},
};
use quorate_crypto::Digest;
use quorate_node::{
    NodeError,
    backup::{self, Heading, Progress, Restoration},
    change_settings, check_settings, client_file, node_folder,
};
use serde_json::json;

use super::{Failure, admin, init, manager::Common, output, shell};

const STEPS: u64 = 1000;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Write all of a running cluster's state, under a quorum's signatures
    Create {
        /// Where to write it
        file: PathBuf,
    },
    /// Check every byte of a backup, and who has signed it, without the cluster
    Verify(Source),
    /// Write what one stopped node has, when no quorum is left
    Salvage {
        /// The node's folder
        #[arg(long)]
        dir: PathBuf,
        /// Where to write it
        file: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
struct Source {
    /// The backup
    file: PathBuf,

    /// Trust it for having the fingerprint that was printed when it was made, and not for its signatures
    #[arg(long)]
    fingerprint: Option<Digest>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct RestoreArgs {
    #[command(flatten)]
    source: Source,

    /// Where to put client.toml and a folder for each node
    #[arg(long)]
    dir: PathBuf,

    /// Where peers and clients reach each node, in the order of their numbers
    #[arg(long = "node", value_name = "HOST:PORT", required = true, num_args = 1.., value_delimiter = ',')]
    nodes: Vec<Address>,

    /// A node's export of its key shares, of the backup's generation; it takes B + 1 nodes'
    #[arg(long = "export", value_name = "FILE", num_args = 1..)]
    exports: Vec<PathBuf>,

    /// A key that opens some of the exports
    #[arg(long = "offline-key", value_name = "FILE", num_args = 1..)]
    offline_keys: Vec<PathBuf>,

    /// Go on with too few exports; the certificate authority and the arbiter can then never sign again
    #[arg(long)]
    without_keys: bool,

    /// How many nodes may do anything at all [default: the most that the nodes allow]
    #[arg(long, value_name = "B")]
    byzantine: Option<usize>,

    /// How many more may stop [default: the most that are left]
    #[arg(long, value_name = "C")]
    crashes: Option<usize>,

    /// Write a key of every node's node.toml, as in listen=0.0.0.0:7401
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = init::setting)]
    settings: Vec<(String, String)>,

    #[command(flatten)]
    common: Common,
}

/// It shows only on a terminal, and goes when it is dropped.
struct Bar(ProgressBar);

impl Bar {
    fn new() -> Self {
        Self(ProgressBar::new(STEPS).with_finish(indicatif::ProgressFinish::AndClear))
    }

    fn show(&self, progress: Progress) {
        let (what, template) = match progress {
            Progress::Fetched(_) => ("fetching", "{spinner} {msg} {bytes}, {bytes_per_sec}"),
            Progress::Part(what, _) => (what, "{msg} {bar:30} {percent}%"),
        };
        if self.0.message() != what {
            self.0
                .set_style(ProgressStyle::with_template(template).expect("the template is valid"));
            self.0.set_message(what);
        }
        match progress {
            Progress::Fetched(bytes) => self.0.inc(bytes),
            Progress::Part(_, done) => self.0.set_position((done * STEPS as f64) as u64),
        }
    }

    fn during<T>(
        work: impl FnOnce(&dyn Fn(Progress)) -> Result<T, NodeError>,
    ) -> Result<T, Failure> {
        let bar = Self::new();
        work(&|it| bar.show(it)).map_err(Failure::new)
    }
}

impl Source {
    fn verify(&self, common: &Common) -> Result<Heading, Failure> {
        let heading = Bar::during(|progress| backup::verify(&self.file, progress))?;
        let doubt = match self.fingerprint {
            Some(fingerprint) => (fingerprint != heading.fingerprint()).then_some("it has another fingerprint"),
            None if heading.is_salvaged() => Some("it was salvaged, so nobody has signed it; give the --fingerprint that was printed then"),
            None => (!heading.is_vouched_for_by(&Cluster::read(&common.connection.config_file()?)?.members)).then_some(
                "the members in the client file have not signed it; if it is from before they became \
                 members, give the --fingerprint that was printed when it was made",
            ),
        };
        doubt.map_or(Ok(heading), |doubt| {
            Err(Failure::new(format!("{}: {doubt}", self.file.display())))
        })
    }
}

/// Why the RSA keys could not be restored, if so.
pub(super) async fn lack_of_exports(client: &Client) -> Result<Option<String>, Failure> {
    let (overview, nodes) = (admin::overview(client).await?, client.status().await?.nodes);
    let lacks = |node| overview.lacking.contains(&quorate_protocol::NodeId(node));
    let (needed, count) = (
        overview.roll.members.quorums().witnesses(),
        nodes.iter().filter(|it| it.exports_shares && !lacks(it.id)).count(),
    );
    Ok((!overview.keys.is_empty() && count < needed).then(|| {
        format!("{count} nodes have exported their present key shares, and restoring the RSA keys takes {needed}; see `export_key` in docs/backup.md, and if a node lacks a share run `quorate keys refresh`")
    }))
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    let heading = match command {
        Command::Verify(source) => source.verify(&common)?,
        Command::Salvage { dir, file } => {
            Bar::during(|progress| backup::salvage(&dir, &file, progress))?
        }
        Command::Create { file } => common.connection.run(async |client| {
            let bar = Bar::new();
            let heading =
                backup::fetch(client, &file, &|it| bar.show(it)).await.map_err(Failure::new)?;
            drop(bar);
            // The backup stands, even if the cluster can no longer be asked.
            let lack = lack_of_exports(client).await.unwrap_or_else(|it| Some(it.to_string()));
            lack.inspect(|it| output::note(format_args!("warning: {it}")));
            Ok(heading)
        })?,
    };
    let (checkpoint, generation) = (heading.stable.checkpoint, heading.members.generation());
    let time =
        SystemTime::UNIX_EPOCH + Duration::from_millis(checkpoint.anchor.header.time.as_millis());
    let (time, fingerprint) =
        (humantime::format_rfc3339_seconds(time).to_string(), heading.fingerprint().to_string());
    let (position, signers) =
        (checkpoint.position(), Vec::from_iter(heading.stable.signatures.0.iter().map(|it| it.0)));
    let names: Vec<String> = signers.iter().map(|it| format!("node {it}")).collect();
    let text = format!(
        "position     {position}, at {time}\ngeneration   {generation}\nsigned by    {}\nfingerprint  {fingerprint}",
        if names.is_empty() { "nobody".into() } else { names.join(", ") }
    );
    let facts = json!({ "position": position, "time": time, "generation": generation, "signed_by": signers, "fingerprint": fingerprint });
    output::report(common.json, &facts, text)
}

pub(crate) fn restore(args: RestoreArgs) -> Result<(), Failure> {
    check_settings(&args.settings).map_err(Failure::usage)?;
    let config = ClientConfig::read(&args.common.connection.config_file()?)?;
    let restoration = Restoration {
        backup: &args.source.file,
        heading: &args.source.verify(&args.common)?,
        config: &config,
        addresses: &Vec::from_iter(args.nodes.iter().map(ToString::to_string)),
        byzantine: args.byzantine,
        crashes: args.crashes,
        exports: &args.exports,
        offline_keys: &args.offline_keys,
        may_lose_keys: args.without_keys,
    };
    let members = Bar::during(|progress| restoration.run(&args.dir, progress))?.members;
    let folders = Vec::from_iter(members.ids().map(|id| node_folder(&args.dir, id.0)));
    change_settings(&folders, &args.settings).map_err(Failure::new)?;
    let (program, word) = (shell::program(), |path: &Path| shell::word(path.display().to_string()));
    let starts: String =
        folders.iter().map(|it| format!("  {program} node --dir {}\n", word(it))).collect();
    let text = format!(
        "Restored, as a new cluster. Never start a node of the old one again.\n\n\
         Move each node's folder to its machine, keeping no copy, and start it there:\n{starts}\n\
         Your credential is in {}. For any other client file:\n  {program} credential repoint FILE --cluster {}",
        word(&client_file(&args.dir)),
        word(&args.dir.join("cluster.toml")),
    );
    output::report(
        args.common.json,
        &json!({ "cluster": members.cluster().to_string(), "generation": members.generation() }),
        text,
    )
}
