//! A replicated file under static or dynamic voting, after Qureshi and Sanders, "The Effect of
//! Workload on the Performance and Availability of Voting Algorithms".
//!
//! One client writes, pauses, and writes again. A write needs a majority of up-to-date copies: of
//! all copies if voting is static, and of those in the last write if it is dynamic. A repaired copy
//! is outdated until a write reaches it. A write that finds no majority waits for every copy to be
//! repaired, and for the file to be reconstructed.
//!
//! The paper's figures follow only with two inferences, which are marked below.

use std::time::Duration;

use crate::{
    Error,
    chain::{self, Moves},
    cluster::Cycle,
    error::{rate, require},
};

/// Well past the point where more help, and still quick to solve.
const MAX_COPIES: u8 = 15;
/// A 100-byte message at 10 Mbit/s. A vote takes one to ask, and one from each live copy.
const MESSAGE_SECONDS: f64 = 100.0 * 8e-7;
/// Broadcasting 1,000 bytes, and writing them at 2 MB/s.
const COMMIT_SECONDS: f64 = 1000.0 * (8e-7 + 5e-7);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Voting {
    pub copies: u8,
    pub is_dynamic: bool,
    /// From the end of one write to the start of the next.
    pub gap: Duration,
    pub server: Cycle,
    pub network: Cycle,
    pub reconstruction: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub unavailability: f64,
    pub response_seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Pausing,
    Voting,
    Committing,
    /// Every copy that was taking the write has failed, and the client has yet to learn it.
    Abandoned,
    Reconstructing,
}

/// Copies that are in none of the counts have failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    phase: Phase,
    is_connected: bool,
    /// Up to date, or taking the write that is being committed.
    current: u8,
    outdated: u8,
    /// How many a majority is counted from.
    electorate: u8,
}

/// Per second.
struct Rates {
    write: f64,
    server_failure: f64,
    server_repair: f64,
    network_failure: f64,
    network_repair: f64,
    reconstruction: f64,
}

impl Default for Voting {
    /// The paper's.
    fn default() -> Self {
        let (hours, minutes) = (Duration::from_hours, Duration::from_mins);
        Self {
            copies: 3,
            is_dynamic: false,
            gap: minutes(3),
            server: Cycle { life: hours(100), repair: hours(1) },
            network: Cycle { life: hours(500), repair: minutes(30) },
            // The first inference: the paper gives no time, and this one fits its figures.
            reconstruction: minutes(30),
        }
    }
}

impl Voting {
    pub fn solve(&self) -> Result<Outcome, Error> {
        let range = format_args!("from 1 to {MAX_COPIES}");
        require((1..=MAX_COPIES).contains(&self.copies), "the number of copies", range)?;
        let rates = Rates {
            write: rate("the gap", self.gap)?,
            server_failure: rate("a server's life", self.server.life)?,
            server_repair: rate("a server's repair time", self.server.repair)?,
            network_failure: rate("the network's life", self.network.life)?,
            network_repair: rate("the network's repair time", self.network.repair)?,
            reconstruction: rate("the reconstruction time", self.reconstruction)?,
        };
        let steady = chain::solve(self.whole(Phase::Pausing), |state, moves| {
            self.fail_and_repair(state, &rates, moves);
            self.advance(state, &rates, moves);
        })?;
        let is_writing = |state: &State| state.phase != Phase::Pausing;
        // The second inference: a write that waits for the network also finds the file unavailable.
        let unavailability = steady.share(|state| {
            state.phase == Phase::Reconstructing || (is_writing(state) && !state.is_connected)
        });
        // By Little's law.
        let writes_a_second = steady.share(|state| !is_writing(state)) * rates.write;
        Ok(Outcome { unavailability, response_seconds: steady.share(is_writing) / writes_a_second })
    }

    fn whole(&self, phase: Phase) -> State {
        let copies = self.copies;
        State { phase, is_connected: true, current: copies, outdated: 0, electorate: copies }
    }

