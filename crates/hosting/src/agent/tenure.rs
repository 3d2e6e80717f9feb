//! One seat, from the start of its copy to the end.

use std::{
    cell::{Cell, RefCell},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use quorate_client::Error;
use quorate_crypto::Digest;
use quorate_replica::Refusal;
use quorate_services::hosting::{
    Card, Cause, Observation, Parcel, Phase, Request, Response, Rules, Seat, Spec, Style, Trouble,
    read,
};
use quorate_wire::{Broken, Protocol};
use tokio::sync::{Mutex, Notify, watch};

use super::{Agent, Copy, Surroundings, calls::Frames, health::Timings, mail::Exchange};
use crate::{Details, parcels};

/// For a broken copy to exit, which says more than the broken connection does.
const LAST_WORDS: Duration = Duration::from_millis(50);
/// For a deposed leader to hear of it.
const FAREWELL: Duration = Duration::from_secs(1);

/// Why a copy is stopped.
#[derive(Debug)]
pub(super) enum Stop {
    /// It has died, hung or failed, which the log must hear.
    Ended(Cause, String),
    /// The log has moved on without it. Another is started in the same seat.
    Outdated,
    Unseated,
}

impl Stop {
    pub(super) fn failed(why: String) -> Self {
        Self::Ended(Cause::Failed, why)
    }
}

impl From<Broken> for Stop {
    fn from(broken: Broken) -> Self {
        Self::failed(broken.to_string())
    }
}

/// All that is fixed for as long as a seat is held.
pub(super) struct Terms<'a, S> {
    pub(super) agent: &'a Agent<S>,
    pub(super) id: u64,
    pub(super) seat: Seat,
    pub(super) spec: Spec,
    pub(super) details: Details,
    pub(super) protocol: Arc<dyn Protocol>,
    pub(super) secret: Digest,
    pub(super) cards: watch::Receiver<Card>,
    pub(super) frames: Frames,
    /// The request that is to blame if the copy ends now, and its position.
    pub(super) running: RefCell<Option<(u64, Bytes)>>,
    /// Unless an earlier request may still be at work.
    pub(super) is_in_doubt: Cell<bool>,
}

/// A seat with a copy in it.
pub(super) struct Tenure<'a, S: Surroundings> {
    pub(super) terms: &'a Terms<'a, S>,
    pub(super) copy: S::Copy,
    /// The entries up to here have been run or passed over.
    pub(super) through: Cell<u64>,
    /// The entries up to here came before the copy.
    pub(super) since: Cell<u64>,
    /// The digests that have yet to be logged.
    pub(super) unaudited: RefCell<Vec<(u64, u64)>>,
    pub(super) progress: Notify,
    /// What the server was last told.
    pub(super) leads: Cell<Option<bool>>,
    /// Held while the copy runs an ordered request, moves its state or is probed.
    pub(super) turn: Mutex<()>,
    pub(super) timings: Timings,
}

/// Holds each seat that this node is given in one service, until the service is removed.
pub(super) async fn steward<S: Surroundings>(
    agent: &Agent<S>,
    mut cards: watch::Receiver<Card>,
    secret: Digest,
) {
    let (me, mut last_life) = (agent.world.node(), 0);
    loop {
        let new_seat = |card: &Card| {
            card.seats.iter().find(|seat| seat.node == me && seat.life > last_life).cloned()
        };
        let card = cards.wait_for(|card| new_seat(card).is_some()).await.map(|card| card.clone());
        let Some((Some(seat), card)) = card.ok().map(|card| (new_seat(&card), card)) else {
            return;
        };
        let (service, life, name) = (card.id, seat.life, card.spec.name.clone());
        last_life = life;
        let (at, is_to_blame, cause, why) =
            match Terms::new(agent, card, seat, cards.clone(), secret) {
                Ok(terms) => match terms.hold().await {
                    Stop::Ended(cause, why) => {
                        (terms.note_fatal_request(), !terms.is_in_doubt.get(), cause, why)
                    }
                    Stop::Outdated | Stop::Unseated => continue,
                },
                Err(why) => (None, false, Cause::Failed, why),
            };
        agent.world.warn(&format!("the copy of {name} is to be replaced: {why}"));
        let observation = Observation::Ended { at, is_to_blame, cause, why };
        drop(agent.insist(&Request::Observe { service, life, observation }).await);
    }
}

