//! Reading hosting's state, for the agent on the same node.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{NodeId, codec};
use quorate_replica::View;
use serde::de::DeserializeOwned;

use super::{
    Blob, Call, CallId, Card, Entry, Finding, Head, Seat, Snapshot, Update,
    hosted::Definition,
    layout::{self, Table},
    manager::{self, Filter, Hooked, NodeRecord, Page, Plan, Watched},
    seats::Roster,
};

fn load<T: DeserializeOwned>(view: View<'_>, key: impl AsRef<[u8]>) -> Option<T> {
    view.load(key).ok().flatten()
}

fn rows<T: DeserializeOwned>(
    view: View<'_>,
    table: Table,
    id: u64,
    after: u64,
) -> impl Iterator<Item = (u64, T)> {
    let rows = view.scan(&table.of(id), &table.row(id, after.saturating_add(1)));
    rows.filter_map(|(key, row)| Some((layout::last_number(&key), codec::decode(&row).ok()?)))
}

/// Changes whenever a card, a finding, an absence, a watch or a webhook does.
pub fn version(view: View<'_>) -> u64 {
    load(view, layout::VERSION).unwrap_or(0)
}

pub fn ids(view: View<'_>) -> Vec<u64> {
    let names = view.scan(layout::NAMES, layout::NAMES);
    names.filter_map(|(_, id)| codec::decode(&id).ok()).collect()
}

pub fn id(view: View<'_>, name: &str) -> Option<u64> {
    load(view, layout::name(name))
}

pub fn card(view: View<'_>, id: u64) -> Option<Card> {
    let Definition { mut spec, .. } = load(view, Table::Definition.of(id))?;
    spec.rules = head(view, id)?.rules;
    let (seats, plan) =
        (seats(view, id), load::<Plan>(view, Table::Plan.of(id)).unwrap_or_default());
    let (upgrade, on_trial) = (plan.upgrade().cloned(), plan.on_trial(&seats, spec.rules));
    let gateways = load(view, Table::Gateways.of(id)).unwrap_or_default();
    Some(Card { id, spec, seats, gateways, upgrade, on_trial })
}

pub(super) fn seats(view: View<'_>, id: u64) -> Vec<Seat> {
    load::<Roster>(view, Table::Roster.of(id)).unwrap_or_default().seats
}

pub fn secret(view: View<'_>, id: u64) -> Option<Digest> {
    load::<Definition>(view, Table::Definition.of(id)).map(|definition| definition.secret)
}

pub fn head(view: View<'_>, id: u64) -> Option<Head> {
    load(view, Table::Head.of(id))
}

pub fn entry(view: View<'_>, id: u64, position: u64) -> Option<Entry> {
    load(view, Table::Entries.row(id, position))
}

/// There are gaps where reads have been dropped.
pub fn entries(view: View<'_>, id: u64, after: u64) -> impl Iterator<Item = (u64, Entry)> {
    rows(view, Table::Entries, id, after)
}

/// The positions of the entries whose replies the log is waiting for.
pub fn open_cases(view: View<'_>, id: u64, after: u64) -> impl Iterator<Item = u64> {
    let from = Table::Cases.row(id, after.saturating_add(1));
    view.scan(&Table::Cases.of(id), &from).map(|(key, _)| layout::last_number(&key))
}

pub fn snapshot(view: View<'_>, id: u64) -> Option<Snapshot> {
    load(view, Table::Snapshot.of(id))
}

pub fn updates(view: View<'_>, id: u64, after: u64) -> impl Iterator<Item = (u64, Update)> {
    rows(view, Table::Updates, id, after)
}

pub fn call(view: View<'_>, call: &CallId) -> Option<Call> {
    load(view, layout::call(call))
}

pub fn findings(view: View<'_>, id: u64) -> Vec<Finding> {
    load(view, Table::Findings.of(id)).unwrap_or_default()
}

pub fn piece(view: View<'_>, blob: Blob, index: u32) -> Option<Bytes> {
    view.get(layout::piece(blob, index))
}

/// For each node, the others to which it has said that it has no link.
pub fn absences(view: View<'_>) -> BTreeMap<NodeId, Vec<NodeId>> {
    load(view, layout::ABSENCES).unwrap_or_default()
}

/// A node of which nothing has been said has no record.
pub fn nodes(view: View<'_>) -> BTreeMap<NodeId, NodeRecord> {
    load(view, layout::NODES).unwrap_or_default()
}

fn named<T: DeserializeOwned>(view: View<'_>, prefix: &[u8]) -> Vec<(String, T)> {
    let name = |key: &[u8]| String::from_utf8_lossy(&key[prefix.len()..]).into_owned();
    view.scan(prefix, prefix)
        .filter_map(|(key, row)| Some((name(&key), codec::decode(&row).ok()?)))
        .collect()
}

pub fn watches(view: View<'_>) -> Vec<(String, Watched)> {
    named(view, layout::WATCHES)
}

pub fn watch(view: View<'_>, name: &str) -> Option<Watched> {
    load(view, manager::watches::key(name))
}

pub fn webhooks(view: View<'_>) -> Vec<(String, Hooked)> {
    named(view, layout::WEBHOOKS)
}

pub fn webhook(view: View<'_>, name: &str) -> Option<Hooked> {
    load(view, manager::webhooks::key(name))
}

pub fn events(view: View<'_>, after: u64, limit: u16, filter: &Filter) -> Page {
    manager::history::read(view, Some(after), limit, filter)
}
