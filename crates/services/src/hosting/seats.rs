//! Which nodes run a service's copies.
//!
//! A seat is lost on its own node's word, when enough nodes have no link to that node, or when the
//! other copies show it to be wrong or stuck. Losing one wrongly does no harm: the next has another
//! `life`, and nothing is heard from the old.

use std::{collections::BTreeMap, time::Duration};

use quorate_protocol::{NodeId, Quorums, Timestamp};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::{
    Cause, Entry, Phase, Seat, Style, Trouble, Verdict, Work,
    hosted::{Hosted, bump_version, clipped},
    layout::{self, Table},
    manager::{Event, NodeRecord, Severity, Standing, nodes, watches},
    read,
};

/// An agent gives up on a copy that does not start. This is for an agent that does not.
const START_TICKS: u32 = 600;
/// Beyond the service's timeout, for a copy that the others have left behind.
const LAG_TICKS: u64 = 10;
/// For a node whose copies have at least served.
const FREE_STRIKES: u32 = 16;
const STRIKE_LIFE: Duration = Duration::from_secs(120);
const LONGEST_BAN: Duration = Duration::from_secs(30);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Roster {
    pub(super) seats: Vec<Seat>,
    lives: u64,
    strikes: Vec<Strike>,
}

/// The seats that a node has lately lost.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Strike {
    node: NodeId,
    count: u32,
    last: Timestamp,
    banned_until: Timestamp,
}

/// The copies that have ended at one entry.
#[derive(Debug, Serialize, Deserialize)]
struct Deaths {
    /// The seats up to this life were there at the first.
    lives: u64,
    count: u32,
    nodes: Vec<NodeId>,
}

pub(super) fn note_absent(
    context: &mut Context<'_>,
    quorums: Quorums,
    node: NodeId,
    absent: Vec<NodeId>,
) -> Result<(), Refusal> {
    let before = nodes::absent(context.view(), quorums);
    let mut absences = read::absences(context.view());
    let mut relinked = absences.insert(node, absent.clone()).unwrap_or_default();
    relinked.retain(|it| !absent.contains(it));
    nodes::forget_silences(context, node, &relinked)?;
    context.save(layout::ABSENCES, &absences);
    bump_version(context)?;
    let absent = nodes::absent(context.view(), quorums);
    if absent.keys().eq(before.keys()) {
        return Ok(());
    }
    nodes::give_verdicts(context, quorums)?;
    watches::recount(context, quorums)?;
    for id in read::ids(context.view()) {
        Hosted::with(context, quorums, id, |hosted| {
            for seat in hosted.roster()?.seats {
                let Some(witnesses) = absent.get(&seat.node) else { continue };
                let why = "the other nodes have no link to its node";
                hosted.find(Trouble::Lost, Some(seat.node), 0, Some(why))?;
                hosted.note(
                    Event::new(Severity::Warning, "lost", why)
                        .on(seat.node)
                        .seen_by(witnesses.clone()),
                )?;
                hosted.unseat(seat.node, None)?;
            }
            hosted.steer().map(drop)
        })?;
    }
    Ok(())
}

impl Roster {
    /// The position that so many copies say they have reached.
    pub(super) fn agreed(&self, needed: usize) -> u64 {
        let mut reached: Vec<u64> = self.seats.iter().map(|seat| seat.through).collect();
        reached.sort_unstable_by(|a, b| b.cmp(a));
        reached.get(needed - 1).copied().unwrap_or(0)
    }

    fn strike(&self, node: NodeId) -> Option<&Strike> {
        self.strikes.iter().find(|strike| strike.node == node)
    }

    pub(super) fn has_bans(&self, now: Timestamp) -> bool {
        self.strikes.iter().any(|strike| now < strike.banned_until)
    }

    /// The nodes that could take a seat now.
    pub(super) fn candidates(&self, hosted: &Hosted<'_, '_>) -> Vec<NodeId> {
        let (view, now) = (hosted.context.view(), hosted.context.time());
        let (absent, records) = (nodes::absent(view, hosted.quorums), read::nodes(view));
        let is_fit =
            |it: &NodeRecord| it.standing == Standing::Active && !it.lacks.contains(&hosted.id);
        let is_free = |node: &NodeId| {
            !absent.contains_key(node)
                && records.get(node).is_none_or(is_fit)
                && self.seats.iter().all(|seat| seat.node != *node)
                && self.strike(*node).is_none_or(|strike| strike.banned_until <= now)
        };
        view.members().ids().filter(is_free).collect()
    }

