//! Passing a key to other holders, or to the same ones anew, without ever assembling it.
//!
//! Nobody knows the group's order, so this is Desmedt and Jajodia's redistribution over the integers,
//! with Feldman's commitments as Frankel, Gemmell, MacKenzie and Yung use them. Done plainly, each
//! dealing must be longer than the share that it hides, and shares grow for ever. So, as in Rabin's
//! proactive RSA, a holder deals a random number of fixed length, and publishes what is left over.
//!
//! 1. **Deal.** Holder `i` picks a polynomial `Uᵢ` with random coefficients. It publishes `v` to the
//!    power of each, and the *masked share* `rᵢ = sᵢ + Δ·Uᵢ(0)`. New holder `j` gets the *piece* `Uᵢ(j)`.
//! 2. **Check.** The commitments show that the piece lies on `Uᵢ`, and that `rᵢ` hides the right `sᵢ`.
//! 3. **Combine.** With the weights `λᵢ` of a threshold of dealers, `Σλᵢsᵢ` is `Δ` times the secret.
//!    So `Σλᵢrᵢ / Δ - ΣλᵢUᵢ(j)` is a share of that same secret, whose length depends only on the pieces'.
//!
//! The dealer's first shares are reduced modulo the order, so for them `Δ` does not divide the sum.
//! They are masked with `Uᵢ(0)` alone, and the secret is `Δ·d` from then on: the key's *scale*.
//!
//! Sharing over the integers hides the secret but for its residues modulo powers of `Δ`. That is the
//! same few bits after any number of handovers, and it is why there can be only so many holders.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    KeyShare, PublicKey,
    integer::{self, Integer},
    inverse::invert,
    key::{Parts, Reshared, Weight},
    number::{Number, small},
};
use crate::Entropy;

/// Before a handover, and after it. It keeps `Δ` and the weights within a word.
pub const MAX_RESHARED_HOLDERS: usize = 16;
const MAX_THRESHOLD: usize = 6;

/// How much longer than the modulus a coefficient is, so as to drown any multiple of `d` that occurs.
const COEFFICIENT_EXTRA_BYTES: usize = 32;
/// With room for the powers of a holder's point, and for a sign.
const PIECE_EXTRA_BYTES: usize = COEFFICIENT_EXTRA_BYTES + 3;
/// A faulty dealer's `U(0)` can be so much longer than the pieces that it has given.
const REACH_BYTES: usize = 3;
/// No share is longer than the modulus by more.
pub(super) const SHARE_EXTRA_BYTES: usize = PIECE_EXTRA_BYTES + REACH_BYTES + 10;

/// The public part of one holder's dealing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    masked: Number,
    commitments: Vec<Number>,
}

/// What one new holder gets of a dealing. It is erased from memory when dropped.
#[derive(Clone)]
pub struct Piece(Zeroizing<Vec<u8>>);

impl KeyShare {
    /// Returns a piece for each of so many holders, in their order. None if the key cannot
    /// [be handed](PublicKey::can_be_handed) to them, or this is no share of it.
    pub fn hand_over(
        &self,
        key: &PublicKey,
        holders: usize,
        threshold: usize,
        entropy: &mut Entropy,
    ) -> Option<(Handover, Vec<Piece>)> {
        (key.can_be_handed(holders, threshold) && self.0.len() == key.share_bytes())
            .then_some(())?;
        let (length, ring) = (key.modulus().len(), key.ring());
        let coefficients: Vec<_> = (0..threshold)
            .map(|_| entropy.next().expand(length + COEFFICIENT_EXTRA_BYTES))
            .collect();
        let piece = |point: u64| {
            let step = |sum: Integer, it: &Zeroizing<Vec<u8>>| {
                sum.times(point).plus(&Integer::unsigned(it))
            };
            let value = coefficients.iter().rev().fold(Integer::unsigned(&[]), step);
            value.to_signed(length + PIECE_EXTRA_BYTES).map(Piece)
        };
        let (is_negative, magnitude) = self.split(key);
        let mask = Integer::unsigned(&coefficients[0]).times(key.stride());
        let masked = Integer::unsigned(&magnitude).negated_if(is_negative).plus(&mask);
        let handover = Handover {
            masked: Number(masked.to_signed(key.masked_bytes())?.to_vec()),
            commitments: coefficients
                .iter()
                .map(|it| Number(ring.pow_secret(&key.0.base, it)))
                .collect(),
        };
        Some((handover, (1..=holders as u64).map(piece).collect::<Option<_>>()?))
    }
}

