//! The last five minutes of requests through this gateway, second by second, for the dashboard.

use std::{
    collections::VecDeque,
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use serde_json::{Value, json};

const SECONDS: u64 = 300;
/// Each is a fourth root of two wider than the last, from a microsecond to an hour.
const BUCKETS: usize = 128;

#[derive(Debug)]
struct Second {
    time: u64,
    errors: u32,
    buckets: [u32; BUCKETS],
}

#[derive(Debug, Default)]
pub(crate) struct Traffic(Mutex<VecDeque<Second>>);

fn now() -> u64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Second {
    fn requests(&self) -> u32 {
        self.buckets.iter().sum()
    }

    fn percentile_ms(&self, share: f64) -> Option<f64> {
        let (wanted, mut seen) = ((f64::from(self.requests()) * share).max(1.0), 0);
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            f64::from(seen) >= wanted
        })?;
        Some(((bucket as f64 + 0.5) / 4.0).exp2().round() / 1000.0)
    }
}

impl Traffic {
    pub(crate) fn record(&self, took: Duration, is_error: bool) {
        self.record_at(now(), took, is_error);
    }

    fn record_at(&self, time: u64, took: Duration, is_error: bool) {
        let mut seconds = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if seconds.back().is_none_or(|last| last.time != time) {
            seconds.push_back(Second { time, errors: 0, buckets: [0; BUCKETS] });
        }
        if seconds.len() > SECONDS as usize + 1 {
            seconds.pop_front();
        }
        if let Some(second) = seconds.back_mut() {
            let bucket = ((took.as_secs_f64() * 1e6).log2() * 4.0) as usize;
            second.buckets[bucket.min(BUCKETS - 1)] += 1;
            second.errors += u32::from(is_error);
        }
    }

    pub(crate) fn to_json(&self) -> Value {
        self.to_json_at(now())
    }

    fn to_json_at(&self, now: u64) -> Value {
        let seconds = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let describe = |time: u64| {
            let second = seconds.iter().rfind(|it| it.time == time);
            let [p50, p99] = [0.5, 0.99].map(|share| second?.percentile_ms(share));
            let (requests, errors) = second.map_or((0, 0), |it| (it.requests(), it.errors));
            json!({ "time_ms": time * 1000, "requests": requests, "errors": errors, "p50_ms": p50, "p99_ms": p99 })
        };
        json!({ "seconds": (now.saturating_sub(SECONDS)..now).map(describe).collect::<Vec<_>>() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_has_its_percentiles_within_a_tenth_and_a_quiet_one_has_none() {
        let traffic = Traffic::default();
        (1..=100).for_each(|ms| traffic.record_at(998, Duration::from_millis(ms), ms > 97));
        let seconds = traffic.to_json_at(1000)["seconds"].take();
        let (busy, quiet) = (&seconds[298], &seconds[299]);
        assert!(busy["requests"] == 100 && busy["errors"] == 3 && quiet["p50_ms"].is_null());
        for (key, wanted) in [("p50_ms", 50.0), ("p99_ms", 99.0)] {
            assert!((busy[key].as_f64().unwrap() / wanted - 1.0).abs() < 0.1, "{busy}");
        }
    }
}
