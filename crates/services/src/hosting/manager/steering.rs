//! Bringing a service's rules and seats to what its owner and its requesters want.
//!
//! [`Hosted::steer`] runs after anything has changed, and each second while something is pending. It
//! never takes away before it has added. More votes are asked for only once there are copies to give
//! them, and a copy that is to go is first marked as *leaving*: it serves on, and another is seated
//! beside it.

use std::time::Duration;

use quorate_protocol::{MAX_NODES, NodeId, Timestamp, codec};
use quorate_replica::Refusal;
use serde::{Deserialize, Serialize};

use super::{
    Contract, Event, Severity, Standing,
    requirements::{Strength, strongest},
    timing::Pace,
    transitions::Transition,
};
use crate::hosting::{
    Applied, Phase, Rules, Seat, Style,
    hosted::Hosted,
    layout::{self, Table},
    read,
};

/// For gateways to hear that fewer replies will do, before the copies that gave the rest are ended.
const LOWERING_GRACE: Duration = Duration::from_secs(2);

/// What a service's file says to the manager alone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wishes {
    /// Copies that run beyond those that protection takes.
    pub spares: u16,
    /// A copy that takes longer over a request than the first of these is slow. They ascend.
    #[serde(deserialize_with = "codec::at_most::<8, _, _>")]
    pub bands_ms: Vec<u64>,
    /// How long the first copy of a new version is compared with the old ones.
    pub trial_ms: u64,
}

impl Default for Wishes {
    fn default() -> Self {
        Self { spares: 0, bands_ms: vec![100, 1000], trial_ms: 10_000 }
    }
}

impl Wishes {
    pub fn check(&self, style: Style) -> Result<(), &'static str> {
        if self.spares > 0 && style == Style::Restart {
            Err("`restart` runs one copy, so it can have no `spares`")
        } else if usize::from(self.spares) >= MAX_NODES {
            Err("there are more `spares` than a cluster can have nodes")
        } else if !self.bands_ms.is_sorted_by(|a, b| a < b)
            || self.bands_ms.len() > 8
            || self.bands_ms.contains(&0)
        {
            Err("`latency_bands` are up to eight times of at least 1ms, in ascending order")
        } else if self.trial_ms > 24 * 3_600_000 {
            Err("`trial` is a day at most")
        } else {
            Ok(())
        }
    }
}

/// All that the manager keeps of one service.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::hosting) struct Plan {
    pub(super) wishes: Wishes,
    pub(super) contracts: Vec<Contract>,
    pub(super) transition: Option<Transition>,
    /// The lives of the seats that no longer count towards the service's size.
    pub(in crate::hosting) leaving: Vec<u64>,
    pub(super) paces: Vec<Pace>,
    /// Where copies do not replay, the entries after a snapshot that the next copy is still to run.
    pub(in crate::hosting) handover: Option<(u64, u64)>,
    /// When the rules last changed, and the last position then.
    pub(super) changed: (Timestamp, u64),
    /// How many copies protection takes.
    pub(super) needs: u16,
    /// None until it has been protected once.
    pub(super) was_protected: Option<bool>,
}

/// The manager's view of one service, for `status`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outlook {
    pub is_protected: bool,
    /// How many more copies may stop.
    pub margin: u16,
    pub contracts: Vec<Contract>,
    /// What is under way, in words.
    pub change: Option<String>,
    pub leaving: Vec<u64>,
    /// Each seat's life, the microseconds that its node says a request takes, and that time's band.
    pub paces: Vec<(u64, u64, u8)>,
}

fn serves(seat: &Seat) -> bool {
    seat.phase == Phase::Serving
}

impl Plan {
    pub(in crate::hosting) fn stays(&self, seat: &Seat) -> bool {
        !self.leaving.contains(&seat.life)
    }

    /// Whether the seats that stay are enough, and all serve.
    pub(super) fn is_whole(&self, seats: &[Seat], rules: Rules) -> bool {
        let mut staying = seats.iter().filter(|seat| self.stays(seat));
        staying.clone().count() >= rules.size() && staying.all(serves)
    }
}

impl Hosted<'_, '_> {
    pub(in crate::hosting) fn plan(&self) -> Result<Plan, Refusal> {
        Ok(self.load(Table::Plan)?.unwrap_or_default())
    }

    pub(in crate::hosting) fn save_plan(&mut self, plan: &Plan) {
        let (key, row) = (Table::Plan.of(self.id), codec::encode(plan));
        if self.context.get(&key).is_none_or(|old| old != row) {
            self.context.put(key, row);
        }
    }

