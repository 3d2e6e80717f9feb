//! The trusted party of an exchange, as a service: it rules once on each, and signs the ruling.
//!
//! A ruling is final when the log orders it, and is kept for good. Its signature follows, from the
//! shares that the nodes' [clerks](super::clerk) send. Shares are combined unchecked, and their proofs
//! are read only if that fails.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_crypto::rsa::{self, ShareProof, SignatureShare};
use quorate_pki::sha256;
use quorate_protocol::{
    Members, NodeId, Timestamp, codec,
    probe::{self, Bug, Mark},
};
use quorate_replica::{Context, Endowment, Refusal, Reply, Service, Ticket};
use serde::{Deserialize, Serialize};

use super::{ArbiterKey, ExchangeId, Terms, code, terms::Act};

pub(super) const KEY: [u8; 1] = [0];
/// The exchanges whose rulings are yet to be signed.
pub(super) const UNSIGNED: [u8; 1] = [1];
/// When each node last sent a bad share.
pub(super) const CULPRITS: [u8; 1] = [2];
const CASES: u8 = 3;

const MAX_UNSIGNED: usize = 256;
/// An earlier asker is not answered, and asks again.
const MAX_WAITING: usize = 16;
/// With the largest key.
const MAX_PROOF_BYTES: usize = 2048;

