//! Big numbers as big-endian bytes, which is how they are stored, sent and given to aws-lc.

use std::{fmt, ops::Deref};

use crypto_bigint::BoxedUint;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

use super::{MODULUS_BYTES, handover::SHARE_EXTRA_BYTES, proof::RESPONSE_EXTRA_BYTES};
use crate::KeyError;

/// The longest number there is: the response in a proof under the largest key.
const MAX_BYTES: usize = *MODULUS_BYTES.end() + SHARE_EXTRA_BYTES + RESPONSE_EXTRA_BYTES;

/// A public number of bounded length. It is serialized as bytes, or as hex in a text format.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Number(pub(super) Vec<u8>);

impl Deref for Number {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self[..self.len().min(4)]))
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(&hex::encode(&self.0))
        } else {
            serializer.serialize_bytes(self)
        }
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_str(NumberVisitor)
        } else {
            deserializer.deserialize_bytes(NumberVisitor)
        }
    }
}

struct NumberVisitor;

impl de::Visitor<'_> for NumberVisitor {
    type Value = Number;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a number of at most {MAX_BYTES} bytes")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Number, E> {
        if bytes.len() > MAX_BYTES {
            return Err(E::invalid_length(bytes.len(), &self));
        }
        Ok(Number(bytes.to_vec()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Number, E> {
        self.visit_bytes(&hex::decode(text).map_err(E::custom)?)
    }
}

/// The precision comes from the number of bytes, so it says nothing about the value.
pub(super) fn from_bytes(bytes: &[u8]) -> Zeroizing<BoxedUint> {
    Zeroizing::new(BoxedUint::from_be_slice_truncated(bytes, 8 * bytes.len() as u32))
}

/// Exactly `length` bytes, in which the number must fit.
pub(super) fn to_bytes(number: &BoxedUint, length: usize) -> Zeroizing<Vec<u8>> {
    assert!(number.bit_width() as usize <= 8 * length);
    let limbs = Zeroizing::new(number.to_be_bytes());
    let mut bytes = Zeroizing::new(vec![0; length]);
    let common = length.min(limbs.len());
    bytes[length - common..].copy_from_slice(&limbs[limbs.len() - common..]);
    bytes
}

/// A one-byte value, padded to `length`.
pub(super) fn small(value: u8, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    bytes[length - 1] = value;
    bytes
}

/// Reads a secret from hex, keeping its leading zeros.
pub(super) fn parse_secret(digits: &str) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let mut bytes = Zeroizing::new(vec![0; digits.len() / 2]);
    hex::decode_to_slice(digits, &mut bytes).map_err(|_| KeyError::NotHexNumber)?;
    Ok(bytes)
}
