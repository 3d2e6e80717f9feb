//! The commands with which a cluster is kept for years: its members, its keys, and who may change them.

mod ceremony;
pub(crate) mod credential;
pub(crate) mod join;
pub(crate) mod keys;
pub(crate) mod member;
pub(crate) mod policy;
pub(crate) mod proposal;
pub(crate) mod setup;

use std::time::{Duration, SystemTime};

use quorate_client::Client;
use quorate_protocol::Timestamp;
use quorate_replica::cluster::{Change, Cluster, Overview, Request, Response};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{Failure, connect, manager::Common, output};

const GLANCE: Duration = Duration::from_millis(100);

fn unexpected() -> Failure {
    Failure::new("the cluster's answer is not one to this request")
}

pub(crate) async fn overview(client: &Client) -> Result<Overview, Failure> {
    match client.call::<Cluster>(&Request::Overview).await? {
        Response::Overview(overview) => Ok(*overview),
        _ => Err(unexpected()),
    }
}

fn date(time: Timestamp) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(time.as_millis());
    humantime::format_rfc3339_seconds(time).to_string()
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Common {
    fn ask(&self, request: &Request) -> Result<Response, Failure> {
        self.connection.run(async |client| Ok(client.call::<Cluster>(request).await?))
    }

    fn ask_and_say(&self, request: &Request, text: String) -> Result<(), Failure> {
        self.ask(request)?;
        self.say(&text)
    }
}

/// The option of a command that sees a change through.
#[derive(Debug, clap::Args)]
struct Patience {
    /// How long to wait for the change; it goes on in any case
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = connect::duration)]
    wait: Duration,
}

impl Patience {
    /// Returns once `is_over`, and says meanwhile what the cluster is waiting for.
    async fn watch(
        &self,
        client: &Client,
        is_over: impl Fn(&Overview) -> bool,
    ) -> Result<Overview, Failure> {
        let (started, mut last_said) = (Instant::now(), String::new());
        loop {
            let overview = overview(client).await?;
            if is_over(&overview) {
                return Ok(overview);
            }
            let awaited = overview.progress.map_or("the newcomer to join".into(), |it| it.awaits);
            if started.elapsed() >= self.wait {
                return Err(Failure::unknown(format!(
                    "the change still waits for {awaited}; see `quorate member list`"
                )));
            } else if awaited != last_said && started.elapsed() > 10 * GLANCE {
                output::note(format_args!("waiting for {awaited}"));
                last_said = awaited;
            }
            sleep(GLANCE).await;
        }
    }

    /// `request` leads to a new generation.
    async fn see_through(&self, client: &Client, request: &Request) -> Result<Overview, Failure> {
        let before = overview(client).await?.roll.members.generation();
        client.call::<Cluster>(request).await?;
        let is_ours =
            |change: &Change| !matches!(request, Request::Change(asked) if asked != change);
        let is_over = |it: &Overview| {
            it.progress.as_ref().is_none_or(|now| {
                it.roll.members.generation() > before
                    && (!is_ours(&now.change) || now.change == Change::default())
            })
        };
        let after = self.watch(client, is_over).await?;
        match after.failure {
            Some(failure) => Err(Failure::new(failure)),
            None => Ok(after),
        }
    }
}

fn report_generation(common: &Common, Overview { roll, .. }: &Overview) -> Result<(), Failure> {
    let (generation, nodes) = (roll.members.generation(), Vec::from_iter(roll.members.ids()));
    let list: Vec<String> = nodes.iter().map(ToString::to_string).collect();
    let text = format!("generation {generation} has begun, with nodes {}", list.join(", "));
    output::report(common.json, &json!({ "generation": generation, "nodes": nodes }), text)
}
