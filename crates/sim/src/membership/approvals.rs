//! What takes two administrators. One proposes it and tries to approve it alone, and only then is the
//! other told of it. The operator also tries to change the policy back.

use std::{cell::Cell, rc::Rc};

use quorate_protocol::Instant;
use quorate_replica::{
    Refusal, Replica,
    cluster::{Change, Cluster, Policy, Request, Response, code},
};

use super::operator::GLANCE;
use crate::{
    line::{Ending, FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
};

/// What a proposal can be about.
pub(crate) mod matter {
    pub(crate) const MEMBERS: &str = "members";
    pub(crate) const CEREMONY: &str = "ceremony";
    pub(crate) const KEYS: &str = "keys";
    pub(crate) const CANCELLATION: &str = "cancellation";
    pub(crate) const ADMINISTRATORS: &str = "administrators";
    pub(crate) const AUTHORITY: &str = "authority";
}

/// With the proposal's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Idle,
    Filed(u64),
    Open(u64),
    /// It was carried out, unless it is keys that were dealt to mailboxes which have changed since.
    Closed,
}

/// What the two tell each other.
#[derive(Clone, Debug, Default)]
pub(super) struct Motion {
    stage: Rc<Cell<Stage>>,
    /// None if one administrator is enough.
    matter: Rc<Cell<Option<&'static str>>>,
}

/// As a person would, from the advice in the refusal.
pub(super) fn number_in(refusal: &Refusal) -> Result<u64, String> {
    let number = refusal.message().trim_end_matches('`').rsplit(' ').next();
    number.and_then(|it| it.parse().ok()).ok_or_else(|| format!("no proposal in {refusal:?}"))
}

impl Motion {
    /// It closes only once.
    pub(super) fn take_stage(&self) -> Stage {
        if self.stage.get() == Stage::Closed { self.stage.take() } else { self.stage.get() }
    }

    pub(super) fn open(&self, number: u64, matter: &'static str) {
        self.stage.set(Stage::Open(number));
        self.matter.set(Some(matter));
    }

    pub(super) fn note_asked(&self, request: &Request) {
        self.matter.set(match request {
            Request::Change(change) if change.is_ceremony => Some(matter::CEREMONY),
            Request::Change(change) if *change != Change::default() => Some(matter::MEMBERS),
            Request::Install(_) => Some(matter::KEYS),
            Request::Cancel => Some(matter::CANCELLATION),
            _ => None,
        });
    }

    /// What the operator asks next, if its last call was a step of a proposal.
    pub(super) fn follow_up(&self, ending: &Ending<Response>) -> Result<Option<Request>, String> {
        Ok(match (ending, self.stage.get(), self.matter.get()) {
            (Some(Ok(Response::Overview(it))), ..) if it.policy.approvals == 1 => {
                Some(Request::SetPolicy(Policy { approvals: 2, ..it.policy }))
            }
            (Some(Err(refusal)), Stage::Idle, _) if refusal.code() == Refusal::PROPOSED => {
                let number = number_in(refusal)?;
                self.stage.set(Stage::Filed(number));
                Some(Request::Approve(number))
            }
            (Some(Err(refusal)), ..) if refusal.code() == Refusal::PROPOSED => {
                Some(Request::Overview)
            }
            (Some(Ok(Response::Approved { missing: 1 })), Stage::Filed(number), _) => {
                self.stage.set(Stage::Open(number));
                Some(Request::SetPolicy(Policy::default()))
            }
            (Some(Ok(Response::Done)), Stage::Open(_) | Stage::Closed, _) => {
                return Err("one administrator has done away with approvals".into());
            }
            // There may have been nothing left to give up.
            (Some(Ok(Response::Done)), Stage::Idle, Some(matter::CANCELLATION)) => None,
            (
                Some(Ok(Response::Approved { .. } | Response::Begun(_) | Response::Done)),
                _,
                Some(matter),
            ) => return Err(format!("one administrator was enough for the {matter}")),
            _ => None,
        })
    }
}

pub(super) struct Approver {
    line: Line,
    motion: Motion,
    is_calling: bool,
}

impl Approver {
    pub(super) fn new(line: Line, motion: Motion) -> Self {
        Self { line, motion, is_calling: false }
    }
}

impl Guest for Approver {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let (now, Motion { stage, matter }) = (scene.now, &self.motion);
        if let Stage::Open(number) = stage.get()
            && !std::mem::replace(&mut self.is_calling, true)
        {
            self.line.ask::<Cluster>(now, &Request::Approve(number), FOR_EVER, Purpose::Other);
        }
        for (_, ending) in self.line.advance::<Cluster>(now, scene.checker)? {
            self.is_calling = false;
            match (ending, matter.get()) {
                (Some(Ok(Response::Approved { missing: 0 })), Some(matter)) => {
                    stage.set(Stage::Closed);
                    *scene.checker.counts.approvals.entry(matter).or_default() += 1;
                }
                (Some(Err(it)), Some(matter::KEYS)) if it.code() == code::IMPOSSIBLE => {
                    stage.set(Stage::Closed);
                }
                (Some(Err(it)), _) if it.code() == code::BUSY => {}
                (other, _) => return Err(format!("a second approval ended as {other:?}")),
            }
        }
        Ok(self.line.next_turn(now.instant + GLANCE))
    }
}
