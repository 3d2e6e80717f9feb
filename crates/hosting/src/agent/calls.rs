//! Running one request, with all the calls that the copy makes meanwhile.
//!
//! A call belongs to the request that the copy is running, and is numbered within it. While it is
//! open the copy is given only the call's own callbacks, so every copy, and every replay, sees the
//! same things in the same order.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt,
    future::{Fuse, LocalBoxFuture},
    stream::FuturesUnordered,
};
use quorate_crypto::{Digest, Transcript};
use quorate_protocol::Timestamp;
use quorate_replica::View;
use quorate_services::hosting::{
    Call, CallId, Card, Entry, Observation, Parcel, Response, Stage, Verdict, Work,
    limits::{MAX_CALLS, VOTE_BYTES},
    read,
};
use quorate_wire::{
    Answer, Ask, BoxFuture, Executed, Failure, Protocol, Session, SessionId, Site, Stamp, Stream,
    Upstream, Vantage,
    http::{self, Http},
};
use tokio::sync::{mpsc, oneshot};

use super::{
    Copy, RETRY_PAUSE, Surroundings,
    tenure::{Stop, Tenure, Terms},
};
use crate::{Details, parcels};

/// How often an agent tries an outside call that it may repeat.
const OUTSIDE_TRIES: u32 = 3;

struct Dialled {
    callee: String,
    ask: Ask,
    answer: oneshot::Sender<Result<Answer, Failure>>,
}

/// The requests that a copy is running, innermost last, and where to send the calls of each.
#[derive(Clone, Debug, Default)]
pub(super) struct Frames(Arc<Mutex<Vec<mpsc::UnboundedSender<Dialled>>>>);

/// Each hosted service's protocol, by name.
#[derive(Clone, Debug, Default)]
pub(super) struct Protocols(Arc<Mutex<BTreeMap<String, Made>>>);

/// A protocol, and the details from which it was made.
type Made = (Arc<dyn Protocol>, String);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Protocols {
    pub(super) fn set<'a>(&self, world: &impl Surroundings, cards: impl Iterator<Item = &'a Card>) {
        let mut all = lock(&self.0);
        let mut old = std::mem::take(&mut *all);
        for Card { spec, .. } in cards {
            let kept = old.remove(&spec.name).filter(|it| it.1 == spec.details);
            let made = || Some((world.protocol(&Details::of(spec).ok()?), spec.details.clone()));
            all.extend(kept.or_else(made).map(|it| (spec.name.clone(), it)));
        }
    }

    fn get(&self, name: &str) -> Arc<dyn Protocol> {
        lock(&self.0).get(name).map(|it| it.0.clone()).unwrap_or_else(|| Arc::new(Http::default()))
    }
}

/// A copy's way to one callee.
#[derive(Debug)]
pub struct CallLine {
    caller: u64,
    callee: String,
    frames: Frames,
    protocols: Protocols,
    site: OnceLock<Arc<Site>>,
}

impl CallLine {
    pub fn name(&self) -> &str {
        &self.callee
    }

    /// Says where the copy runs, once it has been started.
    pub fn attach(&self, site: Arc<Site>) {
        self.site.get_or_init(|| site);
    }

    /// Serves one connection from the copy.
    pub async fn serve(self: Arc<Self>, stream: Box<dyn Stream>) {
        self.protocols.get(&self.callee).serve(stream, self).await;
    }
}

impl Upstream for CallLine {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>> {
        let (answer, answered) = oneshot::channel();
        let dialled = Dialled { callee: self.callee.clone(), ask, answer };
        if let Some(frame) = lock(&self.frames.0).last() {
            drop(frame.send(dialled));
        }
        let idle = "a copy can call only while it is running a request";
        Box::pin(answered.map(move |it| it.unwrap_or_else(|_| Err(Failure::Refused(idle.into())))))
    }

    fn open_session(&self) -> Session {
        Session { id: SessionId { origin: self.caller, number: 0 }, notices: None }
    }

    /// A copy has few connections here, and each one request at a time.
    fn reserve(&self, _: usize) -> Option<Box<dyn Send + Sync>> {
        Some(Box::new(()))
    }

    fn callee(&self) -> Option<&str> {
        Some(&self.callee)
    }

    fn vantage(&self) -> Option<Vantage> {
        self.site.get().cloned().map(Vantage::Copy)
    }
}

/// Takes a request's frame off the stack, however the request ends.
struct Frame<'a>(&'a Frames, mpsc::UnboundedSender<Dialled>);

impl Drop for Frame<'_> {
    fn drop(&mut self) {
        lock(&self.0.0).retain(|other| !other.same_channel(&self.1));
    }
}

