//! One service at one gateway: it puts requests into the log, and waits for a reply to believe.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::Fuse};
use quorate_client::{CallOptions, Client, Error, Status};
use quorate_crypto::Digest;
use quorate_hosting::{
    Details, Dissent, Jury, Ruling,
    letters::Letter,
    parcels::{self, Log},
};
use quorate_protocol::NodeId;
use quorate_replica::Refusal;
use quorate_services::hosting::{
    Card, Key, Phase, Request, Response, Seat, Style, Submission, Token, code, limits::PIECE_BYTES,
};
use quorate_wire::{
    Answer, Ask, BoxFuture, Failure, Protocol, Session, SessionId, Upstream, Vantage,
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, timeout_at},
};

use super::{Trunk, advertising::Names, hedged::Errands, lock};
use crate::budget::SMALL_BYTES;

/// How often a request that is still waiting sees whether it should do more than wait.
const NUDGE_GAP: Duration = Duration::from_millis(250);
/// After so many of those, `lazy` wakes the copies that rest.
const NUDGES_TO_ROUSE: u32 = 2;
/// How often a read is sent again. It may be what ends the copies.
const MAX_REPEATS: u32 = 3;
/// The notices that a connection may fall behind by.
const MAX_NOTICES: usize = 16 * 1024;
const GRUDGE: Duration = Duration::from_secs(10 * 60);

type Verdict = Result<Bytes, Failure>;

#[derive(Debug)]
pub(super) struct Desk {
    id: u64,
    pub(super) name: String,
    pub(super) trunk: Arc<Trunk>,
    state: Mutex<State>,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) card: Arc<Card>,
    pub(super) details: Details,
    pub(super) protocol: Arc<dyn Protocol>,
    pub(super) errands: Errands,
    pub(super) address: Option<SocketAddr>,
    pub(super) names: Names,
    jury: Jury<oneshot::Sender<Verdict>>,
    sessions: BTreeMap<u64, mpsc::Sender<Bytes>>,
    dissents: BTreeMap<NodeId, (Instant, Dissent)>,
    roused: Option<Instant>,
}

/// Closes a trial, however its request ends.
struct Open<'a>(&'a Desk, u64);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.state().jury.abandon(self.1);
    }
}

