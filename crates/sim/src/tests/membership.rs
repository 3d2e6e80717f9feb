//! Changes of members, with a blow at each position of the log.

use quorate_protocol::{NodeId, probe::Mark};

use super::{
    add_up, run_all,
    script::{four, ms},
};
use crate::{Counts, blow::Blow, direct, plan::Plan, world::World};

/// Plays two changes many times, and disturbs each run at another position.
fn at_each_position(disturb: impl Fn(&mut World<'_>) + Sync) -> Counts {
    add_up(1..24, |position| {
        let plan = Plan { changes: 2, users: 0, ..four(position, &[]) };
        direct(plan, None, |world| {
            world.wait("the position is reached", |it| it.position() >= position)?;
            disturb(world);
            world.pass(ms(4000))
        })
    })
}

#[test]
fn a_first_member_that_loses_its_shares_during_a_round_gets_new_ones() {
    let counts = at_each_position(|world| {
        world.wipe(NodeId(2).into(), (true, true));
        world.boot(NodeId(2).into()).unwrap();
    });
    assert!(counts.generations >= 2 * 23, "{counts:?}");
}

#[test]
fn a_newcomer_that_is_cut_off_at_any_step_finds_its_way_in() {
    let counts = at_each_position(|world| world.hit(Blow::Isolate, 5, ms(3500)));
    assert!(counts.of(Mark::Transferred) > 0, "{counts:?}");
}

#[test]
fn a_member_that_came_by_its_shares_late_signs_checkpoints_properly() {
    let counts = run_all([2756, 2956].into_iter().map(Plan::draw));
    assert!(counts.of(Mark::ShareRecovered) > 0);
}
