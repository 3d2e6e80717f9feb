//! `keys.toml`. As dealt it names each secret; once the node has written it, it is one keyring.

use std::path::Path;

use quorate_ca::{Authority, founding::Shares};
use quorate_client::{
    ConfigError,
    files::{self, FORMAT, Parsed},
    locking::{self, Lock},
};
use quorate_crypto::{Digest, SecretKey, rsa::KeyShare, sharing::Secret};
use quorate_protocol::{Members, NodeId, NodeKeys, codec};
use quorate_replica::{Genesis, Service, cluster::Keyring};
use quorate_services::exchange::clerk::Clerk;
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::folder::CLUSTER_FILE;

const WHAT: &str = "a node's keys.toml";
const REMEDY: &str =
    "restore it from a good copy, or replace the node with `quorate member replace`";

/// A node's shares of whatever RSA keys a new cluster has.
#[derive(Debug, Default)]
pub(crate) struct RsaShares {
    pub(crate) authority: Option<Shares>,
    pub(crate) arbiter: Option<KeyShare>,
}

/// With room for it all, so that growing leaves no copy of a secret behind.
fn heading(node: NodeId, room: usize) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(8192 + room));
    *text += &format!(
        "# Whoever can read this file can act as this node.\nformat = {FORMAT}\nnode = {node}\n"
    );
    text
}

fn add(text: &mut String, name: &str, secret: &[u8]) {
    text.extend([name, " = \"", &Zeroizing::new(hex::encode(secret)), "\"\n"]);
}

pub(crate) fn dealt_text(keys: &NodeKeys, shares: &RsaShares) -> Zeroizing<String> {
    let mut text = heading(keys.id, 0);
    add(&mut text, "key", &*keys.key.reveal());
    add(&mut text, "coin", &*keys.coin.reveal());
    add(&mut text, "cipher", &*keys.cipher.reveal());
    shares.arbiter.iter().for_each(|share| add(&mut text, "exchange", &share.reveal()));
    if let Some(Shares { root, issuing }) = &shares.authority {
        add(&mut text, "\n[ca]\nroot", &root.reveal());
        add(&mut text, "issuing", &issuing.reveal());
    }
    text
}

pub(crate) fn text(keyring: &Keyring, lock: Option<Lock>) -> Zeroizing<String> {
    let bytes = Zeroizing::new(codec::encode(keyring));
    let mut text = heading(keyring.id, 2 * bytes.len());
    text.extend(["keyring = \"", &locking::store(&bytes, lock), "\"\n"]);
    add(&mut text, "checksum", &checksum(&bytes).0);
    text
}

fn checksum(keyring: &[u8]) -> Digest {
    Digest::of("quorate/1 keyring", keyring)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeysFile {
    #[serde(rename = "format")]
    _format: i64,
    node: NodeId,
    keyring: Option<String>,
    checksum: Option<Parsed<Digest>>,
    key: Option<Parsed<SecretKey>>,
    coin: Option<Parsed<Secret>>,
    cipher: Option<Parsed<Secret>>,
    exchange: Option<Parsed<KeyShare>>,
    ca: Option<SharesTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SharesTable {
    root: Parsed<KeyShare>,
    issuing: Parsed<KeyShare>,
}

/// `members` and `genesis` are those of its folder, against which shares as dealt are checked.
pub(crate) fn read(
    path: &Path,
    members: &Members,
    genesis: &Genesis,
) -> Result<(Keyring, Option<Lock>), ConfigError> {
    let mut file: KeysFile = files::read_toml(path, WHAT)?;
    let mut lock = None;
    let keyring = match file.keyring.take().map(Zeroizing::new) {
        Some(digits) => {
            let bytes;
            (bytes, lock) =
                locking::load(&digits).map_err(|cause| ConfigError::new(path, cause))?;
            let is_whole = file.checksum.is_some_and(|it| it.0 == checksum(&bytes));
            codec::decode(&bytes)
                .ok()
                .filter(|_| is_whole)
                .ok_or_else(|| "it is damaged".to_owned())
        }
        None => as_dealt(file, members, genesis),
    };
    keyring
        .map(|it| (it, lock))
        .map_err(|cause| ConfigError::new(path, format!("{cause}; {REMEDY}")))
}

/// A wrong share would get the node convicted.
fn as_dealt(file: KeysFile, members: &Members, genesis: &Genesis) -> Result<Keyring, String> {
    let KeysFile { node: id, key: Some(key), coin: Some(coin), cipher: Some(cipher), .. } = file
    else {
        return Err("it lacks `key`, `coin` or `cipher`".into());
    };
    let keys = NodeKeys { id, key: key.0, coin: coin.0, cipher: cipher.0 };
    if members.generation() > 0 && members.get(id).is_some_and(|it| it.key == keys.key.public()) {
        // An old copy has been put back. The peers have what it takes to make its shares again.
        return Ok(Keyring::dealt(keys));
    } else if members.get(id) != Some(&keys.public()) {
        return Err(format!(
            "these are not the keys that {CLUSTER_FILE} lists for node {id}; the file is damaged or from \
             another cluster"
        ));
    }
    let mut rsa = Vec::new();
    if genesis.endowments.iter().any(|row| row.service == Authority::NAME) {
        let shares = file.ca.map(|table| Shares { root: table.root.0, issuing: table.issuing.0 });
        let shares = shares.and_then(|shares| shares.checked(id, &genesis.endowments));
        rsa.extend(
            shares
                .ok_or("its shares of the certificate authority's keys are missing or damaged")?,
        );
    }
    if let Some(key) = Clerk::key_in(&genesis.endowments) {
        let share = file.exchange.map(|it| it.0).filter(|share| key.fits(id.0, share));
        rsa.push((
            key.sharing(),
            share.ok_or("its share of the key for fair exchange is missing or damaged")?,
        ));
    }
    let mut keyring = Keyring::dealt(keys);
    keyring.shares.iter_mut().for_each(|shares| shares.rsa.extend(rsa.drain(..)));
    Ok(keyring)
}
