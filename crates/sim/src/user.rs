//! A user of the store, on the real client logic. It adds to counters, swaps registers, and watches.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use quorate_client::{
    dispatch::{self, Call, Dispatcher, Expired},
    follow::Follower,
};
use quorate_crypto::{Entropy, PublicKey, SecretKey};
use quorate_protocol::{Instant, Members, NodeId, Now, codec};
use quorate_replica::{
    Service,
    cluster::Succession,
    wire::{Outcome, Poll, Request, ToClient, ToNode, Topics},
};
use quorate_services::store::{self, Operation, Store};

use crate::{
    checker::{
        Checker, Verdict,
        history::{COUNTERS, History, REGISTERS, number, request_for},
    },
    linearizable::Step,
    plan::{Plan, millis, pick, up_to},
};

const CONCURRENT_CALLS: usize = 3;
/// Each call that is given up doubles what the history's checker may have to try.
const MAX_ABANDONED: usize = 4;
const WATCHED: &str = "watched/";

#[derive(Clone, Debug)]
struct Token {
    /// Its number in the history, unless it only fills the state or sets a deadline.
    call: Option<usize>,
    number: usize,
    request: Bytes,
    /// It may be sent again after its outcome was unknown.
    is_repeatable: bool,
    is_plain_read: bool,
    changes: Option<&'static str>,
}

#[derive(Debug)]
pub(crate) struct User {
    name: usize,
    key: PublicKey,
    rng: Rng,
    think: Duration,
    /// A script may stop it from making new calls.
    pub(crate) is_resting: bool,
    /// Or from hearing one node.
    pub(crate) ignores: Option<NodeId>,
    bulk: bool,
    impatient: bool,
    seals: bool,
    pub(crate) members: Members,
    dispatcher: Dispatcher<Token>,
    follower: Follower,
    /// The last value that the watch has shown of each key; None once it is deleted.
    watched: BTreeMap<String, Option<i64>>,
    started: usize,
    /// When each open call began, by its number.
    open: BTreeMap<usize, Instant>,
    abandoned: usize,
    /// In the calm: the last calls that it will make.
    last_calls: Option<Vec<(&'static str, Step)>>,
    next_call: Instant,
    /// It has just been told that this key has changed, which is when a stale read is likeliest.
    read_back: Option<&'static str>,
    /// Of the calls that have been answered.
    pub(crate) slowest: Duration,
}

impl User {
    pub(crate) fn new(
        name: usize,
        members: &Members,
        key: SecretKey,
        plan: &Plan,
        mut rng: Rng,
    ) -> Self {
        let entropy = Entropy::from_seed(std::array::from_fn(|_| rng.u8(..)));
        let topics = Topics::Prefix(store::key_topic(WATCHED).into());
        Self {
            name,
            key: key.public(),
            rng,
            think: plan.think,
            is_resting: false,
            ignores: None,
            bulk: plan.bulk,
            impatient: plan.impatient,
            seals: plan.is_sealed,
            members: members.clone(),
            dispatcher: Dispatcher::new(members.clone(), key, entropy),
            follower: Follower::new(members, Poll { feed: Store::NAME.into(), topics, after: 0 }),
            watched: BTreeMap::new(),
            started: 0,
            open: BTreeMap::new(),
            abandoned: 0,
            last_calls: None,
            next_call: Instant::default(),
            read_back: None,
            slowest: Duration::ZERO,
        }
    }

    pub(crate) fn key(&self) -> PublicKey {
        self.key
    }

    /// It ends by looking at every counter and register, so that anything lost in the storm shows in the history. It
    /// gives up on nothing, so that a request which is never answered shows as a lack of progress.
    pub(crate) fn wind_down(&mut self) {
        let adds = COUNTERS.map(|key| (key, Step::Add { amount: 1, sum: None }));
        self.last_calls = Some([adds, REGISTERS.map(|key| (key, Step::Read(None)))].concat());
        (self.impatient, self.think) = (false, self.think.min(Duration::from_millis(30)));
    }

    /// A call that is still open has waited too.
    pub(crate) fn longest_wait(&self, now: Duration) -> Duration {
        self.open.values().map(|begun| Instant(now).since(*begun)).fold(self.slowest, Duration::max)
    }

