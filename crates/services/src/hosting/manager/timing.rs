//! Copies that answer, but not in good time. Neither verdict alone costs a seat.
//!
//! A copy is *slow* on its own node's word, by how long it takes over a request. It is *late* on the
//! others' word, when they have long since run a request that it has not.

use std::time::Duration;

use quorate_protocol::{NodeId, Timestamp};
use quorate_replica::Refusal;
use serde::{Deserialize, Serialize};

use super::{Event, Plan, Severity};
use crate::hosting::{Phase, Seat, hosted::Hosted, read};

/// It leaves room for the time between two audits.
const LATE_AFTER: Duration = Duration::from_secs(3);
/// A node cannot fill the history faster than this.
const NEWS_GAP: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pace {
    pub(super) life: u64,
    pub(super) micros: u64,
    /// How many of the service's latency bands that is beyond.
    pub(super) band: u8,
    told: Timestamp,
    is_late: bool,
}

impl Plan {
    /// None until its node has timed it.
    pub(super) fn micros_of(&self, seat: &Seat) -> Option<u64> {
        self.paces.iter().find(|it| it.life == seat.life).map(|it| it.micros).filter(|it| *it > 0)
    }

    fn pace(&mut self, life: u64) -> &mut Pace {
        let index = self.paces.iter().position(|it| it.life == life).unwrap_or_else(|| {
            self.paces.push(Pace { life, ..Pace::default() });
            self.paces.len() - 1
        });
        &mut self.paces[index]
    }
}

impl Hosted<'_, '_> {
    pub(in crate::hosting) fn note_pace(
        &mut self,
        node: NodeId,
        life: u64,
        micros: u64,
    ) -> Result<(), Refusal> {
        let (mut plan, now) = (self.plan()?, self.context.time());
        let passed: Vec<u64> =
            plan.wishes.bands_ms.iter().copied().filter(|ms| *ms <= micros / 1000).collect();
        let pace = plan.pace(life);
        pace.micros = micros.max(1);
        if usize::from(pace.band) != passed.len() && pace.told + NEWS_GAP <= now {
            (pace.band, pace.told) = (passed.len() as u8, now);
            let taken = format!("a request takes its copy {} ms", micros / 1000);
            let event = match passed.last() {
                Some(limit) => Event::new(
                    Severity::Warning,
                    "slow",
                    format!("{taken}, which is beyond {limit} ms: band {}", passed.len()),
                ),
                None => Event::new(Severity::Info, "recovered", taken),
            };
            self.note(event.on(node).seen_by([node]))?;
        }
        self.save_plan(&plan);
        self.steer().map(drop)
    }

    /// `agreed` is the position that enough copies have reached.
    pub(in crate::hosting) fn find_late_copies(&mut self, agreed: u64) -> Result<bool, Refusal> {
        let (mut plan, seats, rules) = (self.plan()?, self.roster()?.seats, self.head.rules);
        let mut is_any_behind = false;
        for (_, seat) in seats
            .iter()
            .enumerate()
            .filter(|it| rules.executes(it.0) && it.1.phase == Phase::Serving)
        {
            let owed =
                read::entries(self.context.view(), self.id, seat.through.max(seat.since)).next();
            let owed = owed.filter(|(position, _)| *position <= agreed);
            is_any_behind |= owed.is_some() && rules.style.votes();
            let wait = owed.as_ref().map(|(_, entry)| self.context.time().since(entry.time));
            // Without votes, one node's claim to be ahead would be enough.
            let is_late = rules.style.votes() && wait.is_some_and(|wait| wait >= LATE_AFTER);
            let was_late = plan.paces.iter().any(|it| it.life == seat.life && it.is_late);
            let event = match (was_late, is_late, owed) {
                (false, true, Some((position, _))) => {
                    let detail = format!(
                        "its copy owes the reply at position {position}, and the others have reached {agreed}"
                    );
                    let ahead = seats.iter().filter(|it| it.through >= agreed).map(|it| it.node);
                    Event::new(Severity::Warning, "late", detail).seen_by(ahead)
                }
                (true, _, None) => {
                    Event::new(Severity::Info, "recovered", "its copy has caught up")
                }
                _ => continue,
            };
            plan.pace(seat.life).is_late = is_late;
            self.note(event.on(seat.node))?;
        }
        self.save_plan(&plan);
        Ok(is_any_behind)
    }
}
