//! `quorate events`.

use quorate_client::manager::Happening;
use quorate_protocol::NodeId;
use quorate_services::hosting::manager::{Filter, Severity};

use super::{Common, word};
use crate::commands::{Failure, output};

const PAGE: u16 = 500;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    filter: Choice,

    /// Begin after the event with this number; 0 for all that are kept [default: the latest]
    #[arg(long, value_name = "NUMBER")]
    after: Option<u64>,

    /// How many of the latest to show
    #[arg(long, default_value_t = 50, conflicts_with = "after", value_parser = clap::value_parser!(u16).range(..=500))]
    last: u16,

    /// Go on printing new events
    #[arg(long, short)]
    follow: bool,

    #[command(flatten)]
    common: Common,
}

/// Which events are wanted.
#[derive(Debug, clap::Args)]
pub(super) struct Choice {
    /// Only those of these kinds, such as exited,node-down
    #[arg(long = "kind", value_name = "KIND", value_delimiter = ',')]
    kinds: Vec<String>,

    /// Only those about this service
    #[arg(long, value_name = "NAME")]
    service: Option<String>,

    /// Only those about this node
    #[arg(long, value_name = "N")]
    node: Option<u16>,

    /// Only what this requester is to hear
    #[arg(long, value_name = "NAME")]
    requester: Option<String>,

    /// Only those that are at least so grave: info, warning or critical
    #[arg(long)]
    severity: Option<Severity>,
}

impl From<Choice> for Filter {
    fn from(Choice { kinds, service, node, requester, severity }: Choice) -> Self {
        Self {
            kinds,
            service,
            node: node.map(NodeId),
            requester,
            at_least: severity.unwrap_or_default(),
        }
    }
}

pub(crate) fn run(Args { filter, after, last, follow, common }: Args) -> Result<(), Failure> {
    let filter = Filter::from(filter);
    let print = |event: Happening| match common.json {
        true => output::line(serde_json::json!(event)),
        false => output::line(render(&event)),
    };
    common.connection.run(async |client| {
        let mut page =
            client.events(after, if after.is_some() { PAGE } else { last }, &filter).await?;
        if after.is_some_and(|after| after > 0 && after.saturating_add(1) < page.oldest) {
            output::note(format_args!(
                "warning: the events before {} are no longer kept",
                page.oldest
            ));
        }
        if follow {
            let mut history = client.history(page, filter.clone());
            loop {
                print(history.next().await?)?;
            }
        }
        let newest = page.newest;
        loop {
            page.events.into_iter().try_for_each(|event| print(event.into()))?;
            if page.through >= newest {
                return Ok(());
            }
            page = client.events(Some(page.through), PAGE, &filter).await?;
        }
    })
}

fn render(event: &Happening) -> String {
    let Happening { number, time, kind, detail, .. } = event;
    let about = [
        event.service.clone(),
        event.node.map(|node| format!("node {node}")),
        event.requester.as_ref().map(|requester| format!("for {requester}")),
    ];
    let about: String = about.into_iter().flatten().map(|it| it + ", ").collect();
    let witnesses: Vec<_> = event.witnesses.iter().map(u16::to_string).collect();
    let seen = if witnesses.is_empty() {
        String::new()
    } else {
        format!(" (seen by {})", witnesses.join(", "))
    };
    output::printable(format!(
        "{number:>5} {time} {:<8} {about}{kind}: {detail}{seen}",
        word(&event.severity)
    ))
}
