//! One node's machine: a disk and a clock that last, and a replica that comes and goes.

use std::time::Duration;

use fastrand::Rng;
use quorate_crypto::Digest;
use quorate_protocol::{Instant, Notary, Now, Timestamp};
use quorate_replica::{Genesis, Halt, Replica, Services, Setup};
use quorate_services::store::Store;

use crate::{
    disk::Disk,
    plan::{Plan, pick, up_to},
};

/// What a true clock reads when a run begins.
pub(crate) const DAWN: Timestamp = Timestamp::from_millis(1_800_000_000_000);

#[derive(Debug)]
pub(crate) struct Machine {
    setup: Setup,
    clock_ahead: Duration,
    pub(crate) disk: Disk,
    pub(crate) replica: Option<Replica>,
    /// How many times it has lost power, so that the last life's events can be told apart.
    pub(crate) life: u64,
    /// When its next turn is scheduled.
    pub(crate) turn_at: Option<Duration>,
}

impl Machine {
    pub(crate) fn new(plan: &Plan, notary: Notary, genesis: &Genesis, rng: &mut Rng) -> Self {
        let mut disk = Disk::default();
        let salt = Digest::of("quorate/1 simulated salt", &rng.u64(..).to_le_bytes());
        let first =
            Replica::format(disk.storage.clone(), notary.members(), notary.me(), genesis, salt);
        disk.start_write(first.expect("memory does not fail"));
        disk.finish_write();
        let setup = Setup {
            ordering: plan.ordering,
            services: Services::default().with(Store),
            storage: disk.storage.clone(),
            cache_bytes: pick(rng, &[0, 1 << 20]),
            treachery: plan.traitors.get(&notary.me()).copied(),
            notary,
        };
        let clock_ahead = up_to(rng, plan.clock_skew);
        Self { setup, clock_ahead, disk, replica: None, life: 0, turn_at: None }
    }

    pub(crate) fn now(&self, time: Duration) -> Now {
        Now { instant: Instant(time), clock: DAWN + (time + self.clock_ahead) }
    }

    pub(crate) fn boot(&mut self, time: Duration) -> Result<(), Halt> {
        self.replica =
            Some(Replica::open(self.setup.clone(), self.disk.segments(), self.now(time))?);
        Ok(())
    }

    pub(crate) fn lose_power(&mut self, rng: &mut Rng) {
        (self.replica, self.turn_at) = (None, None);
        self.life += 1;
        self.disk.lose_power(rng);
    }
}
