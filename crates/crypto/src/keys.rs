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
    #[error("expected a hexadecimal number")]
    NotHexNumber,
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

/// How signatures are made and checked. No file or message can choose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scheme {
    #[default]
    Ed25519,
    /// A hash that anyone could compute. It is for the simulator, whose adversaries do not.
    Pretend,
}

impl Scheme {
    #[must_use]
    pub fn verifies(self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        match self {
            Self::Ed25519 => key.verifies(digest, signature),
            Self::Pretend => *signature == pretence(key, digest),
        }
    }
}

fn pretence(key: &PublicKey, digest: &Digest) -> Signature {
    Signature { r: Digest::of("quorate/1 pretence", [key.0, digest.0].as_flattened()).0, s: key.0 }
}

/// The private half of a key. It is erased from memory when dropped.
#[derive(Clone)]
pub struct SecretKey(SigningKey, Scheme);

impl SecretKey {
    pub fn generate(entropy: &mut Entropy) -> Self {
        Self(SigningKey::from_bytes(&Zeroizing::new(entropy.bytes())), Scheme::Ed25519)
    }

    /// The same key, signing by `scheme`.
    #[must_use]
    pub fn under(self, scheme: Scheme) -> Self {
        Self(self.0, scheme)
    }

    /// A secret that only this key's holder can work out, and that says nothing about the key.
    pub fn derive(&self, purpose: &'static str) -> Digest {
        Digest::of(purpose, self.reveal().as_ref())
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// Signing is deterministic: a node that replays its journal repeats itself exactly.
    pub fn sign(&self, digest: &Digest) -> Signature {
        if self.1 == Scheme::Pretend {
            return pretence(&self.public(), digest);
        }
        let signature = self.0.sign(&digest.0);
        Signature { r: *signature.r_bytes(), s: *signature.s_bytes() }
    }

    /// The RFC 8032 seed, for the key file and for TLS.
    pub fn reveal(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.0.to_bytes())
    }
}

impl Serialize for SecretKey {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.reveal().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SecretKey {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let seed = Zeroizing::new(<[u8; 32]>::deserialize(deserializer)?);
        Ok(Self(SigningKey::from_bytes(&seed), Scheme::Ed25519))
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Ok(Self(SigningKey::from_bytes(&*parse_hex(text)?), Scheme::Ed25519))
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
    /// Whether anything can be signed under it, and only by one who has its secret.
    #[must_use]
    pub fn is_sound(&self) -> bool {
        VerifyingKey::from_bytes(&self.0).is_ok_and(|key| !key.is_weak())
    }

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
        Some(Self(*parse_hex(text)?)).filter(Self::is_sound).ok_or(KeyError::Invalid)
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

        let pretended = key.clone().under(Scheme::Pretend).sign(&digest);
        assert!(Scheme::Pretend.verifies(&key.public(), &digest, &pretended));
        assert!(!Scheme::Pretend.verifies(&other.public(), &digest, &pretended));
        assert!(!Scheme::default().verifies(&key.public(), &digest, &pretended));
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
