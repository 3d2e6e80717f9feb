//! What a replicated service is.

use std::{collections::BTreeMap, fmt, sync::Arc};

use quorate_protocol::probe::{self, Bug};
use quorate_protocol::{Members, codec};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Context, Credential, Right, Rights, View, limits::MAX_NAME_BYTES};

/// A deterministic state machine that every node runs on the same requests in the same order.
///
/// A service keeps all of its state in the [`Context`], which stores it, hashes it and copies it to
/// nodes that have fallen behind. It must not read a clock, a file or a random number, or iterate
/// over a `HashMap`: a node whose results differ from the others' is a faulty node.
///
/// Requests and responses travel and are stored in [postcard](https://docs.rs/postcard)'s encoding,
/// which names nothing. To stay compatible, add enum variants at the end and change nothing else.
pub trait Service: Send + Sync + 'static {
    /// The name under which the service is called and its state is kept: 1 to 255 bytes.
    const NAME: &'static str;

    /// Whether the nodes' own credentials may call. Some nodes may be corrupt, so the service must
    /// count what they say.
    #[doc(hidden)]
    const HEARS_NODES: bool = false;

    /// The newest behaviour that this code has. Raise it when requests come to be executed
    /// differently, and keep the old way for as long as [`Context::version`] is lower. Then nodes can be
    /// upgraded one by one, and a log that was written before still gives the same state.
    const VERSION: u32 = 1;

    /// The rows whose keys begin with this are threshold RSA keys, which pass to each generation.
    #[doc(hidden)]
    const RSA_KEYS: Option<&'static [u8]> = None;

    /// What clients ask.
    type Request: Serialize + DeserializeOwned;

    /// What clients are told.
    type Response: Serialize + DeserializeOwned;

    /// Runs one request, atomically: if it is refused or panics, all that it did is undone.
    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Self::Request,
    ) -> Result<Reply<Self::Response>, Refusal>;

    /// What [`Self::execute`] would respond, if it would change nothing and the request is worth
    /// answering without the log.
    #[doc(hidden)]
    fn read(&self, _view: View<'_>, _request: Self::Request) -> Option<Self::Response> {
        None
    }

    /// Runs, as atomically, when the log's time reaches a deadline set with [`Context::wake_at`].
    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        let _ = (context, token);
        Ok(())
    }

    /// Runs when a generation has taken over from `former`. All key shares are new.
    #[doc(hidden)]
    fn succeed(&self, _context: &mut Context<'_>, _former: &Members) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether a credential that is no administrator's may ask this.
    #[doc(hidden)]
    fn permits(&self, rights: &Rights, _view: View<'_>, _request: &Self::Request) -> bool {
        rights.allow(&Right::Service(Self::NAME.into()))
    }

    /// Whether it may be sent the events of this topic.
    #[doc(hidden)]
    fn may_hear(&self, rights: &Rights, _view: View<'_>, _topic: &[u8]) -> bool {
        rights.allow(&Right::Service(Self::NAME.into()))
    }
}

/// A service's answer to a request: a response now, or the promise of one.
#[derive(Debug)]
pub struct Reply<T>(pub(crate) Timing<T>);

#[derive(Debug)]
pub(crate) enum Timing<T> {
    Now(T),
    Later(Ticket),
}

impl<T> Reply<T> {
    /// Responds at once.
    pub fn now(response: T) -> Self {
        Self(Timing::Now(response))
    }

    /// Keeps the caller waiting until a later call passes `ticket` to [`Context::answer`].
    pub fn later(ticket: Ticket) -> Self {
        Self(Timing::Later(ticket))
    }
}

/// Names a request that is still to be answered. A service stores it until then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ticket {
    pub(crate) position: u64,
    pub(crate) call: u64,
}

/// Why a request had no effect: a code for programs, and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    code: String,
    message: String,
}

