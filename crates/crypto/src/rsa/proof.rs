//! The proof that a share is right: Chaum and Pedersen's, in a group of unknown order.
//!
//! The claim is that `vᵢ = v^s` and `xᵢ² = x̃^s` for one `s`, where `x̃ = x^(4Δ)`. The prover picks
//! a nonce `r`, hashes `v^r` and `x̃^r` into the challenge `c`, and responds with `z = sc + r`.
//! It cannot reduce `z` by the group's order, so `r` has to be long enough to drown `sc`.

use crypto_bigint::ConcatenatingMul;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    KeyShare, PublicKey, SignatureShare,
    bignum::Modulus,
    inverse::invert,
    key::times,
    number::{Number, from_bytes, to_bytes},
};
use crate::{Digest, Transcript};

/// How much longer than a secret a nonce is: 256 bits for `c`, and 256 more to hide `sc`.
const NONCE_EXTRA_BYTES: usize = 64;

/// A response has one byte more, for the carry.
pub(super) const RESPONSE_EXTRA_BYTES: usize = NONCE_EXTRA_BYTES + 1;

/// Evidence that a holder made a signature share with the secret that it was dealt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareProof {
    pub(super) challenge: Digest,
    pub(super) response: Number,
}

impl KeyShare {
    /// A proof for `share`, the same each time it is asked for.
    ///
    /// If the share or the holder is wrong, the proof fails to verify and reveals nothing.
    pub fn prove(
        &self,
        key: &PublicKey,
        holder: u16,
        digest: &[u8; 32],
        share: &SignatureShare,
    ) -> ShareProof {
        let length = key.share_bytes();
        // A secret from a larger key would be too long for the nonce to hide.
        let Some(claim) = Claim::new(key, holder, digest, share).filter(|_| self.0.len() == length)
        else {
            return ShareProof { challenge: Digest::default(), response: Number::default() };
        };
        // Two challenges answered with one nonce would give away the secret, so the nonce depends
        // on everything that the challenge does.
        let nonce = claim
            .transcript("quorate/1 rsa nonce")
            .field(&self.0)
            .expand(length + NONCE_EXTRA_BYTES);
        let commitments = claim.bases.each_ref().map(|base| claim.ring.pow_secret(base, &nonce));
        let challenge = claim.challenge(&commitments);
        let (is_negative, magnitude) = self.split(key);
        let product =
            Zeroizing::new(from_bytes(&magnitude).concatenating_mul(&*from_bytes(&challenge.0)));
        // The nonce is the larger, but for a chance of one in 2²⁵⁶.
        let response = match is_negative {
            false => product.concatenating_add(&*from_bytes(&nonce)),
            true => from_bytes(&nonce).wrapping_sub(&*product),
        };
        let response = Number(to_bytes(&response, length + RESPONSE_EXTRA_BYTES).to_vec());
        ShareProof { challenge, response }
    }
}

impl PublicKey {
    /// Whether `proof` shows that `share` is right. Any threshold of such shares combines.
    #[must_use]
    pub fn verifies_share(
        &self,
        holder: u16,
        digest: &[u8; 32],
        share: &SignatureShare,
        proof: &ShareProof,
    ) -> bool {
        proof.response.len() == self.share_bytes() + RESPONSE_EXTRA_BYTES
            && Claim::new(self, holder, digest, share)
                .and_then(|claim| claim.implied_challenge(proof))
                .is_some_and(|challenge| challenge == proof.challenge)
    }
}

/// That two powers have the same logarithm, each to its own base.
struct Claim<'a> {
    key: &'a PublicKey,
    ring: Modulus<'a>,
    holder: u16,
    /// `v` and `x̃`, which stands for the digest.
    bases: [Vec<u8>; 2],
    /// `vᵢ` and `xᵢ²`.
    powers: [Vec<u8>; 2],
}

impl<'a> Claim<'a> {
    fn new(
        key: &'a PublicKey,
        holder: u16,
        digest: &[u8; 32],
        share: &SignatureShare,
    ) -> Option<Self> {
        let verifier = key.verifier(holder).filter(|_| key.is_well_formed(share))?;
        let ring = key.ring();
        let message = ring.pow_public(&key.encode(digest), &times(key.delta(), 4u8).to_be_bytes());
        let powers = [verifier.to_vec(), ring.mul(&share.0, &share.0)];
        Some(Self { key, ring, holder, bases: [key.0.base.to_vec(), message], powers })
    }

    fn transcript(&self, purpose: &'static str) -> Transcript {
        let mut transcript = Transcript::new(purpose);
        transcript.field(self.key.modulus()).number(self.holder.into());
        for number in self.bases.iter().chain(&self.powers) {
            transcript.field(number);
        }
        transcript
    }

    fn challenge(&self, [first, second]: &[Vec<u8>; 2]) -> Digest {
        self.transcript("quorate/1 rsa challenge").field(first).field(second).digest()
    }

    /// Recovers each commitment as `base^z / power^c`, and hashes them as the prover did.
    fn implied_challenge(&self, proof: &ShareProof) -> Option<Digest> {
        let commitment = |side: usize| {
            let below = self.ring.pow_public(&self.powers[side], &proof.challenge.0);
            let above = self.ring.pow_public(&self.bases[side], &proof.response);
            Some(self.ring.mul(&above, &invert(&below, self.key.modulus())?))
        };
        Some(self.challenge(&[commitment(0)?, commitment(1)?]))
    }
}
