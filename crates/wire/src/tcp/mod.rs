//! Plain TCP, cut into messages by lines or by a length prefix, and one-way UDP.
//!
//! Nothing is known of what messages mean, so a connection may hold state, such as a login. Each of
//! a client's connections therefore has a twin at every copy: a *session*. Sessions begin and end
//! only through the ordered stream, so every copy has the same ones.

mod back;
mod datagram;
mod framing;
mod front;
mod message;
mod room;
mod socket;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
pub use framing::Framing;
pub(crate) use room::Room;
use serde::{Deserialize, Serialize};
pub(crate) use socket::{Socket, survives};

use self::message::{Reply, Request};
use crate::{
    Ask, Backend, BoxFuture, Broken, Field, Hash, Hooks, Protocol, SessionId, Site, Stream,
    Upstream,
    http::{hooks, json},
};

/// The options of a service that speaks a protocol of its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tcp {
    pub framing: Framing,
    /// The server does not reply. Otherwise it sends exactly one message for each that it gets.
    pub one_way: bool,
    /// A connection holds no state, so each message reaches a copy on a new one.
    pub stateless: bool,
    /// Messages go to the copy's UDP port. Hooks still go by TCP.
    pub datagrams: bool,
}

impl Tcp {
    /// Finds what is wrong with a service file, before any copy is started.
    pub fn check(&self, hooks: &Hooks) -> Result<(), String> {
        for (key, hook) in hooks::named(hooks) {
            if hook.is_empty() || self.framing.wrap(hook.as_bytes()).is_none() {
                return Err(format!("state.{key}: a hook must be one message, and not empty"));
            }
        }
        Ok(())
    }

    /// The request that delivers one datagram.
    pub fn datagram(payload: Bytes) -> Ask {
        Ask { request: Request::Alone(&payload).encode(), is_one_way: true, ..Ask::default() }
    }
}

impl Protocol for Tcp {
    fn serve(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        upstream: Arc<dyn Upstream>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move { front::serve(&self, stream, &*upstream).await })
    }

    fn connect(
        self: Arc<Self>,
        site: Arc<Site>,
        hooks: Hooks,
    ) -> BoxFuture<'static, Result<Box<dyn Backend>, Broken>> {
        Box::pin(back::connect(self, site.address, hooks))
    }

    fn digest(&self, reply: &Bytes) -> Hash {
        blake3::hash(reply).into()
    }

    fn fields(&self, _request: &Bytes, reply: &Bytes, most: usize) -> Vec<Field> {
        let (name, value) = match Reply::decode(reply) {
            Some(Reply::Message(message)) => ("reply", reply.slice_ref(message)),
            Some(Reply::Done) => ("no reply", Bytes::new()),
            Some(Reply::Ended(reason)) => ("closed", reply.slice_ref(reason.as_bytes())),
            None => ("a malformed reply", reply.clone()),
        };
        let name = name.into();
        [Field { name, value }].into_iter().take(most).collect()
    }

    fn describe(&self, request: &Bytes) -> String {
        match Request::decode(request) {
            Some(Request::Alone(it) | Request::Open(_, it) | Request::Next(_, it)) => {
                format!("a message of {} bytes", it.len())
            }
            Some(Request::Renew(_)) => "the renewal of a connection".into(),
            Some(Request::Close(_)) => "the end of a connection".into(),
            None => "a malformed request".into(),
        }
    }

    fn image_digest(&self, image: &Bytes) -> Result<Hash, String> {
        Ok(json::image_digest(image))
    }

    /// An editor ends a file with a line feed, which is no part of the line.
    fn import(&self, file: Bytes) -> Result<Bytes, String> {
        let image = match (self.framing, file.strip_suffix(b"\n")) {
            (Framing::Line, Some(line)) => file.slice_ref(line),
            _ => file,
        };
        let fits = self.framing.wrap(&image).is_some();
        fits.then_some(image).ok_or_else(|| "the state must fit in one message".into())
    }

    /// The line is the message, or a JSON string that spells it. All samples share one connection.
    fn sample(&self, line: &str) -> Result<Bytes, String> {
        let text = serde_json::from_str(line).unwrap_or_else(|_| line.to_owned());
        let message = text.as_bytes();
        if self.datagrams {
            return Ok(Request::Alone(message).encode());
        }
        self.framing.wrap(message).ok_or("the sample does not fit in one message")?;
        Ok(match self.stateless {
            true => Request::Alone(message).encode(),
            false => Request::Open(SessionId::default(), message).encode(),
        })
    }
}
