//! Reading hosting's state, for the agent on the same node.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{NodeId, codec};
use quorate_replica::View;
use serde::de::DeserializeOwned;

use super::{
    Blob, Call, CallId, Card, Entry, Finding, Head, Snapshot, Update,
    hosted::Definition,
    layout::{self, Table},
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

/// Changes whenever a card, a finding or an absence does.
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
    let Definition { spec, .. } = load(view, Table::Definition.of(id))?;
    let Roster { seats, .. } = load(view, Table::Roster.of(id)).unwrap_or_default();
    let gateways = load(view, Table::Gateways.of(id)).unwrap_or_default();
    Some(Card { id, spec, seats, gateways })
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
