//! Setting a cluster up with no dealer.
//!
//! Each operator makes a node's keys on its machine, and with them a *card*, which is public. From
//! everybody's cards each works out the same cluster, whose identity is their hash. The nodes begin
//! with a coin and a cipher that are no secret, and their first act is to generate real ones.

use std::{
    fs,
    path::{Path, PathBuf},
};

use quorate_client::{
    config::{Address, ClientConfig, Cluster},
    files::{self, FORMAT, Parsed, write_private},
    locking::{self, Lock},
};
use quorate_crypto::{Digest, Entropy, PublicKey, SecretKey};
use quorate_protocol::{Members, NodeId, NodeKeys, Quorums, codec, credential};
use quorate_replica::{
    Credential, Genesis, Role,
    cluster::{Keyring, MAX_MEMBERS, Policy, check_name},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    NodeError, client_file, error::Doing, folder, init::write_node, keys_file, office::random,
    vault::replace_and_erase,
};

const CARD_FILE: &str = "card.toml";
const DRAFT_FILE: &str = "draft.toml";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct CardFile {
    #[serde(rename = "format")]
    _format: i64,
    address: Parsed<Address>,
    key: Parsed<PublicKey>,
    credential: Parsed<PublicKey>,
    operator: String,
    operator_key: Parsed<PublicKey>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Card {
    address: Address,
    /// The node's, its credential's, and the operator's.
    keys: [PublicKey; 3],
    operator: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DraftFile {
    #[serde(rename = "format")]
    _format: i64,
    key: String,
    operator_key: String,
}

/// Makes the keys of a node and of its operator. Returns the card's file.
pub fn make_keys(folder: &Path, address: &Address, operator: &str) -> Result<PathBuf, NodeError> {
    check_name(operator).map_err(NodeError::new)?;
    let lock = Lock::if_asked().map_err(NodeError::new)?;
    folder::create_blank(folder)?;
    let [key, operator_key] =
        [(); 2].map(|()| SecretKey::generate(&mut Entropy::from_seed(random())));
    let [secret, operator_secret] =
        [&key, &operator_key].map(|it| locking::store(&*it.reveal(), lock));
    let draft = Zeroizing::new(format!(
        "# Secret.\nformat = {FORMAT}\nkey = \"{}\"\noperator_key = \"{}\"\n",
        *secret, *operator_secret
    ));
    let card = format!(
        "# Public. Send it to the other operators.\nformat = {FORMAT}\naddress = \"{address}\"\n\
         key = \"{}\"\ncredential = \"{}\"\noperator = \"{operator}\"\noperator_key = \"{}\"\n",
        key.public(),
        credential(&key).public(),
        operator_key.public()
    );
    let path = folder.join(CARD_FILE);
    write_private(&folder.join(DRAFT_FILE), &*draft)
        .and_then(|()| fs::write(&path, card))
        .doing("write", folder)?;
    Ok(path)
}

/// What all operators must choose alike.
#[derive(Clone, Copy, Debug, Default)]
pub struct Choices {
    pub byzantine: Option<usize>,
    pub crashes: Option<usize>,
    /// By default, one more than there may be Byzantine nodes.
    pub approvals: Option<u8>,
}

#[derive(Debug)]
pub struct Assembled {
    pub node: NodeId,
    /// Its identity is the fingerprint that the operators compare.
    pub cluster: Cluster,
    pub approvals: u8,
}

fn read_cards(paths: &[PathBuf]) -> Result<Vec<Card>, NodeError> {
    let read = |path: &PathBuf| {
        let it: CardFile = files::read_toml(path, "a card.toml from `quorate setup keys`")?;
        check_name(&it.operator).map_err(|cause| NodeError::at(path, cause))?;
        Ok(Card {
            address: it.address.0,
            keys: [it.key.0, it.credential.0, it.operator_key.0],
            operator: it.operator,
        })
    };
    let mut cards = paths.iter().map(read).collect::<Result<Vec<_>, NodeError>>()?;
    cards.sort();
    cards.dedup();
    for (index, card) in cards.iter().enumerate() {
        let clashes = |it: &&Card| {
            it.address == card.address
                || it.operator == card.operator
                || it.keys.iter().any(|it| card.keys.contains(it))
        };
        if let Some(Card { address, operator, .. }) = cards[..index].iter().find(clashes) {
            return Err(NodeError::new(format!(
                "the cards of {operator} at {address} and {} at {} share an address, a name or a key",
                card.operator, card.address
            )));
        }
    }
    if cards.len() > MAX_MEMBERS {
        return Err(NodeError::new(format!("at most {MAX_MEMBERS} nodes can do without a dealer")));
    }
    Ok(cards)
}

/// Turns the folder into a node's, and leaves its operator's `client.toml` in it.
pub fn assemble(
    folder: &Path,
    cards: &[PathBuf],
    choices: Choices,
) -> Result<Assembled, NodeError> {
    let draft_file = folder.join(DRAFT_FILE);
    if !draft_file.exists() {
        return Err(NodeError::at(
            folder,
            "it has no new keys; make them with `quorate setup keys`",
        ));
    }
    let lock = Lock::if_asked().map_err(NodeError::new)?;
    let draft: DraftFile = files::read_toml(&draft_file, "what `quorate setup keys` wrote")?;
    let cards = read_cards(&[cards, &[folder.join(CARD_FILE)]].concat())?;
    let quorums = Quorums::strongest(cards.len(), choices.byzantine, choices.crashes)
        .map_err(NodeError::new)?;
    let approvals = choices.approvals.unwrap_or(quorums.witnesses() as u8);
    if !(1..=cards.len()).contains(&approvals.into()) {
        return Err(NodeError::new(format!("a change can take 1 to {} approvals", cards.len())));
    }
    let identity = Digest::of("quorate/1 cards", &codec::encode(&(&cards, quorums, approvals)));
    let (members, shares) =
        Members::provisional(identity, &Vec::from_iter(cards.iter().map(|it| it.keys[0])), quorums);
    let load = |text| locking::load_key(text).map_err(|cause| NodeError::at(&draft_file, cause));
    let (key, secret): (SecretKey, SecretKey) = (load(draft.key)?, load(draft.operator_key)?);
    let own = [key.public(), credential(&key).public(), secret.public()];
    let index = cards.iter().position(|it| it.keys == own);
    let index = index.ok_or_else(|| {
        NodeError::at(&folder.join(CARD_FILE), "it is not the card of these keys")
    })?;

    let mut genesis = Genesis::unknown();
    genesis.endowments.push(Policy { approvals, ..Policy::default() }.endowment());
    for (node, Card { keys, operator, .. }) in members.ids().zip(&cards) {
        genesis.credentials.push(Credential::of_node(node, keys[1]));
        genesis.credentials.push(Credential {
            key: keys[2],
            name: operator.clone(),
            role: Role::Administrator,
        });
    }
    let (node, [coin, cipher]) = (NodeId(index as u16 + 1), shares[index].clone());
    let addresses = members.ids().zip(cards.into_iter().map(|it| it.address)).collect();
    let config = ClientConfig { cluster: Cluster { members, addresses, dev: false }, secret };
    let keyring = Keyring::dealt(NodeKeys { id: node, key, coin, cipher });
    write_node(folder, &config.cluster, &genesis, &keyring, &keys_file::text(&keyring, lock))?;
    let written = write_private(&client_file(folder), &*config.to_toml(lock));
    written
        .and_then(|()| replace_and_erase(&draft_file, &[]))
        .and_then(|()| fs::remove_file(&draft_file))
        .doing("write", folder)?;
    Ok(Assembled { node, cluster: config.cluster, approvals })
}
