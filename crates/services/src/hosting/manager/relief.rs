//! Meeting a requirement on timing.
//!
//! When replies have been too slow for a while, a *trial* starts one more copy beside each slow one.
//! A slow copy is retired only if a new one is in time for a while during which it is not. Otherwise
//! the new ones go again. Trials come ever more seldom, so a program that is slow everywhere, a load
//! that comes and goes, and a node that lies about its times all cause little.

use std::time::Duration;

use quorate_protocol::Timestamp;
use quorate_replica::Refusal;
use serde::{Deserialize, Serialize};

use super::Plan;
use crate::hosting::{Phase, Seat, Style, hosted::Hosted, layout::Table};

/// A copy's time is the median of one second, so it takes several to mean anything.
const A_WHILE: Duration = Duration::from_secs(5);
/// From when all its copies serve.
const TRIAL: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Relief {
    /// What a reply last took, which stands until new copies have been timed.
    pub(super) micros: Option<u64>,
    /// Since when there has been cause to begin a trial, or to decide one.
    since: Option<Timestamp>,
    trial: Option<Trial>,
    /// The lives of the copies that the last trial went against.
    pub(super) losers: Vec<u64>,
    /// When that ended, and how long the next must wait.
    pause: (Timestamp, Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Trial {
    copies: usize,
    /// The seats after this life are its own.
    after: u64,
    began: Timestamp,
}

impl Relief {
    /// How many copies run beyond the service's size.
    pub(super) fn reinforcements(&self) -> usize {
        self.trial.map_or(0, |trial| trial.copies)
    }

    fn has_lasted(&mut self, holds: bool, now: Timestamp) -> bool {
        self.since = self.since.or(Some(now)).filter(|_| holds);
        self.since.take_if(|since| *since + A_WHILE <= now).is_some()
    }

    fn end_trial(&mut self, trial: Trial, losers: Vec<u64>, now: Timestamp) {
        let (ended, pause) = self.pause;
        let is_frequent = trial.began < ended + 2 * pause;
        let pause = if is_frequent { LONGEST_PAUSE.min(4 * pause) } else { FIRST_PAUSE };
        *self = Self { micros: self.micros, losers, pause: (now, pause), ..Self::default() };
    }
}

impl Hosted<'_, '_> {
    pub(super) fn relief(&self) -> Result<Relief, Refusal> {
        Ok(self.load(Table::Relief)?.unwrap_or_default())
    }

    /// `micros` is what a reply takes. Returns whether it must run again in a while.
    pub(super) fn tend_relief(
        &mut self,
        plan: &Plan,
        micros: Option<u64>,
    ) -> Result<bool, Refusal> {
        let wanted =
            plan.contracts.iter().filter_map(|it| it.requirement.levels.first()?.within_ms);
        // An upgrade may be the cure, and one copy under `restart` has the only state.
        let may_act = plan.transition.is_none() && self.head.rules.style != Style::Restart;
        let (old, mut relief) = (self.relief()?, Relief::default());
        let mut is_pending = false;
        if let Some(limit) = wanted.min().filter(|_| may_act) {
            relief = Relief { micros, ..old.clone() };
            is_pending = self.review(&mut relief, plan, limit)?;
        }
        if relief != old {
            self.context.save(Table::Relief.of(self.id), &relief);
        }
        Ok(is_pending)
    }

    fn review(&self, relief: &mut Relief, plan: &Plan, limit_ms: u64) -> Result<bool, Refusal> {
        let (roster, now) = (self.roster()?, self.context.time());
        let is_over = |micros: u64| micros / 1000 > limit_ms;
        let slow = roster.seats.iter().filter(|it| plan.micros_of(it).is_some_and(is_over));
        let Some(trial) = &mut relief.trial else {
            let copies = slow.count().min(roster.candidates(self).len());
            let is_wanted = copies > 0 && relief.micros.is_some_and(is_over);
            if relief.has_lasted(is_wanted && relief.pause.0 + relief.pause.1 <= now, now) {
                let after = roster.seats.iter().map(|seat| seat.life).max().unwrap_or(0);
                relief.trial = Some(Trial { copies, after, began: now });
            }
            return Ok(is_wanted);
        };
        if roster.seats.iter().any(|seat| seat.phase != Phase::Serving) {
            trial.began = now;
        }
        let trial = *trial;
        // One that rests cannot be timed, so it gets the benefit of the doubt.
        let is_in_time = |(rank, seat): &(usize, &Seat)| {
            let rests = !self.head.rules.executes(*rank);
            seat.life > trial.after
                && seat.phase == Phase::Serving
                && plan.micros_of(seat).map_or(rests, |micros| !is_over(micros))
        };
        let better = roster.seats.iter().enumerate().filter(is_in_time).count();
        let losers = slow.map(|seat| seat.life).filter(|life| *life <= trial.after).take(better);
        let losers: Vec<u64> = losers.collect();
        if relief.has_lasted(!losers.is_empty(), now) {
            relief.end_trial(trial, losers, now);
        } else if trial.began + TRIAL <= now {
            relief.end_trial(trial, Vec::new(), now);
        }
        Ok(true)
    }
}
