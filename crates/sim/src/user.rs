//! A user of the store, on the real client logic: it adds to counters, reads them, and watches.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use quorate_client::{
    dispatch::{self, Call, Dispatcher, Expired},
    follow::Follower,
};
use quorate_crypto::{Entropy, SecretKey};
use quorate_protocol::{Instant, Members, NodeId, Now, codec};
use quorate_replica::{
    Service,
    wire::{Outcome, Poll, Request, ToClient, ToNode, Topics},
};
use quorate_services::store::{self, Applied, Effect, Operation, Response, Store};

use crate::{
    checker::{Checker, Verdict, history::COUNTERS},
    plan::{pick, up_to},
};

const CONCURRENT_CALLS: usize = 3;
/// How many more calls each user must complete once the storm is over.
const CALLS_IN_CALM: usize = 4;
const WATCHED: &str = "watched/";

/// What a call is for.
#[derive(Clone, Debug)]
enum Purpose {
    /// `floor` is the highest value that any call had returned when this one began.
    Add {
        counter: usize,
        floor: i64,
    },
    Read {
        counter: usize,
        floor: i64,
    },
    /// Fills the state, or sets a deadline.
    Put,
}

#[derive(Clone, Debug)]
struct Token {
    purpose: Purpose,
    request: Bytes,
    /// It may be sent again after its outcome was unknown.
    is_repeatable: bool,
}

#[derive(Debug)]
pub(crate) struct User {
    name: usize,
    rng: Rng,
    think: Duration,
    dispatcher: Dispatcher<Token>,
    follower: Follower,
    /// The last value that the watch has shown of each key; None once it is deleted.
    watched: BTreeMap<String, Option<i64>>,
    started: usize,
    open: usize,
    /// Unlimited during the storm.
    last_call: Option<usize>,
    next_call: Instant,
}

impl User {
    pub(crate) fn new(
        name: usize,
        members: &Members,
        key: SecretKey,
        think: Duration,
        mut rng: Rng,
    ) -> Self {
        let entropy = Entropy::from_seed(std::array::from_fn(|_| rng.u8(..)));
        let topics = Topics::Prefix(store::key_topic(WATCHED).into());
        Self {
            name,
            rng,
            think,
            dispatcher: Dispatcher::new(members.clone(), key, entropy),
            follower: Follower::new(members, Poll { feed: Store::NAME.into(), topics, after: 0 }),
            watched: BTreeMap::new(),
            started: 0,
            open: 0,
            last_call: None,
            next_call: Instant::default(),
        }
    }

    pub(crate) fn wind_down(&mut self) {
        self.last_call = Some(self.started + CALLS_IN_CALM);
    }

    fn wants_to_call(&self) -> bool {
        self.open < CONCURRENT_CALLS && self.last_call.is_none_or(|last| self.started < last)
    }

    /// What it is still waiting for, if anything.
    pub(crate) fn unfinished(&self, checker: &Checker) -> Option<String> {
        let seen =
            |counter| self.watched.get(&counter_key(counter)).copied().flatten().unwrap_or(0);
        let unexpired =
            self.watched.iter().find(|(key, value)| key.contains("brief") && value.is_some());
        if self.open > 0 || self.wants_to_call() {
            Some(format!("user {} has {} calls open", self.name, self.open))
        } else if let Some(counter) = (0..COUNTERS).find(|c| seen(*c) < checker.history.floor(*c)) {
            Some(format!(
                "user {}'s watch has seen only {} of counter {counter}",
                self.name,
                seen(counter)
            ))
        } else {
            unexpired.map(|(key, _)| format!("the lease of {key} has not ended"))
        }
    }

    /// What to send over a new link.
    pub(crate) fn handle_link_up(&mut self, node: NodeId) -> Vec<ToNode> {
        self.follower.handle_link_up(node);
        self.dispatcher.in_flight().cloned().map(ToNode::Submit).collect()
    }

