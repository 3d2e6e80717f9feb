//! From a granted request to its to-be-signed bytes, and from their signature to the answer.

use bytes::Bytes;
use quorate_pki::{Csr, Leaf, Name, PublicKey, Reason, Serial, sha256};
use quorate_protocol::NodeId;
use quorate_replica::{Context, Refusal, Reply, Ticket};
use serde::{Deserialize, Serialize};

use super::{
    BACKDATING, audit, bad_input,
    cases::{self, Action, CASES, Sweep},
    inventory::{self, Entry},
    issuers::{self, ISSUERS},
    lists, now, posts,
    signing::{self, Errand},
};
use crate::{
    Act, Application, AuditEntry, Change, Id, Record, Response, Selector, acme, code,
    policy::{Mode, Policy, Terms},
    records::timestamp,
};

/// A certificate that the policy allows, and that has been vouched for.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Grant {
    /// A `SubjectPublicKeyInfo`, in its one encoding.
    pub(crate) key: Bytes,
    pub(crate) terms: Terms,
    /// By default, from the moment of signing.
    pub(crate) not_before: Option<u64>,
    pub(crate) change: Change,
    pub(crate) requester: String,
    pub(crate) recipient: Recipient,
    pub(crate) vouched_by: Vec<u16>,
    /// How it was vouched for, in words.
    pub(crate) grounds: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Recipient {
    Caller(Ticket),
    Order { order: Id, account: Id, relay: NodeId },
    Node(NodeId),
}

impl Grant {
    pub(super) fn refuse(
        &self,
        context: &mut Context<'_>,
        refusal: Refusal,
    ) -> Result<(), Refusal> {
        let entry = audit::entry(context, Act::Refused, refusal.to_string());
        let (requester, names) = (self.requester.clone(), self.terms.names.clone());
        audit::write(context, AuditEntry { requester, names, ..entry });
        self.conclude(context, Err(refusal))
    }

    fn conclude(
        &self,
        context: &mut Context<'_>,
        result: Result<Serial, Refusal>,
    ) -> Result<(), Refusal> {
        match self.recipient {
            Recipient::Caller(ticket) => {
                let certified =
                    result.and_then(|serial| inventory::certified(context.view(), serial));
                context.answer(ticket, certified.map(Response::Certified));
                Ok(())
            }
            Recipient::Order { order, relay, .. } => {
                acme::finalize::conclude(context, order, relay, result)
            }
            Recipient::Node(node) => posts::conclude(context, node, result),
        }
    }

    /// What an update replaces.
    fn predecessors(&self, mode: Mode) -> Vec<Selector> {
        match mode {
            Mode::KeyMajor => vec![Selector::default().key_fingerprint(sha256(&self.key))],
            Mode::NameMajor => {
                self.terms.names.iter().map(|name| Selector::default().name(name.clone())).collect()
            }
        }
    }
}

/// Writes a caller's refusal into the audit trail, which returning it as an error would undo.
pub(super) fn refuse(
    context: &mut Context<'_>,
    names: &[Name],
    refusal: Refusal,
) -> Reply<Response> {
    let entry = audit::entry(context, Act::Refused, refusal.to_string());
    let names = names.iter().filter(|name| name.check().is_ok()).cloned().collect();
    audit::write(context, AuditEntry { names, ..entry });
    Reply::now(Response::Refused(refusal))
}

/// A bare certificate request. Its signature may be of any age, so the credential must be trusted.
pub(super) fn submit(
    context: &mut Context<'_>,
    csr: &[u8],
    mut application: Application,
    change: Change,
) -> Result<Reply<Response>, Refusal> {
    cases::check_room(context.view())?;
    let (policy, csr) = (Policy::read(context.view())?, Csr::from_der(csr).map_err(bad_input)?);
    if application.names.is_empty() {
        application.names = csr.common_name.into_iter().chain(csr.names).collect();
    }
    let requester = context.caller().to_owned();
    let judged = if policy.bare_csr.contains(&requester) {
        policy.judge_key(&csr.key, application.key_use).and_then(|()| policy.judge(&application))
    } else {
        let cause = format!("the policy's `bare_csr` list does not have {requester:?}");
        Err(Refusal::new(
            Refusal::FORBIDDEN,
            format!("{cause}; apply with the private key instead"),
        ))
    };
    let terms = match judged {
        Ok(terms) => terms,
        Err(refusal) => return Ok(refuse(context, &application.names, refusal)),
    };
    let ticket = context.ticket();
    let grant = Grant {
        key: Bytes::copy_from_slice(csr.key.spki()),
        terms,
        not_before: None,
        change,
        requester,
        recipient: Recipient::Caller(ticket),
        vouched_by: Vec::new(),
        grounds: "a certificate request from a trusted credential".into(),
    };
    cases::issue(context, grant)?;
    Ok(Reply::later(ticket))
}

