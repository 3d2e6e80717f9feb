//! A node's agent: it runs a copy for each seat that the log gives its node.
//!
//! It remembers nothing that matters. Whenever it starts a copy, after a crash of its own too, it
//! takes the snapshot and the requests from the log's state. So a copy in any trouble is simply
//! ended.
//!
//! | Part | Module |
//! | --- | --- |
//! | one seat, from the copy's start to its end | `tenure` |
//! | running the stream | `feeding` |
//! | probing and timing a copy | `health` |
//! | being a primary or a backup | `passive` |
//! | saving and loading state | `images` |
//! | a copy's own calls | `calls` |
//! | requests that are not ordered | `unordered` |
//! | replies, on their way to gateways | `mail` |

mod calls;
mod feeding;
mod health;
mod images;
mod mail;
mod passive;
mod surroundings;
mod tenure;
mod unordered;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    time::Duration,
};

use bytes::Bytes;
pub use calls::CallLine;
use calls::Protocols;
use futures_util::{StreamExt, stream::FuturesUnordered};
use mail::Mail;
use quorate_client::Error;
use quorate_crypto::Digest;
use quorate_protocol::{NodeId, codec};
use quorate_replica::{Refusal, View};
use quorate_services::hosting::{
    Blob, Card, Observation, Request, Response, Testimony, limits::MAX_FIELDS, read,
};
pub use surroundings::{Copy, Surroundings};
use tokio::sync::{mpsc, watch};
use unordered::Errand;

use crate::{
    Details,
    letters::{Letter, ToAgent},
    parcels::Log,
};

/// Before an observation that did not get through is made again.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// One service, as the agent's other parts reach it.
#[derive(Debug)]
struct Post {
    card: watch::Sender<Card>,
    /// Open while a copy takes requests that are not ordered.
    errands: Option<mpsc::Sender<Errand>>,
}

#[derive(Debug)]
pub struct Agent<S> {
    world: S,
    posts: RefCell<BTreeMap<u64, Post>>,
    protocols: Protocols,
    mail: RefCell<Mail>,
}

/// Each service's card, its secret, and the positions about which testimony is wanted.
type Directory = Vec<(Card, Digest, Vec<u64>)>;

impl<S: Surroundings> Agent<S> {
    pub fn new(world: S) -> Self {
        let (posts, protocols, mail) = Default::default();
        Self { world, posts, protocols, mail }
    }

    pub fn surroundings(&self) -> &S {
        &self.world
    }

    /// Never returns. Dropping it ends every copy.
    pub async fn run(&self) {
        tokio::join!(self.follow_directory(), self.report_absences());
    }

    /// `link` is a client's, and no node's.
    pub fn handle_aside(&self, link: u64, message: &[u8]) {
        let mut mail = self.mail.borrow_mut();
        match codec::decode(message) {
            Ok(ToAgent::Hello { origin, oldest }) => mail.greet(link, origin, oldest),
            Ok(ToAgent::Taken(weight)) => mail.handle_taken(link, weight),
            Ok(ToAgent::Run { service, number, request }) => {
                let errand = Errand { link, number, request, since: self.world.now().instant };
                let posts = self.posts.borrow();
                let errands = posts.get(&service).and_then(|post| post.errands.as_ref());
                if errands.is_none_or(|errands| errands.try_send(errand).is_err()) {
                    let (reply, queued_us, service_us) = Default::default();
                    mail.reply(
                        link,
                        &Letter::Ran { service, number, reply, queued_us, service_us },
                    );
                }
            }
            Ok(ToAgent::Print { service, from }) => {
                let name =
                    self.posts.borrow().get(&service).map(|it| it.card.borrow().spec.name.clone());
                let (output, end) =
                    name.map(|name| self.world.printed(&name, from)).unwrap_or_default();
                mail.reply(link, &Letter::Printed { service, output, end });
            }
            Err(_) => {}
        }
        mail.flush(&self.world);
    }

    pub fn handle_link_down(&self, link: u64) {
        self.mail.borrow_mut().forget(link);
    }

