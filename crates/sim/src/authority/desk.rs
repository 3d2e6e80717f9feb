//! One node's work for the authority: it drives the real clerk, and relays what ACME clients send.
//!
//! It dies, pauses and is reborn with its node. On a traitor, a [`Corruption`] stands between it
//! and the log.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use quorate_ca::{
    Authority, FromNode, Observation, Request, Response,
    acme::Reply,
    clerk::{Clerk, Duties, DutyId, Kit, Task},
    front::{self, Storefront},
};
use quorate_crypto::Entropy;
use quorate_pki::Jws;
use quorate_protocol::{Instant, Timestamp};
use quorate_replica::{Replica, Service};

use super::{
    Letter, Post, Scene, addressed,
    founding::{self, CLUSTER},
    web::VICTIM,
};
use crate::{
    adversary::{Corruption, Vice},
    checker::Verdict,
    line::{Ending, Line, Purpose},
    machine::Host,
    plan::{Plan, millis, up_to},
};

/// The longest that a share, or a look at the web, takes.
const WORK: Duration = Duration::from_millis(4);
/// Before a duty whose call failed is done again.
const RETRY: Duration = Duration::from_millis(100);
/// The longest that a reply waits for the work that it shows to end.
const HOLD: Duration = Duration::from_millis(400);

enum Chore {
    Observe(DutyId, Box<Observation>),
    Retry(DutyId),
    Relay(Post),
    /// It is done sooner if the work ends.
    Reply(Post, Reply),
}

pub(crate) struct Desk {
    pub(crate) host: Host,
    pub(crate) line: Line,
    corruption: Option<Corruption>,
    rng: Rng,
    staff: Option<(Arc<Kit>, Clerk)>,
    /// The port opens once the nodes agree on the cluster's name.
    storefront: Option<Storefront>,
    /// By when each is due, and then in order.
    chores: BTreeMap<(Instant, u64), Chore>,
    chores_set: u64,
}

impl Desk {
    pub(crate) fn new(host: Host, line: Line, plan: &Plan, mut rng: Rng) -> Self {
        let is_traitor = plan.traitors.contains_key(&host.node);
        Self {
            host,
            line,
            corruption: is_traitor.then(|| Corruption::new(plan, rng.fork())),
            rng,
            staff: None,
            storefront: None,
            chores: BTreeMap::new(),
            chores_set: 0,
        }
    }

    pub(crate) fn reopen(&mut self) {
        (self.staff, self.storefront, self.chores) = (None, None, BTreeMap::new());
    }

    /// Each generation in which the node orders has a clerk of its own. Returns the kit of a new one.
    pub(crate) fn restaff(&mut self, replica: &Replica) -> Option<Arc<Kit>> {
        let (members, keyring) = (replica.members(), replica.keyring());
        let is_former = |(kit, _): &mut (Arc<Kit>, Clerk)| {
            kit.notary.members().generation() != members.generation()
        };
        if self.staff.take_if(is_former).is_some() {
            self.chores.retain(|_, it| matches!(it, Chore::Relay(_) | Chore::Reply(..)));
        }
        if self.staff.is_some() || !replica.is_ordering() {
            return None;
        }
        let forged = self.corruption.as_ref().filter(|it| it.has(Vice::FalseSite)).map(|_| VICTIM);
        let kit = Arc::new(Kit {
            notary: keyring.notary(members),
            shares: keyring.shares.clone().map(|it| it.rsa).unwrap_or_default(),
            site: founding::site(members, forged),
            lies: false,
        });
        let entropy = Entropy::from_seed(std::array::from_fn(|_| self.rng.u8(..)));
        self.staff = Some((kit.clone(), Clerk::new(kit.clone(), entropy)));
        Some(kit)
    }

    fn tell_clerk(&mut self, tell: impl FnOnce(&mut Clerk)) {
        self.staff.as_mut().map(|it| tell(&mut it.1)).unwrap_or_default();
    }

