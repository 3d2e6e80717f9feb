//! Serving clients: admitting their bundles, and getting answers, events and status back to them.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use quorate_crypto::PublicKey;
use quorate_protocol::{
    Bundle, Instant, NodeId, Offence, SessionKey, Timestamp,
    ordering::{Admission, Epoch},
};

use super::{
    ClientId, Output, Replica,
    intake::{Door, Source},
    polls::{Polls, Stretch},
};
use crate::{
    Credential, Role,
    checkpoint::transfer,
    execution::{Executed, sessions},
    wire::{Condition, HOSTING_SERVICE, NodeStatus, ToClient, ToNode},
};

/// How many of a link's latest bundles are answered unasked. For an older one it asks again.
const MAX_ROUTES: usize = 512;
/// What waits at a peer must be able to wait here, though its session has just ended. Otherwise a
/// client could have the leader blamed for it. Ordering such a bundle does nothing.
const FORWARD_MARGIN: Duration = Duration::from_secs(60);
/// After each look at the polls they rest in proportion, or many would be looked at for every block.
const POLLS_A_MILLISECOND: u32 = 50;
/// How long a client's report of a wrong reply is passed on.
const HEARSAY_LIFE: Duration = Duration::from_secs(10 * 60);

#[derive(Debug)]
struct Link {
    key: PublicKey,
    polls: Polls,
    /// The routes that it has made, oldest first. Some are gone already.
    routes: VecDeque<(SessionKey, u64)>,
}

/// Where a session's answers go, until the one with this number has gone.
#[derive(Debug, PartialEq, Eq)]
struct Route {
    client: ClientId,
    number: u64,
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    links: BTreeMap<ClientId, Link>,
    routes: BTreeMap<SessionKey, Route>,
    /// Checking a signature costs more than sending one, so these peers pass on no more bundles.
    forgers: BTreeSet<NodeId>,
    hearsay: BTreeMap<NodeId, (String, Instant)>,
    /// Some link may have a poll to serve.
    polls_due: Option<Instant>,
    /// They are not served again before this.
    polls_rest_until: Instant,
}

impl Clients {
    fn route(&mut self, client: ClientId, session: SessionKey, number: u64) {
        let Some(link) = self.links.get_mut(&client) else { return };
        if self.routes.insert(session, Route { client, number }) != Some(Route { client, number }) {
            link.routes.push_back((session, number));
        }
        if link.routes.len() > MAX_ROUTES
            && let Some(oldest) = link.routes.pop_front()
        {
            self.unroute(client, oldest);
        }
    }

    fn unroute(&mut self, client: ClientId, (session, number): (SessionKey, u64)) {
        if self.routes.get(&session) == Some(&Route { client, number }) {
            self.routes.remove(&session);
        }
    }

    pub(super) fn all(&self) -> Vec<ClientId> {
        self.links.keys().copied().collect()
    }

    pub(super) fn wake_polls(&mut self, has_grown: impl Fn(&str) -> bool) {
        self.links.values_mut().for_each(|link| link.polls.wake(&has_grown));
        self.polls_due = Some(Instant::default());
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.polls_due.map(|due| due.max(self.polls_rest_until))
    }
}

impl Replica {
    /// Who may open a link as a client.
    pub fn credentials(&self) -> Vec<Credential> {
        Credential::read_all(self.executor.state())
    }

    /// `key` is the one that the link has proved.
    pub fn handle_client_up(&mut self, client: ClientId, key: PublicKey) {
        self.clients
            .links
            .insert(client, Link { key, polls: Polls::default(), routes: VecDeque::new() });
    }

    pub fn handle_client_down(&mut self, client: ClientId) {
        let routes = self.clients.links.remove(&client).into_iter().flat_map(|link| link.routes);
        routes.for_each(|route| self.clients.unroute(client, route));
        self.intake.close(Source::Client(client));
    }

