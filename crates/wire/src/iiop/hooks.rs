//! The operations by which an agent watches a copy and moves its state, each written `KEY/operation`.
//!
//! FT-CORBA's state is a sequence of octets, and so is that of any operation that the IDL lacks.

use bytes::Bytes;
use quorate_idl::{Basic, Member, Operation, Type};

use super::{
    back::Server,
    catalogue::{Catalogue, Found},
    cdr::{Body, Fault},
    giop::Status,
    ior::{self, UTF_8, UTF_16},
    roll::Roll,
    stored::{Reply, Request},
    typecode,
    walk::Walk,
};
use crate::{
    Broken, Hooks, MAX_IMAGE_BYTES,
    http::{hooks, json::printable},
};

/// How a server gives or takes its state.
#[derive(Clone, Copy, Debug)]
enum Shape<'a> {
    Octets,
    Text,
    /// An image is then their canonical CDR.
    Values(&'a [Member]),
}

impl<'a> Shape<'a> {
    fn of(types: &[Type], members: Option<&'a [Member]>) -> Self {
        let resolve = |id| typecode::resolve(types, id).ok();
        let Some(members) = members else { return Self::Octets };
        match members.first().filter(|_| members.len() == 1).and_then(|it| resolve(it.of)) {
            Some(Type::String { .. }) => Self::Text,
            Some(Type::Sequence { element, .. })
                if resolve(*element) == Some(&Type::Basic(Basic::Octet)) =>
            {
                Self::Octets
            }
            _ => Self::Values(members),
        }
    }

    fn wrap(self, state: Bytes) -> Result<Body, Fault> {
        let mut body = Body::canonical(|writer| {
            match self {
                Self::Octets => writer.octets(&state),
                Self::Text => writer.string(&state),
                Self::Values(_) => {}
            }
            Ok(())
        })?;
        if let Self::Values(_) = self {
            body.bytes = state;
        }
        Ok(body)
    }

    fn unwrap(self, types: &[Type], body: &Body) -> Result<Bytes, Fault> {
        match self {
            Self::Octets => body.reader().octets().map(|it| body.bytes.slice_ref(it)),
            Self::Text => body.reader().string().map(|it| body.bytes.slice_ref(it)),
            Self::Values(members) => {
                let canonical = Body::canonical(|writer| {
                    let mut keep = Ok;
                    let mut walk = Walk::new(body, writer, &mut keep);
                    walk.most_bytes = MAX_IMAGE_BYTES;
                    walk.all(types, "", members)
                });
                canonical.map(|it| it.bytes)
            }
        }
    }
}

/// The key and the operation.
pub(super) fn parse(hook: &str) -> Option<(Vec<u8>, &str)> {
    let (key, operation) = hook.trim().rsplit_once('/')?;
    let is_name = operation.bytes().all(|it| it == b'_' || it.is_ascii_alphanumeric());
    (is_name && !key.is_empty() && !operation.is_empty())
        .then(|| (ior::key_from_text(key), operation))
}

pub(super) fn main_key(hooks: &Hooks) -> Option<Vec<u8>> {
    hooks::named(hooks).find_map(|(_, hook)| Some(parse(hook)?.0))
}

pub(super) fn check(catalogue: &Catalogue, hooks: &Hooks) -> Result<(), String> {
    for (role, hook) in hooks::named(hooks) {
        let (key, name) = parse(hook).ok_or_else(|| {
            format!("state.{role}: write an object key and an operation, as in \"Bank/get_state\"")
        })?;
        let Ok(Found { operation, .. }) = catalogue.find(&key, name) else { continue };
        let takes_state = role.starts_with("set");
        if takes_state == operation.inputs.is_empty() {
            let wanted = if takes_state { "the state as its arguments" } else { "no arguments" };
            return Err(format!("state.{role}: {name} must take {wanted}"));
        }
        if (role.starts_with("get") || role == "digest") && operation.outputs.is_empty() {
            return Err(format!("state.{role}: {name} returns nothing"));
        }
    }
    Ok(())
}

