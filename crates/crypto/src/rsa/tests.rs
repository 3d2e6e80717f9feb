use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use aws_lc_rs::{digest, signature};
use crypto_bigint::{BoxedUint, ConcatenatingMul, Resize};
use crypto_primes::{Flavor, is_prime};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    bignum::Modulus,
    key::Parts,
    number::{Number, from_bytes, small, to_bytes},
    *,
};
use crate::{Digest, Entropy, KeyError};

pub(super) const PRIMES_256: &str = include_str!("../../primes/256.txt");
const PRIMES_1024: &str = include_str!("../../primes/1024.txt");
const PRIMES_1536: &str = include_str!("../../primes/1536.txt");

/// A safe prime whose second bit is clear.
const LOW_SAFE_PRIME: &str = "800000000000000000000000000000000000000000000000000000000002ff7f";

pub(super) const DIGEST: &[u8; 32] = &[7; 32];

fn primes(file: &str) -> Vec<SafePrime> {
    file.lines().filter(|line| !line.starts_with('#')).map(|line| line.parse().unwrap()).collect()
}

pub(super) fn entropy() -> Entropy {
    Entropy::from_seed([1; 32])
}

pub(super) fn dealt(file: &str, holders: u16, threshold: usize) -> (PublicKey, Vec<KeyShare>) {
    let primes = primes(file);
    deal(&primes[0], &primes[1], holders, threshold, &mut entropy()).unwrap()
}

fn signed(key: &PublicKey, secrets: &[KeyShare], digest: &[u8; 32]) -> Vec<SignatureShare> {
    secrets.iter().map(|secret| secret.sign(key, digest)).collect()
}

fn pick(
    shares: &[SignatureShare],
    holders: impl IntoIterator<Item = u16>,
) -> BTreeMap<u16, SignatureShare> {
    holders.into_iter().map(|holder| (holder, shares[usize::from(holder) - 1].clone())).collect()
}

fn share_of(number: &BoxedUint) -> SignatureShare {
    SignatureShare(Number(to_bytes(number, 64).to_vec()))
}

fn oracle_pow(base: &[u8], exponent: &BoxedUint, modulus: &[u8]) -> Vec<u8> {
    let power = from_bytes(base).pow_mod(exponent, &from_bytes(modulus).to_odd().unwrap());
    to_bytes(&power, modulus.len()).to_vec()
}

/// The signature that one holder of the whole key would make, by crypto-bigint alone.
fn plain_signature(key: &PublicKey, p: &SafePrime, q: &SafePrime) -> Vec<u8> {
    let [p, q] = [p, q].map(|prime| prime.0.wrapping_sub(BoxedUint::one()));
    let totient = p.concatenating_mul(&q).to_nz().unwrap();
    let private = BoxedUint::from(EXPONENT).resize(totient.bits_precision()).invert_mod(&totient);
    oracle_pow(&key.encode(DIGEST), &private.unwrap(), key.modulus())
}

pub(super) fn reencoded<T: DeserializeOwned>(value: &impl Serialize) -> Option<T> {
    postcard::from_bytes(&postcard::to_stdvec(value).unwrap()).ok()
}

#[test]
fn every_threshold_of_holders_makes_the_plain_signature_and_no_other_number_does() {
    let primes = primes(PRIMES_256);
    for (holders, threshold) in [(1, 1), (3, 1), (4, 2), (5, 5), (7, 3)] {
        let (key, secrets) = dealt(PRIMES_256, holders, threshold);
        let shares = signed(&key, &secrets, DIGEST);
        let expected = plain_signature(&key, &primes[0], &primes[1]);
        for subset in 0..1u32 << holders {
            let chosen = pick(&shares, (1..=holders).filter(|i| subset >> (i - 1) & 1 == 1));
            let expected = (chosen.len() == threshold).then(|| expected.clone());
            assert_eq!(key.combine(DIGEST, &chosen), expected, "{subset:b} of {holders}");
        }
    }
}