    pub(super) fn serve_client(&mut self, client: ClientId, message: ToNode) {
        let Some(link) = self.clients.links.get_mut(&client) else { return };
        let key = link.key;
        match message {
            // Answers go to whoever sent the bundle, so that must be its signer.
            ToNode::Submit(bundle) if bundle.signer() != key => {}
            ToNode::Submit(bundle) => self.handle_submit(client, bundle),
            ToNode::Read(read) => self.handle_read(client, key, read),
            ToNode::Poll { id, poll } => {
                link.polls.open(id, poll);
                self.clients.polls_due = Some(Instant::default());
            }
            ToNode::EndPoll { id } => link.polls.close(id),
            ToNode::Status { id } => {
                let status = Box::new(self.status());
                self.emit(Output::Client(client, ToClient::Status { id, status }));
            }
            ToNode::WrongReply(node) => {
                if self.members().get(node).is_some()
                    && let Some(name) = self.name_of_client(key)
                {
                    self.clients.hearsay.insert(node, (name, self.now.instant));
                }
            }
            ToNode::Aside(_) => {}
            ToNode::Lineage { after } => {
                if !self.lineage().after(after).is_empty() {
                    self.emit(Output::Client(
                        client,
                        ToClient::Lineage(self.lineage().page_after(after)),
                    ));
                }
            }
            ToNode::Pages { id, wanted } => {
                if Credential::read(self.executor.state(), &key)
                    .is_some_and(|it| it.role.administers())
                {
                    let base = Box::new(self.checkpoints.signed_base().clone());
                    let pages = transfer::serve(&self.pages, &wanted);
                    self.emit(Output::Client(client, ToClient::Pages { id, base, pages }));
                }
            }
            ToNode::Pulse(member) => {
                let has_groups = |role: Role| {
                    let mut rights = role.limits().into_iter().flat_map(|it| &it.0);
                    role.administers() || rights.any(|it| matches!(it, crate::Right::Group(_)))
                };
                if Credential::read(self.executor.state(), &key)
                    .is_some_and(|it| has_groups(it.role))
                {
                    self.outside.hear(member, self.now.instant);
                }
            }
        }
    }

    /// None for a node, or one could have the others repeat a slander, or keep the dead alive.
    fn name_of_client(&self, key: PublicKey) -> Option<String> {
        let credential = Credential::read(self.executor.state(), &key)?;
        (!matches!(credential.role, Role::Node(_) | Role::Invited(_))).then_some(credential.name)
    }

    /// The number that the bundle's session expects, if the bundle is worth a closer look. Its
    /// session must be open, give or take `margin`.
    fn next_number(&self, bundle: &Bundle, margin: Duration) -> Option<u64> {
        let known = Credential::read(self.executor.state(), &bundle.signer()).is_some();
        let next = self.executor.next_number(bundle.session_key());
        let clock = self.now.clock;
        let earlier = Timestamp::default() + clock.since(Timestamp::default() + margin);
        let is_open = [earlier, clock + margin].iter().any(|time| sessions::is_open(bundle, *time));
        (known && is_open && self.is_serving()).then_some(next)
    }

    fn handle_submit(&mut self, client: ClientId, bundle: Bundle) {
        let Some(next) = self.next_number(&bundle, Duration::ZERO) else { return };
        let (session, number) = (bundle.session_key(), bundle.number());
        if number >= next {
            self.clients.route(client, session, number);
            self.intake.push(Source::Client(client), bundle);
        } else if let Some(answer) =
            self.executor.last_answer(session).filter(|a| a.number == number)
        {
            self.emit(Output::Client(client, ToClient::Answer(answer)));
        }
    }

    pub(super) fn handle_forward(&mut self, from: NodeId, bundle: Bundle) {
        let forges = self.clients.forgers.contains(&from);
        if !forges
            && self.next_number(&bundle, FORWARD_MARGIN).is_some_and(|next| bundle.number() >= next)
        {
            self.intake.push(Source::Peer(from), bundle);
        }
    }

    pub(super) fn admit_bundles(&mut self) {
        let mut intake = std::mem::take(&mut self.intake);
        let mut fresh = intake.take_newest_firsts();
        // The rest are taken unchecked, so a forged one would spoil the batch and cost its sender nothing.
        fresh.retain(|it| {
            !self.holds(it.session_key(), it.number())
                && it.number() >= self.executor.next_number(it.session_key())
        });
        self.notary.verify_together(&fresh);
        let forgers = intake.serve(self);
        self.intake = intake;
        for forger in forgers {
            match forger {
                Source::Client(client) => self.handle_client_down(client),
                Source::Peer(node) => {
                    self.clients.forgers.insert(node);
                    self.accuse(node, Offence::BadSignature);
                }
            }
        }
    }

