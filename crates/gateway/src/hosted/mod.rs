//! Offering the hosted services, each on its own port and in its own protocol.
//!
//! The [`Switchboard`] follows which services there are, and sorts the agents' letters. Each service
//! has a `desk`, which takes its requests and believes its replies, and a `listener`.

mod advertising;
mod desk;
mod hedged;
mod hedging;
mod listener;
mod offers;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use desk::Desk;
pub use offers::Offers;
use quorate_client::{Client, Error, Status, Topics, asides::Aside};
use quorate_hosting::{
    Details, Wire,
    letters::{Inbox, Letter, ToAgent},
    parcels::Log,
};
use quorate_protocol::{NodeId, codec};
use quorate_services::hosting::{Card, Hosting, Request, Response, manager::EVENTS_TOPIC};
use quorate_wire::iiop::Directory;
use tokio::{
    sync::{Semaphore, watch},
    task::JoinSet,
    time::sleep,
};

use crate::{budget::Budget, traffic::Traffic};

/// The requests, replies and notices that are in memory.
const BUDGET_BYTES: usize = 512 << 20;
/// Of all services together.
const MAX_CONNECTIONS: usize = 4096;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(crate) struct Switchboard {
    client: Client,
    offers: Offers,
    /// With that of the store's routes.
    pub(crate) traffic: Arc<Traffic>,
    /// Made when the first service is seen.
    trunk: OnceLock<Arc<Trunk>>,
    desks: Mutex<BTreeMap<u64, Arc<Desk>>>,
    draining: watch::Sender<bool>,
}

/// What all desks share.
#[derive(Debug)]
struct Trunk {
    client: Client,
    /// This gateway's name among the agents, for as long as it runs.
    origin: u64,
    /// Of requests and sessions.
    numbers: AtomicU64,
    linked: Mutex<BTreeSet<NodeId>>,
    budget: Budget,
    traffic: Arc<Traffic>,
    connections: Arc<Semaphore>,
    directory: Mutex<Arc<Directory>>,
    draining: watch::Sender<bool>,
}

/// Each service's listener, with what it was made for. Its connections end with it.
type Listeners = BTreeMap<u64, ((Option<String>, Wire), JoinSet<()>)>;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Trunk {
    fn next_number(&self) -> u64 {
        self.numbers.fetch_add(1, Relaxed)
    }
}

impl Switchboard {
    pub(crate) fn new(client: Client, offers: Offers) -> Arc<Self> {
        let (traffic, trunk, desks, draining) = Default::default();
        Arc::new(Self { client, offers, traffic, trunk, desks, draining })
    }

    /// Closes the ports, and waits for the connections whose protocol has an orderly end.
    pub(crate) async fn drain(&self) {
        self.draining.send_replace(true);
        self.draining.closed().await;
    }

    pub(crate) fn ready_at(&self, service: &str) -> Option<SocketAddr> {
        lock(&self.desks).values().find(|desk| desk.name == service)?.ready_at()
    }

    /// What this gateway has seen for itself.
    pub(crate) fn add_dissents(&self, status: &mut Status) {
        lock(&self.desks).values().for_each(|desk| desk.add_dissents(status));
    }