fn word(weight: Weight) -> u64 {
    let bytes = weight.to_be_bytes();
    u64::from_be_bytes(*bytes.last_chunk().expect("a weight is several words"))
}

impl PublicKey {
    #[must_use]
    pub fn can_be_handed(&self, holders: usize, threshold: usize) -> bool {
        self.0.verifiers.len().max(holders) <= MAX_RESHARED_HOLDERS
            && self.threshold() <= MAX_THRESHOLD
            && (1..=holders.min(MAX_THRESHOLD)).contains(&threshold)
    }

    /// What a mask is a multiple of.
    fn stride(&self) -> u64 {
        if self.1.is_some() { word(self.delta()) } else { 1 }
    }

    fn masked_bytes(&self) -> usize {
        self.modulus().len() + SHARE_EXTRA_BYTES + 1
    }

    /// Check this before anything else is done with a handover. It only compares bytes.
    #[must_use]
    pub fn has_shape(&self, handover: &Handover, threshold: usize) -> bool {
        handover.masked.len() == self.masked_bytes()
            && handover.commitments.len() == threshold
            && handover.commitments.iter().all(|it| self.is_in_range(it))
    }

    /// Whether the handover is of `dealer`'s share, and this its piece for the new holder of that rank.
    #[must_use]
    pub fn verifies_piece(
        &self,
        dealer: u16,
        handover: &Handover,
        rank: usize,
        piece: &Piece,
    ) -> bool {
        let (ring, base) = (self.ring(), &self.0.base);
        let mask = ring.pow_public(&handover.commitments[0], &self.stride().to_be_bytes());
        let masked = self.verifier(dealer).map(|verifier| ring.mul(verifier, &mask));
        piece.0.len() == self.modulus().len() + PIECE_EXTRA_BYTES
            && ring.pow_secret(base, &piece.0) == self.committed_at(handover, rank)
            && masked.is_some_and(|masked| self.raise_base(&handover.masked) == Some(masked))
    }

    /// `v` to the power of a piece, by Horner's rule.
    fn committed_at(&self, handover: &Handover, rank: usize) -> Vec<u8> {
        let (ring, point) = (self.ring(), (rank as u64 + 1).to_be_bytes());
        let step = |power: Vec<u8>, it: &Number| ring.mul(&ring.pow_public(&power, &point), it);
        handover.commitments.iter().rev().fold(small(1, self.modulus().len()), step)
    }

    fn raise_base(&self, signed: &[u8]) -> Option<Vec<u8>> {
        let (is_negative, magnitude) = integer::split(signed);
        let power = self.ring().pow_public(&self.0.base, &magnitude);
        if is_negative { invert(&power, self.modulus()) } else { Some(power) }
    }

    fn terms(&self, dealt: &BTreeMap<u16, &Handover>) -> Option<Terms> {
        let weights = self.weights(dealt).filter(|it| it.len() == self.threshold())?;
        let weights: Vec<_> = weights.into_iter().map(|it| (it.0, word(it.1))).collect();
        let masked = dealt.values().map(|it| Integer::signed(&it.masked));
        let total: u128 = weights.iter().map(|it| u128::from(it.1)).sum();
        let growth = (total.ilog2() as usize + 1).div_ceil(8);
        Some(Terms {
            offset: weighted_sum(&weights, masked).over(self.stride())?,
            share_bytes: self.modulus().len() + PIECE_EXTRA_BYTES + REACH_BYTES + growth + 1,
            weights,
        })
    }

    /// The same key as these `holders` have it, from exactly a threshold of handovers by dealer.
    pub fn handed_over(&self, dealt: &BTreeMap<u16, &Handover>, holders: &[u16]) -> Option<Self> {
        let (terms, ring) = (self.terms(dealt)?, self.ring());
        let offset = self.raise_base(&terms.offset.to_signed(self.masked_bytes() + 16)?)?;
        let verifier = |rank| {
            let (mut above, mut below) = (offset.clone(), small(1, offset.len()));
            for ((is_negative, weight), handover) in terms.weights.iter().zip(dealt.values()) {
                let power =
                    ring.pow_public(&self.committed_at(handover, rank), &weight.to_be_bytes());
                let side = if *is_negative { &mut above } else { &mut below };
                *side = ring.mul(side, &power);
            }
            let verifier = ring.mul(&above, &invert(&below, self.modulus())?);
            self.is_in_range(&verifier).then_some(Number(verifier))
        };
        let parts = Parts {
            threshold: dealt.values().next()?.commitments.len(),
            verifiers: (0..holders.len()).map(verifier).collect::<Option<_>>()?,
            ..self.0.clone()
        };
        let scale = self.1.as_ref().map_or(word(self.delta()), |it| it.scale);
        let reshared =
            Reshared { holders: holders.to_vec(), scale, share_bytes: terms.share_bytes };
        Some(Self(parts, Some(reshared)))
    }

