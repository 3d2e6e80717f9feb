//! The targets on seeded mutations of their samples: far less than libFuzzer tries, but always
//! the same, and on every change.

use std::{collections::BTreeSet, panic::catch_unwind};

use fastrand::Rng;

use super::*;

/// For each decoder.
const MUTANTS: u64 = 500;

fn mutate(rng: &mut Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = rng.choice(samples).unwrap().clone();
    for _ in 0..rng.usize(1..=3) {
        let at = rng.usize(..=bytes.len());
        let (removed, put): (usize, Vec<u8>) = match rng.u8(..8) {
            0 | 1 => (1, bytes.get(at).map(|byte| byte ^ (1 << rng.u8(..8))).into_iter().collect()),
            2 => (1, vec![rng.choice([0, 1, 2, 0x7f, 0x80, 0xff]).unwrap()]),
            // In place of a small number, one at which sums overflow.
            3 | 4 => (1, quorate_protocol::codec::encode(&(u64::MAX - rng.u64(..2)))),
            5 => (0, vec![rng.u8(..)]),
            6 => (rng.usize(1..40), Vec::new()),
            _ => {
                let other = rng.choice(samples).unwrap();
                (bytes.len(), other[rng.usize(..=other.len())..].to_vec())
            }
        };
        bytes.splice(at..bytes.len().min(at + removed), put);
    }
    bytes
}

fn mutants(samples: &[Vec<u8>]) -> impl Iterator<Item = Vec<u8>> {
    let all = (0..MUTANTS).map(|seed| mutate(&mut Rng::with_seed(seed), samples));
    all.filter(|mutant| !samples.contains(mutant))
}

/// A failure shows the input as the target takes it.
fn run(target: &Target, first: u8, rest: &[u8]) -> Option<Verdict> {
    let input = [&[first], rest].concat();
    catch_unwind(|| target.run(&input))
        .unwrap_or_else(|_| panic!("{} failed on {}", target.name, hex::encode(&input)))
}

fn holds_on_mutants(target: &Target) {
    for (first, decoder) in (0..).zip(target.decoders) {
        let (name, samples) = (decoder.name, (decoder.samples)());
        assert!(!samples.is_empty(), "{name} has no samples");
        for sample in &samples {
            let verdict = run(target, first, sample);
            assert_eq!(verdict, Some(Verdict::Accepted), "{name} {}", hex::encode(sample));
        }
        let verdicts = mutants(&samples).filter_map(|mutant| run(target, first, &mutant));
        let reached: BTreeSet<bool> =
            verdicts.map(|verdict| verdict == Verdict::Accepted).collect();
        assert_eq!(reached, [false, true].into(), "whether mutants of {name} were accepted");
    }
}

#[test]
fn links_survive_mutants() {
    holds_on_mutants(&links::TARGET);
}

#[test]
fn the_log_survives_mutants() {
    holds_on_mutants(&log::TARGET);
}

#[test]
fn checkpoints_survive_mutants() {
    holds_on_mutants(&checkpoints::TARGET);
}

#[test]
fn the_state_file_survives_mutants() {
    holds_on_mutants(&state_file::TARGET);
}

#[test]
fn corba_survives_mutants() {
    holds_on_mutants(&corba::TARGET);
}

/// Neither bug panics by itself, so only the targets' properties can catch them.
#[cfg(debug_assertions)]
#[test]
fn planted_bugs_are_caught() {
    use quorate_protocol::probe::{self, Bug};

    let bugs =
        [(Bug::OneReply, &links::TARGET, "to-client"), (Bug::UncheckedLog, &log::TARGET, "damage")];
    for (bug, target, name) in bugs {
        let decoder = target.decoders.iter().find(|decoder| decoder.name == name).unwrap();
        let samples = (decoder.samples)();
        // What is recorded on first use is shared with the other tests, and must not have the bug.
        (decoder.check)(&samples[0]);
        probe::plant(Some(bug));
        let is_caught =
            mutants(&samples).any(|input| catch_unwind(|| (decoder.check)(&input)).is_err());
        probe::plant(None);
        assert!(is_caught, "{bug:?}");
    }
}
