//! Applying the log to the state. Everything here is a function of the log alone.
//!
//! For each block the executor serves the deadlines that its time has reached, runs its bundles
//! ([`sessions`]) request by request ([`calls`]), stores their events ([`feeds`]), and clears away
//! some of what has expired. Its [`sealed`] bundles have been opened beforehand.

mod agenda;
mod calls;
mod context;
mod credentials;
pub(crate) mod feeds;
mod genesis;
mod keys;
pub mod limits;
mod reads;
mod sealed;
pub(crate) mod sessions;
mod view;

use std::collections::BTreeSet;

use agenda::Agenda;
pub use context::Context;
pub(crate) use credentials::Caller;
pub use credentials::{Credential, Grant, Right, Rights, Role};
use feeds::{Emitted, Feeds};
pub use genesis::{Endowment, Genesis, Rules};
use keys::Space;
use quorate_protocol::{Bundle, Members, Timestamp, codec};
pub(crate) use sealed::Opened;
use serde::de::DeserializeOwned;
use sessions::Settled;
pub use view::View;

use crate::{
    Services, Ticket,
    cluster::{self, Roll},
    state::{State, Unreadable},
};

/// What a block did.
#[derive(Debug)]
pub(crate) struct Executed {
    /// One for each bundle.
    pub(crate) bundles: Vec<Settled>,
    /// The feeds that have new events.
    pub(crate) feeds: Vec<&'static str>,
    /// The services whose state has changed.
    pub(crate) changed: BTreeSet<&'static str>,
    pub(crate) wants_checkpoint: bool,
}

#[derive(Debug)]
pub(crate) struct Executor {
    services: Services,
    members: Members,
    rules: Rules,
    state: State,
    wakes: Agenda,
    expiries: Agenda,

    // The current block.
    time: Timestamp,
    ticket: Ticket,
    feeds: Feeds,
    changed: BTreeSet<&'static str>,
    wants_checkpoint: bool,
    block_start_bytes: usize,
    emitted_bytes: usize,
    response_bytes: usize,

    // The current call.
    events: Emitted,
    answers: Emitted,
}

impl Executor {
    /// `members` hold unless the state names others. If it turns out to be unreadable, nothing is
    /// executed.
    pub(crate) fn new(services: Services, members: &Members, state: State) -> Self {
        let roll = Roll::read(View { state: &state, service: cluster::NAME, members });
        Self {
            services: services.with(cluster::Cluster),
            members: roll.map_or_else(|| members.clone(), |roll| roll.members),
            wants_checkpoint: false,
            rules: Rules::read(&state).unwrap_or_default(),
            state,
            wakes: Agenda::new(Space::Wake),
            expiries: Agenda::new(Space::Expiry),
            time: Timestamp::default(),
            ticket: Ticket { position: 0, call: 0 },
            feeds: Feeds::default(),
            changed: BTreeSet::new(),
            block_start_bytes: 0,
            emitted_bytes: 0,
            response_bytes: 0,
            events: Emitted::default(),
            answers: Emitted::default(),
        }
    }

    pub(crate) fn services(&self) -> &Services {
        &self.services
    }

    pub(crate) fn view<'a>(&'a self, service: &'a str) -> View<'a> {
        View { state: &self.state, service, members: &self.members }
    }

    pub(crate) fn members(&self) -> &Members {
        &self.members
    }

    pub(crate) fn rules(&self) -> Rules {
        self.rules
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn state_mut(&mut self) -> &mut State {
        &mut self.state
    }

    /// When a service next wants to be woken.
    pub(crate) fn next_deadline(&mut self) -> Option<Timestamp> {
        self.wakes.next(&self.state)
    }

    /// After an error the state is not the cluster's, and must be replaced.
    pub(crate) fn execute(
        &mut self,
        position: u64,
        time: Timestamp,
        bundles: &[Bundle],
        opened: &Opened,
    ) -> Result<Executed, Unreadable> {
        self.begin_block(position, time);
        for _ in 0..limits::BLOCK_WAKES {
            let Some(item) = self.wakes.take_due(&mut self.state, time) else { break };
            self.run_wake(&item);
            if self.written_bytes() - self.block_start_bytes >= limits::BLOCK_WORK_BYTES / 2 {
                break;
            }
        }
        let run = |(index, bundle)| self.run_bundle(bundle, opened.get(&index));
        let settled = bundles.iter().enumerate().map(run).collect();
        self.end_block(settled)
    }

    /// The block in which the members that the last one has agreed on take over.
    pub(crate) fn found(&mut self, position: u64, time: Timestamp) -> Result<Executed, Unreadable> {
        self.begin_block(position, time);
        let nobody = Caller::default();
        if let Ok(members) = self.transact(cluster::NAME, nobody, |_, it| cluster::take_over(it)) {
            let former = std::mem::replace(&mut self.members, members);
            for name in self.services.names().collect::<Vec<_>>() {
                // As with a deadline, nobody waits to hear of a refusal.
                _ = self
                    .transact(name, nobody, |service, context| service.succeed(context, &former));
            }
        }
        self.end_block(Vec::new())
    }

    fn begin_block(&mut self, position: u64, time: Timestamp) {
        self.time = time;
        self.ticket = Ticket { position, call: 0 };
        (self.emitted_bytes, self.response_bytes) = (0, 0);
        self.block_start_bytes = self.written_bytes();
    }

    fn end_block(&mut self, bundles: Vec<Settled>) -> Result<Executed, Unreadable> {
        let (time, wants_checkpoint) = (self.time, std::mem::take(&mut self.wants_checkpoint));
        let feeds = self.feeds.close(&mut self.state, self.rules.event_bytes);
        self.state.commit();
        // Twice what the block can have added, so that clearing keeps ahead.
        for _ in 0..2 * (self.ticket.call + bundles.len() as u64) {
            let Some(key) = self.expiries.take_due(&mut self.state, time) else { break };
            self.state.delete(key[..].into());
            self.state.commit();
        }
        match self.state.unreadable() {
            Some(error) => Err(error.clone()),
            None => {
                let changed = std::mem::take(&mut self.changed);
                Ok(Executed { bundles, feeds, changed, wants_checkpoint })
            }
        }
    }

    /// Grows whenever a call changes anything.
    fn written_bytes(&self) -> usize {
        self.state.committed_bytes() + self.emitted_bytes
    }
}

/// Decodes a record that the executor itself wrote, and whose page's hash has been checked.
fn stored<T: DeserializeOwned>(bytes: &[u8]) -> T {
    codec::decode(bytes).expect("the executor reads what it wrote")
}

#[cfg(test)]
mod tests;
