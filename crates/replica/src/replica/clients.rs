//! Serving clients: admitting their bundles, and getting answers, events and status back to them.

use std::{collections::BTreeMap, time::Duration};

use quorate_crypto::PublicKey;
use quorate_protocol::{Bundle, Instant, NodeId, Offence, SessionKey};

use super::{
    ClientId, Output, Replica,
    polls::{Polls, Stretch},
};
use crate::{
    Credential,
    execution::{Executed, sessions},
    wire::{NodeStatus, ToClient, ToNode},
};

/// How many sessions' answers can be awaited at once, and for how long after the client last asked.
const MAX_ROUTES: usize = 64 * 1024;
const ROUTE_LIFE: Duration = Duration::from_secs(10);
/// How long a client's report of a wrong reply is passed on.
const HEARSAY_LIFE: Duration = Duration::from_secs(10 * 60);

#[derive(Debug)]
struct Link {
    key: PublicKey,
    polls: Polls,
}

/// Where a session's answers go, until the one with this number has gone.
#[derive(Debug)]
struct Route {
    client: ClientId,
    number: u64,
    asked_at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    links: BTreeMap<ClientId, Link>,
    routes: BTreeMap<SessionKey, Route>,
    next_sweep: Instant,
    hearsay: BTreeMap<NodeId, (String, Instant)>,
    /// Some link may have a poll to serve.
    polls_due: Option<Instant>,
}

impl Clients {
    pub(super) fn wake_polls(&mut self, has_grown: impl Fn(&str) -> bool) {
        self.links.values_mut().for_each(|link| link.polls.wake(&has_grown));
        self.polls_due = Some(Instant::default());
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.polls_due
    }
}

impl Replica {
    /// The keys that may open a link as clients.
    pub fn credentials(&self) -> Vec<PublicKey> {
        Credential::read_all(self.executor.state()).iter().map(|known| known.key).collect()
    }

    /// `key` is the one that the link has proved.
    pub fn handle_client_up(&mut self, client: ClientId, key: PublicKey) {
        self.clients.links.insert(client, Link { key, polls: Polls::default() });
    }

    pub fn handle_client_down(&mut self, client: ClientId) {
        self.clients.links.remove(&client);
    }

    pub(super) fn serve_client(&mut self, client: ClientId, message: ToNode) {
        let Some(link) = self.clients.links.get_mut(&client) else { return };
        match message {
            // Answers go to whoever sent the bundle, so that must be its signer.
            ToNode::Submit(bundle) if bundle.signer() != link.key => {}
            ToNode::Submit(bundle) => self.handle_submit(client, bundle),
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
                if self.notary.members().get(node).is_some()
                    && let Some(credential) = Credential::read(self.executor.state(), &link.key)
                {
                    self.clients.hearsay.insert(node, (credential.name, self.now.instant));
                }
            }
        }
    }

    /// The number that the bundle's session expects, if the bundle is worth a closer look.
    fn next_number(&self, bundle: &Bundle) -> Option<u64> {
        let known = Credential::read(self.executor.state(), &bundle.signer()).is_some();
        let next = self.executor.next_number(bundle.session_key());
        (known && sessions::is_open(bundle, self.now.clock) && self.is_serving()).then_some(next)
    }

    fn handle_submit(&mut self, client: ClientId, bundle: Bundle) {
        let Some(next) = self.next_number(&bundle) else { return };
        let (session, number) = (bundle.session_key(), bundle.number());
        if number >= next {
            if self.clients.routes.len() < MAX_ROUTES {
                self.clients
                    .routes
                    .insert(session, Route { client, number, asked_at: self.now.instant });
                self.admit(bundle, next);
            }
        } else if let Some(answer) =
            self.executor.last_answer(session).filter(|a| a.number == number)
        {
            self.emit(Output::Client(client, ToClient::Answer(answer)));
        }
    }

    pub(super) fn handle_forward(&mut self, from: NodeId, bundle: Bundle) {
        if let Some(next) = self.next_number(&bundle).filter(|next| bundle.number() >= *next)
            && !self.admit(bundle, next)
        {
            self.accuse(from, Offence::BadSignature);
        }
    }

    /// Returns false if the bundle's signature is bad.
    fn admit(&mut self, bundle: Bundle, next: u64) -> bool {
        self.traitor.as_ref().is_some_and(|traitor| traitor.censors())
            || self.ordering.handle_bundle(self.now, bundle, next)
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
        if self.clients.next_sweep <= now {
            self.clients.next_sweep = now + ROUTE_LIFE;
            self.clients.routes.retain(|_, route| now.since(route.asked_at) < ROUTE_LIFE);
            self.clients.hearsay.retain(|_, (_, heard_at)| now.since(*heard_at) < HEARSAY_LIFE);
        }
        // Installing a fetched state wakes every poll.
        if self.clients.polls_due.take_if(|due| *due <= now).is_none() || !self.is_serving() {
            return;
        }
        let (state, mut stretch, mut outputs) =
            (self.executor.state(), Stretch::default(), Vec::new());
        for (client, link) in &mut self.clients.links {
            let answers = link.polls.serve(now, state, &mut stretch);
            outputs.extend(answers.into_iter().map(|answer| Output::Client(*client, answer)));
        }
        self.clients.polls_due =
            self.clients.links.values().filter_map(|l| l.polls.poll_timeout()).min();
        outputs.into_iter().for_each(|output| self.emit(output));
    }

    pub fn status(&self) -> NodeStatus {
        let (epoch, base) = (self.ordering.epoch(), self.checkpoints.base());
        let waited = self.ordering.waiting_since().map(|since| self.now.instant.since(since));
        NodeStatus {
            epoch: epoch.number,
            leader: self.fast_lane.then_some(epoch.leader),
            position: self.executed,
            checkpoint: (base.position(), base.root.hash),
            transferring: !self.is_serving(),
            waiting_ms: waited
                .map_or(0, |waited| waited.as_millis().try_into().unwrap_or(u64::MAX)),
            faults: self.faults.values().cloned().collect(),
            hearsay: self
                .clients
                .hearsay
                .iter()
                .map(|(node, said)| (*node, said.0.clone()))
                .collect(),
        }
    }
}
