//! The groups' records, their keys, their topics and their deadlines. All of it is the format.

use std::collections::BTreeSet;

use quorate_protocol::{NodeId, Timestamp, codec};
use quorate_replica::{Context, Refusal, View};
use serde::{Deserialize, Serialize};

use super::{CallId, MemberId, Peer, code};

/// Each kind of key's first byte.
#[derive(Clone, Copy)]
pub(super) enum Table {
    Totals = 0,
    /// By the group's name.
    Heads = 1,
    Rolls = 2,
    Seats = 3,
    /// By a number.
    Members = 4,
    Calls = 5,
    /// By the group's number, and then their own.
    Marks = 6,
    Agreements = 7,
    /// By a call's number: the group whose state a credential with only some rights has asked for.
    Askers = 8,
}

impl Table {
    pub(super) fn named(self, name: &str) -> Vec<u8> {
        [&[self as u8], name.as_bytes()].concat()
    }

    pub(super) fn numbered(self, number: u64, rest: &[u8]) -> Vec<u8> {
        [&[self as u8], &number.to_be_bytes()[..], rest].concat()
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    /// The last that was given to a group, a member or a call.
    last_number: u64,
    pub(super) members: u64,
    /// Changes whenever the nodes' watchlist does.
    pub(super) watchlist: u64,
}

impl Totals {
    pub(super) const KEY: [u8; 1] = [Table::Totals as u8];

    pub(super) fn change<T>(
        context: &mut Context<'_>,
        change: impl FnOnce(&mut Self) -> T,
    ) -> Result<T, Refusal> {
        let mut totals: Self = context.load(Self::KEY)?.unwrap_or_default();
        let result = change(&mut totals);
        context.save(Self::KEY, &totals);
        Ok(result)
    }

    pub(super) fn next_number(context: &mut Context<'_>) -> Result<u64, Refusal> {
        Self::change(context, |totals| {
            totals.last_number += 1;
            totals.last_number
        })
    }
}

/// What every message changes, kept small.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) number: u64,
    pub(super) kind: Option<String>,
    pub(super) position: u64,
    pub(super) view: u64,
    /// The last member to start a state from nothing.
    pub(super) founder: Option<MemberId>,
    /// The service's revision before the group's first event, and at its last.
    pub(super) created: u64,
    pub(super) revision: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Enrolled {
    pub(super) peer: Peer,
    pub(super) has_state: bool,
    pub(super) is_suspected: bool,
    pub(super) rank: u32,
    /// A number that was new when it last began to stand by.
    pub(super) waiting_since: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Roll {
    /// Oldest first.
    pub(super) members: Vec<Enrolled>,
    pub(super) calls: BTreeSet<CallId>,
}

impl Roll {
    pub(super) fn load(context: &Context<'_>, group: &str) -> Result<Self, Refusal> {
        Ok(context.load(Table::Rolls.named(group))?.unwrap_or_default())
    }

    pub(super) fn save(&self, context: &mut Context<'_>, group: &str) {
        if self.members.is_empty() && self.calls.is_empty() {
            context.delete(Table::Rolls.named(group));
        } else {
            context.save(Table::Rolls.named(group), self);
        }
    }

    pub(super) fn find(&mut self, member: MemberId) -> Option<&mut Enrolled> {
        self.members.iter_mut().find(|enrolled| enrolled.peer.id == member)
    }

    pub(super) fn peers(&self) -> Vec<Peer> {
        self.members.iter().map(|enrolled| enrolled.peer.clone()).collect()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Membership {
    pub(super) peer: Peer,
    pub(super) group: String,
    /// Who joined it, and alone may act as it.
    pub(super) caller: String,
    pub(super) timeout_ms: u64,
    pub(super) sequence: Option<u64>,
    /// A suspicion from before the last refutation no longer counts.
    pub(super) refutations: u64,
    pub(super) suspecters: BTreeSet<NodeId>,
    pub(super) removal: Option<Timestamp>,
    /// Its removal has been put off once, since the cluster had stalled.
    pub(super) is_reprieved: bool,
}

impl Membership {
    pub(super) const PREFIX: &[u8] = &[Table::Members as u8];

    pub(super) fn key(member: MemberId) -> Vec<u8> {
        Table::Members.numbered(member.0, &[])
    }

    /// This is the fence: whatever a member does begins here.
    pub(super) fn acting(context: &Context<'_>, member: MemberId) -> Result<Self, Refusal> {
        let gone = || format!("member {member} has left its group or been removed; join again");
        let found: Option<Self> = context.load(Self::key(member))?;
        let membership = found.ok_or_else(|| Refusal::new(code::NOT_A_MEMBER, gone()))?;
        if membership.caller != context.caller() {
            return Err(Refusal::new(
                Refusal::FORBIDDEN,
                format!("member {member} is another caller's"),
            ));
        }
        Ok(membership)
    }

    pub(super) fn save(&self, context: &mut Context<'_>) {
        context.save(Self::key(self.peer.id), self);
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Wake {
    Removal(MemberId),
    /// A member has gone. Each call is looked at by itself, since all their answers would not fit in one.
    Recount(CallId),
    CallEnds(CallId),
    Silence(String),
    Forget(Vec<u8>),
}

impl Wake {
    pub(super) fn set(&self, context: &mut Context<'_>, time: Timestamp) {
        context.wake_at(time, codec::encode(self));
    }

    pub(super) fn cancel(&self, context: &mut Context<'_>, time: Option<Timestamp>) {
        time.into_iter().for_each(|time| context.cancel_wake(time, codec::encode(self)));
    }
}

pub(super) fn missing() -> Refusal {
    Refusal::new(Refusal::SERVICE_FAILED, "a record of the groups is missing or damaged")
}

pub fn stream_topic(group: &str) -> Vec<u8> {
    [b"s", group.as_bytes()].concat()
}

pub fn news_topic(group: &str) -> Vec<u8> {
    [b"n", group.as_bytes()].concat()
}

/// The group that a topic is about.
pub(super) fn group_of(view: View<'_>, topic: &[u8]) -> Option<String> {
    match topic.split_first()? {
        (b't', call) => view.load([&[Table::Askers as u8], call].concat()).ok()?,
        (_, group) => String::from_utf8(group.to_vec()).ok(),
    }
}

/// Its events are the pieces of a state.
pub fn state_topic(call: CallId) -> Vec<u8> {
    [b"t", &call.0.to_be_bytes()[..]].concat()
}
