//! How a call can end without a response.

use quorate_replica::Refusal;

/// Why a call returned no response.
///
/// After [`Error::OutcomeUnknown`] the request may have taken effect, or may yet. After any other
/// error it has not and never will.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The cluster, or the client on its behalf, turned the request down.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The request was never sent, for this reason.
    #[error("the request was not sent: {0}")]
    Unavailable(String),
    /// The client already has as much work as it takes.
    #[error("too many requests are waiting; try again shortly")]
    Overloaded,
    /// The request was sent, and too few nodes agreed on an answer in time.
    #[error(
        "outcome unknown: {0}; the request may or may not take effect, and a retry is safe if it \
         has the same idempotency key"
    )]
    OutcomeUnknown(String),
    /// The cluster no longer has the events up to and including this revision.
    #[error(
        "the events up to revision {0} are no longer kept; read the current state and go on from there"
    )]
    Compacted(u64),
    /// An event is not of the type that it was asked to be.
    #[error("the event is not of the expected type")]
    Undecodable,
}
