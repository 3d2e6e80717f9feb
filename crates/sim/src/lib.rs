//! A whole cluster in one thread, on a network, clocks and disks that a seed controls.
//!
//! The replicas, the client's logic, the store and the encodings are the real ones. A seed draws a
//! `plan`: the cluster's size, its `adversary`, and how bad things get. The run has a *storm* of
//! `blow`s, in which only safety is required, and then a *calm*, in which the traitors remain but
//! the honest nodes can talk, and every request must complete. The `checker` watches from outside.
//! The same seed gives the same run, event for event. A seed's `theme` may add sealed requests, the
//! certificate `authority`, `groups`, `hosting`, fair `exchange`, changes of `membership` or other
//! `operations`, or run the `toolbox` instead of a cluster.
//!
//! A [`campaign`] aims its blows at chosen states instead, and [`planted`] tests all of this by
//! giving the replicas bugs.

mod adversary;
mod authority;
#[cfg(test)]
mod availability;
mod blow;
pub mod campaign;
mod cast;
mod checker;
mod counts;
mod disk;
mod exchange;
mod groups;
mod hosting;
mod line;
pub mod linearizable;
mod links;
mod machine;
mod membership;
mod network;
mod operations;
mod parallel;
mod parties;
mod plan;
#[cfg(debug_assertions)]
pub mod planted;
mod routing;
mod safe;
pub mod scale;
mod theme;
mod toolbox;
mod trace;
mod user;
mod weather;
mod world;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use checker::Verdict;
pub use counts::Counts;
pub use parallel::on_all_cores;
use plan::Plan;
pub use quorate_crypto::Digest;
use quorate_protocol::probe;
use theme::Theme;
pub use toolbox::time_channel;
pub use trace::Narrator;
use trace::Trace;
use world::World;

/// How one seed went.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub seed: u64,
    /// The plan, in words.
    pub plan: String,
    pub violation: Option<String>,
    /// A hash of every event of the run.
    pub trace_hash: Digest,
    pub counts: Counts,
}

impl Run {
    fn new(
        seed: u64,
        plan: String,
        verdict: Verdict,
        time: Duration,
        trace: &Trace<'_>,
        mut counts: Counts,
    ) -> Self {
        let violation = verdict.err().map(|violation| format!("at {time:?}: {violation}"));
        counts.marks = probe::take_marks().into_iter().map(|(mark, n)| (mark.words(), n)).collect();
        Self { seed, plan, violation, trace_hash: trace.hash(), counts }
    }
}

/// Runs one seed.
pub fn run(seed: u64, narrator: Narrator<'_>) -> Run {
    match Theme::of(seed) {
        Theme::Toolbox => toolbox::run(Plan::draw(seed), narrator),
        _ => direct(Plan::draw(seed), narrator, World::weather_the_storm),
    }
}

/// Boots a world, lets `script` be its storm, and then calms it and checks how it ends.
fn direct<'a>(
    plan: Plan,
    narrator: Narrator<'a>,
    script: impl FnOnce(&mut World<'a>) -> Verdict,
) -> Run {
    let (seed, words) = (plan.seed, plan.to_string());
    let mut world = World::new(plan, narrator);
    let verdict = guard(|| {
        world.boot_all()?;
        script(&mut world)?;
        world.salvage_in_the_storm()?;
        world.settle()?;
        world.restore_backup()
    });
    Run::new(seed, words, verdict, world.time, &world.trace, world.checker.counts)
}

/// Plays a run with its marks counted from nothing. A panic is a violation like any other.
fn guard(play: impl FnOnce() -> Verdict) -> Verdict {
    drop(probe::take_marks());
    catch_unwind(AssertUnwindSafe(play)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(format!("panic: {}", text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("")))
    })
}

/// One hash for several runs' trace hashes, in order.
pub fn combine(so_far: Digest, run: &Run) -> Digest {
    Digest::of("quorate/1 simulation runs", &[so_far.0, run.trace_hash.0].concat())
}

#[cfg(test)]
mod tests;
