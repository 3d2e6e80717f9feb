//! `quorate proposal`.

use quorate_replica::cluster::{Request, Response};
use serde_json::json;

use super::{Common, date, unexpected};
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
    /// Show what each open proposal would do, and who has approved it
    List,
    /// Agree to one; the last approval carries it out
    Approve {
        /// Its number
        number: u64,
    },
    /// Take back one of your own
    Withdraw {
        /// Its number
        number: u64,
    },
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    match command {
        Command::List => list(&common),
        Command::Withdraw { number } => common
            .ask_and_say(&Request::Withdraw(number), format!("proposal {number} is withdrawn")),
        Command::Approve { number } => {
            let Response::Approved { missing } = common.ask(&Request::Approve(number))? else {
                return Err(unexpected());
            };
            let state = if missing == 0 {
                "is carried out".into()
            } else {
                format!("awaits {missing} more")
            };
            output::report(
                common.json,
                &json!({ "missing": missing }),
                format!("proposal {number} {state}"),
            )
        }
    }
}

fn list(common: &Common) -> Result<(), Failure> {
    let Response::Proposals(proposals) = common.ask(&Request::Proposals)? else {
        return Err(unexpected());
    };
    let (mut rows, mut texts) = (Vec::new(), Vec::new());
    for (number, it) in proposals {
        let (approvers, expires) =
            (Vec::from_iter(it.approvers.into_iter().map(|it| it.1)), date(it.expires));
        texts.push(format!(
            "{number}: {}\n   proposed by {}, approved by {}, open until {expires}",
            output::printable(&it.summary),
            it.proposer.as_deref().unwrap_or("the cluster"),
            if approvers.is_empty() { "nobody".into() } else { approvers.join(", ") },
        ));
        rows.push(json!({ "number": number, "summary": it.summary, "proposer": it.proposer, "approvers": approvers, "expires": expires }));
    }
    output::report(
        common.json,
        &rows,
        if texts.is_empty() { "no proposal is open".into() } else { texts.join("\n") },
    )
}