    /// A node gets `free` quick tries, and then waits longer each time. Returns how long.
    fn add_strike(&mut self, node: NodeId, now: Timestamp, free: u32) -> Duration {
        self.strikes.retain(|strike| now < strike.last + STRIKE_LIFE);
        let count = self.strike(node).map_or(0, |strike| strike.count).saturating_add(1);
        let ban = match count.checked_sub(free + 1) {
            Some(excess) => Duration::from_secs(1 << excess.min(8)).min(LONGEST_BAN),
            None => Duration::ZERO,
        };
        self.strikes.retain(|strike| strike.node != node);
        self.strikes.push(Strike { node, count, last: now, banned_until: now + ban });
        ban
    }
}

impl Hosted<'_, '_> {
    pub(super) fn roster(&self) -> Result<Roster, Refusal> {
        Ok(self.load(Table::Roster)?.unwrap_or_default())
    }

    pub(super) fn save_roster(&mut self, roster: &Roster) {
        self.context.save(Table::Roster.of(self.id), roster);
    }

    pub(super) fn reach(
        &mut self,
        node: NodeId,
        phase: Phase,
        pid: u32,
        address: String,
    ) -> Result<(), Refusal> {
        let mut roster = self.roster()?;
        let seat =
            roster.seats.iter_mut().find(|it| it.node == node).ok_or_else(layout::missing)?;
        let before = std::mem::replace(&mut seat.phase, phase);
        (seat.pid, seat.address) = (pid, address[..address.floor_char_boundary(64)].to_owned());
        if phase != before {
            seat.stalls = 0;
        }
        // A node that restarts goes back once. Doing so without end would flood the history.
        if phase < before && !roster.add_strike(node, self.context.time(), FREE_STRIKES).is_zero() {
            let detail = "its copy keeps starting again";
            self.note(Event::new(Severity::Warning, "failed", detail).on(node).seen_by([node]))?;
            self.save_roster(&roster);
            self.unseat(node, Some(FREE_STRIKES))?;
            return self.fill();
        }
        self.save_roster(&roster);
        self.keep_ticking();
        self.publish();
        Ok(())
    }

    pub(super) fn end(
        &mut self,
        node: NodeId,
        at: Option<u64>,
        is_to_blame: bool,
        cause: Cause,
        why: &str,
    ) -> Result<(), Refusal> {
        let roster = self.roster()?;
        let is_request = |position: &u64| {
            let entry = read::entry(self.context.view(), self.id, *position);
            matches!(entry, Some(Entry { work: Work::Request { .. }, .. }))
        };
        let at = at.filter(is_request);
        let has_served =
            roster.seats.iter().any(|it| it.node == node && it.phase == Phase::Serving);
        self.find(Trouble::Ended, Some(node), at.unwrap_or(0), Some(&clipped(why)))?;
        let running = at.map(|at| format!(", at position {at}")).unwrap_or_default();
        let event = Event::new(Severity::Warning, cause.kind(), clipped(why) + &running);
        self.note(event.on(node).seen_by([node]))?;
        // A request that ends only the new version is not to blame.
        let is_to_blame = is_to_blame && self.plan()?.upgrade().is_none();
        if self.note_end_in_upgrade(node, &clipped(why))? {
            return Ok(());
        }
        if at.is_some() {
            self.end_handover(u64::MAX)?;
        }
        self.unseat(node, Some(if has_served || at.is_some() { FREE_STRIKES } else { 0 }))?;
        match at {
            Some(position) if !self.head.rules.style.replays() => self.fill_from(position),
            Some(position) if is_to_blame && self.is_fatal(node, position, roster.lives)? => {
                self.set_aside(position)?;
                self.find(Trouble::SetAside, None, position, Some(&clipped(why)))?;
                self.replace_all()
            }
            _ => self.fill(),
        }
    }

