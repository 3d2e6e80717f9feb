//! One who has an administrator appointed and dismissed, and the authority's policy changed.
//!
//! It looks before and after the second approval, and the wish must have come true in between.

use quorate_ca::{Authority, policy::Policy};
use quorate_crypto::PublicKey;
use quorate_protocol::{Instant, Now};
use quorate_replica::{
    Refusal, Replica, Right, Rights,
    cluster::{Cluster, Request, Response},
};

use super::{
    approvals::{Motion, Stage, matter, number_in},
    operator::GLANCE,
};
use crate::{
    checker::{Checker, Verdict},
    line::{Ending, FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
};

const BANNED: &str = "banned.test";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Wish {
    Appoint,
    Dismiss,
    Ban,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    AwaitPolicy,
    Propose,
    ApproveAgain(u64),
    LookBefore(u64),
    AwaitApproval,
    LookAfter,
}

/// What matters of either service's response.
#[derive(Debug)]
enum Heard {
    Approvals(u8),
    Missing(usize),
    HasComeTrue(bool),
    Other,
}

pub(super) struct Sponsor {
    line: Line,
    motion: Motion,
    deputy: PublicKey,
    /// The last is the present one.
    wishes: Vec<Wish>,
    step: Step,
    /// None while it has a call open.
    call_at: Option<Instant>,
}

impl Sponsor {
    pub(super) fn new(line: Line, motion: Motion, deputy: PublicKey, has_authority: bool) -> Self {
        let mut wishes = vec![Wish::Dismiss, Wish::Appoint];
        wishes.extend(has_authority.then_some(Wish::Ban));
        let (step, call_at) = (Step::AwaitPolicy, Some(Instant::default()));
        Self { line, motion, deputy, wishes, step, call_at }
    }

    fn is_with_authority(&self, wish: Wish) -> bool {
        wish == Wish::Ban && !matches!(self.step, Step::AwaitPolicy | Step::ApproveAgain(_))
    }

    fn call(&mut self, now: Now, wish: Wish) -> Verdict {
        if self.is_with_authority(wish) {
            let json = Policy::for_development().to_json();
            let mut policy: serde_json::Value =
                serde_json::from_str(&json).map_err(|error| error.to_string())?;
            policy["deny"] = [BANNED].into();
            let request = match self.step {
                Step::Propose => quorate_ca::Request::SetPolicy(policy.to_string()),
                _ => quorate_ca::Request::Policy,
            };
            self.line.ask::<Authority>(now, &request, FOR_EVER, Purpose::Other);
            return Ok(());
        }
        // A restored cluster may still have the last deputy.
        let (name, key) = (format!("{:.16}", self.deputy.to_string()), self.deputy);
        let request = match (self.step, wish) {
            (Step::AwaitPolicy, _) => Request::Overview,
            (Step::Propose, Wish::Appoint) => {
                let rights = Rights(vec![Right::Administer]);
                Request::Grant { name, key, rights, lifetime_ms: None }
            }
            (Step::Propose, _) => Request::Revoke { name, after_ms: 0 },
            (Step::ApproveAgain(number), _) => Request::Approve(number),
            _ => Request::Credentials,
        };
        self.line.ask::<Cluster>(now, &request, FOR_EVER, Purpose::Other);
        Ok(())
    }

    fn hear(&mut self, wish: Wish, scene: &mut Scene<'_>) -> Result<Option<Ending<Heard>>, String> {
        let deputy = self.deputy;
        let of_authority = |response| match response {
            quorate_ca::Response::Policy(json) => Heard::HasComeTrue(json.contains(BANNED)),
            _ => Heard::Other,
        };
        let of_cluster = |response| match response {
            Response::Overview(it) => Heard::Approvals(it.policy.approvals),
            Response::Approved { missing } => Heard::Missing(missing),
            Response::Credentials(all) => {
                Heard::HasComeTrue(all.iter().any(|it| it.key == deputy) == (wish == Wish::Appoint))
            }
            _ => Heard::Other,
        };
        Ok(if self.is_with_authority(wish) {
            let ended = self.line.advance::<Authority>(scene.now, scene.checker)?.pop();
            ended.map(|(_, ending)| ending.map(|it| it.map(of_authority)))
        } else {
            let ended = self.line.advance::<Cluster>(scene.now, scene.checker)?.pop();
            ended.map(|(_, ending)| ending.map(|it| it.map(of_cluster)))
        })
    }

    fn next_step(&mut self, wish: Wish, ending: Ending<Heard>) -> Result<Step, String> {
        Ok(match (self.step, ending) {
            (Step::AwaitPolicy, Some(Ok(Heard::Approvals(1)))) => Step::AwaitPolicy,
            (Step::AwaitPolicy, Some(Ok(Heard::Approvals(2)))) => Step::Propose,
            (Step::Propose, Some(Err(it))) if it.code() == Refusal::PROPOSED => {
                Step::ApproveAgain(number_in(&it)?)
            }
            (Step::ApproveAgain(number), Some(Ok(Heard::Missing(1)))) => Step::LookBefore(number),
            (Step::LookBefore(number), Some(Ok(Heard::HasComeTrue(false)))) => {
                let is_ban = wish == Wish::Ban;
                self.motion
                    .open(number, if is_ban { matter::AUTHORITY } else { matter::ADMINISTRATORS });
                Step::AwaitApproval
            }
            (Step::LookAfter, Some(Ok(Heard::HasComeTrue(true)))) => {
                self.wishes.pop();
                Step::Propose
            }
            (step, ending) => return Err(format!("to {wish:?}, {step:?} ended as {ending:?}")),
        })
    }
}

impl Guest for Sponsor {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let (now, Some(&wish)) = (scene.now, self.wishes.last()) else { return Ok(None) };
        if self.motion.take_stage() == Stage::Closed {
            self.step = Step::LookAfter;
        }
        let may_call = self.step != Step::AwaitApproval;
        if self.call_at.take_if(|at| may_call && *at <= now.instant).is_some() {
            self.call(now, wish)?;
        }
        if let Some(ending) = self.hear(wish, scene)? {
            (self.step, self.call_at) = (self.next_step(wish, ending)?, Some(now.instant + GLANCE));
        }
        Ok(self.line.next_turn(now.instant + GLANCE))
    }

    fn unfinished(&self, _: &Checker) -> Option<String> {
        self.wishes.last().map(|wish| format!("the sponsor is at {:?}, to {wish:?}", self.step))
    }
}
