//! Who may call, and for what.

use quorate_crypto::PublicKey;
use quorate_protocol::{NodeId, Timestamp};
use serde::{Deserialize, Serialize};

use super::{keys::Space, stored};
use crate::state::State;

/// What the holder of a credential may do. The order of fields and variants is the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Anything, in its own name or on behalf of any caller.
    Administrator,
    /// A node's own. It tells the services that ask for it what that node has seen or done.
    Node(NodeId),
    /// To join, once, as this node.
    Invited(NodeId),
    Granted(Grant),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub rights: Rights,
    /// The credential is deleted when the log's time reaches this.
    pub expires: Option<Timestamp>,
}

/// A name in a right may end in `*`, which stands for any ending.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Right {
    Administer,
    /// To see how the cluster and its services are, and the history of events.
    Observe,
    /// The store's keys with this prefix.
    Read(String),
    /// The same, and to change them.
    Write(String),
    Group(String),
    /// To use a hosted service, or to call a service that has no finer rights.
    Service(String),
    /// To have certificates of this profile issued.
    Profile(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights(pub Vec<Right>);

impl Rights {
    /// Whether they cover `wanted`, in which a `*` stands for itself.
    pub fn allow(&self, wanted: &Right) -> bool {
        use Right::{Administer, Group, Observe, Profile, Read, Service, Write};
        let covers = |held: &Right| match (held, wanted) {
            (Administer, _) | (Observe, Observe) => true,
            (Read(prefix) | Write(prefix), Read(key)) | (Write(prefix), Write(key)) => {
                key.starts_with(prefix)
            }
            (Group(pattern), Group(name))
            | (Service(pattern), Service(name))
            | (Profile(pattern), Profile(name)) => {
                pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
            }
            _ => false,
        };
        self.0.iter().any(covers)
    }
}

impl Role {
    pub fn administers(&self) -> bool {
        match self {
            Self::Administrator => true,
            Self::Granted(grant) => grant.rights.allow(&Right::Administer),
            Self::Node(_) | Self::Invited(_) => false,
        }
    }

    /// None for an administrator, who needs none, and for a node, whose calls the services judge.
    pub fn limits(&self) -> Option<&Rights> {
        static NONE: Rights = Rights(Vec::new());
        match self {
            Self::Granted(grant) if !self.administers() => Some(&grant.rights),
            Self::Invited(_) => Some(&NONE),
            _ => None,
        }
    }
}

/// A client that the cluster knows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credential {
    pub key: PublicKey,
    pub name: String,
    pub role: Role,
}

impl Credential {
    pub(crate) fn read(state: &State, key: &PublicKey) -> Option<Self> {
        state.get(&Space::Credential.key(&key.0)).map(|bytes| stored(&bytes))
    }

    pub(crate) fn read_all(state: &State) -> Vec<Self> {
        state.scan(Space::Credential.key(&[]), &[]).map(|(_, bytes)| stored(&bytes)).collect()
    }

    pub fn of_node(node: NodeId, key: PublicKey) -> Self {
        Self { key, name: format!("node-{node}"), role: Role::Node(node) }
    }

    /// Who is asking, given whom the request names.
    pub(super) fn caller<'a>(&'a self, named: Option<&'a str>) -> Caller<'a> {
        let name = named.filter(|_| self.role.administers()).unwrap_or(&self.name);
        let node = if let Role::Node(node) = self.role { Some(node) } else { None };
        Caller { name, node, credential: Some(self), is_approved: false }
    }
}

/// For whom a call is made. The default is nobody, as when a deadline falls due.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Caller<'a> {
    pub(crate) name: &'a str,
    pub(crate) node: Option<NodeId>,
    pub(crate) credential: Option<&'a Credential>,
    /// Enough administrators have agreed to this call.
    pub(crate) is_approved: bool,
}