    /// The authority's state has changed.
    pub(crate) fn review(&mut self, replica: &Replica, clock: Timestamp) {
        if let Some((kit, clerk)) = &mut self.staff
            && let Some(duties) = replica.look(Authority::NAME, |v| Duties::read(v, kit, clock))
        {
            clerk.handle_duties(duties);
        }
        if self.storefront.is_none() {
            let read =
                replica.look(Authority::NAME, |v| Storefront::read(v, self.host.node, clock));
            self.storefront = read.flatten().filter(|front| front.origin(CLUSTER).is_ok());
        }
        let mut settled = Vec::new();
        for (due, chore) in &self.chores {
            if let Chore::Reply(post, Reply { unsettled: Some((shown, origin)), .. }) = chore {
                let reply =
                    replica.look(Authority::NAME, |v| front::settled(v, *shown, origin, clock));
                settled.extend(reply.flatten().map(|reply| (*due, post.clone(), reply)));
            }
        }
        for (due, post, reply) in settled {
            self.chores.remove(&due);
            self.set(Instant::default(), Chore::Reply(post, reply));
        }
    }

    fn set(&mut self, due: Instant, chore: Chore) {
        self.chores_set += 1;
        self.chores.insert((due, self.chores_set), chore);
    }

    /// Returns when it wants its next turn.
    pub(crate) fn turn(
        &mut self,
        replica: Option<&Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        self.storefront.take_if(|_| replica.is_none());
        for letter in std::mem::take(&mut scene.inbox) {
            match letter {
                Letter::Post(post) => self.receive(post, replica, scene),
                Letter::Overheard(post) => {
                    let call = self.corruption.as_ref().and_then(|it| it.get_in_first(post));
                    call.into_iter().for_each(|call| self.call(call, scene));
                }
                Letter::Answer { .. } => {}
            }
        }
        if replica.is_none() {
            return Ok(None);
        }
        while let Some(due) =
            self.chores.first_entry().filter(|due| due.key().0 <= scene.now.instant)
        {
            let chore = due.remove();
            self.do_chore(chore, scene);
        }
        self.begin_tasks(scene)?;
        for (purpose, ending) in self.line.advance::<Authority>(scene.now, scene.checker)? {
            self.finish(purpose, ending, scene)?;
        }
        Ok(self
            .chores
            .keys()
            .next()
            .map(|due| due.0)
            .into_iter()
            .chain(self.line.poll_timeout())
            .min())
    }

    fn begin_tasks(&mut self, scene: &mut Scene<'_>) -> Verdict {
        self.tell_clerk(|clerk| while clerk.poll_over().is_some() {});
        while let Some((kit, clerk)) = &mut self.staff
            && let Some((id, task)) = clerk.poll_task()
        {
            let observation = match task {
                Task::Compute(computation) => {
                    computation.run().ok_or("a clerk set no challenge")?
                }
                Task::Validate(number, probe) => {
                    kit.report(number, scene.web.look(self.host.node, &probe))
                }
            };
            let Some(corruption) = &mut self.corruption else {
                if let Observation::Share { job, share } = &observation {
                    scene.checker.certificates.check_share(kit, *job, share)?;
                }
                let due = scene.now.instant + up_to(&mut self.rng, WORK);
                self.set(due, Chore::Observe(id, observation.into()));
                continue;
            };
            clerk.handle_computed(id);
            let (twisted, overreach) =
                (corruption.twist(&kit.notary, observation), corruption.overreach());
            if let Some((delay, observation)) = twisted {
                self.set(scene.now.instant + delay, Chore::Observe(id, observation.into()));
            }
            overreach.into_iter().for_each(|call| self.call((call, Purpose::Overreach), scene));
        }
        Ok(())
    }

