//! One node's machine: a disk and a clock that last, and a replica that comes and goes.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use fastrand::Rng;
use quorate_ca::Authority;
use quorate_crypto::{Entropy, PublicKey};
use quorate_protocol::{Instant, Members, NodeId, Notary, Now, Timestamp};
use quorate_replica::{
    Context, Genesis, Halt, Refusal, Replica, Reply, Rights, Service, Services, Setup, View,
    cluster::{Keyring, Lineage},
};
use quorate_services::{
    exchange::Arbiter,
    groups::Groups,
    hosting::Hosting,
    store::{Request, Response, Store},
};

use crate::{
    adversary::Kind,
    disk::{Backup, Disk},
    operations::Program,
    plan::{Plan, up_to},
    safe::Safe,
    world::Event,
};

/// What a true clock reads when a run begins.
pub(crate) const DAWN: Timestamp = Timestamp::from_millis(1_800_000_000_000);

/// The store, but for a stray write on the next request after the flag is raised.
struct Glitchy(Arc<AtomicBool>);

impl Service for Glitchy {
    const NAME: &'static str = Store::NAME;
    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        if self.0.swap(false, Ordering::Relaxed) {
            context.put([0], "stray");
        }
        Store.execute(context, request)
    }

    fn read(&self, view: View<'_>, request: Request) -> Option<Response> {
        Store.read(view, request)
    }

    fn permits(&self, rights: &Rights, view: View<'_>, request: &Request) -> bool {
        Store.permits(rights, view, request)
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        Store.wake(context, token)
    }
}

/// Names a machine. A node has one, unless it is twins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Host {
    pub(crate) node: NodeId,
    pub(crate) is_twin: bool,
}

impl From<NodeId> for Host {
    fn from(node: NodeId) -> Self {
        Self { node, is_twin: false }
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}{}", self.node, if self.is_twin { "'" } else { "" })
    }
}

pub(crate) struct Machine {
    pub(crate) glitch: Arc<AtomicBool>,
    /// What its next start runs.
    pub(crate) program: Program,
    pub(crate) safe: Arc<Safe>,
    /// For the latest generation in which it has ordered.
    pub(crate) notary: Notary,
    /// Those with whom it would have a link. It is kept only if the members can change.
    pub(crate) contacts: BTreeMap<NodeId, PublicKey>,
    pub(crate) setup: Setup,
    skew: Duration,
    /// How far the calendar has jumped, in milliseconds, and how far the timers' clock has.
    pub(crate) clock_shift: i64,
    pub(crate) timer_leap: Duration,
    pub(crate) disk: Disk,
    pub(crate) backup: Backup,
    pub(crate) replica: Option<Replica>,
    /// How many times it has crashed, so that the last life's events can be told apart.
    pub(crate) life: u64,
    /// When its next turn is scheduled.
    pub(crate) turn_at: Option<Duration>,
    /// While it is paused, what it will find when it wakes.
    pub(crate) backlog: Option<Vec<Event>>,
}

impl Machine {
    pub(crate) fn new(
        plan: &Plan,
        members: &Members,
        keyring: Keyring,
        genesis: &Genesis,
        rng: &mut Rng,
    ) -> Self {
        let (mut disk, notary) = (Disk::default(), keyring.notary(members));
        let first = Replica::format(disk.volume.clone(), members, &keyring, genesis);
        disk.sync(&first.expect("a new disk has no troubles"));
        let glitch = Arc::new(AtomicBool::new(false));
        let safe = Arc::new(Safe::new(keyring.clone(), members.generation()));
        let setup = Setup {
            members: members.clone(),
            keyring,
            lineage: Lineage::default(),
            vault: safe.clone(),
            ordering: plan.ordering,
            services: Services::default(),
            storage: disk.volume.clone(),
            genesis: genesis.clone(),
            cache_bytes: if plan.wants_cold_reads(notary.me()) { 0 } else { 1 << 20 },
            treachery: plan.traitors.get(&notary.me()).copied().and_then(Kind::treachery),
        };
        Self {
            glitch,
            program: Program::Old,
            safe,
            notary,
            contacts: BTreeMap::new(),
            setup,
            skew: up_to(rng, plan.clock_skew),
            clock_shift: 0,
            timer_leap: Duration::ZERO,
            backup: disk.back_up(),
            disk,
            replica: None,
            life: 0,
            turn_at: None,
            backlog: None,
        }
    }

    /// The latest that it knows of.
    pub(crate) fn generation(&self) -> u64 {
        self.replica.as_ref().map_or(self.notary.members(), Replica::members).generation()
    }

    pub(crate) fn now(&self, time: Duration) -> Now {
        let millis =
            (DAWN + (time + self.skew)).as_millis().saturating_add_signed(self.clock_shift);
        Now { instant: Instant(time + self.timer_leap), clock: Timestamp::from_millis(millis) }
    }

    pub(crate) fn services(&self, plan: &Plan) -> Services {
        let services = self.own_services(plan);
        if plan.is_operated { self.program.added_to(services) } else { services }
    }

    /// Those that every program has.
    pub(crate) fn own_services(&self, plan: &Plan) -> Services {
        let services = Services::default()
            .with(Glitchy(self.glitch.clone()))
            .with(Arbiter)
            .with(Groups)
            .with(Hosting);
        if plan.authority.is_some() { services.with(Authority) } else { services }
    }

    pub(crate) fn boot(&mut self, plan: &Plan, time: Duration, rng: &mut Rng) -> Result<(), Halt> {
        (self.setup.storage, self.setup.services) = (self.disk.volume.clone(), self.services(plan));
        let mut safe = self.safe.open();
        (safe.volume, safe.entropy) =
            (self.disk.volume.clone(), Entropy::from_seed(std::array::from_fn(|_| rng.u8(..))));
        (self.setup.keyring, self.setup.lineage) = (safe.keyring.clone(), safe.lineage.clone());
        drop(safe);
        let replica = Replica::open(self.setup.clone(), self.disk.segments(), self.now(time))?;
        self.replica = Some(replica);
        Ok(())
    }
}
