//! Answering requests that change nothing, between blocks.

use std::panic::{AssertUnwindSafe, catch_unwind};

use quorate_crypto::PublicKey;

use super::{Credential, Executor, Role, limits::BUNDLE_RESPONSE_BYTES};
use crate::wire::{Outcome, Request};

impl Executor {
    /// The outcomes of as many as fit in an answer, and their size. Whatever would be refused is
    /// left for the log to refuse.
    pub(crate) fn read(&self, key: &PublicKey, requests: &[Request<'_>]) -> (Vec<Outcome>, usize) {
        let is_client = |it: &Credential| !matches!(it.role, Role::Node(_) | Role::Invited(_));
        let credential = Credential::read(&self.state, key).filter(is_client);
        let (mut outcomes, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        let read = |request: &Request<'_>| {
            let (name, service) = self.services.get(request.service)?;
            let is_plain = request.caller.is_none() && request.idempotency_key.is_none();
            let credential = credential.as_ref().filter(|_| is_plain)?;
            let read = || service.read(credential, self.view(name), request.payload);
            // As in a block, a service that panics must not stop the node.
            catch_unwind(AssertUnwindSafe(read)).ok()?
        };
        while let Some(request) = requests.get(outcomes.len())
            && bytes < BUNDLE_RESPONSE_BYTES
        {
            let response = read(request);
            bytes += response.as_ref().map_or(0, Vec::len);
            outcomes.push(response.map_or(Outcome::Again, |it| Outcome::Done(it.into())));
        }
        (outcomes, bytes)
    }
}
