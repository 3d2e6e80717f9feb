//! Meeting a requirement on timing.
//!
//! Beside each copy that takes longer than a requester allows, one more is started. The slow one
//! serves on, and ends only once a full set of others is in time. So a program that is slow
//! everywhere spreads over the free nodes, and then nothing more happens.
//!
//! A copy that rests has no time of its own. It is taken to be fast, unless its node was lately
//! relieved of a slow one; without that memory a slow primary would be passed round for ever.

use std::time::Duration;

use quorate_protocol::{NodeId, Timestamp};
use quorate_replica::Refusal;

use super::{Event, Plan, Severity};
use crate::hosting::{Phase, Seat, Style, hosted::Hosted, layout::Table};

const MEMORY: Duration = Duration::from_secs(3600);

/// The better sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Speed {
    InTime,
    Untimed,
    TooSlow,
}

impl Plan {
    /// The least that any requester allows. An upgrade may be the cure, so it is left alone.
    fn limit_ms(&self) -> Option<u64> {
        let wanted =
            self.contracts.iter().filter_map(|it| it.requirement.levels.first()?.within_ms);
        wanted.min().filter(|_| self.upgrade().is_none())
    }
}

impl Hosted<'_, '_> {
    fn lately_relieved(&self) -> Result<Vec<(NodeId, Timestamp)>, Refusal> {
        let mut relieved: Vec<(NodeId, Timestamp)> =
            self.load(Table::Relieved)?.unwrap_or_default();
        relieved.retain(|it| self.context.time() < it.1 + MEMORY);
        Ok(relieved)
    }

    /// In the roster's order.
    pub(super) fn speeds(&self, plan: &Plan) -> Result<Vec<(Seat, Speed)>, Refusal> {
        let (limit, relieved) = (plan.limit_ms(), self.lately_relieved()?);
        let speed = |rank, seat: &Seat| {
            let Some(limit) = limit else { return Speed::InTime };
            match plan.micros_of(seat) {
                Some(micros) if micros / 1000 > limit => Speed::TooSlow,
                _ if seat.phase != Phase::Serving => Speed::Untimed,
                Some(_) => Speed::InTime,
                None if self.head.rules.executes(rank) => Speed::Untimed,
                None if relieved.iter().any(|it| it.0 == seat.node) => Speed::TooSlow,
                None => Speed::InTime,
            }
        };
        let seats = self.roster()?.seats.into_iter().enumerate();
        Ok(seats.map(|(rank, seat)| (speed(rank, &seat), seat)).map(|it| (it.1, it.0)).collect())
    }

    /// How many copies to run beyond the `size` that the service has when all are in time.
    pub(super) fn reinforcements(&self, plan: &Plan, size: usize) -> Result<usize, Refusal> {
        if plan.limit_ms().is_none() || self.head.rules.style == Style::Restart {
            return Ok(0);
        }
        let speeds = self.speeds(plan)?;
        let count = |speed| speeds.iter().filter(|it| it.1 == speed).count();
        let room = (speeds.len() + self.roster()?.candidates(self).len()).saturating_sub(size);
        Ok(if count(Speed::InTime) >= size { 0 } else { count(Speed::TooSlow).min(room) })
    }

    /// The event for a copy that is about to be retired.
    pub(super) fn farewell(&mut self, seat: &Seat, speed: Speed) -> Result<Event, Refusal> {
        if speed != Speed::TooSlow {
            return Ok(Event::new(Severity::Info, "retired", "its copy is no longer needed"));
        }
        let mut relieved = self.lately_relieved()?;
        relieved.retain(|it| it.0 != seat.node);
        relieved.push((seat.node, self.context.time()));
        self.context.save(Table::Relieved.of(self.id), &relieved);
        let detail = "its copy was slower than a requester allows, and others serve in its place";
        Ok(Event::new(Severity::Info, "retired", detail))
    }
}
