//! Runs stored requests on one copy.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use quorate_idl::Operation;

use super::{
    Iiop,
    catalogue::Found,
    cdr::{Body, Fault, Tagged},
    giop::{Awaited, Completed, Head, RequestHead, Status},
    health::Watch,
    ior::{self, Ior},
    link::{Outcome, Pool},
    objects::{Objects, Rules},
    roll::Roll,
    stored::{Reply, Request, Stored},
    walk::Walk,
};
use crate::{
    Backend, BoxFuture, Broken, Executed, Hooks, MAX_BODY_BYTES, Saving, Site, Stamp,
    http::{hooks, json::printable},
};

/// In a copy's folder, if that is its state.
const ROLL_FILE: &str = ".quorate-objects";
const NO_OBJECT: &str = "quorate/";
const MAX_FORWARDS: usize = 8;
/// An ORB listens before the server has made its objects. If none is known that could be watched,
/// a new copy is given so long to make the first that is asked for.
const WARM_UP: Duration = Duration::from_secs(3);
const WARM_UP_PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Server {
    pub(super) iiop: Arc<Iiop>,
    pub(super) site: Arc<Site>,
    pub(super) hooks: Hooks,
    pool: Pool,
    /// The highest minor version of GIOP that the server speaks.
    pub(super) minor: u8,
    started: Instant,
    is_warm: AtomicBool,
    pub(super) watch: Mutex<Watch>,
}

pub(super) async fn connect(
    iiop: Arc<Iiop>,
    site: Arc<Site>,
    hooks: Hooks,
) -> Result<Box<dyn Backend>, Broken> {
    let (options, mut named) = (&iiop.options, BTreeMap::new());
    for (name, object) in &options.objects {
        let key = ior::key_from_text(name);
        let own = object.ior_file.as_ref().map(|file| key_in_file(&site, file)).transpose()?;
        named.insert(key.clone(), own.unwrap_or(key));
    }
    let rules = Rules {
        maps_keys: options.idl.is_some() && !options.stable_keys,
        published: options.published,
        transient: iiop.catalogue.family(&options.transient),
    };
    let mut objects = Objects::new(rules, named);
    if let Some(file) = site.read(ROLL_FILE).map_err(Broken::Unfit)? {
        objects.replace(Roll::split(&file).map_err(Broken::Unfit)?.0);
    }
    *site.objects() = objects;
    let (pool, started, is_warm) = (Pool::new(site.address), Instant::now(), true.into());
    let watch = Mutex::new(Watch::of(options, &hooks));
    let mut server = Server { iiop, site, hooks, pool, minor: 2, started, is_warm, watch };
    server.greet().await?;
    server.check_health().await?;
    server.is_warm.store(!server.watch().keys.is_empty(), Relaxed);
    Ok(Box::new(server))
}

fn key_in_file(site: &Site, name: &str) -> Result<Vec<u8>, Broken> {
    let file = site.read(name).map_err(Broken::Failed)?.unwrap_or_default();
    let profile = Ior::from_text(&String::from_utf8_lossy(&file))
        .and_then(|it| it.internet_profiles().next());
    profile
        .map(|it| it.key)
        .ok_or_else(|| Broken::Failed(format!("there is no IOR in {{dir}}/{name}")))
}

impl Server {
    /// Finds the server's version of GIOP.
    async fn greet(&mut self) -> Result<(), Broken> {
        for minor in [2, 1, 0] {
            self.minor = minor;
            let request = self.question(NO_OBJECT.into(), "_non_existent");
            match self.send(&request, &request.key, None, MAX_BODY_BYTES).await? {
                Outcome::Reply(reply) if reply.raised().is_none_or(|it| it != "COMM_FAILURE") => {
                    return Ok(());
                }
                Outcome::NotUnderstood => {}
                _ => break,
            }
        }
        Err(Broken::Failed("it does not answer in GIOP".into()))
    }

    pub(super) async fn ping(&self) -> Result<(), Broken> {
        let request = self.question(NO_OBJECT.into(), "_non_existent");
        self.send(&request, &request.key, None, MAX_BODY_BYTES).await.map(drop)
    }

