//! `quorate report`.

use std::path::PathBuf;

use quorate_client::{Error, files};
use quorate_protocol::NodeId;
use quorate_services::hosting::manager::{Action, Order, Outcome, Report, Rule, Severity};
use serde::{Deserialize, Serialize};

use super::Common;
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
    /// Report an intrusion, for the policy to act on
    Send {
        /// What was seen, in a word, such as rootkit
        kind: String,
        /// The evidence
        #[arg(default_value = "")]
        detail: String,
        /// Who reports it
        #[arg(long, default_value = "operator")]
        source: String,
        /// info, warning or critical
        #[arg(long, default_value = "warning")]
        severity: Severity,
        /// The node that it is about
        #[arg(long, value_name = "N")]
        node: Option<u16>,
        /// The service that it is about
        #[arg(long, value_name = "NAME")]
        service: Option<String>,
    },
    /// Show the rules that say what is done about a report, or set them from a file
    Policy {
        /// A TOML file of [[rules]]
        file: Option<PathBuf>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Policy {
    #[serde(default)]
    rules: Vec<Rule>,
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    let order = match command {
        Command::Send { kind, detail, source, severity, node, service } => Order::Report(Report {
            source,
            kind,
            severity,
            node: node.map(NodeId),
            service,
            detail,
        }),
        Command::Policy { file } => {
            let read = |file: PathBuf| {
                files::parse::<Policy>(
                    &file,
                    &files::read_text(&file)?,
                    "a policy for reports (see docs/manager.md)",
                )
            };
            Order::Policy(file.map(read).transpose()?.map(|policy| policy.rules))
        }
    };
    match common.order(order)? {
        Outcome::Acted(action) => {
            let text = match action {
                Action::Note => "noted",
                Action::Replace => "noted, and copies are replaced",
                Action::Bar => "noted, and the node is barred",
            };
            output::report(common.json, &serde_json::json!({ "action": action }), text)
        }
        Outcome::Policy(rules) => {
            let policy = Policy { rules };
            output::report(
                common.json,
                &policy,
                toml::to_string(&policy).map_err(Failure::new)?.trim_end(),
            )
        }
        _ => Err(Error::Undecodable.into()),
    }
}
