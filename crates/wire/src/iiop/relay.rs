//! One request, from a client's message to the message that answers it.

use super::{
    Iiop,
    back::refusal,
    catalogue::QUESTIONS,
    cdr::{Body, Fault, Tagged, Writer},
    giop::{Awaited, CodeSets, Completed, Head, ReplyHead, RequestHead, Status, context},
    ior::{Ior, LATIN_1, UTF_16},
    stored::{Reply, Request, Stored},
    walk::Walk,
};
use crate::{Ask, Belief, Failure, Key, SessionId, Upstream, Vantage, http::json::printable};

/// The contexts that are about one connection, or are the gateway's business.
pub(super) const OF_THE_CONNECTION: [u32; 6] = [
    context::CODE_SETS,
    context::BIDIRECTIONAL,
    context::SENDING_CONTEXT,
    context::FT_GROUP_VERSION,
    context::FT_REQUEST,
    context::SHIM,
];

/// A request as it came.
#[derive(Debug)]
pub(super) struct Call {
    pub(super) head: RequestHead,
    pub(super) body: Body,
    pub(super) code_sets: Option<CodeSets>,
    pub(super) session: SessionId,
}

struct Relay<'a> {
    iiop: &'a Iiop,
    upstream: &'a dyn Upstream,
    vantage: Option<Vantage>,
}

/// The reply, if one is awaited.
pub(super) async fn relay(iiop: &Iiop, upstream: &dyn Upstream, call: Call) -> Option<Vec<u8>> {
    let relay = Relay { iiop, upstream, vantage: upstream.vantage() };
    let Call { head, body, code_sets, session } = call;
    let RequestHead { id, awaited, key, operation, contexts, principal } = head;
    let (minor, session, reads_only) = (body.minor, Some(session), false);
    let mut request = Request {
        minor,
        code_sets,
        session,
        key,
        operation,
        reads_only,
        contexts,
        principal,
        body,
    };
    let reply = match relay.prepare(&mut request, awaited) {
        Ok(ask) => relay.ask(&mut request, ask).await,
        Err(reply) => *reply,
    };
    (awaited != Awaited::Nothing).then(|| {
        let message = relay.message(id, minor, &reply);
        let completed =
            if reply.status == Status::SystemException { Completed::Maybe } else { Completed::Yes };
        message
            .or_else(|fault| relay.message(id, minor, &refusal(&request, &fault, completed)))
            .ok()
    })?
}

