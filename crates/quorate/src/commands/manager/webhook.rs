//! `quorate webhook`.

use quorate_client::Error;
use quorate_hosting::Url;
use quorate_services::hosting::manager::{Hooked, Order, Outcome, Webhook};
use serde_json::json;

use super::{Common, events::Choice};
use crate::commands::{Failure, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Post each new event to a URL, as JSON, until it is accepted
    Add {
        /// A name for the webhook
        name: String,
        /// http://… or https://…
        url: String,
        /// Have several nodes post each event, so that a corrupt one cannot hold it back
        #[arg(long)]
        redundant: bool,
        #[command(flatten)]
        filter: Choice,
    },
    /// Show how far each has been told
    List,
    /// Stop posting to it
    Remove {
        /// Its name
        name: String,
    },
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    match command {
        Command::Add { name, url, redundant, filter } => {
            url.parse::<Url>().map_err(|why| Failure::usage(output::printable(why)))?;
            let (text, webhook) = (
                format!("added {name}"),
                Some(Webhook { url, filter: filter.into(), is_redundant: redundant }),
            );
            common.order_and_say(Order::Hook { name, webhook }, text)
        }
        Command::Remove { name } => common.order_and_say(
            Order::Hook { name: name.clone(), webhook: None },
            format!("removed {name}"),
        ),
        Command::List => {
            let Outcome::Hooks(hooks) = common.order(Order::Hooks)? else {
                return Err(Error::Undecodable.into());
            };
            let (mut rows, mut lines) = (Vec::new(), Vec::new());
            for (name, Hooked { webhook, delivered, failure, .. }) in hooks {
                // The rest of the URL is often its secret.
                let server = webhook.url.parse::<Url>().map(|it| it.authority).unwrap_or_default();
                let failure = failure.map(|(node, why)| format!("on node {}, {why}", node.0));
                let trouble =
                    failure.as_ref().map(|it| format!("; failing: {it}")).unwrap_or_default();
                lines.push(output::printable(format!(
                    "{name}: {server} has the events up to {delivered}{trouble}"
                )));
                rows.push(json!({ "name": name, "server": server, "delivered": delivered, "failure": failure }));
            }
            output::report(
                common.json,
                &rows,
                if lines.is_empty() { "there is no webhook".into() } else { lines.join("\n") },
            )
        }
    }
}