#[test]
fn the_largest_cluster_combines_from_its_extremes_and_from_a_sample_of_subsets() {
    let (primes, mut entropy) = (primes(PRIMES_256), entropy());
    for threshold in [22, 33, 64] {
        let (key, secrets) = dealt(PRIMES_256, 64, threshold);
        let shares = signed(&key, &secrets, DIGEST);
        let expected = plain_signature(&key, &primes[0], &primes[1]);
        let mut order: Vec<u16> = (1..=64).collect();
        for _ in 0..10 {
            for holders in [&order[..threshold], &order[64 - threshold..]] {
                let chosen = pick(&shares, holders.iter().copied());
                assert_eq!(key.combine(DIGEST, &chosen).unwrap(), expected, "{holders:?}");
            }
            order.sort_by_cached_key(|_| entropy.bytes());
        }
        let proof = secrets[63].prove(&key, 64, DIGEST, &shares[63]);
        assert!(key.verifies_share(64, DIGEST, &shares[63], &proof));
    }
}

#[test]
fn too_few_holders_gain_nothing_by_ignoring_the_threshold() {
    let (mut key, secrets) = dealt(PRIMES_256, 7, 3);
    let shares = signed(&key, &secrets, DIGEST);
    for threshold in [1, 2] {
        key.0.threshold = usize::from(threshold);
        assert_eq!(key.combine(DIGEST, &pick(&shares, 1..=threshold)), None);
    }
}

#[test]
fn an_independent_verifier_accepts_the_signature() {
    for (file, length) in [(PRIMES_1024, 256), (PRIMES_1536, 384)] {
        let (key, secrets) = dealt(file, 4, 2);
        let digest = digest::digest(&digest::SHA256, b"message").as_ref().try_into().unwrap();
        let shares = signed(&key, &secrets, &digest);
        let signature = key.combine(&digest, &pick(&shares, [2, 4])).unwrap();
        assert!(signature.len() == length && key.modulus()[0] >= 0x80);
        let public = signature::RsaPublicKeyComponents { n: key.modulus(), e: &[1, 0, 1] };
        let scheme = &signature::RSA_PKCS1_2048_8192_SHA256;
        assert!(public.verify(scheme, b"message", &signature).is_ok());
        assert!(public.verify(scheme, b"other", &signature).is_err());
        let proof = secrets[0].prove(&key, 1, &digest, &shares[0]);
        assert!(key.verifies_share(1, &digest, &shares[0], &proof));
    }
}

#[test]
fn a_signature_keeps_its_leading_zero() {
    let (key, secrets) = dealt(PRIMES_256, 1, 1);
    let mut entropy = entropy();
    let mut signatures = (0..4000)
        .map(|_| entropy.bytes())
        .map(|digest| key.combine(&digest, &pick(&signed(&key, &secrets, &digest), [1])).unwrap());
    assert_eq!(signatures.find(|signature| signature[0] == 0).unwrap().len(), 64);
}

#[test]
fn a_wrong_share_neither_combines_nor_can_be_proved() {
    let (key, secrets) = dealt(PRIMES_256, 4, 2);
    let shares = signed(&key, &secrets, DIGEST);
    let (n, right) = (from_bytes(key.modulus()), &shares[0]);
    let well_formed = [
        right.spoiled(),
        right.spoiled().spoiled(),
        shares[2].clone(),
        secrets[0].sign(&key, &[8; 32]),
        share_of(&BoxedUint::one()),
        share_of(&n.wrapping_sub(BoxedUint::one())),
        // A factor of the modulus has no inverse.
        share_of(&primes(PRIMES_256)[0].0),
    ];
    let malformed =
        [vec![], vec![0; 64], vec![0xff; 64], key.modulus().to_vec(), vec![1; 63], vec![1; 65]]
            .map(|bytes| SignatureShare(Number(bytes)));
    assert!(well_formed.iter().all(|share| key.is_well_formed(share)));
    assert!(!malformed.iter().any(|share| key.is_well_formed(share)));
    let proof = secrets[0].prove(&key, 1, DIGEST, right);
    for wrong in well_formed.iter().chain(&malformed) {
        // The first share goes into the numerator and the second into the denominator.
        for holder in [1, 2] {
            let mut chosen = pick(&shares, [1, 2]);
            chosen.insert(holder, wrong.clone());
            assert_eq!(key.combine(DIGEST, &chosen), None);
        }
        assert!(!key.verifies_share(1, DIGEST, wrong, &proof));
        assert!(!key.verifies_share(1, DIGEST, wrong, &secrets[0].prove(&key, 1, DIGEST, wrong)));
    }
}