    async fn follow_directory(&self) {
        let (mut stewards, mut testimonies) = (FuturesUnordered::new(), FuturesUnordered::new());
        let (mut known, mut testified) = (0, BTreeSet::new());
        loop {
            let mut change = pin!(self.world.until(move |view| read_directory(view, known)));
            let (version, directory) = loop {
                tokio::select! {
                    biased;
                    Some(()) = stewards.next() => {}
                    Some(()) = testimonies.next() => {}
                    change = &mut change => break change,
                }
            };
            known = version;
            self.protocols.set(&self.world, directory.iter().map(|(card, ..)| card));
            let (mut posts, mut wanted) = (self.posts.borrow_mut(), BTreeSet::new());
            posts.retain(|id, _| directory.iter().any(|(card, ..)| card.id == *id));
            for (card, secret, positions) in directory {
                for position in positions {
                    wanted.insert((card.id, position));
                    if !testified.contains(&(card.id, position)) {
                        testimonies.push(self.testify(card.clone(), position));
                    }
                }
                if let Some(post) = posts.get(&card.id) {
                    post.card.send_if_modified(|old| std::mem::replace(old, card) != *old);
                    continue;
                }
                let (id, (card, cards)) = (card.id, watch::channel(card));
                posts.insert(id, Post { card, errands: None });
                stewards.push(tenure::steward(self, cards, secret));
            }
            testified = wanted;
        }
    }

    async fn testify(&self, card: Card, position: u64) {
        let (exchange, details) =
            (self.mail.borrow().recall(card.id, position), Details::of(&card.spec));
        let (Some((request, reply)), Ok(details)) = (exchange, details) else { return };
        let protocol = self.world.protocol(&details);
        let fields = reply.iter().flat_map(|reply| protocol.fields(&request, reply, MAX_FIELDS));
        let fields = fields
            .take(MAX_FIELDS)
            .map(|field| (field.name, short(Digest::of("quorate/1 hosted field", &field.value).0)));
        let testimony =
            Testimony { request: protocol.describe(&request), fields: fields.collect() };
        let observation = Observation::Testify { position, testimony };
        drop(self.insist(&Request::Observe { service: card.id, life: 0, observation }).await);
    }

    /// Keeps the log's record of this node's links true.
    async fn report_absences(&self) {
        let (me, mut unlinked) = (self.world.node(), self.world.unlinked());
        loop {
            let absent = unlinked.borrow_and_update().clone();
            let is_outdated = move |view: View<'_>| {
                let recorded = read::absences(view).remove(&me).unwrap_or_default();
                (recorded != absent).then(|| absent.clone())
            };
            tokio::select! {
                biased;
                Ok(()) = unlinked.changed() => {}
                absent = self.world.until(is_outdated) => {
                    drop(self.world.call(&Request::Absent(absent)).await);
                    // This node's own state may be behind, and its links may be flapping.
                    self.world.sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }

    /// Tries until the log takes the request or refuses it.
    async fn insist(&self, request: &Request) -> Result<Response, Refusal> {
        loop {
            match self.world.call(request).await {
                Ok(response) => return Ok(response),
                Err(Error::Refused(refusal)) => return Err(refusal),
                Err(_) => self.world.sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn look<T: Send + 'static>(&self, read: impl Fn(View<'_>) -> T + Send + 'static) -> T {
        self.world.until(move |view| Some(read(view))).await
    }
}

impl<S: Surroundings> Log for Agent<S> {
    fn owner(&self) -> u16 {
        let NodeId(number) = self.world.node();
        number
    }

    fn nonce(&self) -> u64 {
        self.world.nonce()
    }

    async fn call(&self, request: &Request) -> Result<Response, Error> {
        Ok(self.insist(request).await?)
    }

    async fn piece(&self, blob: Blob, index: u32) -> Result<Option<Bytes>, Error> {
        Ok(self.look(move |view| read::piece(view, blob, index)).await)
    }
}

fn read_directory(view: View<'_>, known: u64) -> Option<(u64, Directory)> {
    let version = Some(read::version(view)).filter(|version| *version != known)?;
    let service = |id| {
        let findings = read::findings(view, id).into_iter();
        let wanted = findings.filter(|it| it.wants_testimony()).map(|it| it.position).collect();
        Some((read::card(view, id)?, read::secret(view, id)?, wanted))
    };
    Some((version, read::ids(view).into_iter().filter_map(service).collect()))
}

fn short(hash: [u8; 32]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| hash[index]))
}
