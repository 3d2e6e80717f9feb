//! Key confirmation: each node tests for itself that the applicant holds the key.
//!
//! Each node logs a fresh challenge. Once a quorum have, the applicant gets them all and answers
//! those that it can, and every replica checks the answers. Among a quorum there are witnesses'
//! worth of honest challenges, so liars cannot hold the applicant up; and among witnesses' worth of
//! good answers one is to an honest node's, so they cannot let anyone through.
//!
//! A signing key signs the challenge. An encryption key decrypts a secret and shows only its hash,
//! and only after checking the node's commitment to that hash. So a node learns nothing from the
//! answer that it did not know, whatever ciphertext it sent.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_pki::{KeyUse, PrivateKey, PublicKey};
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Context, Refusal, Reply, Ticket};
use serde::{Deserialize, Serialize};

use super::{
    Alarm, bad_input, cases,
    issuing::{self, Grant, Recipient},
    now,
};
use crate::{
    Application, Challenge, Change, Response, code,
    policy::Policy,
    table::{Space, Table},
};

const MAX_OPEN: usize = 256;
/// In seconds.
const PATIENCE: u64 = 60;
/// That of the largest RSA key.
const MAX_CIPHERTEXT_BYTES: usize = 1024;

pub(crate) const CONFIRMATIONS: Table<u64, Confirmation> = Table::new(Space::Confirmations);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Confirmation {
    pub(crate) key: Bytes,
    pub(crate) application: Application,
    change: Change,
    requester: String,
    expires: u64,
    pub(crate) challenges: BTreeMap<NodeId, Challenge>,
    /// Until the applicant has been given the challenges.
    pub(crate) ticket: Option<Ticket>,
}

/// Ties an answer to one node's challenge about one application.
pub(crate) fn label(confirmation: u64, node: NodeId, application: &Application) -> Digest {
    Digest::of("quorate/1 key confirmation", &codec::encode(&(confirmation, node, application)))
}

/// No other protocol has a key sign this.
fn statement(label: Digest, nonce: &[u8; 32]) -> Vec<u8> {
    [b"Quorate key confirmation\0".as_slice(), &label.0, nonce].concat()
}

fn answer_for(secret: &[u8; 32]) -> Digest {
    Digest::of("quorate/1 decrypted challenge", secret)
}

fn commitment_to(answer: &[u8]) -> Digest {
    Digest::of("quorate/1 challenge commitment", answer)
}

impl Challenge {
    /// A node's part.
    pub(crate) fn new(key: &[u8], key_use: KeyUse, label: Digest, nonce: [u8; 32]) -> Option<Self> {
        if key_use == KeyUse::Signing {
            return Some(Self::Sign(nonce));
        }
        let (ciphertext, secret) = PublicKey::from_spki(key).ok()?.encapsulate(&label.0).ok()?;
        let commitment = commitment_to(&answer_for(&secret).0);
        Some(Self::Decrypt { ciphertext: ciphertext.into(), commitment })
    }

    /// The applicant's part. None if the challenge is not an honest node's.
    pub fn answer(
        &self,
        confirmation: u64,
        node: NodeId,
        application: &Application,
        key: &PrivateKey,
    ) -> Option<Bytes> {
        let label = label(confirmation, node, application);
        match (self, application.key_use) {
            (Self::Sign(nonce), KeyUse::Signing) => {
                key.sign(&statement(label, nonce)).ok().map(Bytes::from)
            }
            (Self::Decrypt { ciphertext, commitment }, KeyUse::Encryption) => {
                let answer = answer_for(&key.decapsulate(&label.0, ciphertext).ok()?).0;
                (commitment_to(&answer) == *commitment).then(|| answer.to_vec().into())
            }
            _ => None,
        }
    }

    fn is_met(&self, label: Digest, key: &PublicKey, answer: &[u8]) -> bool {
        match self {
            Self::Sign(nonce) => key.verifies(&statement(label, nonce), answer),
            Self::Decrypt { commitment, .. } => commitment_to(answer) == *commitment,
        }
    }
}

pub(super) fn apply(
    context: &mut Context<'_>,
    key: Bytes,
    application: &Application,
    change: Change,
) -> Result<Reply<Response>, Refusal> {
    if CONFIRMATIONS.open_numbers(context.view()).len() >= MAX_OPEN {
        return Err(Refusal::new(
            code::BUSY,
            "too many keys are being confirmed; try again shortly",
        ));
    }
    let (policy, parsed) =
        (Policy::read(context.view())?, PublicKey::from_spki(&key).map_err(bad_input)?);
    let judged =
        policy.judge_key(&parsed, application.key_use).and_then(|()| policy.judge(application));
    if let Err(refusal) = judged {
        return Ok(issuing::refuse(context, &application.names, refusal));
    }
    let (ticket, expires) = (context.ticket(), now(context) + PATIENCE);
    let confirmation = Confirmation {
        key,
        application: application.clone(),
        change,
        requester: context.caller().to_owned(),
        expires,
        challenges: BTreeMap::new(),
        ticket: Some(ticket),
    };
    let number = CONFIRMATIONS.open(context, &confirmation);
    Alarm::Confirmation(number).set(context, expires);
    Ok(Reply::later(ticket))
}

