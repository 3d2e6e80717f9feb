//! One who asks for one change after another and sees each through, and the newcomers who use its tokens.

use std::{cell::Cell, collections::BTreeSet, rc::Rc, time::Duration};

use fastrand::Rng;
use quorate_crypto::{PublicKey, SecretKey};
use quorate_protocol::{Instant, Members, NodeId, Now, Quorums, credential};
use quorate_replica::{
    Replica,
    cluster::{Change, Cluster, Overview, Request, Response, code},
};

use super::{
    approvals::{Motion, Stage},
    ceremony::Ceremony,
    vigil::Vigil,
};
use crate::{
    blow::Blow,
    checker::{Checker, Verdict},
    line::{FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
    plan::Plan,
};

pub(super) const GLANCE: Duration = Duration::from_millis(150);

#[derive(Clone)]
pub(super) struct Newcomer {
    id: NodeId,
    keys: [PublicKey; 2],
    token: PublicKey,
    is_invited: Rc<Cell<bool>>,
}

impl Newcomer {
    pub(super) fn new(id: NodeId, own: &SecretKey, token: &SecretKey) -> Self {
        Self {
            id,
            keys: [own.public(), credential(own).public()],
            token: token.public(),
            is_invited: Rc::default(),
        }
    }
}

pub(super) struct Joiner {
    newcomer: Newcomer,
    line: Line,
}

impl Joiner {
    pub(super) fn new(newcomer: Newcomer, line: Line) -> Self {
        Self { newcomer, line }
    }
}

impl Guest for Joiner {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        if self.newcomer.is_invited.take() {
            let [key, credential] = self.newcomer.keys;
            self.line.ask::<Cluster>(
                scene.now,
                &Request::Join { key, credential },
                FOR_EVER,
                Purpose::Other,
            );
        }
        for (_, ending) in self.line.advance::<Cluster>(scene.now, scene.checker)? {
            if ending != Some(Ok(Response::Joined(self.newcomer.id))) {
                return Err(format!("node {} could not join: {ending:?}", self.newcomer.id));
            }
        }
        Ok(self.line.next_turn(scene.now.instant + GLANCE))
    }
}

pub(super) struct Operator {
    line: Line,
    rng: Rng,
    /// It comes before any change.
    ceremony: Option<Ceremony>,
    motion: Option<Motion>,
    /// It takes the place of the second change. The first adds a node, so that one can be spared.
    vigil: Option<Vigil>,
    /// The last is the next.
    newcomers: Vec<Newcomer>,
    /// The run's faults were shared out under these, so no generation may survive fewer.
    least: Quorums,
    /// A change of key waits for its node, and these may never answer.
    unreliable: BTreeSet<NodeId>,
    done: usize,
    most: usize,
    /// What it has asked for, and of whom.
    awaited: Option<(Change, Members)>,
    /// None while it has a call open.
    glance_at: Option<Instant>,
    last_seen: String,
}

impl Operator {
    pub(super) fn new(
        plan: &Plan,
        mut newcomers: Vec<Newcomer>,
        ceremony: Option<Ceremony>,
        motion: Option<Motion>,
        line: Line,
        rng: Rng,
    ) -> Self {
        newcomers.reverse();
        Self {
            line,
            rng,
            ceremony,
            motion,
            vigil: plan.is_unattended.then(Vigil::default),
            newcomers,
            least: plan.quorums,
            unreliable: plan.traitors.keys().chain(&plan.doomed).copied().collect(),
            done: 0,
            most: plan.changes,
            awaited: None,
            glance_at: Some(Instant::default()),
            last_seen: String::new(),
        }
    }

    /// Returns when it wants its next turn.
    fn ask(&mut self, now: Now, request: &Request) -> Option<Instant> {
        self.line.ask::<Cluster>(now, request, FOR_EVER, Purpose::Other);
        self.glance_at = None;
        Some(now.instant)
    }

    fn draw(&mut self, members: &Members) -> Change {
        let anyone = self.rng.choice(members.ids().collect::<Vec<_>>());
        let adds = self
            .newcomers
            .last()
            .map(|it| (format!("node-{}.test:7400", it.id).parse().expect("an address"), it.token));
        let (byzantine, crashes) = (self.least.byzantine() as u16, self.least.crashes() as u16);
        let mut change = match self.rng.u32(..8) {
            _ if self.vigil.is_some() => return Change { adds, ..Change::default() },
            0 => Change::default(),
            1 | 2 => Change { adds, ..Change::default() },
            3 | 4 => Change { adds, removes: anyone, ..Change::default() },
            5 | 6 => Change { removes: anyone, ..Change::default() },
            _ => Change {
                rotates: Vec::from_iter(anyone.filter(|it| !self.unreliable.contains(it))),
                ..Change::default()
            },
        };
        for (more_byzantine, more_crashes) in
            [(self.rng.u16(..2), 0), (0, self.rng.u16(..2)), (0, 0)]
        {
            (change.byzantine, change.crashes) =
                (Some(byzantine + more_byzantine), Some(crashes + more_crashes));
            if change.outcome(members).is_ok() {
                return change;
            }
        }
        Change::default()
    }

