//! One party's calls to the cluster, on the real client logic, with answers that may come late.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use quorate_ca::clerk::DutyId;
use quorate_client::{
    dispatch::{Call, Dispatcher, Output},
    follow::Follower,
};
use quorate_crypto::{Entropy, PublicKey, SecretKey};
use quorate_protocol::{Instant, Members, NodeId, Now, codec, credential};
use quorate_replica::{
    Refusal, Replica, Service,
    cluster::Succession,
    wire::{self, ANSWERS_FEED, Event, Outcome, Poll, ToClient, ToNode, Topics},
};

use crate::{authority::Post, checker::Checker};

/// The patience of one who gives up on nothing.
pub(crate) const FOR_EVER: Duration = Duration::from_secs(3600);
/// The poll that follows a service's events. Late answers have poll 0.
const EVENTS_POLL: u64 = 1;

/// Why a call was made.
#[derive(Debug)]
pub(crate) enum Purpose {
    Duty(DutyId),
    /// A client's request, as it was signed.
    Relay(Post),
    /// The same, by a traitor that the client did not ask.
    FrontRun(Post),
    /// A traitor's version of it, which must fail.
    Tamper(Post),
    /// What no node may ask, which must be refused.
    Overreach,
    /// Its caller makes only one at a time, or does not care how it ends.
    Other,
    /// Its caller keeps a list.
    Numbered(usize),
}

/// None if the time ran out.
pub(crate) type Ending<R> = Option<Result<R, Refusal>>;

pub(crate) struct Line {
    key: PublicKey,
    pub(crate) members: Members,
    dispatcher: Dispatcher<Purpose>,
    follower: Option<Follower>,
    /// With all the events that it has believed.
    feed: Option<(Follower, Vec<Event>)>,
    /// By ticket. The late answer may be believed before the ticket is.
    awaited: BTreeMap<Bytes, Purpose>,
    late: BTreeMap<Bytes, Bytes>,
    sends: Vec<(Option<NodeId>, ToNode)>,
    /// What nodes have sent of a backup, for its party to take.
    pub(crate) pages: Vec<(NodeId, ToClient)>,
}

type Endings<R> = Vec<(Purpose, Ending<R>)>;

/// A request as a bundle has it.
pub(crate) fn addressed<S: Service>(request: &S::Request, caller: Option<&str>) -> Bytes {
    let (service, payload) = (S::NAME, &codec::encode(request));
    codec::encode(&wire::Request { service, caller, idempotency_key: None, payload }).into()
}

impl Line {
    pub(crate) fn new(members: &Members, key: SecretKey, rng: &mut Rng) -> Self {
        let entropy = Entropy::from_seed(std::array::from_fn(|_| rng.u8(..)));
        Self {
            key: key.public(),
            members: members.clone(),
            dispatcher: Dispatcher::new(members.clone(), key, entropy),
            follower: None,
            feed: None,
            awaited: BTreeMap::new(),
            late: BTreeMap::new(),
            sends: Vec::new(),
            pages: Vec::new(),
        }
    }

    /// Under the credential of the node that has this key.
    pub(crate) fn of_node(members: &Members, key: &SecretKey, rng: &mut Rng) -> Self {
        Self::new(members, credential(key).under(members.scheme()), rng)
    }

    /// Takes on the node's credential. Returns whether that has changed, and the links must be made anew.
    pub(crate) fn keep_in_step(&mut self, replica: &Replica) -> bool {
        let key = credential(&replica.keyring().key).under(self.members.scheme());
        let is_new = std::mem::replace(&mut self.key, key.public()) != self.key;
        is_new.then(|| self.dispatcher.rekey(key)).is_some()
    }

    pub(crate) fn following_answers(self, members: &Members) -> Self {
        let poll =
            Poll { feed: ANSWERS_FEED.into(), topics: Topics::Prefix(Bytes::new()), after: 0 };
        Self { follower: Some(Follower::new(members, poll)), ..self }
    }

    pub(crate) fn following(self, members: &Members, service: &str) -> Self {
        let poll = Poll { feed: service.into(), topics: Topics::Prefix(Bytes::new()), after: 0 };
        Self { feed: Some((Follower::new(members, poll), Vec::new())), ..self }
    }

    pub(crate) fn events(&self) -> &[Event] {
        self.feed.as_ref().map_or(&[], |(_, events)| events)
    }

    pub(crate) fn key(&self) -> PublicKey {
        self.key
    }

    pub(crate) fn call(&mut self, now: Now, request: Bytes, patience: Duration, token: Purpose) {
        self.dispatcher.submit(Call {
            request,
            is_sealed: false,
            deadline: now.instant + patience,
            token,
        });
    }

    pub(crate) fn ask<S: Service>(
        &mut self,
        now: Now,
        request: &S::Request,
        patience: Duration,
        token: Purpose,
    ) {
        self.call(now, addressed::<S>(request, None), patience, token);
    }