impl Relay<'_> {
    fn inward(&self, reference: Ior) -> Result<Ior, Fault> {
        match &self.vantage {
            Some(Vantage::Gateway { service, directory }) => {
                Ok(directory.inward(service, reference))
            }
            Some(Vantage::Copy(site)) => site.inward(reference, true),
            None => Ok(reference),
        }
    }

    fn outward(&self, reference: Ior) -> Ior {
        match &self.vantage {
            Some(Vantage::Gateway { directory, .. }) => directory.outward(reference),
            Some(Vantage::Copy(site)) => site.outward(reference),
            None => reference,
        }
    }

    /// Gives a reply instead, if the copies need not be asked.
    fn prepare(&self, request: &mut Request, awaited: Awaited) -> Result<Ask, Box<Reply>> {
        let (iiop, is_copy) = (self.iiop, self.upstream.callee().is_some());
        if !iiop.admits(&request.key) {
            return Err(Reply::exception("OBJECT_NOT_EXIST", Completed::No).into());
        }
        if let Some(reply) = self.shortcut(request).filter(|_| awaited != Awaited::Nothing) {
            return Err(reply.into());
        }
        let is_decoded = self.decode(request)?;
        let setting = iiop.setting(&request.key, &request.operation);
        request.reads_only =
            setting.is_some_and(|it| it.read_only) || QUESTIONS.contains(&&*request.operation);
        let key = idempotency_key(request, is_decoded)
            .map_err(|it| refusal(request, &it, Completed::No))?;
        request.contexts.retain(|it| !is_copy && !OF_THE_CONNECTION.contains(&it.tag));
        request.session.take_if(|_| is_decoded);
        if is_copy && is_decoded {
            // Whether a copy's connection has agreed on code sets depends on that copy's past.
            request.code_sets =
                request.code_sets.or((request.minor > 0).then_some((LATIN_1, UTF_16)));
            request.principal.clear();
        }
        Ok(Ask {
            reads_only: request.reads_only,
            is_one_way: awaited != Awaited::Reply,
            belief: setting.and_then(|it| it.style),
            deadline: setting.and_then(|it| it.deadline()),
            key: key.filter(|_| !request.reads_only),
            ..Ask::default()
        })
    }

    fn shortcut(&self, request: &Request) -> Option<Reply> {
        let (catalogue, mut body) = (&self.iiop.catalogue, Writer::new(2, true));
        match self.vantage.as_ref()? {
            Vantage::Gateway { service, directory } => {
                let known = Tagged::find(&request.contexts, context::FT_GROUP_VERSION)?
                    .ok()?
                    .long()
                    .ok()?;
                directory.groups.get(service).filter(|group| known < group.version)?;
                let current = Ior::neutral(
                    catalogue.type_of(&request.key).into(),
                    service,
                    request.key.clone(),
                );
                current.write(&mut body);
                Some(Reply::new(Status::ForwardForGood, body.into_body()))
            }
            // An ORB remembers the answer, so an old copy and a new one would not make the same calls.
            Vantage::Copy(_) if request.operation == "_is_a" => {
                request
                    .body
                    .reader()
                    .name()
                    .ok()
                    .filter(|id| catalogue.seems_to_be(&request.key, id))?;
                body.octet(1);
                Some(Reply::new(Status::Result, body.into_body()))
            }
            Vantage::Copy(_) => None,
        }
    }

    /// Makes the body canonical, unless it may pass as it is.
    fn decode(&self, request: &mut Request) -> Result<bool, Box<Reply>> {
        let (catalogue, compares) = (&self.iiop.catalogue, self.iiop.options.compares);
        let operation = match catalogue.find(&request.key, &request.operation) {
            Ok(found) => found.operation,
            Err(_) if !compares => return Ok(false),
            Err(why) => {
                tracing::info!(
                    "cannot pass on the request {:?}: {why}",
                    printable(&request.operation)
                );
                return Err(Reply::exception("BAD_OPERATION", Completed::No).into());
            }
        };
        if request.code_sets.is_some_and(|(_, wide)| ![0, UTF_16].contains(&wide)) {
            return Err(Reply::exception("CODESET_INCOMPATIBLE", Completed::No).into());
        }
        let canonical = Body::canonical(|writer| {
            let mut inward = |reference| self.inward(reference);
            catalogue.copy_arguments(operation, &mut Walk::new(&request.body, writer, &mut inward))
        });
        match canonical {
            Ok(body) => request.body = body,
            Err(Fault::Unsupported(_)) if !compares => return Ok(false),
            Err(fault) => return Err(refusal(request, &fault, Completed::No).into()),
        }
        Ok(true)
    }

    async fn ask(&self, request: &mut Request, mut ask: Ask) -> Reply {
        loop {
            let answer = self.upstream.ask(Ask { request: request.encode(), ..ask.clone() }).await;
            let reply = match answer {
                Ok(_) if ask.is_one_way => return Reply::new(Status::Result, Body::default()),
                Ok(answer) => Reply::decode(&answer.reply),
                Err(failure) => return exception_for(request, &failure, ask.key.is_some()),
            };
            match reply {
                Some(reply) if reply.wants_write && request.reads_only => {
                    (request.reads_only, ask.reads_only) = (false, false);
                    ask.belief.take_if(|it| *it == Belief::Hedged);
                }
                reply => {
                    return reply.unwrap_or_else(|| Reply::exception("INTERNAL", Completed::Maybe));
                }
            }
        }
    }

    fn message(&self, id: u32, minor: u8, reply: &Reply) -> Result<Vec<u8>, Fault> {
        let head = ReplyHead { id, status: reply.status, contexts: reply.contexts.clone() };
        let typed = head.with(minor, |writer| {
            let mut outward = |reference| Ok(self.outward(reference));
            let mut walk = Walk::new(&reply.body, writer, &mut outward);
            self.iiop.catalogue.copy_reply(reply.status, self.iiop.operation_of(reply), &mut walk)
        });
        match typed {
            Err(Fault::Unsupported(_)) => Ok(head.with_opaque(minor, &reply.body)),
            typed => typed,
        }
    }
}

/// From `FT_REQUEST`. Its expiry is not read, since ORBs disagree on the epoch.
fn idempotency_key(request: &Request, is_decoded: bool) -> Result<Option<Key>, Fault> {
    let Some(mut context) = Tagged::find(&request.contexts, context::FT_REQUEST).transpose()?
    else {
        return Ok(None);
    };
    let (client, retention) = (context.string()?, context.long()?);
    let name =
        blake3::derive_key("quorate/1 FT_REQUEST", &[&retention.to_le_bytes(), client].concat());
    let mut fingerprint = blake3::Hasher::new();
    // A repeat of what is not decoded may have other padding.
    let body: &[u8] = if is_decoded { &request.body.bytes } else { &[] };
    for part in [&request.key, request.operation.as_bytes(), body] {
        fingerprint.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    Ok(Some(Key { name, fingerprint: fingerprint.finalize().into(), is_brief: true }))
}

/// A client sends a request again only if it is told `COMPLETED_NO`, so that must be certain. One
/// with a key may be a repeat of one that has run through another gateway.
fn exception_for(request: &Request, failure: &Failure, has_key: bool) -> Reply {
    let unsent = if has_key { Completed::Maybe } else { Completed::No };
    tracing::info!("the request {:?} failed: {failure}", printable(&request.operation));
    match failure {
        Failure::Unavailable(_) => Reply::exception("TRANSIENT", unsent),
        Failure::Refused(_) => Reply::exception("IMP_LIMIT", unsent),
        Failure::Unknown(_) => Reply::exception("TIMEOUT", Completed::Maybe),
        Failure::NoMajority | Failure::SetAside => Reply::exception("INTERNAL", Completed::Maybe),
        // The first request with this key has run, and may have been meant as this one.
        Failure::KeyReused => Reply::exception("BAD_PARAM", Completed::Maybe),
    }
}