    fn fail_and_repair(&self, state: State, rates: &Rates, moves: &mut Moves<State>) {
        let State { phase, is_connected, current, outdated, .. } = state;
        let failed = f64::from(self.copies - current - outdated);
        moves.add(failed * rates.server_repair, || State { outdated: outdated + 1, ..state });
        if !is_connected {
            let phase = if phase == Phase::Abandoned { Phase::Pausing } else { phase };
            moves.add(rates.network_repair, || State { phase, is_connected: true, ..state });
        }
        if phase == Phase::Reconstructing {
            return;
        }
        if is_connected {
            moves.add(rates.network_failure, || State { is_connected: false, ..state });
        }
        moves.add(f64::from(current) * rates.server_failure, || match (phase, current) {
            (Phase::Committing, 1) => {
                let phase = if is_connected { Phase::Pausing } else { Phase::Abandoned };
                State { phase, current: 0, outdated: outdated + 1, ..state }
            }
            _ => State { current: current - 1, ..state },
        });
        // In the paper, a copy that is repaired during a commit cannot fail before it ends.
        if phase != Phase::Committing {
            let rate = f64::from(outdated) * rates.server_failure;
            moves.add(rate, || State { outdated: outdated - 1, ..state });
        }
    }

    fn advance(&self, state: State, rates: &Rates, moves: &mut Moves<State>) {
        let live = state.current + state.outdated;
        let then = |phase| State { phase, ..state };
        match state.phase {
            Phase::Pausing => moves.add(rates.write, || then(Phase::Voting)),
            _ if !state.is_connected => {}
            Phase::Voting => moves.add(1.0 / (MESSAGE_SECONDS * f64::from(live + 1)), || {
                if 2 * state.current > state.electorate {
                    let electorate = if self.is_dynamic { live } else { self.copies };
                    State { current: live, outdated: 0, electorate, ..then(Phase::Committing) }
                } else {
                    State { current: 0, outdated: live, ..self.whole(Phase::Reconstructing) }
                }
            }),
            Phase::Committing => moves.add(1.0 / COMMIT_SECONDS, || then(Phase::Pausing)),
            Phase::Reconstructing if live == self.copies => {
                moves.add(rates.reconstruction, || self.whole(Phase::Voting));
            }
            Phase::Reconstructing | Phase::Abandoned => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUSY: f64 = 0.0833;

    fn solve(voting: Voting, copies: u8, gap_minutes: f64) -> Outcome {
        Voting { copies, gap: Duration::from_secs_f64(gap_minutes * 60.0), ..voting }
            .solve()
            .unwrap()
    }

    /// Each as (found, printed, half of the last printed digit).
    fn figures(voting: Voting) -> [(f64, f64, f64); 8] {
        let down = |copies, gap| solve(voting, copies, gap).unavailability;
        let by_load = |copies| down(copies, BUSY) - down(copies, 30.0);
        let response = |copies| solve(voting, copies, 3.0).response_seconds;
        [
            (down(3, BUSY) - down(5, BUSY), 1.08e-3, 5e-6),
            (by_load(3), 4.15e-4, 5e-7),
            (by_load(5), 4.51e-4, 5e-7),
            (by_load(7), 4.90e-4, 5e-7),
            (by_load(9), 4.96e-4, 5e-7),
            (response(3) - response(5), 0.195, 5e-4),
            (response(5) - response(7), 0.012, 5e-4),
            (response(7) - response(9), 4.82e-4, 5e-7),
        ]
    }

    fn agrees((found, printed, rounding): (f64, f64, f64)) -> bool {
        (found - printed).abs() <= rounding.max(0.01 * printed)
    }

    #[test]
    fn the_eight_figures_in_the_papers_prose_are_reproduced() {
        for figure in figures(Voting::default()) {
            println!("{:.4e}, and the paper has {:e}", figure.0, figure.1);
            assert!(agrees(figure), "{figure:?}");
        }
    }

    #[test]
    fn other_reconstruction_times_do_not_fit() {
        for reconstruction in [1, 15 * 60, 20 * 60, 60 * 60].map(Duration::from_secs) {
            assert!(
                !figures(Voting { reconstruction, ..Voting::default() }).into_iter().all(agrees)
            );
        }
    }

    #[test]
    fn dynamic_voting_is_no_help_with_three_copies_and_most_with_five() {
        let dynamic = Voting { is_dynamic: true, ..Voting::default() };
        let [three, five, seven] = [3, 5, 7].map(|copies| {
            let down = |voting| solve(voting, copies, 3.0).unavailability;
            down(Voting::default()) - down(dynamic)
        });
        assert!(three.abs() < 1e-8 && five > seven && seven > 1e-6, "{three} {five} {seven}");
    }
}
