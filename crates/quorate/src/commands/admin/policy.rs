//! `quorate policy`.

use std::time::Duration;

use quorate_client::files::Span;
use quorate_replica::cluster::{Cluster, Policy, Request};
use serde_json::json;

use super::{Common, millis, overview};
use crate::commands::{Failure, connect, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How many administrators must agree to a change of members, keys, policies or administrators
    #[arg(long, value_name = "K")]
    approvals: Option<u8>,

    /// Refresh the key shares this often, or `never`
    #[arg(long, value_name = "DURATION", value_parser = schedule)]
    refresh_every: Option<Schedule>,

    /// Whether a node that is found faulty is removed unasked, if the others are enough
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    remove_faulty: Option<bool>,

    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, Debug)]
struct Schedule(Option<Duration>);

fn schedule(text: &str) -> Result<Schedule, String> {
    (text != "never").then(|| connect::duration(text)).transpose().map(Schedule)
}

pub(crate) fn run(
    Args { approvals, refresh_every, remove_faulty, common }: Args,
) -> Result<(), Failure> {
    let Policy { approvals, refresh_ms, removes_faulty } =
        common.connection.run(async |client| {
            let old = overview(client).await?.policy;
            let new = Policy {
                approvals: approvals.unwrap_or(old.approvals),
                refresh_ms: refresh_every.map_or(old.refresh_ms, |it| it.0.map(millis)),
                removes_faulty: remove_faulty.unwrap_or(old.removes_faulty),
            };
            if new != old {
                client.call::<Cluster>(&Request::SetPolicy(new)).await?;
            }
            Ok(new)
        })?;
    let refresh =
        refresh_ms.map_or("never".into(), |it| Span(Duration::from_millis(it)).to_string());
    let text = format!(
        "approvals      {approvals}\nrefresh-every  {refresh}\nremove-faulty  {}",
        if removes_faulty { "yes" } else { "no" }
    );
    output::report(
        common.json,
        &json!({ "approvals": approvals, "refresh_ms": refresh_ms, "remove_faulty": removes_faulty }),
        text,
    )
}
