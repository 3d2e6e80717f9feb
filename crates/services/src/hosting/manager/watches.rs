//! Things outside the cluster that every node probes. A verdict needs enough of them to agree.

use std::collections::BTreeMap;

use quorate_protocol::{NodeId, Quorums};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::{Event, Severity, check_label, history, nodes, too_many, unknown};
use crate::hosting::{
    hosted::{bump_version, clipped},
    layout::{self, WATCHES},
    limits::{MAX_URL_BYTES, MAX_WATCHES},
    read,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watch {
    /// A URL or a corbaloc.
    pub target: String,
    pub every_ms: u64,
    pub slow_ms: u64,
    pub timeout_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sight {
    Up,
    Slow,
    Down,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watched {
    pub watch: Watch,
    /// With one witness's reason.
    pub verdict: Option<(Sight, String)>,
    /// What each node last said.
    pub sights: BTreeMap<NodeId, Sight>,
}

pub(in crate::hosting) fn key(name: &str) -> Vec<u8> {
    [WATCHES, name.as_bytes()].concat()
}

pub(super) fn set(
    context: &mut Context<'_>,
    name: String,
    watch: Option<Watch>,
) -> Result<(), Refusal> {
    check_label("a watch", &name)?;
    let old = context.load::<Watched>(key(&name))?;
    match watch {
        None if old.is_none() => return Err(unknown("watch", &name)),
        None => context.delete(key(&name)),
        Some(watch) if old.as_ref().is_some_and(|it| it.watch == watch) => return Ok(()),
        Some(_) if old.is_none() && read::watches(context.view()).len() == MAX_WATCHES => {
            return Err(too_many("watches", MAX_WATCHES));
        }
        Some(watch) => {
            let is_timely = |ms: &u64| (100..=3_600_000).contains(ms);
            if watch.target.len() > MAX_URL_BYTES
                || ![watch.every_ms, watch.timeout_ms].iter().all(is_timely)
            {
                return Err(layout::malformed(
                    "a watch's target is at most 2 KiB, and its times are from 100ms to 1h",
                ));
            }
            context.save(key(&name), &Watched { watch, verdict: None, sights: BTreeMap::new() });
        }
    }
    bump_version(context).map(drop)
}

pub(super) fn note(
    context: &mut Context<'_>,
    quorums: Quorums,
    node: NodeId,
    name: &str,
    sight: Sight,
    why: &str,
) -> Result<(), Refusal> {
    check_label("a watch", name)?;
    let mut watched: Watched = context.load(key(name))?.ok_or_else(|| unknown("watch", name))?;
    watched.sights.insert(node, sight);
    weigh(context, quorums, name, &mut watched, sight, why)?;
    context.save(key(name), &watched);
    Ok(())
}

/// A node that falls silent may have been what kept a verdict standing.
pub(in crate::hosting) fn recount(
    context: &mut Context<'_>,
    quorums: Quorums,
) -> Result<(), Refusal> {
    for (name, mut watched) in read::watches(context.view()) {
        watched.sights.retain(|node, _| context.members().get(*node).is_some());
        for sight in [Sight::Up, Sight::Slow, Sight::Down] {
            weigh(
                context,
                quorums,
                &name,
                &mut watched,
                sight,
                "so say most of the nodes that are heard",
            )?;
        }
        context.save(key(&name), &watched);
    }
    Ok(())
}

fn weigh(
    context: &mut Context<'_>,
    quorums: Quorums,
    name: &str,
    watched: &mut Watched,
    sight: Sight,
    why: &str,
) -> Result<(), Refusal> {
    let absent = nodes::absent(context.view(), quorums);
    let heard = || watched.sights.iter().filter(|it| !absent.contains_key(it.0));
    let backers = |sight| heard().filter(move |it| *it.1 == sight).map(|it| *it.0);
    let standing = watched.verdict.as_ref().map(|it| it.0);
    // To overturn a verdict takes more nodes than still hold to it.
    let needed = nodes::enough(quorums).max(standing.map_or(0, |it| backers(it).count() + 1));
    if backers(sight).count() >= needed {
        let (severity, kind) = match sight {
            Sight::Up => (Severity::Info, "watch-up"),
            Sight::Slow => (Severity::Warning, "watch-slow"),
            Sight::Down => (Severity::Critical, "watch-down"),
        };
        let event = Event::new(severity, kind, format!("{name}: {}", clipped(why)));
        history::record(context, event.seen_by(backers(sight)))?;
        watched.verdict = Some((sight, clipped(why)));
    }
    Ok(())
}
