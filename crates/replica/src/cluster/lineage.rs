//! How anyone who knew one generation's members learns of the next, without trusting a node.
//!
//! A founding block's header holds the hash of a [`Roll`], and a quorum of the members before sign
//! its checkpoint. The two are a [`Succession`].

use std::collections::BTreeMap;

use quorate_crypto::Digest;
use quorate_protocol::{Address, Members, NodeId, codec};
use serde::{Deserialize, Serialize};

use super::{NAME, register::row};
use crate::{Stable, View};

/// The most in one message.
pub const MAX_SUCCESSIONS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roll {
    pub members: Members,
    /// Of those that have joined. The first members' are only in the files.
    pub addresses: BTreeMap<NodeId, Address>,
    /// Only key shares differ from the generation before.
    pub has_same_signers: bool,
}

impl Roll {
    /// None in the first generation.
    pub(crate) fn read(view: View<'_>) -> Option<Self> {
        let roll: Self = view.of(NAME).load([row::ROLL]).ok()??;
        Some(Self { members: roll.members.under(view.members().scheme()), ..roll })
    }

    pub(super) fn current(view: View<'_>) -> Self {
        let first = || Self {
            members: view.members().clone(),
            addresses: BTreeMap::new(),
            has_same_signers: false,
        };
        Self::read(view).unwrap_or_else(first)
    }

    pub fn fingerprint(&self) -> Digest {
        Digest::of("quorate/1 roll", &codec::encode(self))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Succession {
    pub roll: Roll,
    pub stable: Stable,
}

impl Succession {
    pub fn generation(&self) -> u64 {
        self.roll.members.generation()
    }

    /// The members after these, if it proves that they are.
    pub fn after(&self, members: &Members) -> Option<Members> {
        let Stable { checkpoint, signatures } = &self.stable;
        let holds = self.generation() > members.generation()
            && self.roll.members.cluster() == members.cluster()
            && checkpoint.anchor.header.bundles == self.roll.fingerprint()
            && signatures.is_quorum_of(members, checkpoint.statement());
        holds.then(|| self.roll.members.clone().under(members.scheme()))
    }

    /// Moves `members` on as far as these lead. Returns those that did.
    pub fn follow<'a>(members: &mut Members, successions: &'a [Self]) -> &'a [Self] {
        let known =
            successions.iter().take_while(|it| it.generation() <= members.generation()).count();
        let step = |it: &&Self| it.after(members).map(|next| *members = next).is_some();
        let followed = successions[known..].iter().take_while(step).count();
        &successions[known..known + followed]
    }
}

/// Enough successions to lead from any generation to the latest. Refreshes do not add to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(Vec<Succession>);

impl Lineage {
    pub fn last(&self) -> Option<&Succession> {
        self.0.last()
    }

    /// It has been checked.
    pub fn push(&mut self, succession: Succession) {
        self.0.pop_if(|last| last.roll.has_same_signers);
        self.0.push(succession);
    }

    pub fn after(&self, generation: u64) -> &[Succession] {
        &self.0[self.0.partition_point(|it| it.generation() <= generation)..]
    }

    /// As many of those as go in one message.
    pub fn page_after(&self, generation: u64) -> Vec<Succession> {
        self.after(generation).iter().take(MAX_SUCCESSIONS).cloned().collect()
    }
}
