//! The handle through which programs call a cluster.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use quorate_crypto::SecretKey;
use quorate_protocol::codec;
use quorate_replica::{
    Refusal, Service, Ticket,
    limits::{MAX_KEY_BYTES, MAX_NAME_BYTES},
    wire::{self, ANSWERS_FEED, Outcome, Poll, Request},
};
use tokio::{
    sync::{Semaphore, mpsc, oneshot, watch},
    time::{Instant, timeout_at},
};

use crate::{
    ConfigError, Error, Feed, Health, Status, Topics,
    config::ClientConfig,
    dispatch::max_request_bytes,
    driver::{Command, Driver, Known},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const LISTING_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer timeouts are cut to this, which keeps the arithmetic on deadlines in range.
const MAX_TIMEOUT: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// Calls that are waiting for an answer may weigh this much together.
const PENDING_BYTES: usize = 128 << 20;
const CALL_OVERHEAD: usize = 1024;

/// How to make one call.
#[derive(Clone, Debug, Default)]
pub struct CallOptions {
    timeout: Option<Duration>,
    idempotency_key: Option<String>,
    caller: Option<String>,
    is_sealed: bool,
}

impl CallOptions {
    /// How long to try before giving up. The default is ten seconds.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// For 24 hours, the same request from the same caller with this key takes effect at most once
    /// and gets the same response, through any client or gateway. At most 255 bytes.
    ///
    /// The client's own retries need no key. This is for trying again after
    /// [`Error::OutcomeUnknown`].
    #[must_use]
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.idempotency_key = Some(key.into());
        self
    }

    /// Calls in another's name, which an administrator's credential may do.
    #[must_use]
    pub fn on_behalf_of(mut self, caller: impl Into<String>) -> Self {
        self.caller = Some(caller.into());
        self
    }

    /// Encrypts each request to the cluster, which opens it only once its place in the log is fixed.
    /// Until then no b nodes can read it, copy it or get ahead of it. Afterwards any node can read it.
    #[must_use]
    pub fn sealed(mut self, is_sealed: bool) -> Self {
        self.is_sealed = is_sealed;
        self
    }
}

/// A connection to every node of a cluster.
///
/// Clones share their links, and calls made at the same time share one signature, so a program
/// should have one client and clone it. Dropping a call's future does not take the request back.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) commands: mpsc::UnboundedSender<Command>,
    shared: Arc<Shared>,
    options: Arc<CallOptions>,
}

#[derive(Debug)]
struct Shared {
    room: Arc<Semaphore>,
    next_feed: AtomicU64,
    known: watch::Receiver<Known>,
}

