//! Finding the copy that answered wrongly, however late it did, and saying what was wrong.
//!
//! Where copies vote, each agent logs a short digest of every reply. A copy is evicted when v + 1
//! agree against it. The agents then *testify*: each names the request and the fields of its reply.

use std::{collections::BTreeMap, time::Duration};

use quorate_protocol::{NodeId, Timestamp, codec};
use quorate_replica::Refusal;

use super::{
    Finding, Testimony, Trouble,
    hosted::{Hosted, bump_version, clipped},
    layout::{self, Table},
    manager::{Event, Severity},
    read,
};

/// A copy that is further behind than this is replaced for being stuck, or checked by its snapshots.
const AUDIT_LIFE: Duration = Duration::from_secs(60);
const MAX_FINDINGS: usize = 16;
/// A server that is not deterministic disagrees all the time. One example in a while is enough.
const DISAGREEMENT_GAP: Duration = Duration::from_secs(10);

/// When it was logged, by which life, and the digests by position.
type Audit = (Timestamp, u64, Vec<(u64, u64)>);

impl Hosted<'_, '_> {
    pub(super) fn audit(
        &mut self,
        node: NodeId,
        through: u64,
        digests: &[(u64, u64)],
    ) -> Result<(), Refusal> {
        let mut roster = self.roster()?;
        let seat =
            roster.seats.iter_mut().find(|it| it.node == node).ok_or_else(layout::missing)?;
        if through > self.head.last
            || !digests.is_sorted_by(|a, b| a.0 < b.0)
            || digests.last().is_some_and(|last| last.0 > through)
        {
            return Err(layout::malformed("the audit is out of order"));
        }
        if through <= seat.through {
            return Ok(());
        }
        let digests = &digests[digests.partition_point(|(at, _)| *at <= seat.through)..];
        let (first, life) = (seat.through + 1, seat.life);
        (seat.through, seat.stalls) = (through, 0);
        self.head.survived = self.head.survived.max(roster.agreed(self.head.rules.needed()));
        self.save_roster(&roster);
        self.keep_ticking();
        if !self.head.rules.style.replays() {
            self.end_handover(through)?;
        }
        let votes = self.head.rules.style.votes();
        let is_upgrading = !digests.is_empty() && self.plan()?.upgrade().is_some();
        if digests.is_empty() || !votes && !is_upgrading {
            return Ok(());
        }
        self.drop_old_audits(node, 2)?;
        let key = [layout::audits(self.id, node), through.to_be_bytes().into()].concat();
        self.context.save(key, &(self.context.time(), life, digests));

        let mut said: BTreeMap<u64, Vec<(NodeId, u64)>> =
            digests.iter().map(|(at, digest)| (*at, vec![(node, *digest)])).collect();
        for other in roster.seats.iter().filter(|seat| seat.node != node) {
            let prefix = layout::audits(self.id, other.node);
            let from = [&prefix[..], &first.max(digests[0].0).to_be_bytes()].concat();
            for (key, row) in self.context.scan(&prefix, &from) {
                let (_, life, theirs): Audit =
                    codec::decode(&row).map_err(|_| layout::missing())?;
                for (at, digest) in theirs.into_iter().filter(|_| life == other.life) {
                    said.entry(at).and_modify(|said| said.push((other.node, digest)));
                }
                if layout::last_number(&key) >= through && life == other.life {
                    break;
                }
            }
        }
        if is_upgrading && self.compare_versions(&said)? || !votes {
            return Ok(());
        }
        if is_upgrading {
            // One version must not outvote the other.
            let plan = self.plan()?;
            let is_new =
                |node| roster.seats.iter().any(|it| it.node == node && plan.runs_new_version(it));
            said.values_mut().for_each(|said| said.retain(|it| is_new(it.0) == is_new(node)));
        }
        self.judge(&said)
    }

    fn judge(&mut self, said: &BTreeMap<u64, Vec<(NodeId, u64)>>) -> Result<(), Refusal> {
        let (rules, mut wrong, mut undecided) = (self.head.rules, BTreeMap::new(), None);
        for (position, said) in said.iter().filter(|(_, s)| s.iter().any(|it| it.1 != s[0].1)) {
            let backing = |digest| said.iter().filter(|it| it.1 == digest).count();
            match said.iter().find(|it| backing(it.1) >= rules.needed()) {
                // With v = 0 one copy's word is as good as another's.
                Some((_, right))
                    if said.iter().all(|it| it.1 == *right || backing(it.1) < rules.needed()) =>
                {
                    for (node, _) in said.iter().filter(|it| it.1 != *right) {
                        let backers = said.iter().filter(|it| it.1 == *right).map(|it| it.0);
                        wrong
                            .entry(*node)
                            .or_insert_with(|| (*position, backers.collect::<Vec<_>>()));
                    }
                }
                _ if said.len() >= rules.size() => undecided = undecided.or(Some(*position)),
                _ => self.rouse(),
            }
        }
        if let Some(position) = undecided {
            self.find(Trouble::NoMajority, None, position, None)?;
        }
        wrong.into_iter().try_for_each(|(node, (at, backers))| {
            self.evict(node, Trouble::WrongReply, at, &backers)
        })
    }

    pub(super) fn evict(
        &mut self,
        node: NodeId,
        why: Trouble,
        at: u64,
        backers: &[NodeId],
    ) -> Result<(), Refusal> {
        if self.head.rules.wrong == 0 {
            return self.find(Trouble::StatesDiffer, None, at, None);
        }
        self.find(why, Some(node), at, None)?;
        let (kind, what) = if why == Trouble::WrongReply {
            ("wrong-reply", "reply")
        } else {
            ("wrong-state", "state")
        };
        let detail = format!("its copy's {what} at position {at} was outvoted");
        self.note(Event::new(Severity::Critical, kind, detail).on(node).seen_by(backers.to_vec()))?;
        self.unseat(node, Some(1))?;
        self.fill()
    }

