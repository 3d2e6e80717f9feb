//! Hedged requests, which come straight from a gateway and are answered with how long they took.

use std::{cell::Cell, convert::Infallible};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use quorate_crypto::Digest;
use quorate_protocol::Instant;
use quorate_services::hosting::{Card, Phase};
use quorate_wire::Stamp;
use tokio::sync::mpsc;

use super::{
    Copy, Surroundings,
    tenure::{Stop, Tenure},
};
use crate::letters::Letter;

/// Each is at most a link's message. Past this the gateway is told to ask elsewhere.
const MAX_WAITING: usize = 64;
const MAX_RUNNING: usize = 16;
/// A copy that fails so many in a row has hung.
const MAX_FAILURES: u32 = 3;

#[derive(Debug)]
pub(super) struct Errand {
    pub(super) link: u64,
    pub(super) number: u64,
    pub(super) request: Bytes,
    pub(super) since: Instant,
}

impl<S: Surroundings> Tenure<'_, S> {
    pub(super) async fn run_errands(&self) -> Result<Infallible, Stop> {
        let terms = self.terms;
        let is_ready = |card: &Card| {
            card.seats.iter().enumerate().any(|(rank, seat)| {
                (seat.life, seat.phase, seat.pid)
                    == (terms.seat.life, Phase::Serving, self.copy.pid())
                    && terms.rules().executes(rank)
            })
        };
        terms.cards.clone().wait_for(is_ready).await.map(drop).map_err(|_| Stop::Unseated)?;
        let (errands, mut waiting) = mpsc::channel(MAX_WAITING);
        if let Some(post) = terms.agent.posts.borrow_mut().get_mut(&terms.id) {
            post.errands = Some(errands);
        }
        let (failures, mut running) = (Cell::new(0), FuturesUnordered::new());
        loop {
            tokio::select! {
                biased;
                Some(ran) = running.next() => ran?,
                Some(errand) = waiting.recv(), if running.len() < MAX_RUNNING => {
                    running.push(self.run_errand(errand, &failures));
                }
                else => return Err(Stop::Unseated),
            }
        }
    }

    async fn run_errand(&self, errand: Errand, failures: &Cell<u32>) -> Result<(), Stop> {
        let (terms, world) = (self.terms, &self.terms.agent.world);
        let (Errand { link, number, request, since }, began) = (errand, world.now());
        let seed = Digest::of("quorate/1 hedged seed", &world.nonce().to_le_bytes()).0;
        let stamp =
            Stamp { position: 0, time: began.clock.as_millis(), seed, patience: terms.timeout() };
        let ran = terms.within(terms.timeout(), self.copy.backend().execute(stamp, request)).await;
        let ran = ran.and_then(|executed| Ok(executed?.reply));
        self.note_time_since(began.instant);
        let micros = |to: Instant, from| to.since(from).as_micros().try_into().unwrap_or(u64::MAX);
        let letter = Letter::Ran {
            service: terms.id,
            number,
            reply: ran.as_ref().ok().cloned(),
            queued_us: micros(began.instant, since),
            service_us: micros(world.now().instant, began.instant),
        };
        let mut mail = terms.agent.mail.borrow_mut();
        mail.reply(link, &letter);
        mail.flush(world);
        failures.set(if ran.is_ok() { 0 } else { failures.get() + 1 });
        if failures.get() < MAX_FAILURES { Ok(()) } else { ran.map(drop) }
    }
}
