//! Serial numbers that neither an applicant nor b nodes can foresee or steer.
//!
//! They come from the threshold coin. Honest nodes give their shares of a *draw* only once it is in
//! the state, by when all else in its certificates is fixed. Cases that arrive during a draw share
//! the next one.

use std::collections::{BTreeMap, VecDeque};

use quorate_crypto::{
    Digest,
    coin::{self, CoinShare},
};
use quorate_pki::Serial;
use quorate_protocol::{
    Members, NodeId, Statement, codec,
    probe::{self, Bug, Mark},
};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::issuing;
use crate::table::{Space, Table};

/// It keeps the writes of the call that ends a draw within the limit.
const MAX_CASES_PER_DRAW: usize = 32;

pub(crate) const DRAW: Table<(), Draw> = Table::new(Space::Draw);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Draw {
    number: u64,
    /// With none, no draw is under way.
    cases: Vec<u64>,
    shares: BTreeMap<u16, CoinShare>,
    queue: VecDeque<u64>,
}

impl Draw {
    /// The draw under way, if it lacks this node's share.
    pub(crate) fn wanted_of(&self, node: NodeId) -> Option<u64> {
        (!self.cases.is_empty() && !self.shares.contains_key(&node.0)).then_some(self.number)
    }

    fn save(mut self, context: &mut Context<'_>) {
        if self.cases.is_empty() && !self.queue.is_empty() {
            self.number += 1;
            self.cases = self.queue.drain(..self.queue.len().min(MAX_CASES_PER_DRAW)).collect();
        }
        DRAW.put(context, (), &self);
    }
}

pub(super) fn join(context: &mut Context<'_>, case: u64) -> Result<(), Refusal> {
    let mut draw = DRAW.get(context.view(), ()).unwrap_or_default();
    draw.queue.push_back(case);
    draw.save(context);
    Ok(())
}

/// The coin is the same, so the draw is renamed: its old shares and its new ones must not add up.
pub(super) fn start_over(context: &mut Context<'_>) {
    if let Some(draw) = DRAW.get(context.view(), ()).filter(|draw| !draw.cases.is_empty()) {
        Draw { number: draw.number + 1, shares: BTreeMap::new(), ..draw }.save(context);
    }
}

pub(super) fn toss(
    context: &mut Context<'_>,
    members: &Members,
    node: NodeId,
    number: u64,
    share: CoinShare,
) -> Result<(), Refusal> {
    let draw = DRAW.get(context.view(), ()).filter(|draw| draw.wanted_of(node) == Some(number));
    let Some(mut draw) = draw else { return Ok(()) };
    let name = Statement::Serials { draw: number }.digest(members.cluster());
    if !members.get(node).is_some_and(|member| coin::verifies(&member.coin, &name, &share)) {
        return Err(Refusal::new(Refusal::MALFORMED, "this is not the node's share of the coin"));
    }
    draw.shares.insert(node.0, share);
    if draw.shares.len() < members.quorums().quorum() {
        draw.save(context);
        return Ok(());
    }
    let (coin, cases) =
        (coin::combine(&std::mem::take(&mut draw.shares)), std::mem::take(&mut draw.cases));
    draw.save(context);
    probe::mark_if(cases.len() > 1, Mark::SharedDraw);
    cases.into_iter().try_for_each(|case| {
        let salt = if probe::is_planted(Bug::RepeatedSerial) { 0 } else { case };
        let random = Digest::of("quorate/1 serial number", &codec::encode(&(coin, salt)));
        issuing::draft(context, case, Serial::from_random(random.0))
    })
}
