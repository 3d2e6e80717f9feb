//! A cluster that is left to itself: it refreshes its shares on a schedule, and removes the convicted.

use quorate_protocol::{Members, NodeId};
use quorate_replica::cluster::{Change, Overview, Policy, Request};

use crate::checker::Checker;

const REFRESH_MS: u64 = 5000;
const GENERATIONS: u64 = 2;

#[derive(Default)]
pub(super) struct Vigil {
    /// The members when it began.
    first: Option<Members>,
    pub(super) is_over: bool,
}

impl Vigil {
    /// What to ask for next, if anything.
    pub(super) fn next(
        &mut self,
        Overview { roll, policy, progress, suspicions, .. }: &Overview,
        checker: &mut Checker,
    ) -> Result<Option<Request>, String> {
        let members = &roll.members;
        let Some(first) = &self.first else {
            self.first = Some(members.clone());
            let refresh_ms = Some(REFRESH_MS);
            return Ok(Some(Request::SetPolicy(Policy {
                refresh_ms,
                removes_faulty: true,
                ..*policy
            })));
        };
        let gone = Vec::from_iter(first.ids().filter(|node| members.get(*node).is_none()));
        let faults = |it: &Members| (it.quorums().byzantine(), it.quorums().crashes());
        if gone.iter().any(|node| !checker.is_suspect(*node)) || faults(members) != faults(first) {
            return Err(format!("unasked, {gone:?} are removed, and the members are {members:?}"));
        }
        let can_go = |node: &NodeId| {
            Change { removes: Some(*node), ..Change::default() }
                .outcome(members)
                .is_ok_and(|it| (it.1.byzantine(), it.1.crashes()) == faults(first))
        };
        let is_due = suspicions.iter().any(|(node, it)| it.verdict.is_some() && can_go(node));
        if policy.removes_faulty {
            let has_seen_all = members.generation() >= first.generation() + GENERATIONS && !is_due;
            return Ok(has_seen_all.then(|| Request::SetPolicy(Policy::default())));
        } else if progress.is_none() {
            self.is_over = true;
            checker.counts.generations_unasked += members.generation() - first.generation();
            checker.counts.removed_unasked += gone.len() as u64;
        }
        Ok(None)
    }
}
