//! What the state holds before the first block: the rules, the first credentials, and what services
//! start with.

use bytes::Bytes;
use quorate_crypto::PublicKey;
use quorate_protocol::codec;
use serde::{Deserialize, Serialize};

use super::{Credential, Role, keys::Space, stored};
use crate::state::{State, Writes};

/// Numbers on which all replicas must agree, and which therefore live in the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    /// A checkpoint follows the block with which the log and the writes reach this size...
    pub checkpoint_bytes: u64,
    /// ...or the log this length.
    pub checkpoint_blocks: u64,
    /// How much of each service's most recent events is kept.
    pub event_bytes: u64,
}

impl Default for Rules {
    fn default() -> Self {
        Self { checkpoint_bytes: 12 << 20, checkpoint_blocks: 1024, event_bytes: 64 << 20 }
    }
}

impl Rules {
    pub(super) fn read(state: &State) -> Option<Self> {
        state.get(&Space::Rules.key(&[])).map(|bytes| stored(&bytes))
    }
}

/// A key and a value that a service has from the start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endowment {
    pub service: String,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

/// The first state of a cluster.
#[derive(Clone, Debug)]
pub struct Genesis {
    pub rules: Rules,
    pub credentials: Vec<Credential>,
    pub endowments: Vec<Endowment>,
}

impl Genesis {
    /// The default rules, and one administrator named `admin`.
    pub fn administered_by(key: PublicKey) -> Self {
        let admin = Credential { key, name: "admin".into(), role: Role::Administrator };
        Self { rules: Rules::default(), credentials: vec![admin], endowments: Vec::new() }
    }

    /// What a node that joins has until it has fetched the state.
    pub fn unknown() -> Self {
        Self { rules: Rules::default(), credentials: Vec::new(), endowments: Vec::new() }
    }

    pub(crate) fn writes(&self) -> Writes {
        let credentials =
            self.credentials.iter().map(|c| (Space::Credential.key(&c.key.0), codec::encode(c)));
        let endowed = |e: &Endowment| (Space::Service.named(&e.service, &e.key), e.value.clone());
        credentials
            .chain(self.endowments.iter().map(endowed))
            .chain([(Space::Rules.key(&[]), codec::encode(&self.rules))])
            .map(|(key, value)| (key, Some(Bytes::from(value))))
            .collect()
    }
}
