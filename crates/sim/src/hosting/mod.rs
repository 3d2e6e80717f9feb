//! Hosted services in a run: each node's real agent in an `office`, pretended `server`s, and one
//! `gateway` with the real jury, which also judges the `history` that the replies show. An `operator`
//! changes the services meanwhile.
//!
//! The service `front` calls the service `back`, which may call it back. Each has a style of its own.

mod gateway;
mod history;
mod office;
mod operator;
mod server;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, VecDeque},
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use fastrand::Rng;
use gateway::Gateway;
use office::Office;
use quorate_crypto::SecretKey;
use quorate_hosting::Details;
use quorate_protocol::{Instant, NodeId, Quorums};
use quorate_replica::Service;
use quorate_services::hosting::{Hosting, Rules, Spec, Style};
use quorate_wire::Hooks;

use crate::{line::Line, machine::Host, plan::pick, world::World};

const FRONT: &str = "front";
const BACK: &str = "back";
/// How often an office or the gateway looks for news.
const LOOK_GAP: Duration = Duration::from_millis(10);

/// What a run hosts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Programme {
    pub(crate) front: Style,
    pub(crate) back: Option<Style>,
    pub(crate) has_images: bool,
    /// The chance that a request kills a copy, in hundredths.
    pub(crate) deaths: u32,
    /// One request kills every copy that runs it.
    pub(crate) has_poison: bool,
    /// An operator changes the services while they run.
    pub(crate) is_meddled: bool,
}

impl Programme {
    pub(crate) fn draw(rng: &mut Rng) -> Self {
        // Copies lie only where both services vote, and `passive` has the most steps to die at.
        let (all, voting) = (&Style::ALL[..], &[Style::Voting, Style::Lazy][..]);
        let styles = pick(rng, &[all, all, all, voting, voting, &[Style::Passive]]);
        Self {
            front: pick(rng, styles),
            back: rng.bool().then(|| pick(rng, styles)),
            has_images: rng.u32(..4) > 0,
            deaths: pick(rng, &[0, 5, 25]),
            has_poison: rng.u32(..4) == 0,
            is_meddled: rng.bool(),
        }
    }

    fn styles(self) -> impl Iterator<Item = (&'static str, Style)> {
        self.back.map(|style| (BACK, style)).into_iter().chain([(FRONT, self.front)])
    }

    fn spec(self, name: &str, style: Style, quorums: Quorums) -> Spec {
        let most = (quorums.nodes() - 1) / 2;
        let wrong = if style.votes() { quorums.byzantine().max(1).min(most) } else { 0 };
        let rules = Rules {
            style,
            wrong: wrong.try_into().expect("clusters are small"),
            crashes: (!style.votes() && most > 0).into(),
            copies: 0,
            has_images: self.has_images || style == Style::Passive,
            snapshot_ms: 500,
            timeout_ms: 2000,
            deadline_ms: 3000,
        };
        let (get_delta, set_delta) = (Some("get".into()), Some("set".into()));
        let hooks = Hooks { get_delta, set_delta, ..Hooks::default() };
        let details = Details { hooks, ..Details::default() }.to_json();
        let calls =
            self.back.iter().map(|_| if name == FRONT { BACK } else { FRONT }.into()).collect();
        Spec { name: name.into(), rules, calls, details, ..Spec::default() }
    }
}

/// The gateway's link to one node's agent.
#[derive(Default)]
struct Wire {
    /// Goes up whenever the link breaks.
    number: u64,
    to_agent: VecDeque<Bytes>,
    to_gateway: VecDeque<Bytes>,
}

/// What the offices and the gateway share.
#[derive(Default)]
struct Site {
    wires: BTreeMap<Host, Wire>,
    /// When each node last ran. The others have no link to one that has not for a while.
    seen: BTreeMap<NodeId, Instant>,
    /// The nodes whose copies give wrong replies and images.
    wrong: BTreeSet<NodeId>,
}

type Shared = Rc<RefCell<Site>>;

impl World<'_> {
    pub(crate) fn gather_hosting(&mut self, administrator: &SecretKey) {
        let Some(programme) = self.plan.hosting else { return };
        let (site, plan) = (Shared::default(), &self.plan);
        // Only voting resists a corrupt node, so otherwise they get no copies.
        let votes = programme.styles().all(|(_, style)| style.votes());
        let can_spare =
            plan.traitors.is_empty() && plan.doomed.is_empty() && plan.quorums.nodes() > 2;
        let wrong = plan.traitors.keys().copied().chain(can_spare.then_some(NodeId(1)));
        site.borrow_mut().wrong = wrong.filter(|_| votes).collect();
        let fate = server::Fate::new(programme, self.rng.fork());
        for host in self.hosts() {
            if votes || !self.plan.traitors.contains_key(&host.node) {
                let office = Office::new(host, self.node_line(host), &site, &fate, self.rng.fork());
                self.admit_guest(office);
            }
        }
        let line = Line::new(&self.members, administrator.clone(), &mut self.rng);
        let line = line.following_answers(&self.members).following(&self.members, Hosting::NAME);
        let specs =
            programme.styles().map(|(name, style)| programme.spec(name, style, self.plan.quorums));
        let gateway = Gateway::new(line, specs.collect(), site, fate, self.rng.fork());
        self.admit_guest(gateway);
    }
}
