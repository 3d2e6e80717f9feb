//! Threshold RSA: protocol 1 of Shoup's "Practical Threshold Signatures".
//!
//! A dealer makes `n = pq` from safe primes `p = 2p' + 1` and `q = 2q' + 1`, so that the squares
//! modulo `n` form a cyclic group of secret order `m = p'q'`, without small subgroups. It picks a
//! polynomial `f` modulo `m` with `f(0) = d`, the private exponent, and gives holder `i` the
//! secret `sᵢ = f(i)`. Nobody else knows `m`, so nobody can divide in an exponent. Instead, every
//! exponent is multiplied by `Δ`, the factorial of the number of holders, which makes Lagrange's
//! weights whole numbers.
//!
//! 1. **Sign.** With `x` the padded digest, holder `i` contributes the share `xᵢ = x^(2Δsᵢ)`.
//! 2. **Combine.** A threshold of shares interpolates to `x^(4Δ²d)`, from which `x^d` follows
//!    because `4Δ²` is prime to `e`. That is an ordinary PKCS#1 v1.5 signature with SHA-256, the
//!    same whichever holders took part.
//! 3. **Blame.** The dealer publishes a square `v` and each `vᵢ = v^sᵢ`. A holder can prove that
//!    `xᵢ²` has the same logarithm to the base `x^(4Δ)` as `vᵢ` has to the base `v`.
//!
//! A key can be passed to other holders: see `handover`.
//!
//! Only a share's square matters, to combining and to proofs alike. So `n - xᵢ` is as good as
//! `xᵢ`, and two shares that differ are no evidence against their holder.
//!
//! There are two departures from the paper. A proof costs more than its share and the combined
//! signature checks itself, so proofs are made separately, for when combining fails. And `x` is
//! the PKCS#1 encoding that X.509 requires, where the paper's security proof assumes a hash onto
//! the whole group.

#[allow(unsafe_code)]
mod bignum;
mod combine;
mod dealer;
mod handover;
mod integer;
mod inverse;
mod key;
mod number;
mod prime;
mod proof;
mod share;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

pub use dealer::{DealError, deal};
pub use handover::{Handover, MAX_RESHARED_HOLDERS, Piece};
pub use key::PublicKey;
pub use prime::SafePrime;
pub use proof::ShareProof;
pub use share::{KeyShare, SignatureShare};

/// The public exponent `e`. It is a prime above [`MAX_HOLDERS`], so it does not divide `Δ`.
const EXPONENT: u32 = 65537;

const MAX_HOLDERS: u16 = 64;

/// From 512 bits, which only a simulator should use, to 8192.
const MODULUS_BYTES: RangeInclusive<usize> = 64..=1024;
