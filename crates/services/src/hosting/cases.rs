//! Replies that go through the log: those to requests with an idempotency key, and to calls.
//!
//! Most replies go straight from the agents to one gateway. These must be found again, by another
//! gateway or by a copy that replays, so the log does the voting. A *case* is open until it has.

use quorate_crypto::Digest;
use quorate_protocol::codec;
use quorate_replica::{Refusal, Reply, Ticket, limits::IDEMPOTENCY_RETENTION};
use serde::{Deserialize, Serialize};

use super::{
    CallId, Key, Parcel, Response, Verdict, Vote, code,
    hosted::{Account, Hosted},
    layout::{self, Table, Wake},
    limits::{BRIEF_RETENTION, KEYS_QUOTA, MAX_MESSAGE_BYTES, OVERHEAD, VOTE_BYTES},
    parcels, read,
};

/// Past this, the repeat that has waited longest is left to its deadline.
const MAX_WAITING: usize = 4;
const KEY_WEIGHT: u64 = 2 * OVERHEAD;
/// Each node has its own, so that a liar's lone votes cost nobody else.
const UNDECIDED_QUOTA: u64 = 128 << 20;

fn weight(vote: &Vote) -> u64 {
    vote.parcel.size() + VOTE_BYTES as u64
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Asker {
    Key(Digest),
    Call(CallId),
}

#[derive(Debug, Serialize, Deserialize)]
struct Case {
    asker: Asker,
    votes: Vec<Vote>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Keyed {
    fingerprint: Digest,
    waiting: Vec<Ticket>,
    verdict: Option<Verdict>,
}

/// How a vote stands.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Count {
    Open,
    Won(Winners),
    Hopeless,
}

/// The votes for one digest whose sizes are close. A liar who gives the right digest with other
/// bytes can have them kept, but not many more than an honest copy's.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Winners {
    digest: Digest,
    smallest: u64,
}

impl Winners {
    fn from(vote: &Vote) -> Self {
        Self { digest: vote.digest, smallest: vote.parcel.size() }
    }

    fn include(&self, vote: &Vote) -> bool {
        let sizes = self.smallest..=2 * self.smallest + 1024;
        vote.digest == self.digest && sizes.contains(&vote.parcel.size())
    }
}

impl Verdict {
    pub(super) fn parcels(&self) -> &[Parcel] {
        match self {
            Self::Reply { variants, .. } => variants,
            _ => &[],
        }
    }
}

impl Hosted<'_, '_> {
    /// The reply to a repeat, if it is one.
    pub(super) fn recall_key(&mut self, key: Key) -> Result<Option<Reply<Response>>, Refusal> {
        let row = Table::Keys.at(self.id, &key.name.0);
        let Some(mut keyed) = self.context.load::<Keyed>(&row)? else { return Ok(None) };
        if keyed.fingerprint != key.fingerprint {
            let message = "this idempotency key was already used for a different request";
            return Err(Refusal::new(Refusal::KEY_REUSED, message));
        }
        if let Some(verdict) = keyed.verdict {
            return Ok(Some(Reply::now(Response::Verdict(verdict))));
        }
        if keyed.waiting.len() == MAX_WAITING {
            keyed.waiting.remove(0);
        }
        keyed.waiting.push(self.context.ticket());
        self.context.save(row, &keyed);
        Ok(Some(Reply::later(self.context.ticket())))
    }

    pub(super) fn open_key(&mut self, key: Key, position: u64) -> Result<Reply<Response>, Refusal> {
        if self.head.key_bytes >= KEYS_QUOTA {
            let message = "the replies kept for idempotency keys have reached their quota";
            return Err(Refusal::new(code::FULL, message));
        }
        self.head.key_bytes += KEY_WEIGHT;
        let retention = if key.is_brief { BRIEF_RETENTION } else { IDEMPOTENCY_RETENTION };
        let (ticket, until) = (self.context.ticket(), self.context.time() + retention);
        let keyed = Keyed { fingerprint: key.fingerprint, waiting: vec![ticket], verdict: None };
        self.context.save(Table::Keys.at(self.id, &key.name.0), &keyed);
        self.context.wake_at(until, codec::encode(&Wake::Key(self.id, key.name)));
        self.open_case(position, Asker::Key(key.name));
        Ok(Reply::later(ticket))
    }

    pub(super) fn forget_key(&mut self, name: Digest) -> Result<(), Refusal> {
        let row = Table::Keys.at(self.id, &name.0);
        let Some(keyed) = self.context.load::<Keyed>(&row)? else { return Ok(()) };
        let Some(verdict) = keyed.verdict else {
            // Its request has yet to run, so a repeat must still not.
            let later = self.context.time() + IDEMPOTENCY_RETENTION;
            self.context.wake_at(later, codec::encode(&Wake::Key(self.id, name)));
            return Ok(());
        };
        self.context.delete(row);
        self.head.key_bytes = self.head.key_bytes.saturating_sub(KEY_WEIGHT);
        verdict.parcels().iter().try_for_each(|parcel| self.free(parcel, Account::Keys))
    }

