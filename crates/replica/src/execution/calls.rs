//! Running one call of a service as a transaction, at most once for each idempotency key.

use std::panic::{AssertUnwindSafe, catch_unwind};

use quorate_crypto::{Digest, PublicKey, Transcript};
use quorate_protocol::codec;

use super::{
    Caller, Context, Credential, Executor,
    context::split_wake_item,
    keys::Space,
    limits::{IDEMPOTENCY_RETENTION, MAX_NAME_BYTES, MAX_VALUE_BYTES},
    stored,
};
use crate::{
    Refusal,
    cluster::{self, proposals},
    service::{Encoded, Timing},
    state::Key,
    wire::{ANSWERS_FEED, Outcome, Request},
};

/// The longest refusal that a service may give.
const MAX_REFUSAL_BYTES: usize = 16 * 1024;

fn ticket_key(ticket: &[u8], signer: PublicKey) -> Key {
    Space::Tickets.key(&[&signer.0, ticket].concat())
}

impl Executor {
    pub(super) fn run_request(&mut self, credential: &Credential, request: Request<'_>) -> Outcome {
        let names = [request.caller, request.idempotency_key];
        if names.iter().flatten().any(|name| !(1..=MAX_NAME_BYTES).contains(&name.len())) {
            let message = format!("a caller or idempotency key is 1 to {MAX_NAME_BYTES} bytes");
            return Refusal::new(Refusal::MALFORMED, message).into();
        }
        let caller = credential.caller(request.caller);
        // A node has no use for these keys, and a corrupt one could fill the state with them.
        let Some(idempotency_key) = request.idempotency_key.filter(|_| caller.node.is_none())
        else {
            return self.run_service(caller, request);
        };

        let key = Space::Idempotency.named(caller.name, idempotency_key.as_bytes());
        let mut hash = Transcript::new("quorate/1 idempotent request");
        let hash = hash.field(request.payload).field(request.service.as_bytes()).digest();
        match self.state.get(&key).map(|bytes| stored::<(Digest, Outcome)>(&bytes)) {
            Some((first, outcome)) if first == hash => outcome,
            Some(_) => {
                let message = "this idempotency key was already used for a different request";
                Refusal::new(Refusal::KEY_REUSED, message).into()
            }
            None => {
                let outcome = self.run_service(caller, request);
                self.expiries.add(&mut self.state, self.time + IDEMPOTENCY_RETENTION, &key);
                self.state.put(key, codec::encode(&(hash, &outcome)).into());
                self.state.commit();
                outcome
            }
        }
    }