#[test]
fn a_proof_holds_only_as_made_and_only_for_its_holder_and_digest() {
    let (key, secrets) = dealt(PRIMES_256, 4, 2);
    let share = secrets[0].sign(&key, DIGEST);
    let proof = secrets[0].prove(&key, 1, DIGEST, &share);
    assert!(key.verifies_share(1, DIGEST, &share, &proof));
    assert!(!key.verifies_share(1, &[8; 32], &share, &proof));
    for holder in [0, 2, 5, u16::MAX] {
        assert!(!key.verifies_share(holder, DIGEST, &share, &proof));
        let own = secrets[0].prove(&key, holder, DIGEST, &share);
        assert!(!key.verifies_share(holder, DIGEST, &share, &own));
        let chosen = [(holder, share.clone()), (3, secrets[2].sign(&key, DIGEST))];
        assert_eq!(key.combine(DIGEST, &chosen.into()), None);
    }
    let (length, padded) = (proof.response.len(), [&[0], &proof.response[..]].concat());
    for response in [vec![], vec![0; length], vec![0xff; length], padded, vec![1; 1 << 20]] {
        let forged = ShareProof { response: Number(response), ..proof };
        assert!(!key.verifies_share(1, DIGEST, &share, &forged));
    }
    let forged = ShareProof { challenge: Digest::default(), ..proof };
    assert!(!key.verifies_share(1, DIGEST, &share, &forged));
}

#[test]
fn a_proof_is_bound_to_its_holder_even_when_all_hold_the_same_secret() {
    let (key, secrets) = dealt(PRIMES_256, 2, 1);
    let share = secrets[0].sign(&key, DIGEST);
    assert!(!key.verifies_share(2, DIGEST, &share, &secrets[0].prove(&key, 1, DIGEST, &share)));
}

#[test]
fn a_nonce_is_long_and_never_answers_two_challenges() {
    let (key, secrets) = dealt(PRIMES_256, 4, 2);
    let (secret, share) = (&secrets[0], secrets[0].sign(&key, DIGEST));
    let nonce = |holder, digest, share| {
        let proof = secret.prove(&key, holder, digest, share);
        let product = from_bytes(&secret.0).concatenating_mul(&*from_bytes(&proof.challenge.0));
        from_bytes(&proof.response).wrapping_sub(product)
    };
    let (first, spoiled) = (nonce(1, DIGEST, &share), share.spoiled());
    assert!((1000..=1024).contains(&first.bit_width()));
    assert_eq!(first, nonce(1, DIGEST, &share));
    assert_ne!(first, nonce(2, DIGEST, &share));
    assert_ne!(first, nonce(1, &[8; 32], &share));
    assert_ne!(first, nonce(1, DIGEST, &spoiled));
}

#[test]
fn a_negated_share_is_as_good_as_the_original_to_combine_and_to_prove() {
    let (key, secrets) = dealt(PRIMES_256, 4, 3);
    let shares = signed(&key, &secrets, DIGEST);
    let signature = key.combine(DIGEST, &pick(&shares, 1..=3)).unwrap();
    for (holder, (secret, share)) in (1..=3).zip(secrets.iter().zip(&shares)) {
        let negated = share_of(&from_bytes(key.modulus()).wrapping_sub(&*from_bytes(&share.0)));
        for proved in [share, &negated] {
            let proof = secret.prove(&key, holder, DIGEST, proved);
            assert!(key.verifies_share(holder, DIGEST, &negated, &proof));
        }
        let mut chosen = pick(&shares, 1..=3);
        chosen.insert(holder, negated);
        assert_eq!(key.combine(DIGEST, &chosen).unwrap(), signature);
    }
}

