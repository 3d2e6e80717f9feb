//! Reading and following the agreed history.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime},
};

use quorate_services::hosting::{
    Hosting,
    manager::{EVENTS_TOPIC, Event, Filter, Order, Outcome, Page, Severity},
};
use serde::Serialize;

use crate::{Client, Error, Feed, Topics, calling::extract};

const PAGE: u16 = 500;

/// An event, as JSON has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Happening {
    pub number: u64,
    pub time: String,
    pub severity: Severity,
    pub kind: String,
    pub service: Option<String>,
    pub node: Option<u16>,
    pub requester: Option<String>,
    pub detail: String,
    pub witnesses: Vec<u16>,
}

impl From<Event> for Happening {
    fn from(event: Event) -> Self {
        let Event { number, time, severity, kind, service, node, requester, detail, witnesses } =
            event;
        let time = humantime::format_rfc3339_millis(
            SystemTime::UNIX_EPOCH + Duration::from_millis(time.as_millis()),
        )
        .to_string();
        let (node, witnesses) = (node.map(|it| it.0), witnesses.iter().map(|it| it.0).collect());
        Self { number, time, severity, kind, service, node, requester, detail, witnesses }
    }
}

/// The events after a number, without end.
#[derive(Debug)]
pub struct History {
    client: Client,
    filter: Filter,
    fetched: VecDeque<Event>,
    /// All up to here have been fetched.
    through: u64,
    /// Once there are no older ones to fetch.
    feed: Option<Feed>,
}

impl Client {
    /// Up to `limit` of the events after a number, or else the latest.
    #[doc(hidden)]
    pub async fn events(
        &self,
        after: Option<u64>,
        limit: u16,
        filter: &Filter,
    ) -> Result<Page, Error> {
        let order = Order::Events { after, limit, filter: filter.clone() };
        let outcome = self.manage(order).await.map_err(|error| match error {
            // Reading has no effect to be unsure of.
            Error::OutcomeUnknown(why) => Error::Unavailable(why),
            error => error,
        });
        extract!(outcome?, Outcome::Events(page) => page)
    }

    /// Begins with a page that [`Self::events`] has given.
    #[doc(hidden)]
    pub fn history(&self, first: Page, filter: Filter) -> History {
        History {
            client: self.clone(),
            filter,
            fetched: first.events.into(),
            through: first.through,
            feed: None,
        }
    }
}

impl History {
    /// The number to resume after.
    pub fn cursor(&self) -> u64 {
        self.fetched.front().map_or(self.through, |next| next.number - 1)
    }

    /// It outlasts an outage of the cluster, and loses nothing if it is cancelled.
    pub async fn next(&mut self) -> Result<Happening, Error> {
        loop {
            if let Some(event) = self.fetched.pop_front() {
                return Ok(event.into());
            }
            match self.fetch().await {
                Ok(()) | Err(Error::OutcomeUnknown(_) | Error::Unavailable(_)) => {}
                Err(Error::Compacted(_)) => self.feed = None,
                Err(error) => return Err(error),
            }
        }
    }

    async fn fetch(&mut self) -> Result<(), Error> {
        let Some(feed) = &mut self.feed else {
            let page = self.client.events(Some(self.through), PAGE, &self.filter).await?;
            if page.through == page.newest {
                self.feed = Some(
                    self.client.follow::<Hosting>(Topics::exactly(EVENTS_TOPIC), page.revision)?,
                );
            }
            (self.fetched, self.through) = (page.events.into(), page.through);
            return Ok(());
        };
        for announced in feed.next().await?.events {
            let event: Event = announced.decode()?;
            self.through = event.number;
            self.fetched.extend(Some(event).filter(|it| self.filter.admits(it)));
        }
        Ok(())
    }
}
