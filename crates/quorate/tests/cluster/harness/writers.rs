//! A load that notices a lost, doubled or wrong write.
//!
//! Writers add 1 to a few shared counters. If every write takes effect once and every answer is
//! right, the sums returned for a counter are exactly 1 to the number that it ends up holding.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use quorate::Error;
use tokio::task::JoinHandle;

use super::{Cluster, wait_until};

const COUNTERS: usize = 4;

pub(crate) struct Writers {
    /// Each returns the sums that it was told.
    tasks: Vec<JoinHandle<Result<Vec<i64>, Error>>>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    acknowledged: AtomicUsize,
    stopping: AtomicBool,
    longest_wait: Mutex<Duration>,
}

impl Writers {
    pub(crate) fn start(cluster: &Cluster, count: usize) -> Self {
        let shared = Arc::<Shared>::default();
        let start = |writer| {
            let (store, shared) = (cluster.client.store(), shared.clone());
            cluster.runtime.spawn(async move {
                let mut sums = Vec::new();
                while !shared.stopping.load(Relaxed) {
                    let started = Instant::now();
                    sums.push(store.add(key(writer), 1).await?);
                    let mut longest = shared.longest_wait.lock().unwrap();
                    *longest = started.elapsed().max(*longest);
                    shared.acknowledged.fetch_add(1, Relaxed);
                }
                Ok(sums)
            })
        };
        Self { tasks: (0..count).map(start).collect(), shared }
    }

    /// Waits for several times more writes than can be in flight, so most were sent after this.
    #[track_caller]
    pub(crate) fn wait_for_progress(&self) {
        let goal = self.shared.acknowledged.load(Relaxed) + 8 * self.tasks.len();
        wait_until("writes complete", || self.shared.acknowledged.load(Relaxed) >= goal);
    }

    /// Since this was last asked. It is for printing, and nothing asserts it.
    pub(crate) fn take_longest_wait(&self) -> Duration {
        std::mem::take(&mut self.shared.longest_wait.lock().unwrap())
    }

    /// Lets the writes in flight end, and checks every answer that was ever given.
    #[track_caller]
    pub(crate) fn finish(self, cluster: &Cluster) {
        self.shared.stopping.store(true, Relaxed);
        let mut counters = [const { Vec::new() }; COUNTERS];
        for (writer, task) in self.tasks.into_iter().enumerate() {
            let sums = cluster.block_on(task).unwrap().unwrap();
            assert!(sums.is_sorted(), "writer {writer} saw its counter go back");
            counters[writer % COUNTERS].extend(sums);
        }
        for (counter, mut sums) in counters.into_iter().enumerate() {
            sums.sort_unstable();
            let wrong = sums.iter().zip(1..).find(|(sum, expected)| *sum != expected);
            assert_eq!(wrong, None, "a sum of counter {counter}, and what it should have been");
            let held = cluster.block_on(cluster.client.store().add(key(counter), 0)).unwrap();
            assert_eq!(held, sums.len() as i64, "counter {counter}, and its acknowledged writes");
        }
    }
}

fn key(writer: usize) -> String {
    format!("counter/{}", writer % COUNTERS)
}
