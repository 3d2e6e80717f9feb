//! From a threshold of shares to a signature.
//!
//! With Lagrange's weights `λᵢ` scaled by `Δ`, the product `w` of the `xᵢ^(2λᵢ)` is `x^(4Δ²d)`.
//! Given `4Δ²a - eb = 1`, the signature is `w^a / x^b`. All that has a negative exponent is
//! gathered into one denominator, because an inverse costs as much as many multiplications.

use std::collections::BTreeMap;

use crypto_bigint::{Limb, NonZero};

use super::{
    EXPONENT, PublicKey, SignatureShare,
    inverse::invert,
    key::{Weight, times},
    number::small,
};

impl PublicKey {
    /// The signature, as long as the modulus, from exactly a threshold of shares by holder number.
    ///
    /// The shares need not have been verified, because the result is. `None` does not say which
    /// of them was wrong; [`Self::verifies_share`] does.
    pub fn combine(
        &self,
        digest: &[u8; 32],
        shares: &BTreeMap<u16, SignatureShare>,
    ) -> Option<Vec<u8>> {
        let usable = |(holder, share): (&u16, &SignatureShare)| {
            self.verifier(*holder).is_some() && self.is_well_formed(share)
        };
        if shares.len() != self.threshold() || !shares.iter().all(usable) {
            return None;
        }
        let (ring, delta, message) = (self.ring(), self.delta(), self.encode(digest));
        let one = small(1, message.len());
        let (mut above, mut below) = (one.clone(), one);
        for ((is_negative, weight), share) in self.weights(shares)?.into_iter().zip(shares.values())
        {
            let (weight, side) =
                (times(weight, 2u8), if is_negative { &mut below } else { &mut above });
            *side = ring.mul(side, &ring.pow_public(&share.0, &weight.to_be_bytes()));
        }
        let scale = self.1.as_ref().map_or(1, |it| it.scale);
        let (a, b) = bezout(times(times(delta.wrapping_mul(&delta), 4u8), scale));
        let [above, below] = [above, below].map(|side| ring.pow_public(&side, &a.to_be_bytes()));
        let below = ring.mul(&below, &ring.pow_public(&message, &b.to_be_bytes()));
        let signature = ring.mul(&above, &invert(&below, self.modulus())?);
        (ring.pow_public(&signature, &EXPONENT.to_be_bytes()) == message).then_some(signature)
    }

    /// Each holder's `λᵢ`, as whether it is negative and its magnitude.
    pub(super) fn weights<T>(&self, holders: &BTreeMap<u16, T>) -> Option<Vec<(bool, Weight)>> {
        let points: Vec<u16> = holders.keys().map(|it| self.point(*it)).collect::<Option<_>>()?;
        let weight = |(rank, point): (usize, &u16)| {
            let others = points.iter().copied().filter(|other| other != point);
            // Each lower holder puts one negative factor into the weight.
            (rank % 2 == 1, weight_at_zero(self.delta(), *point, others))
        };
        Some(points.iter().enumerate().map(weight).collect())
    }
}

/// The magnitude of `λᵢ = Δ ∏ j / (j - i)`.
fn weight_at_zero(delta: Weight, holder: u16, others: impl Iterator<Item = u16>) -> Weight {
    // The distances below and above `i` divide `(i - 1)!` and `(holders - i)!`, whose product
    // divides `Δ`. So each step is exact.
    others
        .fold(delta, |weight, other| divide(times(weight, other), other.abs_diff(holder).into()).0)
}

/// The `a` and `b` with `scale·a - e·b = 1` and `0 < a < e`.
fn bezout(scale: Weight) -> (u64, Weight) {
    let (e, remainder) = (u64::from(EXPONENT), divide(scale, EXPONENT).1);
    // By Fermat the inverse is the power `e - 2`, which in binary is sixteen ones.
    let a = (0..16).fold(1, |power, _| power * power * remainder % e);
    (a, divide(times(scale, a), EXPONENT).0)
}

fn divide(weight: Weight, divisor: u32) -> (Weight, u64) {
    let divisor = NonZero::new(Limb::from(divisor)).expect("holders are distinct");
    let (quotient, remainder) = weight.div_rem_limb(divisor);
    (quotient, remainder.0 as _)
}
