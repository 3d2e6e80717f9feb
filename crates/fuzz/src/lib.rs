//! What must hold of Quorate's decoders, whatever bytes they are given.
//!
//! A target is a function of some bytes, of which the first chooses a decoder. It panics if a
//! property fails. Decoding is seldom where the danger lies, so what decodes also goes to the code
//! that would act on it, and where a checksum, a hash or a signature would turn nearly every input
//! away, the target supplies a right one.
//!
//! libFuzzer calls the targets from `fuzz/`, and this crate's tests call them with seeded
//! mutations. Both start from the same [`samples`](Target::samples).

mod checkpoints;
mod corba;
mod input;
mod links;
mod log;
mod stage;
mod state_file;

/// Whether the code under test took the input. Tests use it to show that they reach both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Refused,
}

impl Verdict {
    fn of(accepted: bool) -> Self {
        if accepted { Self::Accepted } else { Self::Refused }
    }
}

#[derive(Debug)]
struct Decoder {
    name: &'static str,
    /// None if the input did not get as far as the code under test.
    check: fn(&[u8]) -> Option<Verdict>,
    samples: fn() -> Vec<Vec<u8>>,
}

/// Decoders that are fuzzed in one run.
#[derive(Debug)]
pub struct Target {
    pub name: &'static str,
    decoders: &'static [Decoder],
}

pub const TARGETS: [&Target; 5] =
    [&links::TARGET, &log::TARGET, &checkpoints::TARGET, &state_file::TARGET, &corba::TARGET];

impl Target {
    fn run(&self, input: &[u8]) -> Option<Verdict> {
        let (first, rest) = input.split_first()?;
        (self.decoders[usize::from(*first) % self.decoders.len()].check)(rest)
    }

    /// Valid inputs, each with the name of its decoder.
    pub fn samples(&self) -> Vec<(&'static str, Vec<u8>)> {
        let mut all = Vec::new();
        for (first, decoder) in (0..).zip(self.decoders) {
            let samples = (decoder.samples)().into_iter();
            all.extend(samples.map(|rest| (decoder.name, [vec![first], rest].concat())));
        }
        all
    }
}

/// What a node or a client reads from a link.
pub fn links(input: &[u8]) -> Option<Verdict> {
    links::TARGET.run(input)
}

/// What a node reads from its write-ahead log.
pub fn log(input: &[u8]) -> Option<Verdict> {
    log::TARGET.run(input)
}

/// The state's pages and notes, from the disk or from a peer.
pub fn checkpoints(input: &[u8]) -> Option<Verdict> {
    checkpoints::TARGET.run(input)
}

/// The file beneath those pages and notes.
pub fn state_file(input: &[u8]) -> Option<Verdict> {
    state_file::TARGET.run(input)
}

/// GIOP, CDR and IDL.
pub fn corba(input: &[u8]) -> Option<Verdict> {
    corba::TARGET.run(input)
}

#[cfg(test)]
mod tests;
