//! The task behind a [`Client`](crate::Client): it owns the links and feeds the logic.

mod feeds;
mod links;
mod survey;

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, atomic::AtomicU64},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use feeds::{FeedReply, Feeds};
use links::{LinkEvent, Links};
use quorate_crypto::{Entropy, SecretKey};
use quorate_protocol::{Instant, NodeId, Now};
use quorate_replica::{
    cluster::{Lineage, Succession},
    wire::{Outcome, Poll, ToClient, ToNode},
};
use survey::Surveys;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc, oneshot, watch},
    time,
};

use crate::{
    Error, Status,
    asides::{Aside, Hearer},
    config::ClientConfig,
    dispatch::{Call, Dispatcher, Expired, Output},
    link::Event,
};

/// An idle link carries a question this often, so that both ends know that it is alive.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// How long closing waits for late answers, and then for the links to drain.
const LINGER: Duration = Duration::from_millis(25);
/// A wrong reply counts against a node for this long.
const GRUDGE: Duration = Duration::from_secs(10 * 60);

type CallReply = oneshot::Sender<Result<Outcome, Error>>;

#[derive(Debug)]
pub(crate) enum Command {
    Call {
        request: Bytes,
        is_sealed: bool,
        is_read: bool,
        deadline: time::Instant,
        reply: CallReply,
        room: OwnedSemaphorePermit,
    },
    Follow {
        id: u64,
        poll: Poll,
        cursor: Arc<AtomicU64>,
    },
    Next {
        id: u64,
        reply: FeedReply,
    },
    Unfollow {
        id: u64,
    },
    Pulse(u64),
    Aside(NodeId, Bytes),
    HearAsides(Hearer),
    Status(oneshot::Sender<Status>),
    Reachable(oneshot::Sender<Result<(), Error>>),
    Close(oneshot::Sender<()>),
    Rekey(Box<SecretKey>),
}

/// What a client has learnt of who the members are.
#[derive(Clone, Debug)]
pub struct Known {
    pub config: ClientConfig,
    /// From the members that it began with.
    pub lineage: Lineage,
}

#[derive(Debug, Default)]
struct WrongReplies {
    count: u64,
    last: Instant,
    reported: Option<Instant>,
}

pub(crate) struct Driver {
    known: watch::Sender<Known>,
    /// The file to keep up to date.
    file: Option<PathBuf>,
    started: time::Instant,
    links: Links,
    dispatcher: Dispatcher<(CallReply, OwnedSemaphorePermit)>,
    feeds: Feeds,
    surveys: Surveys,
    hearer: Option<Hearer>,
    wrong_replies: BTreeMap<NodeId, WrongReplies>,
    awaiting_reach: Vec<oneshot::Sender<Result<(), Error>>>,
    keep_alive_at: Instant,
    closing: Option<oneshot::Sender<()>>,
}

impl Driver {
    pub(crate) fn new(known: watch::Sender<Known>, file: Option<PathBuf>) -> Self {
        let config = known.borrow().config.clone();
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the system has entropy");
        Self {
            started: time::Instant::now(),
            links: Links::dial(&config),
            dispatcher: Dispatcher::new(
                config.cluster.members,
                config.secret,
                Entropy::from_seed(seed),
            ),
            feeds: Feeds::default(),
            surveys: Surveys::default(),
            hearer: None,
            wrong_replies: BTreeMap::new(),
            awaiting_reach: Vec::new(),
            keep_alive_at: Instant(KEEP_ALIVE),
            closing: None,
            known,
            file,
        }
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let timer = time::sleep(KEEP_ALIVE);
        tokio::pin!(timer);
        while self.closing.is_none() {
            tokio::select! {
                event = self.links.next() => self.handle_link(event),
                command = commands.recv() => {
                    let Some(command) = command else { return };
                    self.handle_command(command);
                }
                () = &mut timer => {}
            }
            while let Ok(command) = commands.try_recv() {
                self.handle_command(command);
            }
            let wake_at = self.started + self.turn().0;
            if timer.is_elapsed() || wake_at < timer.deadline() {
                timer.as_mut().reset(wake_at);
            }
        }
        self.close().await;
    }

