//! What a node does for the manager besides running copies. Each duty follows from the log's state,
//! and speaks only when what it sees differs from what the log has of it.

mod probes;
mod reach;
mod webhooks;

use std::{collections::BTreeMap, io::ErrorKind, path::Path, time::Duration};

use futures_util::future::join_all;
use quorate_client::{Client, config::Address};
use quorate_hosting::Details;
use quorate_protocol::NodeId;
use quorate_replica::View;
use quorate_services::hosting::{
    Hosting, Request,
    manager::{Silence, Word},
    read,
};
use tokio::{
    net::TcpStream,
    sync::watch,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use super::catalogue;
use crate::window::Window;

/// A process that is dying may accept connections for a moment.
const FIRST_KNOCK: Duration = Duration::from_millis(50);
const KNOCK_GAP: Duration = Duration::from_secs(1);
const KNOCK_PATIENCE: Duration = Duration::from_secs(2);
/// Between looks at the machine's load and the catalogue.
const FITNESS_GAP: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub(super) struct Duties {
    pub(super) me: NodeId,
    pub(super) window: Window,
    pub(super) client: Client,
}

/// A task for each of some named things, with what it was started for.
struct Tasks<T> {
    running: JoinSet<()>,
    named: BTreeMap<String, (T, AbortHandle)>,
}

impl<T: Clone + PartialEq> Tasks<T> {
    fn new() -> Self {
        Self { running: JoinSet::new(), named: BTreeMap::new() }
    }

    fn keep_to<F>(&mut self, wanted: Vec<(String, T)>, start: impl Fn(String, T) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let is_stale = |name: &String, (old, _): &mut (T, _)| {
            !wanted.iter().any(|it| (&it.0, &it.1) == (name, old))
        };
        self.named.extract_if(.., is_stale).for_each(|(_, (_, task))| task.abort());
        while self.running.try_join_next().is_some() {}
        for (name, thing) in wanted {
            let task = || (thing.clone(), self.running.spawn(start(name.clone(), thing)));
            self.named.entry(name.clone()).or_insert_with(task);
        }
    }
}

impl Duties {
    pub(super) async fn run(
        &self,
        folder: &Path,
        peers: &BTreeMap<NodeId, Address>,
        unlinked: watch::Receiver<Vec<NodeId>>,
    ) {
        tokio::join!(
            self.knock(peers, unlinked),
            self.report_fitness(folder),
            self.follow_orders()
        );
    }

    /// What fails is said again, since the log then still differs.
    async fn tell(&self, word: Word) -> bool {
        self.client.call::<Hosting>(&Request::Tell(word)).await.is_ok()
    }

    async fn look<T: Send + 'static>(&self, read: impl Fn(View<'_>) -> T + Send + 'static) -> T {
        self.window.until(move |view| Some(read(view))).await
    }

    async fn follow_orders(&self) {
        let (mut known, mut watches, mut hooks) = (0, Tasks::new(), Tasks::new());
        loop {
            let news = move |view: View<'_>| {
                let version = Some(read::version(view)).filter(|it| *it != known)?;
                Some((version, read::watches(view), read::webhooks(view)))
            };
            let (version, watched, hooked) = self.window.until(news).await;
            known = version;
            let watched = watched.into_iter().map(|(name, it)| (name, it.watch)).collect();
            watches.keep_to(watched, |name, watch| self.clone().probe(name, watch));
            let hooked = hooked.into_iter().map(|(name, it)| (name, it.webhook)).collect();
            hooks.keep_to(hooked, |name, webhook| self.clone().post(name, webhook));
        }
    }

    /// Finds what is at the address of each node to which there is no link.
    async fn knock(
        &self,
        peers: &BTreeMap<NodeId, Address>,
        mut unlinked: watch::Receiver<Vec<NodeId>>,
    ) {
        let (me, mut before) = (self.me, Vec::new());
        loop {
            sleep(FIRST_KNOCK).await;
            let silent = unlinked.borrow_and_update().clone();
            let knocks =
                peers.iter().filter(|it| silent.contains(it.0)).map(async |(peer, address)| {
                    let silence =
                        match timeout(KNOCK_PATIENCE, TcpStream::connect(address.as_str())).await {
                            Ok(Ok(_)) => Silence::Accepts,
                            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                                Silence::Refuses
                            }
                            _ => Silence::Unreachable,
                        };
                    (*peer, silence)
                });
            let mut found = join_all(knocks).await;
            // One that is just starting accepts too.
            let earlier = std::mem::replace(&mut before, found.clone());
            found.retain(|it| it.1 != Silence::Accepts || earlier.contains(it));
            let recorded = self
                .look(move |view| read::nodes(view).remove(&me).unwrap_or_default().silences)
                .await;
            let is_told = recorded == found || self.tell(Word::Silences(found)).await;
            let pause = if silent.is_empty() && is_told { Duration::MAX } else { KNOCK_GAP };
            drop(timeout(pause, unlinked.changed()).await);
        }
    }

    async fn report_fitness(&self, folder: &Path) {
        let (me, mut known, mut programs) = (self.me, 0, Vec::new());
        self.window.until(|view| read::ids(view).pop()).await;
        loop {
            let read = move |view: View<'_>| {
                let cards = (read::version(view) != known)
                    .then(|| read::ids(view).into_iter().filter_map(|id| read::card(view, id)));
                let cards: Option<Vec<_>> = cards.map(Iterator::collect);
                (read::version(view), cards, read::nodes(view).remove(&me).unwrap_or_default())
            };
            let (version, cards, recorded) = self.look(read).await;
            if let Some(cards) = cards {
                let program = |card: &quorate_services::hosting::Card| {
                    Some((card.id, Details::of(&card.spec).ok()?.program))
                };
                (known, programs) = (version, cards.iter().filter_map(program).collect());
            }
            let listed = catalogue::names(folder);
            let lacks =
                programs.iter().filter(|it| !listed.contains(&it.1)).map(|it| it.0).collect();
            let load = load_level(recorded.load);
            if (load, &lacks) != (recorded.load, &recorded.lacks) {
                self.tell(Word::Fitness { load, lacks }).await;
            }
            sleep(FITNESS_GAP).await;
        }
    }
}

/// The last five minutes' load for each core, in whole numbers. It sticks a little to the `old` one.
fn load_level(old: u8) -> u8 {
    let text = std::fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let load: f64 = text.split(' ').nth(1).and_then(|it| it.parse().ok()).unwrap_or_default();
    let level = load / std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64);
    if (-0.25..1.25).contains(&(level - f64::from(old))) { old } else { level as u8 }
}
