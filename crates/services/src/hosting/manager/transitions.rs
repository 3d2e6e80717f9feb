//! Changes that take a while, during which the service goes on.
//!
//! An *upgrade* replaces the copies one by one. The first new one is on trial: its replies are only
//! compared. If they differ from the old copies', or new copies keep ending, the upgrade is undone.
//!
//! A *switch* is for styles that keep different things in the log. It takes a snapshot, and then
//! starts all copies anew from that. Requests wait in the stream meanwhile. A service that is or
//! becomes `hedged` has no state, so it can do without the snapshot.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use quorate_protocol::{NodeId, Timestamp};
use quorate_replica::Refusal;
use serde::{Deserialize, Serialize};

use super::{Event, Plan, Severity};
use crate::hosting::{Applied, Phase, Rules, Seat, Spec, Style, code, hosted::Hosted, read};

/// Between one new copy and the next, after the first.
const STEP_PAUSE: Duration = Duration::from_secs(1);
const MAX_FAILURES: usize = 2;
/// For one new copy to serve, beyond its trial.
const STEP_PATIENCE: Duration = Duration::from_secs(15 * 60);
/// A switch that has had no snapshot for so long is given up.
const SWITCH_PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upgrade {
    pub spec: Spec,
    /// Of the seats that run it.
    pub lives: Vec<u64>,
    /// How many are to.
    step: u16,
    /// Since when all have served.
    calm_since: Option<Timestamp>,
    /// The last position when the pause ended, which the new copies must reach.
    goal: Option<u64>,
    /// When the step began.
    since: Timestamp,
    /// The nodes on which the new version has ended, each up to twice.
    failures: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Transition {
    Upgrade(Upgrade),
    Switch { spec: Spec, mark: u64, since: Timestamp },
}

impl Transition {
    fn spec(&self) -> &Spec {
        let (Self::Upgrade(Upgrade { spec, .. }) | Self::Switch { spec, .. }) = self;
        spec
    }

    pub(super) fn describe(&self, rules: Rules) -> String {
        match self {
            Self::Upgrade(it) => format!("upgrading: copy {} of {}", it.step, rules.size()),
            Self::Switch { spec, .. } => {
                format!("saving its state, to go on as `{}`", spec.rules.style)
            }
        }
    }
}

impl Plan {
    pub(in crate::hosting) fn upgrade(&self) -> Option<&Upgrade> {
        if let Some(Transition::Upgrade(upgrade)) = &self.transition { Some(upgrade) } else { None }
    }

    fn upgrade_mut(&mut self) -> Option<&mut Upgrade> {
        if let Some(Transition::Upgrade(upgrade)) = &mut self.transition {
            Some(upgrade)
        } else {
            None
        }
    }

    pub(in crate::hosting) fn pending_spec(&self) -> Option<&Spec> {
        self.transition.as_ref().map(Transition::spec)
    }

    pub(in crate::hosting) fn runs_new_version(&self, seat: &Seat) -> bool {
        self.upgrade().is_some_and(|it| it.lives.contains(&seat.life))
    }

    /// The node whose replies nobody believes yet, as long as the others can outvote their liars.
    pub(in crate::hosting) fn on_trial(&self, seats: &[Seat], rules: Rules) -> Option<NodeId> {
        let enough = rules.needed() + usize::from(rules.wrong);
        self.upgrade().filter(|it| it.step == 1 && seats.len() > enough)?;
        seats.iter().skip(1).find(|seat| self.runs_new_version(seat)).map(|seat| seat.node)
    }

    /// Decides which version the last of these seats runs.
    pub(in crate::hosting) fn seat(&mut self, seats: &[Seat]) {
        if let Some((upgrade, new)) = self.upgrade_mut().zip(seats.last()) {
            upgrade.lives.retain(|life| seats.iter().any(|seat| seat.life == *life));
            upgrade.lives.extend((upgrade.lives.len() < upgrade.step.into()).then_some(new.life));
        }
    }
}

impl Hosted<'_, '_> {
    pub(super) fn upgrade(&mut self, spec: Spec) -> Result<Applied, Refusal> {
        let old = self.spec()?;
        if self.plan()?.pending_spec() == Some(&spec) {
            return Ok(Applied::Unchanged);
        }
        let is_comparable = Spec { details: old.details.clone(), ..spec.clone() } == old;
        if old == spec || !is_comparable || old.rules.style == Style::Restart {
            return self.change(spec);
        }
        self.abandon_transition("another version was applied")?;
        let upgrade = Upgrade {
            spec,
            lives: Vec::new(),
            step: 1,
            calm_since: None,
            goal: None,
            since: self.context.time(),
            failures: Vec::new(),
        };
        self.save_plan(&Plan { transition: Some(Transition::Upgrade(upgrade)), ..self.plan()? });
        self.publish();
        self.note(Event::new(Severity::Info, "upgrading", "its copies are replaced one by one"))?;
        Ok(Applied::Changed)
    }

    pub(in crate::hosting) fn begin_switch(&mut self, spec: Spec) -> Result<(), Refusal> {
        let (from, to) = (self.head.rules.style, spec.rules.style);
        if !self.head.rules.has_images {
            if [from, to].contains(&Style::Hedged) {
                // It has no state, so its new copies need only the requests that may be unanswered.
                let answered = self.roster()?.agreed(self.head.rules.needed()).min(self.head.last);
                return self.complete_switch(spec, answered.max(self.head.dropped));
            }
            let remedy = match from {
                Style::Restart => {
                    "its state cannot be carried over, so remove it and apply it anew"
                }
                _ => "give it a [state] section first",
            };
            let message = format!(
                "a running service can change from `{from}` to `{to}` only by a snapshot; {remedy}"
            );
            return Err(Refusal::new(code::IMPOSSIBLE, message));
        }
        let switch =
            Transition::Switch { spec, mark: self.demand_image()?, since: self.context.time() };
        self.save_plan(&Plan { transition: Some(switch), ..self.plan()? });
        self.publish();
        Ok(())
    }

    /// A copy under `restart` has the only state, so another cannot start beside it.
    pub(super) fn move_by_snapshot(&mut self, plan: &mut Plan) -> Result<(), Refusal> {
        if plan.transition.is_none() && self.head.rules.has_images {
            let (spec, mark, since) = (self.spec()?, self.demand_image()?, self.context.time());
            plan.transition = Some(Transition::Switch { spec, mark, since });
        }
        Ok(())
    }

    /// Returns whether there was one.
    pub(in crate::hosting) fn abandon_transition(&mut self, why: &str) -> Result<bool, Refusal> {
        self.roll_back(Event::new(Severity::Warning, "rolled-back", why))
    }

    fn roll_back(&mut self, event: Event) -> Result<bool, Refusal> {
        let plan = self.plan()?;
        if plan.transition.is_none() {
            return Ok(false);
        }
        for seat in self.roster()?.seats.iter().filter(|seat| plan.runs_new_version(seat)) {
            self.unseat(seat.node, None)?;
        }
        self.save_plan(&Plan { transition: None, leaving: Vec::new(), ..plan });
        self.publish();
        self.note(event).map(|()| true)
    }

    /// Returns whether it is still under way.
    pub(super) fn advance_transition(&mut self) -> Result<bool, Refusal> {
        match self.plan()?.transition {
            None => return Ok(false),
            Some(Transition::Upgrade(_)) => self.advance_upgrade()?,
            Some(Transition::Switch { since, .. })
                if since + SWITCH_PATIENCE < self.context.time() =>
            {
                self.abandon_transition("its state could not be saved")?;
            }
            // A primary's state is whole only just after it has logged all of it.
            Some(Transition::Switch { .. }) if self.head.rules.style == Style::Passive => {}
            Some(Transition::Switch { .. }) => self.switch_if_saved()?,
        }
        Ok(true)
    }

    /// Then a further snapshot would only put the switch off.
    pub(in crate::hosting) fn is_saved_for_switch(&self) -> Result<bool, Refusal> {
        let saved = self.head.covered.0;
        Ok(
            matches!(self.plan()?.transition, Some(Transition::Switch { mark, .. }) if mark <= saved),
        )
    }

    pub(in crate::hosting) fn switch_if_saved(&mut self) -> Result<(), Refusal> {
        let mut plan = self.plan()?;
        let Some(Transition::Switch { spec, mark, .. }) = &mut plan.transition else {
            return Ok(());
        };
        let saved = self.head.covered.0;
        if saved < *mark {
            return Ok(());
        } else if self.head.dropped > saved {
            // Under `restart`, requests that the snapshot lacks have been dropped meanwhile.
            *mark = self.demand_image()?;
            self.save_plan(&plan);
            return Ok(());
        } else if spec.rules.style == Style::Passive && !self.drop_saved()? {
            // A primary begins with the oldest request that is kept.
            return Ok(());
        }
        let spec = spec.clone();
        self.save_plan(&Plan { transition: None, ..plan });
        self.complete_switch(spec, saved)
    }

    /// The new copies are to run what follows the position `saved`.
    fn complete_switch(&mut self, spec: Spec, saved: u64) -> Result<(), Refusal> {
        let is_move = spec.rules.style == self.head.rules.style;
        if spec.rules.style == Style::Passive {
            self.forget_updates(u64::MAX)?;
        }
        if !is_move {
            self.note(Event::new(
                Severity::Info,
                "switched",
                format!("it runs as `{}`", spec.rules.style),
            ))?;
        }
        self.define(spec)?;
        self.head.rules = self.wanted_rules(&self.plan()?)?.0;
        self.reseat_from(if self.head.rules.style.replays() { self.head.last } else { saved })
    }

    fn advance_upgrade(&mut self) -> Result<(), Refusal> {
        let (mut plan, seats, now) = (self.plan()?, self.roster()?.seats, self.context.time());
        let (new, old): (Vec<_>, Vec<_>) =
            seats.iter().partition(|seat| plan.runs_new_version(seat));
        let (is_whole, trial) =
            (plan.is_whole(&seats, self.head.rules), Duration::from_millis(plan.wishes.trial_ms));
        let next = old.iter().rfind(|seat| plan.stays(seat)).map(|seat| seat.life);
        let Some(upgrade) = plan.upgrade_mut() else { return Ok(()) };
        let is_short = new.len() < upgrade.step.into() && next.is_some();
        upgrade.calm_since = upgrade.calm_since.or(Some(now)).filter(|_| is_whole && !is_short);
        let pause = if upgrade.step == 1 { trial } else { STEP_PAUSE };
        let has_paused = upgrade.calm_since.is_some_and(|since| since + pause <= now);
        upgrade.goal = upgrade.goal.or(Some(self.head.last)).filter(|_| has_paused);
        let has_passed = upgrade.goal.is_some_and(|goal| self.have_run(&new, goal));
        if upgrade.since + pause + STEP_PATIENCE < now {
            return self
                .abandon_transition("the copies have not all served for a long time")
                .map(drop);
        } else if has_passed && next.is_none() {
            let spec = upgrade.spec.clone();
            self.retire_leavers(&plan)?;
            self.save_plan(&Plan { transition: None, ..plan });
            self.define(spec)?;
            return self.note(Event::new(
                Severity::Info,
                "upgraded",
                "all copies run the new version",
            ));
        } else if has_passed {
            (upgrade.step, upgrade.since) = (upgrade.step + 1, now);
            (upgrade.calm_since, upgrade.goal) = (None, None);
            self.retire_leavers(&plan)?;
            self.publish();
        }
        plan.leaving.extend(next.filter(|_| has_passed || is_short && is_whole));
        self.save_plan(&plan);
        self.fill()?;
        self.make_room()
    }

    fn have_run(&mut self, seats: &[&Seat], position: u64) -> bool {
        if self.head.roused < position {
            self.rouse();
        }
        // The copy on trial has cast no votes, so no old one may leave while it owes any.
        let oldest_case = read::open_cases(self.context.view(), self.id, 0).next();
        let keeps_up = matches!(self.head.rules.style, Style::Passive | Style::Hedged)
            || seats.iter().all(|seat| seat.through >= position);
        keeps_up && oldest_case.is_none_or(|it| it > position)
    }

    /// With no node to spare, a new copy can only take an old one's place.
    fn make_room(&mut self) -> Result<(), Refusal> {
        let (seats, plan, now) = (self.roster()?.seats, self.plan()?, self.context.time());
        let is_stuck = !self.roster()?.has_bans(now)
            && !plan.is_whole(&seats, self.head.rules)
            && seats.iter().all(|it| it.phase == Phase::Serving);
        let leaver = seats.iter().rfind(|seat| !plan.stays(seat) && !plan.runs_new_version(seat));
        if let Some(leaver) = leaver.filter(|_| is_stuck && seats.len() >= self.head.rules.size()) {
            let record = read::nodes(self.context.view()).remove(&leaver.node).unwrap_or_default();
            if record.lacks.contains(&self.id) {
                let why = format!("the catalogue of node {} lacks the new program", leaver.node.0);
                return self.abandon_transition(&why).map(drop);
            }
            self.unseat(leaver.node, None)?;
            self.fill()?;
        }
        Ok(())
    }

    /// Before the seat is taken away.
    pub(in crate::hosting) fn note_end_in_upgrade(
        &mut self,
        node: NodeId,
        why: &str,
    ) -> Result<bool, Refusal> {
        let mut plan = self.plan()?;
        let is_new =
            self.roster()?.seats.iter().any(|it| it.node == node && plan.runs_new_version(it));
        let Some(upgrade) = plan.upgrade_mut().filter(|_| is_new) else { return Ok(false) };
        let own = upgrade.failures.iter().filter(|it| **it == node).count();
        upgrade.failures.extend((own < MAX_FAILURES).then_some(node));
        // Later, one node must not be able to undo the work of others.
        let nodes = upgrade.failures.iter().collect::<BTreeSet<_>>().len();
        let is_hopeless = upgrade.failures.len() >= MAX_FAILURES
            && (upgrade.step == 1 || nodes >= self.head.rules.needed());
        self.save_plan(&plan);
        let detail = format!("the new version has ended {MAX_FAILURES} times: {why}");
        Ok(is_hopeless
            && self.roll_back(
                Event::new(Severity::Critical, "rolled-back", detail).on(node).seen_by([node]),
            )?)
    }

    /// Undoes the upgrade if the old copies agree on a reply, and the new ones give another.
    pub(in crate::hosting) fn compare_versions(
        &mut self,
        said: &BTreeMap<u64, Vec<(NodeId, u64)>>,
    ) -> Result<bool, Refusal> {
        let (plan, seats, rules) = (self.plan()?, self.roster()?.seats, self.head.rules);
        let new: Vec<_> =
            seats.iter().filter(|it| plan.runs_new_version(it)).map(|it| it.node).collect();
        // Where nobody votes, replies may hold what differs between any two copies.
        let enough_old = if rules.style.votes() { rules.needed() } else { seats.len() - new.len() };
        for (position, said) in said.iter().filter(|_| !new.is_empty()) {
            let old = || said.iter().filter(|it| !new.contains(&it.0));
            let backers = |digest| old().filter(move |it| it.1 == digest).map(|it| it.0);
            let Some((_, right)) = old().find(|it| backers(it.1).count() >= enough_old) else {
                continue;
            };
            let differing: Vec<_> =
                said.iter().filter(|it| new.contains(&it.0) && it.1 != *right).collect();
            if differing.len() >= rules.needed().min(new.len()) {
                let detail = format!(
                    "the new version gave another reply to the request at position {position}"
                );
                let event =
                    Event::new(Severity::Critical, "rolled-back", detail).on(differing[0].0);
                return self.roll_back(event.seen_by(backers(*right)));
            }
        }
        Ok(false)
    }
}