impl Refusal {
    /// The request cannot be decoded.
    pub const MALFORMED: &'static str = "malformed";
    /// The request, or what it would write or return, is past a limit.
    pub const TOO_LARGE: &'static str = "too-large";
    /// The credential does not allow the request.
    pub const FORBIDDEN: &'static str = "forbidden";
    /// It takes more administrators to agree, so the request has become a proposal.
    pub const PROPOSED: &'static str = "proposed";
    /// The nodes run no service of that name.
    pub const NO_SUCH_SERVICE: &'static str = "no-such-service";
    /// The idempotency key was already used for a different request.
    pub const KEY_REUSED: &'static str = "idempotency-key-reused";
    /// A sealed request's ciphertext is not valid.
    pub const BAD_SEAL: &'static str = "bad-seal";
    /// The service panicked, or could not read its own state.
    pub const SERVICE_FAILED: &'static str = "service-failed";

    /// By convention the code is a few lower-case words joined by hyphens.
    pub fn new(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }

    /// One of the constants of this type, or a code that the service defines.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The cause, in words.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// A [`Service`] with its types replaced by their encodings.
pub(crate) trait Encoded: Send + Sync {
    fn hears_nodes(&self) -> bool;

    fn version(&self) -> u32;

    fn rsa_keys(&self) -> Option<&'static [u8]>;

    fn succeed(&self, context: &mut Context<'_>, former: &Members) -> Result<(), Refusal>;

    fn may_hear(&self, rights: &Rights, view: View<'_>, topic: &[u8]) -> bool;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: &[u8],
    ) -> Result<Timing<Vec<u8>>, Refusal>;

    fn read(&self, credential: &Credential, view: View<'_>, request: &[u8]) -> Option<Vec<u8>>;

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal>;
}

impl<S: Service> Encoded for S {
    fn hears_nodes(&self) -> bool {
        S::HEARS_NODES
    }

    fn version(&self) -> u32 {
        S::VERSION
    }

    fn rsa_keys(&self) -> Option<&'static [u8]> {
        S::RSA_KEYS
    }

    fn succeed(&self, context: &mut Context<'_>, former: &Members) -> Result<(), Refusal> {
        Service::succeed(self, context, former)
    }

    fn may_hear(&self, rights: &Rights, view: View<'_>, topic: &[u8]) -> bool {
        Service::may_hear(self, rights, view, topic)
    }

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: &[u8],
    ) -> Result<Timing<Vec<u8>>, Refusal> {
        let request = codec::decode(request).map_err(|_| {
            Refusal::new(Refusal::MALFORMED, format!("this is not a request for {:?}", S::NAME))
        })?;
        if let Some(credential) = context.caller.credential
            && let Some(rights) = credential.role.limits()
            && !self.permits(rights, context.view(), &request)
            && !probe::is_planted(Bug::UncheckedRights)
        {
            let message = format!("the credential {:?} does not allow this", credential.name);
            return Err(Refusal::new(Refusal::FORBIDDEN, message));
        }
        Ok(match Service::execute(self, context, request)?.0 {
            Timing::Now(response) => Timing::Now(codec::encode(&response)),
            Timing::Later(ticket) => Timing::Later(ticket),
        })
    }

    fn read(&self, credential: &Credential, view: View<'_>, request: &[u8]) -> Option<Vec<u8>> {
        let permits = |request: &_| {
            credential.role.limits().is_none_or(|rights| self.permits(rights, view, request))
        };
        let request = codec::decode(request).ok().filter(permits)?;
        Service::read(self, view, request).map(|response| codec::encode(&response))
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        Service::wake(self, context, token)
    }
}

/// The services that a node runs. Every node must run the same ones.
#[derive(Clone, Default)]
pub struct Services(BTreeMap<&'static str, Arc<dyn Encoded>>);

impl Services {
    /// # Panics
    ///
    /// If the service's name is empty, too long or already taken.
    #[must_use]
    pub fn with<S: Service>(mut self, service: S) -> Self {
        assert!(
            (1..=MAX_NAME_BYTES).contains(&S::NAME.len()),
            "a service's name is 1 to 255 bytes"
        );
        let taken = self.0.insert(S::NAME, Arc::new(service)).is_some();
        assert!(!taken, "two services are named {:?}", S::NAME);
        self
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.keys().copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'static str, &dyn Encoded)> {
        self.0.iter().map(|(name, service)| (*name, service.as_ref()))
    }

    pub(crate) fn get(&self, name: &str) -> Option<(&'static str, &dyn Encoded)> {
        // They are few, and most differ in length, which is quicker to compare.
        self.iter().find(|it| it.0 == name)
    }
}

impl fmt::Debug for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
