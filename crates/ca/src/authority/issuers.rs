//! The certificates of the authority's own keys.
//!
//! There is one *generation* for each certificate that an issuing key has been given, by our root or
//! by an organisation's. New certificates use the last. Generation 0 is our root.
//!
//! It is always the newest key that is certified. Older ones go on signing for what they have issued.

use bytes::Bytes;
use quorate_pki::{
    CaCertificate, Certificate, Issuer, PublicKey, Serial, ca_request_tbs, check_chain, sha256,
};
use quorate_replica::{Context, Refusal, Reply, Ticket, View};

use super::{
    BACKDATING, CHARTER, audit, bad_input, lists, now, posts,
    signing::{self, Errand, JOBS, KeyName, SIGNING_KEYS},
};
use crate::{
    Act, AuditEntry, Response, code,
    site::links,
    table::{Space, Table},
};

/// In seconds.
pub(crate) const INTERMEDIATE_LIFETIME: u64 = 3652 * 24 * 3600;
const MAX_CHAIN_BYTES: usize = 32 * 1024;
const MAX_JOBS: usize = 2048;

pub(crate) const ISSUERS: Table<u64, Issuer> = Table::new(Space::Issuers);
/// From the issuer's own certificate up to its root.
pub(crate) const CHAINS: Table<u64, Vec<Bytes>> = Table::new(Space::Chains);

/// Of the generations whose key is not the first.
const ISSUER_KEYS: Table<u64, KeyName> = Table::new(Space::IssuerKeys);

/// Genesis has the first, and no counter.
pub(crate) fn current(view: View<'_>) -> u64 {
    1 + ISSUERS.last_number(view)
}

pub(super) fn key_of(view: View<'_>, generation: u64) -> KeyName {
    ISSUER_KEYS.get(view, generation).unwrap_or(if generation == 0 {
        KeyName::ROOT
    } else {
        KeyName::FIRST
    })
}

fn issuing_keys(view: View<'_>) -> impl Iterator<Item = (KeyName, PublicKey)> {
    let read = move |it| {
        Some((KeyName(it), PublicKey::from_rsa_modulus(SIGNING_KEYS.get(view, it)?.modulus())))
    };
    (KeyName::FIRST.0..=u8::MAX).map_while(read)
}

fn newest_key(view: View<'_>) -> Result<(KeyName, PublicKey), Refusal> {
    issuing_keys(view)
        .last()
        .ok_or_else(|| Refusal::new(Refusal::SERVICE_FAILED, "the issuing key is missing"))
}

fn check_room(view: View<'_>) -> Result<(), Refusal> {
    let has_room = JOBS.open_numbers(view).len() < MAX_JOBS;
    has_room
        .then_some(())
        .ok_or(Refusal::new(code::BUSY, "too much is being signed; try again shortly"))
}

/// Has the issuing key sign a request for its own certificate.
pub(super) fn request(context: &mut Context<'_>) -> Result<Reply<Response>, Refusal> {
    let (view, ticket) = (context.view(), context.ticket());
    check_room(view)?;
    let (name, key) = newest_key(view)?;
    let tbs = ca_request_tbs(&key, &CHARTER.need(view, ())?.intermediate_name(name))
        .map_err(bad_input)?;
    signing::start(context, name, tbs, Errand::Request(ticket));
    audit::note(
        context,
        Act::Intermediate,
        "asked for a request to have it signed elsewhere".into(),
    );
    Ok(Reply::later(ticket))
}

pub(super) fn import(context: &mut Context<'_>, chain: &[Bytes]) -> Result<Response, Refusal> {
    if chain.iter().map(Bytes::len).sum::<usize>() > MAX_CHAIN_BYTES {
        return Err(Refusal::new(
            Refusal::TOO_LARGE,
            format!("a chain is at most {MAX_CHAIN_BYTES} bytes"),
        ));
    }
    let (_, key) = newest_key(context.view())?;
    let chain: Result<Vec<Certificate>, _> =
        chain.iter().map(|der| Certificate::from_der(der)).collect();
    let chain =
        chain.and_then(|chain| check_chain(chain, &key, now(context))).map_err(bad_input)?;
    context.require_approval(|| {
        let hash = chain.last().map(|root| hex::encode(sha256(root.der()))).unwrap_or_default();
        format!("issue as {}, whose root has the SHA-256 {hash}", describe(&chain))
    })?;
    install(context, context.caller().to_owned(), &chain)
}

/// Has our own root certify the issuing key anew.
pub(super) fn renew(context: &mut Context<'_>) -> Result<Reply<Response>, Refusal> {
    let (view, ticket, now) = (context.view(), context.ticket(), now(context));
    check_room(view)?;
    let (charter, root) = (CHARTER.need(view, ())?, ISSUERS.need(view, 0)?);
    if root.not_after() <= now {
        return Err(Refusal::new(code::ISSUER_EXPIRED, "the root has expired"));
    }
    let (name, key) = newest_key(view)?;
    context.require_approval(|| {
        format!("have the root certify {}", charter.intermediate_name(name))
    })?;
    let certificate = CaCertificate {
        issuer: Some(&root),
        // No applicant chooses any of this certificate, so it needs no coin.
        serial: Serial::from_random(charter.derive("quorate/1 intermediate serial", &ticket).0),
        not_before: now.saturating_sub(BACKDATING),
        not_after: root.not_after().min(now + INTERMEDIATE_LIFETIME),
        key: &key,
        common_name: &charter.intermediate_name(name),
        links: &links(&lists::origins(view), None, lists::ROOT_SHARD),
    };
    let (tbs, requester) = (certificate.tbs().map_err(bad_input)?, context.caller().to_owned());
    signing::start(context, KeyName::ROOT, tbs, Errand::Intermediate { ticket, requester });
    Ok(Reply::later(ticket))
}

pub(super) fn complete(
    context: &mut Context<'_>,
    ticket: Ticket,
    requester: String,
    der: Vec<u8>,
) -> Result<(), Refusal> {
    let chain = [der.into()].into_iter().chain(CHAINS.need(context.view(), 0)?);
    let chain: Result<Vec<Certificate>, _> =
        chain.map(|der: Bytes| Certificate::from_der(&der)).collect();
    let response = install(context, requester, &chain.map_err(bad_input)?);
    context.answer(ticket, response);
    Ok(())
}

fn describe(chain: &[Certificate]) -> String {
    chain.iter().map(Certificate::subject).collect::<Vec<_>>().join(", under ")
}

fn install(
    context: &mut Context<'_>,
    requester: String,
    chain: &[Certificate],
) -> Result<Response, Refusal> {
    let issuer = Issuer::of(&chain[0]).map_err(bad_input)?;
    let encodings: Vec<Bytes> =
        chain.iter().map(|link| Bytes::copy_from_slice(link.der())).collect();
    let generation = 1 + ISSUERS.next_number(context);
    ISSUERS.put(context, generation, &issuer);
    CHAINS.put(context, generation, &encodings);
    let key = issuing_keys(context.view()).find(|it| it.1.spki() == chain[0].spki()).map(|it| it.0);
    key.filter(|it| *it != KeyName::FIRST).inspect(|key| ISSUER_KEYS.put(context, generation, key));
    let entry =
        audit::entry(context, Act::Intermediate, format!("now issuing as {}", describe(chain)));
    audit::write(context, AuditEntry { requester, ..entry });
    posts::review_all(context);
    Ok(Response::Encodings(encodings))
}
