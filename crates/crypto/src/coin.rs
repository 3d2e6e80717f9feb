//! The threshold coin of Cachin, Kursawe and Shoup, on ristretto255.
//!
//! A dealer picks a polynomial `f` and gives holder `i` the secret `f(i)`. A coin's name hashes
//! to a group element `h`, and its value is the hash of `f(0)·h`. Holder `i` contributes the
//! share `f(i)·h`; a threshold of shares interpolates to the value, and fewer say nothing about
//! it. Each share carries a Chaum-Pedersen proof that it has the same logarithm as the holder's
//! public key `f(i)·G`, so a wrong share is recognised by itself and its sender can be named.

use std::{collections::BTreeMap, fmt, str::FromStr};

use curve25519_dalek::{
    RistrettoPoint, Scalar, ristretto::CompressedRistretto, traits::VartimeMultiscalarMul,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Digest, Entropy, KeyError, Transcript, keys::parse_hex};

/// Deals secrets to holders `1..=holders`, of whom `threshold` must contribute to each coin.
pub fn deal(holders: u16, threshold: usize, entropy: &mut Entropy) -> Vec<CoinSecret> {
    assert!((1..=usize::from(holders)).contains(&threshold));
    let coefficients: Zeroizing<Vec<Scalar>> =
        Zeroizing::new((0..threshold).map(|_| scalar(&entropy.next())).collect());
    let evaluate = |x: Scalar| coefficients.iter().rev().fold(Scalar::ZERO, |sum, c| sum * x + c);
    (1..=holders).map(|holder| CoinSecret::new(evaluate(Scalar::from(holder)))).collect()
}

/// The value of a coin, from a threshold of *verified* shares by holder number.
pub fn combine(shares: &BTreeMap<u16, CoinShare>) -> Digest {
    let weight_at_zero = |holder: u16| {
        let others = shares.keys().filter(|other| **other != holder).map(|x| Scalar::from(*x));
        let (above, below) = others.fold((Scalar::ONE, Scalar::ONE), |(above, below), x| {
            (above * x, below * (x - Scalar::from(holder)))
        });
        above * below.invert()
    };
    let value = RistrettoPoint::vartime_multiscalar_mul(
        shares.keys().map(|holder| weight_at_zero(*holder)),
        shares.values().map(|share| share.point.decompress().expect("the share was verified")),
    );
    Digest::of("quorate/1 coin value", value.compress().as_bytes())
}

/// One holder's secret. It is erased from memory when dropped.
#[derive(Clone)]
pub struct CoinSecret {
    secret: Zeroizing<Scalar>,
    public: CoinKey,
}

impl CoinSecret {
    fn new(secret: Scalar) -> Self {
        let public = CoinKey(RistrettoPoint::mul_base(&secret).compress());
        Self { secret: Zeroizing::new(secret), public }
    }

    pub fn public(&self) -> CoinKey {
        self.public
    }

    /// This holder's share of the named coin; the same each time it is asked for.
    pub fn share(&self, name: &Digest) -> CoinShare {
        let base = base_of(name);
        let point = (base * *self.secret).compress();
        // As in Ed25519, the nonce is a hash of the secret and of all that the proof is about.
        let nonce = Zeroizing::new(scalar(
            Transcript::new("quorate/1 coin nonce").field(self.secret.as_bytes()).field(&name.0),
        ));
        let commitments = [RistrettoPoint::mul_base(&nonce), base * *nonce];
        let challenge = challenge(name, &self.public, &point, commitments);
        CoinShare { point, challenge, response: *nonce + challenge * *self.secret }
    }

    /// The secret's bytes, for the key file.
    pub fn reveal(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.secret.to_bytes())
    }
}

impl FromStr for CoinSecret {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let secret = Scalar::from_canonical_bytes(*parse_hex(text)?);
        Option::from(secret).map(Self::new).ok_or(KeyError::Invalid)
    }
}

impl fmt::Debug for CoinSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CoinSecret({})", self.public)
    }
}

/// The public key against which one holder's shares are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoinKey(CompressedRistretto);

impl CoinKey {
    #[must_use]
    pub fn verifies(&self, name: &Digest, share: &CoinShare) -> bool {
        let (Some(key), Some(point)) = (self.0.decompress(), share.point.decompress()) else {
            return false;
        };
        let (back, response) = (-share.challenge, share.response);
        let commitments = [
            RistrettoPoint::vartime_double_scalar_mul_basepoint(&back, &key, &response),
            RistrettoPoint::vartime_multiscalar_mul([back, response], [point, base_of(name)]),
        ];
        challenge(name, self, &share.point, commitments) == share.challenge
    }
}

impl FromStr for CoinKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let point = CompressedRistretto(*parse_hex(text)?);
        point.decompress().map(|_| Self(point)).ok_or(KeyError::Invalid)
    }
}

impl fmt::Display for CoinKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0.as_bytes()))
    }
}

/// One holder's contribution to one coin, with the proof that it is right.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoinShare {
    point: CompressedRistretto,
    challenge: Scalar,
    response: Scalar,
}

impl fmt::Debug for CoinShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.point.as_bytes()[..2]))
    }
}

fn scalar(transcript: &Transcript) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&transcript.wide())
}

fn base_of(name: &Digest) -> RistrettoPoint {
    RistrettoPoint::from_uniform_bytes(
        &Transcript::new("quorate/1 coin base").field(&name.0).wide(),
    )
}

fn challenge(
    name: &Digest,
    key: &CoinKey,
    share: &CompressedRistretto,
    commitments: [RistrettoPoint; 2],
) -> Scalar {
    let mut transcript = Transcript::new("quorate/1 coin challenge");
    transcript.field(&name.0).field(key.0.as_bytes()).field(share.as_bytes());
    for commitment in commitments {
        transcript.field(commitment.compress().as_bytes());
    }
    scalar(&transcript)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn toss(secrets: &[CoinSecret], holders: &[u16], name: &Digest) -> Digest {
        combine(&holders.iter().map(|i| (*i, secrets[usize::from(*i) - 1].share(name))).collect())
    }

    #[test]
    fn every_threshold_of_holders_tosses_the_same_coin_and_fewer_do_not() {
        let secrets = deal(4, 3, &mut Entropy::from_seed([1; 32]));
        let name = Digest::of("test", b"coin");
        let value = toss(&secrets, &[1, 2, 3], &name);
        for holders in [&[1, 2, 4][..], &[1, 3, 4], &[2, 3, 4], &[1, 2, 3, 4]] {
            assert_eq!(toss(&secrets, holders, &name), value);
        }
        assert_ne!(toss(&secrets, &[1, 2], &name), value);
        assert_ne!(toss(&secrets, &[1, 2, 3], &Digest::of("test", b"other")), value);
    }

    #[test]
    fn a_share_verifies_only_for_its_holder_its_name_and_its_point() {
        let secrets = deal(4, 3, &mut Entropy::from_seed([2; 32]));
        let name = Digest::of("test", b"coin");
        let share = secrets[0].share(&name);
        let key = secrets[0].public();
        assert!(key.verifies(&name, &share));
        assert!(!secrets[1].public().verifies(&name, &share));
        assert!(!key.verifies(&Digest::of("test", b"other"), &share));
        assert!(!key.verifies(&name, &CoinShare { point: secrets[1].share(&name).point, ..share }));
        assert!(
            !key.verifies(&name, &CoinShare { point: CompressedRistretto([255; 32]), ..share })
        );
    }
}