pub(super) fn challenge(
    context: &mut Context<'_>,
    members: &Members,
    node: NodeId,
    number: u64,
    challenge: Challenge,
) -> Result<(), Refusal> {
    let Some(mut confirmation) = CONFIRMATIONS.get(context.view(), number) else { return Ok(()) };
    let Some(ticket) = confirmation.ticket else { return Ok(()) };
    if matches!(&challenge, Challenge::Decrypt { ciphertext, .. } if ciphertext.len() > MAX_CIPHERTEXT_BYTES)
    {
        return Err(Refusal::new(Refusal::TOO_LARGE, "no key has a ciphertext this long"));
    }
    confirmation.challenges.entry(node).or_insert(challenge);
    if confirmation.challenges.len() == members.quorums().quorum() {
        confirmation.ticket = None;
        let challenges = confirmation.challenges.clone().into_iter().collect();
        context.answer(ticket, Ok(Response::Challenges { confirmation: number, challenges }));
    }
    CONFIRMATIONS.put(context, number, &confirmation);
    Ok(())
}

/// Other nodes count now. An applicant that has its challenges keeps those of the nodes that stay.
pub(super) fn start_over(context: &mut Context<'_>) {
    for (number, mut open) in CONFIRMATIONS.open_rows(context.view()).collect::<Vec<_>>() {
        open.challenges
            .retain(|node, _| open.ticket.is_none() && context.members().get(*node).is_some());
        CONFIRMATIONS.put(context, number, &open);
    }
}

pub(super) fn confirm(
    context: &mut Context<'_>,
    members: &Members,
    number: u64,
    answers: &[(NodeId, Bytes)],
) -> Result<Reply<Response>, Refusal> {
    cases::check_room(context.view())?;
    let is_due = |open: &Confirmation| open.requester == context.caller() && open.ticket.is_none();
    let open = CONFIRMATIONS.get(context.view(), number).filter(is_due);
    let Some(Confirmation { key, application, change, requester, expires, challenges, .. }) = open
    else {
        let message = format!("the challenges were not answered within {PATIENCE} s; apply again");
        return Err(Refusal::new(code::UNCONFIRMED, message));
    };
    CONFIRMATIONS.close(context, number);
    Alarm::Confirmation(number).cancel(context, expires);

    let parsed = PublicKey::from_spki(&key).map_err(bad_input)?;
    let is_met = |(node, challenge): &(&NodeId, &Challenge)| {
        let answer = answers.iter().find(|(to, _)| to == *node);
        answer
            .is_some_and(|(_, a)| challenge.is_met(label(number, **node, &application), &parsed, a))
    };
    let vouched_by: Vec<u16> = challenges.iter().filter(is_met).map(|(node, _)| node.0).collect();
    let (met, needed) = (vouched_by.len(), members.quorums().witnesses());
    // The policy may have changed meanwhile.
    let policy = Policy::read(context.view())?;
    let judged = if met < needed {
        let message = format!("the key met the challenges of {met} nodes, and {needed} are needed");
        Err(Refusal::new(code::UNCONFIRMED, message))
    } else {
        policy.judge_key(&parsed, application.key_use).and_then(|()| policy.judge(&application))
    };
    let terms = match judged {
        Ok(terms) => terms,
        Err(refusal) => return Ok(issuing::refuse(context, &application.names, refusal)),
    };
    let deed = if terms.key_use == KeyUse::Signing { "signing" } else { "decrypting" };
    let (ticket, grounds) = (context.ticket(), format!("the key was confirmed by {deed}"));
    let (key, recipient) = (Bytes::copy_from_slice(parsed.spki()), Recipient::Caller(ticket));
    let grant =
        Grant { key, terms, not_before: None, change, requester, recipient, vouched_by, grounds };
    cases::issue(context, grant)?;
    Ok(Reply::later(ticket))
}

pub(super) fn expire(context: &mut Context<'_>, number: u64) -> Result<(), Refusal> {
    if let Some(ticket) = CONFIRMATIONS.need(context.view(), number)?.ticket {
        let refusal = Refusal::new(code::UNCONFIRMED, "too few nodes set a challenge in time");
        context.answer::<Response>(ticket, Err(refusal));
    }
    CONFIRMATIONS.close(context, number);
    Ok(())
}
