//! Watching a copy between requests, and timing it during them.

use std::{cell::RefCell, convert::Infallible, time::Duration};

use quorate_protocol::Instant;
use quorate_services::hosting::{Cause, Observation};
use tokio::sync::Notify;

use super::{
    Copy, Surroundings,
    tenure::{Stop, Tenure},
};

const PROBE_GAP: Duration = Duration::from_secs(1);
/// The log hears of a copy's pace no more often, and only if it has moved by a millisecond and a tenth.
const PACE_GAP: Duration = Duration::from_secs(1);
const MAX_TIMINGS: usize = 1024;

/// How long the latest requests have taken, in microseconds.
#[derive(Debug, Default)]
pub(super) struct Timings {
    taken: RefCell<Vec<u64>>,
    news: Notify,
}

impl<S: Surroundings> Tenure<'_, S> {
    pub(super) fn note_time_since(&self, began: Instant) {
        let micros = self.terms.agent.world.now().instant.since(began).as_micros();
        let mut taken = self.timings.taken.borrow_mut();
        if taken.len() < MAX_TIMINGS {
            taken.push(micros.try_into().unwrap_or(u64::MAX));
            self.timings.news.notify_one();
        }
    }

    pub(super) async fn watch_health(&self) -> Result<Infallible, Stop> {
        tokio::select! {
            biased;
            stop = self.keep_probing() => stop,
            stop = self.notice_a_stop() => stop,
            never = self.report_pace() => Ok(never),
        }
    }

    async fn keep_probing(&self) -> Result<Infallible, Stop> {
        while let Some(probe) = self.copy.backend().probe() {
            self.terms.agent.world.sleep(PROBE_GAP).await;
            let _turn = self.turn.lock().await;
            let probed = self.unless_hung(probe).await.and_then(|it| Ok(it?));
            probed.inspect_err(|_| drop(self.terms.running.take()))?;
        }
        std::future::pending().await
    }

    /// Without this, a copy that is stopped while idle would count as serving.
    async fn notice_a_stop(&self) -> Result<Infallible, Stop> {
        let mut was_stopped = false;
        while self.copy.can_stop() {
            self.terms.agent.world.sleep(self.terms.timeout() / 2).await;
            // It is also stopped while its folder is saved.
            let is_stopped = self.turn.try_lock().is_ok_and(|_turn| self.copy.is_stopped());
            if std::mem::replace(&mut was_stopped, is_stopped) && is_stopped {
                self.terms.running.take();
                return Err(Stop::Ended(Cause::Hung, "its process is stopped by a signal".into()));
            }
        }
        std::future::pending().await
    }

    async fn report_pace(&self) -> Infallible {
        let mut told: Option<u64> = None;
        loop {
            self.timings.news.notified().await;
            self.terms.agent.world.sleep(PACE_GAP).await;
            let mut taken = self.timings.taken.take();
            taken.sort_unstable();
            let Some(&micros) = taken.get(taken.len() / 2) else { continue };
            if told.is_none_or(|told| told.abs_diff(micros) > (told / 10).max(1000)) {
                told = Some(micros);
                drop(self.terms.observe(Observation::Pace { micros }).await);
            }
        }
    }
}
