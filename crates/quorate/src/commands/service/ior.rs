//! `quorate service ior`.

use quorate_client::{Client, config::Address};
use quorate_hosting::{Details, Wire, parcels::Log};
use quorate_services::hosting::{Card, Request};
use quorate_wire::iiop::{Directory, Group, Iiop};

use super::export;
use crate::commands::{Failure, connect::Connection, output};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The service
    name: String,

    /// The object's key [default: the only one that the service's file names]
    key: Option<String>,

    /// Print only the IOR
    #[arg(long, conflicts_with = "corbaloc")]
    ior: bool,

    /// Print only the corbaloc
    #[arg(long)]
    corbaloc: bool,

    /// Take a gateway that is gone for good off the list, and print those that are left
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["key", "ior", "corbaloc"])]
    forget: Option<Address>,
}

pub(super) fn run(args: &Args, connection: &Connection, json: bool) -> Result<(), Failure> {
    connection.run(async |client| {
        let name = &args.name;
        let listing = export::find(client, name).await?;
        let card = listing.ok_or_else(|| Failure::new(format!("no service named {name:?} is hosted")))?.card;
        let details = Details::of(&card.spec).map_err(Failure::new)?;
        let Wire::Iiop(options) = &details.wire else {
            return Err(Failure::new(format!("{name} does not speak `iiop`, so it has no references")));
        };
        if let Some(address) = &args.forget {
            return forget(client, card, address.as_str(), json).await;
        }
        let key = match (&args.key, &options.main_keys(&details.hooks)[..]) {
            (Some(key), _) | (None, [key]) => key.clone(),
            (None, []) => return Err(Failure::usage(format!(
                "name the object's key, as in `quorate service ior {name} KEY`, or list it under [objects]"
            ))),
            (None, keys) => return Err(Failure::usage(output::printable(format!(
                "name one of the keys: {}", keys.join(", ")
            )))),
        };
        let group = Group::new(card.gateways.version, &card.gateways.addresses, None);
        let (gateways, version) = (group.addresses.clone(), group.version);
        let directory = Directory { cluster: client.cluster_tag(), groups: [(name.clone(), group)].into() };
        let [ior, corbaloc] = Iiop::new(options).references(&directory, name, &key).map_err(Failure::new)?;
        let text = match (args.ior, args.corbaloc) {
            (true, _) => ior.clone(),
            (_, true) => corbaloc.clone(),
            _ => format!("{ior}\n{corbaloc}"),
        };
        let report = serde_json::json!({
            "name": name, "key": key, "ior": ior, "corbaloc": corbaloc, "gateways": gateways, "version": version,
        });
        output::report(json, &report, text)
    })
}

async fn forget(client: &Client, card: Card, address: &str, json: bool) -> Result<(), Failure> {
    let (name, mut gateways) = (card.spec.name, card.gateways.addresses);
    let Some(index) = gateways.iter().position(|it| it == address) else {
        return Err(Failure::new(format!(
            "{name} does not list {address}; it lists [{}]",
            gateways.join(", ")
        )));
    };
    let address = gateways.remove(index);
    Log::call(client, &Request::Advertise { service: card.id, address, is_offered: false }).await?;
    let text = format!("{name} now lists [{}]", gateways.join(", "));
    output::report(json, &serde_json::json!({ "name": name, "gateways": gateways }), text)
}
