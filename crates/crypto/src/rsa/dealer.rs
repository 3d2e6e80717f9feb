//! The dealer, which sees the whole key once.
//!
//! Every secret named here is erased when dealing ends. The temporaries inside crypto-bigint's
//! division and inversion are not, so a process that deals should not live long.

use crypto_bigint::{BoxedUint, ConcatenatingMul, NonZero, Resize};
use zeroize::Zeroizing;

use super::{
    EXPONENT, KeyShare, MAX_HOLDERS, PublicKey, SafePrime,
    bignum::Modulus,
    key::Parts,
    number::{Number, from_bytes, to_bytes},
};
use crate::Entropy;

/// Why a key cannot be dealt.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DealError {
    #[error("the two primes are the same")]
    SamePrime,
    #[error("the primes have {0} and {1} bits, but must be of one size")]
    DifferentSizes(u32, u32),
    #[error("one of the primes is not a safe prime")]
    NotSafe,
    #[error("a key has from 1 to {MAX_HOLDERS} holders, not {0}")]
    Holders(u16),
    #[error("the threshold must be from 1 to the number of holders, {holders}, not {threshold}")]
    Threshold { holders: u16, threshold: usize },
}

/// Deals shares to holders `1..=holders`, in order, of whom `threshold` must join in a signature.
pub fn deal(
    p: &SafePrime,
    q: &SafePrime,
    holders: u16,
    threshold: usize,
    entropy: &mut Entropy,
) -> Result<(PublicKey, Vec<KeyShare>), DealError> {
    if p.bits() != q.bits() {
        return Err(DealError::DifferentSizes(p.bits(), q.bits()));
    }
    if p.0 == q.0 {
        return Err(DealError::SamePrime);
    }
    if !(1..=MAX_HOLDERS).contains(&holders) {
        return Err(DealError::Holders(holders));
    }
    if !(1..=usize::from(holders)).contains(&threshold) {
        return Err(DealError::Threshold { holders, threshold });
    }
    let length = (2 * p.bits()).div_ceil(8) as usize;
    let (n, order) = (product(&p.0, &q.0), product(&p.half(), &q.half()));

    let public = BoxedUint::from(EXPONENT).resize(order.bits_precision());
    let private = public.invert_mod(&order).into_option();
    let mut coefficients = vec![Zeroizing::new(private.ok_or(DealError::NotSafe)?)];
    coefficients.extend((1..threshold).map(|_| random_below(&order, entropy)));
    let shares: Vec<KeyShare> = (1..=holders)
        .map(|holder| KeyShare(to_bytes(&evaluate(&coefficients, holder, &order), length)))
        .collect();

    let modulus = Number(to_bytes(&n, length).to_vec());
    let (base, verifiers) = {
        let ring = Modulus::new(&modulus);
        // A random square generates all the squares, but for a chance of about 1/p' + 1/q'.
        let root = to_bytes(&random_below(&n, entropy), length);
        let base = Number(ring.mul(&root, &root));
        let verifiers = shares.iter().map(|s| Number(ring.pow_secret(&base, &s.0))).collect();
        (base, verifiers)
    };
    Ok((PublicKey(Parts { modulus, threshold, base, verifiers }, None), shares))
}

fn product(a: &BoxedUint, b: &BoxedUint) -> Zeroizing<NonZero<BoxedUint>> {
    Zeroizing::new(a.concatenating_mul(b).into_nz().expect("neither factor is zero"))
}

fn random_below(bound: &NonZero<BoxedUint>, entropy: &mut Entropy) -> Zeroizing<BoxedUint> {
    // With 256 bits to spare, reducing leaves no bias to speak of.
    let wide = entropy.next().expand(bound.bit_width().div_ceil(8) as usize + 32);
    Zeroizing::new(from_bytes(&wide).rem(bound))
}

/// The polynomial's value at `holder`, by Horner's rule. The constant term comes first.
fn evaluate(
    coefficients: &[Zeroizing<BoxedUint>],
    holder: u16,
    order: &NonZero<BoxedUint>,
) -> Zeroizing<BoxedUint> {
    let holder = BoxedUint::from(holder);
    coefficients.iter().rev().fold(Zeroizing::new(BoxedUint::zero()), |sum, coefficient| {
        let scaled = Zeroizing::new(sum.concatenating_mul(&holder));
        let sum = Zeroizing::new(scaled.concatenating_add(&**coefficient));
        Zeroizing::new(sum.rem(order))
    })
}
