//! A secret scalar in Shamir's shares, on ristretto255: what the coin and the cipher have in common.
//!
//! A dealer picks a polynomial `f` and gives holder `i` the [`Secret`] `f(i)`. For some group element
//! `h`, holder `i` contributes the [`Share`] `f(i)·h`; a threshold of shares interpolates to `f(0)·h`,
//! and fewer say nothing about it. Each share carries a Chaum-Pedersen proof that it has the same
//! logarithm as the holder's [`Verifier`] `f(i)·G`, so a wrong share is recognised by itself and its
//! sender can be named.

use std::{collections::BTreeMap, fmt, str::FromStr};

use curve25519_dalek::{
    RistrettoPoint, Scalar, ristretto::CompressedRistretto, traits::VartimeMultiscalarMul,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Entropy, KeyError, Transcript, keys::parse_hex};

/// Deals secrets to holders `1..=holders`, of whom `threshold` must contribute each time.
pub fn deal(holders: u16, threshold: usize, entropy: &mut Entropy) -> Vec<Secret> {
    assert!((1..=usize::from(holders)).contains(&threshold));
    let coefficients: Zeroizing<Vec<Scalar>> =
        Zeroizing::new((0..threshold).map(|_| scalar(&entropy.next())).collect());
    let evaluate = |x: Scalar| coefficients.iter().rev().fold(Scalar::ZERO, |sum, c| sum * x + c);
    (1..=holders).map(|holder| Secret::new(evaluate(Scalar::from(holder)))).collect()
}

/// Lagrange's weights, by which these holders' values sum to the value at zero.
pub(crate) fn weights<T>(holders: &BTreeMap<u16, T>) -> Vec<Scalar> {
    let weight_at_zero = |holder: &u16| {
        let others = holders.keys().filter(|other| *other != holder).map(|x| Scalar::from(*x));
        let (above, below) = others.fold((Scalar::ONE, Scalar::ONE), |(above, below), x| {
            (above * x, below * (x - Scalar::from(*holder)))
        });
        above * below.invert()
    };
    holders.keys().map(weight_at_zero).collect()
}

/// `f(0)·h`, from a threshold of points `f(i)·h` by holder number. None if one is not a point.
pub(crate) fn interpolate(points: &BTreeMap<u16, CompressedRistretto>) -> Option<RistrettoPoint> {
    RistrettoPoint::optional_multiscalar_mul(
        weights(points),
        points.values().map(CompressedRistretto::decompress),
    )
}

/// `f(0)·h`, from a threshold of *verified* shares by holder number.
pub(crate) fn combine(shares: &BTreeMap<u16, Share>) -> RistrettoPoint {
    let points = shares.iter().map(|(holder, share)| (*holder, share.point));
    interpolate(&points.collect()).expect("the shares were verified")
}

/// One holder's secret. It is erased from memory when dropped.
#[derive(Clone)]
pub struct Secret {
    pub(crate) secret: Zeroizing<Scalar>,
    public: Verifier,
}

impl Secret {
    pub fn generate(entropy: &mut Entropy) -> Self {
        Self::new(scalar(&entropy.next()))
    }

    pub(crate) fn new(secret: Scalar) -> Self {
        let public = Verifier(RistrettoPoint::mul_base(&secret).compress());
        Self { secret: Zeroizing::new(secret), public }
    }

    pub fn public(&self) -> Verifier {
        self.public
    }

    /// The same each time it is asked for. `name` must determine `base`.
    pub(crate) fn share(&self, name: &[u8; 32], base: RistrettoPoint) -> Share {
        let point = (base * *self.secret).compress();
        // As in Ed25519, the nonce is a hash of the secret and of all that the proof is about.
        let nonce = Zeroizing::new(scalar(
            Transcript::new("quorate/1 share nonce").field(self.secret.as_bytes()).field(name),
        ));
        let commitments = [RistrettoPoint::mul_base(&nonce), base * *nonce];
        let challenge = challenge(name, &self.public, &point, commitments);
        Share { point, challenge, response: *nonce + challenge * *self.secret }
    }

    /// The secret's bytes, for the key file.
    pub fn reveal(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.secret.to_bytes())
    }
}

impl Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.secret.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Scalar::deserialize(deserializer).map(Self::new)
    }
}

impl FromStr for Secret {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let secret = Scalar::from_canonical_bytes(*parse_hex(text)?);
        Option::from(secret).map(Self::new).ok_or(KeyError::Invalid)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret({})", self.public)
    }
}

/// The public key against which one holder's shares are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verifier(pub(crate) CompressedRistretto);

impl Verifier {
    /// Whether it is a point at all, which decoding does not check.
    #[must_use]
    pub fn is_well_formed(&self) -> bool {
        self.0.decompress().is_some()
    }

    pub(crate) fn verifies(&self, name: &[u8; 32], base: RistrettoPoint, share: &Share) -> bool {
        let (Some(key), Some(point)) = (self.0.decompress(), share.point.decompress()) else {
            return false;
        };
        let (back, response) = (-share.challenge, share.response);
        let commitments = [
            RistrettoPoint::vartime_double_scalar_mul_basepoint(&back, &key, &response),
            RistrettoPoint::vartime_multiscalar_mul([back, response], [point, base]),
        ];
        challenge(name, self, &share.point, commitments) == share.challenge
    }
}

impl FromStr for Verifier {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let point = CompressedRistretto(*parse_hex(text)?);
        point.decompress().map(|_| Self(point)).ok_or(KeyError::Invalid)
    }
}

impl fmt::Display for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0.as_bytes()))
    }
}

/// One holder's contribution to one coin or one decryption, with the proof that it is right.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub(crate) point: CompressedRistretto,
    challenge: Scalar,
    response: Scalar,
}

impl Share {
    /// A share that is well formed but wrong, for a faulty node in a test to send.
    #[doc(hidden)]
    #[must_use]
    pub fn spoiled(self) -> Self {
        Self { point: RistrettoPoint::mul_base(&self.challenge).compress(), ..self }
    }
}

impl fmt::Debug for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.point.as_bytes()[..2]))
    }
}

pub(crate) fn scalar(transcript: &Transcript) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&transcript.wide())
}

fn challenge(
    name: &[u8; 32],
    key: &Verifier,
    share: &CompressedRistretto,
    commitments: [RistrettoPoint; 2],
) -> Scalar {
    let mut transcript = Transcript::new("quorate/1 share challenge");
    transcript.field(name).field(key.0.as_bytes()).field(share.as_bytes());
    for commitment in commitments {
        transcript.field(commitment.compress().as_bytes());
    }
    scalar(&transcript)
}
