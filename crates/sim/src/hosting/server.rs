//! A pretended server, whose state and whose every reply is the list of all that it has run.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
};

use bytes::Bytes;
use fastrand::Rng;
use quorate_crypto::Digest;
use quorate_hosting::{CallLine, Copy};
use quorate_protocol::codec;
use quorate_services::hosting::Style;
use quorate_wire::{
    Ask, Backend, BoxFuture, Broken, Executed, Field, Hash, Hooks, Protocol, Saving, Site, Stamp,
    Stream, Upstream,
};
use serde::{Deserialize, Serialize};

use super::{FRONT, Programme};

/// The request that kills every copy, in a run that has one.
pub(super) const POISON: u64 = 3;
/// Enough that an image is uploaded.
const PADDING: usize = 17 << 10;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Order {
    Read,
    Write(u64),
    /// The back calls the front while it runs this write.
    Callback(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Deed {
    pub(super) order: u64,
    pub(super) is_callback: bool,
    /// Random, where the style allows that.
    pub(super) salt: u8,
    /// How many deeds the callee's reply had.
    pub(super) heard: Option<usize>,
}

pub(super) const FALSE_DEED: Deed =
    Deed { order: u64::MAX, is_callback: false, salt: 0, heard: None };

/// What all servers of a run share.
pub(super) struct Fate {
    pub(super) programme: Programme,
    pub(super) is_stormy: bool,
    rng: Rng,
    deaths: BTreeMap<u64, u32>,
}

pub(super) type SharedFate = Arc<Mutex<Fate>>;

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the run")
}

impl Fate {
    pub(super) fn new(programme: Programme, rng: Rng) -> SharedFate {
        Arc::new(Mutex::new(Self { programme, is_stormy: true, rng, deaths: BTreeMap::new() }))
    }

    /// Never so often for one request that it would be set aside.
    fn strikes(&mut self, order: u64) -> Result<(), Broken> {
        let deaths = self.deaths.entry(order).or_default();
        if self.is_stormy && *deaths < 2 && self.rng.u32(..100) < self.programme.deaths {
            *deaths += 1;
            return Err(Broken::Failed("it was killed".into()));
        }
        Ok(())
    }
}

pub(super) struct Server {
    pub(super) is_front: bool,
    pub(super) is_wrong: bool,
    pub(super) pid: u32,
    pub(super) fate: SharedFate,
    pub(super) line: Option<Arc<CallLine>>,
    /// With how many of them the last image or delta had.
    pub(super) deeds: Mutex<(Vec<Deed>, usize)>,
}

impl Server {
    pub(super) fn is_front(name: &str) -> bool {
        name == FRONT
    }

    async fn write(&self, order: u64, is_callback: bool) -> Result<(), Broken> {
        let programme = lock(&self.fate).programme;
        if programme.has_poison && order == POISON {
            return Err(Broken::Failed("it was poisoned".into()));
        }
        lock(&self.fate).strikes(order)?;
        let call = match (self.is_front, is_callback) {
            (true, false) => Some(Order::Write(order)),
            (false, false) if order.is_multiple_of(2) => Some(Order::Callback(order)),
            _ => None,
        };
        let mut heard = None;
        if let Some((line, call)) = self.line.as_ref().zip(call) {
            let answer =
                line.ask(Ask { request: codec::encode(&call).into(), ..Ask::default() }).await;
            heard = answer.ok().map(|answer| read(&answer.reply).map_or(usize::MAX, |it| it.len()));
        }
        // A callback's reply cannot wait for the primary's state, so it must not be left to chance.
        let salt = if self.is_passive() && !is_callback { lock(&self.fate).rng.u8(..) } else { 0 };
        lock(&self.deeds).0.push(Deed { order, is_callback, salt, heard });
        lock(&self.fate).strikes(order)
    }

    fn is_passive(&self) -> bool {
        let Programme { front, back, .. } = lock(&self.fate).programme;
        Some(Style::Passive) == if self.is_front { Some(front) } else { back }
    }

    /// A primary may die between a request and the logging of its state.
    fn survive_saving(&self) -> Result<(), Broken> {
        let last = lock(&self.deeds).0.last().copied().filter(|_| self.is_passive());
        last.map_or(Ok(()), |deed| lock(&self.fate).strikes(deed.order))
    }

    fn told(&self, from: usize) -> Vec<u8> {
        let mut deeds = lock(&self.deeds).0[from..].to_vec();
        // Seldom, so that it lasts long enough to vote on snapshots.
        if self.is_wrong && (self.pid as usize + deeds.len()).is_multiple_of(6) {
            deeds.push(FALSE_DEED);
        }
        codec::encode(&deeds)
    }
}

pub(super) fn read(bytes: &[u8]) -> Result<Vec<Deed>, Broken> {
    codec::decode_first(bytes).map(|it| it.0).map_err(|_| Broken::Failed("it is no list".into()))
}

impl Backend for Server {
    fn execute(&self, _: Stamp, request: Bytes) -> BoxFuture<'_, Result<Executed, Broken>> {
        Box::pin(async move {
            match codec::decode(&request).expect("only orders are sent") {
                Order::Read => {}
                Order::Write(order) => self.write(order, false).await?,
                Order::Callback(order) => self.write(order, true).await?,
            }
            Ok(Executed { reply: self.told(0).into(), ..Executed::default() })
        })
    }

    fn settle(&self, _: Stamp, _: bool) -> BoxFuture<'_, Result<bool, Broken>> {
        Box::pin(async { Ok(true) })
    }

    fn save(&self) -> BoxFuture<'_, Result<Saving, Broken>> {
        // As with real servers, equal states do not give equal bytes.
        let image = [self.told(0), vec![self.pid as u8; PADDING]].concat();
        let survived = self.survive_saving();
        let (deeds, saved) = &mut *lock(&self.deeds);
        *saved = deeds.len();
        Box::pin(async { survived.map(|()| Box::pin(async { Ok(image.into()) }) as Saving) })
    }

    fn load(&self, image: Bytes) -> BoxFuture<'_, Result<(), Broken>> {
        Box::pin(async move { read(&image).map(|deeds| *lock(&self.deeds) = (deeds, 0)) })
    }

    fn hook<'a>(&'a self, hook: &'a str, body: Bytes) -> BoxFuture<'a, Result<Bytes, Broken>> {
        Box::pin(async move {
            if hook == "set" {
                lock(&self.deeds).0.extend(read(&body)?);
                return Ok(Bytes::new());
            }
            self.survive_saving()?;
            let (deeds, saved) = &mut *lock(&self.deeds);
            Ok(codec::encode(&deeds[std::mem::replace(saved, deeds.len())..]).into())
        })
    }
}

