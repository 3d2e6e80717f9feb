//! The dealer's part: the only moment at which the authority's keys are whole.

use std::collections::BTreeMap;

use quorate_crypto::{
    Digest, Entropy,
    rsa::{self, KeyShare, SafePrime},
};
use quorate_pki::{CaCertificate, Certificate, Issuer, Links, PublicKey, Serial, sha256, signed};
use quorate_protocol::{NodeId, Quorums, Timestamp, codec};
use quorate_replica::{Endowment, Service};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Authority,
    authority::{
        BACKDATING, CHARTER, Charter,
        issuers::{CHAINS, INTERMEDIATE_LIFETIME, ISSUERS},
        signing::{KeyName, SIGNING_KEYS},
    },
    policy::{POLICY, Policy},
    records::seconds,
    table::{Key, Table},
};

const ROOT_LIFETIME: u64 = 2 * INTERMEDIATE_LIFETIME;
/// With " Intermediate CA" it must fit in a common name.
const MAX_NAME_CHARS: usize = 48;

/// One node's shares of the two keys.
#[derive(Clone, Debug)]
pub struct Shares {
    pub root: KeyShare,
    pub issuing: KeyShare,
}

impl Shares {
    /// Each under its key's [sharing](rsa::PublicKey::sharing). None unless they are `node`'s shares
    /// of the keys in a genesis.
    pub fn checked(
        &self,
        node: NodeId,
        endowments: &[Endowment],
    ) -> Option<BTreeMap<Digest, KeyShare>> {
        let checked = |(name, share): (KeyName, &KeyShare)| {
            let key = SIGNING_KEYS.key(&name.0);
            let row =
                endowments.iter().find(|row| row.service == Authority::NAME && row.key == key);
            let key = row.and_then(|row| codec::decode::<rsa::PublicKey>(&row.value).ok());
            key.filter(|key| key.fits(node.0, share)).map(|key| (key.sharing(), share.clone()))
        };
        [(KeyName::ROOT, &self.root), (KeyName::FIRST, &self.issuing)]
            .into_iter()
            .map(checked)
            .collect()
    }
}

/// A new authority.
#[derive(Debug)]
pub struct Founding {
    /// Its first state.
    pub endowments: Vec<Endowment>,
    /// In the order of the nodes' numbers.
    pub shares: Vec<Shares>,
    /// The root certificate, in DER.
    pub root: Vec<u8>,
}

/// Whether an authority can have this name.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_sound = (1..=MAX_NAME_CHARS).contains(&name.chars().count())
        && name.trim() == name
        && !name.contains(char::is_control);
    is_sound.then_some(()).ok_or(format!("an authority's name is 1 to {MAX_NAME_CHARS} characters"))
}

/// Deals the root's key from the first two primes and the intermediate's from the others, and signs
/// their certificates.
pub fn found(
    name: &str,
    policy: &Policy,
    primes: &[SafePrime; 4],
    quorums: Quorums,
    now: Timestamp,
    entropy: &mut Entropy,
) -> Result<Founding, String> {
    check_name(name)?;
    let policy = policy.to_json();
    Policy::from_json(&policy).map_err(|refusal| refusal.to_string())?;
    let holders = u16::try_from(quorums.nodes()).expect("clusters are small");
    let mut deal =
        |p, q| rsa::deal(p, q, holders, quorums.witnesses(), entropy).map_err(|e| e.to_string());
    let (root_key, root_shares) = deal(&primes[0], &primes[1])?;
    let (issuing_key, issuing_shares) = deal(&primes[2], &primes[3])?;

    let charter = Charter { name: name.to_owned(), pepper: Digest(entropy.bytes()) };
    let mut certify =
        |issuer: Option<&Issuer>, key: &rsa::PublicKey, common_name: &str, lifetime| {
            let tbs = CaCertificate {
                issuer,
                serial: Serial::from_random(entropy.bytes()),
                not_before: seconds(now).saturating_sub(BACKDATING),
                not_after: seconds(now) + lifetime,
                key: &PublicKey::from_rsa_modulus(key.modulus()),
                common_name,
                links: &Links::default(),
            };
            let tbs = tbs.tbs()?;
            let digest = sha256(&tbs);
            let shares = (1..).zip(&root_shares).take(quorums.witnesses());
            let shares = shares.map(|(holder, share)| (holder, share.sign(&root_key, &digest)));
            let signature =
                root_key.combine(&digest, &shares.collect()).expect("the shares are new");
            let der = signed(&tbs, &signature);
            Ok((Issuer::of(&Certificate::from_der(&der)?)?, der))
        };
    let words = |error: quorate_pki::Error| error.to_string();
    let (root, root_der) =
        certify(None, &root_key, &format!("{name} Root CA"), ROOT_LIFETIME).map_err(words)?;
    let (issuing, issuing_der) = certify(
        Some(&root),
        &issuing_key,
        &charter.intermediate_name(KeyName::FIRST),
        INTERMEDIATE_LIFETIME,
    )
    .map_err(words)?;

    let endowments = vec![
        endow(&CHARTER, (), &charter),
        endow(&POLICY, (), &policy),
        endow(&SIGNING_KEYS, KeyName::ROOT.0, &root_key),
        endow(&SIGNING_KEYS, KeyName::FIRST.0, &issuing_key),
        endow(&ISSUERS, 0, &root),
        endow(&ISSUERS, 1, &issuing),
        endow(&CHAINS, 0, &vec![root_der.clone().into()]),
        endow(&CHAINS, 1, &vec![issuing_der.into(), root_der.clone().into()]),
    ];
    let shares = root_shares.into_iter().zip(issuing_shares);
    let shares = shares.map(|(root, issuing)| Shares { root, issuing }).collect();
    Ok(Founding { endowments, shares, root: root_der })
}

/// A further issuing key, for an authority that has so many keys. It is used once it is certified.
pub fn next_issuing_key(keys: u8, key: &rsa::PublicKey) -> Endowment {
    endow(&SIGNING_KEYS, keys, key)
}

fn endow<K: Key, V: Serialize + DeserializeOwned>(
    table: &Table<K, V>,
    key: K,
    value: &V,
) -> Endowment {
    Endowment { service: Authority::NAME.into(), key: table.key(&key), value: codec::encode(value) }
}
