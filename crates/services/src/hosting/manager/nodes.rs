//! What the manager knows of each node: where it is, whether it may run copies, and why it is silent.

use std::collections::BTreeMap;

use quorate_protocol::{Members, NodeId, Quorums};
use quorate_replica::{Context, Refusal, View};
use serde::{Deserialize, Serialize};

use super::{Event, Severity, check_label, history, watches, webhooks};
use crate::hosting::{
    code,
    hosted::{Hosted, bump_version},
    layout::{self, ABSENCES, NODES},
    read,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    #[default]
    Active,
    /// It gets no copy, and each that it has ends once another serves in its place.
    Drained,
    /// Its copies end at once.
    Barred,
}

/// What is at the address of a node that does not speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Silence {
    Refuses,
    Unreachable,
    Accepts,
}

impl Silence {
    pub fn kind(self) -> &'static str {
        match self {
            Self::Refuses => "node-down",
            Self::Unreachable => "node-cut-off",
            Self::Accepts => "node-hung",
        }
    }

    fn evidence(self) -> &'static str {
        match self {
            Self::Refuses => "its machine answers and refuses its port, so the process is gone",
            Self::Unreachable => {
                "its machine does not answer, so the network is cut or the machine is off"
            }
            Self::Accepts => {
                "its port accepts connections and says nothing, so the process is frozen"
            }
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub zone: Option<String>,
    pub standing: Standing,
    /// Why it is silent, while it is.
    pub verdict: Option<Silence>,
    /// The rest is its own word.
    pub load: u8,
    pub lacks: Vec<u64>,
    pub silences: Vec<(NodeId, Silence)>,
}

/// As many as can be counted on to speak, which is more than can lie.
pub(super) fn enough(quorums: Quorums) -> usize {
    (quorums.quorum() - quorums.byzantine()).max(quorums.witnesses())
}

/// Each node to which enough others have no link, with those others.
pub(in crate::hosting) fn absent(
    view: View<'_>,
    quorums: Quorums,
) -> BTreeMap<NodeId, Vec<NodeId>> {
    let absences = read::absences(view);
    let missed_by =
        |node| absences.iter().filter(|it| it.1.contains(&node)).map(|it| *it.0).collect();
    let all = view.members().ids().map(|node| (node, missed_by(node)));
    all.filter(|(_, others): &(_, Vec<_>)| others.len() >= enough(quorums)).collect()
}

/// Returns whether it has changed.
fn edit(
    context: &mut Context<'_>,
    node: NodeId,
    change: impl FnOnce(&mut NodeRecord),
) -> Result<bool, Refusal> {
    if context.members().get(node).is_none() {
        let nodes: Vec<_> = context.members().ids().map(|it| it.to_string()).collect();
        let message = format!("there is no node {node}; they are {}", nodes.join(", "));
        return Err(Refusal::new(code::NOT_FOUND, message));
    }
    let mut records = read::nodes(context.view());
    let record = records.entry(node).or_default();
    let before = record.clone();
    change(record);
    let has_changed = *record != before;
    if has_changed {
        context.save(NODES, &records);
    }
    Ok(has_changed)
}

pub(super) fn stand(
    context: &mut Context<'_>,
    quorums: Quorums,
    node: NodeId,
    standing: Standing,
    why: &str,
) -> Result<(), Refusal> {
    if !edit(context, node, |it| it.standing = standing)? {
        return Ok(());
    }
    let event = match standing {
        Standing::Active => {
            Event::new(Severity::Info, "admitted", format!("it may run copies again, {why}"))
        }
        Standing::Drained => {
            Event::new(Severity::Info, "draining", format!("its copies are to move away, {why}"))
        }
        Standing::Barred => {
            Event::new(Severity::Warning, "barred", format!("it may run no copy, {why}"))
        }
    };
    history::record(context, event.on(node))?;
    for id in read::ids(context.view()) {
        Hosted::with(context, quorums, id, |hosted| {
            if standing == Standing::Barred
                && hosted.roster()?.seats.iter().any(|it| it.node == node)
            {
                hosted.unseat(node, None)?;
            }
            hosted.steer().map(drop)
        })?;
    }
    Ok(())
}

pub(super) fn label(
    context: &mut Context<'_>,
    node: NodeId,
    zone: Option<String>,
) -> Result<(), Refusal> {
    zone.iter().try_for_each(|zone| check_label("a zone", zone))?;
    let detail =
        zone.as_ref().map_or("it is in no zone".into(), |zone| format!("it is in the zone {zone}"));
    match edit(context, node, |it| it.zone = zone)? {
        true => history::record(context, Event::new(Severity::Info, "zoned", detail).on(node)),
        false => Ok(()),
    }
}