#[test]
fn a_key_share_survives_its_file_and_fits_only_its_holder() {
    let (key, secrets) = dealt(PRIMES_256, 4, 2);
    let read: KeyShare = format!("{}\n", hex::encode(secrets[1].reveal())).parse().unwrap();
    assert_eq!((0..=5).filter(|holder| key.fits(*holder, &read)).collect::<Vec<_>>(), [2]);
    assert_eq!(format!("{read:?}"), "KeyShare(..)");
    assert_eq!("xy".parse::<KeyShare>().unwrap_err(), KeyError::NotHexNumber);
    assert_eq!("abcd".parse::<KeyShare>().unwrap_err(), KeyError::Invalid);

    let too_long: KeyShare = "ab".repeat(256).parse().unwrap();
    assert!(!key.fits(1, &too_long));
    assert!(too_long.prove(&key, 1, DIGEST, &too_long.sign(&key, DIGEST)).response.is_empty());
}

#[test]
fn decoding_keeps_what_is_sound_and_refuses_the_rest() {
    let (key, secrets) = dealt(PRIMES_256, 4, 2);
    let share = secrets[0].sign(&key, DIGEST);
    let proof = secrets[0].prove(&key, 1, DIGEST, &share);
    assert_eq!(reencoded(&key), Some(key.clone()));
    assert_eq!(reencoded(&share), Some(share));
    assert_eq!(reencoded(&proof), Some(proof.clone()));
    let huge = Number(vec![1; 2000]);
    assert_eq!(reencoded::<SignatureShare>(&huge), None);
    assert_eq!(reencoded::<ShareProof>(&ShareProof { response: huge, ..proof }), None);
    let damages: [fn(&mut Parts); 8] = [
        |key| key.modulus.0.clear(),
        |key| key.modulus.0[0] = 0,
        |key| key.modulus.0[63] ^= 1,
        |key| key.threshold = 0,
        |key| key.threshold = 5,
        |key| key.base = key.modulus.clone(),
        |key| key.verifiers[3].0.push(0),
        |key| key.verifiers = vec![key.base.clone(); 65],
    ];
    for damage in damages {
        let mut parts = key.0.clone();
        damage(&mut parts);
        assert_eq!(reencoded::<PublicKey>(&parts), None);
    }
}

#[test]
fn the_dealer_refuses_what_makes_no_key() {
    let (short, long) = (primes(PRIMES_256), primes(PRIMES_1024));
    let refusal =
        |q, holders, threshold| deal(&short[0], q, holders, threshold, &mut entropy()).err();
    assert_eq!(refusal(&short[0], 4, 2), Some(DealError::SamePrime));
    assert_eq!(refusal(&long[0], 4, 2), Some(DealError::DifferentSizes(256, 1024)));
    for holders in [0, 65] {
        assert_eq!(refusal(&short[1], holders, 1), Some(DealError::Holders(holders)));
    }
    for threshold in [0, 5] {
        let expected = DealError::Threshold { holders: 4, threshold };
        assert_eq!(refusal(&short[1], 4, threshold), Some(expected));
    }
}