    pub(super) fn answer(&mut self, bundles: &[Bundle], executed: Executed) {
        for (bundle, settled) in bundles.iter().zip(executed.bundles) {
            let session = bundle.session_key();
            self.ordering.handle_settled(self.now, session, settled.next);
            if let (Some(answer), Some(route)) = (settled.answer, self.clients.routes.get(&session))
            {
                let client = route.client;
                if route.number <= answer.number {
                    self.clients.routes.remove(&session);
                }
                self.emit(Output::Client(client, ToClient::Answer(answer)));
            }
        }
        if !executed.feeds.is_empty() {
            self.clients.wake_polls(|feed| executed.feeds.contains(&feed));
        }
    }

    pub(super) fn advance_clients(&mut self) {
        let now = self.now.instant;
        self.clients.hearsay.retain(|_, (_, heard_at)| now.since(*heard_at) < HEARSAY_LIFE);
        // Installing a fetched state wakes every poll.
        let is_rested = self.clients.polls_rest_until <= now;
        if self.clients.polls_due.take_if(|due| is_rested && *due <= now).is_none()
            || !self.is_serving()
        {
            return;
        }
        let (state, mut stretch, mut outputs) =
            (self.executor.state(), Stretch::new(self.executor.rules()), Vec::new());
        for (client, link) in &mut self.clients.links {
            let credential = LazyCell::new(|| Credential::read(state, &link.key));
            let may_hear = |feed: &str, topic: &[u8]| {
                credential.as_ref().is_some_and(|it| self.executor.may_hear(it, feed, topic))
            };
            let answers = link.polls.serve(now, state, &mut stretch, may_hear);
            outputs.extend(answers.into_iter().map(|answer| Output::Client(*client, answer)));
        }
        self.clients.polls_rest_until =
            now + Duration::from_millis((stretch.polls / POLLS_A_MILLISECOND).into());
        self.clients.polls_due =
            self.clients.links.values().filter_map(|l| l.polls.poll_timeout()).min();
        outputs.into_iter().for_each(|output| self.emit(output));
    }

    fn condition(&self) -> Condition {
        if self.room.is_full() {
            Condition::DiskFull
        } else if self.ordering.is_rejoining() {
            Condition::Rejoining
        } else if !self.is_serving() || !self.is_ordering() || self.ordering.lags_its_records() {
            Condition::Transferring
        } else {
            Condition::Serving
        }
    }

    pub fn status(&self) -> NodeStatus {
        let (epoch, base) = (self.ordering.epoch(), self.checkpoints.base());
        let waited = self.ordering.waiting_since().map(|since| self.now.instant.since(since));
        NodeStatus {
            epoch: Epoch::count_of(epoch.number),
            leader: self.config.fast_lane.then_some(epoch.leader),
            position: self.executed,
            checkpoint: (base.position(), base.root.hash),
            condition: self.condition(),
            shed: self.intake.shed(),
            waiting_ms: waited
                .map_or(0, |waited| waited.as_millis().try_into().unwrap_or(u64::MAX)),
            faults: self.faults.values().cloned().collect(),
            hearsay: self
                .clients
                .hearsay
                .iter()
                .map(|(node, said)| (*node, said.0.clone()))
                .collect(),
            directories: self.outside.directories.clone(),
            has_hosted: self.look(HOSTING_SERVICE, |view| view.scan(&[], &[]).next().is_some())
                == Some(true),
            exports_shares: self.tenure.vault.exports(),
            release: env!("CARGO_PKG_VERSION").into(),
        }
    }
}

impl Door for Replica {
    fn offer(&mut self, bundle: &Bundle) -> Admission {
        let censors = self.traitor.as_ref().is_some_and(|traitor| traitor.censors());
        let next = self.executor.next_number(bundle.session_key());
        // It may have been ordered through other nodes while it waited its turn here.
        if censors || bundle.number() < next || !self.is_serving() || self.tenure.is_retired() {
            return Admission::Taken;
        } else if !self.is_ordering() {
            return Admission::NoRoom;
        }
        self.ordering.handle_bundle(self.now, bundle.clone(), next)
    }

    fn holds(&self, session: SessionKey, number: u64) -> bool {
        self.ordering.holds(session, number)
    }
}
