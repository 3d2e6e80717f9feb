//! Running each bundle once, however often it is ordered.
//!
//! The state holds the last answer of every session. A bundle runs only if its number is the next
//! one; a client sends it only when it has the last answer, so no earlier answer is needed again.
//!
//! Some nodes may be corrupt, so what a node's credential can keep here is limited.

use quorate_protocol::{
    Bundle, SessionKey, Timestamp, codec,
    probe::{self, Bug},
};

use super::{
    Credential, Executor, Role,
    keys::Space,
    limits::{
        BLOCK_WORK_BYTES, BUNDLE_RESPONSE_BYTES, MAX_SESSION, NODE_SESSION_BYTES,
        NODE_SESSION_PERIOD, NODE_SESSIONS, STORED_READ_BYTES,
    },
    stored,
};
use crate::{
    Refusal, seal,
    state::Key,
    wire::{Answer, Outcome, Request},
};

/// What became of an ordered bundle.
#[derive(Debug)]
pub(crate) struct Settled {
    /// The number that its session now expects.
    pub(crate) next: u64,
    /// None if it was out of turn, or its session had ended.
    pub(crate) answer: Option<Answer>,
}

/// Whether a bundle's session is open at `time`.
pub(crate) fn is_open(bundle: &Bundle, time: Timestamp) -> bool {
    let ends = bundle.session().ends;
    time < ends && ends <= time + MAX_SESSION
}

fn session_key((signer, session): SessionKey) -> Key {
    let (ends, nonce) = (session.ends.as_millis().to_be_bytes(), session.nonce.to_be_bytes());
    Space::Session.key(&[&ends[..], &nonce, &signer.0].concat())
}

/// When the last of the sessions that are counted with this one ends, and where they are counted.
fn tally_key((signer, session): SessionKey) -> (Timestamp, Key) {
    let ends = session.ends.as_millis().next_multiple_of(NODE_SESSION_PERIOD);
    (
        Timestamp::from_millis(ends),
        Space::NodeSessions.key(&[&ends.to_be_bytes()[..], &signer.0].concat()),
    )
}

impl Executor {
    /// How many sessions are counted with this one, and their bytes.
    fn node_sessions(&self, session: SessionKey) -> (u64, u64) {
        self.state.get(&tally_key(session).1).map(|bytes| stored(&bytes)).unwrap_or_default()
    }

    /// Counts a node's session, which is about to hold `bytes`. Returns whether it has room for them.
    fn count_node_session(&mut self, session: SessionKey, bytes: usize) -> bool {
        let ((ends, key), (count, total)) = (tally_key(session), self.node_sessions(session));
        let old = self.state.get(&session_key(session)).map(|old| old.len() as u64);
        let others = total.saturating_sub(old.unwrap_or(0));
        let has_room = others + bytes as u64 <= NODE_SESSION_BYTES;
        let total = if has_room { others + bytes as u64 } else { total };
        if count == 0 {
            self.expiries.add(&mut self.state, ends, &key);
        }
        self.state.put(key, codec::encode(&(count + u64::from(old.is_none()), total)).into());
        has_room
    }

    /// The number that a session expects next.
    pub(crate) fn next_number(&self, session: SessionKey) -> u64 {
        self.state.get(&session_key(session)).map_or(0, |bytes| {
            codec::decode_first::<u64>(&bytes).expect("a session starts with its next number").0
        })
    }

    pub(crate) fn last_answer(&self, session: SessionKey) -> Option<Answer> {
        self.state.get(&session_key(session)).map(|bytes| stored::<(u64, Answer)>(&bytes).1)
    }

    pub(super) fn run_bundle(
        &mut self,
        bundle: &Bundle,
        opened: Option<&Option<Vec<u8>>>,
    ) -> Settled {
        let (session, number) = (bundle.session(), bundle.number());
        let answer = |outcomes| Answer { session, number, bundle: bundle.hash(), outcomes };
        let next = self.next_number(bundle.session_key());
        let is_repeat = number < next && !probe::is_planted(Bug::NoDuplicateFilter);
        if is_repeat || number > next || !is_open(bundle, self.time) {
            return Settled { next, answer: None };
        }
        let requests = Request::split(bundle.requests());
        let is_node = |credential: &Credential| matches!(credential.role, Role::Node(_));
        let has_too_many =
            || next == 0 && self.node_sessions(bundle.session_key()).0 >= NODE_SESSIONS;
        let credential = Credential::read(&self.state, &bundle.signer());
        let cause = if credential.is_some() {
            "this node has too many sessions"
        } else {
            "the cluster does not know this key"
        };
        let Some(credential) = credential.filter(|known| !(is_node(known) && has_too_many()))
        else {
            let refusal = Refusal::new(Refusal::FORBIDDEN, cause);
            let outcomes = vec![refusal.into(); requests.map_or(1, |requests| requests.len())];
            return Settled { next, answer: Some(answer(outcomes)) };
        };
        let (outcomes, are_kept) = match requests {
            Some(_) if seal::contents(bundle).is_some() => {
                (vec![self.run_sealed(&credential, opened)], vec![true])
            }
            Some(requests) => self.run_requests(&credential, &requests),
            None => {
                let refusal = Refusal::new(Refusal::MALFORMED, "the bundle cannot be decoded");
                (vec![refusal.into()], vec![true])
            }
        };

        let key = session_key(bundle.session_key());
        if next == 0 {
            self.expiries.add(&mut self.state, session.ends, &key);
        }
        let kept =
            outcomes.iter().zip(are_kept).map(|it| if it.1 { it.0 } else { &Outcome::Again });
        let mut record =
            codec::encode(&(next + 1, session, number, bundle.hash(), Vec::from_iter(kept)));
        if is_node(&credential) && !self.count_node_session(bundle.session_key(), record.len()) {
            record = codec::encode(&(next + 1, answer(Vec::new())));
        }
        self.state.put(key, record.into());
        self.state.commit();
        Settled { next: next + 1, answer: Some(answer(outcomes)) }
    }

    /// The outcomes to send now, and whether to keep each for a client that asks again.
    fn run_requests(
        &mut self,
        credential: &Credential,
        requests: &[Request<'_>],
    ) -> (Vec<Outcome>, Vec<bool>) {
        let mut response_bytes = 0;
        let run = |request: &Request<'_>| {
            let block_work = self.written_bytes() - self.block_start_bytes + self.response_bytes;
            if response_bytes >= BUNDLE_RESPONSE_BYTES || block_work >= BLOCK_WORK_BYTES {
                return (Outcome::Again, true);
            }
            self.run_and_weigh(credential, *request, &mut response_bytes)
        };
        requests.iter().map(run).unzip()
    }

    /// The outcome to send now, and whether to keep it. Its size is added to `response_bytes`.
    pub(super) fn run_and_weigh(
        &mut self,
        credential: &Credential,
        request: Request<'_>,
        response_bytes: &mut usize,
    ) -> (Outcome, bool) {
        let written = self.written_bytes();
        let outcome = self.run_request(credential, request);
        let bytes = match &outcome {
            Outcome::Done(response) => response.len(),
            Outcome::Refused(refusal) => refusal.code().len() + refusal.message().len(),
            Outcome::Later { .. } | Outcome::Again => 0,
        };
        *response_bytes += bytes;
        self.response_bytes += bytes;
        let is_large_read = bytes > STORED_READ_BYTES && self.written_bytes() == written;
        (outcome, !is_large_read)
    }
}