pub(super) fn note_fitness(
    context: &mut Context<'_>,
    quorums: Quorums,
    node: NodeId,
    load: u8,
    lacks: Vec<u64>,
) -> Result<(), Refusal> {
    let before = read::nodes(context.view()).remove(&node).unwrap_or_default().lacks;
    let is_news = |id: &u64| before.contains(id) != lacks.contains(id);
    let affected: Vec<_> = read::ids(context.view()).into_iter().filter(is_news).collect();
    edit(context, node, |it| (it.load, it.lacks) = (load, lacks))?;
    affected
        .into_iter()
        .try_for_each(|id| Hosted::with(context, quorums, id, |it| it.steer().map(drop)))
}

pub(super) fn note_silences(
    context: &mut Context<'_>,
    quorums: Quorums,
    node: NodeId,
    silences: Vec<(NodeId, Silence)>,
) -> Result<(), Refusal> {
    edit(context, node, |it| it.silences = silences)?;
    give_verdicts(context, quorums)
}

/// What a node found at an address says nothing of the next time that its link there breaks.
pub(in crate::hosting) fn forget_silences(
    context: &mut Context<'_>,
    node: NodeId,
    relinked: &[NodeId],
) -> Result<(), Refusal> {
    edit(context, node, |it| it.silences.retain(|it| !relinked.contains(&it.0))).map(drop)
}

/// A verdict needs both that the node is absent, and witnesses who find the same at its address.
pub(in crate::hosting) fn give_verdicts(
    context: &mut Context<'_>,
    quorums: Quorums,
) -> Result<(), Refusal> {
    let (records, absent) = (read::nodes(context.view()), absent(context.view(), quorums));
    for node in context.members().ids() {
        let before = records.get(&node).and_then(|it| it.verdict);
        let witnesses = |silence| -> Vec<NodeId> {
            let finds = |it: &(&NodeId, &NodeRecord)| it.1.silences.contains(&(node, silence));
            records
                .iter()
                .filter(finds)
                .map(|it| *it.0)
                .filter(|it| !absent.contains_key(it))
                .collect()
        };
        // The verdict that stands is tried first, so that it takes more than a tie to change it.
        let agreed =
            before.into_iter().chain([Silence::Refuses, Silence::Unreachable, Silence::Accepts]);
        let mut agreed = agreed.filter(|it| witnesses(*it).len() >= quorums.witnesses());
        let verdict = agreed.next().or(before).filter(|_| absent.contains_key(&node));
        if edit(context, node, |it| it.verdict = verdict)? {
            let event = match verdict {
                Some(it) => {
                    Event::new(Severity::Critical, it.kind(), it.evidence()).seen_by(witnesses(it))
                }
                None => Event::new(
                    Severity::Info,
                    "node-back",
                    "the other nodes have links to it again",
                ),
            };
            history::record(context, event.on(node))?;
            bump_version(context)?;
        }
    }
    Ok(())
}

/// Forgets the nodes that are no longer members, and what they have said, and moves their copies.
pub(in crate::hosting) fn succeed(
    context: &mut Context<'_>,
    former: &Members,
) -> Result<(), Refusal> {
    let (members, is_unused) = (context.members(), read::version(context.view()) == 0);
    if is_unused || members.ids().eq(former.ids()) && members.quorums() == former.quorums() {
        return Ok(());
    }
    let (quorums, stays) = (members.quorums(), |node: &NodeId| members.get(*node).is_some());
    let (mut records, mut absences) = (read::nodes(context.view()), read::absences(context.view()));
    records.retain(|node, _| stays(node));
    absences.retain(|node, _| stays(node));
    context.save(NODES, &records);
    context.save(ABSENCES, &absences);
    let nodes: Vec<_> = members.ids().map(|it| it.to_string()).collect();
    let detail = format!("the members are now the nodes {}", nodes.join(", "));
    history::record(context, Event::new(Severity::Info, "members", detail))?;
    webhooks::recount(context);
    watches::recount(context, quorums)?;
    give_verdicts(context, quorums)?;
    for id in read::ids(context.view()) {
        Hosted::with(context, quorums, id, |hosted| {
            for node in former.ids().filter(|it| !stays(it)) {
                let audits = hosted.context.scan(&layout::audits(id, node), &[]).take(256);
                audits.collect::<Vec<_>>().iter().for_each(|it| hosted.context.delete(&it.0));
                if hosted.roster()?.seats.iter().any(|seat| seat.node == node) {
                    hosted.unseat(node, None)?;
                }
            }
            hosted.steer().map(drop)
        })?;
    }
    bump_version(context).map(drop)
}
