//! A rolling upgrade: each machine is given a program with a service's second version, and some are put
//! back to the first for a while.
//!
//! The two versions write different things, so a node that ran the wrong one would have another state.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, time::Duration};

use quorate_protocol::{Instant, NodeId};
use quorate_replica::{Context, Refusal, Replica, Reply, Service, Services};

use crate::{
    checker::{Checker, Verdict},
    line::{FOR_EVER, Line, Purpose},
    machine::Host,
    parties::{Guest, Scene},
    plan::up_to,
    world::{Event, World},
};

const GAP: Duration = Duration::from_millis(200);

/// The nodes that have ever had the new program.
pub(super) type Upgraded = Rc<RefCell<BTreeSet<NodeId>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Old,
    New,
}

impl Program {
    pub(crate) fn added_to(self, services: Services) -> Services {
        match self {
            Self::Old => services.with(Meter::<1>),
            Self::New => services.with(Meter::<2>),
        }
    }
}

/// Counts its calls by the version in force, and replies with that.
struct Meter<const VERSION: u32>;

impl<const VERSION: u32> Service for Meter<VERSION> {
    const NAME: &'static str = "meter";
    const VERSION: u32 = VERSION;
    type Request = ();
    type Response = u32;

    fn execute(&self, context: &mut Context<'_>, (): ()) -> Result<Reply<u32>, Refusal> {
        let version = context.version().min(VERSION);
        let count = context.load::<u32>([0])?.unwrap_or(0) + version;
        context.save([0], &count);
        Ok(Reply::now(version))
    }
}

impl World<'_> {
    pub(super) fn gather_upgrade(&mut self, line: Line) -> Upgraded {
        let upgraded = Upgraded::default();
        for host in self.hosts() {
            if self.members.get(host.node).is_none() {
                self.machine(host).program = Program::New;
                upgraded.borrow_mut().insert(host.node);
                continue;
            }
            let steps = if self.rng.u32(..3) == 0 { 3 } else { 1 };
            let mut times: Vec<_> =
                (0..steps).map(|_| up_to(&mut self.rng, self.plan.storm)).collect();
            times.sort();
            for (at, program) in times.into_iter().zip([Program::New, Program::Old, Program::New]) {
                self.schedule(at, Event::Install(host, program));
            }
        }
        let excused = self.plan.traitors.keys().chain(&self.plan.doomed).copied().collect();
        let call_at = Some(Instant::default());
        self.admit_guest(Reader { line, upgraded: upgraded.clone(), excused, seen: 0, call_at });
        upgraded
    }

    /// A node that is up is restarted with it.
    pub(crate) fn install(&mut self, host: Host, program: Program) -> Verdict {
        self.narrate(|| format!("{host:?} is given the {program:?} program"));
        self.machine(host).program = program;
        if let Some(operations) = self.operations.as_ref().filter(|_| program == Program::New) {
            operations.upgraded.borrow_mut().insert(host.node);
        }
        if self.crash(host, true) { self.boot(host) } else { Ok(()) }
    }
}

struct Reader {
    line: Line,
    upgraded: Upgraded,
    /// While one of these is a member, the upgrade may never end.
    excused: BTreeSet<NodeId>,
    seen: u32,
    /// None while it has a call open.
    call_at: Option<Instant>,
}

impl Guest for Reader {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let now = scene.now;
        let is_wanted = scene.stormy || self.unfinished(scene.checker).is_some();
        if self.call_at.take_if(|at| is_wanted && *at <= now.instant).is_some() {
            self.line.ask::<Meter<2>>(now, &(), FOR_EVER, Purpose::Other);
        }
        for (_, ending) in self.line.advance::<Meter<2>>(now, scene.checker)? {
            let version = ending.clone().and_then(Result::ok).filter(|it| *it >= self.seen);
            let went_back = || format!("after version {}, a call ended as {ending:?}", self.seen);
            (self.seen, self.call_at) = (version.ok_or_else(went_back)?, Some(now.instant + GAP));
            let is_old = |node: &NodeId| !self.upgraded.borrow().contains(node);
            let old = scene.checker.members().ids().find(is_old);
            match old {
                _ if self.seen == 1 => {}
                Some(node) => return Err(format!("version 2 is on, and node {node} never had it")),
                None => scene.checker.counts.upgrades = 1,
            }
        }
        Ok(self.line.next_turn(now.instant + GAP))
    }

    fn unfinished(&self, checker: &Checker) -> Option<String> {
        let can_end = checker.members().ids().all(|node| !self.excused.contains(&node));
        (can_end && self.seen < 2).then(|| "the new version is not in force".into())
    }
}
