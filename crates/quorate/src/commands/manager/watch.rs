//! `quorate watch`.

use std::time::Duration;

use quorate_client::WatchSummary;
use quorate_hosting::Target;
use quorate_services::hosting::manager::{Order, Watch};

use super::Common;
use crate::commands::{Failure, connect::duration, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Have every node probe something, or change how
    Add {
        /// A name for it
        name: String,
        /// http://…, https://…, tcp://HOST:PORT, smtp://HOST or corbaloc::HOST/KEY
        target: String,
        /// The time between probes
        #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration)]
        every: Duration,
        /// An answer that takes so long is slow
        #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration)]
        slow: Duration,
        /// Without an answer in this time, it is down
        #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration)]
        down: Duration,
    },
    /// Show what the nodes agree on
    List,
    /// Stop probing it
    Remove {
        /// Its name
        name: String,
    },
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    match command {
        Command::Add { name, target, every, slow, down } => {
            target.parse::<Target>().map_err(|why| Failure::usage(output::printable(why)))?;
            let [every_ms, slow_ms, timeout_ms] =
                [every, slow, down].map(|it| it.as_millis().try_into().unwrap_or(u64::MAX));
            let (text, watch) =
                (format!("watching {name}"), Some(Watch { target, every_ms, slow_ms, timeout_ms }));
            common.order_and_say(Order::Watch { name, watch }, text)
        }
        Command::Remove { name } => common.order_and_say(
            Order::Watch { name: name.clone(), watch: None },
            format!("removed {name}"),
        ),
        Command::List => {
            let watches = common.connection.run(async |client| Ok(client.watches().await?))?;
            let lines: Vec<_> = watches.iter().map(render).collect();
            output::report(
                common.json,
                &watches,
                if lines.is_empty() { "nothing is watched".into() } else { lines.join("\n") },
            )
        }
    }
}

pub(crate) fn render(WatchSummary { name, target, state, detail, .. }: &WatchSummary) -> String {
    output::printable(format!("watch      {name}: {target} is {state}: {detail}"))
}
