//! `quorate status`. The health is in what it prints: unless it is to wait, it exits 0
//! whenever it has a report.

use std::time::{Duration, Instant};

use quorate_client::{Advice, NodeState, NodeSummary, Status};

use super::{Failure, connect::Connection, output, process, service};

const GLANCE: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Wait until these nodes, or else all, are up and level; exit 1 if they are not within the timeout
    #[arg(long, value_name = "NODE", num_args = 0..)]
    up: Option<Vec<u16>>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let is_awaited = |status: &Status| {
        let is_up =
            |id: &u16| status.nodes.iter().any(|it| it.id == *id && it.state == NodeState::Up);
        let all = || status.nodes.iter().all(|it| is_up(&it.id));
        args.up
            .as_ref()
            .is_some_and(|nodes| !if nodes.is_empty() { all() } else { nodes.iter().all(is_up) })
    };
    let status = process::block_on(async {
        let (client, started) = (args.connection.open()?, Instant::now());
        let mut status = client.status().await?;
        while is_awaited(&status) && started.elapsed() < args.connection.timeout {
            tokio::time::sleep(GLANCE).await;
            status = client.status().await?;
        }
        client.close().await;
        Ok(status)
    })?;
    output::report(args.json, &status, render(&status))?;
    if is_awaited(&status) { Err(Failure::new("a node is still not up")) } else { Ok(()) }
}

fn render(status: &Status) -> String {
    let up = status.nodes.iter().filter(|node| node.state == NodeState::Up).count();
    let Status { health, epoch, byzantine, crashes, .. } = status;
    let mut lines = vec![
        format!("health     {health}: {up} of {} nodes up", status.nodes.len()),
        format!("tolerates  {byzantine} Byzantine and {crashes} more crashed"),
        format!("margin     {} more may fail", status.margin),
        format!("epoch      {epoch}"),
        String::new(),
    ];
    let width =
        status.nodes.iter().map(|node| node.address.len()).fold("ADDRESS".len(), usize::max);
    let row = |[node, address, state, position, checkpoint, remark]: [&str; 6]| {
        let row = format!(
            "{node:<4}  {address:<width$}  {state:<11}  {position:>10}  {checkpoint:>10}  {remark}"
        );
        row.trim_end().to_owned()
    };
    lines.push(row(["NODE", "ADDRESS", "STATE", "POSITION", "CHECKPOINT", ""]));
    for node in &status.nodes {
        lines.push(row(cells(node, status.leader).each_ref().map(String::as_str)));
    }
    for service in &status.services {
        lines.extend([String::new(), service::render(service)]);
    }
    if !status.faults.is_empty() || !status.ca.directories.is_empty() {
        lines.push(String::new());
    }
    lines.extend(
        status.ca.directories.iter().map(|url| format!("acme       {}", output::printable(url))),
    );
    for fault in &status.faults {
        let detail = output::printable(&fault.detail);
        lines.push(format!("fault      node {}, {}: {detail}", fault.node, fault.kind));
    }
    lines.extend(status.watches.iter().map(super::manager::watch::render));
    for Advice { text, command, .. } in &status.advice {
        let command = command.as_ref().map(|command| format!(" `{command}`")).unwrap_or_default();
        lines.push(output::printable(format!("advice     {text}{command}")));
    }
    lines.join("\n")
}

fn cells(node: &NodeSummary, leader: Option<u16>) -> [String; 6] {
    let figure = |figure: u64| match node.state {
        NodeState::Unreachable => "-".to_owned(),
        _ => figure.to_string(),
    };
    let remark = node.detail.as_deref().or((leader == Some(node.id)).then_some("leader"));
    [
        node.id.to_string(),
        node.address.clone(),
        node.state.to_string(),
        figure(node.position),
        figure(node.checkpoint),
        output::printable(remark.unwrap_or_default()),
    ]
}