    fn wants_to_call(&self) -> bool {
        self.open.len() < CONCURRENT_CALLS
            && self.last_calls.as_ref().map_or(!self.is_resting, |last| !last.is_empty())
    }

    /// What it is still waiting for, if anything.
    pub(crate) fn unfinished(&self, history: &History) -> Option<String> {
        let seen = |key: &str| self.watched.get(key).copied().flatten().unwrap_or(0);
        let unexpired =
            self.watched.iter().find(|(key, value)| key.contains("brief") && value.is_some());
        if !self.open.is_empty() || self.wants_to_call() {
            Some(format!("user {} has {} calls open", self.name, self.open.len()))
        } else if let Some(key) = COUNTERS.iter().find(|key| seen(key) < history.highest_sum(key)) {
            Some(format!("user {}'s watch has seen only {} of {key}", self.name, seen(key)))
        } else {
            unexpired.map(|(key, _)| format!("the lease of {key} has not ended"))
        }
    }

    /// What to send over a new link.
    pub(crate) fn handle_link_up(&mut self, node: NodeId) -> Vec<ToNode> {
        self.follower.handle_link_up(node);
        self.dispatcher.in_flight().collect()
    }

    pub(crate) fn handle_message(&mut self, now: Instant, node: NodeId, message: ToClient) {
        match message {
            _ if self.ignores == Some(node) => {}
            ToClient::Answer(answer) => self.dispatcher.handle_answer(node, answer),
            ToClient::Read { id, outcomes } => self.dispatcher.handle_read(now, node, id, outcomes),
            ToClient::Polled { after, polled, .. } => {
                self.follower.handle_polled(node, after, polled)
            }
            ToClient::Lineage(news) => {
                if !Succession::follow(&mut self.members, &news).is_empty() {
                    self.dispatcher.follow(self.members.clone());
                    self.follower.follow(&self.members);
                }
            }
            ToClient::Status { .. } | ToClient::Aside(_) | ToClient::Pages { .. } => {}
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let next_call = self.wants_to_call().then_some(self.next_call);
        self.dispatcher.poll_timeout().into_iter().chain(next_call).min()
    }

    /// Returns the messages to send, each to one node or to all.
    pub(crate) fn turn(
        &mut self,
        now: Now,
        checker: &mut Checker,
    ) -> Result<Vec<(Option<NodeId>, ToNode)>, String> {
        if self.wants_to_call() && self.next_call <= now.instant {
            self.next_call = now.instant + up_to(&mut self.rng, self.think);
            self.started += 1;
            self.open.insert(self.started, now.instant);
            let token = self.compose(now.instant, &mut checker.history);
            self.submit(now, token);
        }
        self.dispatcher.handle_timeout(now);
        let mut sends = Vec::new();
        loop {
            self.dispatcher.flush(now);
            match self.dispatcher.poll_output() {
                Some(dispatch::Output::Send(bundle)) => sends.push((None, ToNode::Submit(bundle))),
                Some(dispatch::Output::Ask(read)) => sends.push((None, ToNode::Read(read))),
                Some(dispatch::Output::Finished(token, result)) => {
                    self.finish(now, token, result, checker)?
                }
                Some(dispatch::Output::WrongReply(node)) => checker.note_wrong_reply(node)?,
                None => break,
            }
        }
        self.watch(&checker.history)?;
        let polls = self.follower.polls().into_iter();
        sends.extend(polls.map(|(node, poll)| (Some(node), ToNode::Poll { id: 0, poll })));
        Ok(sends)
    }

    fn choose_step(&mut self, history: &History) -> Option<(&'static str, Step)> {
        if let Some(last_calls) = &mut self.last_calls {
            return last_calls.pop();
        } else if let Some(key) = self.read_back.take() {
            return Some((key, Step::Read(None)));
        }
        let (counter, register) = (pick(&mut self.rng, &COUNTERS), pick(&mut self.rng, &REGISTERS));
        let (from, to) = (history.last_written(register), (self.started * 100 + self.name) as i64);
        Some(match self.rng.u32(..if self.bulk { 14 } else { 10 }) {
            0..=3 => (counter, Step::Add { amount: 1, sum: None }),
            4 => (counter, Step::Read(None)),
            5 | 6 => (register, Step::Read(None)),
            7 => (register, Step::Write(Some(to).filter(|_| self.rng.u32(..4) > 0))),
            8 | 9 => (register, Step::Swap { from, to, swapped: None }),
            _ => return None,
        })
    }

    fn bulk_request(&mut self) -> store::Request {
        if self.rng.u32(..4) == 0 {
            let key = format!("{WATCHED}brief/{}/{}", self.name, self.started);
            Operation::put(key, "1").lasting(Duration::from_secs(1)).into()
        } else {
            let value = vec![self.rng.u8(..); pick(&mut self.rng, &[10, 3000, 9000])];
            Operation::put(format!("bulk/{}", self.rng.u32(..40)), value).into()
        }
    }

    fn compose(&mut self, begun: Instant, history: &mut History) -> Token {
        let step = self.choose_step(history);
        let call = step.map(|(key, step)| history.begin(key, step, begun.0));
        let request = match step {
            Some((key, Step::Read(_))) if self.rng.bool() => {
                store::Request::Get { key: key.into() }
            }
            Some((key, step)) => request_for(key, step),
            None => self.bulk_request(),
        };
        let is_read = matches!(step, Some((_, Step::Read(_))));
        let key = format!("{}/{}", self.name, self.started);
        let is_keyed = match is_read {
            true => self.rng.u32(..4) == 0,
            false => self.rng.bool() || self.abandoned >= MAX_ABANDONED,
        };
        let idempotency_key = is_keyed.then_some(key.as_str());
        let payload = &codec::encode(&request);
        let request = Request { service: Store::NAME, caller: None, idempotency_key, payload };
        let (request, number) = (codec::encode(&request).into(), self.started);
        let (is_repeatable, is_plain_read) = (is_keyed || is_read, is_read && !is_keyed);
        let changes = step.filter(|_| !is_read).map(|it| it.0);
        Token { call, number, request, is_repeatable, is_plain_read, changes }
    }

    fn submit(&mut self, now: Now, token: Token) {
        let choices: &[u64] = if self.impatient { &[20, 300, 3000] } else { &[3_600_000] };
        let deadline = now.instant + millis(&mut self.rng, choices);
        let is_sealed = self.seals && self.rng.bool();
        let call = Call { request: token.request.clone(), is_sealed, deadline, token };
        match call.token.is_plain_read {
            true => self.dispatcher.submit_read(call),
            false => self.dispatcher.submit(call),
        }
    }

    fn finish(
        &mut self,
        now: Now,
        token: Token,
        result: Result<Outcome, Expired>,
        checker: &mut Checker,
    ) -> Verdict {
        match result {
            Err(_) if token.is_repeatable => {
                self.submit(now, token);
                return Ok(());
            }
            Err(Expired::Sent) => self.abandoned += 1,
            Err(Expired::Unsent) => {
                token.call.into_iter().for_each(|c| checker.history.withdraw(c))
            }
            Ok(Outcome::Done(response)) => {
                checker.counts.requests += 1;
                self.slowest = self.slowest.max(now.instant.since(self.open[&token.number]));
                checker.history.end(token.call, &response, now.instant.0)?;
                if token.changes.is_some() && self.rng.u32(..3) == 0 {
                    (self.read_back, self.next_call) = (token.changes, now.instant);
                }
            }
            Ok(other) => return Err(format!("a call of user {}'s ended as {other:?}", self.name)),
        }
        self.open.remove(&token.number);
        Ok(())
    }

    /// Each watched key must be seen to count 1, 2, 3 and so on, with nothing left out or repeated.
    fn watch(&mut self, history: &History) -> Verdict {
        while let Some(revision) = self.follower.poll_revision() {
            for event in revision.map_err(|through| format!("events through {through} are gone"))? {
                let key = store::topic_key(&event.topic).unwrap_or_default();
                let last = self.watched.get(key).copied().flatten();
                let value = match codec::decode(&event.payload) {
                    Ok(store::Event::Put { value, .. }) => Some(number(&value)?),
                    Ok(store::Event::Deleted) if key.contains("brief") && last.is_some() => None,
                    other => return Err(format!("the watch of {key} showed {other:?}")),
                };
                if value.is_some_and(|value| value != last.unwrap_or(0) + 1) {
                    return Err(format!("the watch of {key} went from {last:?} to {value:?}"));
                }
                history.check_ceiling(key, value.unwrap_or(0))?;
                self.watched.insert(key.to_owned(), value);
            }
        }
        Ok(())
    }
}
