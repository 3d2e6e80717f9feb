//! `genesis.toml`: the cluster's first state, from which a node that has lost its data starts over.

use std::path::Path;

use quorate_client::{
    ConfigError,
    files::{self, FORMAT, Parsed},
};
use quorate_crypto::{Digest, PublicKey};
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Credential, Endowment, Genesis, Role, Rules};
use serde::Deserialize;

use crate::folder::GENESIS_FILE;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GenesisFile {
    #[serde(rename = "format")]
    _format: i64,
    fingerprint: Parsed<Digest>,
    rules: RulesTable,
    #[serde(default)]
    credential: Vec<CredentialTable>,
    #[serde(default)]
    state: Vec<StateTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RulesTable {
    checkpoint_bytes: u64,
    checkpoint_blocks: u64,
    event_bytes: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CredentialTable {
    name: String,
    key: Parsed<PublicKey>,
    role: RoleName,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum RoleName {
    Administrator,
    Node(NodeId),
}

/// In hexadecimal.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StateTable {
    service: String,
    key: String,
    value: String,
}

/// A node that started over from the wrong genesis would give wrong answers until a checkpoint.
fn fingerprint(members: &Members, Genesis { rules, credentials, endowments }: &Genesis) -> Digest {
    let mut bytes = codec::encode(&(members.cluster(), rules, credentials));
    endowments.iter().for_each(|endowment| codec::encode_into(endowment, &mut bytes));
    Digest::of("quorate/1 genesis file", &bytes)
}

pub(crate) fn text(members: &Members, genesis: &Genesis) -> String {
    let Rules { checkpoint_bytes, checkpoint_blocks, event_bytes } = genesis.rules;
    let mut text = format!(
        "# The cluster's first state. It is the same on every node, and must not be edited.\n\
         format = {FORMAT}\nfingerprint = \"{}\"\n\n[rules]\n\
         checkpoint_bytes = {checkpoint_bytes}\ncheckpoint_blocks = {checkpoint_blocks}\n\
         event_bytes = {event_bytes}\n",
        fingerprint(members, genesis),
    );
    for Credential { key, name, role } in &genesis.credentials {
        let name = toml::Value::from(name.as_str());
        let role = match role {
            Role::Administrator => "\"administrator\"".to_owned(),
            Role::Node(node) => format!("{{ node = {node} }}"),
            Role::Invited(_) | Role::Granted(_) => unreachable!("these come through the log"),
        };
        text += &format!("\n[[credential]]\nname = {name}\nkey = \"{key}\"\nrole = {role}\n");
    }
    for Endowment { service, key, value } in &genesis.endowments {
        let (service, key, value) =
            (toml::Value::from(service.as_str()), hex::encode(key), hex::encode(value));
        text +=
            &format!("\n[[state]]\nservice = {service}\nkey = \"{key}\"\nvalue = \"{value}\"\n");
    }
    text
}

pub(crate) fn read(folder: &Path, members: &Members) -> Result<Genesis, ConfigError> {
    let path = folder.join(GENESIS_FILE);
    let remedy = "copy it from another node of this cluster";
    if !path.exists() {
        return Err(ConfigError::new(&path, format!("it is missing; {remedy}")));
    }
    let file: GenesisFile = files::read_toml(&path, "the genesis.toml that `quorate init` wrote")?;
    let RulesTable { checkpoint_bytes, checkpoint_blocks, event_bytes } = file.rules;
    let credential = |CredentialTable { name, key, role }| Credential {
        key: key.0,
        name,
        role: match role {
            RoleName::Administrator => Role::Administrator,
            RoleName::Node(node) => Role::Node(node),
        },
    };
    // What is not hexadecimal fails the fingerprint.
    let bytes = |text: String| hex::decode(text).unwrap_or_default();
    let endowment = |StateTable { service, key, value }| Endowment {
        service,
        key: bytes(key),
        value: bytes(value),
    };
    let genesis = Genesis {
        rules: Rules { checkpoint_bytes, checkpoint_blocks, event_bytes },
        credentials: file.credential.into_iter().map(credential).collect(),
        endowments: file.state.into_iter().map(endowment).collect(),
    };
    if fingerprint(members, &genesis) != file.fingerprint.0 {
        let cause = format!("it is damaged, edited or from another cluster; {remedy}");
        return Err(ConfigError::new(&path, cause));
    }
    Ok(genesis)
}
