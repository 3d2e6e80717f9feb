//! The certificate authority in a run: those who work for it, and those who ask it for things.
//!
//! Each host has a `desk`, with its real clerk and its ACME port. An `orderer` is an ACME client,
//! honest or an impostor, and a `caller` uses the authority's own operations. Desks and callers are
//! users of the cluster like any other, each with a `line` to every node. Orderers send letters to
//! desks over the same unreliable network, and put what challenges ask for on the `web`.

pub(crate) mod caller;
pub(crate) mod desk;
pub(crate) mod founding;
pub(crate) mod orderer;
pub(crate) mod web;

use bytes::Bytes;
use caller::Caller;
use desk::Desk;
use fastrand::Rng;
use founding::Founded;
use orderer::Orderer;
use quorate_ca::{Authority, Request, acme::Reply};
use quorate_crypto::SecretKey;
use quorate_pki::{KeyType, Name, PrivateKey};
use quorate_protocol::NodeId;
use quorate_replica::{Replica, Service};
use web::Web;

use crate::{
    adversary::Vice,
    checker::{Verdict, books::Books},
    line::{self, Line},
    machine::Host,
    parties::{Party, Scene},
    world::World,
};

/// What a run asks of the authority, and what stands in the way.
#[derive(Clone, Debug, Default)]
pub(crate) struct Docket {
    /// The most rounds of the honest ACME client, of the impostor and of the caller.
    pub(crate) orders: u32,
    pub(crate) impostures: u32,
    pub(crate) calls: u32,
    /// What every traitor's desk does.
    pub(crate) vices: Vec<Vice>,
    /// A node from which the web cannot be reached.
    pub(crate) blind: Option<NodeId>,
}

impl Docket {
    pub(crate) fn draw(nodes: usize, rng: &mut Rng) -> Self {
        // One blind node is survived wherever one faulty node is.
        let blind = rng.choice((1..).take(nodes).map(NodeId).collect::<Vec<_>>());
        let blind = blind.filter(|_| nodes > 1 && rng.u32(..3) == 0);
        Self { orders: 2, impostures: 1, calls: 2, vices: Vice::draw(rng), blind }
    }
}

/// An HTTP request from the party `from`. With no body, it only asks for a nonce.
#[derive(Clone, Debug)]
pub(crate) struct Post {
    pub(crate) from: usize,
    pub(crate) number: u64,
    pub(crate) path: String,
    pub(crate) body: Bytes,
}

#[derive(Clone, Debug)]
pub(crate) enum Letter {
    Post(Post),
    /// An honest node is about to relay this.
    Overheard(Post),
    /// With neither a reply nor a nonce, the connection was refused or broke.
    Answer {
        number: u64,
        reply: Option<Reply>,
        nonce: Option<String>,
    },
}

/// How many times an applicant goes through its business.
pub(crate) struct Rounds {
    begun: u32,
    most: u32,
}

impl Rounds {
    fn are_left(&self) -> bool {
        self.begun < self.most
    }

    pub(crate) fn wind_down(&mut self) {
        self.most = self.most.min(self.begun.max(1));
    }
}

/// A request to the authority, as a bundle has it.
pub(crate) fn addressed(request: &Request, caller: Option<&str>) -> Bytes {
    line::addressed::<Authority>(request, caller)
}

/// Ed25519 signs the same way every time, so a seed still repeats.
pub(crate) fn some_key(rng: &mut Rng) -> PrivateKey {
    let seed = std::array::from_fn(|_| rng.u8(..));
    PrivateKey::from_seed(KeyType::Ed25519, &seed).expect("any seed makes an Ed25519 key")
}

/// A certificate request, in DER.
pub(crate) fn request_for(key: &PrivateKey, names: &[impl AsRef<str>]) -> Vec<u8> {
    let names: Vec<Name> = names.iter().map(|name| Name::Dns(name.as_ref().into())).collect();
    key.request(&names).expect("the names are well formed")
}

impl World<'_> {
    pub(crate) fn gather_authority(&mut self, founded: &Founded, administrator: &SecretKey) {
        let Some(docket) = self.plan.authority.clone() else { return };
        self.checker.certificates.found(&founded.keys, &founded.shares, &self.plan);
        let (desks, mut all) = (self.hosts(), Vec::new());
        for host in &desks {
            let desk = Desk::new(*host, self.node_line(*host), &self.plan, self.rng.fork());
            all.push(Party::Desk(desk.into()));
        }
        let line = Line::new(&self.members, administrator.clone(), &mut self.rng);
        let caller = Caller::new(line.following_answers(&self.members), &docket, self.rng.fork());
        all.push(Party::Caller(caller.into()));
        for (rounds, is_impostor) in [(docket.orders, false), (docket.impostures, true)] {
            all.push(Party::Orderer(Orderer::new(rounds, is_impostor, self.rng.fork()).into()));
        }
        self.parties.desks = self.parties.count()..self.parties.count() + desks.len();
        self.parties.web = Web::hidden_from(docket.blind);
        all.into_iter().for_each(|party| self.admit_party(party));
    }

    /// If the authority's state has changed on a host, shows it to the checker and then to the desk.
    pub(crate) fn review_duties(&mut self, host: Host, has_booted: bool) -> Verdict {
        let Some((party, desk)) = self.parties.desk(host) else { return Ok(()) };
        let machine = self.machines.get_mut(&host).expect("a member");
        let clock = machine.now(self.time).clock;
        let Some(replica) = &mut machine.replica else { return Ok(()) };
        let kit = desk.restaff(replica);
        if !replica.take_changed(Authority::NAME) && !has_booted && kit.is_none() {
            return Ok(());
        }
        // A port's key is retired with its node's.
        let retired = 0..=self.plan.changes;
        for key in kit.iter().flat_map(|kit| retired.clone().map(|it| kit.port_key(it))) {
            for name in [&founding::host_of(host.node), founding::CLUSTER] {
                self.checker.certificates.entitle(&key, name);
            }
        }
        if !self.plan.traitors.contains_key(&host.node)
            && let Some(books) = replica.look(Authority::NAME, Books::read)
        {
            self.checker.certificates.check_books(host.node, books)?;
        }
        desk.review(replica, clock);
        self.wake_party(party);
        Ok(())
    }

    pub(crate) fn honest_replicas(&self) -> impl Iterator<Item = (NodeId, &Replica)> {
        let replica = |node: NodeId| Some((node, self.machines[&node.into()].replica.as_ref()?));
        self.honest_statuses().filter_map(move |it| replica(it.0))
    }

    /// What some honest node that is up has yet to finish, or to hold.
    pub(crate) fn loose_end(&self) -> Option<String> {
        self.plan.authority.as_ref()?;
        self.honest_replicas().find_map(|(node, replica)| {
            let look =
                replica.look(Authority::NAME, |v| self.checker.certificates.loose_end(v, node));
            look.unwrap_or(Some("cannot be read".into())).map(|what| format!("node {node} {what}"))
        })
    }

    /// The honest nodes hold one state by now, so one of them stands for all.
    pub(crate) fn audit_authority(&mut self) -> Verdict {
        if self.plan.authority.is_none() {
            return Ok(());
        }
        let audited = self.honest_replicas().find_map(|(_, replica)| {
            replica.look(Authority::NAME, |view| self.checker.certificates.audit(view))
        });
        let audited = audited.ok_or("no honest node's state can be read")?;
        let counts = &mut self.checker.counts;
        (counts.certificates, counts.revocations) = audited?;
        Ok(())
    }
}