    fn run_service(&mut self, caller: Caller<'_>, request: Request<'_>) -> Outcome {
        if request.service == cluster::NAME
            && let Ok(cluster::Request::Approve(number)) = codec::decode(request.payload)
        {
            return self.approve(caller, number).unwrap_or_else(Outcome::from);
        }
        match (self.call(caller, request), caller.credential) {
            (Err(wish), _) if wish.code() == Refusal::PROPOSED => {
                let file = |_: &dyn Encoded, it: &mut Context<'_>| {
                    proposals::file(it, request, wish.message())
                };
                self.transact(cluster::NAME, caller, file).unwrap_or_else(|refusal| refusal).into()
            }
            (Ok(outcome @ Outcome::Later { ticket, .. }), Some(it))
                if it.role.limits().is_some() =>
            {
                let key = ticket_key(&codec::encode(&ticket), it.key);
                self.expiries.add(&mut self.state, self.time + IDEMPOTENCY_RETENTION, &key);
                self.state.put(key, Default::default());
                self.state.commit();
                outcome
            }
            (outcome, _) => outcome.unwrap_or_else(Outcome::from),
        }
    }

    /// The approval stands even if what was proposed is then refused, so that it can be tried again.
    fn approve(&mut self, caller: Caller<'_>, number: u64) -> Result<Outcome, Refusal> {
        let (missing, proposal) =
            self.transact(cluster::NAME, caller, |_, it| proposals::approve(it, number))?;
        if missing == 0 {
            let (service, payload) = (&*proposal.service, &*proposal.payload);
            let request = Request { service, caller: None, idempotency_key: None, payload };
            self.call(Caller { is_approved: true, ..caller }, request)?;
            self.transact(cluster::NAME, caller, |_, context| {
                proposals::close(context, number);
                Ok(())
            })?;
        }
        Ok(Outcome::Done(codec::encode(&cluster::Response::Approved { missing }).into()))
    }

    /// Whether an event is for this credential's eyes.
    pub(crate) fn may_hear(&self, credential: &Credential, feed: &str, topic: &[u8]) -> bool {
        let Some(rights) = credential.role.limits() else { return true };
        match self.services.get(feed) {
            Some((name, service)) => service.may_hear(rights, self.view(name), topic),
            None => self.state.get(&ticket_key(topic, credential.key)).is_some(),
        }
    }

    fn call(&mut self, caller: Caller<'_>, request: Request<'_>) -> Result<Outcome, Refusal> {
        let call = |service: &dyn Encoded, context: &mut Context<'_>| {
            Ok(match service.execute(context, request.payload)? {
                Timing::Now(response) => {
                    context.within("the response's bytes", response.len(), MAX_VALUE_BYTES);
                    Outcome::Done(response.into())
                }
                Timing::Later(ticket) => Outcome::Later { ticket, after: context.answers_revision },
            })
        };
        self.transact(request.service, caller, call)
    }

    pub(super) fn run_wake(&mut self, item: &[u8]) {
        let (service, token) = split_wake_item(item).expect("a deadline names its service");
        // Nobody is waiting to hear of a refusal. Its only effect is that the call is undone.
        let _ = self
            .transact(service, Caller::default(), |service, context| service.wake(context, token));
    }

    /// Keeps all that `call` does, or none of it.
    pub(crate) fn transact<T>(
        &mut self,
        service: &str,
        caller: Caller<'_>,
        call: impl FnOnce(&dyn Encoded, &mut Context<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let Some((name, service)) = self.services.get(service) else {
            let message = format!("the nodes run no service named \"{service:.255}\"");
            return Err(Refusal::new(Refusal::NO_SUCH_SERVICE, message));
        };
        // One that is still to join may speak only of that.
        let is_heard = |node| {
            service.hears_nodes() && (name == cluster::NAME || self.members.get(node).is_some())
        };
        if caller.node.is_some_and(|node| !is_heard(node)) {
            return Err(Refusal::new(Refusal::FORBIDDEN, "a node may not call this service"));
        }
        self.ticket.call += 1;
        self.events.clear();
        self.answers.clear();
        let mut context = Context {
            revision: self.feeds.revision(&self.state, name),
            answers_revision: self.feeds.revision(&self.state, ANSWERS_FEED),
            state: &mut self.state,
            wakes: &mut self.wakes,
            events: &mut self.events,
            answers: &mut self.answers,
            service: name,
            services: &self.services,
            members: &self.members,
            wants_checkpoint: &mut self.wants_checkpoint,
            caller,
            time: self.time,
            ticket: self.ticket,
            exceeded: None,
        };
        // A request that panics a service would otherwise stop every node, and again at each restart.
        let result = catch_unwind(AssertUnwindSafe(|| call(service, &mut context)))
            .unwrap_or_else(|_| Err(Refusal::new(Refusal::SERVICE_FAILED, "the service panicked")));
        if let Err(refusal) = &result {
            let bytes = refusal.code().len() + refusal.message().len();
            context.within("the refusal's bytes", bytes, MAX_REFUSAL_BYTES);
        }
        let result = context.exceeded.map_or(result, Err);
        if result.is_ok() {
            self.changed.extend((self.state.open_bytes() > 0).then_some(name));
            self.feeds.append(&mut self.state, name, &self.events);
            self.feeds.append(&mut self.state, ANSWERS_FEED, &self.answers);
            self.emitted_bytes += self.events.bytes.len() + self.answers.bytes.len();
            self.state.commit();
        } else {
            self.state.roll_back();
        }
        result
    }
}
