//! How far each webhook has been told the history. Nodes do the posting, and say how far they got.

use std::collections::BTreeMap;

use quorate_protocol::{NodeId, Quorums, codec};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::{Filter, check_label, history, too_many, unknown};
use crate::hosting::{
    hosted::{bump_version, clipped},
    layout::{self, WEBHOOKS},
    limits::{MAX_URL_BYTES, MAX_WEBHOOKS},
    read,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Webhook {
    pub url: String,
    pub filter: Filter,
    /// Each event is posted by so many nodes that one of them is honest.
    pub is_redundant: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hooked {
    pub webhook: Webhook,
    /// How many nodes must post an event.
    pub senders: u16,
    /// The events up to this number have been posted, or came before the webhook.
    pub delivered: u64,
    /// How far each node has posted.
    pub posted: BTreeMap<NodeId, u64>,
    /// The last node to fail, and its reason, until one succeeds.
    pub failure: Option<(NodeId, String)>,
}

pub(in crate::hosting) fn key(name: &str) -> Vec<u8> {
    [WEBHOOKS, name.as_bytes()].concat()
}

pub(super) fn set(
    context: &mut Context<'_>,
    quorums: Quorums,
    name: String,
    webhook: Option<Webhook>,
) -> Result<(), Refusal> {
    check_label("a webhook", &name)?;
    let old = context.load::<Hooked>(key(&name))?;
    match webhook {
        None if old.is_none() => return Err(unknown("webhook", &name)),
        None => context.delete(key(&name)),
        Some(_) if old.is_none() && read::webhooks(context.view()).len() == MAX_WEBHOOKS => {
            return Err(too_many("webhooks", MAX_WEBHOOKS));
        }
        Some(webhook) if codec::size(&webhook) > 2 * MAX_URL_BYTES => {
            return Err(layout::malformed("a webhook's URL and filter are at most 4 KiB"));
        }
        Some(webhook) => {
            let senders = if webhook.is_redundant { quorums.witnesses() as u16 } else { 1 };
            let delivered = old.map_or(history::newest(context.view()), |old| old.delivered);
            context.save(
                key(&name),
                &Hooked { webhook, senders, delivered, posted: BTreeMap::new(), failure: None },
            );
        }
    }
    bump_version(context).map(drop)
}

pub(super) fn note(
    context: &mut Context<'_>,
    node: NodeId,
    name: &str,
    outcome: Result<u64, String>,
) -> Result<(), Refusal> {
    check_label("a webhook", name)?;
    let mut hooked: Hooked = context.load(key(name))?.ok_or_else(|| unknown("webhook", name))?;
    hooked.failure = outcome.as_ref().err().map(|why| (node, clipped(why)));
    if let Ok(through) = outcome {
        let own = hooked.posted.entry(node).or_default();
        *own = through.min(history::newest(context.view())).max(*own);
        let mut reached: Vec<u64> = hooked.posted.values().copied().collect();
        reached.sort_unstable_by(|a, b| b.cmp(a));
        let agreed = reached.get(usize::from(hooked.senders) - 1).copied().unwrap_or(0);
        hooked.delivered = hooked.delivered.max(agreed);
    }
    context.save(key(name), &hooked);
    Ok(())
}

/// After the members have changed.
pub(super) fn recount(context: &mut Context<'_>) {
    let members = context.members();
    for (name, mut hooked) in read::webhooks(context.view()) {
        hooked.posted.retain(|node, _| members.get(*node).is_some());
        if hooked.webhook.is_redundant {
            hooked.senders = members.quorums().witnesses() as u16;
        }
        context.save(key(&name), &hooked);
    }
}
