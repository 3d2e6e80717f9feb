//! `quorate host`: the nodes, as places for copies.

use quorate_protocol::NodeId;
use quorate_services::hosting::manager::{Order, Standing};
use serde_json::json;

use super::{Common, word};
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
    /// Show each node's zone, its standing and how many copies it runs
    List,
    /// Move a node's copies away, each once another serves in its place
    Drain(Node),
    /// End a node's copies at once, and give it no more
    Bar(Node),
    /// Let a drained or barred node run copies again
    Admit(Node),
    /// Say which nodes may fail together, so that a service's copies are spread
    Zone {
        #[command(flatten)]
        node: Node,
        /// The zone's name [default: none]
        zone: Option<String>,
    },
}

#[derive(Debug, clap::Args)]
struct Node {
    /// The node's number
    node: u16,
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    let stand = |Node { node }, standing| {
        common.order_and_say(
            Order::Stand { node: NodeId(node), standing },
            format!("node {node} is {}", word(&standing)),
        )
    };
    match command {
        Command::List => list(&common),
        Command::Drain(node) => stand(node, Standing::Drained),
        Command::Bar(node) => stand(node, Standing::Barred),
        Command::Admit(node) => stand(node, Standing::Active),
        Command::Zone { node: Node { node }, zone } => {
            let text = format!("node {node} is in {}", zone.as_deref().unwrap_or("no zone"));
            common.order_and_say(Order::Zone { node: NodeId(node), zone }, text)
        }
    }
}

fn list(common: &Common) -> Result<(), Failure> {
    let status = common.connection.run(async |client| {
        // A status would come without the services if the log could not be read.
        client.hosted().await?;
        Ok(client.status().await?)
    })?;
    let (mut rows, mut lines) =
        (Vec::new(), vec!["NODE  STANDING  COPIES  STATE         ZONE".to_owned()]);
    for node in &status.nodes {
        let copies = status
            .services
            .iter()
            .flat_map(|it| &it.copies)
            .filter(|it| it.node == node.id)
            .count();
        let state = node.verdict.map_or(node.state.to_string(), String::from);
        let zone = node.zone.as_deref().unwrap_or("-");
        lines.push(format!(
            "{:<4}  {:<8}  {copies:>6}  {state:<12}  {zone}",
            node.id, node.standing
        ));
        rows.push(json!({ "node": node.id, "standing": node.standing, "copies": copies, "state": state, "zone": node.zone }));
    }
    output::report(common.json, &rows, lines.join("\n"))
}
