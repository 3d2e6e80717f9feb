//! All that an agent needs of a machine.

#![expect(async_fn_in_trait, reason = "an agent's futures stay on one thread")]

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use quorate_client::Error;
use quorate_protocol::{NodeId, Now};
use quorate_replica::View;
use quorate_services::hosting::{Request, Response};
use quorate_wire::{Backend, Failure, Protocol};
use tokio::sync::watch;

use super::CallLine;
use crate::Details;

pub trait Surroundings {
    type Copy: Copy;

    fn node(&self) -> NodeId;

    fn now(&self) -> Now;

    fn nonce(&self) -> u64;

    async fn sleep(&self, duration: Duration);

    /// Reads hosting's state, now and after each change, until `read` finds something.
    async fn until<T: Send + 'static>(
        &self,
        read: impl FnMut(View<'_>) -> Option<T> + Send + 'static,
    ) -> T;

    /// Calls the hosting service, under the node's own credential.
    async fn call(&self, request: &Request) -> Result<Response, Error>;

    /// The other nodes to which this one has no link.
    fn unlinked(&self) -> watch::Receiver<Vec<NodeId>>;

    /// Tells the node's operator. The text may quote a server.
    fn warn(&self, text: &str);

    /// What the service's copies on this node have printed from an offset on, or else lately, and
    /// the offset of its end.
    fn printed(&self, _service: &str, _from: Option<u64>) -> (Bytes, u64) {
        Default::default()
    }

    /// Sends a client an aside.
    fn send(&self, link: u64, aside: Bytes);

    fn protocol(&self, details: &Details) -> Arc<dyn Protocol> {
        details.protocol()
    }

    /// Does work that would hold up the other copies.
    async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T;

    /// Starts a copy, with `contents` in its folder, and waits until it is ready.
    async fn launch(
        &self,
        service: &str,
        details: &Details,
        contents: Option<Bytes>,
        lines: Vec<Arc<CallLine>>,
    ) -> Result<Self::Copy, String>;

    /// Sends an HTTP request, once. [`Failure::Unavailable`] only if nothing was sent.
    async fn fetch(
        &self,
        address: &str,
        request: Bytes,
        patience: Duration,
    ) -> Result<Bytes, Failure>;
}

/// A running server. Dropping it ends the server.
pub trait Copy {
    fn backend(&self) -> &dyn Backend;

    fn pid(&self) -> u32;

    fn address(&self) -> String;

    /// Waits for its end, and says how it came.
    async fn exited(&self) -> String;

    /// Whether [`Self::is_stopped`] is worth asking.
    fn can_stop(&self) -> bool {
        false
    }

    /// Whether a signal has stopped its process.
    fn is_stopped(&self) -> bool {
        false
    }

    /// Waits until every call that the copy has sent has been passed to its [`CallLine`].
    async fn calls_heard(&self) {}

    async fn pack_folder(&self) -> Result<Bytes, String>;
}
