//! Ed25519 keys for nodes and clients.
//!
//! There is one verification rule, for a signature alone or in a [`batch`](crate::batch). Rules that differ on
//! borderline signatures would let a client make two honest nodes disagree about a block. The equation
//! holds with the cofactor, as RFC 8032 allows, all encodings are canonical, and neither the key nor the
//! signature's point has small order. aws-lc is quicker for one signature, and what it accepts without
//! the cofactor holds with it. So it is asked first, and only its refusals are looked into.

use std::{
    fmt,
    str::FromStr,
    sync::{Arc, LazyLock},
};

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use curve25519_dalek::{constants::EIGHT_TORSION, edwards::CompressedEdwardsY};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Digest, Entropy, batch};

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
pub struct SecretKey {
    seed: Zeroizing<[u8; 32]>,
    pair: Arc<Ed25519KeyPair>,
    scheme: Scheme,
}

impl SecretKey {
    fn from_seed(seed: Zeroizing<[u8; 32]>) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&*seed).expect("any 32 bytes are a seed");
        Self { seed, pair: Arc::new(pair), scheme: Scheme::Ed25519 }
    }

    pub fn generate(entropy: &mut Entropy) -> Self {
        Self::from_seed(Zeroizing::new(entropy.bytes()))
    }

    /// The same key, signing by `scheme`.
    #[must_use]
    pub fn under(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }

    /// A secret that only this key's holder can work out, and that says nothing about the key.
    pub fn derive(&self, purpose: &'static str) -> Digest {
        Digest::of(purpose, self.reveal().as_ref())
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.pair.public_key().as_ref().try_into().expect("a key has 32 bytes"))
    }

    /// Signing is deterministic: a node that replays its journal repeats itself exactly.
    pub fn sign(&self, digest: &Digest) -> Signature {
        if self.scheme == Scheme::Pretend {
            return pretence(&self.public(), digest);
        }
        let signature = self.pair.sign(&digest.0);
        let (halves, _) = signature.as_ref().as_chunks();
        Signature { r: halves[0], s: halves[1] }
    }

    /// The RFC 8032 seed, for the key file and for TLS.
    pub fn reveal(&self) -> Zeroizing<[u8; 32]> {
        self.seed.clone()
    }
}

impl Serialize for SecretKey {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.reveal().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SecretKey {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::from_seed(Zeroizing::new(<[u8; 32]>::deserialize(deserializer)?)))
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        parse_hex(text).map(Self::from_seed)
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
        is_ordinary(self.0) && CompressedEdwardsY(self.0).decompress().is_some()
    }

    #[must_use]
    pub fn verifies(&self, digest: &Digest, signature: &Signature) -> bool {
        let (key, halves) = (UnparsedPublicKey::new(&ED25519, self.0), [signature.r, signature.s]);
        is_ordinary(self.0)
            && is_ordinary(signature.r)
            && (key.verify(&digest.0, halves.as_flattened()).is_ok()
                || batch::all_verify(&[(*signature, *digest, *self)]))
    }
}

/// Whether a point's y coordinate is below the prime, and is not that of a point of small order.
pub(crate) fn is_ordinary(point: [u8; 32]) -> bool {
    fn y_of(mut point: [u8; 32]) -> [u8; 32] {
        point[31] &= 0x7f;
        point
    }
    static SMALL: LazyLock<[[u8; 32]; 8]> =
        LazyLock::new(|| EIGHT_TORSION.map(|point| y_of(point.compress().0)));
    let y = y_of(point);
    let is_reduced = y[0] < 0xed || y[1..31] != [0xff; 30] || y[31] < 0x7f;
    is_reduced && !SMALL.contains(&y)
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
    pub(crate) r: [u8; 32],
    pub(crate) s: [u8; 32],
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

    /// Keys and nonces with a part of small order, which rules differ on, and sums that are not reduced.
    #[test]
    fn borderline_signatures_are_judged_alike_alone_and_in_any_batch() {
        use aws_lc_rs::digest::{SHA512, digest};
        use curve25519_dalek::{EdwardsPoint, Scalar};

        let (mut verdicts, mut entropy) = ([0; 2], Entropy::from_seed([2; 32]));
        let plain = SecretKey::generate(&mut entropy);
        for case in 0..4 * 64 * 4_usize {
            let [secret, nonce] = [case & 1, case >> 1 & 1].map(|it| Scalar::from(77 * it as u8));
            let [key, r] = [(secret, case >> 2), (nonce, case >> 5)].map(|(it, part)| {
                (EdwardsPoint::mul_base(&it) + EIGHT_TORSION[part % 8]).compress().0
            });
            let message = Digest([(case >> 8) as u8; 32]);
            let hash = digest(&SHA512, [r, key, message.0].as_flattened());
            let challenge = Scalar::from_bytes_mod_order_wide(hash.as_ref().try_into().unwrap());
            let s = (nonce + challenge * secret).to_bytes();
            let (mut unreduced, mut carry) = (s, 1);
            for (byte, order) in unreduced.iter_mut().zip((-Scalar::ONE).to_bytes()) {
                let sum = u16::from(*byte) + u16::from(order) + carry;
                (*byte, carry) = (sum as u8, sum >> 8);
            }
            for (s, is_reduced) in [(s, true), (unreduced, false)] {
                let (holds, signature) = (is_reduced && case & 3 == 3, Signature { r, s });
                assert_eq!(PublicKey(key).verifies(&message, &signature), holds, "{case}");
                let other = Digest(entropy.bytes());
                let both = [
                    (plain.sign(&other), other, plain.public()),
                    (signature, message, PublicKey(key)),
                ];
                assert_eq!(batch::all_verify(&both), holds, "{case}");
                let theirs = ed25519_dalek::VerifyingKey::from_bytes(&key).unwrap();
                let theirs = theirs
                    .verify_strict(&message.0, &ed25519_dalek::Signature::from_components(r, s));
                assert!(holds || theirs.is_err(), "{case}");
                verdicts[usize::from(theirs.is_ok())] += usize::from(holds);
            }
        }
        assert!(verdicts[0] > 16 && verdicts[1] > 16, "the strict rule takes some: {verdicts:?}");
    }

    #[test]
    fn a_coordinate_that_is_not_reduced_is_refused() {
        let y = |low| std::array::from_fn(|index| if index == 0 { low } else { 0xff });
        assert!(is_ordinary(y(0xeb)) && (0xec..=0xff).all(|low| !is_ordinary(y(low))));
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
