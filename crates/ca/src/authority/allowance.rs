//! Limits on what anonymous requests may keep in the state.
//!
//! Each limit is per node: whatever a node relays counts against that node alone. So a corrupt node,
//! which can invent any number of clients, uses up nobody's room but its own.
//!
//! Work under way has a [`Quota`], past which more is refused. Accounts and orders are held in a
//! [`Pool`], from which the oldest is dropped; clients that have earned a certificate have pools
//! apart from strangers. Several nodes may hold one item, and it goes when the last has dropped it.

use quorate_protocol::NodeId;
use quorate_replica::{Context, View};
use serde::{Deserialize, Serialize};

use crate::{
    Id,
    table::{Space, Table},
};

/// The values are part of the format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Quota {
    /// Spent, and not yet expired.
    Nonces = 0,
    Validations = 1,
    /// Finalized orders that are not yet signed.
    Signings = 2,
    /// OCSP answers that are not yet signed.
    Statuses = 3,
    /// In the inventory, counted by their names.
    Names = 4,
    StrangersValidations = 5,
}

const USAGE: Table<(NodeId, u8), u64> = Table::new(Space::Usage);

impl Quota {
    fn limit(self) -> u64 {
        match self {
            Self::Nonces | Self::Names => 500_000,
            Self::Validations | Self::StrangersValidations | Self::Statuses => 64,
            Self::Signings => 128,
        }
    }

    fn used(self, view: View<'_>, node: NodeId) -> u64 {
        USAGE.get(view, (node, self as u8)).unwrap_or(0)
    }

    pub(crate) fn used_by_all(self, view: View<'_>) -> usize {
        // Those that have been removed may still have some out.
        let last = view.members().ids().last().map_or(0, |node| node.0);
        (1..=last).map(|node| self.used(view, NodeId(node)) as usize).sum()
    }

    pub(crate) fn has_room(self, view: View<'_>, node: NodeId) -> bool {
        self.used(view, node) < self.limit()
    }

    pub(crate) fn take(self, context: &mut Context<'_>, node: NodeId, amount: usize) {
        let used = self.used(context.view(), node) + amount as u64;
        USAGE.put(context, (node, self as u8), &used);
    }

    pub(crate) fn give_back(self, context: &mut Context<'_>, node: NodeId, amount: usize) {
        let used = self.used(context.view(), node).saturating_sub(amount as u64);
        USAGE.put(context, (node, self as u8), &used);
    }
}

/// The order of the variants is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Pool {
    StrangersAccounts,
    Accounts,
    /// Orders weigh as much as they have names.
    StrangersOrders,
    Orders,
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Extent {
    /// No item has a lower place.
    first: u64,
    next: u64,
    weight: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct Hold {
    item: Id,
    node: NodeId,
    pool: Pool,
    place: u64,
    weight: u64,
}

const POOLS: Table<(NodeId, u8), Extent> = Table::new(Space::Pools);
const POOL_ITEMS: Table<((NodeId, u8), u64), Hold> = Table::new(Space::PoolItems);
const HOLDS: Table<(Id, NodeId), Hold> = Table::new(Space::Holds);

impl Pool {
    pub(crate) fn capacity(self) -> u64 {
        match self {
            Self::StrangersAccounts => 4096,
            Self::StrangersOrders => 8192,
            Self::Accounts | Self::Orders => 200_000,
        }
    }

    pub(crate) fn holds(self, view: View<'_>, node: NodeId, item: Id) -> bool {
        HOLDS.get(view, (item, node)).is_some_and(|hold| hold.pool == self)
    }

    /// Makes `item` the newest of this node's. Returns the items that no node holds any longer.
    #[must_use]
    pub(crate) fn hold(
        self,
        context: &mut Context<'_>,
        node: NodeId,
        item: Id,
        weight: usize,
    ) -> Vec<Id> {
        HOLDS.get(context.view(), (item, node)).inspect(|hold| hold.release(context));
        let key = (node, self as u8);
        let mut extent = POOLS.get(context.view(), key).unwrap_or_default();
        let hold = Hold { item, node, pool: self, place: extent.next, weight: weight as u64 };
        POOL_ITEMS.put(context, (key, hold.place), &hold);
        HOLDS.put(context, (item, node), &hold);
        (extent.next, extent.weight) = (extent.next + 1, extent.weight + hold.weight);

        let mut dropped = Vec::new();
        while extent.weight > self.capacity() {
            let Some(oldest) = POOL_ITEMS.scan(context.view(), key, extent.first).next() else {
                break;
            };
            oldest.delete(context);
            (extent.first, extent.weight) = (oldest.place + 1, extent.weight - oldest.weight);
            let is_held = HOLDS.scan(context.view(), oldest.item, ()).next().is_some();
            dropped.extend((!is_held).then_some(oldest.item));
        }
        POOLS.put(context, key, &extent);
        dropped
    }
}

impl Hold {
    fn delete(&self, context: &mut Context<'_>) {
        POOL_ITEMS.delete(context, ((self.node, self.pool as u8), self.place));
        HOLDS.delete(context, (self.item, self.node));
    }

    fn release(&self, context: &mut Context<'_>) {
        let key = (self.node, self.pool as u8);
        let mut extent = POOLS.get(context.view(), key).unwrap_or_default();
        extent.weight = extent.weight.saturating_sub(self.weight);
        POOLS.put(context, key, &extent);
        self.delete(context);
    }
}

/// Takes an item that is gone out of every node's pool.
pub(crate) fn release(context: &mut Context<'_>, item: Id) {
    let holds: Vec<Hold> = HOLDS.scan(context.view(), item, ()).collect();
    holds.iter().for_each(|hold| hold.release(context));
}
