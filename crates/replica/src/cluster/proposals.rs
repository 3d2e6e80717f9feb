//! Changes that take several administrators.
//!
//! A service refuses such a request with [`Refusal::PROPOSED`] and a summary, which it works out from
//! the request, so the proposer cannot misdescribe it. The request is stored, and is made again when
//! enough administrators have approved. Numbers are not used twice and a proposal never changes, so
//! what is approved is what was reviewed.

use std::time::Duration;

use bytes::Bytes;
use quorate_crypto::{Digest, PublicKey};
use quorate_protocol::{
    NodeId, Timestamp, codec,
    probe::{self, Bug},
};
use serde::{Deserialize, Serialize};

use super::{
    Change, NAME, Request, code,
    register::{Register, row},
};
use crate::{Context, Credential, Refusal, wire};

const LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_OPEN_EACH: usize = 16;
/// The key of the last number given out.
const COUNT: [u8; 1] = [b'#'];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub summary: String,
    /// None if the cluster itself suggests it.
    pub proposer: Option<String>,
    pub expires: Timestamp,
    pub approvers: Vec<(PublicKey, String)>,
    hash: Digest,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Proposed {
    pub(crate) service: String,
    pub(crate) payload: Bytes,
}

impl Proposed {
    fn of_cluster(request: &Request) -> Self {
        Self { service: NAME.into(), payload: codec::encode(request).into() }
    }

    fn hash(&self) -> Digest {
        Digest::of("quorate/1 proposal", &codec::encode(self))
    }
}

fn administrator<'a>(context: &Context<'a>) -> Result<&'a Credential, Refusal> {
    let credential = context.caller.credential.filter(|it| it.role.administers());
    credential.ok_or_else(|| Refusal::new(Refusal::FORBIDDEN, "only an administrator may do this"))
}

fn approvals(context: &Context<'_>) -> Result<usize, Refusal> {
    Ok(Register::read(context.view())?.policy.approvals.into())
}

pub(crate) fn require_approval(
    context: &Context<'_>,
    summary: impl FnOnce() -> String,
) -> Result<(), Refusal> {
    administrator(context)?;
    match context.caller.is_approved || approvals(context)? == 1 {
        true => Ok(()),
        false => Err(Refusal::new(Refusal::PROPOSED, summary())),
    }
}

fn stored(context: &Context<'_>) -> Vec<(u64, Proposal)> {
    let decode = |(key, row): (Bytes, Bytes)| {
        Some((u64::from_be_bytes(*key.last_chunk()?), codec::decode(&row).ok()?))
    };
    context.scan(&[row::PROPOSALS], &[]).filter_map(decode).collect()
}

/// Those that are open, with the approvals of those who are still administrators.
pub(super) fn list(context: &Context<'_>) -> Vec<(u64, Proposal)> {
    let counts = |key: &PublicKey| {
        Credential::read(context.view().state, key).is_some_and(|it| it.role.administers())
    };
    let mut open = stored(context);
    open.retain(|it| context.time() < it.1.expires);
    open.iter_mut().for_each(|it| it.1.approvers.retain(|it| counts(&it.0)));
    open
}

fn find(context: &Context<'_>, number: u64) -> Result<Proposal, Refusal> {
    let found = list(context).into_iter().find(|it| it.0 == number).map(|it| it.1);
    found
        .ok_or_else(|| Refusal::new(code::NOT_FOUND, format!("there is no open proposal {number}")))
}

/// Returns the number of an equal one, if that is open.
fn open(
    context: &mut Context<'_>,
    proposed: &Proposed,
    summary: String,
    proposer: Option<String>,
) -> u64 {
    let (hash, now) = (proposed.hash(), context.time());
    for (number, _) in stored(context).into_iter().filter(|it| it.1.expires <= now) {
        close(context, number);
    }
    if let Some((number, _)) = list(context).into_iter().find(|it| it.1.hash == hash) {
        return number;
    }
    let number = context.load::<u64>(COUNT).ok().flatten().unwrap_or(0) + 1;
    let proposal = Proposal { summary, proposer, expires: now + LIFE, approvers: Vec::new(), hash };
    context.save(COUNT, &number);
    context.save(row::numbered(row::PROPOSALS, number), &proposal);
    context.save(row::numbered(row::PROPOSED, number), proposed);
    number
}