    /// A new holder's share, from its *verified* piece of each of those handovers, in their order.
    pub fn inherit(&self, dealt: &BTreeMap<u16, &Handover>, pieces: &[&Piece]) -> Option<KeyShare> {
        let terms = self.terms(dealt)?;
        let masks = weighted_sum(&terms.weights, pieces.iter().map(|it| Integer::unsigned(&it.0)));
        terms.offset.plus(&masks.negated_if(true)).to_signed(terms.share_bytes).map(KeyShare)
    }
}

impl PublicKey {
    /// A whole handover in one place, which sees as much as a dealer does. `shares` are at least a
    /// threshold, and [fit](Self::fits). Returns the key, and the new shares in the holders' order.
    pub fn pass_on(
        &self,
        shares: &BTreeMap<u16, KeyShare>,
        holders: &[u16],
        threshold: usize,
        entropy: &mut Entropy,
    ) -> Option<(Self, Vec<KeyShare>)> {
        let deal = |(dealer, share): (&u16, &KeyShare)| {
            Some((*dealer, share.hand_over(self, holders.len(), threshold, entropy)?))
        };
        let dealings: BTreeMap<_, _> =
            shares.iter().take(self.threshold()).map(deal).collect::<Option<_>>()?;
        let public = dealings.iter().map(|(dealer, it)| (*dealer, &it.0)).collect();
        let inherit = |rank: usize| {
            self.inherit(&public, &Vec::from_iter(dealings.values().map(|it| &it.1[rank])))
        };
        Some((
            self.handed_over(&public, holders)?,
            (0..holders.len()).map(inherit).collect::<Option<_>>()?,
        ))
    }
}

/// What follows from the public parts of a threshold of handovers.
struct Terms {
    weights: Vec<(bool, u64)>,
    /// `Σλᵢrᵢ / Δ`.
    offset: Integer,
    share_bytes: usize,
}

fn weighted_sum(weights: &[(bool, u64)], values: impl Iterator<Item = Integer>) -> Integer {
    let terms = values.zip(weights).map(|(value, it)| value.times(it.1).negated_if(it.0));
    terms.fold(Integer::unsigned(&[]), |sum, term| sum.plus(&term))
}

impl Serialize for Piece {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Piece {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|bytes| Self(Zeroizing::new(bytes)))
    }
}

