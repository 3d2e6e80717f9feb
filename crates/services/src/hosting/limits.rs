//! The limits of hosting. Replicas must agree on them, so they are part of the format.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

pub const MAX_SERVICES: usize = 256;
pub const MAX_NAME_BYTES: usize = 63;
/// Of [`Spec::details`](super::Spec::details).
pub const MAX_DETAILS_BYTES: usize = 64 * KIB;
/// Of all services together, since one response lists them.
pub const DETAILS_QUOTA: usize = 768 * KIB;
/// The names that one service may call.
pub const MAX_CALLEES: usize = 16;
/// The addresses at which one service is advertised, and the length of each.
pub const MAX_GATEWAYS: usize = 16;
pub const MAX_ADDRESS_BYTES: usize = 260;
/// What an agent says in words.
pub const MAX_TEXT_BYTES: usize = 400;

/// A piece of an upload, or a request that needs no upload.
pub const PIECE_BYTES: usize = MIB;
/// A vote's bytes are uploaded past this, since one record holds every node's vote.
pub const VOTE_BYTES: usize = 16 * KIB;
/// Likewise each part of a primary's update.
pub const UPDATE_BYTES: usize = 256 * KIB;
/// A request or a reply.
pub const MAX_MESSAGE_BYTES: u64 = 65 << 20;
pub const MAX_IMAGE_BYTES: u64 = 512 << 20;
/// Uploads that nothing refers to yet: each node's, and all clients' together.
pub(super) const LOOSE_QUOTA: u64 = 1 << 30;
pub(super) const LOOSE_LIFE: Duration = Duration::from_secs(10 * 60);

/// The requests and logged replies of one service that no snapshot covers.
pub const STREAM_QUOTA: u64 = 512 << 20;
/// The replies that one service keeps for its idempotency keys.
pub const KEYS_QUOTA: u64 = 256 << 20;
pub const BRIEF_RETENTION: Duration = Duration::from_secs(10 * 60);
/// What each stored thing counts besides its bytes.
pub(super) const OVERHEAD: u64 = 64;

/// The digests of one audit.
pub const MAX_AUDITED: usize = 4096;
/// The logged replies of one update.
pub const MAX_LOGGED: usize = 16;
/// The fields of one testimony.
pub const MAX_FIELDS: usize = 48;
/// The calls that one request makes to one callee.
pub const MAX_CALLS: u32 = 1024;
/// How deep calls may nest.
pub const MAX_DEPTH: usize = 64;

/// Of one service.
pub const MAX_REQUIREMENTS: usize = 8;
pub const MAX_WATCHES: usize = 64;
pub const MAX_WEBHOOKS: usize = 16;
pub const MAX_URL_BYTES: usize = 2 * KIB;
/// Of the policy for reports.
pub const MAX_RULES: usize = 64;
pub const KEPT_EVENTS: u64 = 50_000;