    /// Keeps every service on offer, until it is dropped.
    pub(crate) async fn follow(self: Arc<Self>) {
        // A gateway of a cluster that hosts nothing writes nothing.
        if let Ok(mut feed) = self.client.follow::<Hosting>(Topics::prefix(""), 0) {
            drop(feed.next().await);
        }
        let mut listeners = Listeners::new();
        loop {
            if let Err(error) = self.follow_from_now(&mut listeners).await {
                tracing::debug!("the hosted services cannot be followed: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn follow_from_now(self: &Arc<Self>, listeners: &mut Listeners) -> Result<(), Error> {
        let Response::Listings { listings, revision, .. } =
            Log::call(&self.client, &Request::List).await?
        else {
            return Err(Error::Undecodable);
        };
        let named =
            listings.into_iter().map(|it| (it.card.spec.name.clone().into_bytes(), it.card));
        let mut cards: BTreeMap<Vec<u8>, Card> = named.collect();
        let mut feed = self.client.follow::<Hosting>(Topics::prefix(""), revision)?;
        loop {
            self.offer(&cards, listeners);
            let events = feed.next().await?.events;
            for event in events.iter().filter(|it| it.topic() != EVENTS_TOPIC.as_bytes()) {
                match event.decode()? {
                    Some(card) => cards.insert(event.topic().to_vec(), card),
                    None => cards.remove(event.topic()),
                };
            }
        }
    }

    fn offer(self: &Arc<Self>, cards: &BTreeMap<Vec<u8>, Card>, listeners: &mut Listeners) {
        let trunk = self.trunk.get_or_init(|| self.connect());
        let mut desks = lock(&self.desks);
        desks.retain(|id, desk| cards.get(desk.name.as_bytes()).is_some_and(|card| card.id == *id));
        listeners.retain(|id, _| desks.contains_key(id));
        let is_hosted = |name: &String| desks.values().any(|desk| desk.name == *name);
        Arc::make_mut(&mut lock(&trunk.directory)).groups.retain(|name, _| is_hosted(name));
        for card in cards.values() {
            if desks.get(&card.id).is_some_and(|desk| *desk.state().card == *card) {
                continue;
            }
            let details = match Details::of(&card.spec) {
                Ok(details) => details,
                Err(why) => {
                    tracing::warn!("{} is not offered: {why}", card.spec.name);
                    continue;
                }
            };
            let desk = desks.entry(card.id).or_insert_with(|| Desk::new(trunk, card, &details));
            desk.handle_card(card, &details);
            let terms = (details.listen, details.wire);
            if listeners.get(&card.id).is_none_or(|(old, _)| *old != terms) {
                let offer = self.offers.of(&card.spec.name, terms.0.as_deref());
                let listener = offer.map(|offer| listener::run(desk.clone(), offer));
                listeners.insert(card.id, (terms, listener.into_iter().collect()));
            }
        }
    }

    fn connect(self: &Arc<Self>) -> Arc<Trunk> {
        let (this, mut inboxes) = (Arc::downgrade(self), BTreeMap::new());
        Arc::new(Trunk {
            origin: self.client.nonce(),
            numbers: AtomicU64::new(1),
            linked: Mutex::default(),
            budget: Budget::new(BUDGET_BYTES),
            traffic: self.traffic.clone(),
            connections: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            directory: Mutex::new(Arc::new(Directory {
                cluster: self.client.cluster_tag(),
                ..Directory::default()
            })),
            draining: self.draining.clone(),
            client: self.client.hearing(move |node, aside| {
                let reply = Weak::upgrade(&this)?.hear(&mut inboxes, node, aside)?;
                Some(Bytes::from(codec::encode(&reply)))
            }),
        })
    }

    fn hear(
        &self,
        inboxes: &mut BTreeMap<NodeId, Inbox>,
        node: NodeId,
        aside: Aside,
    ) -> Option<ToAgent> {
        let trunk = self.trunk.wait();
        match aside {
            Aside::Up => {
                inboxes.insert(node, Inbox::default());
                lock(&trunk.linked).insert(node);
                let next = trunk.next_number();
                let oldest = lock(&self.desks).values().filter_map(|desk| desk.oldest()).min();
                Some(ToAgent::Hello { origin: trunk.origin, oldest: oldest.unwrap_or(next) })
            }
            Aside::Down => {
                inboxes.remove(&node);
                lock(&trunk.linked).remove(&node);
                lock(&self.desks).values().for_each(|desk| desk.handle_link_down(node));
                None
            }
            Aside::Message(piece) => {
                let inbox = inboxes.get_mut(&node)?;
                if let Some(letter) = inbox.handle_piece(&piece) {
                    let (Letter::Replied { service, .. }
                    | Letter::Notices { service, .. }
                    | Letter::Ran { service, .. }
                    | Letter::Printed { service, .. }) = letter;
                    let desk = lock(&self.desks).get(&service).cloned();
                    desk.inspect(|desk| desk.handle_letter(node, letter));
                }
                inbox.poll_receipt()
            }
        }
    }
}
