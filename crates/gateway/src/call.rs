//! One admitted request, as its route sees it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    extract::{FromRequest, Request},
    http::{StatusCode, request::Parts},
};
use futures_util::StreamExt;
use quorate_client::{CallOptions, Client, store::Store};
use quorate_replica::Refusal;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use crate::{
    MAX_WAITERS, Shared,
    budget::{Charge, SMALL_BYTES},
    problem::Problem,
    query::{self, Query},
};

/// The longest deadline that a request may set, and the longest that it may wait for a lock.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(3600);
/// To send a whole body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// Whether some of a request's body is still to be read.
#[derive(Clone)]
pub(crate) struct Unread(Arc<AtomicBool>);

impl Unread {
    pub(crate) fn new() -> Self {
        Self(Arc::new(true.into()))
    }

    pub(crate) fn holds(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

pub(crate) struct Call {
    pub(crate) shared: Arc<Shared>,
    pub(crate) query: Query,
    head: Parts,
    body: Body,
    /// For the body, which lives on in the request to the cluster.
    charge: Charge,
}

impl FromRequest<Arc<Shared>> for Call {
    type Rejection = Problem;

    async fn from_request(request: Request, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let (head, body) = request.into_parts();
        let query = Query::parse(head.uri.query().unwrap_or_default())?;
        Ok(Self { shared: shared.clone(), query, head, body, charge: shared.bodies.charge(0) })
    }
}

impl Call {
    /// All of the path after `/v1/COLLECTION/`, decoded and otherwise untouched: to the store,
    /// slashes and dots are characters like any other.
    pub(crate) fn name(&self) -> Result<String, Problem> {
        query::decode(self.head.uri.path().splitn(4, '/').nth(3).unwrap_or_default())
    }

    /// One part of the path, decoded. The part after `/v1/COLLECTION/` is number 3.
    pub(crate) fn segment(&self, number: usize) -> Result<String, Problem> {
        query::decode(self.head.uri.path().split('/').nth(number).unwrap_or_default())
    }

    pub(crate) fn header(&self, name: &str) -> Result<Option<&str>, Problem> {
        let mut values = self.head.headers.get_all(name).iter();
        match (values.next().map(|value| str::from_utf8(value.as_bytes())), values.next()) {
            (None, _) => Ok(None),
            (Some(Ok(text)), None) => Ok(Some(text)),
            _ => Err(Problem::malformed(format!("`{name}` must be given once, as text"))),
        }
    }

    /// Under the caller's own credential, if it has brought one.
    pub(crate) fn caller(&self) -> &Client {
        self.head.extensions.get().unwrap_or(&self.shared.client)
    }

    pub(crate) fn store(&mut self) -> Result<Store, Problem> {
        Ok(self.client()?.store())
    }

    /// The client, with the request's deadline and idempotency key. Take the route's own parameters
    /// first, since any that is left is an error.
    pub(crate) fn client(&mut self) -> Result<Client, Problem> {
        let is_sealed = self.query.flag("sealed")? || self.shared.client.is_sealed();
        let timeout = self.query.duration("timeout")?;
        if timeout.is_some_and(|timeout| timeout.is_zero() || timeout > MAX_WAIT) {
            return Err(Problem::malformed("`timeout` must be more than zero, and at most 1h"));
        }
        self.query.finish()?;
        let mut options = CallOptions::default()
            .timeout(timeout.unwrap_or(self.shared.options.timeout))
            .sealed(is_sealed);
        // With a key, a read would go on returning what it first found.
        if !self.head.method.is_safe()
            && let Some(key) = self.header("Idempotency-Key")?
        {
            options = options.idempotency_key(unquote(key));
        }
        Ok(self.caller().with(options))
    }

    /// The whole body. One that is declared too long is refused before any of it is asked for.
    pub(crate) async fn body(&mut self, limit: usize) -> Result<Vec<u8>, Problem> {
        let too_large = || {
            let detail = format!("the body is over the limit of {limit} bytes");
            Problem::from(Refusal::new(Refusal::TOO_LARGE, detail))
        };
        if self.body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let mut chunks = std::mem::take(&mut self.body).into_data_stream();
        let read = async {
            let mut body = Vec::new();
            while let Some(chunk) = chunks.next().await {
                let chunk =
                    chunk.map_err(|_| Problem::malformed("the body is cut short or misframed"))?;
                let length = body.len() + chunk.len();
                if length > limit {
                    return Err(too_large());
                }
                if length > SMALL_BYTES && !self.shared.bodies.has_room(chunk.len()) {
                    return Err(out_of_room());
                }
                self.charge.grow(chunk.len());
                body.extend_from_slice(&chunk);
            }
            self.head.extensions.get().inspect(|Unread(it)| it.store(false, Ordering::Relaxed));
            Ok(body)
        };
        timeout(BODY_TIMEOUT, read).await.unwrap_or_else(|_| {
            let detail = format!("the body did not arrive within {BODY_TIMEOUT:?}");
            Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "slow-body", detail))
        })
    }

    /// Any user of the machine can call a gateway that has no token, which is not enough to bar a node.
    pub(crate) fn may_control(&self) -> Result<(), Problem> {
        if self.shared.options.is_guarded() || self.shared.client.is_dev() {
            return Ok(());
        }
        Err(Problem::new(
            StatusCode::FORBIDDEN,
            "needs-token",
            "this needs a gateway that was started with --token-file or --credentials",
        ))
    }

    /// A place among the requests that stay open for long.
    pub(crate) fn place_to_wait(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.shared.waiters.clone().try_acquire_owned().map_err(|_| {
            Problem::overloaded(format!(
                "this gateway already has {MAX_WAITERS} streams and requests that wait; use another"
            ))
        })
    }
}

pub(crate) fn out_of_room() -> Problem {
    Problem::overloaded("the gateway holds as many bodies as it has room for; try again shortly")
}

pub(crate) fn required<T>(parameter: Option<T>, example: &str) -> Result<T, Problem> {
    parameter.ok_or_else(|| Problem::malformed(format!("this needs a parameter, as in ?{example}")))
}

pub(crate) fn unquote(text: &str) -> &str {
    text.strip_prefix('"').and_then(|text| text.strip_suffix('"')).unwrap_or(text)
}