impl Server {
    /// An object may have several keys, so only its interface can show that it is another.
    pub(super) fn is_private(&self, request: &Request, found: Option<Found>) -> bool {
        hooks::private(&self.hooks).filter_map(parse).any(|(key, name)| {
            let differ = |(a, b): (Found, Found)| {
                a.is_certain && b.is_certain && a.interface.id != b.interface.id
            };
            name == request.operation
                && !found.zip(self.iiop.catalogue.find(&key, name).ok()).is_some_and(differ)
        })
    }

    pub(super) async fn ask(
        &self,
        request: &Request,
        operation: Option<&Operation>,
    ) -> Result<Reply, Broken> {
        let key = self.site.objects().own_key(&request.key).unwrap_or_else(|| request.key.clone());
        self.call(request, key, operation, MAX_IMAGE_BYTES + (1 << 20)).await
    }

    /// Whatever the server saves or loads, the map of its objects goes with it.
    pub(super) async fn run_hook(&self, hook: &str, body: Bytes) -> Result<Bytes, Broken> {
        let failed =
            |why: String| Broken::Failed(format!("the hook {hook:?} failed: {}", printable(&why)));
        let Hooks { get, set, get_delta, set_delta, digest, ready, .. } = &self.hooks;
        let is = |role: &Option<String>| role.as_deref() == Some(hook);
        let (key, name) = parse(hook).ok_or_else(|| failed("it is not KEY/operation".into()))?;
        let operation = self.iiop.catalogue.find(&key, name).ok().map(|it| it.operation);
        let (types, mut request, mut roll) =
            (self.iiop.catalogue.types(), self.question(key, name), None);
        let [takes, gives] = [operation.map(|it| &*it.inputs), operation.map(|it| &*it.outputs)]
            .map(|members| Shape::of(types, members));
        let loads = is(set) || is(set_delta);
        if loads {
            let (objects, state) = Roll::split(&body).map_err(failed)?;
            (request.body, roll) =
                (takes.wrap(state).map_err(|it| failed(it.to_string()))?, Some(objects));
        }
        let saves = is(get) || is(get_delta) || is(digest);
        if (loads || saves) && !matches!(if loads { takes } else { gives }, Shape::Octets) {
            request.code_sets = Some((UTF_8, UTF_16));
        }
        let reply = self.ask(&request, operation).await?;
        if reply.status != Status::Result {
            let raised = reply.raised().unwrap_or_else(|| "a forward to another server".into());
            return Err(failed(format!("it raised {raised}")));
        }
        if is(ready) && is_denial(types, operation, name, &reply.body) {
            return Err(failed("the server says that it is not well".into()));
        }
        let mut objects = self.site.objects();
        match roll {
            Some(roll) if is(set) => objects.replace(roll),
            Some(roll) => objects.apply(roll),
            None if saves => {
                let state =
                    gives.unwrap(types, &reply.body).map_err(|it| failed(it.to_string()))?;
                let changes = (is(get) || is(get_delta)).then(|| objects.take_changes());
                let roll = changes.filter(|_| !is(get)).unwrap_or_else(|| objects.roll());
                return Ok(roll.with(&state));
            }
            None => {}
        }
        Ok(Bytes::new())
    }
}

/// Whether the reply is a boolean that says no.
fn is_denial(types: &[Type], operation: Option<&Operation>, name: &str, body: &Body) -> bool {
    let is_flag = |it: &Member| typecode::resolve(types, it.of) == Ok(&Type::Basic(Basic::Boolean));
    let gives_flag =
        operation.map_or(body.bytes.len() == 1, |it| it.outputs.first().is_some_and(is_flag));
    gives_flag && (body.reader().octet() == Ok(0)) != name.ends_with("_existent")
}