    /// True once the entry has ended all the copies that there were, but for those that may be
    /// lying, and a fresh one too.
    fn is_fatal(&mut self, node: NodeId, position: u64, lives: u64) -> Result<bool, Refusal> {
        let (key, rules) = (Table::Deaths.row(self.id, position), self.head.rules);
        let none = Deaths { lives, count: 0, nodes: Vec::new() };
        let mut deaths = self.context.load(&key)?.unwrap_or(none);
        deaths.count = deaths.count.saturating_add(1);
        if !deaths.nodes.contains(&node) {
            deaths.nodes.push(node);
        }
        self.context.save(key, &deaths);
        let seats = self.roster()?.seats;
        let spared = |seat: &&Seat| seat.life <= deaths.lives || seat.through >= position;
        Ok(position > self.head.survived
            && seats.iter().filter(spared).count() < rules.needed()
            && deaths.nodes.len() >= rules.needed()
            && deaths.count as usize > rules.size().max(2))
    }

    /// `free_strikes` is none if the node is not to blame.
    pub(super) fn unseat(
        &mut self,
        node: NodeId,
        free_strikes: Option<u32>,
    ) -> Result<(), Refusal> {
        let mut roster = self.roster()?;
        roster.seats.retain(|seat| seat.node != node);
        let ban = free_strikes.map(|free| roster.add_strike(node, self.context.time(), free));
        if let Some(ban) = ban.filter(|ban| !ban.is_zero()) {
            let detail = format!("its node waits {ban:?} before it may run another copy");
            self.note(Event::new(Severity::Info, "backing-off", detail).on(node))?;
        }
        self.save_roster(&roster);
        self.rouse();
        self.publish();
        Ok(())
    }

    pub(super) fn replace_all(&mut self) -> Result<(), Refusal> {
        let seats = self.roster()?.seats;
        // A `restart` copy that has just been saved did not fail, so its successor goes on from there.
        let (saved, style) = (self.head.covered.0, self.head.rules.style);
        let is_current = seats.iter().any(|seat| seat.since < saved) && self.head.dropped <= saved;
        self.reseat_from(if style == Style::Restart && is_current { saved } else { self.head.last })
    }

    pub(super) fn reseat_from(&mut self, since: u64) -> Result<(), Refusal> {
        self.save_roster(&Roster { lives: self.roster()?.lives, ..Roster::default() });
        let mut plan = self.plan()?;
        plan.handover = Some((since, self.head.last)).filter(|(since, last)| since < last);
        self.save_plan(&plan);
        self.publish();
        self.fill_from(since)
    }

    /// A copy has run the entries up to `through`, so no other is to run them again.
    pub(super) fn end_handover(&mut self, through: u64) -> Result<(), Refusal> {
        let mut plan = self.plan()?;
        plan.handover.take_if(|(_, last)| *last <= through);
        self.save_plan(&plan);
        Ok(())
    }

    pub(super) fn is_on_trial(&self, node: NodeId) -> Result<bool, Refusal> {
        Ok(self.plan()?.on_trial(&self.roster()?.seats, self.head.rules) == Some(node))
    }

    pub(super) fn fill(&mut self) -> Result<(), Refusal> {
        self.fill_from(self.head.last)
    }

    fn fill_from(&mut self, since: u64) -> Result<(), Refusal> {
        let (mut roster, mut plan, rules) = (self.roster()?, self.plan()?, self.head.rules);
        let vacancies =
            rules.size().saturating_sub(roster.seats.iter().filter(|it| plan.stays(it)).count());
        if vacancies == 0 {
            return Ok(());
        }
        let since = plan.handover.map_or(since, |it| it.0);
        if roster.seats.is_empty() && !rules.style.replays() {
            if plan.handover.is_none() {
                self.head.writes_before = self.head.writes;
            }
            let open = read::open_cases(self.context.view(), self.id, 0);
            for position in open.take_while(|it| *it <= since).take(256).collect::<Vec<_>>() {
                self.close_case(position, Verdict::Unknown("the copy ended".into()))?;
            }
        }
        let staying =
            roster.seats.iter().filter(|seat| plan.stays(seat)).map(|seat| seat.node).collect();
        let chosen = self.choose_nodes(&roster, staying, vacancies);
        if roster.has_bans(self.context.time()) || !chosen.is_empty() {
            self.keep_ticking();
        }
        for &node in &chosen {
            roster.lives += 1;
            let (life, phase, address) = (roster.lives, Phase::Starting, String::new());
            roster.seats.push(Seat {
                node,
                life,
                since,
                phase,
                pid: 0,
                address,
                through: 0,
                stalls: 0,
            });
            plan.seat(&roster.seats);
            self.publish();
        }
        if !chosen.is_empty() {
            self.save_roster(&roster);
            self.save_plan(&plan);
        }
        Ok(())
    }

