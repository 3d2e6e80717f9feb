//! One replica's executor with no cluster around it, for testing a service.

use std::{sync::Arc, time::Duration};

use quorate_crypto::{Digest, Entropy, SecretKey};
use quorate_protocol::{Bundle, Dealing, Members, Quorums, Session, Timestamp, codec};

use crate::{
    Genesis, Refusal, Service, Services, Ticket, View,
    execution::{Executor, Opened, feeds, limits::MAX_SESSION},
    state::{Change, MemoryStorage, State, tree::Pages, update},
    wire::{ANSWERS_FEED, Answer, Event, Outcome, Request},
};

/// Runs each request as a block of its own, at a time that the test controls.
#[derive(Debug)]
pub struct Sandbox {
    pub(crate) executor: Executor,
    pub(crate) key: SecretKey,
    position: u64,
    time: Timestamp,
}

impl Sandbox {
    pub fn new(services: Services) -> Self {
        Self::with_genesis(services, |_| ())
    }

    /// As in a cluster of four.
    pub fn with_genesis(services: Services, adjust: impl FnOnce(&mut Genesis)) -> Self {
        let quorums = Quorums::new(4, 1, 0).expect("that is enough");
        Self::among(
            &Dealing::new(quorums, &mut Entropy::from_seed([0; 32])).members,
            services,
            adjust,
        )
    }

    #[doc(hidden)]
    pub fn among(members: &Members, services: Services, adjust: impl FnOnce(&mut Genesis)) -> Self {
        let key = SecretKey::generate(&mut Entropy::from_seed([0; 32]));
        let mut genesis = Genesis::administered_by(key.public());
        adjust(&mut genesis);
        let pages = Pages::new(Arc::new(MemoryStorage::default()), 1 << 20);
        let tree = update::merge(&pages, None, &genesis.writes(), 0).expect("nothing is read");
        let change = Change { put_pages: tree.written, ..Change::default() };
        pages.storage().commit(change).expect("memory does not fail");
        let executor = Executor::new(services, members, State::new(pages, tree.root));
        Self { executor, key, position: 0, time: Timestamp::from_millis(1_800_000_000_000) }
    }

    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// Runs a request that is answered at once.
    ///
    /// # Panics
    ///
    /// If the service puts it off.
    pub fn call<S: Service>(&mut self, request: &S::Request) -> Result<S::Response, Refusal> {
        decode::<S>(self.run::<S>(request))
    }

    /// Runs a request that is put off, for [`Self::answer`].
    ///
    /// # Panics
    ///
    /// If the service answers at once.
    pub fn call_later<S: Service>(&mut self, request: &S::Request) -> Ticket {
        match self.run::<S>(request) {
            Outcome::Later { ticket, .. } => ticket,
            other => panic!("the request was not put off: {other:?}"),
        }
    }

    /// The answer to a request that was put off, if it has come.
    pub fn answer<S: Service>(&self, ticket: Ticket) -> Option<Result<S::Response, Refusal>> {
        let topic = codec::encode(&ticket);
        let event = self.feed(ANSWERS_FEED, 0).into_iter().find(|event| event.topic == topic)?;
        Some(decode::<S>(codec::decode(&event.payload).expect("an answer is an outcome")))
    }

    /// All the events that `S` has emitted after a revision.
    pub fn events<S: Service>(&self, after: u64) -> Vec<Event> {
        self.feed(S::NAME, after)
    }

    pub fn view<S: Service>(&self) -> View<'_> {
        self.executor.view(S::NAME)
    }

    /// Lets time pass, with a block for each deadline as an idle cluster would make.
    pub fn advance(&mut self, duration: Duration) {
        let end = self.time + duration;
        while let Some(deadline) = self.executor.next_deadline().filter(|time| *time <= end) {
            self.time = self.time.max(deadline);
            self.block(&[]);
        }
        self.time = end;
    }

    /// Lets time pass with no blocks, as when the cluster is down.
    pub fn stall(&mut self, duration: Duration) {
        self.time = self.time + duration;
    }

    fn feed(&self, name: &str, mut after: u64) -> Vec<Event> {
        let mut events = Vec::new();
        loop {
            events.extend(feeds::read(self.executor.state(), name, after));
            match events.last() {
                Some(last) if last.revision > after => after = last.revision,
                _ => return events,
            }
        }
    }

    /// Runs a request, whether it is put off or not. Public for fuzzing.
    #[doc(hidden)]
    pub fn run<S: Service>(&mut self, request: &S::Request) -> Outcome {
        self.run_as::<S>(&self.key.clone(), request)
    }

    /// Runs a request under another of the genesis's credentials.
    pub fn run_as<S: Service>(&mut self, key: &SecretKey, request: &S::Request) -> Outcome {
        let payload = &codec::encode(request);
        let request = Request { service: S::NAME, caller: None, idempotency_key: None, payload };
        let session = Session { ends: self.time + MAX_SESSION, nonce: u64::MAX };
        let number = self.executor.next_number((key.public(), session));
        let requests = codec::encode(&request).into();
        let bundle = Bundle::sign(Digest::default(), key, session, number, requests);
        self.block(&[bundle]).remove(0).expect("the session is open").outcomes.remove(0)
    }

    pub(crate) fn block(&mut self, bundles: &[Bundle]) -> Vec<Option<Answer>> {
        self.position += 1;
        let executed = self.executor.execute(self.position, self.time, bundles, &Opened::new());
        executed.expect("memory does not fail").bundles.into_iter().map(|b| b.answer).collect()
    }
}

fn decode<S: Service>(outcome: Outcome) -> Result<S::Response, Refusal> {
    match outcome {
        Outcome::Done(bytes) => Ok(codec::decode(&bytes).expect("the service's own response")),
        Outcome::Refused(refusal) => Err(*refusal),
        other => panic!("the request was put off: {other:?}"),
    }
}
