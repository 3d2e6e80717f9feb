//! The codes of the store's refusals, besides those of [`Refusal`](quorate_replica::Refusal).

/// A condition of a single operation does not hold.
pub const CONDITION_FAILED: &str = "condition-failed";
/// The value to add to is not a decimal integer of 64 bits.
pub const NOT_A_NUMBER: &str = "not-a-number";
/// The sum does not fit in 64 bits.
pub const OVERFLOW: &str = "overflow";
/// The lease has ended, or was never granted.
pub const NO_SUCH_LEASE: &str = "no-such-lease";
/// The lease carries as many keys and locks as it may.
pub const LEASE_FULL: &str = "lease-full";
/// Another lease holds the lock, and did for as long as the request would wait.
pub const LOCK_HELD: &str = "lock-held";
/// The request for a lock was withdrawn, or a later one under its lease took its place.
pub const WITHDRAWN: &str = "withdrawn";
/// The lock is not held with that token.
pub const NOT_HOLDER: &str = "not-holder";
