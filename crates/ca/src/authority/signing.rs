//! Signing with a key that no node has.
//!
//! A *job* puts bytes in the state. Each node's clerk logs its share of their signature, and the
//! first witnesses' worth are combined with no check but that the result verifies.
//!
//! If it does not, the job is *disputed*, and the clerks prove their shares. Witnesses' worth of
//! proven shares make the signature, and are then a yardstick: any other share that does not combine
//! with them is bad, whether or not its sender offers a proof. Its sender is *convicted*, and its
//! shares are ignored for an hour, so that a liar can cause the cost of proofs only that often.
//!
//! A liar could hide by always being late. So about once a second a signed job is kept as a
//! *specimen*, until every node's share of it has been tried.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_crypto::rsa::{self, ShareProof, SignatureShare};
use quorate_pki::{ocsp_response, sha256, signed};
use quorate_protocol::{
    Members, NodeId,
    probe::{self, Bug, Mark},
};
use quorate_replica::{Context, Refusal, Ticket, View};
use serde::{Deserialize, Serialize};

use super::{Alarm, audit, inventory::Entry, issuers, issuing, lists, now, statuses};
use crate::{
    Act, AuditEntry, Response,
    table::{Space, Table},
};

/// In seconds, as is the next.
const SENTENCE: u64 = 3600;
const SPECIMEN_LIFE: u64 = 10;

/// The root's, or one of the issuing keys, which count up from the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct KeyName(pub(crate) u8);

impl KeyName {
    pub(crate) const ROOT: Self = Self(0);
    pub(crate) const FIRST: Self = Self(1);
}

pub(crate) const SIGNING_KEYS: Table<u8, rsa::PublicKey> = Table::new(Space::SigningKeys);
pub(crate) const JOBS: Table<u64, Job> = Table::new(Space::Jobs);
const DRAFTS: Table<u64, (Bytes, Errand)> = Table::new(Space::Drafts);
/// Until when each node's shares are ignored.
const CONVICTIONS: Table<(), BTreeMap<NodeId, u64>> = Table::new(Space::Convictions);
const LAST_SPECIMEN: Table<(), u64> = Table::new(Space::LastSpecimen);

/// What a signature is for.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Errand {
    Certificate { case: u64, entry: Box<Entry> },
    List(u64),
    Status(statuses::Errand),
    Request(Ticket),
    Intermediate { ticket: Ticket, requester: String },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) key: KeyName,
    pub(crate) digest: [u8; 32],
    pub(crate) shares: BTreeMap<u16, SignatureShare>,
    stage: Stage,
    /// Once it is signed, when it goes.
    kept_until: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
enum Stage {
    Gathering,
    /// These shares made the signature. Two liars' errors could cancel, so they convict nobody.
    Combined(BTreeSet<u16>),
    /// These have been proven so far.
    Disputed(BTreeSet<u16>),
    Settled(BTreeSet<u16>),
}

impl Job {
    pub(crate) fn is_signed(&self) -> bool {
        self.kept_until.is_some()
    }

    pub(crate) fn wants_proof_of(&self, node: NodeId) -> bool {
        matches!(&self.stage, Stage::Disputed(proven) if !proven.contains(&node.0))
            && self.shares.contains_key(&node.0)
    }

    fn combine<'a>(
        &self,
        key: &rsa::PublicKey,
        holders: impl Iterator<Item = &'a u16>,
    ) -> Option<Vec<u8>> {
        let shares = holders.filter_map(|holder| Some((*holder, self.shares.get(holder)?.clone())));
        key.combine(&self.digest, &shares.collect())
    }

    fn agrees(&self, key: &rsa::PublicKey, holder: u16, with: &BTreeSet<u16>) -> bool {
        self.combine(key, with.iter().skip(1).chain([&holder])).is_some()
    }

    /// Stores it, unless there is nothing more to learn from it.
    fn save(self, context: &mut Context<'_>, members: &Members, number: u64) {
        let convicts = convicts(context.view(), now(context));
        let is_heard = |node: NodeId| self.shares.contains_key(&node.0) || convicts.contains(&node);
        let is_done = !matches!(self.stage, Stage::Disputed(_)) && members.ids().all(is_heard);
        match self.kept_until {
            Some(until) if is_done || until == 0 => {
                Alarm::Job(number).cancel(context, until);
                JOBS.close(context, number);
            }
            _ => JOBS.put(context, number, &self),
        }
    }

    fn sign(
        &mut self,
        context: &mut Context<'_>,
        number: u64,
        signature: &[u8],
        by: &BTreeSet<u16>,
    ) -> Result<(), Refusal> {
        let now = now(context);
        self.kept_until = Some(0);
        if LAST_SPECIMEN.get(context.view(), ()) != Some(now) {
            LAST_SPECIMEN.put(context, (), &now);
            self.kept_until = Some(now + SPECIMEN_LIFE);
            Alarm::Job(number).set(context, now + SPECIMEN_LIFE);
        }
        let (tbs, errand) = DRAFTS.need(context.view(), number)?;
        DRAFTS.delete(context, number);
        let der = || signed(&tbs, signature);
        match errand {
            Errand::Certificate { case, entry } => {
                issuing::complete(context, case, *entry, der(), by.iter().copied().collect())
            }
            Errand::List(shard) => lists::complete(context, shard, der()),
            Errand::Status(errand) => {
                statuses::complete(context, errand, ocsp_response(&tbs, signature))
            }
            Errand::Request(ticket) => {
                context.answer(ticket, Ok(Response::Encodings(vec![der().into()])));
                Ok(())
            }
            Errand::Intermediate { ticket, requester } => {
                issuers::complete(context, ticket, requester, der())
            }
        }
    }
}

