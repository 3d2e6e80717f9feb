//! Verifying many Ed25519 signatures at once, by the batch equation of Bernstein and others.
//!
//! Each signature's equation is given a weight of 128 bits, and their sum is checked with one shared
//! chain of doublings. The weights are a hash of the whole batch, so nobody can make two errors cancel.
//! The sum is multiplied by the cofactor, which is what makes the verdict the same in any batch.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA512, digest};
use curve25519_dalek::{
    EdwardsPoint, Scalar,
    constants::ED25519_BASEPOINT_POINT,
    edwards::CompressedEdwardsY,
    traits::{IsIdentity, VartimeMultiscalarMul},
};

use crate::{Digest, Entropy, PublicKey, Signature, Transcript, keys::is_ordinary};

pub type Signed = (Signature, Digest, PublicKey);

/// Whether [`PublicKey::verifies`] holds for every one.
#[must_use]
pub fn all_verify(batch: &[Signed]) -> bool {
    weighted_sum(batch).is_some_and(|sum| sum.mul_by_cofactor().is_identity())
}

fn point(bytes: [u8; 32]) -> Option<EdwardsPoint> {
    is_ordinary(bytes).then(|| CompressedEdwardsY(bytes).decompress())?
}

/// Of R + kA − sB. None if anything is not in its one proper encoding.
fn weighted_sum(batch: &[Signed]) -> Option<EdwardsPoint> {
    let mut all = Transcript::new("quorate/1 batch weights");
    for (Signature { r, s }, message, key) in batch {
        all.field([*r, *s, message.0, key.0].as_flattened());
    }
    let mut entropy = Entropy::from_seed(all.digest().0);
    let (mut terms, mut of_base) = (Vec::with_capacity(batch.len() + 2), Scalar::ZERO);
    let mut of_keys: BTreeMap<PublicKey, Scalar> = BTreeMap::new();
    for (Signature { r, s }, message, key) in batch {
        let weight = Scalar::from(u128::from_le_bytes(*entropy.bytes().first_chunk()?) | 1);
        let hash = digest(&SHA512, [*r, key.0, message.0].as_flattened());
        let challenge = Scalar::from_bytes_mod_order_wide(hash.as_ref().try_into().ok()?);
        of_base -= weight * Scalar::from_canonical_bytes(*s).into_option()?;
        *of_keys.entry(*key).or_default() += weight * challenge;
        terms.push((weight, point(*r)?));
    }
    for (key, scalar) in of_keys {
        terms.push((scalar, point(key.0)?));
    }
    terms.push((of_base, ED25519_BASEPOINT_POINT));
    let (scalars, points) = (terms.iter().map(|it| it.0), terms.iter().map(|it| it.1));
    Some(EdwardsPoint::vartime_multiscalar_mul(scalars, points))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SecretKey;

    #[test]
    fn one_wrong_bit_spoils_a_batch_and_so_do_two_errors_that_cancel() {
        let mut entropy = Entropy::from_seed([1; 32]);
        let keys = [(); 3].map(|()| SecretKey::generate(&mut entropy));
        let sign = |key: &SecretKey| {
            let message = Digest(entropy.bytes());
            (key.sign(&message), message, key.public())
        };
        let good = Vec::from_iter(keys.iter().cycle().take(7).map(sign));
        assert!(all_verify(&good));
        for bit in (0..4 * 256).step_by(3) {
            let mut bad = good.clone();
            let (Signature { r, s }, Digest(message), PublicKey(key)) = &mut bad[bit % 7];
            [r, s, message, key][bit / 256][bit % 256 / 8] ^= 1 << (bit % 8);
            assert!(!all_verify(&bad), "bit {bit}");
        }
        let mut bad = good;
        for (signed, error) in bad.iter_mut().zip([Scalar::ONE, -Scalar::ONE]) {
            signed.0.s = (Scalar::from_bytes_mod_order(signed.0.s) + error).to_bytes();
        }
        assert!(!all_verify(&bad));
    }
}
