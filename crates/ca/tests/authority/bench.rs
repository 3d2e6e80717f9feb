//! An authority whose nodes' clerks work only when the test lets them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, LazyLock},
};

use quorate_ca::{
    AuditEntry, Endpoint, Site,
    acme::Kind,
    clerk::{self, Clerk, Duties, Kit, Task},
    founding,
    front::Storefront,
    policy::Policy,
};
use quorate_crypto::{Entropy, SecretKey, rsa::SafePrime};
use quorate_protocol::{Dealing, Notary, Quorums, Timestamp};
use quorate_replica::{
    Context, Credential, Reply, Role, Sandbox, Service, Services, View, wire::Outcome,
};

use super::{format::Tape, *};

type Primes = LazyLock<[SafePrime; 4]>;

static SMALL: Primes = LazyLock::new(|| primes(include_str!("../../../crypto/primes/256.txt")));
static LARGE: Primes = LazyLock::new(|| primes(include_str!("../../../crypto/primes/1024.txt")));

fn primes(file: &str) -> [SafePrime; 4] {
    let mut lines = file.lines().filter(|line| !line.starts_with('#'));
    std::array::from_fn(|_| lines.next().unwrap().parse().unwrap())
}

/// Another service of the same cluster.
pub(crate) struct Bystander;

impl Service for Bystander {
    const NAME: &'static str = "bystander";
    type Request = ();
    type Response = ();

    fn execute(&self, _: &mut Context<'_>, (): ()) -> Result<Reply<()>, Refusal> {
        Ok(Reply::now(()))
    }
}

pub(crate) struct Node {
    pub(crate) credential: SecretKey,
    pub(crate) kit: Arc<Kit>,
    pub(crate) is_up: bool,
    clerk: Clerk,
}

/// A request that may not have been answered yet.
pub(crate) struct Pending(Outcome);

pub(crate) struct Bench {
    pub(crate) sandbox: Sandbox,
    nodes: BTreeMap<u16, Node>,
    entropy: Entropy,
    /// All that the clerks have done since the nodes got their certificates.
    pub(crate) done: Vec<(u16, DutyId)>,
    /// The key authorizations that a node finds if it looks.
    pub(crate) published: BTreeSet<String>,
    /// The node that ACME clients talk to.
    pub(crate) via: u16,
    pub(crate) tape: Option<Tape>,
}

impl Bench {
    /// Four nodes, with keys that are quick and too short for anything to accept.
    pub(crate) fn new() -> Self {
        Self::unstarted(4).started()
    }

    pub(crate) fn with_real_keys() -> Self {
        Self::found(4, &LARGE).started()
    }

    /// No clerk has done anything yet.
    pub(crate) fn unstarted(nodes: u16) -> Self {
        Self::found(nodes, &SMALL)
    }

    pub(crate) fn started(mut self) -> Self {
        self.settle();
        self.done.clear();
        self
    }

    fn found(count: u16, primes: &[SafePrime; 4]) -> Self {
        let mut entropy = Entropy::from_seed([7; 32]);
        let quorums = Quorums::strongest(count.into(), None, None).unwrap();
        let Dealing { members, keys } = Dealing::new(quorums, &mut entropy);
        let (policy, now) = (Policy::for_development(), Sandbox::new(Services::default()).time());
        let founded = founding::found("Test", &policy, primes, quorums, now, &mut entropy).unwrap();
        let endpoint = |id| (id, Endpoint::parse(&format!("n{id}.ca.test"), 8443).unwrap());
        let site = Site { external: None, nodes: members.ids().map(endpoint).collect() };

        let mut nodes = BTreeMap::new();
        for (keys, shares) in keys.into_iter().zip(founded.shares) {
            let shares = shares.checked(keys.id, &founded.endowments).unwrap();
            let (id, credential) = (keys.id.0, clerk::credential(&keys.key));
            let notary = Notary::new(members.clone(), keys);
            let kit = Arc::new(Kit { notary, shares, site: site.clone(), lies: false });
            let clerk = Clerk::new(kit.clone(), Entropy::from_seed(entropy.bytes()));
            nodes.insert(id, Node { credential, kit, is_up: true, clerk });
        }
        let services = Services::default().with(Authority).with(Bystander);
        let sandbox = Sandbox::among(&members, services, |genesis| {
            genesis.endowments = founded.endowments;
            genesis.credentials.extend(nodes.iter().map(|(id, node)| Credential {
                key: node.credential.public(),
                name: format!("node-{id}"),
                role: Role::Node(NodeId(*id)),
            }));
        });
        let (done, published) = (Vec::new(), BTreeSet::new());
        Self { sandbox, nodes, entropy, done, published, via: 1, tape: None }
    }

