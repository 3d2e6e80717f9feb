//! What an agent needs of a protocol, to drive one copy.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{BoxFuture, Hash, SessionId};

/// What every copy is told along with a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    /// The request's place in the service's stream; 0 if it is not ordered.
    pub position: u64,
    /// The log's time, in milliseconds since 1970. It never goes back, among ordered requests.
    pub time: u64,
    pub seed: Hash,
    /// How long the agent waits before it takes the copy for hung.
    pub patience: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Executed {
    pub reply: Bytes,
    /// For other connections, such as a message to a subscriber. Together at most 1 MiB for each
    /// `origin`, counting 32 bytes more for each.
    pub notices: Vec<(SessionId, Bytes)>,
    /// The server has asked for its state to be saved.
    pub wants_snapshot: bool,
}

/// The copy cannot go on, or is not ready yet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Broken {
    /// While connecting, this is worth another attempt.
    #[error("{0}")]
    Failed(String),
    /// The server is not fit to be a copy, for a reason that waiting will not cure.
    #[error("{0}")]
    Unfit(String),
}

impl From<std::io::Error> for Broken {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Requests that the server answers for its agent, each written as its protocol says.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hooks {
    pub ready: Option<String>,
    pub get: Option<String>,
    pub set: Option<String>,
    /// What has changed since the last `get` or `get_delta`.
    pub get_delta: Option<String>,
    pub set_delta: Option<String>,
    /// Equal for equal states.
    pub digest: Option<String>,
    pub lead: Option<String>,
    pub follow: Option<String>,
}

/// The rest of an image, which can be fetched while the copy runs later requests.
pub type Saving = BoxFuture<'static, Result<Bytes, Broken>>;

/// The connections to one copy. All that it does must follow from the requests and their stamps,
/// whether or not it is given those that only read.
///
/// The agent has the timers: a future that is dropped unfinished is followed by the copy's end,
/// except that of a request which is not ordered.
pub trait Backend: Send + Sync {
    /// Requests come one at a time, except those that are not ordered, and those that come back
    /// round while the copy waits for a call of its own.
    fn execute(&self, stamp: Stamp, request: Bytes) -> BoxFuture<'_, Result<Executed, Broken>>;

    /// Ends all state that an image cannot hold, so that this copy is like one that has loaded the
    /// image. Every copy does so at the same place. If that would disturb clients, and `insists` is
    /// false, it does nothing and returns false.
    fn settle(&self, stamp: Stamp, insists: bool) -> BoxFuture<'_, Result<bool, Broken>>;

    /// Returns once the image's moment is fixed.
    fn save(&self) -> BoxFuture<'_, Result<Saving, Broken>>;

    /// Replaces all of the copy's state.
    fn load(&self, image: Bytes) -> BoxFuture<'_, Result<(), Broken>>;

    /// Sends one of the [`Hooks`], with a body that may be empty, and returns the body of its reply.
    fn hook<'a>(&'a self, hook: &'a str, body: Bytes) -> BoxFuture<'a, Result<Bytes, Broken>>;

    /// Goes up during long work that is not the server's fault; the agent then waits on.
    fn progress(&self) -> u64 {
        0
    }

    /// Asks the server whether it is well, if the protocol has a way. Nothing else runs meanwhile.
    fn probe(&self) -> Option<BoxFuture<'_, Result<(), Broken>>> {
        None
    }

    /// What an image of the copy's folder must hold besides the server's own files, and its name.
    fn kept_file(&self) -> Option<(&'static str, Bytes)> {
        None
    }
}