impl<S: Surroundings> Terms<'_, S> {
    pub(super) fn lines(&self) -> Vec<Arc<CallLine>> {
        let line = |callee: &String, protocols| {
            let (callee, frames) = (callee.clone(), self.frames.clone());
            Arc::new(CallLine { caller: self.id, callee, frames, protocols, site: OnceLock::new() })
        };
        let hosted = self.spec.calls.iter().map(|name| line(name, self.agent.protocols.clone()));
        hosted
            .chain(self.spec.outside.iter().map(|name| line(name, Protocols::default())))
            .collect()
    }

    pub(super) fn stamp(&self, position: u64, time: Timestamp) -> Stamp {
        let mut seed = Transcript::new("quorate/1 hosted seed");
        let seed = seed.field(&self.secret.0).number(position).digest().0;
        let calling = if self.spec.makes_calls() { self.rules().deadline_ms } else { 0 };
        let patience = self.timeout() + Duration::from_millis(calling);
        Stamp { position, time: time.as_millis(), seed, patience }
    }
}

impl<S: Surroundings> Tenure<'_, S> {
    /// The request stays to blame for the copy's end, until the caller clears it.
    pub(super) async fn execute_outermost(
        &self,
        position: u64,
        entry: &Entry,
        request: Bytes,
    ) -> Result<Executed, Stop> {
        let (terms, stamp) = (self.terms, self.terms.stamp(position, entry.time));
        let _turn = self.turn.lock().await;
        terms.running.replace(Some((position, request.clone())));
        let began = terms.agent.world.now().instant;
        let executed = match terms.spec.makes_calls() {
            true => self.execute(position, stamp, request).await?,
            false => self.unless_hung(self.copy.backend().execute(stamp, request)).await??,
        };
        self.note_time_since(began);
        Ok(executed)
    }

    /// The time that the copy waits for its calls does not count against it.
    async fn execute(&self, position: u64, stamp: Stamp, request: Bytes) -> Result<Executed, Stop> {
        let (terms, (dial, mut dialled)) = (self.terms, mpsc::unbounded_channel());
        lock(&terms.frames.0).push(dial.clone());
        let frame = Frame(&terms.frames, dial);
        let mut running: Fuse<_> = self.copy.backend().execute(stamp, request).fuse();
        let (mut calls, mut counts) = (FuturesUnordered::new(), BTreeMap::<String, u32>::new());
        let mut executed = None;
        loop {
            tokio::select! {
                biased;
                Some(Dialled { callee, ask, answer }) = dialled.recv() => {
                    let count = counts.entry(callee.clone()).or_default();
                    if *count == MAX_CALLS {
                        let why = format!("a request makes at most {MAX_CALLS} calls to one callee");
                        drop(answer.send(Err(Failure::Refused(why))));
                        continue;
                    }
                    let id = CallId { service: terms.id, position, callee, index: *count };
                    *count += 1;
                    calls.push(self.call(id, stamp.time, ask).map(|ended| {
                        let answered = ended?.map(|reply| Answer { reply, remarks: Vec::new() });
                        drop(answer.send(answered));
                        Ok::<(), Stop>(())
                    }));
                }
                Some(ended) = calls.next() => ended?,
                done = &mut running => executed = Some(done?),
                // A one-way call can be sent before the reply, and be read after it.
                () = self.copy.calls_heard(), if executed.is_some() && calls.is_empty() => break,
                hung = self.unless_hung(std::future::pending::<()>()), if calls.is_empty() => hung?,
            }
        }
        drop(frame);
        Ok(executed.unwrap_or_default())
    }

    fn call(
        &self,
        id: CallId,
        time: u64,
        ask: Ask,
    ) -> LocalBoxFuture<'_, Result<Result<Bytes, Failure>, Stop>> {
        Box::pin(async move {
            let (terms, mut callbacks_run) = (self.terms, 0);
            let (mut has_voted, mut attempted) = (false, None);
            loop {
                let (wanted, me) = (id.clone(), terms.agent.world.node());
                let news = move |view: View<'_>| {
                    let Some(call) = read::call(view, &wanted) else {
                        let is_gone = read::entry(view, wanted.service, wanted.position).is_none();
                        return (is_gone || !has_voted).then_some(Err(is_gone));
                    };
                    let is_news = match &call.stage {
                        Stage::Voting(votes) => !has_voted && votes.iter().all(|it| it.node != me),
                        Stage::Sent => call.callbacks.len() > callbacks_run,
                        // Another node's attempt can be taken over only after the seats have changed.
                        Stage::Outside { .. } => attempted != Some(read::version(view)),
                        Stage::Ended(_) => true,
                    };
                    is_news.then(|| Ok((call, read::version(view))))
                };
                let deadline = Duration::from_millis(terms.rules().deadline_ms);
                let Ok(news) = terms.within(deadline, terms.agent.world.until(news)).await else {
                    // The log drops a vote that stays alone.
                    has_voted = false;
                    continue;
                };
                let (Call { stage, callbacks, .. }, version) = match news {
                    Err(true) if terms.rules().style.replays() => return Err(Stop::Outdated),
                    Err(true) => return Ok(Err(Failure::Unknown("the request is too old".into()))),
                    Err(false) | Ok((Call { stage: Stage::Voting(_), .. }, _)) => {
                        has_voted = true;
                        self.vote_for_call(&id, &ask).await?;
                        continue;
                    }
                    Ok(news) => news,
                };
                for position in callbacks.into_iter().skip(callbacks_run) {
                    self.run_callback(position, time).await?;
                    callbacks_run += 1;
                }
                match stage {
                    Stage::Ended(verdict) => {
                        let protocol = terms.agent.protocols.get(&id.callee);
                        let read = parcels::read_verdict(terms.agent, &*protocol, verdict).await;
                        return read.ok().flatten().ok_or(Stop::Outdated);
                    }
                    Stage::Outside { request, is_idempotent, .. } => {
                        attempted = Some(version);
                        self.attempt(&id, &request, is_idempotent).await?;
                    }
                    Stage::Voting(_) | Stage::Sent => {}
                }
            }
        })
    }

    async fn vote_for_call(&self, id: &CallId, ask: &Ask) -> Result<(), Stop> {
        let (terms, call, reads_only) = (self.terms, id.clone(), ask.reads_only);
        let outside = terms.details.outside.get(&id.callee);
        let is_idempotent =
            outside.is_some_and(|it| http::matches_any(&it.idempotent, &ask.request));
        let request = terms.wrap(ask.request.clone(), VOTE_BYTES).await?;
        // A refusal must not reach the copy, since another copy or a replay might not get it.
        drop(terms.observe(Observation::Calls { call, request, reads_only, is_idempotent }).await);
        Ok(())
    }

    /// It gets its caller's time, so that time never goes back for the entries that follow.
    async fn run_callback(&self, position: u64, time: u64) -> Result<(), Stop> {
        let (terms, id) = (self.terms, self.terms.id);
        let look = move |view: View<'_>| {
            let is_logged = read::open_cases(view, id, position - 1).next() == Some(position);
            (read::entry(view, id, position), is_logged)
        };
        let (Some(Entry { work: Work::Request { request, .. }, .. }), is_logged) =
            terms.agent.look(look).await
        else {
            return Ok(());
        };
        let request = terms.unwrap(&request).await.ok_or(Stop::Outdated)?;
        let stamp = terms.stamp(position, Timestamp::from_millis(time));
        let executed = self.execute(position, stamp, request).await?;
        if is_logged { self.log_reply(position, executed.reply).await } else { Ok(()) }
    }

    /// Sends a call to an outside server, if the log lets this agent be the one.
    async fn attempt(
        &self,
        id: &CallId,
        request: &Parcel,
        is_idempotent: bool,
    ) -> Result<(), Stop> {
        let (terms, world) = (self.terms, &self.terms.agent.world);
        let (Some(outside), Some(request)) =
            (terms.details.outside.get(&id.callee), terms.unwrap(request).await)
        else {
            return Ok(());
        };
        let attempt = Observation::Attempt { call: id.clone(), nonce: world.nonce() };
        if terms.observe(attempt).await != Ok(Response::Granted(true)) {
            return Ok(());
        }
        let (mut tries, mut may_have_run) = (0, false);
        let verdict = loop {
            tries += 1;
            let failure =
                match world.fetch(&outside.address, request.clone(), terms.timeout()).await {
                    Ok(reply) => {
                        let variants = vec![terms.wrap(reply, VOTE_BYTES).await?];
                        break Verdict::Reply { digest: Digest::default(), variants };
                    }
                    Err(failure) => failure,
                };
            may_have_run |= !matches!(failure, Failure::Unavailable(_));
            match failure {
                _ if is_idempotent && tries < OUTSIDE_TRIES => {
                    world.sleep(RETRY_PAUSE * tries).await
                }
                Failure::Unknown(why) => break Verdict::Unknown(why),
                failure if may_have_run => break Verdict::Unknown(failure.to_string()),
                failure => break Verdict::Refused(failure.to_string()),
            }
        };
        drop(terms.observe(Observation::Fetched { call: id.clone(), verdict }).await);
        // Asking again before this node's state shows the verdict would be a second attempt.
        let id = id.clone();
        let is_over = move |view: View<'_>| {
            (!matches!(read::call(view, &id), Some(Call { stage: Stage::Outside { .. }, .. })))
                .then_some(())
        };
        world.until(is_over).await;
        Ok(())
    }
}
