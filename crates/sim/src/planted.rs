//! Testing the tests: with each [`Bug`] planted in turn, some seed must find a violation.
//!
//! The seeds, the adversaries and the checkers are the ordinary ones, and know nothing of the bugs.
//! Seeds that do not run the part which a bug is in are passed over.
//! Only a debug build has this module, or the bugs.

use std::ops::{ControlFlow, Range};

use quorate_protocol::probe;
pub use quorate_protocol::probe::Bug;

use crate::{Narrator, Run, on_all_cores, theme::Theme};

fn theme_of(bug: Bug) -> Theme {
    use Bug::*;
    match bug {
        OneWordPasses | OneWordFails | LoneSigner | RepeatedSerial | HastyConviction => {
            Theme::Authority
        }
        LoneReader | UnlabelledSeal | OpenedOutOfTurn => Theme::Sealed,
        OneWordEvicts | UnfencedPrimary => Theme::Groups,
        LoneCopy | UncheckedImage | EagerPrimary => Theme::Hosting,
        SettledTwice | AnyoneAborts => Theme::Exchange,
        ReadyOnOneEcho | UncheckedProposal => Theme::Toolbox,
        UncheckedDealing | UncheckedPiece | KeptShares => Theme::Membership,
        UncheckedRights | ApprovedTwice | HastyVersion | StaleBackup | KeptIdentity => {
            Theme::Operations
        }
        _ => Theme::Store,
    }
}

/// Runs one seed with a bug.
pub fn run(bug: Bug, seed: u64, narrator: Narrator<'_>) -> Run {
    probe::plant(Some(bug));
    let run = crate::run(seed, narrator);
    probe::plant(None);
    run
}

/// The first of these seeds that finds the bug, if any does.
pub fn hunt(bug: Bug, seeds: Range<u64>) -> Option<Run> {
    let mut found = None;
    on_all_cores(
        theme_of(bug).among(seeds),
        |seed| run(bug, seed, None),
        |run| {
            found = Some(run).filter(|run| run.violation.is_some());
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        },
    );
    found
}
