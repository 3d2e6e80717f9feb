//! Making the folder of a node that joins a running cluster. Its keys never leave that machine.

use std::{collections::BTreeMap, fmt, path::Path, str::FromStr, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures_util::future::join_all;
use quorate_client::{
    CallOptions, Client,
    config::{Address, ClientConfig, Cluster},
    link::enquire,
    locking::Lock,
};
use quorate_crypto::{Entropy, PublicKey, SecretKey};
use quorate_protocol::{Members, NodeId, codec, credential};
use quorate_replica::{
    Genesis,
    cluster::{self, Keyring, Lineage, Request, Response, Succession},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    NodeError, change_settings, error::Doing, folder, init::write_node, keys_file, office::random,
    vault::FileVault,
};

const TOKEN_PREFIX: &str = "quorate-join-1.";
const LINEAGE_TRIES: usize = 20;

/// All that a newcomer needs in order to join, once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Token {
    secret: SecretKey,
    address: Address,
    members: Members,
    addresses: BTreeMap<NodeId, Address>,
    dev: bool,
}

impl Token {
    /// For a node that is to be at `address`. It works once the cluster has been given its [key](Self::key).
    pub fn new(Cluster { members, addresses, dev }: Cluster, address: Address) -> Self {
        let secret = SecretKey::generate(&mut Entropy::from_seed(random()));
        Self { secret, address, members, addresses, dev }
    }

    pub fn key(&self) -> PublicKey {
        self.secret.public()
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = Zeroizing::new(codec::encode(self));
        let check = &quorate_crypto::Digest::of("quorate/1 token", &bytes).0[..4];
        write!(f, "{TOKEN_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode([&bytes, check].concat()))
    }
}

/// Whatever comes before it is passed over, and it may have been folded into lines.
impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (_, digits) =
            text.split_once(TOKEN_PREFIX).ok_or("this is no token from `quorate member add`")?;
        let is_digit = |it: &char| it.is_ascii_alphanumeric() || "-_".contains(*it);
        let digits: String =
            digits.chars().filter(|it| !it.is_whitespace()).take_while(is_digit).collect();
        let bytes = Zeroizing::new(BASE64_URL_SAFE_NO_PAD.decode(&digits).unwrap_or_default());
        let token = codec::decode_first::<Self>(&bytes).ok().map(|it| it.0);
        let is_whole = |it: &Self| {
            it.to_string()[TOKEN_PREFIX.len()..] == digits
                && it.members.ids().all(|id| it.addresses.contains_key(&id))
        };
        token.filter(is_whole).ok_or("the token is cut short or altered; copy all of it again")
    }
}

/// Uses up the token, and returns the node's number. Call this inside a runtime.
pub async fn join(folder: &Path, token: Token, timeout: Duration) -> Result<u16, NodeError> {
    folder::create_blank(folder)?;
    let lock = Lock::if_asked().map_err(NodeError::new)?;
    let Token { secret, address, members, addresses, dev } = token;
    let client =
        Client::connect(ClientConfig { cluster: Cluster { members, addresses, dev }, secret });
    let advice = "a token works once, for a day, and only when its proposal has been approved";
    client.reachable().await.map_err(|error| NodeError::new(format!("{error}; {advice}")))?;
    let (cluster, lineage) = learn_lineage(&client).await?;

    let key = SecretKey::generate(&mut Entropy::from_seed(random()));
    let request = Request::Join { key: key.public(), credential: credential(&key).public() };
    let answer = client
        .with(CallOptions::default().timeout(timeout))
        .call::<cluster::Cluster>(&request)
        .await;
    let advice = "if the token is now used up, make another with the same `quorate member` command";
    let Response::Joined(id) =
        answer.map_err(|error| NodeError::new(format!("{error}; {advice}")))?
    else {
        return Err(NodeError::new("the cluster's answer is not one to a join"));
    };
    let keyring = Keyring::new(id, key);
    write_node(folder, &cluster, &Genesis::unknown(), &keyring, &keys_file::text(&keyring, lock))?;
    FileVault { lock, ..FileVault::plain(folder) }
        .write(&keyring, &lineage)
        .doing("write its keys", folder)?;
    change_settings(&[folder.to_owned()], &[("listen".into(), address.to_string())])?;
    Ok(id.0)
}

/// What came before the token's members cannot be checked against them, so witnesses must agree on it.
pub(crate) async fn learn_lineage(client: &Client) -> Result<(Cluster, Lineage), NodeError> {
    for _ in 0..LINEAGE_TRIES {
        let mut cluster = client.known().borrow().config.cluster.clone();
        let ask =
            |(_, address, _): (_, &Address, _)| enquire(cluster.members.cluster(), address.clone());
        let said = join_all(cluster.nodes().map(ask)).await;
        said.iter().for_each(|it| _ = cluster.follow(it));
        let gist = |it: &[Succession]| {
            Vec::from_iter(it.iter().map(|it| (it.roll.clone(), it.stable.checkpoint)))
        };
        let is_agreed = |it: &&Vec<Succession>| {
            it.last().map_or(0, Succession::generation) == cluster.members.generation()
                && it.windows(2).all(|pair| pair[1].after(&pair[0].roll.members).is_some())
                && said.iter().filter(|other| gist(other) == gist(it)).count()
                    >= cluster.members.quorums().witnesses()
        };
        if let Some(agreed) = said.iter().find(is_agreed) {
            let mut lineage = Lineage::default();
            agreed.iter().for_each(|it| lineage.push(it.clone()));
            return Ok((cluster, lineage));
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err(NodeError::new("too few nodes agree on who the members have been; see `quorate status`"))
}