impl Copy for Server {
    fn backend(&self) -> &dyn Backend {
        self
    }

    fn pid(&self) -> u32 {
        self.pid
    }

    fn address(&self) -> String {
        String::new()
    }

    /// Its death shows only as a broken request.
    async fn exited(&self) -> String {
        std::future::pending().await
    }

    async fn pack_folder(&self) -> Result<Bytes, String> {
        Err("it has no folder".into())
    }
}

/// The servers' protocol, which never touches a socket.
#[derive(Debug)]
pub(super) struct Lists;

impl Protocol for Lists {
    fn serve(self: Arc<Self>, _: Box<dyn Stream>, _: Arc<dyn Upstream>) -> BoxFuture<'static, ()> {
        unreachable!("the simulator has no sockets")
    }

    fn connect(
        self: Arc<Self>,
        _: Arc<Site>,
        _: Hooks,
    ) -> BoxFuture<'static, Result<Box<dyn Backend>, Broken>> {
        unreachable!("the simulator has no sockets")
    }

    fn digest(&self, reply: &Bytes) -> Hash {
        Digest::of("quorate/1 simulated reply", reply).0
    }

    fn fields(&self, _: &Bytes, reply: &Bytes, _: usize) -> Vec<Field> {
        vec![Field { name: "the list".into(), value: reply.clone() }]
    }

    fn describe(&self, request: &Bytes) -> String {
        format!("{:?}", codec::decode::<Order>(request))
    }

    fn image_digest(&self, image: &Bytes) -> Result<Hash, String> {
        read(image)
            .map(|deeds| self.digest(&codec::encode(&deeds).into()))
            .map_err(|it| it.to_string())
    }

    fn sample(&self, _: &str) -> Result<Bytes, String> {
        Err("it has no samples".into())
    }
}
