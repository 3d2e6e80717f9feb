//! The codes of hosting's refusals, besides those of [`Refusal`](quorate_replica::Refusal).

/// No service of that name is hosted, or it has been removed.
pub const NOT_HOSTED: &str = "not-hosted";
/// The cluster cannot give what the service asks for.
pub const IMPOSSIBLE: &str = "impossible";
/// A quota has been reached.
pub const FULL: &str = "full";
/// The observation is about a copy that has been replaced.
pub const UNSEATED: &str = "unseated";
/// The update is not the primary's, or does not follow the last one.
pub const OUT_OF_TURN: &str = "out-of-turn";
/// The upload is incomplete, has expired or has been used.
pub const NO_SUCH_UPLOAD: &str = "no-such-upload";
/// The service's state cannot be saved.
pub const NO_IMAGES: &str = "no-snapshots";
/// There is no such node, requester, watch or webhook.
pub const NOT_FOUND: &str = "not-found";