    fn do_chore(&mut self, chore: Chore, scene: &mut Scene<'_>) {
        match chore {
            Chore::Observe(id, observation) => {
                self.tell_clerk(|clerk| clerk.handle_computed(id));
                let request = addressed(&Request::Node(FromNode::Observe(*observation)), None);
                self.call((request, Purpose::Duty(id)), scene);
            }
            Chore::Retry(id) => self.tell_clerk(|clerk| clerk.handle_failed(id)),
            Chore::Relay(post) => {
                let tampered = self.corruption.as_mut().and_then(|it| it.tamper(&post));
                let call = tampered.unwrap_or_else(|| (post.relayed(), Purpose::Relay(post)));
                self.call(call, scene);
            }
            Chore::Reply(post, reply) => self.answer(&post, Some(reply), scene),
        }
    }

    fn call(&mut self, (request, purpose): (Bytes, Purpose), scene: &Scene<'_>) {
        let patience = millis(&mut self.rng, if scene.stormy { &[100, 1000] } else { &[10_000] });
        self.line.call(scene.now, request, patience, purpose);
    }

    fn receive(&mut self, post: Post, replica: Option<&Replica>, scene: &mut Scene<'_>) {
        let (jws, clock) = (Jws::parse(&post.body).ok(), scene.now.clock);
        let replica = replica.filter(|_| self.storefront.is_some());
        let check = |(replica, jws): (&Replica, Jws)| {
            replica.look(Authority::NAME, |view| front::check_fresh(view, &jws, clock))
        };
        match replica.zip(jws).and_then(check) {
            Some(Ok(())) => {
                // The adversary rules the network, so it can hold an honest node's call back.
                let lead = Corruption::lead(scene.plan).filter(|_| self.corruption.is_none());
                for desk in scene.desks.clone().filter(|_| lead.is_some()) {
                    scene.outbox.push((desk, Letter::Overheard(post.clone())));
                }
                self.set(scene.now.instant + lead.unwrap_or_default(), Chore::Relay(post));
            }
            Some(Err(problem)) => self.answer(&post, Some(problem.into()), scene),
            None => self.answer(&post, None, scene),
        }
    }

    fn answer(&mut self, post: &Post, reply: Option<Reply>, scene: &mut Scene<'_>) {
        let random = self.rng.u128(..).to_le_bytes();
        let nonce = self.storefront.as_ref().map(|front| front.nonce(scene.now.clock, random));
        scene.outbox.push((post.from, Letter::Answer { number: post.number, reply, nonce }));
    }

    fn finish(
        &mut self,
        purpose: Purpose,
        ending: Ending<Response>,
        scene: &mut Scene<'_>,
    ) -> Verdict {
        let (node, is_honest) = (self.host.node, self.corruption.is_none());
        let reply = match &ending {
            Some(Ok(Response::Acme(reply))) => Some(reply.clone()),
            _ => None,
        };
        let success = reply.as_ref().filter(|reply| reply.status < 400);
        if let (Purpose::Relay(post) | Purpose::FrontRun(post), Some(reply)) = (&purpose, success) {
            scene.checker.certificates.check_relayed(&post.body, reply)?;
        }
        match (purpose, ending) {
            (Purpose::Tamper(_), _) if success.is_some() => {
                return Err(format!("a request that node {node} tampered with was served"));
            }
            (Purpose::Overreach, Some(Ok(response))) => {
                return Err(format!("node {node} asked what no node may, and got {response:?}"));
            }
            (Purpose::Duty(id), None | Some(Err(_))) if is_honest => {
                self.set(scene.now.instant + RETRY, Chore::Retry(id));
            }
            (Purpose::Relay(post) | Purpose::Tamper(post), _) => match reply {
                Some(reply) if is_honest && reply.unsettled.is_some() => {
                    self.set(scene.now.instant + HOLD, Chore::Reply(post, reply));
                }
                reply => self.answer(&post, reply, scene),
            },
            _ => {}
        }
        Ok(())
    }
}

impl Post {
    /// As a node puts it to the cluster.
    pub(crate) fn relayed(&self) -> Bytes {
        let (path, body) = (self.path.clone(), self.body.clone());
        addressed(&Request::Node(FromNode::Acme { path, body }), None)
    }
}
