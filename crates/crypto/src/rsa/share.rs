//! A holder's share of the key, and the shares of signatures that it makes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    MODULUS_BYTES, PublicKey,
    handover::SHARE_EXTRA_BYTES,
    integer,
    inverse::invert,
    key::times,
    number::{Number, parse_secret},
};
use crate::KeyError;

/// One holder's secret. It is erased from memory when dropped.
///
/// It is always padded to one length for its key, since an exponentiation's time reveals the
/// exponent's length. Use it only with the key that it was dealt for: under a modulus of an
/// adversary's choosing, a signature share would give the secret away.
#[derive(Clone)]
pub struct KeyShare(pub(super) Zeroizing<Vec<u8>>);

impl KeyShare {
    fn new(bytes: Zeroizing<Vec<u8>>) -> Option<Self> {
        let lengths = *MODULUS_BYTES.start()..=MODULUS_BYTES.end() + SHARE_EXTRA_BYTES;
        lengths.contains(&bytes.len()).then_some(Self(bytes))
    }

    /// This holder's share of the signature on the message whose SHA-256 is `digest`.
    pub fn sign(&self, key: &PublicKey, digest: &[u8; 32]) -> SignatureShare {
        let ring = key.ring();
        let base = ring.pow_public(&key.encode(digest), &times(key.delta(), 2u8).to_be_bytes());
        SignatureShare(Number(self.raise(key, &base)))
    }

    /// Whether it is negative, and its magnitude. The sign shows in the time taken, but it is that of
    /// a random mask and not of the key.
    pub(super) fn split(&self, key: &PublicKey) -> (bool, Zeroizing<Vec<u8>>) {
        if key.1.is_some() { integer::split(&self.0) } else { (false, self.0.clone()) }
    }

    pub(super) fn raise(&self, key: &PublicKey, base: &[u8]) -> Vec<u8> {
        let (is_negative, magnitude) = self.split(key);
        let inverse = is_negative.then(|| invert(base, key.modulus())).flatten();
        key.ring().pow_secret(inverse.as_deref().unwrap_or(base), &magnitude)
    }

    /// The secret's bytes, for the key file.
    pub fn reveal(&self) -> Zeroizing<Vec<u8>> {
        self.0.clone()
    }
}

impl FromStr for KeyShare {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Self::new(parse_secret(text.trim())?).ok_or(KeyError::Invalid)
    }
}

impl Serialize for KeyShare {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for KeyShare {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let share = Self::new(Zeroizing::new(Vec::deserialize(deserializer)?));
        share.ok_or_else(|| serde::de::Error::custom("not a share of an RSA key"))
    }
}

impl fmt::Debug for KeyShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("KeyShare(..)")
    }
}

/// One holder's contribution to one signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignatureShare(pub(super) Number);

impl SignatureShare {
    /// A share that is well formed but wrong, for a faulty node in a test to send.
    #[doc(hidden)]
    #[must_use]
    pub fn spoiled(&self) -> Self {
        let mut bytes = self.0.to_vec();
        if let [first, .., last] = &mut bytes[..] {
            // This is below any modulus of its length, and is not zero.
            (*first, *last) = (0, last.checked_add(1).unwrap_or(1));
        }
        Self(Number(bytes))
    }
}