impl<'a, S: Surroundings> Terms<'a, S> {
    fn new(
        agent: &'a Agent<S>,
        card: Card,
        seat: Seat,
        cards: watch::Receiver<Card>,
        secret: Digest,
    ) -> Result<Self, String> {
        let (id, spec) = (card.id, card.spec_of(seat.life).clone());
        let details = Details::of(&spec)?;
        if spec.rules.style == Style::Restart && seat.phase != Phase::Starting {
            // Only a new seat says which requests not to run again.
            return Err("its node was restarted".into());
        }
        let (protocol, (frames, running, is_in_doubt)) =
            (agent.world.protocol(&details), Default::default());
        Ok(Self {
            agent,
            id,
            seat,
            spec,
            details,
            protocol,
            secret,
            cards,
            frames,
            running,
            is_in_doubt,
        })
    }

    async fn hold(&self) -> Stop {
        if self.seat.phase != Phase::Starting {
            // The log still shows the copy that died with this node's last process.
            let (phase, pid, address) = (Phase::Starting, 0, String::new());
            drop(self.observe(Observation::Reached { phase, pid, address }).await);
        }
        loop {
            let started = tokio::select! {
                biased;
                () = self.unseated() => Err(Stop::Unseated),
                started = self.start() => started,
            };
            let stop = match started {
                Ok((copy, position, update)) => {
                    let tenure = Tenure {
                        terms: self,
                        copy,
                        through: Cell::new(position),
                        since: Cell::new(self.seat.since),
                        unaudited: RefCell::default(),
                        progress: Notify::new(),
                        leads: Cell::new(None),
                        turn: Mutex::new(()),
                        timings: Timings::default(),
                    };
                    tenure.run(update).await
                }
                Err(stop) => stop,
            };
            if !matches!(stop, Stop::Outdated) {
                return stop;
            }
            self.running.take();
        }
    }

    fn note_fatal_request(&self) -> Option<u64> {
        let (position, request) = self.running.take()?;
        self.post(Exchange { service: self.id, position, request, ..Exchange::default() });
        Some(position)
    }

    pub(super) fn post(&self, exchange: Exchange) {
        let (mut mail, world) = (self.agent.mail.borrow_mut(), &self.agent.world);
        mail.post(world.now().instant, exchange);
        mail.flush(world);
    }

    /// Those in force, which can change while the copy runs.
    pub(super) fn rules(&self) -> Rules {
        self.cards.borrow().spec.rules
    }

    /// Whether replies are compared with the other copies'.
    pub(super) fn is_audited(&self) -> bool {
        let card = self.cards.borrow();
        card.spec.rules.style.votes() || card.upgrade.is_some()
    }

    /// Its snapshots might not load in the old version, if the upgrade were undone.
    pub(super) fn is_unconfirmed(&self) -> bool {
        self.cards.borrow().upgrade.as_ref().is_some_and(|it| it.lives.contains(&self.seat.life))
    }

    /// The seat's place in the roster, which only ever goes down.
    pub(super) fn rank(&self) -> usize {
        let card = self.cards.borrow();
        card.seats.iter().position(|seat| seat.life == self.seat.life).unwrap_or(usize::MAX)
    }

    /// Waits until the seat's rank or the rules are others.
    pub(super) async fn reassigned_from(&self, rank: usize, rules: Rules) {
        let mut cards = self.cards.clone();
        while (self.rank(), self.rules()) == (rank, rules) {
            if cards.changed().await.is_err() {
                std::future::pending().await
            }
        }
    }

    async fn unseated(&self) {
        let is_gone = |card: &Card| card.seats.iter().all(|seat| seat.life != self.seat.life);
        drop(self.cards.clone().wait_for(is_gone).await.map(drop));
    }

    pub(super) fn timeout(&self) -> Duration {
        Duration::from_millis(self.rules().timeout_ms)
    }

