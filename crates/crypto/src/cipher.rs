//! Threshold encryption with labels: Shoup and Gennaro's TDH2, as a hybrid with AES-256-GCM.
//!
//! The public key is `H = f(0)·G`, where `f(0)` is a secret in [shares](crate::sharing).
//!
//! 1. **Encrypt.** Pick `r`. The message's key is a hash of `r·H`. The ciphertext has `U = r·G` and
//!    `Ū = r·Ḡ`, for a second generator `Ḡ`, and a proof that the two have one logarithm. The proof's
//!    challenge covers the encrypted message and the *label*.
//! 2. **Check.** Only someone who knew `r` can have made that proof. So a ciphertext can be neither
//!    altered nor moved to another label, and anyone can tell, without a key.
//! 3. **Share.** For a checked ciphertext and no other, holder `i` gives out `f(i)·U`.
//! 4. **Open.** A threshold of shares interpolates to `f(0)·U`, which is `r·H`.
//!
//! Every threshold of good shares gives the same key. So if an encrypter has put nonsense under a
//! good proof, all who open it fail alike.

use std::{collections::BTreeMap, sync::LazyLock};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use curve25519_dalek::{
    RistrettoPoint, Scalar, ristretto::CompressedRistretto, traits::VartimeMultiscalarMul,
};
use zeroize::Zeroizing;

use crate::{
    Digest, Entropy, Transcript,
    sharing::{self, Secret, Verifier, scalar},
};

pub type DecryptionShare = sharing::Share;

const VERSION: u8 = 1;
/// The version, `U`, `Ū`, and the proof's challenge and response.
const HEAD_BYTES: usize = 1 + 4 * 32;
/// How much longer a ciphertext is than its message.
pub const OVERHEAD: usize = HEAD_BYTES + 16;

/// `Ḡ`. It comes from a hash, so nobody knows its logarithm.
static SECOND_GENERATOR: LazyLock<RistrettoPoint> = LazyLock::new(|| {
    RistrettoPoint::from_uniform_bytes(&Transcript::new("quorate/1 second generator").wide())
});

/// The key to encrypt to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EncryptionKey(RistrettoPoint);

impl EncryptionKey {
    /// From a threshold of the holders' verifiers, by number. None if one is malformed.
    pub fn of(holders: impl IntoIterator<Item = (u16, Verifier)>) -> Option<Self> {
        let points = holders.into_iter().map(|(holder, verifier)| (holder, verifier.0));
        sharing::interpolate(&points.collect()).map(Self)
    }

    /// The label is not part of the result. Whoever decrypts must supply the same one.
    pub fn encrypt(&self, label: &[u8], message: &[u8], entropy: &mut Entropy) -> Vec<u8> {
        let mut body = message.to_vec();
        let r = Zeroizing::new(scalar(&entropy.next()));
        message_key(self.0 * *r)
            .seal_in_place_append_tag(only_nonce(), Aad::empty(), &mut body)
            .expect("a message in memory is within GCM's limit");
        prove(label, &body, &r, entropy)
    }
}

/// Encrypts to one holder of a whole secret. None if `recipient` is malformed.
///
/// Its [`Ciphertext::share`] lets anyone else [`open_alone`](Ciphertext::open_alone) that one
/// ciphertext and no other, which is how a recipient shows what it was sent.
pub fn encrypt_to(
    recipient: Verifier,
    label: &[u8],
    message: &[u8],
    entropy: &mut Entropy,
) -> Option<Vec<u8>> {
    Some(EncryptionKey::of([(1, recipient)])?.encrypt(label, message, entropy))
}

pub fn decrypt(recipient: &Secret, label: &[u8], bytes: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let ciphertext = Ciphertext::check(label, bytes)?;
    ciphertext.open_alone(ciphertext.share(recipient))
}

fn prove(label: &[u8], body: &[u8], r: &Scalar, entropy: &mut Entropy) -> Vec<u8> {
    let nonce = Zeroizing::new(scalar(&entropy.next()));
    let on_both = |x: &Scalar| [RistrettoPoint::mul_base(x), *SECOND_GENERATOR * x];
    let points = on_both(r).map(|point| point.compress());
    let challenge = challenge(label, body, &points, on_both(&nonce));
    let response = *nonce + challenge * r;
    let head = [points[0].0, points[1].0, challenge.to_bytes(), response.to_bytes()];
    [&[VERSION], head.as_flattened(), body].concat()
}

/// A ciphertext whose proof holds for its label. Shares are given for nothing else.
#[derive(Clone, Debug)]
pub struct Ciphertext<B> {
    bytes: B,
    base: RistrettoPoint,
    name: Digest,
}

impl<B: AsRef<[u8]>> Ciphertext<B> {
    /// None if it is malformed, was altered, or was made under another label.
    pub fn check(label: &[u8], bytes: B) -> Option<Self> {
        let (&[VERSION, ref head @ ..], body) = bytes.as_ref().split_first_chunk::<HEAD_BYTES>()?
        else {
            return None;
        };
        let &[first, second, claimed, response] = head.as_chunks::<32>().0 else { return None };
        let points = [first, second].map(CompressedRistretto);
        let (base, twin) = (points[0].decompress()?, points[1].decompress()?);
        let [claimed, response] = [claimed, response].map(Scalar::from_canonical_bytes);
        let (claimed, response) = (claimed.into_option()?, response.into_option()?);
        let commitments = [
            RistrettoPoint::vartime_double_scalar_mul_basepoint(&-claimed, &base, &response),
            RistrettoPoint::vartime_multiscalar_mul(
                [-claimed, response],
                [twin, *SECOND_GENERATOR],
            ),
        ];
        let holds = challenge(label, body, &points, commitments) == claimed;
        holds.then(|| Self { bytes, base, name: Digest::of("quorate/1 decryption", &first) })
    }

