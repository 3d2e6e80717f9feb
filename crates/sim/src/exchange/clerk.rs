//! One node's real clerk for the arbiter. A traitor's sends bad shares, ahead of the honest ones.

use std::{collections::BTreeSet, time::Duration};

use fastrand::Rng;
use quorate_protocol::Instant;
use quorate_replica::{Replica, Service};
use quorate_services::exchange::{
    Arbiter,
    clerk::{Clerk, Duty, culprits},
};

use crate::{
    checker::Verdict,
    line::{FOR_EVER, Line, Purpose},
    machine::Host,
    parties::{Guest, Scene},
    plan::up_to,
};

const LOOK_GAP: Duration = Duration::from_millis(40);

pub(super) struct Counter {
    host: Host,
    line: Line,
    rng: Rng,
    /// With the generation that it serves, and the duties that it has begun.
    clerk: Option<(u64, Clerk, BTreeSet<Duty>)>,
    next_look: Instant,
}

impl Counter {
    pub(super) fn new(host: Host, line: Line, rng: Rng) -> Self {
        Self { host, line, rng, clerk: None, next_look: Instant::default() }
    }

    fn look(&mut self, replica: &Replica, lies: bool, scene: &mut Scene<'_>) -> Verdict {
        let generation = replica.members().generation();
        if self.clerk.as_ref().is_none_or(|it| it.0 != generation) {
            let shares = replica.keyring().shares.as_ref().filter(|_| replica.is_ordering());
            let read = replica.look(Arbiter::NAME, |it| Clerk::read(it, self.host.node, shares?));
            self.clerk = read.flatten().map(|clerk| (generation, clerk, BTreeSet::new()));
        }
        let Some((_, clerk, begun)) = &mut self.clerk else { return Ok(()) };
        let read = replica
            .look(Arbiter::NAME, |view| (clerk.duties(view), culprits(view, scene.now.clock)));
        let (duties, culprits) = read.unwrap_or_default();
        if let Some(honest) = culprits.iter().find(|node| !scene.plan.traitors.contains_key(node)) {
            return Err(format!("honest node {honest} is blamed for a bad share"));
        }
        scene.checker.counts.liars_named =
            scene.checker.counts.liars_named.max(culprits.len() as u64);
        for duty in duties.into_iter().filter(|duty| begun.insert(*duty)) {
            let share = clerk.perform(duty, lies);
            self.line.ask::<Arbiter>(scene.now, &share, FOR_EVER, Purpose::Other);
        }
        Ok(())
    }
}

impl Guest for Counter {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn host(&self) -> Option<Host> {
        Some(self.host)
    }

    fn reopen(&mut self) {
        self.clerk = None;
    }

    fn turn(
        &mut self,
        replica: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let Some(replica) = replica else { return Ok(None) };
        if self.next_look <= scene.now.instant {
            let lies = scene.plan.traitors.contains_key(&self.host.node);
            let longest = if lies { LOOK_GAP / 4 } else { LOOK_GAP };
            self.next_look = scene.now.instant + up_to(&mut self.rng, longest);
            self.look(replica, lies, scene)?;
        }
        for (_, ending) in self.line.advance::<Arbiter>(scene.now, scene.checker)? {
            if let Some(refusal) = ending.and_then(Result::err).filter(|it| !scene.excuses(it)) {
                return Err(format!("a share was refused: {refusal}"));
            }
        }
        Ok(self.line.next_turn(self.next_look))
    }
}
