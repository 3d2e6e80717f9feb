//! A loop of writes or reads, closed or open, and what it measures.
//!
//! The load generator for etcd, in `bench/`, compiles this same file so that both systems are
//! measured alike. It must therefore use nothing else of this crate.

use std::{
    cell::RefCell,
    fmt,
    rc::Rc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use serde::Serialize;
use tokio::{
    task::LocalSet,
    time::{sleep, sleep_until},
};

const MAX_CLIENTS: i64 = 65_536;
pub(super) const PREFIX: &str = "quorate-bench/";
const MAX_SECONDS: f64 = 7.0 * 24.0 * 3600.0;
/// A write that fails at once must not turn its loop into a spin.
const ERROR_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub(crate) struct Load {
    /// How many calls are in flight: each client sends its next when its last is answered
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_CLIENTS))]
    pub(crate) clients: u32,

    /// How long to measure
    #[arg(long, value_name = "S", default_value = "5", value_parser = seconds)]
    pub(crate) seconds: Duration,

    /// The size of each value
    #[arg(long, value_name = "BYTES", default_value_t = 128)]
    pub(crate) size: usize,

    /// How many keys each client goes through
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) keys: u32,

    /// Take each client's keys in a scattered order, and not one after another
    #[arg(long)]
    pub(crate) scatter: bool,

    /// Write every key once before measuring
    #[arg(long)]
    pub(crate) fill: bool,

    /// Fill the keys, and then measure linearizable reads
    #[arg(long)]
    pub(crate) reads: bool,

    /// Begin so many calls a second however slow the answers are, with at most --clients in flight
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) rate: Option<u32>,
}

impl Load {
    /// Measures `call(client, key, value)` on this thread. With no value it is to read the key.
    ///
    /// One write goes first, unmeasured, so that a system which is not there gives an error and
    /// not a figure. Calls that are still in flight at the end count for nothing.
    pub(crate) async fn run<E: fmt::Display, F: Future<Output = Result<(), E>>>(
        self,
        call: impl Fn(u32, String, Option<Bytes>) -> F + 'static,
    ) -> Result<Report, E> {
        let value: Bytes = (b'a'..=b'z').cycle().take(self.size).collect();
        call(0, key(0, 0), Some(value.clone())).await?;
        let fill = async |client| {
            for index in (0..self.keys).filter(|_| self.fill || self.reads) {
                call(client, key(client, index), Some(value.clone())).await?;
            }
            Ok(())
        };
        try_join_all((0..self.clients).map(fill)).await?;

        let (started, value) = (Instant::now(), Some(value).filter(|_| !self.reads));
        let (call, tally) = (Rc::new(call), Rc::new(RefCell::new(Tally::new(started))));
        let clients = LocalSet::new();
        for client in 0..self.clients {
            let (call, tally, value) = (call.clone(), tally.clone(), value.clone());
            clients.spawn_local(async move {
                for turn in 0.. {
                    let sent = self.await_turn(started, client, turn).await;
                    match call(client, key(client, self.index(client, turn)), value.clone()).await {
                        Ok(()) => tally.borrow_mut().succeed(sent, Instant::now()),
                        Err(error) => {
                            tally.borrow_mut().fail(&error);
                            sleep(ERROR_PAUSE).await;
                        }
                    }
                }
            });
        }
        clients.run_until(sleep(self.seconds)).await;
        Ok(tally.borrow().report(self, Instant::now()))
    }

    /// Returns the time from which the call's latency counts. In an open loop, a client that is behind
    /// its schedule counts the delay too, or a stall would spoil only the few calls that it caught.
    async fn await_turn(self, started: Instant, client: u32, turn: u64) -> Instant {
        let Some(rate) = self.rate else { return Instant::now() };
        let number = turn * u64::from(self.clients) + u64::from(client);
        let due = started + Duration::from_secs_f64(number as f64 / f64::from(rate));
        if due <= Instant::now() {
            return due;
        }
        sleep_until(due.into()).await;
        Instant::now()
    }

