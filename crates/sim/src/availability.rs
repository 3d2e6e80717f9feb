//! The planner's model of our own cluster, held against the real replicas.
//!
//! Every node crashes and is repaired at exponential times, seconds apart, while a user makes
//! requests. The model says for what share of the time they complete. A run is short, so its luck
//! is a large part of any difference; it is also held against the quorums that it really had.

use std::time::Duration;

use fastrand::Rng;
use quorate_plan::{
    CopyRates,
    cluster::{Conditions, Cycle, Model, Threshold, Workload},
};
use quorate_protocol::Quorums;

use crate::{checker::Verdict, plan::Plan, world::World};

const NODE: Cycle = Cycle { life: Duration::from_secs(6), repair: Duration::from_secs(2) };
const RUN: Duration = Duration::from_secs(1000);
/// The user's longest pause. A silence that is clearly longer is an outage, all of it.
const THINK: Duration = Duration::from_millis(200);
const OUTAGE: Duration = Duration::from_millis(250);
/// Between the share of time served and the model's.
const TOLERANCE: f64 = 0.08;
/// Between the share of time served and that with a quorum up, in the same run.
const RECOVERY: f64 = 0.04;

#[derive(Debug, Default)]
struct Meter {
    last_answer: Duration,
    silent: Duration,
    without_quorum: Duration,
}

impl Meter {
    fn end_silence(&mut self, now: Duration) {
        let silence = now - std::mem::replace(&mut self.last_answer, now);
        if silence > OUTAGE {
            self.silent += silence;
        }
    }

    fn watch_until(&mut self, world: &mut World<'_>, end: Duration) -> Verdict {
        if world.honest_statuses().count() < world.plan.quorums.quorum() {
            self.without_quorum += end - world.time;
        }
        loop {
            let answered = world.checker.counts.requests;
            let is_answered = |world: &World<'_>| world.checker.counts.requests > answered;
            if !world.pass_until(end - world.time, is_answered)? {
                return Ok(());
            }
            self.end_silence(world.time);
        }
    }
}

fn exponential(rng: &mut Rng, mean: Duration) -> Duration {
    // Whole milliseconds, so that a platform's last bit of a logarithm does not change the run.
    Duration::from_millis(mean.mul_f64(-(1.0 - rng.f64()).ln()).as_millis() as u64)
}

fn crash_and_repair(world: &mut World<'_>, meter: &mut Meter) -> Verdict {
    let mut rng = Rng::with_seed(world.plan.seed);
    let hosts = world.hosts().into_iter();
    let mut changes: Vec<_> = hosts.map(|host| (exponential(&mut rng, NODE.life), host)).collect();
    while let Some((at, host)) = changes.iter_mut().min().filter(|(at, _)| *at < RUN) {
        meter.watch_until(world, *at)?;
        if world.crash(*host, true) {
            *at += exponential(&mut rng, NODE.repair);
        } else {
            world.boot(*host)?;
            *at += exponential(&mut rng, NODE.life);
        }
    }
    meter.watch_until(world, RUN)?;
    meter.end_silence(RUN);
    world.boot_all()
}

fn predict(all: usize, needed: usize) -> f64 {
    let conditions = Conditions {
        node: NODE,
        copy: CopyRates::default(),
        zones: None,
        // A crash closes the node's links, so its peers do not wait for a timeout.
        stall: Duration::from_millis(27),
        workload: Workload { load: 0.0, capacity: 1.0, lone_request: Duration::from_millis(5) },
    };
    let forecast = Model::new(&conditions).unwrap().forecast(Threshold { all, needed }, None);
    1.0 - forecast.unwrap().downtime.total()
}

fn compare(seed: u64, quorums: Quorums) {
    let mut meter = Meter::default();
    let plan = Plan { users: 1, think: THINK, ..Plan::quiet(seed, quorums) };
    let run = crate::direct(plan, None, |world| crash_and_repair(world, &mut meter));
    assert_eq!(run.violation, None);

    let [served, had_quorum] =
        [meter.silent, meter.without_quorum].map(|down| 1.0 - down.div_duration_f64(RUN));
    let (nodes, quorum) = (quorums.nodes(), quorums.quorum());
    let [smaller, predicted, larger] = [quorum - 1, quorum, quorum + 1].map(|q| predict(nodes, q));
    println!(
        "{nodes} nodes: served {served:.3}, had a quorum {had_quorum:.3}, model {predicted:.3}, \
         wrong models {smaller:.3} and {larger:.3}"
    );
    assert!((served - predicted).abs() < TOLERANCE);
    assert!((served - had_quorum).abs() < RECOVERY);
    assert!((served - smaller).abs() > TOLERANCE && (served - larger).abs() > TOLERANCE);
}

#[test]
fn four_nodes_serve_as_much_of_the_time_as_the_model_says() {
    compare(1, Quorums::new(4, 1, 0).unwrap());
}

#[test]
fn three_nodes_that_survive_only_a_crash_do_too() {
    compare(2, Quorums::new(3, 0, 1).unwrap());
}
