//! Following a service's events while believing only witnesses. No I/O.
//!
//! Events are history, so they need no ordering: each node is asked what follows the cursor, and
//! answers as far as it has got. A revision is believed when witnesses give it as the very next
//! one, which also shows that nothing before it was left out. The cursor moves over a stretch with
//! no matching events when witnesses say that it has none.

use std::collections::{BTreeMap, VecDeque};

use quorate_protocol::{Members, NodeId, Quorums};
use quorate_replica::wire::{Event, Poll, Polled};

/// What one node has said about the revisions after the cursor.
#[derive(Debug, Default)]
struct Account {
    /// The events of each revision.
    revisions: VecDeque<Vec<Event>>,
    through: u64,
    compacted: u64,
    /// The `after` of the poll that it has yet to answer.
    asked: Option<u64>,
}

impl Account {
    /// The node claims that nothing matches after the cursor, up to and including this.
    fn quiet_through(&self) -> u64 {
        self.revisions.front().map_or(self.through, |events| events[0].revision - 1)
    }
}

#[derive(Debug)]
pub struct Follower {
    quorums: Quorums,
    /// Its `after` is the cursor: everything up to there has been handed over.
    poll: Poll,
    accounts: BTreeMap<NodeId, Account>,
}

impl Follower {
    pub fn new(members: &Members, poll: Poll) -> Self {
        let accounts = members.ids().map(|id| (id, Account::default())).collect();
        Self { quorums: members.quorums(), poll, accounts }
    }

    /// These have taken over.
    pub fn follow(&mut self, members: &Members) {
        self.accounts =
            members.ids().map(|id| (id, self.accounts.remove(&id).unwrap_or_default())).collect();
        self.quorums = members.quorums();
    }

    pub fn cursor(&self) -> u64 {
        self.poll.after
    }

    /// The polls to send now. A node is not asked for more until what it said has been used.
    pub fn polls(&mut self) -> Vec<(NodeId, Poll)> {
        let cursor = self.poll.after;
        let mut polls = Vec::new();
        for (node, account) in &mut self.accounts {
            let after = cursor.max(account.through);
            if account.asked.is_none() && account.revisions.is_empty() && account.compacted <= after
            {
                account.asked = Some(after);
                polls.push((*node, Poll { after, ..self.poll.clone() }));
            }
        }
        polls
    }

    /// The node's link is new, so it holds no poll.
    pub fn handle_link_up(&mut self, node: NodeId) {
        self.accounts.entry(node).and_modify(|account| *account = Account::default());
    }

    pub fn handle_polled(&mut self, node: NodeId, after: u64, polled: Polled) {
        let Some(account) = self.accounts.get_mut(&node).filter(|a| a.asked == Some(after)) else {
            return;
        };
        // A node that makes no sense stays asked, so that it cannot keep us busy asking again.
        match polled {
            Polled::Compacted { through } if through > after => account.compacted = through,
            Polled::Events { events, through } if through > after => {
                let revisions = events.chunk_by(|a, b| a.revision == b.revision);
                account.revisions =
                    revisions.filter(|r| r[0].revision > self.poll.after).map(Vec::from).collect();
                account.through = through;
            }
            _ => return,
        }
        account.asked = None;
    }

    /// The next revision's events once they are believed, or the revision up to which events
    /// are gone for good.
    pub fn poll_revision(&mut self) -> Option<Result<Vec<Event>, u64>> {
        loop {
            let nexts = || self.accounts.values().filter_map(|account| account.revisions.front());
            let agreeing = |events: &Vec<Event>| nexts().filter(|other| *other == events).count();
            if let Some(events) = nexts().find(|e| agreeing(e) >= self.quorums.witnesses()).cloned()
            {
                self.advance(events[0].revision);
                return Some(Ok(events));
            }
            let quiet = self.quorums.witnessed(self.accounts.values().map(Account::quiet_through));
            match quiet.filter(|quiet| *quiet > self.poll.after) {
                Some(quiet) => self.advance(quiet),
                None => break,
            }
        }
        let gone = self.accounts.values().map(|account| account.compacted);
        self.quorums.witnessed(gone).filter(|gone| *gone > self.poll.after).map(Err)
    }

    fn advance(&mut self, cursor: u64) {
        self.poll.after = cursor;
        for account in self.accounts.values_mut() {
            while account.revisions.pop_front_if(|events| events[0].revision <= cursor).is_some() {}
        }
    }
}

#[cfg(test)]
mod tests {
    use quorate_crypto::Entropy;
    use quorate_protocol::Dealing;
    use quorate_replica::wire::Topics;

    use super::*;

    fn follower() -> Follower {
        let dealing =
            Dealing::new(Quorums::new(4, 1, 0).unwrap(), &mut Entropy::from_seed([1; 32]));
        let poll = Poll { feed: "f".into(), topics: Topics::Prefix("".into()), after: 0 };
        let mut follower = Follower::new(&dealing.members, poll);
        assert_eq!(follower.polls().len(), 4);
        follower
    }

    fn event(revision: u64) -> Event {
        Event { revision, topic: "t".into(), payload: "p".into() }
    }

    fn events(revisions: &[u64], through: u64) -> Polled {
        Polled::Events { events: revisions.iter().copied().map(event).collect(), through }
    }

    #[test]
    fn one_liar_cannot_forge_omit_skip_or_end_the_feed() {
        let lies = [
            events(&[1, 3, 5], 5),
            events(&[5], 5),
            events(&[5, 0, 3], 5),
            events(&[], u64::MAX),
            Polled::Compacted { through: 9 },
        ];
        for lie in lies {
            let mut follower = follower();
            follower.handle_polled(NodeId(4), 0, lie.clone());
            follower.handle_polled(NodeId(1), 0, events(&[3, 5], 6));
            let mut seen: Vec<_> = std::iter::from_fn(|| follower.poll_revision()).collect();
            follower.handle_polled(NodeId(2), 0, events(&[3, 5], 5));
            seen.extend(std::iter::from_fn(|| follower.poll_revision()).take(9));
            assert_eq!(seen, [Ok(vec![event(3)]), Ok(vec![event(5)])], "{lie:?}");
        }
    }

    #[test]
    fn witnesses_can_say_that_events_are_gone() {
        let mut follower = follower();
        follower.handle_polled(NodeId(1), 0, Polled::Compacted { through: 7 });
        follower.handle_polled(NodeId(2), 0, Polled::Compacted { through: 900 });
        assert_eq!(follower.poll_revision(), Some(Err(7)));
    }
}