    pub(super) fn open_case(&mut self, position: u64, asker: Asker) {
        self.context.save(Table::Cases.row(self.id, position), &Case { asker, votes: Vec::new() });
    }

    /// Adds a vote whose parcel has been claimed, unless its node has voted.
    pub(super) fn tally(&mut self, votes: &mut Vec<Vote>, vote: Vote) -> Result<Count, Refusal> {
        if votes.iter().any(|earlier| earlier.node == vote.node) {
            return parcels::discard(self.context, &vote.parcel).map(|()| Count::Open);
        }
        let (rules, account) = (self.head.rules, Table::Undecided.row(self.id, vote.node.0.into()));
        let undecided = self.context.load::<u64>(&account)?.unwrap_or(0);
        if undecided >= UNDECIDED_QUOTA {
            return Err(Refusal::new(code::FULL, "too many of this node's votes are undecided"));
        }
        self.context.save(account, &(undecided + weight(&vote)));
        self.hold(&vote.parcel, Account::Other);
        votes.push(vote);
        let backing = |winners: &Winners| votes.iter().filter(|vote| winners.include(vote)).count();
        let best =
            votes.iter().map(Winners::from).max_by_key(backing).ok_or_else(layout::missing)?;
        let (backing, to_come) = (backing(&best), rules.size().saturating_sub(votes.len()));
        if backing >= rules.needed() {
            return Ok(Count::Won(best));
        }
        if backing < votes.len() {
            self.rouse();
        }
        Ok(if backing + to_come < rules.needed() { Count::Hopeless } else { Count::Open })
    }

    /// Lets go of the votes, and returns the winners' parcels.
    pub(super) fn collect(
        &mut self,
        votes: Vec<Vote>,
        winners: Option<&Winners>,
    ) -> Result<Vec<Parcel>, Refusal> {
        let mut kept = Vec::new();
        for vote in votes {
            let account = Table::Undecided.row(self.id, vote.node.0.into());
            let undecided = self.context.load::<u64>(&account)?.unwrap_or(0);
            self.context.save(account, &undecided.saturating_sub(weight(&vote)));
            self.release(&vote.parcel, Account::Other);
            if winners.is_some_and(|it| it.include(&vote)) && !kept.contains(&vote.parcel) {
                kept.push(vote.parcel);
            } else {
                parcels::discard(self.context, &vote.parcel)?;
            }
        }
        Ok(kept)
    }

    pub(super) fn count_reply(&mut self, position: u64, vote: Vote) -> Result<(), Refusal> {
        parcels::claim(self.context, &vote.parcel, VOTE_BYTES, MAX_MESSAGE_BYTES)?;
        let row = Table::Cases.row(self.id, position);
        let Some(mut case) = self.context.load::<Case>(&row)? else {
            return parcels::discard(self.context, &vote.parcel);
        };
        let verdict = match self.tally(&mut case.votes, vote)? {
            Count::Open => None,
            Count::Hopeless => Some(Verdict::NoMajority),
            Count::Won(winners) => {
                let variants = self.collect(std::mem::take(&mut case.votes), Some(&winners))?;
                Some(Verdict::Reply { digest: winners.digest, variants })
            }
        };
        self.context.save(row, &case);
        verdict.map_or(Ok(()), |verdict| self.close_case(position, verdict))
    }

    /// Nobody holds the verdict's parcels yet.
    pub(super) fn close_case(&mut self, position: u64, verdict: Verdict) -> Result<(), Refusal> {
        let row = Table::Cases.row(self.id, position);
        let Some(case) = self.context.load::<Case>(&row)? else { return self.waste(&verdict) };
        self.context.delete(row);
        self.collect(case.votes, None)?;
        match case.asker {
            Asker::Key(name) => {
                let row = Table::Keys.at(self.id, &name.0);
                let Some(keyed) = self.context.load::<Keyed>(&row)? else {
                    return self.waste(&verdict);
                };
                verdict.parcels().iter().for_each(|parcel| self.hold(parcel, Account::Keys));
                self.answered += keyed.waiting.len();
                for ticket in &keyed.waiting {
                    self.context.answer(*ticket, Ok(Response::Verdict(verdict.clone())));
                }
                let keyed = Keyed { waiting: Vec::new(), verdict: Some(verdict), ..keyed };
                self.context.save(row, &keyed);
                Ok(())
            }
            Asker::Call(call) if read::head(self.context.view(), call.service).is_some() => {
                self.visit(call.service, |caller| caller.end_call(&call, verdict))
            }
            Asker::Call(_) => self.waste(&verdict),
        }
    }

    pub(super) fn waste(&mut self, verdict: &Verdict) -> Result<(), Refusal> {
        verdict.parcels().iter().try_for_each(|parcel| parcels::discard(self.context, parcel))
    }
}
