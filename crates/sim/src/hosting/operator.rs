//! An operator who keeps changing the services while they are used, and reads the manager's events.

use std::collections::BTreeSet;

use fastrand::Rng;
use quorate_crypto::Digest;
use quorate_hosting::Details;
use quorate_protocol::NodeId;
use quorate_services::hosting::{
    Request, Spec, Style,
    manager::{Event, Level, Order, Requirement, Standing, Wishes},
};

use crate::{Counts, plan::pick};

const DRAINED: NodeId = NodeId(1);

#[derive(Debug, Default)]
pub(super) struct Operator {
    /// As they were first applied.
    pub(super) specs: Vec<Spec>,
    has_drained: bool,
    last_event: u64,
}

impl Operator {
    /// Never a style that would not survive the run's wrong copies, or its servers' randomness.
    pub(super) fn meddle(&mut self, rng: &mut Rng, has_wrong_copies: bool) -> Option<Request> {
        let mut spec = rng.choice(&self.specs)?.clone();
        let (service, rules) = (spec.name.clone(), spec.rules);
        Some(Request::Manage(match rng.u32(..5) {
            0 => {
                let within_ms = rng.bool().then(|| rng.u64(..4));
                let level = Level { wrong: rng.u16(..2), crashes: rng.u16(..3), within_ms };
                let requirement = Some(Requirement { levels: vec![level], repair_ms: 500 });
                Order::Require { service, requester: "r".into(), requirement }
            }
            1 => {
                self.has_drained = !self.has_drained;
                let standing = if self.has_drained { Standing::Drained } else { Standing::Active };
                Order::Stand { node: DRAINED, standing }
            }
            2 => Order::Wish {
                service,
                wishes: Wishes { spares: rng.u16(..2), trial_ms: 0, ..Wishes::default() },
            },
            3 => {
                let details = Details::of(&spec).expect("the simulator made them");
                Order::Upgrade(Spec {
                    details: Details { revision: rng.u8(..).to_string(), ..details }.to_json(),
                    ..spec
                })
            }
            _ if rules.style == Style::Passive || !rules.style.replays() => return None,
            _ => {
                let trusting = [Style::First, Style::Leader, Style::Replay, Style::Passive];
                let trusting = &trusting[..3 + usize::from(rules.has_images)];
                spec.rules.style = pick(
                    rng,
                    if has_wrong_copies || rules.wrong > 0 {
                        &[Style::Voting, Style::Lazy]
                    } else {
                        trusting
                    },
                );
                return Some(Request::Apply { spec, secret: Digest::default(), seed: None });
            }
        }))
    }

    /// A node that is down for good may leave too few others.
    pub(super) fn tidy_up(&mut self) -> Option<Request> {
        std::mem::take(&mut self.has_drained)
            .then_some(Request::Manage(Order::Stand { node: DRAINED, standing: Standing::Active }))
    }

    pub(super) fn read(
        &mut self,
        event: &Event,
        wrong: &BTreeSet<NodeId>,
        counts: &mut Counts,
    ) -> Result<(), String> {
        self.last_event += 1;
        let is_honest = event.node.is_some_and(|node| !wrong.contains(&node));
        if event.number != self.last_event || event.kind.starts_with("wrong-") && is_honest {
            return Err(format!("event {} is {event:?}", self.last_event));
        }
        counts.services_changed +=
            u64::from(["reconfigured", "retired", "upgraded", "switched"].contains(&&*event.kind));
        Ok(())
    }
}
