//! What an operator should do about a status.

use serde::Serialize;

use crate::{Health, NodeState, NodeSummary, ServiceSummary, Status};

/// The rest would only repeat it.
const MAX_ADVICE: usize = 12;

/// One thing to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Advice {
    /// `now`, `soon` or `note`.
    pub urgency: &'static str,
    /// What is wrong, and the remedy.
    pub text: String,
    /// A command that helps. `DIR` in it stands for the cluster's folder.
    pub command: Option<String>,
}

fn advice(urgency: &'static str, text: String, command: Option<String>) -> Advice {
    Advice { urgency, text, command }
}

pub(crate) fn of(status: &Status) -> Vec<Advice> {
    let mut all = Vec::new();
    if status.health == Health::Unavailable {
        let text =
            "The cluster is not serving requests. It goes on by itself once enough nodes can talk.";
        all.push(advice("now", text.into(), None));
    }
    let urgency = if status.margin == 0 { "now" } else { "soon" };
    all.extend(status.nodes.iter().filter_map(|node| for_node(node, urgency, status)));
    all.extend(status.services.iter().filter_map(for_service));
    for watch in status.watches.iter().filter(|it| it.state == "down") {
        all.push(advice(
            "soon",
            format!("The watched {} is down: {}.", watch.name, watch.detail),
            None,
        ));
    }
    all.sort_by_key(|it| ["now", "soon", "note"].iter().position(|urgency| *urgency == it.urgency));
    all.truncate(MAX_ADVICE);
    all
}

fn for_node(node: &NodeSummary, urgency: &'static str, status: &Status) -> Option<Advice> {
    let (id, fault) = (node.id, status.faults.iter().find(|it| it.node == node.id));
    let start = Some(format!("quorate node --dir DIR/node-{id}"));
    let copies =
        status.services.iter().flat_map(|it| &it.copies).filter(|it| it.node == id).count();
    Some(match (node.state, node.verdict, fault) {
        (_, Some("node-cut-off"), _) => advice(
            urgency,
            format!("Node {id} cannot be reached. Check its machine and the network."),
            None,
        ),
        (_, Some("node-hung"), _) => {
            advice(urgency, format!("Node {id} is frozen. Kill it, and start it again."), start)
        }
        (_, Some(_), _) => advice(urgency, format!("Node {id} is down. Start it again."), start),
        (NodeState::Unreachable, ..) => advice(
            urgency,
            format!("Node {id} does not answer from here. See whether it runs."),
            start,
        ),
        (_, _, Some(fault)) if node.standing != "barred" => {
            let text = format!(
                "Node {id} was caught misbehaving ({}). Inspect it, and bar it if in doubt.",
                fault.kind
            );
            advice("soon", text, Some(format!("quorate host bar {id}")))
        }
        (NodeState::Behind, ..) => advice(
            "note",
            format!("Node {id} is behind, and catches up by itself unless its disk is full."),
            None,
        ),
        _ if node.standing == "drained" && copies > 0 => {
            let text = format!(
                "Node {id} is draining, and still runs {copies} copies. Each waits for a node to take its place."
            );
            advice("note", text, None)
        }
        _ if node.standing != "active" => advice(
            "note",
            format!("Node {id} is {}, and runs no copies.", node.standing),
            Some(format!("quorate host admit {id}")),
        ),
        _ => return None,
    })
}

fn for_service(service: &ServiceSummary) -> Option<Advice> {
    let name = &service.name;
    let events = Some(format!("quorate events --service {name}"));
    let unmet =
        service.requirements.iter().find(|it| ["unsatisfied", "fallback"].contains(&it.state));
    Some(if !service.protected {
        let urgency = if service.margin == 0 { "now" } else { "soon" };
        advice(
            urgency,
            format!(
                "{name} lacks copies. If that lasts, it lacks nodes or its program keeps failing."
            ),
            events,
        )
    } else if let Some(unmet) = unmet {
        advice(
            "soon",
            format!("{name} does not give {} what it requires: {}.", unmet.requester, unmet.detail),
            events,
        )
    } else {
        advice("soon", format!("In {name}, {}.", service.warnings.first()?), None)
    })
}
