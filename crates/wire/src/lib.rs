//! The protocols that hosted servers speak. Nothing here knows of styles, nodes or the log.
//!
//! ```text
//! client ── front ── Upstream ··· the cluster ··· Backend ── a copy of the server
//! ```
//!
//! A [`Protocol`]'s *front* turns a client's connection into self-contained requests, and hands them
//! to an [`Upstream`]. Its [`Backend`] runs one such request on one copy. Both requests and replies
//! are bytes in the protocol's own stored format, and only the protocol can say when two replies are
//! the same.

mod back;
mod front;
pub mod http;
pub mod iiop;
pub mod redis;
mod site;
pub mod tcp;

use std::{fmt::Debug, sync::Arc};

pub use back::{Backend, Broken, Executed, Hooks, Saving, Stamp};
use bytes::Bytes;
pub use front::{Answer, Ask, Belief, Failure, Key, Session, SessionId, Stream, Upstream};
pub use futures_util::future::BoxFuture;
pub use site::{Folder, Site, Vantage};

/// The most that a client may send in one request, or get in one reply. With what a protocol adds
/// to it, a stored request or reply is at most 1 MiB more.
pub const MAX_BODY_BYTES: usize = 64 << 20;
/// The most that a copy's state may weigh.
pub const MAX_IMAGE_BYTES: usize = 512 << 20;

/// A BLAKE3 hash.
pub type Hash = [u8; 32];

/// A part of a reply that can differ between copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    /// Such as `header etag` or `json /items/0/id`.
    pub name: String,
    pub value: Bytes,
}

/// One protocol, with one service's options.
///
/// Any bytes may come from a corrupt node, so no method may panic on them.
pub trait Protocol: Debug + Send + Sync {
    /// Serves one client until it leaves. Dropping the future closes the connection.
    fn serve(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        upstream: Arc<dyn Upstream>,
    ) -> BoxFuture<'static, ()>;

    /// Makes one attempt to reach a copy that has just been started, and finds whether it is ready.
    fn connect(
        self: Arc<Self>,
        site: Arc<Site>,
        hooks: Hooks,
    ) -> BoxFuture<'static, Result<Box<dyn Backend>, Broken>>;

    /// Equal for two replies exactly if they count as the same.
    fn digest(&self, reply: &Bytes) -> Hash;

    /// The parts of a reply that [`Self::digest`] covers, in a fixed order, and at most `most` of
    /// them: the last then stands for all the rest.
    fn fields(&self, request: &Bytes, reply: &Bytes, most: usize) -> Vec<Field>;

    /// False where the service believes one copy, whose reply may then rightly differ from the others'.
    fn is_voted(&self, request: &Bytes) -> bool {
        let _ = request;
        true
    }

    /// A request in a few words, such as `POST /deposit`. It leaves out bodies and values.
    fn describe(&self, request: &Bytes) -> String;

    /// Equal for two images exactly if they hold the same state. An error if it is no image.
    fn image_digest(&self, image: &Bytes) -> Result<Hash, String>;

    /// Makes an image of a file that a user has brought.
    fn import(&self, file: Bytes) -> Result<Bytes, String> {
        Ok(file)
    }

    /// Makes of an image a file that the server can use without Quorate.
    fn export(&self, image: Bytes) -> Result<Bytes, String> {
        Ok(image)
    }

    /// Reads one line of a file of sample requests.
    fn sample(&self, line: &str) -> Result<Bytes, String>;

    /// The key of the service file's `[masks]`, and the item, that would hide this field.
    fn mask_for(&self, field: &str) -> Option<(&'static str, String)> {
        let _ = field;
        None
    }
}
