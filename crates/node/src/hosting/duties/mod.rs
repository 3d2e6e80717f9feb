//! What a node does for the manager besides running copies. Each duty follows from the log's state,
//! and speaks only when what it sees differs from what the log has of it.

mod knocks;
mod probes;
mod reach;
mod webhooks;

use std::{collections::BTreeMap, path::Path, time::Duration};

use quorate_client::Client;
use quorate_hosting::Details;
use quorate_protocol::NodeId;
use quorate_replica::View;
use quorate_services::hosting::{Card, Hosting, Request, manager::Word, read};
use tokio::{
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use super::catalogue;
use crate::window::Window;

/// Between looks at the machine's load and the catalogue: if the services have changed, and if not.
const FITNESS_GAPS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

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
    pub(super) async fn run(&self, folder: &Path) {
        tokio::join!(self.report_fitness(folder), self.follow_orders());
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
                (known, programs) = (version, cards.iter().filter_map(next_program).collect());
            }
            let listed = catalogue::names(folder);
            let lacks =
                programs.iter().filter(|it| !listed.contains(&it.1)).map(|it| it.0).collect();
            let load = load_level(recorded.load);
            if (load, &lacks) != (recorded.load, &recorded.lacks) {
                self.tell(Word::Fitness { load, lacks }).await;
            }
            sleep(FITNESS_GAPS.0).await;
            let news = self.window.until(move |view| (read::version(view) != known).then_some(()));
            _ = timeout(FITNESS_GAPS.1, news).await;
        }
    }
}

/// What a new copy of the service would run.
fn next_program(card: &Card) -> Option<(u64, String)> {
    let spec = card.upgrade.as_ref().map_or(&card.spec, |upgrade| &upgrade.spec);
    Some((card.id, Details::of(spec).ok()?.program))
}

/// The last five minutes' load for each core, in whole numbers. It sticks a little to the `old` one.
fn load_level(old: u8) -> u8 {
    let text = std::fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let load: f64 = text.split(' ').nth(1).and_then(|it| it.parse().ok()).unwrap_or_default();
    let level = load / std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64);
    if (-0.25..1.25).contains(&(level - f64::from(old))) { old } else { level as u8 }
}
