//! One node's real agent, polled by hand in simulated time.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    pin::Pin,
    rc::Rc,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Wake, Waker},
    time::Duration,
};

use bytes::Bytes;
use fastrand::Rng;
use quorate_client::Error;
use quorate_hosting::{Agent, CallLine, Details, Surroundings};
use quorate_protocol::{Instant, Members, NodeId, Now, codec};
use quorate_replica::{Replica, Service, View};
use quorate_services::hosting::{Hosting, Observation, Parcel, Request, Response};
use quorate_wire::{Failure, Protocol};
use tokio::sync::{oneshot, watch};

use super::{
    LOOK_GAP, Shared,
    server::{FALSE_DEED, Lists, Server, SharedFate},
};
use crate::{
    line::{Line, Purpose},
    machine::Host,
    parties::{Guest, Scene},
};

const PATIENCE: Duration = Duration::from_secs(2);
/// A node that has not run for this long has lost its links.
const SILENCE: Duration = Duration::from_millis(80);
const LONGEST_START_MS: u64 = 30;

type Vigil = Box<dyn FnMut(&Replica) -> bool>;
type Answered = oneshot::Sender<Result<Response, Error>>;

struct Pretence {
    host: Host,
    site: Shared,
    fate: SharedFate,
    rng: RefCell<Rng>,
    now: Cell<Now>,
    alarms: RefCell<Vec<(Instant, oneshot::Sender<()>)>>,
    /// Those that have yet to look at all.
    vigils: RefCell<Vec<Vigil>>,
    calls: RefCell<Vec<(Request, Answered)>>,
    unlinked: watch::Sender<Vec<NodeId>>,
}

/// One life of the node.
struct Life {
    agent: Rc<Agent<Pretence>>,
    running: Pin<Box<dyn Future<Output = ()>>>,
    is_woken: Arc<Flag>,
    vigils: Vec<Vigil>,
    calls: BTreeMap<usize, Answered>,
    link: u64,
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

pub(super) struct Office {
    host: Host,
    line: Line,
    site: Shared,
    fate: SharedFate,
    rng: Rng,
    life: Option<Life>,
    called: usize,
}

impl Office {
    pub(super) fn new(host: Host, line: Line, site: &Shared, fate: &SharedFate, rng: Rng) -> Self {
        Self { host, line, site: site.clone(), fate: fate.clone(), rng, life: None, called: 0 }
    }

    fn begin_life(&mut self, now: Now) -> Life {
        let (alarms, vigils, calls, unlinked) = Default::default();
        let (host, site, fate) = (self.host, self.site.clone(), self.fate.clone());
        let (rng, now) = (self.rng.fork().into(), now.into());
        let agent = Rc::new(Agent::new(Pretence {
            host,
            site,
            fate,
            rng,
            now,
            alarms,
            vigils,
            calls,
            unlinked,
        }));
        let runner = agent.clone();
        let mut site = self.site.borrow_mut();
        let wire = site.wires.entry(host).or_default();
        *wire = super::Wire { number: wire.number + 1, ..Default::default() };
        Life {
            agent,
            running: Box::pin(async move { runner.run().await }),
            is_woken: Arc::new(Flag(true.into())),
            vigils: Vec::new(),
            calls: BTreeMap::new(),
            link: wire.number,
        }
    }

    fn hear_links(&self, life: &mut Life, members: &Members, now: Instant) {
        let mut site = self.site.borrow_mut();
        site.seen.insert(self.host.node, now);
        let is_silent =
            |node: &NodeId| now.since(site.seen.get(node).copied().unwrap_or_default()) > SILENCE;
        let silent: Vec<NodeId> = members.ids().filter(is_silent).collect();
        life.agent
            .surroundings()
            .unlinked
            .send_if_modified(|old| std::mem::replace(old, silent) != *old);
        let wire = site.wires.entry(self.host).or_default();
        let (link, asides) = (wire.number, std::mem::take(&mut wire.to_agent));
        drop(site);
        if link != life.link {
            life.agent.handle_link_down(std::mem::replace(&mut life.link, link));
        }
        asides.iter().for_each(|aside| life.agent.handle_aside(link, aside));
    }
}

impl Guest for Office {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn host(&self) -> Option<Host> {
        Some(self.host)
    }

    fn reopen(&mut self) {
        self.life = None;
    }

