//! `quorate plan loss`: Malhis, Sanders and Schlichting's model of loss and retransmission, solved
//! without heartbeats and at each of several intervals.

use std::time::Duration;

use humantime::{format_duration, parse_duration};
use quorate_plan::{
    heartbeat::{self, Advice},
    loss::{Multicast, Outcome},
};
use serde_json::{Value, json};

use super::units::{self, time};
use crate::commands::{Failure, output};

/// At its limit of lost messages for more of the time than this, the model leaves many losses out.
const SATURATED: f64 = 0.05;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The probability that one host misses one transmission, up to 50%
    #[arg(long, value_name = "PERCENT", default_value = "0.1%")]
    #[arg(value_parser = units::parse_probability)]
    loss: f64,
    /// The mean time between one host's messages
    #[arg(long, value_name = "TIME", default_value = "100s", value_parser = parse_duration)]
    gap: Duration,
    /// How long a message takes on the channel
    #[arg(long, value_name = "TIME", default_value = "15ms", value_parser = parse_duration)]
    message: Duration,
    /// How long a heartbeat takes, or a request to resend
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = parse_duration)]
    control: Duration,
    /// The longest mean time for a message to reach everyone [default: 10% over the best]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    within: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let Args { loss, gap, message, control, .. } = *args;
    let multicast = Multicast { loss, gap, message, control, heartbeat: None };
    let advice = heartbeat::advise(&multicast, args.within).map_err(Failure::usage)?;
    output::report(args.json, &to_json(&advice), to_text(&advice))?;
    if advice.trials.iter().any(|(_, outcome)| outcome.saturated_share > SATURATED) {
        output::note(
            "The model loses at most three messages at once, so some times are too short.",
        );
    }
    advice.interval.map(drop).ok_or_else(|| {
        let [goal, best] = [advice.goal_seconds, advice.best_seconds].map(time);
        Failure::new(format!(
            "no heartbeat gets a message to everyone within {goal}, and the best is {best}; raise \
             --within, or lower --message or --loss"
        ))
    })
}

fn to_json(advice: &Advice) -> Value {
    let seconds = |interval: Option<Duration>| interval.map(|interval| interval.as_secs_f64());
    let trial = |&(interval, outcome): &(_, Outcome)| {
        json!({
            "heartbeat_seconds": seconds(interval),
            "stabilisation_seconds": outcome.stabilisation_seconds,
            "resend_share": outcome.resend_share,
            "request_share": outcome.request_share,
            "heartbeat_share": outcome.heartbeat_share,
            "saturated_share": outcome.saturated_share,
        })
    };
    json!({
        "stabilisation_seconds": advice.trials.first().map(|trial| trial.1.stabilisation_seconds),
        "within_seconds": advice.goal_seconds,
        "heartbeat_seconds": seconds(advice.interval),
        "trials": advice.trials.iter().map(trial).collect::<Vec<_>>(),
    })
}

fn to_text(advice: &Advice) -> String {
    let row = |&(interval, outcome): &(Option<Duration>, Outcome)| {
        let is_advised = interval.is_some() && interval == advice.interval;
        [
            interval.map_or("none".into(), |interval| format_duration(interval).to_string()),
            time(outcome.stabilisation_seconds),
            format!("{:.3}%", outcome.heartbeat_share * 100.0),
            format!("{:.4}%", (outcome.resend_share + outcome.request_share) * 100.0),
            if is_advised { "advised" } else { "" }.into(),
        ]
    };
    let headings = ["heartbeat", "to reach everyone", "channel on heartbeats", "on repairs", ""];
    let verdict = advice.interval.map(|interval| {
        let (goal, interval) = (time(advice.goal_seconds), format_duration(interval));
        format!(
            "To reach everyone within {goal} on average, send a heartbeat every {interval}.\n\n"
        )
    });
    verdict.unwrap_or_default() + &units::table(headings, advice.trials.iter().map(row))
}