    pub(super) fn question(&self, key: Vec<u8>, operation: &str) -> Request {
        Request { minor: self.minor, key, operation: operation.into(), ..Request::default() }
    }

    /// Always awaits a reply, even to a oneway, or the next request could overtake it.
    async fn send(
        &self,
        request: &Request,
        key: &[u8],
        operation: Option<&Operation>,
        most: usize,
    ) -> Result<Outcome, Broken> {
        let minor = request.minor.min(self.minor);
        let build = |id, code_sets: Option<Tagged>| {
            let head = RequestHead {
                id,
                awaited: Awaited::Reply,
                key: key.into(),
                operation: request.operation.clone(),
                contexts: code_sets.into_iter().chain(request.contexts.clone()).collect(),
                principal: request.principal.clone(),
            };
            let typed = operation.map(|operation| {
                head.with(minor, |writer| {
                    let mut outward = |reference| Ok(self.site.outward(reference));
                    let mut walk = Walk::new(&request.body, writer, &mut outward);
                    walk.most_bytes = most;
                    self.iiop.catalogue.copy_arguments(operation, &mut walk)
                })
            });
            match typed {
                Some(Err(Fault::Unsupported(_))) | None => {
                    Ok(head.with_opaque(minor, &request.body))
                }
                Some(built) => built,
            }
        };
        self.pool
            .exchange(
                (minor, request.code_sets.filter(|_| minor > 0), request.session),
                most,
                build,
            )
            .await
    }

    /// The reply as it came, from the object with the copy's own `key`, or wherever in the copy
    /// that forwards to.
    pub(super) async fn call(
        &self,
        request: &Request,
        mut key: Vec<u8>,
        operation: Option<&Operation>,
        most: usize,
    ) -> Result<Reply, Broken> {
        let mut forwards = 0;
        while forwards < MAX_FORWARDS {
            let reply = match self.send(request, &key, operation, most).await? {
                Outcome::Reply(reply) => reply,
                Outcome::Unsent(fault) => return Ok(refusal(request, &fault, Completed::No)),
                Outcome::NotUnderstood => {
                    return Ok(Reply::exception("COMM_FAILURE", Completed::No));
                }
            };
            if !self.is_warm.load(Relaxed) && is_absence(&reply) && self.started.elapsed() < WARM_UP
            {
                tokio::time::sleep(WARM_UP_PAUSE).await;
                continue;
            }
            self.is_warm.store(true, Relaxed);
            let is_forward = matches!(reply.status, Status::Forward | Status::ForwardForGood);
            let target = is_forward.then(|| Ior::read(&mut reply.body.reader()).ok()).flatten();
            match target.and_then(|it| self.site.own_profile(&it)) {
                Some(profile) => (key, forwards) = (profile.key, forwards + 1),
                None => return Ok(reply),
            }
        }
        Ok(Reply::exception("TRANSIENT", Completed::No))
    }

    async fn run(&self, stamp: Stamp, request: &Request) -> Result<Reply, Broken> {
        let found = self.iiop.catalogue.find(&request.key, &request.operation).ok();
        if self.is_private(request, found) {
            return Ok(Reply::exception("NO_PERMISSION", Completed::No));
        }
        let Some(key) = self.site.objects().own_key(&request.key) else {
            return Ok(Reply::exception("OBJECT_NOT_EXIST", Completed::No));
        };
        // The log takes every request of a service that makes calls for a write.
        let is_write = stamp.position != 0 && !(request.reads_only && self.site.calls.is_empty());
        self.watch().has_written |= is_write;
        let _writing = is_write.then(|| self.site.begin_write(stamp.seed));
        let reply = self.call(request, key, found.map(|it| it.operation), MAX_BODY_BYTES).await?;
        let destroys =
            self.iiop.setting(&request.key, &request.operation).is_some_and(|it| it.destroys);
        let is_gone = is_write && destroys && reply.status == Status::Result;
        let reply = self.canonical(request, found, reply, is_write);
        if is_gone {
            self.site.objects().remove(&request.key);
        }
        Ok(reply)
    }

