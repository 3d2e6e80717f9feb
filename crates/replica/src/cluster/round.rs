//! One resharing, step by step.
//!
//! 1. Each node of the next generation posts a *mailbox*: a key that it makes for this round and
//!    erases after it. So nothing that is stolen before or afterwards opens what the log holds.
//! 2. In an *attempt*, each old member posts a dealing, with a parcel for each mailbox.
//! 3. The first dealings that are enough become the *choice*.
//! 4. Each recipient checks its parcels, stores its shares and accepts. Or it opens a bad parcel for
//!    all to see, whose dealer is then left out of a new choice.
//! 5. With a quorum of the new nodes, and any newcomer among them, the round is over.
//!
//! So enough honest nodes have shares to sign and decrypt, and to give all the others their shares of
//! the coin. Times decide only how long stragglers are waited for, and when to attempt it again with
//! the mailboxes that have come since.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use quorate_crypto::{PublicKey, cipher::DecryptionShare, sharing::Verifier};
use quorate_protocol::{
    NodeId, Quorums, Timestamp,
    probe::{self, Mark},
};
use serde::{Deserialize, Serialize};

use super::{
    Change, Gift, Progress, Word,
    changes::is_unused,
    dealing::{self, Dealing, Terms},
    impossible,
    register::{Register, row},
    takeover,
};
use crate::{Context, Refusal};