    pub(crate) fn handle_message(&mut self, node: NodeId, message: ToClient) {
        match message {
            ToClient::Answer(answer) => self.dispatcher.handle_answer(node, answer),
            ToClient::Polled { after, polled, .. } => {
                self.follower.handle_polled(node, after, polled)
            }
            ToClient::Status { .. } => {}
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.dispatcher
            .poll_timeout()
            .into_iter()
            .chain(self.wants_to_call().then_some(self.next_call))
            .min()
    }

    /// Returns the messages to send, each to one node or to all.
    pub(crate) fn turn(
        &mut self,
        now: Now,
        checker: &mut Checker,
    ) -> Result<Vec<(Option<NodeId>, ToNode)>, String> {
        if self.wants_to_call() && self.next_call <= now.instant {
            self.next_call = now.instant + up_to(&mut self.rng, self.think);
            (self.started, self.open) = (self.started + 1, self.open + 1);
            let token = self.compose(checker);
            self.submit(now, token);
        }
        self.dispatcher.handle_timeout(now);
        let mut sends = Vec::new();
        loop {
            self.dispatcher.flush(now);
            match self.dispatcher.poll_output() {
                Some(dispatch::Output::Send(bundle)) => sends.push((None, ToNode::Submit(bundle))),
                Some(dispatch::Output::Finished(token, result)) => {
                    self.finish(now, token, result, checker)?
                }
                Some(dispatch::Output::WrongReply(node)) => checker.note_wrong_reply(node)?,
                None => break,
            }
        }
        self.watch(checker)?;
        let polls = self.follower.polls().into_iter();
        sends.extend(polls.map(|(node, poll)| (Some(node), ToNode::Poll { id: 0, poll })));
        Ok(sends)
    }

    fn compose(&mut self, checker: &mut Checker) -> Token {
        let counter = self.rng.usize(..COUNTERS);
        let floor = checker.history.floor(counter);
        let (purpose, operation) = match self.rng.u32(..10) {
            0..=4 => {
                checker.history.begin_add(counter);
                (Purpose::Add { counter, floor }, Operation::add(counter_key(counter), 1))
            }
            5 | 6 => (Purpose::Read { counter, floor }, Operation::get(counter_key(counter))),
            7 => {
                let ttl = Duration::from_millis(self.rng.u64(1000..1500));
                let key = format!("{WATCHED}brief/{}/{}", self.name, self.started);
                (Purpose::Put, Operation::put(key, "1").lasting(ttl))
            }
            _ => {
                let value = vec![self.rng.u8(..); pick(&mut self.rng, &[10, 3000, 9000])];
                (Purpose::Put, Operation::put(format!("bulk/{}", self.rng.u32(..40)), value))
            }
        };
        let key = format!("{}/{}", self.name, self.started);
        let idempotency_key = Some(key.as_str()).filter(|_| self.rng.bool());
        let payload = &codec::encode(&store::Request::from(operation));
        let request = Request { service: Store::NAME, caller: None, idempotency_key, payload };
        let is_repeatable = idempotency_key.is_some() || matches!(purpose, Purpose::Read { .. });
        Token { purpose, request: codec::encode(&request).into(), is_repeatable }
    }

    fn submit(&mut self, now: Now, token: Token) {
        // In the calm nobody gives up, so a request that is never answered shows as a lack of progress.
        let patience = if self.last_call.is_some() {
            3_600_000
        } else {
            pick(&mut self.rng, &[20, 300, 3000])
        };
        let deadline = now.instant + Duration::from_millis(patience);
        self.dispatcher.submit(Call { request: token.request.clone(), deadline, token });
    }

    fn finish(
        &mut self,
        now: Now,
        token: Token,
        result: Result<Outcome, Expired>,
        checker: &mut Checker,
    ) -> Verdict {
        let response = match result {
            Ok(Outcome::Done(bytes)) => codec::decode::<Response>(&bytes).ok(),
            Ok(other) => return Err(format!("{:?} ended as {other:?}", token.purpose)),
            Err(_) if token.is_repeatable => {
                self.submit(now, token);
                return Ok(());
            }
            Err(expired) => {
                self.open -= 1;
                if let (Purpose::Add { counter, .. }, Expired::Unsent) = (token.purpose, expired) {
                    checker.history.withdraw_add(counter);
                }
                return Ok(());
            }
        };
        self.open -= 1;
        checker.counts.requests += 1;
        let Some(Response::Applied(Applied { effect, .. })) = response else {
            return Err(format!("{:?} was answered with {response:?}", token.purpose));
        };
        match (token.purpose, effect) {
            (Purpose::Add { counter, floor }, Effect::Added(value)) => {
                checker.history.added(counter, floor, value)
            }
            (Purpose::Read { counter, floor }, Effect::Got(entry)) => checker.history.read(
                counter,
                floor,
                entry.map_or(Ok(0), |entry| number(&entry.value))?,
            ),
            (Purpose::Put, Effect::Put) => Ok(()),
            (purpose, effect) => Err(format!("{purpose:?} was answered with {effect:?}")),
        }
    }

    /// Each watched key must be seen to count 1, 2, 3 and so on, with nothing left out or repeated.
    fn watch(&mut self, checker: &Checker) -> Verdict {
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
                if let Some(counter) = (0..COUNTERS).find(|counter| counter_key(*counter) == key) {
                    checker.history.check_ceiling(counter, value.unwrap_or(0))?;
                }
                self.watched.insert(key.to_owned(), value);
            }
        }
        Ok(())
    }
}

fn counter_key(counter: usize) -> String {
    format!("{WATCHED}counter/{counter}")
}

fn number(value: &[u8]) -> Result<i64, String> {
    let parsed = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| format!("a counter holds {value:?}"))
}