    pub(super) fn wish(&mut self, wishes: Wishes) -> Result<Applied, Refusal> {
        wishes.check(Style::default()).map_err(layout::malformed)?;
        let plan = self.plan()?;
        if plan.wishes == wishes {
            return Ok(Applied::Unchanged);
        }
        self.save_plan(&Plan { wishes, ..plan });
        self.steer().map(|_| Applied::Changed)
    }

    /// Returns whether it must run again in a while.
    pub(in crate::hosting) fn steer(&mut self) -> Result<bool, Refusal> {
        let (mut plan, seats) = (self.plan()?, self.roster()?.seats);
        let is_seated = |life: &u64| seats.iter().any(|seat| seat.life == *life);
        plan.leaving.retain(is_seated);
        plan.paces.retain(|pace| is_seated(&pace.life));
        let is_relieving = self.tend_relief(&plan, self.reply_micros(&plan)?)?;
        self.adopt_rules(&mut plan)?;
        self.choose_leavers(&mut plan)?;
        self.save_plan(&plan);
        self.fill()?;
        let mut is_pending = self.advance_transition()? || self.release_leavers()? || is_relieving;

        let mut plan = self.plan()?;
        let (strength, is_protected) = self.strength(&plan)?;
        is_pending |= self.assess_contracts(&mut plan, &strength)?;
        if plan.was_protected.map_or(is_protected, |was| was != is_protected) {
            let detail = format!(
                "it has {} of the {} copies or stand-ins that it takes",
                strength.copies,
                self.head.rules.nodes()
            );
            let (severity, kind) = if is_protected {
                (Severity::Info, "protected")
            } else {
                (Severity::Warning, "unprotected")
            };
            self.note(Event::new(severity, kind, detail))?;
            plan.was_protected = Some(is_protected);
        }
        self.save_plan(&plan);
        if is_pending || !is_protected && self.roster()?.has_bans(self.context.time()) {
            self.keep_ticking();
        }
        Ok(is_pending)
    }

    /// The seats whose replies count.
    fn serving(&self, plan: &Plan) -> Result<Vec<Seat>, Refusal> {
        let mut seats = self.roster()?.seats;
        let on_trial = plan.on_trial(&seats, self.head.rules);
        seats.retain(|seat| serves(seat) && Some(seat.node) != on_trial);
        Ok(seats)
    }

    /// How long it takes until enough copies have run a request.
    fn reply_micros(&self, plan: &Plan) -> Result<Option<u64>, Refusal> {
        let (mut counted, rules) = (self.serving(plan)?, self.head.rules);
        if matches!(rules.style, Style::Passive | Style::Leader | Style::Lazy) {
            counted.truncate(rules.needed());
        }
        let mut times: Vec<_> = counted.iter().filter_map(|seat| plan.micros_of(seat)).collect();
        times.sort_unstable();
        Ok(times.get(usize::from(rules.wrong)).copied().or(self.relief()?.micros))
    }

    fn strength(&self, plan: &Plan) -> Result<(Strength, bool), Refusal> {
        let (serving, rules) = (self.serving(plan)?, self.head.rules);
        let needs = if plan.needs == 0 { rules.size() } else { plan.needs.into() };
        let stand_ins = self.roster()?.candidates(self).len();
        let is_protected = serving.len() >= needs && serving.len() + stand_ins >= rules.nodes();
        let runs_alone =
            matches!(rules.style, Style::Replay | Style::Restart) && !serving.is_empty();
        let micros = self.reply_micros(plan)?;
        let copies = serving.len() + if runs_alone { stand_ins } else { 0 };
        Ok((Strength { rules, chosen: self.spec()?.rules.style, copies, micros }, is_protected))
    }

    pub(in crate::hosting) fn outlook(&self) -> Result<Outlook, Refusal> {
        let plan = self.plan()?;
        let (strength, is_protected) = self.strength(&plan)?;
        Ok(Outlook {
            is_protected,
            margin: strength.copies.saturating_sub(self.head.rules.needed()) as u16,
            change: plan.transition.as_ref().map(|it| it.describe(self.head.rules)),
            paces: plan.paces.iter().map(|it| (it.life, it.micros, it.band)).collect(),
            contracts: plan.contracts,
            leaving: plan.leaving,
        })
    }