    pub(crate) fn node(&mut self, id: u16) -> &mut Node {
        self.nodes.get_mut(&id).unwrap()
    }

    /// Gives a node a new clerk, which remembers nothing, and perhaps other files.
    pub(crate) fn restart(&mut self, id: u16, adjust: impl FnOnce(&mut Kit)) {
        let entropy = Entropy::from_seed(self.entropy.bytes());
        let node = self.node(id);
        let Kit { notary, shares, site, lies } = &*node.kit;
        let (notary, shares, site) = (notary.clone(), shares.clone(), site.clone());
        let mut kit = Kit { notary, shares, site, lies: *lies };
        adjust(&mut kit);
        node.kit = Arc::new(kit);
        node.clerk = Clerk::new(node.kit.clone(), entropy);
    }

    pub(crate) fn corrupt(&mut self, id: u16) {
        self.restart(id, |kit| kit.lies = true);
    }

    /// What a node would report of those of its present duties that are wanted.
    pub(crate) fn prepare(&mut self, id: u16, wanted: fn(DutyId) -> bool) -> Vec<Observation> {
        self.sandbox.advance(Duration::ZERO);
        let Node { kit, clerk, .. } = self.nodes.get_mut(&id).unwrap();
        let view = self.sandbox.view::<Authority>();
        clerk.handle_duties(Duties::read(view, kit, self.sandbox.time()));
        let (mut observations, mut skipped) = (Vec::new(), Vec::new());
        while let Some((duty, task)) = clerk.poll_task() {
            clerk.handle_computed(duty);
            if !wanted(duty) {
                skipped.push(duty);
                continue;
            }
            self.done.push((id, duty));
            observations.push(match task {
                Task::Compute(computation) => computation.run().unwrap(),
                Task::Validate(number, probe) => {
                    let is_met = self.published.contains(&probe.key_authorization);
                    let absent = Kind::Connection.problem("nothing is published");
                    kit.report(number, is_met.then_some(()).ok_or(absent))
                }
            });
        }
        skipped.into_iter().for_each(|duty| clerk.handle_failed(duty));
        observations
    }

    /// Has these nodes do the wanted duties, in this order, until there are none left.
    pub(crate) fn work(&mut self, ids: &[u16], wanted: fn(DutyId) -> bool) {
        for _ in 0..1000 {
            let before = self.done.len();
            for id in ids {
                for observation in self.prepare(*id, wanted) {
                    self.observe(*id, observation).unwrap();
                }
            }
            if self.done.len() == before {
                return;
            }
        }
        panic!("the clerks never come to rest");
    }

    pub(crate) fn settle(&mut self) {
        let up = self.nodes.iter().filter(|(_, node)| node.is_up).map(|(id, _)| *id);
        self.work(&up.collect::<Vec<_>>(), |_| true);
    }

    /// The clerks work only at its end.
    pub(crate) fn pass(&mut self, time: Duration) {
        self.sandbox.advance(time);
        self.settle();
    }

    /// How often one node has done such a duty.
    pub(crate) fn count(&self, id: u16, wanted: fn(DutyId) -> bool) -> usize {
        self.done.iter().filter(|(node, duty)| *node == id && wanted(*duty)).count()
    }

    fn run(&mut self, node: Option<u16>, request: &Request) -> Pending {
        let outcome = match node {
            Some(id) => self.sandbox.run_as::<Authority>(&self.nodes[&id].credential, request),
            None => self.sandbox.run::<Authority>(request),
        };
        if let Some(tape) = &mut self.tape {
            tape.note_call(request, self.sandbox.view::<Authority>());
        }
        Pending(outcome)
    }