    fn canonical(
        &self,
        request: &Request,
        found: Option<Found>,
        mut reply: Reply,
        is_write: bool,
    ) -> Reply {
        let compares = self.iiop.options.compares;
        reply.contexts.retain(|it| !compares && !super::relay::OF_THE_CONNECTION.contains(&it.tag));
        let body = Body::canonical(|writer| {
            let mut inward = |reference| self.site.inward(reference, is_write);
            let mut walk = Walk::new(&reply.body, writer, &mut inward);
            self.iiop.catalogue.copy_reply(reply.status, found.map(|it| it.operation), &mut walk)
        });
        let operation = found.map(|it| (it.interface.id.clone(), it.operation.name.clone()));
        match body {
            _ if reply.status == Status::NeedsAddressingMode => {
                Reply::exception("NO_IMPLEMENT", Completed::No)
            }
            Ok(body) => Reply { operation, body, ..reply },
            Err(Fault::NewObject) => {
                Reply { wants_write: true, ..Reply::exception("TRANSIENT", Completed::No) }
            }
            Err(Fault::Unsupported(_)) if !compares => reply,
            Err(fault) if reply.status == Status::SystemException => {
                refusal(request, &fault, Completed::Maybe)
            }
            Err(fault) => refusal(request, &fault, Completed::Yes),
        }
    }
}

/// An exception has no room for the reason, so that goes to the log.
pub(super) fn refusal(request: &Request, fault: &Fault, completed: Completed) -> Reply {
    let part = if completed == Completed::No { "the request" } else { "the reply to" };
    tracing::info!(
        "cannot pass on {part} {:?}: {}",
        printable(&request.operation),
        printable(&fault.to_string())
    );
    let name = match fault {
        Fault::Malformed(_) => "MARSHAL",
        Fault::TooLarge(_) | Fault::NewObject => "IMP_LIMIT",
        Fault::Unsupported(_) => "NO_IMPLEMENT",
    };
    Reply::exception(name, completed)
}

/// Whether the ORB says that the object is not there, or not yet.
pub(super) fn is_absence(reply: &Reply) -> bool {
    let mut reader = reply.body.reader();
    let completed = reader.string().and_then(|_| reader.long()).and_then(|_| reader.long());
    reply.status == Status::SystemException
        && completed == Ok(Completed::No as u32)
        && reply
            .raised()
            .is_some_and(|it| ["OBJECT_NOT_EXIST", "TRANSIENT", "OBJ_ADAPTER"].contains(&&*it))
}

impl Backend for Server {
    fn execute(&self, stamp: Stamp, stored: Bytes) -> BoxFuture<'_, Result<Executed, Broken>> {
        Box::pin(async move {
            let reply = match Request::decode(&stored) {
                Some(request) => self.run(stamp, &request).await?,
                None => Reply::exception("MARSHAL", Completed::No),
            };
            Ok(Executed { reply: reply.encode(), ..Executed::default() })
        })
    }

    fn settle(&self, _: Stamp, insists: bool) -> BoxFuture<'_, Result<bool, Broken>> {
        Box::pin(async move {
            let mut objects = self.site.objects();
            let transient = objects.transient_keys();
            let may_settle = insists || transient.is_empty();
            transient.iter().filter(|_| may_settle).for_each(|key| objects.remove(key.as_bytes()));
            Ok(may_settle)
        })
    }

    fn save(&self) -> BoxFuture<'_, Result<Saving, Broken>> {
        Box::pin(hooks::save(self, &self.hooks))
    }

    fn load(&self, image: Bytes) -> BoxFuture<'_, Result<(), Broken>> {
        Box::pin(hooks::load(self, &self.hooks, image))
    }

    fn hook<'a>(&'a self, hook: &'a str, body: Bytes) -> BoxFuture<'a, Result<Bytes, Broken>> {
        Box::pin(self.run_hook(hook, body))
    }

    fn probe(&self) -> Option<BoxFuture<'_, Result<(), Broken>>> {
        Some(Box::pin(self.check_health()))
    }

    fn kept_file(&self) -> Option<(&'static str, Bytes)> {
        Some((ROLL_FILE, self.site.objects().roll_with_components().with(&[])))
    }
}