impl Client {
    /// Reads a `client.toml` and starts connecting. Calls can be made at once.
    ///
    /// When the cluster's members change it follows them, and writes them into the file if it may.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        ClientConfig::read(path).map(|config| Self::start(config, std::path::absolute(path).ok()))
    }

    #[doc(hidden)]
    pub fn connect(config: ClientConfig) -> Self {
        Self::start(config, None)
    }

    fn start(config: ClientConfig, file: Option<PathBuf>) -> Self {
        let (news, known) = watch::channel(Known { config, lineage: Default::default() });
        let (commands, inbox) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(PENDING_BYTES));
        let shared = Shared { room, next_feed: AtomicU64::new(0), known };
        tokio::spawn(Driver::new(news, file).run(inbox));
        Self { commands, shared: Arc::new(shared), options: Arc::default() }
    }

    /// Another client of the same cluster, with the same credential.
    pub(crate) fn sibling(&self) -> Self {
        Self::connect(self.known().borrow().config.clone())
    }

    #[doc(hidden)]
    pub fn known(&self) -> watch::Receiver<Known> {
        self.shared.known.clone()
    }

    /// Goes on under another credential. Calls that have been sent end as outcome unknown.
    #[doc(hidden)]
    pub fn rekey(&self, secret: SecretKey) {
        drop(self.commands.send(Command::Rekey(Box::new(secret))));
    }

    /// A handle on the same links whose calls are made with `options`.
    #[must_use]
    pub fn with(&self, options: CallOptions) -> Self {
        Self { options: Arc::new(options), ..self.clone() }
    }

    /// How long this handle's calls try before giving up.
    #[doc(hidden)]
    pub fn timeout(&self) -> Duration {
        self.options.timeout.unwrap_or(DEFAULT_TIMEOUT).min(MAX_TIMEOUT)
    }

    /// This handle with another timeout.
    pub(crate) fn within(&self, timeout: Duration) -> Self {
        self.with(CallOptions::clone(&self.options).timeout(timeout))
    }

    pub(crate) fn is_keyed(&self) -> bool {
        self.options.idempotency_key.is_some()
    }

    /// This handle without its idempotency key, which can serve only one request.
    pub(crate) fn unkeyed(&self) -> Self {
        self.with(CallOptions { idempotency_key: None, ..CallOptions::clone(&self.options) })
    }

    /// Whether this handle's calls are sealed.
    #[doc(hidden)]
    pub fn is_sealed(&self) -> bool {
        self.options.is_sealed
    }

    /// A few digits that tell this cluster from others.
    #[doc(hidden)]
    pub fn cluster_tag(&self) -> String {
        self.shared.known.borrow().config.cluster.members.cluster().0[..8]
            .iter()
            .map(|it| format!("{it:02x}"))
            .collect()
    }

    /// Whether `quorate dev` made the cluster.
    #[doc(hidden)]
    pub fn is_dev(&self) -> bool {
        self.shared.known.borrow().config.cluster.dev
    }

    /// Waits until some node is reached, or each has been tried once and none was.
    ///
    /// Calls do not need this: they keep trying until their deadline. It lets a program fail at
    /// once when the cluster is not running or the credential is wrong.
    pub async fn reachable(&self) -> Result<(), Error> {
        self.ask(Command::Reachable).await?
    }

    /// Runs `request` on the cluster, once, and returns the response that witnesses give.
    pub async fn call<S: Service>(&self, request: &S::Request) -> Result<S::Response, Error> {
        self.call_or_read::<S>(request, false).await
    }

    /// One that `is_read` is first put to the nodes without being ordered.
    pub(crate) async fn call_or_read<S: Service>(
        &self,
        request: &S::Request,
        is_read: bool,
    ) -> Result<S::Response, Error> {
        let deadline = Instant::now() + self.timeout();
        let is_read = is_read && !self.is_keyed() && self.options.caller.is_none();
        let outcome = self.enqueue::<S>(request, deadline, is_read)?;
        let unknown = |why: &str| Error::OutcomeUnknown(why.to_owned());
        let mut outcome = outcome.await.map_err(|_| unknown("the client was closed"))??;
        if let Outcome::Later { ticket, after } = outcome {
            outcome = match timeout_at(deadline, Box::pin(self.await_answer(ticket, after))).await {
                Ok(answer) => answer.map_err(|error| unknown(&error.to_string()))?,
                Err(_) => {
                    return Err(unknown("the service took the request, and has not answered yet"));
                }
            };
        }
        match outcome {
            Outcome::Done(response) => codec::decode(&response)
                .map_err(|_| unknown("the response is not of the type that this program expects")),
            Outcome::Refused(refusal) => Err(Error::Refused(*refusal)),
            Outcome::Later { .. } | Outcome::Again => Err(unknown("the service gave no answer")),
        }
    }

    /// Queues a request, which is tried until the handle's timeout whether or not anyone waits.
    pub(crate) fn submit<S: Service>(
        &self,
        request: &S::Request,
    ) -> Result<oneshot::Receiver<Result<Outcome, Error>>, Error> {
        self.enqueue::<S>(request, Instant::now() + self.timeout(), false)
    }

    fn enqueue<S: Service>(
        &self,
        request: &S::Request,
        deadline: Instant,
        is_read: bool,
    ) -> Result<oneshot::Receiver<Result<Outcome, Error>>, Error> {
        let is_sealed = self.options.is_sealed;
        let request = self.encode(S::NAME, &codec::encode(request))?;
        let weight = u32::try_from(request.len() + CALL_OVERHEAD).expect("the size was checked");
        let room = self.shared.room.clone().try_acquire_many_owned(weight);
        let room = room.map_err(|_| Error::Overloaded)?;
        let (reply, outcome) = oneshot::channel();
        let call = Command::Call { request, is_sealed, is_read, deadline, reply, room };
        self.commands.send(call).map(|()| outcome).map_err(|_| closed())
    }

    fn encode(&self, service: &str, payload: &[u8]) -> Result<Bytes, Refusal> {
        let (caller, key) =
            (self.options.caller.as_deref(), self.options.idempotency_key.as_deref());
        if [caller, key].iter().flatten().any(|name| !(1..=MAX_NAME_BYTES).contains(&name.len())) {
            let message = format!("a caller or idempotency key is 1 to {MAX_NAME_BYTES} bytes");
            return Err(Refusal::new(Refusal::MALFORMED, message));
        }
        let mut request = Vec::with_capacity(payload.len() + 32);
        codec::encode_into(
            &Request { service, caller, idempotency_key: key, payload },
            &mut request,
        );
        let limit = max_request_bytes(self.options.is_sealed);
        if request.len() > limit {
            let message =
                format!("the request is {} bytes, and the limit is {limit}", request.len());
            return Err(Refusal::new(Refusal::TOO_LARGE, message));
        }
        Ok(request.into())
    }

    async fn await_answer(&self, ticket: Ticket, after: u64) -> Result<Outcome, Error> {
        let topics = Topics::exactly(codec::encode(&ticket));
        self.follow_feed(ANSWERS_FEED, topics, after)?.next().await?.events[0].decode()
    }

    /// Follows the events that `S` emits after the revision `after`.
    pub fn follow<S: Service>(&self, topics: Topics, after: u64) -> Result<Feed, Error> {
        self.follow_feed(S::NAME, topics, after)
    }

    fn follow_feed(&self, feed: &str, Topics(topics): Topics, after: u64) -> Result<Feed, Error> {
        let (wire::Topics::Exactly(topic) | wire::Topics::Prefix(topic)) = &topics;
        if topic.len() > MAX_KEY_BYTES {
            let message = format!("a topic is at most {MAX_KEY_BYTES} bytes");
            return Err(Refusal::new(Refusal::TOO_LARGE, message).into());
        }
        let id = self.shared.next_feed.fetch_add(1, Ordering::Relaxed);
        let poll = Poll { feed: feed.to_owned(), topics, after };
        let cursor = Arc::new(AtomicU64::new(after));
        self.commands
            .send(Command::Follow { id, poll, cursor: cursor.clone() })
            .map_err(|_| closed())?;
        Ok(Feed { id, commands: self.commands.clone(), pending: None, cursor })
    }

    /// Tells every node that this member of a group is alive. False once the client is closed.
    pub(crate) fn pulse(&self, member: u64) -> bool {
        self.commands.send(Command::Pulse(member)).is_ok()
    }

    /// Asks every node how it is, which takes at most a second. If the cluster hosts services, it
    /// then reads them through the log, which takes at most two more.
    pub async fn status(&self) -> Result<Status, Error> {
        let mut status = self.ask(Command::Status).await?;
        if status.has_hosted && status.health != Health::Unavailable {
            let reader = self.with(CallOptions::default().timeout(LISTING_TIMEOUT));
            match reader.overview().await {
                // That is no sign of trouble in the cluster.
                Err(Error::Refused(refusal)) if refusal.code() == Refusal::FORBIDDEN => {}
                overview => status.add_overview(overview.ok()),
            }
        }
        status.reckon();
        Ok(status)
    }

    /// Closes the links, for every clone. Calls that are still waiting end as outcome unknown.
    ///
    /// It first gives slower nodes a moment to answer, so that a wrong reply is still reported.
    pub async fn close(self) {
        drop(self.ask(Command::Close).await);
    }

    async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).map_err(|_| closed())?;
        answer.await.map_err(|_| closed())
    }
}

fn closed() -> Error {
    Error::Unavailable("the client is closed".into())
}
