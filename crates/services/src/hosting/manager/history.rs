//! One numbered history of what has happened, the same on every node.

use quorate_protocol::{NodeId, Timestamp, codec};
use quorate_replica::{Context, Refusal, View};
use serde::{Deserialize, Serialize};

use crate::hosting::{
    hosted::Hosted,
    layout::{self, EVENT_COUNT, EVENTS},
    limits::{KEPT_EVENTS, MAX_TEXT_BYTES},
};

/// Each [`Event`] is announced under this, which is no service's name.
pub const EVENTS_TOPIC: &str = "!events";
const MAX_PAGE: usize = 500;
/// For one page.
const MAX_SCANNED: u64 = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    #[default]
    Info,
    Warning,
    Critical,
}

impl std::str::FromStr for Severity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "info" => Ok(Self::Info),
            "warning" => Ok(Self::Warning),
            "critical" => Ok(Self::Critical),
            _ => Err("write info, warning or critical"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// From 1, without gaps.
    pub number: u64,
    pub time: Timestamp,
    pub severity: Severity,
    pub kind: String,
    pub service: Option<String>,
    pub node: Option<NodeId>,
    pub requester: Option<String>,
    /// The evidence, in words. It may quote a node or a server.
    pub detail: String,
    /// The nodes on whose word it rests.
    pub witnesses: Vec<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// Any of these, or any at all.
    #[serde(deserialize_with = "codec::at_most::<32, _, _>")]
    pub kinds: Vec<String>,
    pub service: Option<String>,
    pub node: Option<NodeId>,
    /// Only what this requester is to hear: how its requirements stand, and that there was no majority.
    pub requester: Option<String>,
    pub at_least: Severity,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub events: Vec<Event>,
    /// The number to go on after.
    pub through: u64,
    /// The numbers of the oldest event that is kept, and of the newest.
    pub oldest: u64,
    pub newest: u64,
    /// Newer events are announced after this.
    pub revision: u64,
}

impl Filter {
    pub fn admits(&self, event: &Event) -> bool {
        let is_for_requester = event.requester == self.requester || event.kind == "no-majority";
        (self.kinds.is_empty() || self.kinds.contains(&event.kind))
            && (self.service.is_none() || self.service == event.service)
            && (self.node.is_none() || self.node == event.node)
            && (self.requester.is_none() || is_for_requester)
            && event.severity >= self.at_least
    }
}

impl Event {
    pub(in crate::hosting) fn new(
        severity: Severity,
        kind: &str,
        detail: impl Into<String>,
    ) -> Self {
        Self { severity, kind: kind.into(), detail: detail.into(), ..Self::default() }
    }

    pub(in crate::hosting) fn on(self, node: NodeId) -> Self {
        Self { node: Some(node), ..self }
    }

    pub(in crate::hosting) fn seen_by(self, witnesses: impl IntoIterator<Item = NodeId>) -> Self {
        let mut witnesses: Vec<_> = witnesses.into_iter().collect();
        witnesses.sort_unstable();
        Self { witnesses, ..self }
    }
}

fn key(number: u64) -> Vec<u8> {
    [EVENTS, &number.to_be_bytes()].concat()
}

pub(in crate::hosting) fn record(
    context: &mut Context<'_>,
    mut event: Event,
) -> Result<(), Refusal> {
    (event.number, event.time) = (context.load(EVENT_COUNT)?.unwrap_or(0) + 1, context.time());
    event.detail.truncate(event.detail.floor_char_boundary(2 * MAX_TEXT_BYTES));
    context.save(EVENT_COUNT, &event.number);
    context.save(key(event.number), &event);
    context.emit(EVENTS_TOPIC, &event);
    if event.number > KEPT_EVENTS {
        context.delete(key(event.number - KEPT_EVENTS));
    }
    Ok(())
}

pub(in crate::hosting) fn newest(view: View<'_>) -> u64 {
    view.load(EVENT_COUNT).ok().flatten().unwrap_or(0)
}

pub(in crate::hosting) fn read(
    view: View<'_>,
    after: Option<u64>,
    limit: u16,
    filter: &Filter,
) -> Page {
    let (newest, limit) = (newest(view), usize::from(limit).min(MAX_PAGE));
    let reach = if *filter == Filter::default() { limit as u64 } else { MAX_SCANNED };
    let through = after.unwrap_or(newest.saturating_sub(reach)).min(newest);
    let mut page =
        Page { through, oldest: newest.saturating_sub(KEPT_EVENTS) + 1, newest, ..Page::default() };
    for (key, row) in view.scan(EVENTS, &key(through + 1)).take(MAX_SCANNED as usize) {
        if after.is_some() && page.events.len() == limit {
            break;
        }
        page.through = layout::last_number(&key);
        page.events.extend(codec::decode(&row).ok().filter(|event| filter.admits(event)));
    }
    page.events.drain(..page.events.len().saturating_sub(limit));
    page
}

impl Hosted<'_, '_> {
    pub(in crate::hosting) fn note(&mut self, event: Event) -> Result<(), Refusal> {
        let service = Some(self.spec()?.name);
        record(self.context, Event { service, ..event })
    }
}
