//! `quorate gateway`.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use quorate_client::Client;
use quorate_gateway::{Gateway, Options, Token};

use super::{
    Failure,
    connect::Connection,
    output,
    process::{self, StopSignals},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where to listen; beyond loopback this needs --token-file
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = address)]
    listen: SocketAddr,

    /// Admit only callers that send the token in this file, as `Authorization: Bearer TOKEN`
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut options = Options::default().timeout(args.connection.timeout);
    if let Some(file) = &args.token_file {
        options = options.token(Token::read(file)?);
    }
    process::block_on_all_cores(async {
        let mut signals = StopSignals::listen()?;
        let client = args.connection.open()?;
        let gateway = Gateway::bind_with(client.clone(), args.listen, options).await;
        let gateway = gateway.map_err(Failure::new)?;
        if args.token_file.is_none() && !client.is_dev() {
            tracing::warn!("without --token-file, any user of this machine can use the gateway");
        }
        output::line(format_args!("ready: http://{}", gateway.local_addr()))?;
        tokio::spawn(warn_if_unreachable(client.clone()));
        gateway.serve(signals.next()).await;
        client.close().await;
        Ok(())
    })
}

/// A gateway may well start before its cluster, so this is no reason to stop.
async fn warn_if_unreachable(client: Client) {
    if let Err(quorate_client::Error::Unavailable(cause)) = client.reachable().await {
        tracing::warn!("no node can be reached yet: {cause}");
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.map_err(|_| "write IP:PORT, as in 127.0.0.1:7400 or [::1]:7400")
}
