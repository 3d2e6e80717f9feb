//! `quorate sim`: run the real replicas in the simulator, one run for each seed.

use std::{num::NonZero, ops::Range, sync::mpsc, thread};

use quorate_sim::{Counts, Run};
use serde::Serialize;

use super::{Failure, output};

/// So many violations are described. The rest are only counted.
const MAX_DESCRIBED: usize = 20;
/// How far a thread may run ahead of the seed that is being reported.
const LOOKAHEAD: usize = 64;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The seeds from A up to but not including B, or one seed
    #[arg(long, value_name = "A..B", default_value = "0..100", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// Print every event to standard error, one seed after another
    #[arg(long)]
    trace: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let range = match text.split_once("..") {
        Some((start, end)) => number(start).zip(number(end)),
        None => number(text).and_then(|seed| Some((seed, seed.checked_add(1)?))),
    };
    let range = range.map(|(start, end)| start..end).filter(|range| !range.is_empty());
    range.ok_or_else(|| "expected a seed such as 7, or a range such as 0..100".into())
}

#[derive(Debug, Default, Serialize)]
struct Summary {
    runs: u64,
    violations: u64,
    trace_hash: String,
    failures: Vec<Violation>,
    #[serde(flatten)]
    counts: Counts,
}

#[derive(Debug, Serialize)]
struct Violation {
    seed: u64,
    plan: String,
    violation: String,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let (mut summary, mut trace_hash) = (Summary::default(), Default::default());
    each_run(&args, |run| {
        trace_hash = quorate_sim::combine(trace_hash, &run);
        summary.add(run);
    });
    summary.trace_hash = trace_hash.to_string();
    if args.json {
        output::json(&summary)?;
    } else {
        output::line(summary.describe())?;
    }
    if summary.violations == 0 { Ok(()) } else { Err(Failure::silent(1)) }
}

/// Runs the seeds on all cores, and hands them over in order.
fn each_run(args: &Args, mut take: impl FnMut(Run)) {
    if args.trace {
        let mut narrator = |line: String| output::note(line);
        return args
            .seeds
            .clone()
            .for_each(|seed| take(quorate_sim::run(seed, Some(&mut narrator))));
    }
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    thread::scope(|scope| {
        let spawn = |first: usize| {
            let (runs, finished) = mpsc::sync_channel(LOOKAHEAD);
            let mut seeds = args.seeds.clone().skip(first).step_by(threads);
            scope.spawn(move || {
                seeds.try_for_each(|seed| runs.send(quorate_sim::run(seed, None)).ok())
            });
            finished
        };
        let lanes: Vec<_> = (0..threads).map(spawn).collect();
        lanes.iter().cycle().map_while(|lane| lane.recv().ok()).for_each(&mut take);
    });
}

impl Summary {
    fn add(&mut self, Run { seed, plan, violation, counts, .. }: Run) {
        self.runs += 1;
        self.counts += counts;
        let Some(violation) = violation else { return };
        self.violations += 1;
        if self.failures.len() < MAX_DESCRIBED {
            output::note(format!(
                "seed {seed}: {violation}\n  {plan}\n  replay it with: quorate sim --seeds {seed} --trace"
            ));
            self.failures.push(Violation { seed, plan, violation });
        }
    }

    fn describe(&self) -> String {
        let Self { runs, violations, trace_hash, counts, .. } = self;
        let Counts {
            requests, blocks, recovery_rounds, crashes, partitions, state_transfers, ..
        } = counts;
        format!(
            "{runs} runs, {violations} violations\n\
             {requests} requests in {blocks} blocks, through {crashes} crashes, {partitions} \
             partitions, {recovery_rounds} recovery rounds and {state_transfers} state transfers\n\
             trace hash {trace_hash}"
        )
    }
}
