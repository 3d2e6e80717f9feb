//! `quorate join`.

use std::{path::PathBuf, time::Duration};

use quorate_client::files;
use quorate_node::{Token, change_settings, check_settings};

use crate::commands::{Failure, connect, init, input::Input, output, process, shell};

const MAX_TOKEN_BYTES: usize = 64 * 1024;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The new node's folder
    #[arg(long)]
    dir: PathBuf,

    /// A file with the token from `quorate member add` [default: standard input]
    token: Option<PathBuf>,

    /// Write a key of its node.toml, as in listen=0.0.0.0:7401
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = init::setting)]
    settings: Vec<(String, String)>,

    /// How long to try before giving up
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = connect::duration)]
    timeout: Duration,
}

pub(crate) fn run(Args { dir, token, settings, timeout }: Args) -> Result<(), Failure> {
    check_settings(&settings).map_err(Failure::usage)?;
    let input = Input::new(token);
    let text = files::decode_text(&input.read("token", MAX_TOKEN_BYTES)?).unwrap_or_default();
    let token: Token = text.parse().map_err(|cause| Failure::new(format!("{input}: {cause}")))?;
    let node = process::block_on(async {
        quorate_node::join(&dir, token, timeout).await.map_err(Failure::new)
    })?;
    change_settings(std::slice::from_ref(&dir), &settings).map_err(Failure::new)?;
    output::line(format_args!(
        "This is node {node}. It becomes a member once it has caught up. Start it:\n  {} node --dir {}",
        shell::program(),
        shell::word(dir.display().to_string())
    ))
}
