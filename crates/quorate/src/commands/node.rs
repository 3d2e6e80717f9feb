//! `quorate node`.

use std::{io, path::PathBuf};

use quorate_node::Node;
use quorate_replica::Treachery;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{
    Failure, output,
    process::{self, StopSignals},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The node's folder: a node-N that `quorate init` or `quorate dev` made
    #[arg(long)]
    dir: PathBuf,

    /// Misbehave for this run, which only a node of a `dev` cluster will
    #[arg(long, value_name = "KIND", hide = true)]
    fault: Option<Treachery>,

    /// Stop when standard input closes, as a pipe does however its other end dies
    #[arg(long, hide = true)]
    tethered: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    // Its links and its ACME port together may pass the common soft limit of 1,024 open files.
    let most = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    process::block_on(async {
        let mut signals = StopSignals::listen()?;
        let node = Node::builder(&args.dir).treachery(args.fault).start().map_err(Failure::new)?;
        if let Some(fault) = args.fault {
            tracing::warn!(node = node.id(), "misbehaving on purpose: {fault}");
        }
        output::line(format_args!("ready: node {} listens on {}", node.id(), node.address()))?;
        process::notify_ready();
        tokio::select! {
            error = node.failed() => return Err(Failure::new(error)),
            _ = signals.next() => {}
            () = input_closed(), if args.tethered => {}
        }
        tracing::info!(node = node.id(), "stopping");
        Ok(())
    })
}

async fn input_closed() {
    drop(tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())).await);
}
