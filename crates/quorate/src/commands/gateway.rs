//! `quorate gateway`.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use ipnet::IpNet;
use quorate_client::{Client, config::Address};
use quorate_gateway::{Gateway, Offers, Options, Tls, Token};

use super::{
    Failure,
    connect::Connection,
    output,
    process::{self, StopSignals},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where to listen; beyond loopback this needs --https, and --credentials or --token-file
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = address)]
    listen: SocketAddr,

    /// Admit only callers that send the token in this file, as `Authorization: Bearer TOKEN`
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Admit callers that send a token from `quorate credential add --token`, each with its own rights
    #[arg(long)]
    credentials: bool,

    /// Serve HTTPS, with the chain and the key in these PEM files
    #[arg(long, value_name = "CHAIN,KEY")]
    https: Option<String>,

    /// Offer a hosted service here, and not where its file says; `off` offers it nowhere
    #[arg(long = "offer", value_name = "NAME=ADDR", value_parser = offer)]
    offers: Vec<(String, Option<SocketAddr>)>,

    /// Give this address in references to a CORBA service's objects, and not the one listened on
    #[arg(long = "advertise", value_name = "NAME=HOST:PORT", value_parser = advertised)]
    advertised: Vec<(String, Address)>,

    /// A network that may use the hosted services, besides loopback, as in 10.0.0.0/8
    #[arg(long = "allow", value_name = "NETWORK", value_parser = network)]
    allowed: Vec<IpNet>,

    /// Offer a hosted service over TLS, with the chain and the key in these PEM files
    #[arg(long = "tls", value_name = "NAME=CHAIN,KEY", value_parser = tls)]
    secured: Vec<(String, PathBuf, PathBuf)>,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut offers = Offers::allowing(args.allowed.clone());
    for (service, address) in &args.offers {
        offers.place(service, *address).map_err(Failure::usage)?;
    }
    for (service, address) in &args.advertised {
        offers.advertise(service, address.clone());
    }
    for (service, chain, key) in &args.secured {
        offers.secure(service, chain, key)?;
    }
    let mut options = Options::default().timeout(args.connection.timeout).offers(offers);
    if let Some(file) = &args.token_file {
        options = options.token(Token::read(file)?);
    }
    if let Some((chain, key)) = args.https.as_deref().map(pem_files) {
        options = options.tls(Tls::read(&chain, &key)?);
    }
    let options = if args.credentials { options.credentials() } else { options };
    process::block_on_half_the_cores(async {
        let mut signals = StopSignals::listen()?;
        let client = args.connection.open()?;
        let gateway = Gateway::bind_with(client.clone(), args.listen, options).await;
        let gateway = gateway.map_err(Failure::new)?;
        if args.token_file.is_none() && !args.credentials && !client.is_dev() {
            tracing::warn!("without --token-file, any user of this machine can use the gateway");
        }
        let scheme = if args.https.is_some() { "https" } else { "http" };
        output::line(format_args!("ready: {scheme}://{}", gateway.local_addr()))?;
        process::notify_ready();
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

fn offer(text: &str) -> Result<(String, Option<SocketAddr>), &'static str> {
    let (service, place) =
        text.split_once('=').ok_or("write NAME=ADDR, as in bank=127.0.0.1:8081")?;
    Ok((service.to_owned(), Some(place).filter(|it| *it != "off").map(address).transpose()?))
}

fn advertised(text: &str) -> Result<(String, Address), String> {
    let (service, address) =
        text.split_once('=').ok_or("write NAME=HOST:PORT, as in names=gw1.internal:2809")?;
    Ok((service.to_owned(), address.parse()?))
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "write a network or an address, as in 10.0.0.0/8")
}

fn tls(text: &str) -> Result<(String, PathBuf, PathBuf), &'static str> {
    let (service, files) = text.split_once('=').ok_or("write NAME=CHAIN,KEY")?;
    let (chain, key) = pem_files(files);
    Ok((service.to_owned(), chain, key))
}

/// One file may hold both.
fn pem_files(text: &str) -> (PathBuf, PathBuf) {
    let (chain, key) = text.split_once(',').unwrap_or((text, text));
    (chain.into(), key.into())
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.map_err(|_| "write IP:PORT, as in 127.0.0.1:7400 or [::1]:7400")
}
