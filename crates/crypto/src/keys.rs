//! Ed25519 keys for nodes and clients.
//!
//! There is one verification rule, the strict one, and no batch verification. Rules that differ
//! on borderline signatures would let a client make two honest nodes disagree about a block.

use std::{fmt, str::FromStr};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Digest, Entropy};

/// Why some text is not a key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("expected 64 hexadecimal digits")]
    NotHex,
    #[error("these digits are not a valid key")]
    Invalid,
}

pub(crate) fn parse_hex(text: &str) -> Result<Zeroizing<[u8; 32]>, KeyError> {
    let mut bytes = Zeroizing::new([0; 32]);
    hex::decode_to_slice(text.trim(), bytes.as_mut()).map_err(|_| KeyError::NotHex)?;
    Ok(bytes)
}

impl FromStr for Digest {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Ok(Self(*parse_hex(text)?))
    }
}

/// The private half of a key. It is erased from memory when dropped.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    pub fn generate(entropy: &mut Entropy) -> Self {
        Self(SigningKey::from_bytes(&Zeroizing::new(entropy.bytes())))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// Signing is deterministic: a node that replays its journal repeats itself exactly.
    pub fn sign(&self, digest: &Digest) -> Signature {
        let signature = self.0.sign(&digest.0);
        Signature { r: *signature.r_bytes(), s: *signature.s_bytes() }
    }

    /// The RFC 8032 seed, for the key file and for TLS.
    pub fn reveal(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.0.to_bytes())
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Ok(Self(SigningKey::from_bytes(&*parse_hex(text)?)))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({:?})", self.public())
    }
}

/// The public half of a key. Any 32 bytes can be held; a malformed key verifies nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    #[must_use]
    pub fn verifies(&self, digest: &Digest, signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_components(signature.r, signature.s);
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(&digest.0, &signature).is_ok())
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let bytes = *parse_hex(text)?;
        match VerifyingKey::from_bytes(&bytes) {
            Ok(key) if !key.is_weak() => Ok(Self(bytes)),
            _ => Err(KeyError::Invalid),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..4]))
    }
}

/// An Ed25519 signature. The default one verifies under no key.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Signature {
    r: [u8; 32],
    s: [u8; 32],
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.r[..2]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_holds_for_one_key_and_one_digest() {
        let mut entropy = Entropy::from_seed([1; 32]);
        let (key, other) = (SecretKey::generate(&mut entropy), SecretKey::generate(&mut entropy));
        let digest = Digest::of("test", b"a");
        let signature = key.sign(&digest);
        assert!(key.public().verifies(&digest, &signature));
        assert!(!key.public().verifies(&Digest::of("test", b"b"), &signature));
        assert!(!other.public().verifies(&digest, &signature));
    }

    #[test]
    fn the_identity_key_which_lax_rules_let_sign_anything_is_refused() {
        let mut identity = [0; 32];
        identity[0] = 1;
        let signature = Signature { r: identity, s: [0; 32] };
        assert!(!PublicKey(identity).verifies(&Digest::default(), &signature));
        assert_eq!(hex::encode(identity).parse::<PublicKey>(), Err(KeyError::Invalid));
    }
}