    /// What the owner and the requesters want together, and how many copies that takes without spares.
    pub(in crate::hosting) fn wanted_rules(&self, plan: &Plan) -> Result<(Rules, usize), Refusal> {
        // Only the administrator's word counts here, or a liar could lower the protection.
        let records = read::nodes(self.context.view());
        let is_active =
            |node: &NodeId| records.get(node).is_none_or(|it| it.standing == Standing::Active);
        let (mut rules, usable) =
            (self.spec()?.rules, self.context.members().ids().filter(is_active).count());
        (rules.wrong, rules.crashes) = strongest(rules, &plan.contracts, usable);
        // A copy that rests could not be compared.
        if rules.wrong > 0 && !rules.style.votes()
            || rules.style == Style::Lazy && plan.upgrade().is_some()
        {
            rules.style = Style::Voting;
        }
        let needs = rules.size();
        if plan.wishes.spares > 0 && rules.style != Style::Restart {
            rules.style = side_by_side(rules.style);
            rules.copies =
                (needs + usize::from(plan.wishes.spares)).min(usable).max(rules.size()) as u16;
        }
        let (size, more) = (rules.size(), self.relief()?.reinforcements());
        if more > 0 && rules.style != Style::Restart {
            (rules.style, rules.copies) = (side_by_side(rules.style), (size + more) as u16);
        }
        Ok((rules, needs))
    }

    fn adopt_rules(&mut self, plan: &mut Plan) -> Result<(), Refusal> {
        let ((wanted, needs), old) = (self.wanted_rules(plan)?, self.head.rules);
        let is_premature = wanted.wrong > old.wrong && self.serving(plan)?.len() < wanted.needed();
        let (style, wrong, copies) = (side_by_side(old.style), old.wrong, wanted.size() as u16);
        let rules = if is_premature { Rules { style, wrong, copies, ..wanted } } else { wanted };
        plan.needs = needs as u16;
        if rules == old {
            return Ok(());
        }
        self.rouse();
        (self.head.rules, plan.changed) = (rules, (self.context.time(), self.head.last));
        self.publish();
        let Rules { style, wrong, crashes, .. } = rules;
        if is_premature
            || (style, wrong, crashes, rules.size())
                == (old.style, old.wrong, old.crashes, old.size())
        {
            return Ok(());
        }
        let detail = format!(
            "it runs as `{style}` in {} copies, to survive {wrong} wrong and {crashes} crashed",
            rules.size()
        );
        self.note(Event::new(Severity::Info, "reconfigured", detail))
    }

    fn choose_leavers(&mut self, plan: &mut Plan) -> Result<(), Refusal> {
        let (seats, rules, records) =
            (self.roster()?.seats, self.head.rules, read::nodes(self.context.view()));
        let is_drained =
            |seat: &Seat| records.get(&seat.node).is_some_and(|it| it.standing != Standing::Active);
        if rules.style == Style::Restart {
            return match seats.iter().any(is_drained) && !self.roster()?.candidates(self).is_empty()
            {
                true => self.move_by_snapshot(plan),
                false => Ok(()),
            };
        }
        // An upgrade has its own reasons to let a seat go.
        if plan.upgrade().is_none() {
            plan.leaving.clear();
        }
        let drained: Vec<_> = seats.iter().filter(|it| is_drained(it) && plan.stays(it)).collect();
        plan.leaving.extend(drained.iter().map(|seat| seat.life));
        let (mut staying, slow): (Vec<_>, _) =
            (seats.iter().filter(|seat| plan.stays(seat)).collect(), self.relief()?.losers);
        staying
            .sort_by_key(|it| (!plan.runs_new_version(it), !serves(it), slow.contains(&it.life)));
        plan.leaving.extend(staying.iter().skip(rules.size()).map(|seat| seat.life));
        Ok(())
    }

    /// Whether nothing can still be waiting for replies under the rules that were in force before.
    pub(super) fn has_settled(&self, plan: &Plan) -> bool {
        let (time, position) = plan.changed;
        let oldest_case = read::open_cases(self.context.view(), self.id, 0).next();
        time + LOWERING_GRACE <= self.context.time() && oldest_case.is_none_or(|it| it > position)
    }

    /// Returns whether any must wait only for time to pass.
    fn release_leavers(&mut self) -> Result<bool, Refusal> {
        let (plan, seats) = (self.plan()?, self.roster()?.seats);
        let staying = seats.iter().filter(|seat| plan.stays(seat) && serves(seat)).count();
        if plan.leaving.is_empty() || staying < plan.needs.into() {
            return Ok(false);
        }
        if !self.has_settled(&plan) {
            return Ok(true);
        }
        self.retire_leavers(&plan).map(|()| false)
    }

    pub(super) fn retire_leavers(&mut self, plan: &Plan) -> Result<(), Refusal> {
        for seat in self.roster()?.seats.iter().filter(|seat| !plan.stays(seat)) {
            let detail = match self.relief()?.losers.contains(&seat.life) {
                true => {
                    "its copy was slower than a requester allows, and another serves in its place"
                }
                false => "its copy is no longer needed",
            };
            self.note(Event::new(Severity::Info, "retired", detail).on(seat.node))?;
            self.unseat(seat.node, None)?;
        }
        Ok(())
    }
}

/// The style that believes the same replies, and runs several copies.
fn side_by_side(style: Style) -> Style {
    if style == Style::Replay { Style::First } else { style }
}
