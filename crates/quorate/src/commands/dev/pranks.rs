//! What the dashboard's buttons do in a `dev` cluster.

use quorate_client::{Client, NodeState};
use quorate_gateway::Prank;
use quorate_node::node_folder;
use rustix::process::{Pid, Signal, kill_process};

use super::{folder::DevFolder, nodes::Nodes};

pub(super) async fn play(
    prank: Prank,
    folder: &DevFolder,
    nodes: &mut Nodes,
    client: &Client,
) -> Result<(), String> {
    let status = client.status().await.map_err(|error| error.to_string())?;
    // The number of a process that has ended may have gone to another.
    let runs = |node| {
        let found = status.nodes.iter().find(|it| it.id == node);
        found.map(|it| it.state != NodeState::Unreachable).ok_or(format!("there is no node {node}"))
    };
    let pid = match prank {
        Prank::StartNode(node) if runs(node)? => return Err(format!("node {node} is running")),
        Prank::StartNode(node) => return nodes.restart(folder, node).await,
        Prank::KillNode(node) | Prank::KillCopy { node, .. } if !runs(node)? => {
            return Err(format!("node {node} is not running"));
        }
        Prank::KillNode(node) => {
            let text = std::fs::read_to_string(node_folder(&folder.dir, node).join("pid"));
            text.ok().and_then(|text| text.trim().parse().ok())
        }
        Prank::KillCopy { service, node } => {
            let mut copies =
                status.services.iter().filter(|it| it.name == service).flat_map(|it| &it.copies);
            copies.find(|copy| copy.node == node).and_then(|copy| copy.pid?.try_into().ok())
        }
    };
    let pid =
        pid.filter(|pid| *pid > 1).and_then(Pid::from_raw).ok_or("there is no such process")?;
    kill_process(pid, Signal::KILL).map_err(|error| error.to_string())
}
