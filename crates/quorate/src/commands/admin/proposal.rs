//! `quorate proposal`.

use quorate_client::{Client, Error};
use quorate_replica::cluster::{Change, Cluster, Request, Response};
use serde_json::json;

use super::{Common, date, member::check_quorum, unexpected};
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
            let answer = common.connection.run(async |client| {
                if let Some(change) = proposed_change(client, number).await? {
                    check_quorum(client, &change).await?;
                }
                Ok(client.call::<Cluster>(&Request::Approve(number)).await?)
            })?;
            let Response::Approved { missing } = answer else {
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

async fn proposed_change(client: &Client, number: u64) -> Result<Option<Change>, Failure> {
    match client.call::<Cluster>(&Request::ProposedChange(number)).await? {
        Response::Change(change) => Ok(change),
        _ => Err(unexpected()),
    }
}

/// Fails if an administrator has asked for a change of members that is not approved yet, unless this
/// credential cannot tell.
pub(super) async fn check_none_for_members(client: &Client) -> Result<(), Failure> {
    let proposals = match client.call::<Cluster>(&Request::Proposals).await {
        Ok(Response::Proposals(proposals)) => proposals,
        Ok(_) | Err(Error::Refused(_)) => Vec::new(),
        Err(error) => return Err(error.into()),
    };
    for (number, _) in proposals.into_iter().filter(|it| !it.1.approvers.is_empty()) {
        let change = proposed_change(client, number).await?;
        if let Some(change) = change.filter(|it| *it != Change::default()) {
            return Err(Failure::new(format!(
                "proposal {number}, to {}, is still to be approved or withdrawn",
                change.describe()
            )));
        }
    }
    Ok(())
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