    /// Ends the copy unless `work` is done in time.
    pub(super) async fn within<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T, Stop> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = self.agent.world.sleep(patience) => {
                Err(Stop::Ended(Cause::Hung, format!("it gave no answer in {patience:?}")))
            }
        }
    }

    pub(super) async fn observe(&self, observation: Observation) -> Result<Response, Refusal> {
        let (service, life) = (self.id, self.seat.life);
        self.agent.insist(&Request::Observe { service, life, observation }).await
    }

    pub(super) async fn wrap(&self, bytes: Bytes, inline: usize) -> Result<Parcel, Stop> {
        let refused = |error: Error| Stop::failed(format!("the log takes no upload: {error}"));
        parcels::wrap(self.agent, bytes, inline).await.map_err(refused)
    }

    pub(super) async fn unwrap(&self, parcel: &Parcel) -> Option<Bytes> {
        parcels::unwrap(self.agent, parcel).await.ok().flatten()
    }
}

impl<S: Surroundings> Tenure<'_, S> {
    /// `update` is the one that brought the snapshot that the copy has loaded.
    async fn run(&self, update: Option<u64>) -> Stop {
        let terms = self.terms;
        let work = async {
            match terms.rules().style {
                Style::Passive => self.be_passive(update).await,
                _ => self.be_active().await,
            }
        };
        let Err(stop): Result<Infallible, Stop> = tokio::select! {
            biased;
            () = terms.unseated() => Err(Stop::Unseated),
            stop = work => stop,
            stop = self.run_errands() => stop,
            stop = self.watch_health() => stop,
            how = self.copy.exited() => return Stop::Ended(Cause::Exited, format!("it {how}")),
        };
        match stop {
            Stop::Ended(cause, why) => match terms.within(LAST_WORDS, self.copy.exited()).await {
                Ok(how) => Stop::Ended(Cause::Exited, format!("it {how}")),
                Err(_) => Stop::Ended(cause, why),
            },
            stop if self.leads.get() == Some(true) => {
                drop(terms.within(FAREWELL, self.tell_lead(false)).await);
                stop
            }
            stop => stop,
        }
    }

    /// Ends the copy if `work` gets nowhere for a whole timeout.
    pub(super) async fn unless_hung<T>(&self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let (mut work, backend) = (std::pin::pin!(work), self.copy.backend());
        loop {
            let progress = backend.progress();
            match self.terms.within(self.terms.timeout(), &mut work).await {
                Err(_) if backend.progress() != progress => {}
                ended => return ended,
            }
        }
    }

    pub(super) async fn reach(&self, phase: Phase) -> Result<(), Stop> {
        let (pid, address) = (self.copy.pid(), self.copy.address());
        let reached = self.terms.observe(Observation::Reached { phase, pid, address }).await;
        reached.map(drop).map_err(|_| Stop::Unseated)
    }

    /// The position of the last entry.
    pub(super) async fn last(&self) -> u64 {
        let id = self.terms.id;
        self.terms.agent.look(move |view| read::head(view, id).map_or(0, |head| head.last)).await
    }

    /// The entry that the last copy to end had been given, or 0.
    pub(super) async fn suspect(&self) -> u64 {
        let id = self.terms.id;
        let findings = self.terms.agent.look(move |view| read::findings(view, id)).await;
        let mut ends =
            findings.iter().filter(|it| matches!(it.trouble, Trouble::Ended | Trouble::SetAside));
        ends.next_back().filter(|it| it.trouble == Trouble::Ended).map_or(0, |ended| ended.position)
    }

    pub(super) async fn tell_lead(&self, leads: bool) -> Result<(), Stop> {
        let hooks = &self.terms.details.hooks;
        match if leads { &hooks.lead } else { &hooks.follow } {
            Some(hook) if self.leads.replace(Some(leads)) != Some(leads) => {
                let told = self.copy.backend().hook(hook, Bytes::new());
                self.terms.within(self.terms.timeout(), told).await??;
            }
            _ => self.leads.set(Some(leads)),
        }
        Ok(())
    }
}
