//! What requesters ask a service to survive, and whether it now would.
//!
//! A requirement is a list of levels: the one that is wanted, and then its fallbacks. The service is
//! given the strongest that its nodes allow. A shortfall is told only once it has outlasted the time
//! that the requester allows for repair.

use std::time::Duration;

use quorate_protocol::{MAX_NODES, Timestamp, codec};
use quorate_replica::Refusal;
use serde::{Deserialize, Serialize};

use super::{Event, Plan, Severity, check_label, too_many, unknown};
use crate::hosting::{Rules, Style, hosted::Hosted, layout, limits::MAX_REQUIREMENTS};

const MAX_LEVELS: usize = 4;
const LONGEST_REPAIR_MS: u64 = 24 * 3_600_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Level {
    pub wrong: u16,
    pub crashes: u16,
    /// Enough copies for a reply must each take no longer over a request.
    pub within_ms: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requirement {
    #[serde(deserialize_with = "codec::at_most::<MAX_LEVELS, _, _>")]
    pub levels: Vec<Level>,
    pub repair_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Satisfaction {
    Satisfied,
    /// It falls short, but not yet for long enough to say so.
    Repairing,
    /// It has the level with this index.
    Fallback(u8),
    Unsatisfied,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contract {
    pub requester: String,
    pub requirement: Requirement,
    pub satisfaction: Satisfaction,
    /// What the wanted level lacks.
    pub shortfall: Option<String>,
    short_since: Option<Timestamp>,
    told: Option<Satisfaction>,
}

/// What a service has just now.
#[derive(Debug)]
pub(super) struct Strength {
    pub(super) rules: Rules,
    /// The style that its owner chose.
    pub(super) chosen: Style,
    /// The copies that serve, and the nodes that would stand in for one that runs alone.
    pub(super) copies: usize,
    /// What a reply takes, once that is known.
    pub(super) micros: Option<u64>,
}

/// These need no more of a server than voting does.
fn can_vote(style: Style) -> bool {
    style.replays() && style != Style::Passive
}

/// The fewest wrong and crashed copies to tolerate, so that each requester has the best of its
/// levels that so many nodes can give.
pub(super) fn strongest(base: Rules, contracts: &[Contract], nodes: usize) -> (u16, u16) {
    // Tolerating a wrong copy also tolerates a crashed one, so the faults are counted together.
    let (mut wrong, mut faults) = (base.wrong, base.wrong + base.crashes);
    let mut contracts: Vec<_> = contracts.iter().map(|it| &it.requirement.levels).collect();
    contracts.sort_by_key(|levels| std::cmp::Reverse(levels.first().map(|it| it.wrong)));
    for levels in contracts {
        let with = |it: &Level| (wrong.max(it.wrong), faults.max(it.wrong + it.crashes));
        let fits = |it: &(u16, u16)| {
            usize::from(it.0 + it.1) < nodes && (it.0 == 0 || can_vote(base.style))
        };
        let room = u16::try_from(nodes).unwrap_or(0).saturating_sub(wrong + 1);
        let nearest = || (wrong, faults.max(levels.last().map_or(0, |it| it.crashes.min(room))));
        (wrong, faults) = levels.iter().map(with).find(fits).unwrap_or_else(nearest);
    }
    (wrong, faults - wrong)
}

impl Level {
    fn shortfall(self, Strength { rules, chosen, copies, micros }: &Strength) -> Option<String> {
        let needs = usize::from(self.wrong.max(rules.wrong) + self.wrong + self.crashes) + 1;
        let pace = micros.map(|micros| micros / 1000);
        if self.wrong > 0 && !can_vote(*chosen) {
            Some(format!("the style `{chosen}` allows copies to differ, so they cannot vote"))
        } else if *copies < needs {
            Some(format!("it takes {needs} copies, and has {copies}"))
        } else if rules.wrong < self.wrong {
            Some(format!("its copies outvote {} wrong ones", rules.wrong))
        } else {
            let (pace, within) = pace.zip(self.within_ms).filter(|(pace, within)| pace > within)?;
            Some(format!("a request takes {pace} ms, and may take {within}"))
        }
    }

    fn describe(self) -> String {
        let time = self.within_ms.map(|it| format!(", within {it} ms")).unwrap_or_default();
        format!("{} wrong and {} crashed{time}", self.wrong, self.crashes)
    }
}

impl Contract {
    /// Gives the event, if there is news.
    fn assess(&mut self, strength: &Strength, now: Timestamp) -> Option<Event> {
        let Requirement { levels, repair_ms } = &self.requirement;
        self.shortfall = levels.first()?.shortfall(strength);
        self.short_since = self.shortfall.as_ref().and(self.short_since.or(Some(now)));
        let met = levels.iter().position(|it| it.shortfall(strength).is_none());
        let is_early =
            self.short_since.is_some_and(|it| now < it + Duration::from_millis(*repair_ms));
        let lack = self.shortfall.as_deref().unwrap_or_default();
        let event;
        (self.satisfaction, event) = match met {
            Some(0) => (
                Satisfaction::Satisfied,
                Event::new(
                    Severity::Info,
                    "satisfied",
                    format!("it survives {}", levels[0].describe()),
                ),
            ),
            _ if is_early => (Satisfaction::Repairing, Event::default()),
            Some(index) => {
                let detail = format!("it survives only {}: {lack}", levels[index].describe());
                (
                    Satisfaction::Fallback(index as u8),
                    Event::new(Severity::Warning, "fallback", detail),
                )
            }
            None => {
                let detail = format!("it would not survive {}: {lack}", levels[0].describe());
                (Satisfaction::Unsatisfied, Event::new(Severity::Critical, "unsatisfied", detail))
            }
        };
        let is_news = !is_early && self.told.replace(self.satisfaction) != Some(self.satisfaction);
        is_news.then(|| Event { requester: Some(self.requester.clone()), ..event })
    }
}

impl Hosted<'_, '_> {
    pub(super) fn require(
        &mut self,
        requester: String,
        requirement: Option<Requirement>,
    ) -> Result<Option<Contract>, Refusal> {
        check_label("a requester", &requester)?;
        let mut plan = self.plan()?;
        let old = plan.contracts.extract_if(.., |it| it.requester == requester).next();
        let event = match requirement {
            None if old.is_none() => return Err(unknown("requester", &requester)),
            None => Event::new(Severity::Info, "withdrawn", "it asks for nothing now"),
            Some(requirement) if old.as_ref().is_some_and(|it| it.requirement == requirement) => {
                return Ok(old);
            }
            Some(_) if plan.contracts.len() == MAX_REQUIREMENTS => {
                return Err(too_many("requirements of a service", MAX_REQUIREMENTS));
            }
            Some(requirement) => {
                let is_sane = |it: &Level| usize::from(it.wrong.max(it.crashes)) < MAX_NODES;
                let is_sane = requirement.levels.iter().all(is_sane)
                    && requirement.repair_ms <= LONGEST_REPAIR_MS;
                let Some(wanted) = requirement.levels.first().filter(|_| is_sane) else {
                    let why = format!(
                        "a level tolerates under {MAX_NODES} faults, and repair takes a day at most"
                    );
                    return Err(layout::malformed(&why));
                };
                let event = Event::new(
                    Severity::Info,
                    "required",
                    format!("it is to survive {}", wanted.describe()),
                );
                let (requester, satisfaction) = (requester.clone(), Satisfaction::Repairing);
                plan.contracts.push(Contract {
                    requester,
                    requirement,
                    satisfaction,
                    shortfall: None,
                    short_since: None,
                    told: None,
                });
                event
            }
        };
        self.note(Event { requester: Some(requester.clone()), ..event })?;
        self.save_plan(&plan);
        self.steer()?;
        Ok(self.plan()?.contracts.into_iter().find(|it| it.requester == requester))
    }

    /// Returns whether any requester's time for repair is running.
    pub(super) fn assess_contracts(
        &mut self,
        plan: &mut Plan,
        strength: &Strength,
    ) -> Result<bool, Refusal> {
        for contract in &mut plan.contracts {
            contract
                .assess(strength, self.context.time())
                .map(|event| self.note(event))
                .transpose()?;
        }
        Ok(plan.contracts.iter().any(|it| it.satisfaction == Satisfaction::Repairing))
    }
}