    /// Which of its keys a client uses.
    fn index(self, client: u32, turn: u64) -> u32 {
        let scattered =
            (turn + (u64::from(client) << 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (if self.scatter { scattered } else { turn } % u64::from(self.keys)) as u32
    }
}

pub(crate) fn key(client: u32, index: u32) -> String {
    format!("{PREFIX}{client}/{index}")
}

pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=MAX_SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or(format!("give a number from 0.001 to {MAX_SECONDS}"))
}

struct Tally {
    started: Instant,
    last_success: Instant,
    max_gap: Duration,
    latency_micros: Histogram<u64>,
    errors: u64,
    first_error: Option<String>,
}

impl Tally {
    fn new(started: Instant) -> Self {
        let latency_micros = Histogram::new_with_max(3_600_000_000, 3).expect("bounds are valid");
        let max_gap = Duration::ZERO;
        Self {
            started,
            last_success: started,
            max_gap,
            latency_micros,
            errors: 0,
            first_error: None,
        }
    }

    fn succeed(&mut self, sent: Instant, now: Instant) {
        let micros = (now - sent).as_micros().try_into().unwrap_or(u64::MAX);
        self.latency_micros.saturating_record(micros);
        self.max_gap = self.max_gap.max(now - self.last_success);
        self.last_success = now;
    }

    fn fail(&mut self, error: &impl fmt::Display) {
        self.errors += 1;
        self.first_error.get_or_insert_with(|| error.to_string());
    }

    fn report(&self, load: Load, now: Instant) -> Report {
        let (ops, elapsed) = (self.latency_micros.len(), now - self.started);
        let quantile = |quantile| self.latency_micros.value_at_quantile(quantile) as f64 / 1e3;
        Report {
            clients: load.clients,
            seconds: elapsed.as_millis() as f64 / 1e3,
            size: load.size,
            ops,
            ops_per_second: (ops as f64 / elapsed.as_secs_f64() * 10.0).round() / 10.0,
            p50_ms: quantile(0.5),
            p99_ms: quantile(0.99),
            p999_ms: quantile(0.999),
            max_ms: quantile(1.0),
            max_gap_ms: self.max_gap.max(now - self.last_success).as_micros() as f64 / 1e3,
            errors: self.errors,
            first_error: self.first_error.clone(),
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    clients: u32,
    seconds: f64,
    size: usize,
    pub(crate) ops: u64,
    ops_per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
    p999_ms: f64,
    max_ms: f64,
    /// The longest time in which no call succeeded, the run's two ends included.
    max_gap_ms: f64,
    errors: u64,
    first_error: Option<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { clients, seconds, size, ops, p50_ms, p99_ms, max_ms, .. } = self;
        writeln!(f, "calls        {ops} of {size} bytes in {seconds:.1} s, {clients} at a time")?;
        writeln!(f, "per second   {:.0}", self.ops_per_second)?;
        writeln!(f, "latency      median {p50_ms:.2} ms, 99th percentile {p99_ms:.2} ms")?;
        writeln!(f, "slowest      {max_ms:.1} ms")?;
        writeln!(f, "longest gap  {:.1} ms", self.max_gap_ms)?;
        write!(f, "errors       {}", self.errors)?;
        self.first_error.iter().try_for_each(|error| write!(f, ", the first being: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_counts_as_a_gap_even_if_it_lasts_to_the_end() {
        let started = Instant::now();
        let at = |millis| started + Duration::from_millis(millis);
        let load = Load { clients: 1, seconds: Duration::from_secs(1), ..Load::default() };
        let mut tally = Tally::new(started);
        for (sent, answered) in [(0, 1), (1, 2), (2, 302)] {
            tally.succeed(at(sent), at(answered));
        }
        let report = tally.report(load, at(500));
        assert_eq!((report.ops_per_second, report.p50_ms, report.max_gap_ms), (6.0, 1.0, 300.0));
        assert_eq!(tally.report(load, at(1000)).max_gap_ms, 698.0);
    }

    #[tokio::test]
    async fn an_open_loop_counts_the_time_by_which_a_client_is_late() {
        let load = Load { clients: 4, rate: Some(100), ..Load::default() };
        let started = Instant::now() - Duration::from_secs(9);
        assert_eq!(load.await_turn(started, 2, 12).await, started + Duration::from_millis(500));
    }
}