    /// Sends every node something that is not a call.
    pub(crate) fn tell(&mut self, message: ToNode) {
        self.sends.push((None, message));
    }

    pub(crate) fn tell_one(&mut self, node: NodeId, message: ToNode) {
        self.sends.push((Some(node), message));
    }

    /// What to send over a new link.
    pub(crate) fn handle_link_up(&mut self, node: NodeId) -> Vec<ToNode> {
        self.follower.iter_mut().for_each(|follower| follower.handle_link_up(node));
        self.feed.iter_mut().for_each(|(follower, _)| follower.handle_link_up(node));
        self.dispatcher.in_flight().collect()
    }

    pub(crate) fn handle_message(&mut self, node: NodeId, message: ToClient) {
        match (message, &mut self.follower) {
            (ToClient::Answer(answer), _) => self.dispatcher.handle_answer(node, answer),
            (ToClient::Lineage(news), follower)
                if !Succession::follow(&mut self.members, &news).is_empty() =>
            {
                self.dispatcher.follow(self.members.clone());
                let followers = follower.iter_mut().chain(self.feed.iter_mut().map(|it| &mut it.0));
                followers.for_each(|it| it.follow(&self.members));
            }
            (ToClient::Polled { id: EVENTS_POLL, after, polled }, _) => {
                if let Some((follower, _)) = &mut self.feed {
                    follower.handle_polled(node, after, polled);
                }
            }
            (ToClient::Polled { after, polled, .. }, Some(follower)) => {
                follower.handle_polled(node, after, polled);
            }
            (pages @ ToClient::Pages { .. }, _) => self.pages.push((node, pages)),
            _ => {}
        }
    }

    /// Sends what is due, and returns the calls that have ended.
    pub(crate) fn advance<S: Service>(
        &mut self,
        now: Now,
        checker: &mut Checker,
    ) -> Result<Endings<S::Response>, String> {
        self.dispatcher.handle_timeout(now);
        let mut ended = Vec::new();
        loop {
            self.dispatcher.flush(now);
            match self.dispatcher.poll_output() {
                Some(Output::Send(bundle)) => self.sends.push((None, ToNode::Submit(bundle))),
                Some(Output::Ask(read)) => self.sends.push((None, ToNode::Read(read))),
                Some(Output::Finished(purpose, Ok(Outcome::Later { ticket, .. })))
                    if self.follower.is_some() =>
                {
                    self.awaited.insert(codec::encode(&ticket).into(), purpose);
                }
                Some(Output::Finished(purpose, outcome)) => {
                    ended.push((purpose, outcome.ok().map(read).transpose()?));
                }
                Some(Output::WrongReply(node)) => checker.note_wrong_reply(node)?,
                None => break,
            }
        }
        if let Some((follower, events)) = &mut self.feed {
            while let Some(more) = follower.poll_revision() {
                events
                    .extend(more.map_err(|through| format!("events through {through} are gone"))?);
            }
            let polls = follower.polls().into_iter();
            self.sends.extend(
                polls.map(|(node, poll)| (Some(node), ToNode::Poll { id: EVENTS_POLL, poll })),
            );
        }
        let Some(follower) = &mut self.follower else { return Ok(ended) };
        while let Some(events) = follower.poll_revision() {
            let events = events.map_err(|through| format!("answers through {through} are gone"))?;
            self.late.extend(events.into_iter().map(|event| (event.topic, event.payload)));
        }
        let polls = follower.polls().into_iter();
        self.sends.extend(polls.map(|(node, poll)| (Some(node), ToNode::Poll { id: 0, poll })));
        for (ticket, purpose) in self.awaited.extract_if(.., |t, _| self.late.contains_key(t)) {
            let outcome = codec::decode(&self.late[&ticket]).map_err(|_| "a malformed answer")?;
            ended.push((purpose, Some(read(outcome)?)));
        }
        Ok(ended)
    }

    /// Each message goes to one node, or to all.
    pub(crate) fn take_sends(&mut self) -> Vec<(Option<NodeId>, ToNode)> {
        std::mem::take(&mut self.sends)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.dispatcher.poll_timeout()
    }

    /// When its party next wants a turn, if that is to be no later than `latest`.
    pub(crate) fn next_turn(&self, latest: Instant) -> Option<Instant> {
        Some(self.poll_timeout().map_or(latest, |it| it.min(latest)))
    }
}

fn read<R: serde::de::DeserializeOwned>(outcome: Outcome) -> Result<Result<R, Refusal>, String> {
    match &outcome {
        Outcome::Done(bytes) => codec::decode(bytes).ok().map(Ok),
        Outcome::Refused(refusal) => Some(Err((**refusal).clone())),
        Outcome::Later { .. } | Outcome::Again => None,
    }
    .ok_or_else(|| format!("a call ended as {outcome:?}"))
}