    fn now(&self) -> Now {
        Now { instant: Instant(self.started.elapsed()), clock: SystemTime::now().into() }
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Call { request, is_sealed, is_read, deadline, reply, room } => {
                let deadline = Instant(deadline.saturating_duration_since(self.started));
                let call = Call { request, is_sealed, deadline, token: (reply, room) };
                if is_read {
                    self.dispatcher.submit_read(call)
                } else {
                    self.dispatcher.submit(call)
                }
            }
            Command::Follow { id, poll, cursor } => {
                self.feeds.open(id, &self.known.borrow().config.cluster.members, poll, cursor)
            }
            Command::Next { id, reply } => self.feeds.next(id, reply, &self.links),
            Command::Unfollow { id } => self.feeds.close(id, &self.links),
            Command::Pulse(member) => self.links.broadcast(&ToNode::Pulse(member)),
            Command::Aside(node, aside) => self.links.send(node, &ToNode::Aside(aside)),
            Command::HearAsides(hearer) => {
                self.hearer = Some(hearer);
                let linked: Vec<_> =
                    self.links.nodes().filter(|it| self.links.is_up(*it)).collect();
                linked.into_iter().for_each(|node| self.pass_on(node, Aside::Up));
            }
            Command::Status(reply) => self.surveys.request(reply),
            Command::Reachable(reply) => self.awaiting_reach.push(reply),
            Command::Close(reply) => self.closing = Some(reply),
            Command::Rekey(secret) => {
                self.dispatcher.rekey(SecretKey::clone(&secret));
                self.known.send_modify(|known| known.config.secret = *secret);
                self.redial();
            }
        }
    }

    fn redial(&mut self) {
        let ended = self.links.redial(&self.known.borrow().config);
        ended.into_iter().for_each(|node| self.pass_on(node, Aside::Down));
    }

    fn ask_for_lineage(&self, node: NodeId) {
        let after = self.known.borrow().config.cluster.members.generation();
        self.links.send(node, &ToNode::Lineage { after });
    }

    fn follow(&mut self, node: NodeId, successions: &[Succession]) {
        let has_moved = self.known.send_if_modified(|Known { config, lineage }| {
            let followed = config.cluster.follow(successions);
            followed.iter().for_each(|it| lineage.push(it.clone()));
            !followed.is_empty()
        });
        if !has_moved {
            return;
        }
        // There may be more than one message holds.
        self.ask_for_lineage(node);
        self.redial();
        let cluster = self.known.borrow().config.cluster.clone();
        self.dispatcher.follow(cluster.members.clone());
        self.feeds.follow(&cluster.members, &self.links);
        self.wrong_replies.retain(|node, _| cluster.members.get(*node).is_some());
        // A file that cannot be written only means following again at the next start.
        self.file.iter().for_each(|file| drop(cluster.update_file(file)));
    }

    fn handle_link(&mut self, (node, event): LinkEvent) {
        match event {
            Event::Up(sender) => {
                self.links.set(node, Ok(sender));
                self.ask_for_lineage(node);
                self.dispatcher.in_flight().for_each(|message| self.links.send(node, &message));
                self.pass_on(node, Aside::Up);
                self.feeds.handle_link_up(node, &self.links);
                self.surveys.handle_link_up(node, &self.links);
                self.wrong_replies
                    .keys()
                    .for_each(|n| self.links.send(node, &ToNode::WrongReply(*n)));
            }
            Event::Down(error) => {
                self.links.set(node, Err(error));
                self.pass_on(node, Aside::Down);
            }
            Event::Message(ToClient::Lineage(successions), _) => self.follow(node, &successions),
            Event::Message(ToClient::Pages { .. }, _) => {}
            Event::Message(ToClient::Aside(aside), _) => self.pass_on(node, Aside::Message(aside)),
            Event::Message(ToClient::Answer(answer), _) => {
                self.dispatcher.handle_answer(node, answer)
            }
            Event::Message(ToClient::Read { id, outcomes }, _) => {
                self.dispatcher.handle_read(self.now().instant, node, id, outcomes)
            }
            Event::Message(ToClient::Polled { id, after, polled }, _) => {
                self.feeds.handle_polled(id, node, after, polled, &self.links);
            }
            Event::Message(ToClient::Status { id, status }, _) => {
                self.surveys.handle_status(id, node, *status);
            }
        }
    }

    fn pass_on(&mut self, node: NodeId, aside: Aside) {
        if let Some(reply) = self.hearer.as_mut().and_then(|hearer| hearer.0(node, aside)) {
            self.links.send(node, &ToNode::Aside(reply));
        }
    }

    /// Does all that is due, and returns when to look again.
    fn turn(&mut self) -> Instant {
        let now = self.now();
        self.dispatcher.handle_timeout(now);
        // With no link up a call stays unsent, so that its failure is certain.
        if self.links.any_up() {
            self.dispatcher.flush(now);
        }
        self.drain_dispatcher(now.instant);

        if self.keep_alive_at <= now.instant {
            self.keep_alive_at = now.instant + KEEP_ALIVE;
            self.links.broadcast(&ToNode::Status { id: 0 });
            self.wrong_replies.retain(|_, seen| now.instant.since(seen.last) < GRUDGE);
        }
        self.surveys.turn(now.instant, &self.links, |accounts| {
            let counts = self.wrong_replies.iter().map(|(node, seen)| (*node, seen.count));
            Status::new(&self.known.borrow().config.cluster, accounts, &counts.collect())
        });
        if !self.awaiting_reach.is_empty() && (self.links.any_up() || self.links.all_tried()) {
            let unreached = || Error::Unavailable(self.links.describe_failures());
            let result = self.links.any_up().then_some(()).ok_or_else(unreached);
            self.awaiting_reach.drain(..).for_each(|reply| drop(reply.send(result.clone())));
        }
        let timeouts = [self.dispatcher.poll_timeout(), self.surveys.poll_timeout()];
        timeouts.into_iter().flatten().fold(self.keep_alive_at, Instant::min)
    }

    fn drain_dispatcher(&mut self, now: Instant) {
        while let Some(output) = self.dispatcher.poll_output() {
            match output {
                Output::Send(bundle) => self.links.broadcast(&ToNode::Submit(bundle)),
                Output::Ask(read) => self.links.broadcast(&ToNode::Read(read)),
                Output::Finished((reply, _), result) => {
                    drop(reply.send(result.map_err(|expired| self.explain(expired))));
                }
                Output::WrongReply(node) => {
                    let seen = self.wrong_replies.entry(node).or_default();
                    (seen.count, seen.last) = (seen.count + 1, now);
                    if seen.reported.is_none_or(|reported| now.since(reported) >= KEEP_ALIVE) {
                        seen.reported = Some(now);
                        self.links.broadcast(&ToNode::WrongReply(node));
                    }
                }
            }
        }
    }

    fn explain(&self, expired: Expired) -> Error {
        let failures = self.links.describe_failures();
        let because = if failures.is_empty() { failures } else { format!(" ({failures})") };
        match expired {
            Expired::Unsent => Error::Unavailable(format!("its deadline passed first{because}")),
            Expired::Sent => {
                Error::OutcomeUnknown(format!("too few nodes answered by the deadline{because}"))
            }
        }
    }

    async fn close(mut self) {
        // Links keep order, so a node that answers this has sent its earlier answers too.
        let (reply, mut surveyed) = oneshot::channel();
        self.surveys.request(reply);
        let linger = async {
            self.turn();
            while surveyed.try_recv().is_err() {
                let event = self.links.next().await;
                self.handle_link(event);
                self.turn();
            }
        };
        drop(time::timeout(LINGER, linger).await);
        drop(time::timeout(LINGER, self.links.close()).await);
        self.closing.take().map(|reply| reply.send(()));
    }
}
