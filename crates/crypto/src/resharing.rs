//! Passing a [shared](crate::sharing) secret to other holders, without ever assembling it.
//!
//! This is Desmedt and Jajodia's redistribution, made verifiable with Feldman's commitments as by
//! Wong, Wang and Wing. Each old holder deals its own share. Lagrange's weights, applied to a
//! threshold of such dealings, give a new sharing of the same secret that is independent of the old.
//! If the dealers start from random secrets instead, it is Pedersen's generation of a key.
//!
//! A dealing is a polynomial `φ(x, y)` in two variables, as in the high-threshold scheme of
//! Kokoris-Kogias, Malkhi and Spiegelman. Holder `j` gets its share `φ(j, 0)` and the *column*
//! `φ(·, j)`. A holder `i` that was absent, or was cheated, asks the others for the *pieces*
//! `φ(i, j)`, of which a few make its share. So nobody has to wait for it.

use std::{collections::BTreeMap, fmt};

use curve25519_dalek::{
    RistrettoPoint, Scalar, ristretto::CompressedRistretto, traits::VartimeMultiscalarMul,
};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::{
    Entropy,
    sharing::{Secret, Verifier, scalar, weights},
};

/// The shape of a dealing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thresholds {
    /// How many shares it takes to use the secret.
    pub shares: usize,
    /// How many pieces make a share. So many columns would give away everything.
    pub pieces: usize,
}

/// Each coefficient of `φ` times the generator, with a row for each power of `x`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commitments(Vec<Vec<CompressedRistretto>>);

/// What one holder gets of a dealing. It is erased from memory when dropped.
#[derive(Clone, Serialize, Deserialize)]
pub struct Portion {
    share: Scalar,
    column: Vec<Scalar>,
}

fn powers(of: u16) -> impl Iterator<Item = Scalar> {
    std::iter::successors(Some(Scalar::ONE), move |power| Some(power * Scalar::from(of)))
}

fn evaluate<'a>(coefficients: impl IntoIterator<Item = &'a Scalar>, at: u16) -> Scalar {
    coefficients.into_iter().zip(powers(at)).map(|(coefficient, power)| coefficient * power).sum()
}

fn sum<'a>(
    terms: impl Iterator<Item = (Scalar, &'a CompressedRistretto)>,
) -> Option<RistrettoPoint> {
    let (scalars, points): (Vec<_>, Vec<_>) = terms.map(|it| (it.0, it.1.decompress())).unzip();
    RistrettoPoint::optional_multiscalar_mul(scalars, points)
}

/// Returns a portion for each of the `holders`, in their order. None of them may be zero.
pub fn deal(
    secret: &Secret,
    holders: &[u16],
    thresholds: Thresholds,
    entropy: &mut Entropy,
) -> (Commitments, Vec<Portion>) {
    assert!(!holders.contains(&0), "that share is the secret itself");
    let row = |_| (0..thresholds.pieces).map(|_| scalar(&entropy.next())).collect();
    let mut rows: Zeroizing<Vec<Vec<Scalar>>> =
        Zeroizing::new((0..thresholds.shares).map(row).collect());
    rows[0][0] = *secret.secret;
    let commit =
        |row: &Vec<Scalar>| row.iter().map(|it| RistrettoPoint::mul_base(it).compress()).collect();
    let portion = |holder: &u16| Portion {
        share: evaluate(rows.iter().map(|row| &row[0]), *holder),
        column: rows.iter().map(|row| evaluate(row, *holder)).collect(),
    };
    (Commitments(rows.iter().map(commit).collect()), holders.iter().map(portion).collect())
}

impl Commitments {
    /// Check this before anything else is done with them.
    #[must_use]
    pub fn has_shape(&self, thresholds: Thresholds) -> bool {
        self.0.len() == thresholds.shares
            && self.0.iter().all(|row| row.len() == thresholds.pieces)
            && self.0.iter().flatten().all(|point| point.decompress().is_some())
    }

    /// Of a holder's share. That of zero belongs to the secret that was dealt.
    pub fn verifier(&self, holder: u16) -> Verifier {
        let point = sum(powers(holder).zip(self.0.iter().map(|row| &row[0])));
        Verifier(point.expect("the shape was checked").compress())
    }

    #[must_use]
    pub fn verifies(&self, holder: u16, portion: &Portion) -> bool {
        let holds = |(row, coefficient): (&Vec<_>, _)| {
            sum(powers(holder).zip(row)) == Some(RistrettoPoint::mul_base(coefficient))
        };
        portion.column.len() == self.0.len()
            && portion.share().public() == self.verifier(holder)
            && self.0.iter().zip(&portion.column).all(holds)
    }

    #[must_use]
    pub fn verifies_piece(&self, helper: u16, holder: u16, piece: &Secret) -> bool {
        let terms = powers(holder)
            .zip(&self.0)
            .flat_map(|(of_x, row)| powers(helper).map(move |of_y| of_x * of_y).zip(row));
        sum(terms).is_some_and(|point| point.compress() == piece.public().0)
    }