/// Returns what to tell the proposer.
pub(crate) fn file(
    context: &mut Context<'_>,
    request: wire::Request<'_>,
    summary: &str,
) -> Result<Refusal, Refusal> {
    let proposer = Some(administrator(context)?.name.clone());
    let proposed = Proposed {
        service: request.service.into(),
        payload: Bytes::copy_from_slice(request.payload),
    };
    let number = open(context, &proposed, summary.into(), proposer.clone());
    if list(context).iter().filter(|it| it.1.proposer == proposer).count() > MAX_OPEN_EACH {
        let message =
            format!("an administrator can have {MAX_OPEN_EACH} proposals open; withdraw one");
        return Err(Refusal::new(code::BUSY, message));
    }
    let awaits = match approve(context, number)?.0 {
        0 => "has its approvals, and is carried out with".into(),
        missing => format!("awaits {missing} more, each with"),
    };
    let message = format!(
        "this takes {} administrators, so it is proposal {number}, which {awaits} `quorate proposal approve {number}`",
        approvals(context)?
    );
    Ok(Refusal::new(Refusal::PROPOSED, message))
}

pub(super) fn suggest(context: &mut Context<'_>, request: &Request, summary: String) {
    open(context, &Proposed::of_cluster(request), summary, None);
}

/// The node has been removed or has new keys, so whatever it did is over.
pub(super) fn drop_suggestion(context: &mut Context<'_>, node: NodeId) {
    let removal =
        Proposed::of_cluster(&Request::Change(Change { removes: Some(node), ..Change::default() }));
    for (number, _) in list(context)
        .into_iter()
        .filter(|it| it.1.hash == removal.hash() && it.1.proposer.is_none())
    {
        close(context, number);
    }
}

/// Returns how many approvals are still missing, and what they are for.
pub(crate) fn approve(
    context: &mut Context<'_>,
    number: u64,
) -> Result<(usize, Proposed), Refusal> {
    let (Credential { key, name, .. }, mut proposal) =
        (administrator(context)?, find(context, number)?);
    if proposal.approvers.iter().all(|it| it.0 != *key) || probe::is_planted(Bug::ApprovedTwice) {
        proposal.approvers.push((*key, name.clone()));
        context.save(row::numbered(row::PROPOSALS, number), &proposal);
    }
    let proposed = context.load(row::numbered(row::PROPOSED, number))?;
    let proposed = proposed.ok_or_else(|| super::impossible("the proposal has no request"))?;
    Ok((approvals(context)?.saturating_sub(proposal.approvers.len()), proposed))
}

/// Only its proposer may, or one administrator could stop the others from revoking it.
pub(super) fn withdraw(context: &mut Context<'_>, number: u64) -> Result<(), Refusal> {
    match find(context, number)?.proposer {
        Some(proposer) if proposer != administrator(context)?.name => Err(Refusal::new(
            Refusal::FORBIDDEN,
            format!("only {proposer} can withdraw it; it lapses after a week"),
        )),
        _ => {
            close(context, number);
            Ok(())
        }
    }
}

pub(crate) fn close(context: &mut Context<'_>, number: u64) {
    context.delete(row::numbered(row::PROPOSALS, number));
    context.delete(row::numbered(row::PROPOSED, number));
}

pub(crate) fn close_all(context: &mut Context<'_>) {
    stored(context).into_iter().for_each(|(number, _)| close(context, number));
}

/// None if it is for another service.
fn request(context: &Context<'_>, number: u64) -> Option<Request> {
    let proposed: Proposed = context.load(row::numbered(row::PROPOSED, number)).ok()??;
    codec::decode(&proposed.payload).ok().filter(|_| proposed.service == NAME)
}

pub(super) fn change(context: &Context<'_>, number: u64) -> Option<Change> {
    if let Request::Change(change) = request(context, number)? { Some(change) } else { None }
}

/// Each is a whole policy, made from the one that has just been replaced, and would undo what changed.
pub(super) fn close_policies(context: &mut Context<'_>) {
    for (number, _) in stored(context) {
        if matches!(request(context, number), Some(Request::SetPolicy(_))) {
            close(context, number);
        }
    }
}
