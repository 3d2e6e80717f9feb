//! The two halves of a run: the storm, and the calm in which everything must come right.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use quorate_replica::{
    Replica,
    wire::{Condition, NodeStatus},
};

use crate::{
    blow::Blow,
    checker::Verdict,
    machine::Host,
    plan::{millis, pick, up_to},
    world::World,
};

/// How long the calm may last before a lack of progress is a violation.
const CALM: Duration = Duration::from_secs(60);
/// Or through how many recovery rounds, which is sooner if they follow each other without end.
const CALM_ROUNDS: u64 = 800;
/// With a checkpoint every other block, a slower disk would fall ever further behind the log.
const CALM_JOB: Duration = Duration::from_millis(10);
const INSPECTION_GAP: Duration = Duration::from_millis(25);

impl World<'_> {
    /// Strikes the plan's blows at random.
    pub(crate) fn weather_the_storm(&mut self) -> Verdict {
        let end = self.time + self.plan.storm;
        loop {
            let gap = up_to(&mut self.rng, 2 * self.plan.blow_gap);
            self.pass(gap.min(end - self.time))?;
            if self.time == end {
                return Ok(());
            }
            let mut blows = self.plan.blows.iter();
            if let Some(node) = blows.find(|blow| blow.0 == Blow::RollBack).and_then(|blow| blow.1)
                && self.rng.bool()
            {
                let machine = self.machine(node);
                machine.backup = machine.disk.back_up();
            }
            let Some(&(blow, victim)) = self.rng.choice(&self.plan.blows) else { continue };
            let leader = self.leader().filter(|_| self.rng.u32(..3) == 0);
            let anyone = self.hosts();
            let host = victim.or(leader).map_or(pick(&mut self.rng, &anyone), Host::from);
            let longest = millis(&mut self.rng, self.plan.outages);
            let lasting = up_to(&mut self.rng, longest);
            self.strike(blow, host, lasting);
        }
    }

    /// Heals all but the traitors and the doomed, requires progress, and checks the history.
    pub(crate) fn settle(&mut self) -> Verdict {
        self.narrate(|| "calm".into());
        (self.network.stormy, self.network.filter) = (false, None);
        self.network.cut.clear();
        self.plan.job = self.plan.job.min(CALM_JOB);
        for host in self.hosts() {
            self.machine(host).disk.volume.is_failing.store(false, Relaxed);
            for blow in [Blow::Pause, Blow::JumpClock, Blow::FillDisk] {
                self.relieve(blow, host)?;
            }
        }
        self.plan.doomed.clone().into_iter().for_each(|node| _ = self.crash(node.into(), false));
        for user in 0..self.users.len() {
            self.users[user].wind_down();
            self.wake_user(user, self.time);
        }
        self.parties.wind_down();
        self.boot_all()?;

        // Each removal that nobody asks for may come only after a rest.
        let calm = if self.plan.is_unattended { 3 * CALM } else { CALM };
        let deadline = (self.time + calm, self.checker.counts.recovery_rounds + CALM_ROUNDS);
        self.await_end(deadline, |world| {
            world.users.iter().find_map(|user| user.unfinished(&world.checker.history))
        })?;
        self.await_end(deadline, Self::unfinished_business)?;
        let (generation, position) =
            (self.checker.members().generation(), self.checker.counts.blocks);
        // What the old members ordered after their last block counts for nothing.
        let target = |world: &Self| {
            if world.checker.members().generation() == generation { position } else { 0 }
        };
        self.await_end(deadline, |world| world.straggler(target(world)))?;
        self.await_end(deadline, Self::loose_end)?;
        // States can be compared only once nothing makes new blocks.
        self.hostile_client.iter_mut().for_each(|hostile| hostile.is_idle = true);
        self.plan.hostile_timers = None;
        // A refresh that nobody asks for comes only after a rest.
        self.await_end((deadline.0 + CALM, deadline.1), Self::unsound_keyring)?;
        self.await_end((deadline.0 + CALM, deadline.1), Self::odd_state)?;
        self.checker.counts.states_compared += self.honest_statuses().skip(1).count() as u64;
        self.audit_authority()?;
        self.audit_keys()?;
        self.checker.counts.group_messages = self.checker.groups.audit()?;
        self.checker.history.check()
    }

    /// Why the honest nodes that are up cannot yet be seen to hold one state, to the last byte.
    ///
    /// One that has executed a request wrongly since the last checkpoint cannot know that yet, so
    /// only its checkpoint is compared.
    fn odd_state(&self) -> Option<String> {
        let statuses: Vec<_> = self.honest_statuses().collect();
        let place = |status: &NodeStatus| (status.condition, status.position, status.checkpoint);
        if let Some([a, b]) = statuses.array_windows().find(|[a, b]| place(&a.1) != place(&b.1)) {
            return Some(format!(
                "node {} is at {:?}, and node {} at {:?}",
                a.0,
                place(&a.1),
                b.0,
                place(&b.1)
            ));
        }
        let sound =
            statuses.iter().filter(|(node, _)| !self.checker.has_suffered(*node, &[Blow::Diverge]));
        let replicas =
            sound.filter_map(|(node, _)| self.machines[&Host::from(*node)].replica.as_ref());
        let hashes: Vec<_> = replicas.map(Replica::scan_state).collect();
        let is_one = hashes.iter().all(|hash| hash.is_some() && *hash == hashes[0]);
        (!is_one).then(|| format!("the nodes' states differ at one position: {hashes:?}"))
    }

    fn await_end(
        &mut self,
        (deadline, last_round): (Duration, u64),
        unfinished: impl Fn(&Self) -> Option<String>,
    ) -> Verdict {
        while let Some(what) = unfinished(self) {
            if self.time >= deadline || self.checker.counts.recovery_rounds > last_round {
                return Err(format!("no progress in the calm: {what}"));
            }
            self.pass(INSPECTION_GAP)?;
        }
        Ok(())
    }

    /// An honest node that is up, and does not take part or has yet to reach `position`.
    pub(crate) fn straggler(&self, position: u64) -> Option<String> {
        self.honest_statuses().find_map(|(node, status)| {
            (status.condition != Condition::Serving || status.position < position).then(|| {
                format!(
                    "node {node} is {:?} at {} of {position}",
                    status.condition, status.position
                )
            })
        })
    }
}