/// The order of fields and variants is the format, here and below.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Key,
    Abort {
        terms: Box<Terms>,
        signature: Bytes,
    },
    Resolve {
        terms: Box<Terms>,
        promises: [Bytes; 2],
    },
    /// From a node.
    Share {
        exchange: ExchangeId,
        share: SignatureShare,
        proof: ShareProof,
    },
    /// The same after the first generation, since a share is good only in its own.
    Reshared {
        generation: u64,
        exchange: ExchangeId,
        share: SignatureShare,
        proof: ShareProof,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Key(ArbiterKey),
    Ruled(Ruling, Bytes),
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ruling {
    Aborted,
    /// With both promises, since an initiator that asked to abort lacks one.
    Resolved([Bytes; 2]),
}

impl Ruling {
    pub(super) fn act(&self) -> Act {
        if *self == Self::Aborted { Act::Aborted } else { Act::Resolved }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Case {
    ruling: Ruling,
    signature: Option<Bytes>,
    // Until it is signed. A share's proof is dropped once it has been found good.
    shares: BTreeMap<u16, (SignatureShare, Option<ShareProof>)>,
    pub(super) heard: BTreeSet<NodeId>,
    waiting: Vec<Ticket>,
}

impl Case {
    pub(super) fn key(exchange: ExchangeId) -> Vec<u8> {
        [&[CASES][..], &exchange.0].concat()
    }

    fn new(ruling: Ruling, signature: Option<Bytes>) -> Self {
        let (shares, heard, waiting) = Default::default();
        Self { ruling, signature, shares, heard, waiting }
    }

    pub(super) fn digest(&self, exchange: ExchangeId) -> [u8; 32] {
        sha256(&self.ruling.act().statement(exchange))
    }
}

/// The arbiter's first state.
pub fn endowment(key: &rsa::PublicKey) -> Endowment {
    Endowment { service: Arbiter::NAME.into(), key: KEY.into(), value: codec::encode(key) }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Arbiter;

impl Service for Arbiter {
    const NAME: &'static str = "exchange";
    const HEARS_NODES: bool = true;

    const RSA_KEYS: Option<&'static [u8]> = Some(&KEY);

    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        let key: rsa::PublicKey = context.load(KEY)?.ok_or_else(|| {
            Refusal::new(code::NO_ARBITER, "this cluster was made without a key for fair exchange")
        })?;
        let arbiter = ArbiterKey::of(&key);
        let generation =
            if let Request::Reshared { generation, .. } = request { generation } else { 0 };
        let (terms, wish, is_signed) = match (request, context.node()) {
            (
                Request::Share { exchange, share, proof }
                | Request::Reshared { exchange, share, proof, .. },
                Some(node),
            ) => {
                if generation == context.members().generation() {
                    take_share(context, &key, exchange, node, (share, proof))?;
                }
                return Ok(Reply::now(Response::Done));
            }
            (Request::Share { .. } | Request::Reshared { .. }, None) | (_, Some(_)) => {
                return Err(Refusal::new(
                    Refusal::FORBIDDEN,
                    "nodes send shares, and do nothing else",
                ));
            }
            (Request::Key, _) => return Ok(Reply::now(Response::Key(arbiter))),
            (Request::Abort { terms, signature }, _) => {
                let is_signed = terms.initiator().has_signed(Act::Abort, terms.id(), &signature);
                (terms, Ruling::Aborted, is_signed || probe::is_planted(Bug::AnyoneAborts))
            }
            (Request::Resolve { terms, promises }, _) => {
                let is_signed = terms.is_signed_by_both(Act::Promise, &promises);
                (terms, Ruling::Resolved(promises), is_signed)
            }
        };
        terms.check().map_err(|cause| Refusal::new(Refusal::MALFORMED, cause.to_string()))?;
        if terms.arbiter != arbiter {
            return Err(Refusal::new(
                code::WRONG_ARBITER,
                "the exchange names another cluster as its arbiter",
            ));
        } else if !is_signed {
            let message =
                "it takes the initiator's signature to abort, and both promises to resolve";
            return Err(Refusal::new(code::BAD_SIGNATURE, message));
        }
        rule(context, terms.id(), wish)
    }

    fn succeed(&self, context: &mut Context<'_>, _: &Members) -> Result<(), Refusal> {
        for exchange in context.load::<BTreeSet<ExchangeId>>(UNSIGNED)?.unwrap_or_default() {
            if let Some(Case { ruling, waiting, .. }) = context.load(Case::key(exchange))? {
                context.save(Case::key(exchange), &Case { waiting, ..Case::new(ruling, None) });
            }
        }
        Ok(())
    }
}

fn rule(
    context: &mut Context<'_>,
    exchange: ExchangeId,
    wish: Ruling,
) -> Result<Reply<Response>, Refusal> {
    let earlier = context.load::<Case>(Case::key(exchange))?;
    let is_overruled = |case: &Case| case.ruling.act() != wish.act();
    let mut case = match earlier
        .filter(|case| !(is_overruled(case) && probe::is_planted(Bug::SettledTwice)))
    {
        Some(case) => {
            let mark =
                if wish == Ruling::Aborted { Mark::AbortTooLate } else { Mark::ResolveTooLate };
            probe::mark_if(is_overruled(&case), mark);
            case
        }
        None => {
            let mut unsigned: BTreeSet<ExchangeId> = context.load(UNSIGNED)?.unwrap_or_default();
            if unsigned.len() >= MAX_UNSIGNED {
                return Err(Refusal::new(code::BUSY, "the arbiter is busy; ask again shortly"));
            }
            unsigned.insert(exchange);
            context.save(UNSIGNED, &unsigned);
            Case::new(wish, None)
        }
    };
    if let Some(signature) = case.signature {
        return Ok(Reply::now(Response::Ruled(case.ruling, signature)));
    }
    case.waiting.push(context.ticket());
    case.waiting.drain(..case.waiting.len().saturating_sub(MAX_WAITING));
    context.save(Case::key(exchange), &case);
    Ok(Reply::later(context.ticket()))
}

/// Each node is heard once in a case.
fn take_share(
    context: &mut Context<'_>,
    key: &rsa::PublicKey,
    exchange: ExchangeId,
    node: NodeId,
    (share, proof): (SignatureShare, ShareProof),
) -> Result<(), Refusal> {
    if !key.is_well_formed(&share) || codec::size(&proof) > MAX_PROOF_BYTES {
        return Err(Refusal::new(
            Refusal::MALFORMED,
            "this is not a share of the arbiter's signature",
        ));
    }
    let case = context.load::<Case>(Case::key(exchange))?;
    let Some(mut case) =
        case.filter(|case| case.signature.is_none() && !case.heard.contains(&node))
    else {
        return Ok(());
    };
    case.heard.insert(node);
    case.shares.insert(node.0, (share, Some(proof)));
    if case.shares.len() == key.threshold() {
        let (digest, shares) = (case.digest(exchange), case.shares.iter());
        match key.combine(&digest, &shares.map(|(holder, it)| (*holder, it.0.clone())).collect()) {
            Some(signature) => return conclude(context, exchange, case, signature.into()),
            None => drop_bad_shares(context, key, &digest, &mut case)?,
        }
    }
    context.save(Case::key(exchange), &case);
    Ok(())
}

fn drop_bad_shares(
    context: &mut Context<'_>,
    key: &rsa::PublicKey,
    digest: &[u8; 32],
    case: &mut Case,
) -> Result<(), Refusal> {
    let mut culprits: BTreeMap<NodeId, Timestamp> = context.load(CULPRITS)?.unwrap_or_default();
    let bad = case.shares.extract_if(.., |holder, (share, proof)| {
        proof.take().is_some_and(|proof| !key.verifies_share(*holder, digest, share, &proof))
    });
    culprits.extend(bad.map(|(holder, _)| (NodeId(holder), context.time())));
    context.save(CULPRITS, &culprits);
    Ok(())
}

fn conclude(
    context: &mut Context<'_>,
    exchange: ExchangeId,
    case: Case,
    signature: Bytes,
) -> Result<(), Refusal> {
    let mut unsigned: BTreeSet<ExchangeId> = context.load(UNSIGNED)?.unwrap_or_default();
    unsigned.remove(&exchange);
    context.save(UNSIGNED, &unsigned);
    let response = Response::Ruled(case.ruling.clone(), signature.clone());
    case.waiting.iter().for_each(|ticket| context.answer(*ticket, Ok(&response)));
    context.save(Case::key(exchange), &Case::new(case.ruling, Some(signature)));
    Ok(())
}