    pub fn share(&self, secret: &Secret) -> DecryptionShare {
        secret.share(&self.name.0, self.base)
    }

    #[must_use]
    pub fn verifies(&self, holder: &Verifier, share: &DecryptionShare) -> bool {
        holder.verifies(&self.name.0, self.base, share)
    }

    /// What was [encrypted to](encrypt_to) the holder who gave this *verified* share.
    pub fn open_alone(&self, share: DecryptionShare) -> Option<Zeroizing<Vec<u8>>> {
        self.open(&BTreeMap::from([(1, share)])).map(Zeroizing::new)
    }

    /// The message, from a threshold of *verified* shares by holder number. None if it was encrypted
    /// to another key, or not at all.
    pub fn open(&self, shares: &BTreeMap<u16, DecryptionShare>) -> Option<Vec<u8>> {
        let mut body = self.bytes.as_ref().get(HEAD_BYTES..)?.to_vec();
        let key = message_key(sharing::combine(shares));
        let length = key.open_in_place(only_nonce(), Aad::empty(), &mut body).ok()?.len();
        body.truncate(length);
        Some(body)
    }
}

fn message_key(shared: RistrettoPoint) -> LessSafeKey {
    let key = Zeroizing::new(Digest::of("quorate/1 message key", shared.compress().as_bytes()).0);
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.as_ref()).expect("the key has 32 bytes"))
}

/// Each key encrypts one message.
fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn challenge(
    label: &[u8],
    body: &[u8],
    points: &[CompressedRistretto; 2],
    commitments: [RistrettoPoint; 2],
) -> Scalar {
    let mut transcript = Transcript::new("quorate/1 ciphertext challenge");
    transcript.field(body).field(label);
    for point in points.iter().chain(&commitments.map(|point| point.compress())) {
        transcript.field(point.as_bytes());
    }
    scalar(&transcript)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sharing::deal;

    fn dealt(seed: u8) -> (EncryptionKey, Vec<Secret>, Entropy) {
        let mut entropy = Entropy::from_seed([seed; 32]);
        let secrets = deal(4, 2, &mut entropy);
        let key = EncryptionKey::of((1..).zip(secrets.iter().map(Secret::public)).skip(2));
        (key.unwrap(), secrets, entropy)
    }

    fn open(bytes: &[u8], secrets: &[Secret], holders: &[u16]) -> Option<Vec<u8>> {
        let checked = Ciphertext::check(b"label", bytes).unwrap();
        let share = |holder: &u16| (*holder, checked.share(&secrets[usize::from(*holder) - 1]));
        checked.open(&holders.iter().map(share).collect())
    }

    #[test]
    fn every_threshold_of_holders_decrypts_and_fewer_do_not() {
        let (key, secrets, mut entropy) = dealt(1);
        for message in [&b""[..], b"bid 70", &[7; 100_000]] {
            let bytes = key.encrypt(b"label", message, &mut entropy);
            assert_eq!(bytes.len(), message.len() + OVERHEAD);
            assert_ne!(bytes, key.encrypt(b"label", message, &mut entropy));
            for holders in [[1, 2], [1, 4], [3, 4]] {
                assert_eq!(open(&bytes, &secrets, &holders).as_deref(), Some(message));
            }
            assert_eq!(open(&bytes, &secrets, &[3]), None);
        }
    }

    #[test]
    fn another_label_any_changed_bit_and_any_cut_fail_the_check() {
        let (key, _, mut entropy) = dealt(2);
        let mut bytes = key.encrypt(b"label", b"bid 70", &mut entropy);
        assert!(Ciphertext::check(b"other", &bytes).is_none());
        for at in 0..bytes.len() {
            assert!(Ciphertext::check(b"label", &bytes[..at]).is_none());
            bytes[at] ^= 1 << (at % 8);
            assert!(Ciphertext::check(b"label", &bytes).is_none(), "byte {at}");
            bytes[at] ^= 1 << (at % 8);
        }
    }

    #[test]
    fn a_share_verifies_only_for_its_holder_and_its_ciphertext() {
        let (key, secrets, mut entropy) = dealt(3);
        let [one, other] =
            [(); 2].map(|()| Ciphertext::check(b"", key.encrypt(b"", b"m", &mut entropy)).unwrap());
        let share = one.share(&secrets[0]);
        assert!(one.verifies(&secrets[0].public(), &share));
        assert!(!one.verifies(&secrets[1].public(), &share));
        assert!(!one.verifies(&secrets[0].public(), &share.spoiled()));
        assert!(!other.verifies(&secrets[0].public(), &share));
    }

    #[test]
    fn nonsense_under_a_good_proof_opens_for_nobody() {
        let ((_, secrets, mut entropy), (foreign, ..)) = (dealt(4), dealt(5));
        let misaddressed = foreign.encrypt(b"label", b"m", &mut entropy);
        for bytes in [misaddressed, prove(b"label", b"", &Scalar::ZERO, &mut entropy)] {
            assert_eq!(open(&bytes, &secrets, &[1, 2]), None);
            assert_eq!(open(&bytes, &secrets, &[3, 4]), None);
        }
    }
}
