//! The public key, and what signing, combining and proving all derive from it.

use crypto_bigint::{U64, U640};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{
    KeyShare, MAX_HOLDERS, MAX_RESHARED_HOLDERS, MODULUS_BYTES, SignatureShare, bignum::Modulus,
    handover::SHARE_EXTRA_BYTES, number::Number,
};
use crate::{Digest, Transcript};

/// The DER that precedes a SHA-256 digest in a signature (RFC 8017, section 9.2).
const DIGEST_INFO: &[u8] =
    b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20";

/// A public exponent made from `Δ`. The largest is `4Δ²e`, which has 611 bits with 64 holders.
pub(super) type Weight = U640;

pub(super) fn times(weight: Weight, factor: impl Into<u64>) -> Weight {
    weight.checked_mul(&U64::from_u64(factor.into())).expect("holders are few enough")
}

/// An RSA public key with the exponent 65537, and the means to check its holders' shares.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(super) Parts, pub(super) Option<Reshared>);

/// What differs once a key has left the holders to whom it was dealt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reshared {
    /// Ascending. The polynomial is evaluated at their places in this list, from 1.
    pub(super) holders: Vec<u16>,
    /// The shared secret is this multiple of `d`.
    pub(super) scale: u64,
    /// The length of a share, which is in two's complement.
    pub(super) share_bytes: usize,
}

/// A key's fields, which may not yet have been checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Parts {
    pub(super) modulus: Number,
    pub(super) threshold: usize,
    /// `v`.
    pub(super) base: Number,
    /// `vᵢ` for each holder in turn.
    pub(super) verifiers: Vec<Number>,
}

/// A threshold of zero says that the real one follows, with [`Reshared`].
impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.1 {
            None => (&self.0,).serialize(serializer),
            Some(reshared) => {
                let marked = Parts { threshold: 0, ..self.0.clone() };
                (marked, (self.0.threshold, reshared)).serialize(serializer)
            }
        }
    }
}

struct KeyVisitor;

impl<'de> de::Visitor<'de> for KeyVisitor {
    type Value = PublicKey;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a threshold RSA key")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut fields: A) -> Result<PublicKey, A::Error> {
        let short = || de::Error::custom("not a threshold RSA key");
        let parts: Parts = fields.next_element()?.ok_or_else(short)?;
        if parts.threshold > 0 {
            return Ok(PublicKey(parts, None));
        }
        let (threshold, reshared) = fields.next_element()?.ok_or_else(short)?;
        Ok(PublicKey(Parts { threshold, ..parts }, Some(reshared)))
    }
}

/// Only compares bytes, yet establishes all that the arithmetic relies on.
impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = deserializer.deserialize_tuple(2, KeyVisitor)?;
        let Parts { modulus, threshold, base, verifiers } = &key.0;
        let valid = MODULUS_BYTES.contains(&modulus.len())
            && modulus[0] != 0
            && modulus[modulus.len() - 1] & 1 == 1
            && verifiers.len() <= usize::from(MAX_HOLDERS)
            && (1..=verifiers.len()).contains(threshold)
            && key.1.as_ref().is_none_or(|it| {
                it.holders.len() == verifiers.len()
                    && it.holders.len() <= MAX_RESHARED_HOLDERS
                    && it.holders.is_sorted_by(|a, b| a < b)
                    && (modulus.len()..=modulus.len() + SHARE_EXTRA_BYTES).contains(&it.share_bytes)
            })
            && verifiers.iter().chain([base]).all(|number| key.is_in_range(number));
        valid.then_some(key).ok_or_else(|| de::Error::custom("not a threshold RSA key"))
    }
}

impl PublicKey {
    /// Big-endian, with no leading zero.
    pub fn modulus(&self) -> &[u8] {
        &self.0.modulus
    }

    /// How many shares make a signature.
    pub fn threshold(&self) -> usize {
        self.0.threshold
    }

    /// Tells one sharing of a key from another. A share is of use only with its own.
    pub fn sharing(&self) -> Digest {
        let mut transcript = Transcript::new("quorate/1 rsa sharing");
        transcript.field(self.modulus());
        self.0.verifiers.iter().for_each(|verifier| _ = transcript.field(verifier));
        transcript.digest()
    }

    pub(super) fn share_bytes(&self) -> usize {
        self.1.as_ref().map_or(self.modulus().len(), |it| it.share_bytes)
    }

    /// Whether this is the secret that was dealt to `holder`. It costs as much as signing.
    #[must_use]
    pub fn fits(&self, holder: u16, share: &KeyShare) -> bool {
        self.verifier(holder).is_some_and(|verifier| {
            share.0.len() == self.share_bytes() && share.raise(self, &self.0.base) == verifier
        })
    }

    /// Whether the share has the modulus's length and lies strictly between zero and it.
    #[must_use]
    pub fn is_well_formed(&self, share: &SignatureShare) -> bool {
        self.is_in_range(&share.0)
    }

    pub(super) fn is_in_range(&self, number: &[u8]) -> bool {
        number.len() == self.modulus().len()
            && number < self.modulus()
            && number.iter().any(|byte| *byte != 0)
    }

    /// Where the polynomial is evaluated for this holder.
    pub(super) fn point(&self, holder: u16) -> Option<u16> {
        let point = match &self.1 {
            None => usize::from(holder),
            Some(reshared) => 1 + reshared.holders.binary_search(&holder).ok()?,
        };
        (1..=self.0.verifiers.len()).contains(&point).then_some(point as u16)
    }

    pub(super) fn verifier(&self, holder: u16) -> Option<&[u8]> {
        Some(&self.0.verifiers[usize::from(self.point(holder)?) - 1])
    }

    /// `Δ`, the factorial of the number of holders.
    pub(super) fn delta(&self) -> Weight {
        (1..=self.0.verifiers.len() as u64).fold(Weight::ONE, times)
    }

    /// `x`, the digest as EMSA-PKCS1-v1_5 encodes it. Its first byte is zero, so it is below `n`.
    pub(super) fn encode(&self, digest: &[u8; 32]) -> Vec<u8> {
        let padding = vec![0xff; self.modulus().len() - 3 - DIGEST_INFO.len() - digest.len()];
        [&[0, 1][..], &padding, &[0], DIGEST_INFO, digest].concat()
    }

    pub(super) fn ring(&self) -> Modulus<'_> {
        Modulus::new(self.modulus())
    }
}
