//! Hosted services in chosen styles.

use quorate_replica::Treachery;
use quorate_services::hosting::Style;

use super::script::*;
use crate::{adversary::Kind, blow::Blow, hosting::Programme, plan::Plan};

fn hosting(front: Style, back: Option<Style>) -> Programme {
    Programme { front, back, has_images: true, deaths: 10, has_poison: false, is_meddled: false }
}

#[test]
fn every_style_calls_every_other_once_while_copies_and_nodes_die() {
    let pairs = Style::ALL.into_iter().flat_map(|front| Style::ALL.map(|back| (front, back)));
    let plans = (0..).zip(pairs).map(|(seed, (front, back))| Plan {
        users: 0,
        hosting: Some(hosting(front, Some(back))),
        ..sized(seed, (4, 1, 0), &[])
    });
    let counts = play_all(plans, |world| {
        world.pass(ms(250))?;
        world.hit(Blow::Crash, 1 + world.plan.seed as u16 % 4, ms(200));
        world.pass(ms(350))
    });
    assert!(counts.hosted_requests > 64 * 4, "{}", counts.hosted_requests);
}

#[test]
fn corrupt_nodes_copies_are_outvoted_and_their_snapshots_never_loaded() {
    let liars = [1, 2].map(|node| (node, Kind::Dev(Treachery::Lie)));
    let plans = (0..4).map(|seed| Plan {
        users: 0,
        hosting: Some(hosting(Style::ALL[seed as usize % 2], None)),
        ..sized(seed, (7, 2, 0), &liars)
    });
    let counts = play_all(plans, |world| world.pass(ms(1000)));
    assert!(counts.copies_outvoted > 0);
}

#[test]
fn a_request_that_kills_every_copy_is_set_aside() {
    let styles = Style::ALL.into_iter().filter(|style| style.replays());
    let plans = (0..).zip(styles).map(|(seed, style)| Plan {
        users: 0,
        hosting: Some(Programme { has_poison: true, deaths: 0, ..hosting(style, None) }),
        ..sized(seed, (3, 0, 1), &[])
    });
    let counts = play_all(plans, |world| world.pass(ms(1000)));
    assert!(counts.requests_set_aside >= 4, "{}", counts.requests_set_aside);
}

#[test]
fn no_request_is_lost_or_doubled_while_an_operator_changes_the_services() {
    let styles = [Style::Voting, Style::Lazy, Style::First, Style::Replay, Style::Passive];
    let plans = (0..10).zip(styles.into_iter().cycle()).map(|(seed, style)| Plan {
        hosting: Some(Programme {
            is_meddled: true,
            ..hosting(style, (seed >= 5).then_some(style))
        }),
        ..sized(seed, (4, 1, 0), &[])
    });
    let counts = play_all(plans, |world| world.pass(ms(5000)));
    assert!(counts.services_changed >= 10, "{counts:?}");
}
