//! Agreeing on the state's hash, so that the log before it can go.
//!
//! At positions that the log itself fixes, each replica merges its recent writes into the tree,
//! and signs the resulting [`Checkpoint`]. A quorum of signatures makes it [`Stable`]. A replica
//! that holds a stable checkpoint's pages, because it made them or by [`transfer`], adopts it as
//! its *base*: the state from which it restarts.

mod job;
pub(crate) mod transfer;

use std::collections::BTreeMap;

pub use job::{Job, JobDone};
pub(crate) use job::{Task, TaskDone, first_notes, format, open};
use quorate_crypto::{Digest, Signature};
use quorate_protocol::{
    NodeId, Notary, Offence, Signatures, Statement, codec,
    ordering::Anchor,
    probe::{self, Bug},
};
use serde::{Deserialize, Serialize};

use crate::state::PageRef;

/// Execution waits rather than go this many checkpoints past the base. That bounds the log in
/// memory, and how many attestations an honest node can have open.
pub(crate) const MAX_UNSTABLE: usize = 4;

/// The state, and the place in the log, after some block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub anchor: Anchor,
    pub root: PageRef,
}

impl Checkpoint {
    pub fn position(&self) -> u64 {
        self.anchor.header.slot
    }

    pub fn statement(&self) -> Statement {
        let checkpoint = Digest::of("quorate/1 checkpoint", &codec::encode(self));
        Statement::Checkpoint { epoch: self.anchor.epoch.number, slot: self.position(), checkpoint }
    }
}

/// A checkpoint with a quorum's signatures. Genesis needs none, and is never sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stable {
    pub checkpoint: Checkpoint,
    pub signatures: Signatures,
}

/// What is known of checkpoints from the base on.
#[derive(Debug)]
pub(crate) struct Checkpoints {
    notary: Notary,
    base: Stable,
    /// Those that this replica has made since, with its signature.
    own: BTreeMap<u64, (Checkpoint, Signature)>,
    /// The latest few that are stable and later than the base.
    stable: BTreeMap<u64, Stable>,
    attestations: BTreeMap<NodeId, BTreeMap<u64, (Checkpoint, Signature)>>,
}

impl Checkpoints {
    pub(crate) fn new(notary: Notary, base: Stable) -> Self {
        let (own, stable, attestations) = Default::default();
        Self { notary, base, own, stable, attestations }
    }

    pub(crate) fn base(&self) -> &Checkpoint {
        &self.base.checkpoint
    }

    pub(crate) fn signed_base(&self) -> &Stable {
        &self.base
    }

    /// From their founding checkpoint on, it is these members whose signatures count.
    pub(crate) fn succeed(&mut self, notary: Notary, founding: Stable) {
        (self.notary, self.attestations) = (notary, BTreeMap::new());
        self.keep(founding);
    }

    /// It was an onlooker, and has its shares now.
    pub(crate) fn sign_as(&mut self, notary: Notary) {
        self.notary = notary;
    }

    /// As [`Self::attest`], for one that the members before have made stable or passed over.
    pub(crate) fn note_made(&mut self, checkpoint: Checkpoint) {
        self.own.insert(checkpoint.position(), (checkpoint, Signature::default()));
    }

    /// The latest that is known to be stable, whether or not this replica has its pages.
    pub(crate) fn latest(&self) -> &Stable {
        self.stable.values().next_back().unwrap_or(&self.base)
    }

    pub(crate) fn unadopted(&self) -> usize {
        self.own.len()
    }

    /// Signs a checkpoint whose pages are durable here.
    pub(crate) fn attest(&mut self, checkpoint: Checkpoint) -> Signature {
        let signature = self.notary.sign(checkpoint.statement());
        self.own.insert(checkpoint.position(), (checkpoint, signature));
        self.count(self.notary.me(), checkpoint, signature);
        signature
    }

    /// This replica's attestations that are not yet part of a stable checkpoint.
    pub(crate) fn open_attestations(&self) -> impl Iterator<Item = &(Checkpoint, Signature)> {
        self.own.range(self.latest().checkpoint.position() + 1..).map(|(_, attested)| attested)
    }

    pub(crate) fn handle_attestation(
        &mut self,
        from: NodeId,
        checkpoint: Checkpoint,
        signature: Signature,
    ) -> Result<(), Offence> {
        if checkpoint.position() > self.latest().checkpoint.position() {
            if !self.notary.verifies(from, checkpoint.statement(), &signature) {
                return Err(Offence::BadSignature);
            }
            self.count(from, checkpoint, signature);
        }
        Ok(())
    }

    fn count(&mut self, from: NodeId, checkpoint: Checkpoint, signature: Signature) {
        let position = checkpoint.position();
        let theirs = self.attestations.entry(from).or_default();
        theirs.insert(position, (checkpoint, signature));
        if theirs.len() > MAX_UNSTABLE {
            theirs.pop_first();
        }
        let alike = self.attestations.iter().filter_map(|(node, theirs)| {
            theirs.get(&position).filter(|attested| attested.0 == checkpoint).map(|a| (*node, a.1))
        });
        if let Some(signatures) = Signatures::quorum_of(self.notary.quorums(), alike) {
            self.keep(Stable { checkpoint, signatures });
        }
    }

    pub(crate) fn handle_stable(&mut self, stable: Stable) -> Result<(), Offence> {
        if stable.checkpoint.position() > self.latest().checkpoint.position() {
            if !self.notary.verifies_quorum(stable.checkpoint.statement(), &stable.signatures)
                && !probe::is_planted(Bug::UncheckedCheckpoint)
            {
                return Err(Offence::InvalidCertificate);
            }
            self.keep(stable);
        }
        Ok(())
    }

    fn keep(&mut self, stable: Stable) {
        if stable.checkpoint.position() > self.base().position() {
            self.stable.insert(stable.checkpoint.position(), stable);
        }
        if self.stable.len() > 2 * MAX_UNSTABLE {
            self.stable.pop_first();
        }
    }

    /// The latest stable checkpoint that this replica made too.
    pub(crate) fn adoptable(&self) -> Option<&Stable> {
        self.stable.values().rev().find(|stable| self.made(&stable.checkpoint))
    }

    /// A position up to `merged` at which a quorum's checkpoint is not this replica's.
    pub(crate) fn divergence(&self, merged: u64) -> Option<u64> {
        let mut reached = self.stable.range(..=merged);
        reached.find(|(_, stable)| !self.made(&stable.checkpoint)).map(|(position, _)| *position)
    }

    fn made(&self, checkpoint: &Checkpoint) -> bool {
        self.own.get(&checkpoint.position()).is_some_and(|own| own.0 == *checkpoint)
    }

    /// The state is about to be replaced, and with it the pages of these.
    pub(crate) fn forget_own(&mut self) {
        self.own.clear();
    }

    pub(crate) fn adopted(&mut self, base: Stable) {
        let after = base.checkpoint.position() + 1;
        self.own = self.own.split_off(&after);
        self.stable = self.stable.split_off(&after);
        self.base = base;
    }
}
