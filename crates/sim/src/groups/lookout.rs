//! One node's real lookout. A traitor's either suspects everyone at once, or nobody ever.

use std::time::Duration;

use fastrand::Rng;
use quorate_protocol::Instant;
use quorate_replica::{Replica, Service};
use quorate_services::groups::{Groups, Lookout, MemberId, Request, Watchlist};

use crate::{
    line::{Line, Purpose},
    machine::Host,
    parties::{Guest, Scene},
    plan::Plan,
};

const LOOK_GAP: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Post {
    host: Host,
    line: Line,
    lookout: Lookout,
    /// Only of a traitor.
    slanders: Option<bool>,
    reports: Vec<Vec<(MemberId, u64)>>,
}

impl Post {
    pub(super) fn new(host: Host, line: Line, plan: &Plan, mut rng: Rng) -> Self {
        let slanders = plan.traitors.contains_key(&host.node).then(|| rng.u32(..4) > 0);
        Self { host, line, lookout: Lookout::default(), slanders, reports: Vec::new() }
    }

    fn report(&mut self, suspicions: Vec<(MemberId, u64)>, scene: &Scene<'_>) {
        let purpose = Purpose::Numbered(self.reports.len());
        self.line.ask::<Groups>(
            scene.now,
            &Request::Suspect(suspicions.clone()),
            PATIENCE,
            purpose,
        );
        self.reports.push(suspicions);
    }
}

impl Guest for Post {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn host(&self) -> Option<Host> {
        Some(self.host)
    }

    fn reopen(&mut self) {
        self.lookout = Lookout::default();
    }

    fn turn(
        &mut self,
        replica: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let Some(replica) = replica else { return Ok(None) };
        let known = self.lookout.version();
        if let Some(list) =
            replica.look(Groups::NAME, |view| Watchlist::read(view, known)).flatten()
        {
            if self.slanders == Some(true) && !list.members.is_empty() {
                self.report(
                    list.members
                        .iter()
                        .map(|(member, refutations, _)| (*member, *refutations))
                        .collect(),
                    scene,
                );
            }
            self.lookout.handle_watchlist(scene.machine_time, list);
        }
        self.lookout.handle_pulses(replica.take_pulses());
        if let Some(suspicions) =
            self.lookout.poll_suspicions(scene.machine_time).filter(|_| self.slanders.is_none())
        {
            scene.checker.groups.note_suspicions(self.host.node, &suspicions);
            self.report(suspicions, scene);
        }
        for (purpose, ending) in self.line.advance::<Groups>(scene.now, scene.checker)? {
            match (purpose, ending) {
                (Purpose::Numbered(report), None) => {
                    self.lookout.handle_failed(&self.reports[report])
                }
                (Purpose::Numbered(report), Some(Err(refusal))) if scene.excuses(&refusal) => {
                    self.lookout.handle_failed(&self.reports[report])
                }
                (_, Some(Err(refusal))) => {
                    return Err(format!("a suspicion was refused: {refusal}"));
                }
                _ => {}
            }
        }
        Ok(Some(scene.now.instant + LOOK_GAP))
    }
}