    /// Returns what to ask for next, if it is time.
    fn review(
        &mut self,
        now: Instant,
        overview: &Overview,
        checker: &mut Checker,
    ) -> Result<Option<Request>, String> {
        let Overview { roll, progress, failure, invitations, suspicions, .. } = overview;
        if let Some((node, it)) =
            suspicions.iter().find(|(node, it)| it.verdict.is_some() && !checker.is_suspect(**node))
        {
            return Err(format!("honest node {node} is convicted: {it:?}"));
        }
        self.last_seen = format!("{:?}, {failure:?}", progress.as_ref().map(|it| &it.awaits));
        match self.motion.as_ref().map(Motion::take_stage) {
            Some(Stage::Open(_)) => return Ok(None),
            // This overview may be from before that.
            Some(Stage::Closed) => {
                let adds = self.awaited.as_ref().is_some_and(|it| it.0.adds.is_some());
                self.newcomers.pop_if(|_| adds).inspect(|it| it.is_invited.set(true));
                return Ok(None);
            }
            _ => {}
        }
        self.ceremony.take_if(|_| !overview.keys.is_empty());
        if let Some(ceremony) = &mut self.ceremony {
            return Ok(ceremony.next(now, overview));
        } else if progress.is_some() || !invitations.is_empty() {
            return Ok(None);
        }
        if let Some((change, before)) = self.awaited.take() {
            // A clock that is hours ahead may end a round before its time.
            match failure {
                None => check_outcome(&change, &before, &roll.members)?,
                Some(_) if checker.counts.faults.contains_key(Blow::JumpClock.name()) => {}
                Some(failure) => return Err(format!("with all clocks right, it {failure}")),
            }
            self.done += 1;
        }
        if let Some(vigil) = self.vigil.as_mut().filter(|_| self.done == 1) {
            let next = vigil.next(overview, checker);
            self.done += usize::from(vigil.is_over);
            return next;
        }
        self.awaited =
            (self.done < self.most).then(|| (self.draw(&roll.members), roll.members.clone()));
        Ok(self.awaited.as_ref().map(|it| Request::Change(it.0.clone())))
    }
}

fn check_outcome(change: &Change, before: &Members, after: &Members) -> Verdict {
    let key = |members: &Members, node| members.get(node).map(|it| it.key);
    let is_right = |node: NodeId| match key(after, node) {
        None => change.removes == Some(node),
        kept => {
            change.removes != Some(node)
                && (kept != key(before, node)) == change.rotates.contains(&node)
        }
    };
    let holds = after.generation() > before.generation()
        && before.ids().all(is_right)
        && change.outcome(before).is_ok_and(|it| it.1 == after.quorums());
    holds
        .then_some(())
        .ok_or_else(|| format!("it was to {}, and the members are {after:?}", change.describe()))
}

impl Guest for Operator {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let now = scene.now;
        if self.done < self.most && self.glance_at.take_if(|at| *at <= now.instant).is_some() {
            self.line.ask::<Cluster>(now, &Request::Overview, FOR_EVER, Purpose::Other);
        }
        for (_, ending) in self.line.advance::<Cluster>(now, scene.checker)? {
            self.glance_at = Some(now.instant + GLANCE);
            let follow_up = self.motion.as_ref().map(|it| it.follow_up(&ending));
            if let Some(request) = follow_up.transpose()?.flatten() {
                return Ok(self.ask(now, &request));
            }
            match ending {
                Some(Ok(Response::Overview(overview))) => {
                    if let Some(request) = self.review(now.instant, &overview, scene.checker)? {
                        self.motion.iter().for_each(|it| it.note_asked(&request));
                        return Ok(self.ask(now, &request));
                    }
                }
                Some(Ok(Response::Begun(None) | Response::Done)) => {}
                // The mailboxes have changed since it looked.
                Some(Err(refusal))
                    if refusal.code() == code::IMPOSSIBLE && self.ceremony.is_some() => {}
                Some(Ok(Response::Begun(id))) if id == self.newcomers.last().map(|it| it.id) => {
                    self.newcomers.pop().inspect(|it| it.is_invited.set(true));
                }
                Some(Err(refusal)) if refusal.code() == code::BUSY => self.awaited = None,
                other => return Err(format!("the operator's call ended as {other:?}")),
            }
        }
        Ok(self
            .line
            .poll_timeout()
            .into_iter()
            .chain(self.glance_at.filter(|_| self.done < self.most))
            .min())
    }

    fn wind_down(&mut self) {
        self.most = self.most.min(self.done + 2);
    }

    fn unfinished(&self, _: &Checker) -> Option<String> {
        let change = self.awaited.as_ref().map(|it| it.0.describe());
        (self.done < self.most)
            .then(|| format!("the operator waits to {change:?}, and last saw {}", self.last_seen))
    }
}