#[test]
fn generated_primes_are_safe_and_make_a_key_whatever_their_size() {
    let (mut entropy, stop) = (entropy(), AtomicBool::new(false));
    for bits in [256, 257] {
        let [p, q] = [(); 2].map(|()| SafePrime::generate(bits, &mut entropy, &stop).unwrap());
        assert!(p.bits() == bits && is_prime(Flavor::Safe, &*p.0));
        assert_eq!(p.0.to_string_radix_vartime(16).parse::<SafePrime>().unwrap().0, p.0);
        let (key, secrets) = deal(&p, &q, 4, 2, &mut entropy).unwrap();
        assert_eq!(from_bytes(key.modulus()).bit_width(), 2 * bits);
        let shares = signed(&key, &secrets, DIGEST);
        assert_eq!(
            key.combine(DIGEST, &pick(&shares, [1, 4])),
            Some(plain_signature(&key, &p, &q))
        );
        let proof = secrets[0].prove(&key, 1, DIGEST, &shares[0]);
        assert!(key.verifies_share(1, DIGEST, &shares[0], &proof));
    }
}

#[test]
fn a_search_ends_when_told_to() {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let search = scope.spawn(|| SafePrime::generate(4096, &mut entropy(), &stop));
        thread::sleep(Duration::from_millis(20));
        stop.store(true, Ordering::Relaxed);
        assert!(search.join().unwrap().is_none());
    });
}

#[test]
fn the_stored_primes_are_distinct_and_safe() {
    for (file, bits) in [(PRIMES_256, 256), (PRIMES_1024, 1024), (PRIMES_1536, 1536)] {
        let primes = primes(file);
        assert!(primes.len() >= 4);
        for (index, prime) in primes.iter().enumerate() {
            assert_eq!(format!("{prime:?}"), format!("SafePrime({bits} bits)"));
            assert!(is_prime(Flavor::Safe, &*prime.0));
            assert!(primes[..index].iter().all(|earlier| earlier.0 != prime.0));
        }
    }
}

#[test]
fn only_a_safe_prime_of_the_right_shape_is_read() {
    let parse = |number: BoxedUint| hex::encode(number.to_be_bytes()).parse::<SafePrime>().err();
    let first = |top: u8, wanted: fn(&BoxedUint) -> bool| {
        let start = from_bytes(&[&[top][..], &small(3, 31)].concat());
        (0u32..).map(|step| start.wrapping_add(BoxedUint::from(4 * step))).find(wanted).unwrap()
    };
    let wrong = [
        first(0xc0, |p| is_prime(Flavor::Any, p) && !is_prime(Flavor::Safe, p)),
        first(0xc0, |p| is_prime(Flavor::Any, &p.shr(1)) && !is_prime(Flavor::Any, p)),
        BoxedUint::from_be_hex(LOW_SAFE_PRIME, 256).unwrap(),
        primes(PRIMES_256)[0].0.wrapping_sub(BoxedUint::one()),
        BoxedUint::from(59u8),
        BoxedUint::zero(),
    ];
    for number in wrong {
        assert_eq!(parse(number), Some(KeyError::Invalid));
    }
    assert_eq!("".parse::<SafePrime>().unwrap_err(), KeyError::Invalid);
    assert_eq!("prime".parse::<SafePrime>().unwrap_err(), KeyError::NotHexNumber);
}

#[test]
fn aws_lc_agrees_with_crypto_bigint() {
    let mut entropy = entropy();
    for length in [33, 64, 128, 256] {
        let mut random = |length| entropy.next().expand(length).to_vec();
        let modulus = [vec![0xff], random(length - 2), vec![1]].concat();
        let [a, b] = [(); 2].map(|()| [vec![0xfe], random(length - 1)].concat());
        let (ring, divisor) = (Modulus::new(&modulus), from_bytes(&modulus).to_nz().unwrap());
        let product = from_bytes(&a).mul_mod(&from_bytes(&b), &divisor);
        assert_eq!(ring.mul(&a, &b), *to_bytes(&product, length));
        for exponent in [small(0, length), small(1, length), random(length), random(length + 65)] {
            let expected = oracle_pow(&a, &from_bytes(&exponent), &modulus);
            assert_eq!(ring.pow_secret(&a, &exponent), expected);
            assert_eq!(ring.pow_public(&a, &exponent), expected);
        }
    }
}
