//! What the cluster is asked. The order of fields and variants is the format.

use std::collections::BTreeMap;

use quorate_crypto::{PublicKey, cipher::DecryptionShare, rsa, sharing::Verifier};
use quorate_protocol::{Address, Fault, MAX_NODES, NodeId, Timestamp, codec};
use serde::{Deserialize, Serialize};

use super::{
    Gift, Invitation, KeyName, Policy, Proposal, Roll, Suspicion,
    dealing::{self, Dealing},
    register::Register,
    round::Mailbox,
    versions::Versions,
};
use crate::{Context, Credential, Refusal, Rights};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Overview,
    Change(Change),
    /// Gives up the change that is under way, and all invitations.
    Cancel,
    /// Under an invitation's credential, which it uses up.
    Join {
        key: PublicKey,
        credential: PublicKey,
    },
    /// What a ceremony has dealt.
    Install(Gift),
    SetPolicy(Policy),
    Credentials,
    Grant {
        name: String,
        key: PublicKey,
        rights: Rights,
        lifetime_ms: Option<u64>,
    },
    Revoke {
        name: String,
        after_ms: u64,
    },
    Proposals,
    Approve(u64),
    Withdraw(u64),
    /// Makes one at this position, for a backup.
    Checkpoint,
    Tell(Word),
    /// The change of members that a proposal is for.
    ProposedChange(u64),
}

/// The default only refreshes the shares.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// Where a new node will be, and the key of the token with which it joins.
    pub adds: Option<(Address, PublicKey)>,
    pub removes: Option<NodeId>,
    pub byzantine: Option<u16>,
    pub crashes: Option<u16>,
    /// The nodes that are to have new keys of their own.
    #[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")]
    pub rotates: Vec<NodeId>,
    /// It waits for [`Request::Install`].
    pub is_ceremony: bool,
}

/// What a node tells the cluster. Each may be said twice, or too late, to no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Word {
    Mailbox {
        round: u64,
        mailbox: Mailbox,
    },
    Deal {
        attempt: u64,
        dealing: Box<Dealing>,
    },
    /// It has its shares from these dealings, durably.
    Accept {
        choice: u64,
    },
    /// With what opens its parcel, so that all can see what is wrong with it.
    Complain {
        attempt: u64,
        dealer: NodeId,
        opener: DecryptionShare,
    },
    /// It lacks some share, which only a refresh can give it.
    Lacking {
        generation: u64,
    },
    Accuse(Fault),
    Supports(Versions),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Done,
    Overview(Box<Overview>),
    /// With the number of the node that is invited, if one is.
    Begun(Option<NodeId>),
    Joined(NodeId),
    Credentials(Vec<Credential>),
    Proposals(Vec<(u64, Proposal)>),
    /// So many more must agree. With none, it has been done.
    Approved {
        missing: usize,
    },
    Position(u64),
    /// None if the proposal is for something else, or is not open.
    Change(Option<Change>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overview {
    pub roll: Roll,
    /// When the generation began. None for the first.
    pub since: Option<Timestamp>,
    pub policy: Policy,
    pub progress: Option<Progress>,
    /// Why the last change was given up, unless one has been made since.
    pub failure: Option<String>,
    pub invitations: BTreeMap<NodeId, Invitation>,
    pub suspicions: BTreeMap<NodeId, Suspicion>,
    /// The nodes that lack a share of some RSA key.
    pub lacking: Vec<NodeId>,
    pub keys: Vec<(KeyName, rsa::PublicKey)>,
    pub versions: Versions,
    pub supported: BTreeMap<NodeId, Versions>,
}

/// How far a change has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub change: Change,
    /// What it waits for, in words.
    pub awaits: String,
    /// To these a ceremony can deal, once there are enough.
    pub mailboxes: Option<BTreeMap<NodeId, Verifier>>,
}

impl Overview {
    pub(super) fn read(context: &Context<'_>) -> Result<Self, Refusal> {
        let view = context.view();
        let register = Register::read(view)?;
        Ok(Self {
            roll: Roll::current(view),
            since: register.since,
            policy: register.policy,
            progress: register.round.as_ref().map(|round| round.progress(context)),
            keys: dealing::rsa_keys(view, context.services, &register),
            failure: register.failure,
            invitations: register.invitations,
            suspicions: register.suspicions,
            lacking: register.lacking.into_iter().collect(),
            versions: super::versions::all_active(view),
            supported: register.supported,
        })
    }
}