impl fmt::Debug for Piece {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Piece(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rsa::tests::{DIGEST, PRIMES_256, dealt, entropy, reencoded};

    type Holding = (PublicKey, BTreeMap<u16, KeyShare>);

    fn first(holders: u16, threshold: usize) -> Holding {
        let (key, shares) = dealt(PRIMES_256, holders, threshold);
        (key, (1..).zip(shares).collect())
    }

    /// The dealers are the last ones, whose weights are the largest.
    fn pass(
        (key, shares): &Holding,
        holders: &[u16],
        threshold: usize,
        entropy: &mut Entropy,
    ) -> Holding {
        let dealers = shares.iter().rev().take(key.threshold());
        let deal = |(dealer, share): (&u16, &KeyShare)| {
            (*dealer, share.hand_over(key, holders.len(), threshold, entropy).unwrap())
        };
        let dealings: BTreeMap<_, _> = dealers.map(deal).collect();
        let public = dealings.iter().map(|(dealer, it)| (*dealer, &it.0)).collect();
        let next = key.handed_over(&public, holders).unwrap();
        let inherit = |(rank, holder): (usize, &u16)| {
            for (dealer, (handover, pieces)) in &dealings {
                assert!(key.has_shape(handover, threshold));
                assert!(key.verifies_piece(*dealer, handover, rank, &pieces[rank]));
            }
            let pieces: Vec<_> = dealings.values().map(|it| &it.1[rank]).collect();
            let share = key.inherit(&public, &pieces).unwrap();
            assert!(next.fits(*holder, &share));
            (*holder, reencoded(&share).unwrap())
        };
        let shares = holders.iter().enumerate().map(inherit).collect();
        (reencoded(&next).unwrap(), shares)
    }

    fn signature((key, shares): &Holding) -> Option<Vec<u8>> {
        let sign = |(holder, secret): (&u16, &KeyShare)| {
            let share = secret.sign(key, DIGEST);
            let proof = secret.prove(key, *holder, DIGEST, &share);
            assert!(key.verifies_share(*holder, DIGEST, &share, &proof));
            (*holder, share)
        };
        key.combine(DIGEST, &shares.iter().rev().take(key.threshold()).map(sign).collect())
    }

    #[test]
    fn a_key_signs_alike_through_every_kind_of_change() {
        let (sixteen, mut entropy) = (Vec::from_iter(100..116), entropy());
        let changes: [(&[u16], usize); 7] = [
            (&[1, 2, 3, 4], 2),
            (&[2, 3, 5, 6, 7, 8, 900], 3),
            (&sixteen, 6),
            (&sixteen, 6),
            (&[5, 6, 7], 1),
            (&[9], 1),
            (&[9, 10, 11, 12], 2),
        ];
        for (holders, threshold) in [(1, 1), (4, 2), (7, 3), (16, 6)] {
            let mut holding = first(holders, threshold);
            let expected = signature(&holding).unwrap();
            for (holders, threshold) in changes {
                holding = pass(&holding, holders, threshold, &mut entropy);
                assert_eq!(signature(&holding).as_ref(), Some(&expected));
            }
        }
        assert!(!first(17, 2).0.can_be_handed(4, 2) && !first(4, 2).0.can_be_handed(17, 2));
    }

    #[test]
    fn shares_are_no_longer_after_a_hundred_handovers_than_after_one() {
        let mut entropy = entropy();
        let mut holding = pass(&first(4, 2), &[1, 2, 3, 4], 2, &mut entropy);
        let length = holding.0.share_bytes();
        (0..99).for_each(|_| holding = pass(&holding, &[1, 2, 3, 4], 2, &mut entropy));
        assert_eq!((holding.0.share_bytes(), length), (length, 64 + 40));
        assert_eq!(signature(&holding), signature(&first(4, 2)));
    }

    #[test]
    fn b_shares_from_before_and_b_from_after_sign_nothing() {
        let (everyone, mut entropy) = ([1, 2, 3, 4, 5, 6, 7], entropy());
        let dealt = first(7, 3);
        let once = pass(&dealt, &everyone, 3, &mut entropy);
        let twice = pass(&once, &everyone, 3, &mut entropy);
        for (before, after) in [(&dealt, &once), (&once, &twice)] {
            let stolen = [(before, 1), (before, 2), (after, 3), (after, 4)];
            let stolen =
                stolen.map(|((key, shares), holder)| (holder, shares[&holder].sign(key, DIGEST)));
            for left_out in 1..=4 {
                let shares = stolen.iter().filter(|it| it.0 != left_out).cloned().collect();
                assert_eq!([before, after].map(|it| it.0.combine(DIGEST, &shares)), [None, None]);
            }
        }
    }

    #[test]
    fn a_wrong_piece_and_a_handover_of_another_share_are_recognised() {
        let mut entropy = entropy();
        for (key, shares) in [first(4, 2), pass(&first(4, 2), &[1, 2, 3, 4], 2, &mut entropy)] {
            let (handover, pieces) = shares[&2].hand_over(&key, 4, 2, &mut entropy).unwrap();
            assert!(key.verifies_piece(2, &handover, 0, &pieces[0]));
            assert!(!key.verifies_piece(2, &handover, 0, &pieces[1]));
            assert!(!key.verifies_piece(3, &handover, 0, &pieces[0]));
            let padded = Piece(Zeroizing::new([&[0], &pieces[0].0[..]].concat()));
            assert!(!key.verifies_piece(2, &handover, 0, &padded));
            let mut bent = handover.clone();
            bent.masked.0[70] ^= 1;
            assert!(!key.verifies_piece(2, &bent, 0, &pieces[0]));
            bent.commitments[1].0.fill(0xff);
            assert!(!key.has_shape(&bent, 2) && !key.has_shape(&handover, 3));
        }
    }
}
