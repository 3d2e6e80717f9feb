//! HTTP/1.1, HTTP/2 and unary gRPC.
//!
//! The front reads a request whole and stores it in a form that has nothing of its connection left,
//! so a client and a copy need not speak the same version. The backend reads the reply whole too,
//! since half a reply cannot be voted on. That is why nothing that streams can be replicated.

mod back;
mod body;
mod compare;
mod front;
mod grpc;
pub(crate) mod hooks;
pub(crate) mod json;
mod message;
mod pool;
mod problem;
mod route;
mod sample;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use hyper::header::HeaderName;
pub use route::{Route, matches_any};
use serde::{Deserialize, Serialize};

use self::message::Message;
use crate::{
    Backend, Belief, BoxFuture, Broken, Field, Hash, Hooks, Protocol, Site, Stream, Upstream,
};

/// The options of a service that speaks HTTP or gRPC.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub masks: Masks,
    /// The first that matches a request applies to it.
    pub routes: Vec<Route>,
    /// The copy speaks HTTP/2 without TLS. For gRPC that is taken for granted.
    pub http2: bool,
}

/// The parts of a reply that may differ between copies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Masks {
    /// Names of headers and trailers.
    pub headers: Vec<String>,
    /// JSON pointers, in which `*` stands for any one key or index.
    pub json: Vec<String>,
}

impl Http {
    /// Finds what is wrong with a service file, before any copy is started.
    pub fn check(&self, hooks: &Hooks) -> Result<(), String> {
        for name in &self.masks.headers {
            HeaderName::try_from(name)
                .map_err(|_| format!("masks.headers: {name:?} is not a header's name"))?;
        }
        if let Some(mask) = self.masks.json.iter().find(|mask| !mask.starts_with('/')) {
            return Err(format!(
                "masks.json: {mask:?} must begin with a slash, as in \"/items/*/id\""
            ));
        }
        self.routes.iter().try_for_each(Route::check)?;
        for (key, hook) in hooks::named(hooks) {
            sample::hook(hook).map_err(|error| format!("state.{key}: {error}"))?;
        }
        Ok(())
    }
}

/// Addresses a stored request to another host. Anything else comes back as it is.
pub fn with_host(request: &Bytes, host: &str) -> Bytes {
    let Some(mut message) = Message::decode(request).filter(|_| !host.contains('\n')) else {
        return request.clone();
    };
    message.headers.retain(|(name, _)| *name != "host");
    message.headers.push(("host", host.as_bytes()));
    message.encode()
}

impl Protocol for Http {
    fn serve(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        upstream: Arc<dyn Upstream>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(front::serve(self, stream, upstream))
    }

    fn connect(
        self: Arc<Self>,
        site: Arc<Site>,
        hooks: Hooks,
    ) -> BoxFuture<'static, Result<Box<dyn Backend>, Broken>> {
        Box::pin(back::connect(site.address, self.http2, hooks))
    }

    fn digest(&self, reply: &Bytes) -> Hash {
        compare::digest(&self.masks, reply)
    }

    fn fields(&self, _request: &Bytes, reply: &Bytes, most: usize) -> Vec<Field> {
        compare::fields(&self.masks, reply, most)
    }

    fn is_voted(&self, request: &Bytes) -> bool {
        let votes = |route: &Route| route.style.is_none_or(|style| style == Belief::Voting);
        let matches = |route: &&Route| matches_any(std::slice::from_ref(&route.pattern), request);
        self.routes.iter().all(votes) || self.routes.iter().find(matches).is_none_or(votes)
    }

    fn describe(&self, request: &Bytes) -> String {
        match Message::decode(request) {
            Some(request) => json::printable(&format!("{} {}", request.method(), request.path())),
            None => "a malformed request".into(),
        }
    }

    fn image_digest(&self, image: &Bytes) -> Result<Hash, String> {
        Ok(json::image_digest(image))
    }

    fn sample(&self, line: &str) -> Result<Bytes, String> {
        sample::request(line)
    }

    fn mask_for(&self, field: &str) -> Option<(&'static str, String)> {
        compare::mask_for(field)
    }
}