    /// From a threshold of dealings of one shape, by dealer.
    pub fn combine(dealt: &BTreeMap<u16, &Self>) -> Self {
        let (weights, first) = (weights(dealt), dealt.values().next().expect("there is a dealer"));
        let point = |row: usize, column: usize| {
            let points = dealt.values().map(|it| &it.0[row][column]);
            sum(weights.iter().copied().zip(points)).expect("the shape was checked").compress()
        };
        let row = |row| (0..first.0[0].len()).map(|column| point(row, column)).collect();
        Self((0..first.0.len()).map(row).collect())
    }
}

impl Portion {
    pub fn share(&self) -> Secret {
        Secret::new(self.share)
    }

    /// Give this to that holder alone.
    pub fn piece_for(&self, holder: u16) -> Secret {
        Secret::new(evaluate(&self.column, holder))
    }

    /// From one holder's *verified* portions of the dealings that [`Commitments::combine`] is given.
    pub fn combine(dealt: &BTreeMap<u16, &Self>) -> Self {
        let length = dealt.values().next().map_or(0, |it| it.column.len());
        let mut total = Self { share: Scalar::ZERO, column: vec![Scalar::ZERO; length] };
        for (weight, portion) in weights(dealt).into_iter().zip(dealt.values()) {
            total.share += weight * portion.share;
            total.column.iter_mut().zip(&portion.column).for_each(|(sum, it)| *sum += weight * it);
        }
        total
    }

    /// A portion that is well formed but wrong, for a faulty node in a test to send.
    #[doc(hidden)]
    #[must_use]
    pub fn spoiled(&self) -> Self {
        Self { share: self.share + Scalar::ONE, column: self.column.clone() }
    }
}

impl Drop for Portion {
    fn drop(&mut self) {
        self.share.zeroize();
        self.column.zeroize();
    }
}

impl fmt::Debug for Portion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Portion(..)")
    }
}

/// A holder's share, from enough *verified* pieces by helper.
pub fn recover(pieces: &BTreeMap<u16, Secret>) -> Secret {
    let terms = weights(pieces).into_iter().zip(pieces.values());
    Secret::new(terms.map(|(weight, piece)| weight * *piece.secret).sum())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Digest, coin, sharing};

    const SHAPE: Thresholds = Thresholds { shares: 3, pieces: 2 };
    const HOLDERS: [u16; 4] = [2, 3, 9, 300];

    fn toss(shares: impl IntoIterator<Item = (u16, Secret)>) -> Digest {
        let share = |(holder, secret)| (holder, coin::share(&secret, &Digest::default()));
        coin::combine(&shares.into_iter().map(share).collect())
    }

    fn reshared() -> (Vec<Secret>, Commitments, Vec<Portion>) {
        let mut entropy = Entropy::from_seed([1; 32]);
        let old = sharing::deal(4, 3, &mut entropy);
        let dealt = [1, 2, 4]
            .map(|it| (it, deal(&old[usize::from(it) - 1], &HOLDERS, SHAPE, &mut entropy)));
        for (dealer, (commitments, portions)) in &dealt {
            assert!(commitments.has_shape(SHAPE));
            assert_eq!(commitments.verifier(0), old[usize::from(*dealer) - 1].public());
            assert!(HOLDERS.iter().zip(portions).all(|it| commitments.verifies(*it.0, it.1)));
        }
        let portion =
            |rank: usize| Portion::combine(&dealt.iter().map(|it| (it.0, &it.1.1[rank])).collect());
        let commitments = Commitments::combine(&dealt.iter().map(|it| (it.0, &it.1.0)).collect());
        (old, commitments, (0..4).map(portion).collect())
    }

    #[test]
    fn new_holders_have_the_same_secret_and_cannot_mix_their_shares_with_old_ones() {
        let (old, commitments, portions) = reshared();
        let new = || HOLDERS.into_iter().zip(portions.iter().map(Portion::share));
        assert!(new().all(|(holder, share)| commitments.verifier(holder) == share.public()));
        let value = toss((1..).zip(old.clone()).take(3));
        assert_eq!([toss(new().take(3)), toss(new().skip(1))], [value; 2]);
        assert_ne!(toss(new().take(2)), value);
        assert_ne!(toss(new().take(2).chain([(1, old[0].clone())])), value);
    }

    #[test]
    fn an_absent_holder_gets_its_share_from_pieces_and_wrong_ones_are_recognised() {
        let (_, commitments, portions) = reshared();
        let pieces: BTreeMap<_, _> =
            [0, 3].map(|it| (HOLDERS[it], portions[it].piece_for(9))).into();
        assert!(pieces.iter().all(|(helper, piece)| commitments.verifies_piece(*helper, 9, piece)));
        assert_eq!(recover(&pieces).public(), portions[2].share().public());
        assert!(!commitments.verifies_piece(3, 9, &pieces[&2]));
        assert!(!commitments.verifies_piece(2, 3, &pieces[&2]));
    }

    #[test]
    fn a_wrong_share_column_or_shape_is_refused() {
        let (_, mut commitments, portions) = reshared();
        let (mut bent, mut short) = (portions[0].clone(), portions[0].clone());
        bent.column[2] += Scalar::ONE;
        short.column.pop();
        for wrong in [&portions[0].spoiled(), &bent, &short, &portions[1]] {
            assert!(!commitments.verifies(2, wrong));
        }
        assert!(!commitments.has_shape(Thresholds { shares: 2, pieces: 2 }));
        commitments.0[1][1] = CompressedRistretto([255; 32]);
        assert!(!commitments.has_shape(SHAPE));
    }
}
