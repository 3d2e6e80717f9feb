//! `quorate service require` and `withdraw`.

use std::time::Duration;

use quorate_client::{
    RequirementSummary,
    files::{Parsed, Span},
    manager::{Wanted, WantedLevel},
};
use quorate_services::hosting::manager::Order;
use tokio::time::sleep;

use crate::commands::{
    Failure,
    connect::{Connection, duration},
    output,
};

const POLL_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub(super) struct Who {
    /// The service
    name: String,

    /// Who asks; each has one requirement of a service
    #[arg(long = "as", value_name = "REQUESTER", default_value = "operator")]
    requester: String,
}

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    who: Who,

    /// How many copies may answer wrongly
    #[arg(long, value_name = "V", default_value_t = 0)]
    wrong: u16,

    /// How many more may stop
    #[arg(long, value_name = "C", default_value_t = 0)]
    crashes: u16,

    /// How long a copy may take over a request
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    within: Option<Duration>,

    /// How long a shortfall may last before it is announced [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    repair: Option<Duration>,

    /// Tolerate enough crashes for this, as in 99.99%
    #[arg(long, value_name = "SHARE", value_parser = share)]
    availability: Option<f64>,

    /// For that: the mean time until a copy fails [default: 30d]
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "availability")]
    copy_life: Option<Duration>,

    /// For that: the mean time to replace it [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "availability")]
    copy_repair: Option<Duration>,

    /// What to settle for, best first, as in wrong=0,crashes=1,within=1s
    #[arg(long = "fallback", value_name = "LEVEL", value_parser = level)]
    fallbacks: Vec<(u16, u16, Option<Duration>)>,

    /// Do not wait for the verdict
    #[arg(long)]
    no_wait: bool,
}

fn share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().map(|it| it / whole).ok();
    share
        .filter(|it| *it > 0.0 && *it < 1.0)
        .ok_or("write a share below all, as in 99.99% or 0.9999")
}

fn level(text: &str) -> Result<(u16, u16, Option<Duration>), String> {
    let (mut level, usage) = ((0, 0, None), "write some of wrong=V,crashes=C,within=DURATION");
    for part in text.split(',') {
        match part.trim().split_once('=').ok_or(usage)? {
            ("wrong", count) => level.0 = count.parse().map_err(|_| usage)?,
            ("crashes", count) => level.1 = count.parse().map_err(|_| usage)?,
            ("within", time) => level.2 = Some(duration(time)?),
            _ => return Err(usage.into()),
        }
    }
    Ok(level)
}

pub(super) fn run(args: &Args, connection: &Connection, json: bool) -> Result<(), Failure> {
    let (Who { name, requester }, span) =
        (&args.who, |time: Option<Duration>| time.map(|it| Parsed(Span(it))));
    let fallback = |&(wrong, crashes, within)| WantedLevel { wrong, crashes, within: span(within) };
    let wanted = Wanted {
        wrong: args.wrong,
        crashes: args.crashes,
        within: span(args.within),
        repair: span(args.repair),
        availability: args.availability,
        copy_life: span(args.copy_life),
        copy_repair: span(args.copy_repair),
        fallbacks: args.fallbacks.iter().map(fallback).collect(),
    };
    let summary = connection.run(async |client| {
        let mut summary = client.require(name, requester, &wanted).await?;
        while summary.state == "repairing" && !args.no_wait {
            sleep(POLL_PAUSE).await;
            let services = client.hosted().await?.into_iter().filter(|it| it.name == *name);
            let found =
                services.flat_map(|it| it.requirements).find(|it| it.requester == *requester);
            summary = found
                .ok_or_else(|| Failure::new("the requirement has been withdrawn meanwhile"))?;
        }
        Ok(summary)
    })?;
    output::report(json, &summary, output::printable(describe(&summary)))?;
    if summary.state == "unsatisfied" { Err(Failure::silent(1)) } else { Ok(()) }
}

pub(super) fn withdraw(
    Who { name, requester }: Who,
    connection: &Connection,
    json: bool,
) -> Result<(), Failure> {
    let text = output::printable(format!("{requester} asks nothing of {name} now"));
    let report = serde_json::json!({ "withdrawn": requester });
    let order = Order::Require { service: name, requester, requirement: None };
    connection.run(async |client| Ok(client.manage(order).await?))?;
    output::report(json, &report, text)
}

pub(super) fn describe(summary: &RequirementSummary) -> String {
    let RequirementSummary { requester, wrong, crashes, state, detail, .. } = summary;
    let within = summary.within_ms.map(|ms| format!(", within {ms} ms")).unwrap_or_default();
    let gap = if detail.is_empty() { "" } else { ", as " };
    format!(
        "{requester} wants {wrong} wrong and {crashes} crashed survived{within}: {state}{gap}{detail}"
    )
}
