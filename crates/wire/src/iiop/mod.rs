//! CORBA's IIOP: GIOP 1.0, 1.1 and 1.2 over TCP.
//!
//! Two copies of an ORB server never send the same bytes. Padding is left over from other messages,
//! and a reference holds its process's address and a key that the process made up. So every value
//! is decoded by the service's IDL and encoded anew, at each of the four places where it passes:
//!
//! ```text
//!          front, relay                       back, link
//! client ──────────────── canonical CDR, ──────────────── copy
//!  group references       neutral references      its own references
//!     (`group`)                (`ior`)               (`objects`)
//! ```
//!
//! | Part | Modules |
//! | --- | --- |
//! | bytes to messages, and their headers | `frames`, `giop` |
//! | values | `cdr`, `typecode`, `wide`, and `walk`, which copies them by their types |
//! | which types those are | `idl`, `catalogue` |
//! | masks and comparing | `lens`, `compare` |
//! | state and liveness | `hooks`, `roll`, `health` |
//!
//! What the IDL does not describe passes as it is, unless the copies' replies are compared.

mod back;
mod catalogue;
mod cdr;
mod compare;
mod frames;
mod front;
mod giop;
mod group;
mod health;
mod hooks;
mod idl;
mod ior;
mod lens;
mod link;
mod objects;
mod options;
mod relay;
mod roll;
mod sample;
mod stored;
#[cfg(test)]
mod tests;
mod typecode;
mod walk;
mod wide;

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
pub use group::{Directory, Group};
pub use idl::Idl;
pub(crate) use objects::Objects;
pub use options::{Object, Options, Setting};
use quorate_idl::Operation;

use self::{
    catalogue::Catalogue,
    lens::Mask,
    roll::Roll,
    stored::{Reply, Request, Stored},
};
use crate::{
    Backend, Belief, BoxFuture, Broken, Field, Hash, Hooks, Protocol, Site, Stream, Upstream,
    http::json,
};

/// IIOP, with one service's options.
#[derive(Debug)]
pub struct Iiop {
    options: Options,
    catalogue: Catalogue,
    masks: Vec<Mask>,
    named_keys: BTreeSet<Vec<u8>>,
}

impl Iiop {
    pub fn new(options: &Options) -> Self {
        Self {
            options: options.clone(),
            catalogue: Catalogue::new(options),
            masks: options.masks.iter().filter_map(|it| Mask::parse(it)).collect(),
            named_keys: options.objects.keys().map(|it| ior::key_from_text(it)).collect(),
        }
    }

    /// An object's group reference, as an IOR and as a corbaloc.
    pub fn references(
        &self,
        directory: &Directory,
        service: &str,
        key: &str,
    ) -> Result<[String; 2], String> {
        let bytes = ior::key_from_text(key);
        if !self.admits(&bytes) {
            return Err(format!("{service} has no {key:?} under [objects]"));
        }
        let reference = directory.reference(service, self.catalogue.type_of(&bytes), &bytes);
        let (reference, group) = reference.zip(directory.groups.get(service)).ok_or_else(|| {
            format!("no gateway offers {service} yet; start one, with --offer {service}=ADDR if its file has no `listen`")
        })?;
        Ok([reference.to_text(), group.corbaloc(&bytes)])
    }

    /// False for a key that no copy would accept.
    fn admits(&self, key: &[u8]) -> bool {
        let is_open =
            self.named_keys.is_empty() || self.options.stable_keys || self.options.idl.is_none();
        is_open || objects::is_mapped(key) || self.named_keys.contains(key)
    }

    fn setting(&self, key: &[u8], name: &str) -> Option<&Setting> {
        self.options.operations.iter().find(|setting| {
            let found = self.catalogue.find(key, name).ok().filter(|it| it.is_certain);
            let declaring = found.map(|it| &*it.interface.scoped_name);
            setting
                .matches(self.catalogue.scopes(self.catalogue.type_of(key)).chain(declaring), name)
        })
    }

    fn operation_of(&self, reply: &Reply) -> Option<&Operation> {
        let (interface, name) = reply.operation.as_ref()?;
        self.catalogue.declared_by(interface, name)
    }
}

impl Protocol for Iiop {
    fn serve(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        upstream: Arc<dyn Upstream>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move { front::serve(&self, stream, &*upstream).await })
    }

    fn connect(
        self: Arc<Self>,
        site: Arc<Site>,
        hooks: Hooks,
    ) -> BoxFuture<'static, Result<Box<dyn Backend>, Broken>> {
        Box::pin(back::connect(self, site, hooks))
    }

    fn digest(&self, reply: &Bytes) -> Hash {
        self.digest_of(reply)
    }

    fn fields(&self, _request: &Bytes, reply: &Bytes, most: usize) -> Vec<Field> {
        self.fields_of(reply, most)
    }

    fn is_voted(&self, request: &Bytes) -> bool {
        let votes = |setting: &Setting| setting.style.is_none_or(|style| style == Belief::Voting);
        let setting =
            || Request::decode(request).and_then(|it| self.setting(&it.key, &it.operation));
        self.options.operations.iter().all(votes) || setting().is_none_or(votes)
    }

    /// It leaves out the key, which may be all that it takes to use the object.
    fn describe(&self, request: &Bytes) -> String {
        let Some(Request { key, operation, .. }) = Request::decode(request) else {
            return "a malformed request".into();
        };
        let found = self.catalogue.find(&key, &operation).ok().filter(|it| it.is_certain);
        let scope = found.map(|it| format!("{}::", it.interface.scoped_name)).unwrap_or_default();
        json::printable(&(scope + &operation))
    }

    fn image_digest(&self, image: &Bytes) -> Result<Hash, String> {
        let (roll, state) = Roll::split(image)?;
        Ok(blake3::hash(&roll.with(&json::image_digest(&state))).into())
    }

    fn import(&self, file: Bytes) -> Result<Bytes, String> {
        match Roll::is_in(&file) {
            true => Roll::split(&file).map(|_| file),
            false => Ok(Roll::default().with(&file)),
        }
    }

    /// If clients may hold references to objects that were made at run time, their map stays in front.
    fn export(&self, image: Bytes) -> Result<Bytes, String> {
        let (roll, state) = Roll::split(&image)?;
        Ok(if roll == Roll::default() && !Roll::is_in(&state) { state } else { image })
    }

    fn sample(&self, line: &str) -> Result<Bytes, String> {
        sample::request(self, line).map(|request| request.encode())
    }

    fn mask_for(&self, field: &str) -> Option<(&'static str, String)> {
        lens::suggestion(field).map(|mask| ("fields", mask))
    }
}