/// An update needs something to replace.
pub(super) fn check_replaces(context: &Context<'_>, grant: &Grant) -> Result<(), Refusal> {
    if grant.change == Change::Issue {
        return Ok(());
    }
    let (view, mode) = (context.view(), Policy::read(context.view())?.mode);
    let exists = |selector| inventory::valid(view, selector, 0, context.time()).next().is_some();
    if grant.predecessors(mode).iter().any(exists) {
        return Ok(());
    }
    let what = match mode {
        Mode::KeyMajor => "is key-major, and no valid certificate has this key",
        Mode::NameMajor => "is name-major, and no valid certificate has any of these names",
    };
    Err(Refusal::new(code::NOT_FOUND, format!("there is nothing to update: the policy {what}")))
}

/// The case has its serial number.
pub(super) fn draft(context: &mut Context<'_>, number: u64, serial: Serial) -> Result<(), Refusal> {
    let case = CASES.need(context.view(), number)?;
    let Action::Issue(grant) = &case.action else { unreachable!("only an issue draws a serial") };
    match compose(context, grant, serial) {
        Ok((tbs, entry)) => {
            let key = issuers::key_of(context.view(), entry.generation);
            let errand = Errand::Certificate { case: number, entry: Box::new(entry) };
            signing::start(context, key, tbs, errand);
            Ok(())
        }
        Err(refusal) => {
            grant.refuse(context, refusal)?;
            case.close(context, number)
        }
    }
}

fn compose(
    context: &mut Context<'_>,
    grant: &Grant,
    serial: Serial,
) -> Result<(Vec<u8>, Entry), Refusal> {
    let (now, generation) = (now(context), issuers::current(context.view()));
    let (issuer, terms) = (ISSUERS.need(context.view(), generation)?, &grant.terms);
    let begins = grant.not_before.unwrap_or(now);
    let not_before = grant.not_before.unwrap_or(now.saturating_sub(BACKDATING));
    let not_after = (begins + terms.lifetime).min(issuer.not_after());
    if issuer.not_after() <= begins.max(now) {
        let message = "the issuing certificate has expired; renew it, or import a new one";
        return Err(Refusal::new(code::ISSUER_EXPIRED, message));
    }
    let key = PublicKey::from_spki(&grant.key).map_err(bad_input)?;
    let (shard, links) = lists::enter(context, generation);
    let leaf = Leaf {
        issuer: &issuer,
        serial,
        not_before,
        not_after,
        key: &key,
        key_use: terms.key_use,
        names: &terms.names,
        copy_common_name: terms.copy_common_name,
        purposes: &terms.purposes,
        links: &links,
    };
    let tbs =
        leaf.tbs().map_err(bad_input).inspect_err(|_| lists::leave(context, shard, serial))?;
    let record = Record {
        serial,
        names: terms.names.clone(),
        key_type: key.key_type(),
        key_fingerprint: key.fingerprint(),
        profile: terms.profile.clone(),
        requester: grant.requester.clone(),
        not_before: timestamp(not_before),
        not_after: timestamp(not_after),
        revoked: None,
    };
    let recipient = grant.recipient;
    Ok((tbs, Entry { record, number: 0, begins, generation, shard, recipient, is_replaced: false }))
}

/// The case's certificate is signed.
pub(super) fn complete(
    context: &mut Context<'_>,
    number: u64,
    entry: Entry,
    der: Vec<u8>,
    signed_by: Vec<u16>,
) -> Result<(), Refusal> {
    let mut case = CASES.need(context.view(), number)?;
    let Action::Issue(grant) = &case.action else { unreachable!("only an issue is signed") };
    let (serial, policy) = (entry.record.serial, Policy::read(context.view())?);
    inventory::add(context, entry, der, &policy);
    let audited = AuditEntry {
        requester: grant.requester.clone(),
        serial: Some(serial),
        names: grant.terms.names.clone(),
        vouched_by: grant.vouched_by.clone(),
        signed_by,
        ..audit::entry(context, Act::Issued, grant.grounds.clone())
    };
    audit::write(context, audited);
    if let (Change::Update, Recipient::Caller(ticket)) = (grant.change, grant.recipient) {
        case.action = Action::Revoke(Box::new(Sweep {
            selectors: grant.predecessors(policy.mode),
            reason: Reason::Superseded,
            requester: grant.requester.clone(),
            successor: Some(inventory::certified(context.view(), serial)?),
            revoked: 0,
            ticket,
        }));
        return case.proceed(context, number);
    }
    grant.conclude(context, Ok(serial))?;
    case.close(context, number)
}