    fn turn(
        &mut self,
        replica: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let Some(replica) = replica else { return Ok(None) };
        let mut life = self.life.take().unwrap_or_else(|| self.begin_life(scene.now));
        self.hear_links(&mut life, replica.members(), scene.now.instant);
        let (agent, waker) = (life.agent.clone(), Waker::from(life.is_woken.clone()));
        let world = agent.surroundings();
        world.now.set(scene.now);
        let is_due = |(at, alarm): &mut (Instant, oneshot::Sender<()>)| {
            *at <= scene.now.instant || alarm.is_closed()
        };
        for (_, alarm) in world.alarms.borrow_mut().extract_if(.., is_due) {
            _ = alarm.send(());
        }
        if replica.take_changed(Hosting::NAME) {
            life.vigils.retain_mut(|is_over| !is_over(replica));
        }
        loop {
            while life.is_woken.0.swap(false, Relaxed) {
                _ = life.running.as_mut().poll(&mut Context::from_waker(&waker));
                let fresh = world.vigils.take().into_iter();
                life.vigils
                    .extend(fresh.filter_map(|mut is_over| (!is_over(replica)).then_some(is_over)));
            }
            for (request, answered) in world.calls.take() {
                self.called += 1;
                self.line.ask::<Hosting>(
                    scene.now,
                    &request,
                    PATIENCE,
                    Purpose::Numbered(self.called),
                );
                life.calls.insert(self.called, answered);
            }
            let ended = self.line.advance::<Hosting>(scene.now, scene.checker)?;
            if ended.is_empty() {
                break;
            }
            for (purpose, ending) in ended {
                let Purpose::Numbered(call) = purpose else { continue };
                let result = match ending {
                    Some(Err(refusal))
                        if refusal.code() == quorate_replica::Refusal::SERVICE_FAILED =>
                    {
                        return Err(format!("hosting failed: {refusal}"));
                    }
                    Some(result) => result.map_err(Error::Refused),
                    None => Err(Error::OutcomeUnknown(String::new())),
                };
                drop(life.calls.remove(&call).map(|answered| answered.send(result)));
            }
        }
        self.life = Some(life);
        Ok(Some(scene.now.instant + LOOK_GAP))
    }
}

/// Whatever digest a corrupt node votes for, the bytes that it gives the log are false.
fn swap_bytes(request: &mut Request) {
    if let Request::Put { piece: bytes, .. }
    | Request::Observe {
        observation: Observation::Replied { reply: Parcel::Inline(bytes), .. },
        ..
    } = request
    {
        let mut forged = codec::encode(&[FALSE_DEED][..]);
        forged.resize(bytes.len().max(forged.len()), 0);
        *bytes = forged.into();
    }
}

impl Surroundings for Pretence {
    type Copy = Server;

    fn node(&self) -> NodeId {
        self.host.node
    }

    fn now(&self) -> Now {
        self.now.get()
    }

    fn nonce(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    async fn sleep(&self, duration: Duration) {
        let (alarm, rung) = oneshot::channel();
        self.alarms.borrow_mut().push((self.now.get().instant + duration, alarm));
        _ = rung.await;
    }

    async fn until<T: Send + 'static>(
        &self,
        mut read: impl FnMut(View<'_>) -> Option<T> + Send + 'static,
    ) -> T {
        let (found, result) = oneshot::channel();
        let mut found = Some(found);
        self.vigils.borrow_mut().push(Box::new(move |replica| {
            if found.as_ref().is_some_and(|found| !found.is_closed()) {
                let Some(value) = replica.look(Hosting::NAME, &mut read).flatten() else {
                    return false;
                };
                drop(found.take().map(|found| found.send(value)));
            }
            true
        }));
        result.await.expect("a vigil lasts as long as its agent")
    }

    async fn call(&self, request: &Request) -> Result<Response, Error> {
        let (answered, answer) = oneshot::channel();
        let mut request = request.clone();
        if self.site.borrow().wrong.contains(&self.host.node) {
            swap_bytes(&mut request);
        }
        self.calls.borrow_mut().push((request, answered));
        answer.await.expect("every call ends")
    }

    fn unlinked(&self) -> watch::Receiver<Vec<NodeId>> {
        self.unlinked.subscribe()
    }

    fn warn(&self, _: &str) {}

    fn send(&self, link: u64, aside: Bytes) {
        let mut site = self.site.borrow_mut();
        let wire = site.wires.get_mut(&self.host).filter(|wire| wire.number == link);
        wire.into_iter().for_each(|wire| wire.to_gateway.push_back(aside.clone()));
    }

    fn protocol(&self, _: &Details) -> Arc<dyn Protocol> {
        Arc::new(Lists)
    }

    async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        work()
    }

    async fn launch(
        &self,
        service: &str,
        _: &Details,
        _: Option<Bytes>,
        mut lines: Vec<Arc<CallLine>>,
    ) -> Result<Server, String> {
        self.sleep(Duration::from_millis(self.nonce() % LONGEST_START_MS)).await;
        Ok(Server {
            is_front: Server::is_front(service),
            is_wrong: self.site.borrow().wrong.contains(&self.host.node),
            pid: self.rng.borrow_mut().u32(1..),
            fate: self.fate.clone(),
            line: lines.pop(),
            deeds: Mutex::default(),
        })
    }

    async fn fetch(&self, _: &str, _: Bytes, _: Duration) -> Result<Bytes, Failure> {
        unreachable!("no simulated service calls an outside server")
    }
}