    /// First those in a zone with the fewest of the copies that are `staying`, then those that have
    /// gone longest without losing a seat, and then the least loaded.
    fn choose_nodes(&self, roster: &Roster, mut staying: Vec<NodeId>, count: usize) -> Vec<NodeId> {
        let (view, mut candidates, mut copies) =
            (self.context.view(), roster.candidates(self), BTreeMap::new());
        for id in read::ids(view).into_iter().filter(|_| candidates.len() > 1) {
            read::seats(view, id)
                .iter()
                .for_each(|seat| *copies.entry(seat.node).or_insert(0) += 1);
        }
        let (records, kept) = (read::nodes(view), staying.len());
        let zone = |node: &NodeId| records.get(node).and_then(|it| it.zone.as_ref());
        for _ in 0..count {
            let cost = |node: &NodeId| {
                let neighbours = staying
                    .iter()
                    .filter(|it| zone(it).is_some() && zone(it) == zone(node))
                    .count();
                let load = records.get(node).map_or(0, |it| it.load);
                (
                    neighbours,
                    roster.strike(*node).map(|it| it.last),
                    load,
                    copies.get(node).copied(),
                )
            };
            let Some(best) = candidates.iter().copied().min_by_key(cost) else { break };
            candidates.retain(|node| *node != best);
            staying.push(best);
        }
        staying.split_off(kept)
    }

    /// Returns whether any seat is waited for, or will be filled when a ban ends.
    pub(super) fn tend_seats(&mut self) -> Result<bool, Refusal> {
        let (mut roster, rules) = (self.roster()?, self.head.rules);
        let agreed = roster.agreed(rules.needed());
        let lag_ticks = u32::try_from(rules.timeout_ms / 1000 + LAG_TICKS).unwrap_or(u32::MAX);
        let mut stuck = Vec::new();
        for (rank, seat) in roster.seats.iter_mut().enumerate() {
            let lags = rules.style.votes() && rules.executes(rank) && seat.through < agreed;
            let patience = match seat.phase {
                Phase::Serving if lags => lag_ticks,
                Phase::CatchingUp if lags => START_TICKS,
                Phase::Starting => START_TICKS,
                _ => 0,
            };
            seat.stalls = if patience == 0 { 0 } else { seat.stalls.saturating_add(1) };
            stuck.extend((seat.stalls > patience).then_some(seat.node));
        }
        self.save_roster(&roster);
        // A logged reply or a snapshot has no gateway to notice the silence, and a liar may claim
        // progress while it withholds them.
        let (view, now) = (self.context.view(), self.context.time());
        let mark = (self.head.vain_marks > 0).then_some(self.head.marked.0);
        let awaited =
            [read::open_cases(view, self.id, self.head.roused).next(), mark, Some(agreed + 1)];
        let awaited = awaited.into_iter().flatten().filter(|position| *position > self.head.roused);
        let oldest =
            awaited.filter_map(|it| read::entry(view, self.id, it)).map(|it| it.time).min();
        let is_awaited = rules.style == Style::Lazy && oldest.is_some();
        if oldest.is_some_and(|since| since + Duration::from_secs(1) <= now) {
            self.rouse();
        }
        for node in stuck {
            self.find(Trouble::Lost, Some(node), 0, Some("it made no progress"))?;
            let detail = format!(
                "its copy has not started, or gives no replies; the others have reached position {agreed}"
            );
            let ahead = roster.seats.iter().filter(|it| it.node != node && it.through >= agreed);
            self.note(
                Event::new(Severity::Warning, "missing", detail)
                    .on(node)
                    .seen_by(ahead.map(|it| it.node)),
            )?;
            self.unseat(node, Some(0))?;
        }
        self.fill()?;
        let seats = self.roster()?.seats;
        Ok(self.find_late_copies(agreed)?
            || is_awaited
            || seats.len() < rules.size() && roster.has_bans(now)
            || seats.iter().any(|seat| seat.stalls > 0 || seat.phase == Phase::Starting))
    }
}
