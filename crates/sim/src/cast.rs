//! Who is in a world as it begins: the machines with their keys, the users, and the plan's other parties.

use std::time::Duration;

use quorate_crypto::{Digest, Entropy, SecretKey};
use quorate_protocol::{Dealing, credential};
use quorate_replica::{Credential, Genesis, Role, cluster::Keyring};

use crate::{
    adversary::{HostileClient, Kind},
    authority::founding,
    exchange,
    machine::{Host, Machine},
    membership,
    plan::Plan,
    trace::{Narrator, Trace},
    user::User,
    world::World,
};

impl<'a> World<'a> {
    /// The nodes' keys, and two administrators'.
    pub(crate) fn deal(plan: &Plan) -> (Dealing, [SecretKey; 2]) {
        let mut entropy =
            Entropy::from_seed(Digest::of("quorate/1 simulated keys", &plan.seed.to_le_bytes()).0);
        let deal = if plan.real_signatures { Dealing::new } else { Dealing::pretend };
        let dealing = deal(plan.quorums, &mut entropy);
        let dealing = if plan.has_dealer { dealing } else { membership::without_dealer(dealing) };
        let scheme = dealing.members.scheme();
        (dealing, [(); 2].map(|()| SecretKey::generate(&mut entropy).under(scheme)))
    }

    fn genesis(plan: &Plan, dealing: &Dealing, [key, other]: &[SecretKey; 2]) -> Genesis {
        let mut genesis = Genesis { rules: plan.rules, ..Genesis::administered_by(key.public()) };
        let role = Role::Administrator;
        genesis.credentials.push(Credential { key: other.public(), name: "other".into(), role });
        let nodes = dealing.keys.iter().filter(|_| plan.has_offices());
        genesis
            .credentials
            .extend(nodes.map(|it| Credential::of_node(it.id, credential(&it.key).public())));
        genesis
    }

    pub(crate) fn new(plan: Plan, narrator: Narrator<'a>) -> Self {
        let (dealing, administrators) = Self::deal(&plan);
        let mut genesis = Self::genesis(&plan, &dealing, &administrators);
        let founded = founding::found(&plan, &dealing, &mut genesis);
        let arbiter = exchange::found(&plan, &mut genesis);
        let mut keyrings = Vec::from_iter(dealing.keys.iter().cloned().map(Keyring::dealt));
        for (index, keyring) in keyrings.iter_mut().enumerate() {
            let rsa = &mut keyring.shares.as_mut().expect("they were dealt").rsa;
            rsa.extend(founded.iter().flat_map(|it| it.held[index].clone()));
            let dealt = arbiter.iter().filter(|_| plan.has_dealer);
            rsa.extend(dealt.map(|(key, shares)| (key.sharing(), shares[index].clone())));
        }

        let mut world = Self::empty(plan, &dealing, Duration::ZERO, Trace::new(narrator));
        world.build_machines(keyrings, &genesis);
        world.gather_users(&administrators, 0);
        if let Some(arbiter) = arbiter.clone().filter(|_| world.plan.changes > 0) {
            let last_node = world.plan.quorums.nodes() as u16;
            world.gather_membership(arbiter, &administrators, last_node);
        }
        founded.inspect(|founded| world.gather_authority(founded, &administrators[0]));
        arbiter.inspect(|(key, _)| world.gather_exchanges(key, &administrators[0]));
        world.gather_groups(&administrators[0]);
        world.gather_hosting(&administrators[0]);
        world.gather_operations(administrators);
        world
    }

    pub(crate) fn build_machines(&mut self, keyrings: Vec<Keyring>, genesis: &Genesis) {
        let Self { plan, members, rng, machines, adversaries, .. } = self;
        for keyring in keyrings {
            let (node, kind) = (keyring.id, plan.traitors.get(&keyring.id));
            let twin = (kind == Some(&Kind::Twins)).then_some(Host { node, is_twin: true });
            for host in [node.into()].into_iter().chain(twin) {
                machines.insert(host, Machine::new(plan, members, keyring.clone(), genesis, rng));
                adversaries.extend(kind.map(|kind| (host, kind.hire(host, plan, rng))));
            }
        }
    }

    /// Their idempotency keys come from their names.
    pub(crate) fn gather_users(&mut self, [key, other]: &[SecretKey; 2], first_name: usize) {
        let Self { plan, members, rng, .. } = self;
        let user = |name| User::new(name, members, key.clone(), plan, rng.fork());
        self.users = (first_name..).take(plan.users).map(user).collect();
        let hostile_key = if plan.seed.is_multiple_of(2) { key } else { other };
        self.hostile_client =
            plan.hostile_client.then(|| HostileClient::new(members, hostile_key, plan.is_sealed));
    }
}