/// The nodes whose shares are being ignored at `now`.
pub(crate) fn convicts(view: View<'_>, now: u64) -> BTreeSet<NodeId> {
    let convictions = CONVICTIONS.get(view, ()).unwrap_or_default();
    convictions.into_iter().filter(|(_, until)| now < *until).map(|(node, _)| node).collect()
}

fn convict(context: &mut Context<'_>, node: NodeId) {
    let (now, mut convictions) =
        (now(context), CONVICTIONS.get(context.view(), ()).unwrap_or_default());
    if convictions.insert(node, now + SENTENCE).is_none_or(|until| until <= now) {
        let detail = format!("node {node} sent a bad share; its shares are ignored for an hour");
        let entry = audit::entry(context, Act::BadShare, detail);
        audit::write(context, AuditEntry { requester: format!("node-{node}"), ..entry });
    }
    CONVICTIONS.put(context, (), &convictions);
}

pub(super) fn start(context: &mut Context<'_>, key: KeyName, tbs: Vec<u8>, errand: Errand) {
    let (digest, shares) = (sha256(&tbs), BTreeMap::new());
    let number =
        JOBS.open(context, &Job { key, digest, shares, stage: Stage::Gathering, kept_until: None });
    DRAFTS.put(context, number, &(tbs.into(), errand));
}

/// What clerks call a job. A share is good only in its own generation, so that is part of the name.
pub(crate) fn job_name(members: &Members, number: u64) -> u64 {
    number ^ members.generation() << 40
}

/// The shares so far are of a sharing that is over.
pub(super) fn start_over(context: &mut Context<'_>) {
    for (number, job) in JOBS.open_rows(context.view()).collect::<Vec<_>>() {
        let job = Job { shares: BTreeMap::new(), stage: Stage::Gathering, ..job };
        if job.is_signed() { JOBS.close(context, number) } else { JOBS.put(context, number, &job) }
    }
}

pub(super) fn add_share(
    context: &mut Context<'_>,
    members: &Members,
    node: NodeId,
    name: u64,
    share: SignatureShare,
) -> Result<(), Refusal> {
    let number = job_name(members, name);
    let convicts = convicts(context.view(), now(context));
    let job = JOBS.get(context.view(), number).filter(|job| !job.shares.contains_key(&node.0));
    let Some(mut job) = job.filter(|_| !convicts.contains(&node)) else { return Ok(()) };
    let key = SIGNING_KEYS.need(context.view(), job.key.0)?;
    if !key.is_well_formed(&share) {
        convict(context, node);
        return Ok(());
    }
    job.shares.insert(node.0, share);
    match &job.stage {
        Stage::Gathering => {
            job.shares.retain(|holder, _| !convicts.contains(&NodeId(*holder)));
            if job.shares.len() == key.threshold() {
                let holders: BTreeSet<u16> = job.shares.keys().copied().collect();
                job.stage = Stage::Disputed(BTreeSet::new());
                if let Some(signature) = job.combine(&key, holders.iter()) {
                    job.sign(context, number, &signature, &holders)?;
                    job.stage = Stage::Combined(holders);
                } else if probe::is_planted(Bug::HastyConviction) {
                    convict(context, node);
                }
            }
        }
        Stage::Combined(holders) if !job.agrees(&key, node.0, holders) => {
            probe::mark(Mark::LateShare);
            job.stage = Stage::Disputed(BTreeSet::new());
            // A dispute begun at the last moment would cost proofs and convict nobody.
            let until = now(context) + SPECIMEN_LIFE;
            if let Some(earlier) = job.kept_until.replace(until) {
                Alarm::Job(number).cancel(context, earlier);
            }
            Alarm::Job(number).set(context, until);
        }
        Stage::Settled(proven) if !job.agrees(&key, node.0, proven) => convict(context, node),
        Stage::Combined(_) | Stage::Disputed(_) | Stage::Settled(_) => {}
    }
    job.save(context, members, number);
    Ok(())
}

pub(super) fn add_proof(
    context: &mut Context<'_>,
    members: &Members,
    node: NodeId,
    name: u64,
    proof: &ShareProof,
) -> Result<(), Refusal> {
    let number = job_name(members, name);
    let job = JOBS.get(context.view(), number).filter(|job| job.wants_proof_of(node));
    let Some(mut job) = job else { return Ok(()) };
    let key = SIGNING_KEYS.need(context.view(), job.key.0)?;
    let Stage::Disputed(proven) = &mut job.stage else { return Ok(()) };
    if key.verifies_share(node.0, &job.digest, &job.shares[&node.0], proof) {
        proven.insert(node.0);
    } else {
        probe::mark(Mark::FalseProof);
        job.shares.remove(&node.0);
        convict(context, node);
    }
    if proven.len() == key.threshold() {
        probe::mark(Mark::SharesProven);
        let proven = std::mem::take(proven);
        for holder in job.shares.keys().filter(|holder| !proven.contains(holder)) {
            if !job.agrees(&key, *holder, &proven) {
                convict(context, NodeId(*holder));
            }
        }
        if !job.is_signed() {
            let signature = job.combine(&key, proven.iter()).expect("proven shares combine");
            job.sign(context, number, &signature, &proven)?;
        }
        job.stage = Stage::Settled(proven);
    }
    job.save(context, members, number);
    Ok(())
}

pub(super) fn retire(context: &mut Context<'_>, number: u64) -> Result<(), Refusal> {
    JOBS.close(context, number);
    Ok(())
}