/// For the rest, once a quorum has spoken.
const GRACE: Duration = Duration::from_secs(2);
/// It doubles with each attempt.
const FIRST_ATTEMPT: Duration = Duration::from_secs(10);
const LIFE: Duration = Duration::from_secs(10 * 60);
/// For a round that waits for people, or for a newcomer to fetch the state.
const LONG_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mailbox {
    pub(crate) key: Verifier,
    /// Its next key and its next credential, if they are to change.
    pub(crate) rotation: Option<[PublicKey; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Round {
    pub(crate) number: u64,
    pub(crate) change: Change,
    pub(super) newcomer: Option<NodeId>,
    pub(crate) holders: BTreeSet<NodeId>,
    faults: (usize, usize),
    expires: Timestamp,
    pub(crate) mailboxes: BTreeMap<NodeId, Mailbox>,
    /// When the present step stops waiting for stragglers.
    grace_ends: Option<Timestamp>,
    attempts: u32,
    pub(crate) attempt: Option<Attempt>,
    /// Those that have dealt badly, or complained of a good dealing. They deal no more.
    pub(crate) barred: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) number: u64,
    ends: Timestamp,
    pub(crate) recipients: BTreeMap<NodeId, Verifier>,
    pub(crate) dealers: BTreeSet<NodeId>,
    pub(crate) choice: Option<Choice>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Choice {
    pub(crate) number: u64,
    pub(crate) dealers: BTreeSet<NodeId>,
    pub(crate) accepted: BTreeSet<NodeId>,
}

impl Round {
    pub(super) fn new(
        number: u64,
        change: Change,
        newcomer: Option<NodeId>,
        holders: BTreeSet<NodeId>,
        quorums: Quorums,
        now: Timestamp,
    ) -> Self {
        Self {
            number,
            expires: now + if change.is_ceremony || newcomer.is_some() { LONG_LIFE } else { LIFE },
            change,
            newcomer,
            holders,
            faults: (quorums.byzantine(), quorums.crashes()),
            mailboxes: BTreeMap::new(),
            grace_ends: None,
            attempts: 0,
            attempt: None,
            barred: BTreeSet::new(),
        }
    }

    pub(super) fn quorums(&self) -> Quorums {
        Quorums::new(self.holders.len(), self.faults.0, self.faults.1).expect("it was checked")
    }

    pub(super) fn promises_key(&self, key: PublicKey) -> bool {
        self.mailboxes.values().filter_map(|it| it.rotation).flatten().any(|it| it == key)
    }

    fn is_enough(&self, has_spoken: impl Fn(&NodeId) -> bool) -> bool {
        self.holders.iter().filter(|it| has_spoken(it)).count() >= self.quorums().quorum()
            && self.newcomer.iter().chain(&self.change.rotates).all(has_spoken)
    }

    /// Whether the step is over, given who has spoken out of so many.
    fn has_heard(&mut self, spoken: &BTreeSet<NodeId>, all: usize, now: Timestamp) -> bool {
        let is_enough = self.is_enough(|it| spoken.contains(it));
        self.grace_ends = self.grace_ends.or(Some(now + GRACE)).filter(|_| is_enough);
        self.grace_ends.is_some_and(|ends| spoken.len() == all || ends <= now)
    }

    pub(super) fn progress(&self, context: &Context<'_>) -> Progress {
        let list = |nodes: &mut dyn Iterator<Item = NodeId>| {
            nodes.map(|node| format!("node {node}")).collect::<Vec<_>>().join(", ")
        };
        let is_ready = self.is_enough(|it| self.mailboxes.contains_key(it))
            && (self.mailboxes.len() == self.holders.len()
                || self.grace_ends.is_some_and(|it| it <= context.time()));
        let holders = || self.holders.iter().copied();
        let awaits = match &self.attempt {
            None if is_ready => "the keys of the ceremony".into(),
            None if self.newcomer.is_some_and(|it| !self.mailboxes.contains_key(&it)) => {
                format!("{} to start and catch up", list(&mut self.newcomer.into_iter()))
            }
            None => format!(
                "word from {}",
                list(&mut holders().filter(|it| !self.mailboxes.contains_key(it)))
            ),
            Some(Attempt { choice: Some(Choice { accepted, .. }), .. }) => {
                format!(
                    "{} to take new shares",
                    list(&mut holders().filter(|it| !accepted.contains(it)))
                )
            }
            Some(Attempt { dealers, .. }) => {
                format!(
                    "dealings from {}",
                    list(&mut context.members().ids().filter(|it| !dealers.contains(it)))
                )
            }
        };
        let mailboxes =
            is_ready.then(|| self.mailboxes.iter().map(|(id, it)| (*id, it.key)).collect());
        Progress { change: self.change.clone(), awaits, mailboxes }
    }
}

impl Register {
    pub(super) fn hear_of_round(
        &mut self,
        context: &mut Context<'_>,
        node: NodeId,
        word: Word,
    ) -> Result<(), Refusal> {
        let is_over = context.get([row::TAKEOVER]).is_some();
        let Some(round) = self.round.as_ref().filter(|_| !is_over) else { return Ok(()) };
        let current = round.attempt.as_ref().map(|it| it.number);
        match word {
            Word::Mailbox { round: number, mailbox } if number == round.number => {
                self.take_mailbox(context, node, mailbox);
            }
            Word::Deal { attempt, dealing } if current == Some(attempt) => {
                self.take_dealing(context, node, &dealing);
            }
            Word::Complain { attempt, dealer, opener } if current == Some(attempt) => {
                self.judge(context, node, dealer, opener)?;
            }
            Word::Accept { choice: number } => {
                let attempt = self.attempt_mut().filter(|it| it.recipients.contains_key(&node));
                let choice =
                    attempt.and_then(|it| it.choice.as_mut()).filter(|it| it.number == number);
                choice.map(|choice| choice.accepted.insert(node));
            }
            _ => {}
        }
        Ok(())
    }

    fn attempt_mut(&mut self) -> Option<&mut Attempt> {
        self.round.as_mut()?.attempt.as_mut()
    }

    /// A later one counts from the next attempt.
    fn take_mailbox(&mut self, context: &Context<'_>, node: NodeId, mailbox: Mailbox) {
        let are_new = |[key, credential]: [PublicKey; 2]| {
            key != credential
                && is_unused(context, self, key)
                && is_unused(context, self, credential)
        };
        let is_sound = mailbox.key.is_well_formed() && mailbox.rotation.is_none_or(are_new);
        if let Some(round) = self.round.as_mut().filter(|_| is_sound)
            && round.holders.contains(&node)
            && round.change.rotates.contains(&node) == mailbox.rotation.is_some()
        {
            round.mailboxes.insert(node, mailbox);
        }
    }

    fn take_dealing(&mut self, context: &mut Context<'_>, dealer: NodeId, dealing: &Dealing) {
        let may_deal = |round: &Round| {
            !round.barred.contains(&dealer)
                && round.attempt.iter().all(|it| !it.dealers.contains(&dealer))
        };
        if context.members().get(dealer).is_none() || !self.round.iter().all(may_deal) {
            return;
        }
        if Terms::read(context.view(), context.services, self)
            .is_some_and(|it| it.admit(dealer, dealing))
        {
            context.save(row::numbered(row::DEALINGS, dealer.0.into()), dealing);
            self.attempt_mut().map(|attempt| attempt.dealers.insert(dealer));
        } else {
            self.bar(context, dealer, "it posted a dealing that is not of its shares");
        }
    }

    fn judge(
        &mut self,
        context: &mut Context<'_>,
        node: NodeId,
        dealer: NodeId,
        opener: DecryptionShare,
    ) -> Result<(), Refusal> {
        let is_open = |round: &Round| {
            let is_party =
                |it: &Attempt| it.recipients.contains_key(&node) && it.dealers.contains(&dealer);
            !round.barred.contains(&node) && round.attempt.iter().all(is_party)
        };
        let terms = Terms::read(context.view(), context.services, self);
        let Some(terms) = terms.filter(|_| self.round.iter().all(is_open)) else { return Ok(()) };
        let dealing = dealing::read(context.view(), dealer)?;
        match terms.upholds(dealer, &dealing, node, opener) {
            true => self.bar(context, dealer, &format!("it dealt node {node} a bad share")),
            false => {
                self.bar(context, node, &format!("it complained of node {dealer}'s good dealing"))
            }
        }
        Ok(())
    }

    fn bar(&mut self, context: &mut Context<'_>, node: NodeId, deed: &str) {
        probe::mark(Mark::DealerNamed);
        self.convict(context, node, deed);
        self.round.as_mut().map(|round| round.barred.insert(node));
        if let Some(attempt) = self.attempt_mut() {
            attempt.dealers.remove(&node);
            attempt.choice.take_if(|choice| choice.dealers.contains(&node));
        }
    }

    pub(super) fn install(
        &mut self,
        context: &mut Context<'_>,
        gift: &Gift,
    ) -> Result<(), Refusal> {
        let round = self.round.as_ref().filter(|it| it.change.is_ceremony && it.attempt.is_none());
        let fits = |round: &&Round| round.is_enough(|it| gift.is_for(*it, round.mailboxes.get(it)));
        let stale = "the ceremony for which these keys were dealt is over; begin another";
        let round = round.filter(fits).ok_or_else(|| impossible(stale))?;
        let summary = gift.check(context, round.quorums())?;
        context.require_approval(|| summary)?;
        context.save([row::GIFT], gift);
        Ok(())
    }

    /// Returns when to look again.
    pub(super) fn advance_round(
        &mut self,
        context: &mut Context<'_>,
    ) -> Result<Option<Timestamp>, Refusal> {
        let now = context.time();
        let Some(mut round) = self.round.clone() else { return Ok(None) };
        if round.expires <= now {
            let awaited = round.progress(context).awaits;
            self.give_up(context, &format!("it waited in vain for {awaited}"));
            return Ok(None);
        }
        if round.attempt.take_if(|attempt| attempt.ends <= now).is_some() {
            probe::mark(Mark::DealtAgain);
            round.grace_ends = Some(now);
        }
        if round.attempt.is_none() {
            self.begin_attempt(context, &mut round)?;
        }
        self.round = Some(round.clone());
        if let Some(terms) = Terms::read(context.view(), context.services, self) {
            self.advance_attempt(context, &mut round, &terms)?;
        }
        let times =
            [round.grace_ends, round.attempt.as_ref().map(|it| it.ends), Some(round.expires)];
        self.round = Some(round);
        Ok(times.into_iter().flatten().filter(|it| *it > now).min())
    }

    fn begin_attempt(
        &mut self,
        context: &mut Context<'_>,
        round: &mut Round,
    ) -> Result<(), Refusal> {
        let (now, gift) = (context.time(), context.load::<Gift>([row::GIFT])?);
        let mut spoken: BTreeSet<NodeId> = round.mailboxes.keys().copied().collect();
        spoken.retain(|node| gift.iter().all(|it| it.is_for(*node, round.mailboxes.get(node))));
        if !round.has_heard(&spoken, round.holders.len(), now)
            || round.change.is_ceremony && gift.is_none()
        {
            return Ok(());
        }
        round.attempt = Some(Attempt {
            number: self.next_step(),
            ends: now + FIRST_ATTEMPT * (1 << round.attempts.min(6)),
            recipients: spoken.iter().map(|node| (*node, round.mailboxes[node].key)).collect(),
            dealers: BTreeSet::new(),
            choice: None,
        });
        (round.attempts, round.grace_ends) = (round.attempts + 1, None);
        Ok(())
    }

    fn advance_attempt(
        &mut self,
        context: &mut Context<'_>,
        round: &mut Round,
        terms: &Terms,
    ) -> Result<(), Refusal> {
        let Some(attempt) = &mut round.attempt else { return Ok(()) };
        let Some(choice) = attempt.choice.clone() else {
            round.grace_ends = None;
            if terms.are_met_by(&dealing::read_all(context.view(), &attempt.dealers)?) {
                let (dealers, accepted) = (attempt.dealers.clone(), BTreeSet::new());
                attempt.choice = Some(Choice { number: self.next_step(), dealers, accepted });
            }
            return Ok(());
        };
        let all = attempt.recipients.len();
        if round.has_heard(&choice.accepted, all, context.time())
            && context.get([row::TAKEOVER]).is_none()
        {
            takeover::prepare(context, self, round, terms, &choice)?;
        }
        Ok(())
    }
}