impl Desk {
    pub(super) fn new(trunk: &Arc<Trunk>, card: &Card, details: &Details) -> Arc<Self> {
        let state = State {
            card: Arc::new(card.clone()),
            details: details.clone(),
            protocol: details.protocol(),
            errands: Errands::default(),
            address: None,
            names: Names::default(),
            jury: Jury::new(card.clone(), details.protocol()),
            sessions: BTreeMap::new(),
            dissents: BTreeMap::new(),
            roused: None,
        };
        let (name, trunk) = (card.spec.name.clone(), trunk.clone());
        let desk = Self { id: card.id, name, trunk, state: Mutex::new(state) };
        desk.update_directory(&desk.state());
        Arc::new(desk)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(super) fn oldest(&self) -> Option<u64> {
        self.state().jury.oldest()
    }

    pub(super) fn ready_at(&self) -> Option<SocketAddr> {
        let State { card, address, names, .. } = &*self.state();
        let serving = card.seats.iter().filter(|seat| seat.phase == Phase::Serving).count();
        address.filter(|_| serving == card.spec.rules.size() && !names.is_pending)
    }

    pub(super) fn add_dissents(&self, status: &mut Status) {
        for (seen, Dissent { node, request, field }) in self.state().dissents.values() {
            let field = field.as_ref().map(|field| format!(", in {field}")).unwrap_or_default();
            if seen.elapsed() < GRUDGE {
                let detail = format!(
                    "{}: this gateway saw its copy outvoted on `{request}`{field}",
                    self.name
                );
                status.accuse(node.0, "wrong-reply", detail);
            }
        }
    }

    pub(super) fn handle_card(&self, card: &Card, details: &Details) {
        let state = &mut *self.state();
        if *state.card != *card {
            let gone = state
                .card
                .seats
                .iter()
                .filter(|old| card.seats.iter().all(|it| it.life != old.life));
            gone.for_each(|seat| state.errands.handle_gone(seat.node));
            (state.card, state.details) = (Arc::new(card.clone()), details.clone());
            state.protocol = details.protocol();
            state.jury.handle_card(card.clone(), state.protocol.clone());
            self.update_directory(state);
            self.carry_out(state);
        }
    }

    pub(super) fn handle_link_down(&self, node: NodeId) {
        self.state().errands.handle_gone(node);
    }

    pub(super) fn handle_letter(&self, node: NodeId, letter: Letter) {
        let state = &mut *self.state();
        match letter {
            Letter::Replied { number, position, reply, .. } => {
                state.jury.handle_reply(node, number, position, reply);
            }
            Letter::Notices { position, notices, .. } => {
                state.jury.handle_notices(node, position, notices)
            }
            Letter::Ran { number, reply, queued_us, service_us, .. } => {
                let [queued, service] = [queued_us, service_us].map(Duration::from_micros);
                state.errands.handle_ran(node, number, reply, queued, service);
            }
            Letter::Printed { .. } => {}
        }
        self.carry_out(state);
    }

    fn carry_out(&self, state: &mut State) {
        while let Some(ruling) = state.jury.poll_ruling() {
            match ruling {
                Ruling::Decided(waiter, verdict) => drop(waiter.send(verdict)),
                Ruling::Rouse => self.rouse(state),
                Ruling::Dissent(dissent) => {
                    drop(state.dissents.insert(dissent.node, (Instant::now(), dissent)))
                }
                Ruling::Notices(notices) => {
                    for (session, notice) in notices {
                        let has_room = self.trunk.budget.has_room(notice.len());
                        let notice = self.trunk.budget.track(notice);
                        let open = state.sessions.get(&session).filter(|_| has_room);
                        if open.is_none_or(|open| open.try_send(notice).is_err()) {
                            state.sessions.remove(&session);
                        }
                    }
                }
            }
        }
    }

    fn rouse(&self, state: &mut State) {
        if state.roused.is_none_or(|roused| roused.elapsed() >= NUDGE_GAP / 10) {
            state.roused = Some(Instant::now());
            let (client, service) = (self.trunk.client.clone(), self.id);
            tokio::spawn(async move { Log::call(&client, &Request::Rouse { service }).await });
        }
    }

    async fn serve(&self, mut ask: Ask) -> Result<Answer, Failure> {
        let (card, budget) = (self.state().card.clone(), &self.trunk.budget);
        // Its calls must not be made twice.
        ask.reads_only &= !card.spec.makes_calls();
        if card.seats.is_empty() {
            let why =
                format!("no node can run a copy of {} just now; see `quorate status`", self.name);
            return Err(Failure::Unavailable(why));
        }
        if ask.request.len() > SMALL_BYTES && !budget.has_room(ask.request.len()) {
            return Err(Failure::Unavailable("the gateway holds too many large requests".into()));
        }
        let _charge = budget.charge(ask.request.len());
        let patience = ask.deadline.unwrap_or(Duration::from_millis(card.spec.rules.deadline_ms));
        let deadline = Instant::now() + patience.min(Duration::from_secs(3600));
        let mut answer = if let Some(answer) = self.hedge(&ask, deadline).await? {
            answer
        } else {
            let client = self.trunk.client.with(CallOptions::default().timeout(patience));
            Answer { reply: self.order(&client, ask, deadline).await?, remarks: Vec::new() }
        };
        if answer.reply.len() > SMALL_BYTES {
            answer.reply = budget.track(answer.reply);
        }
        Ok(answer)
    }

    async fn order(&self, client: &Client, ask: Ask, deadline: Instant) -> Verdict {
        if let Some(key) = ask.key {
            let key = Key {
                name: Digest(key.name),
                fingerprint: Digest(key.fingerprint),
                is_brief: key.is_brief,
            };
            let late = |_| {
                Err(Failure::Unknown(
                    "it has not ended by its deadline; send it again with the same key".into(),
                ))
            };
            return timeout_at(deadline, self.order_once(client, &ask, key))
                .await
                .unwrap_or_else(late);
        }
        if ask.is_one_way {
            return self.submit(client, &ask, None, None).await.map(|_| Bytes::new());
        }
        let (number, (waiter, verdict)) = (self.trunk.next_number(), oneshot::channel());
        self.state().jury.open(number, ask.belief, ask.request.clone(), waiter);
        let _open = Open(self, number);
        timeout_at(deadline, self.try_case(client, &ask, number, verdict)).await.unwrap_or_else(
            |_| {
                Err(match self.state().jury.abandon(number) {
                    true => Failure::NoMajority,
                    false => Failure::Unknown("too few copies replied by the deadline".into()),
                })
            },
        )
    }

    async fn try_case(
        &self,
        client: &Client,
        ask: &Ask,
        number: u64,
        mut verdict: oneshot::Receiver<Verdict>,
    ) -> Verdict {
        let submit = || {
            self.submit(client, ask, Some(Token { origin: self.trunk.origin, number }), None).fuse()
        };
        let (mut ordering, mut card): (std::pin::Pin<&mut Fuse<_>>, _) =
            (pin!(submit()), self.state().card.clone());
        let (mut nudges, mut repeats) = (0, 0);
        loop {
            tokio::select! {
                biased;
                verdict = &mut verdict => {
                    return verdict.unwrap_or_else(|_| Err(Failure::Unknown("the gateway is stopping".into())));
                }
                ordered = &mut ordering => if let (Response::Position(position), false) = (ordered?, ask.reads_only) {
                    let state = &mut *self.state();
                    state.jury.handle_ordered(number, position);
                    self.carry_out(state);
                },
                () = sleep(NUDGE_GAP) => {
                    let state = &mut *self.state();
                    nudges += 1;
                    if card.spec.rules.style == Style::Lazy && nudges % NUDGES_TO_ROUSE == 0 {
                        self.rouse(state);
                    }
                    // A copy that has started since passes over the reads that came before it.
                    if ask.reads_only && has_new_copy(&card, &state.card) {
                        let is_gone = |old: &Seat| state.card.seats.iter().all(|it| it.life != old.life);
                        repeats += u32::from(card.seats.iter().any(is_gone));
                        if repeats > MAX_REPEATS {
                            return Err(Failure::Unknown("copies keep ending while it runs".into()));
                        }
                        card = state.card.clone();
                        ordering.set(submit());
                    }
                }
            }
        }
    }

    async fn order_once(&self, client: &Client, ask: &Ask, key: Key) -> Verdict {
        let unread = || {
            Failure::Unknown("its reply could not be read; send it again with the same key".into())
        };
        let Response::Verdict(verdict) = self.submit(client, ask, None, Some(key)).await? else {
            return Err(unread());
        };
        let protocol = self.state().protocol.clone();
        parcels::read_verdict(client, &*protocol, verdict)
            .await
            .ok()
            .flatten()
            .ok_or_else(unread)?
    }

    async fn submit(
        &self,
        client: &Client,
        ask: &Ask,
        token: Option<Token>,
        key: Option<Key>,
    ) -> Result<Response, Failure> {
        let request = parcels::wrap(client, ask.request.clone(), PIECE_BYTES).await;
        let request = request.map_err(|error| match explain(error) {
            Failure::Unknown(why) => Failure::Unavailable(format!("its upload failed: {why}")),
            failure => failure,
        })?;
        let submission =
            Submission { service: self.id, request, reads_only: ask.reads_only, token, key };
        Log::call(client, &Request::Submit(submission)).await.map_err(explain)
    }
}

fn has_new_copy(old: &Card, new: &Card) -> bool {
    let is_old =
        |seat: &Seat| old.seats.iter().any(|it| (it.life, it.pid) == (seat.life, seat.pid));
    new.seats.iter().any(|seat| seat.phase != Phase::Starting && !is_old(seat))
}

fn explain(error: Error) -> Failure {
    match error {
        Error::Refused(refusal) => match refusal.code() {
            Refusal::KEY_REUSED => Failure::KeyReused,
            code::FULL | code::NOT_HOSTED | code::NO_SUCH_UPLOAD => {
                Failure::Unavailable(refusal.to_string())
            }
            _ => Failure::Refused(refusal.to_string()),
        },
        Error::OutcomeUnknown(why) => Failure::Unknown(why),
        error => Failure::Unavailable(error.to_string()),
    }
}

impl Upstream for Desk {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>> {
        Box::pin(async {
            let began = Instant::now();
            let answer = self.serve(ask).await;
            self.trunk.traffic.record(began.elapsed(), answer.is_err());
            answer
        })
    }

    fn open_session(&self) -> Session {
        let (number, (sender, notices)) = (self.trunk.next_number(), mpsc::channel(MAX_NOTICES));
        let sessions = &mut self.state().sessions;
        if sessions.len().is_power_of_two() {
            sessions.retain(|_, session| !session.is_closed());
        }
        sessions.insert(number, sender);
        Session { id: SessionId { origin: self.trunk.origin, number }, notices: Some(notices) }
    }

    fn reserve(&self, bytes: usize) -> Option<Box<dyn Send + Sync>> {
        let budget = &self.trunk.budget;
        budget.has_room(bytes).then(|| Box::new(budget.charge(bytes)) as Box<dyn Send + Sync>)
    }

    fn callee(&self) -> Option<&str> {
        None
    }

    fn vantage(&self) -> Option<Vantage> {
        let directory = lock(&self.trunk.directory).clone();
        Some(Vantage::Gateway { service: self.name.clone(), directory })
    }

    fn draining(&self) -> Option<watch::Receiver<bool>> {
        Some(self.trunk.draining.subscribe())
    }
}
