//! Hashes, signing keys, and the threshold coin, cipher and RSA, with their resharing.
//!
//! Nothing here reads a clock, a file or the system's entropy. Whoever makes keys passes in an
//! [`Entropy`], so the simulator and the real dealer run the same code.

pub mod batch;
pub mod cipher;
pub mod coin;
mod hash;
mod keys;
pub mod resharing;
pub mod rsa;
pub mod sharing;

pub use hash::{Digest, Entropy, Transcript};
pub use keys::{KeyError, PublicKey, Scheme, SecretKey, Signature};
