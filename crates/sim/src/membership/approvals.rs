//! Changes that take two administrators. The operator proposes each and tries to approve it alone, and
//! only then is the other administrator told of it. The operator also tries to change the policy back.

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

/// With the proposal's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Idle,
    Found(u64),
    Open(u64),
    Carried,
}

/// What the two tell each other.
#[derive(Clone, Debug, Default)]
pub(super) struct Motion(Rc<Cell<Stage>>);

impl Motion {
    /// It is carried only once.
    pub(super) fn take_stage(&self) -> Stage {
        if self.0.get() == Stage::Carried { self.0.take() } else { self.0.get() }
    }

    /// What the operator asks next, if its last call was a step of a proposal for `change`.
    pub(super) fn follow_up(
        &self,
        ending: &Ending<Response>,
        change: Option<&Change>,
    ) -> Result<Option<Request>, String> {
        Ok(match (ending, self.0.get()) {
            (Some(Ok(Response::Overview(it))), _) if it.policy.approvals == 1 => {
                Some(Request::SetPolicy(Policy { approvals: 2, ..it.policy }))
            }
            (Some(Err(refusal)), stage) if refusal.code() == Refusal::PROPOSED => {
                Some(if stage == Stage::Idle { Request::Proposals } else { Request::Overview })
            }
            (Some(Ok(Response::Proposals(all))), _) => {
                let summary = change.map(Change::describe).unwrap_or_default();
                let mut own = all.iter().filter(|it| it.1.proposer.is_some());
                let found = own.rfind(|it| it.1.summary.starts_with(&summary));
                let number = found.ok_or_else(|| format!("no proposal is to {summary}"))?.0;
                self.0.set(Stage::Found(number));
                Some(Request::Approve(number))
            }
            (Some(Ok(Response::Approved { missing: 1 })), Stage::Found(number)) => {
                self.0.set(Stage::Open(number));
                Some(Request::SetPolicy(Policy::default()))
            }
            (Some(Ok(Response::Done)), Stage::Open(_) | Stage::Carried) => {
                return Err("one administrator has done away with approvals".into());
            }
            (Some(Ok(Response::Approved { .. } | Response::Begun(_))), _)
                if change != Some(&Change::default()) =>
            {
                return Err(format!("one administrator was enough for {change:?}"));
            }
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
        if let Stage::Open(number) = self.motion.0.get()
            && !std::mem::replace(&mut self.is_calling, true)
        {
            self.line.ask::<Cluster>(
                scene.now,
                &Request::Approve(number),
                FOR_EVER,
                Purpose::Other,
            );
        }
        for (_, ending) in self.line.advance::<Cluster>(scene.now, scene.checker)? {
            self.is_calling = false;
            match ending {
                Some(Ok(Response::Approved { missing: 0 })) => {
                    self.motion.0.set(Stage::Carried);
                    scene.checker.counts.approvals += 1;
                }
                Some(Err(refusal)) if refusal.code() == code::BUSY => {}
                other => return Err(format!("a second approval ended as {other:?}")),
            }
        }
        Ok(self.line.poll_timeout().into_iter().chain([scene.now.instant + GLANCE]).min())
    }
}