    /// As the administrator.
    pub(crate) fn begin(&mut self, request: &Request) -> Pending {
        self.run(None, request)
    }

    pub(crate) fn result(&mut self, pending: &Pending) -> Option<Result<Response, Refusal>> {
        let result = match &pending.0 {
            Outcome::Done(bytes) => Ok(codec::decode(bytes).unwrap()),
            Outcome::Refused(refusal) => Err((**refusal).clone()),
            Outcome::Later { ticket, .. } => self.sandbox.answer::<Authority>(*ticket)?,
            Outcome::Again => unreachable!("a request has a block to itself"),
        };
        if let (Some(tape), Ok(response)) = (&mut self.tape, &result) {
            tape.note_response(response);
        }
        Some(match result {
            Ok(Response::Refused(refusal)) => Err(refusal),
            result => result,
        })
    }

    #[track_caller]
    pub(crate) fn finish(&mut self, pending: &Pending) -> Result<Response, Refusal> {
        self.settle();
        self.result(pending).expect("the request is answered")
    }

    #[track_caller]
    pub(crate) fn call(&mut self, request: &Request) -> Result<Response, Refusal> {
        let pending = self.begin(request);
        self.finish(&pending)
    }

    pub(crate) fn call_as(&mut self, id: u16, request: &Request) -> Result<Response, Refusal> {
        let pending = self.run(Some(id), request);
        self.result(&pending).unwrap()
    }

    pub(crate) fn observe(&mut self, id: u16, seen: Observation) -> Result<Response, Refusal> {
        self.call_as(id, &Request::Node(FromNode::Observe(seen)))
    }

    #[track_caller]
    pub(crate) fn issue(&mut self, seed: u32, list: &[&str]) -> Serial {
        certified(self.call(&issue(seed, list))).record.serial
    }

    #[track_caller]
    pub(crate) fn valid(&mut self, selector: Selector) -> Vec<Serial> {
        serials(self.call(&retrieve(selector)))
    }

    pub(crate) fn record(&mut self, serial: Serial) -> Record {
        self.search(Search::default().text(&serial.to_string())).remove(0)
    }

    pub(crate) fn search(&mut self, search: Search) -> Vec<Record> {
        let response = self.call(&Request::Search { search, after: 0 }).unwrap();
        let Response::Records(page) = response else { unreachable!() };
        page.items
    }

    pub(crate) fn audit(&mut self, act: Act) -> Vec<AuditEntry> {
        let response = self.call(&Request::Audit { after: 0 }).unwrap();
        let Response::Audit(page) = response else { unreachable!() };
        page.items.into_iter().filter(|entry| entry.act == act).collect()
    }

    /// The development policy, but for these keys.
    pub(crate) fn set_policy(&mut self, changes: Value) -> Result<Response, Refusal> {
        let mut policy: Value = Policy::for_development().to_json().parse().unwrap();
        policy.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self.call(&Request::SetPolicy(policy.to_string()))
    }

    pub(crate) fn view(&self) -> View<'_> {
        self.sandbox.view::<Authority>()
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.sandbox.time()
    }

    pub(crate) fn storefront(&self, id: u16) -> Storefront {
        Storefront::read(self.view(), NodeId(id), self.now()).unwrap()
    }

    pub(crate) fn nonce(&mut self) -> String {
        let random = *self.entropy.bytes().first_chunk().unwrap();
        self.storefront(self.via).nonce(self.now(), random)
    }

    /// How many rows each table has, by its first byte.
    pub(crate) fn rows(&self) -> BTreeMap<u8, usize> {
        let mut rows = BTreeMap::new();
        self.view().scan(&[], &[]).for_each(|(key, _)| *rows.entry(key[0]).or_default() += 1);
        rows
    }
}

pub(crate) fn is_toss(duty: DutyId) -> bool {
    matches!(duty, DutyId::Toss(_))
}

pub(crate) fn is_share(duty: DutyId) -> bool {
    matches!(duty, DutyId::Sign(_))
}

pub(crate) fn is_proof(duty: DutyId) -> bool {
    matches!(duty, DutyId::Prove(_))
}