    pub(super) fn find(
        &mut self,
        trouble: Trouble,
        node: Option<NodeId>,
        position: u64,
        detail: Option<&str>,
    ) -> Result<(), Refusal> {
        let (mut findings, time) =
            (read::findings(self.context.view(), self.id), self.context.time());
        let is_echo = |it: &Finding| it.trouble == trouble && time < it.time + DISAGREEMENT_GAP;
        if matches!(trouble, Trouble::NoMajority | Trouble::StatesDiffer)
            && findings.iter().any(is_echo)
        {
            return Ok(());
        }
        let news = match trouble {
            Trouble::NoMajority => Some(("no-majority", "the copies disagreed on the request")),
            Trouble::StatesDiffer => Some(("states-differ", "the copies' states differed")),
            Trouble::SetAside => Some(("set-aside", "every copy was ended by the request")),
            _ => None,
        };
        if let Some((kind, what)) = news {
            let seated = self.roster()?.seats.into_iter().map(|seat| seat.node);
            self.note(
                Event::new(Severity::Critical, kind, format!("{what} at position {position}"))
                    .seen_by(seated),
            )?;
        }
        if findings.len() == MAX_FINDINGS {
            // A copy that keeps ending must not push out the rarer news.
            let count =
                |of: &Finding| findings.iter().filter(|it| it.trouble == of.trouble).count();
            let commonest = (0..MAX_FINDINGS).rev().max_by_key(|index| count(&findings[*index]));
            let old = findings.remove(commonest.unwrap_or(0));
            self.context.delete(Table::Testimonies.row(self.id, old.position));
        }
        let detail = detail.map(str::to_owned);
        findings.push(Finding { time, trouble, node, position, request: None, detail });
        self.context.save(Table::Findings.of(self.id), &findings);
        bump_version(self.context).map(drop)
    }

    pub(super) fn testify(
        &mut self,
        node: NodeId,
        position: u64,
        Testimony { request, fields }: Testimony,
    ) -> Result<(), Refusal> {
        let mut findings = read::findings(self.context.view(), self.id);
        let is_open = |it: &Finding| it.position == position && it.wants_testimony();
        if !findings.iter().any(is_open) {
            return Ok(());
        }
        let key = Table::Testimonies.row(self.id, position);
        let mut heard: BTreeMap<NodeId, Testimony> = self.context.load(&key)?.unwrap_or_default();
        let fields = fields.into_iter().map(|(name, value)| (clipped(&name), value)).collect();
        heard.entry(node).or_insert(Testimony { request: clipped(&request), fields });
        self.context.save(key, &heard);

        let needed = self.head.rules.needed();
        let shared = |same: fn(&Testimony, &Testimony) -> bool| {
            heard.values().find(|a| heard.values().filter(|b| same(a, b)).count() >= needed)
        };
        for finding in findings.iter_mut().filter(|it| is_open(it)) {
            finding.request = shared(|a, b| a.request == b.request).map(|it| it.request.clone());
            finding.detail = match (finding.trouble, finding.node) {
                (Trouble::WrongReply, Some(accused)) => shared(|a, b| a == b)
                    .zip(heard.get(&accused))
                    .and_then(|(right, wrong)| first_difference(right, wrong)),
                (Trouble::NoMajority, _) => heard
                    .values()
                    .zip(heard.values().skip(1))
                    .find_map(|(a, b)| first_difference(a, b)),
                _ => finding.detail.take(),
            };
            if let (Some(request), Some(detail)) = (&finding.request, &finding.detail) {
                let detail =
                    format!("the request at position {position} was `{request}`: {detail}");
                let event = Event::new(Severity::Warning, "evidence", detail)
                    .seen_by(heard.keys().copied());
                self.note(Event { node: finding.node, ..event })?;
            }
        }
        self.context.save(Table::Findings.of(self.id), &findings);
        Ok(())
    }

    /// Returns whether any audit is still kept.
    pub(super) fn tend_audits(&mut self) -> Result<bool, Refusal> {
        let mut is_any_kept = false;
        for node in self.context.members().ids() {
            is_any_kept |= self.drop_old_audits(node, 32)?;
        }
        Ok(is_any_kept)
    }

    /// Returns whether the node had any, old or not.
    fn drop_old_audits(&mut self, node: NodeId, most: usize) -> Result<bool, Refusal> {
        let (prefix, now) = (layout::audits(self.id, node), self.context.time());
        let is_old = |row: &[u8]| {
            codec::decode_first(row).is_ok_and(|(time, _): (Timestamp, _)| time + AUDIT_LIFE <= now)
        };
        let mut rows = self.context.scan(&prefix, &prefix).peekable();
        let had_any = rows.peek().is_some();
        let old: Vec<_> = rows.take(most).take_while(|(_, row)| is_old(row)).collect();
        old.iter().for_each(|(key, _)| self.context.delete(key));
        Ok(had_any)
    }
}

fn first_difference(a: &Testimony, b: &Testimony) -> Option<String> {
    let only_in = |x: &Testimony, y: &Testimony| {
        x.fields.iter().find(|field| !y.fields.contains(field)).map(|(name, _)| name.clone())
    };
    only_in(a, b).or_else(|| only_in(b, a))
}
