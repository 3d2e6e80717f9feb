//! A node's part in the [cluster's affairs](crate::cluster): resharing, accusing, and saying what its
//! code supports.
//!
//! Like all work outside the log it follows from the state. It lives in the replica because a newcomer
//! has nothing else, and speaks in bundles whose answers it does not wait for: it says again whatever
//! the state still lacks. Every secret is durable before the word that depends on it goes out.

use std::time::Duration;

use quorate_crypto::{Entropy, SecretKey, rsa, sharing::Secret};
use quorate_protocol::{
    Bundle, Instant, NodeId, Session, Target, codec, credential, ordering::Message,
};

use super::{Output, PeerMessage, Replica};
use crate::{
    Credential, Treachery, View,
    cluster::{
        self, Gift, Keyring, Request, Shares, Word,
        dealing::{self, Dealings, Terms},
        keyring::Pending,
        register::{Register, row},
        round::{Attempt, Round},
        versions,
    },
    limits::MAX_SESSION,
    wire,
};

const REPEAT: Duration = Duration::from_millis(500);

/// Work with secrets that takes too long for the replica's thread.
#[derive(Clone, Debug)]
pub(crate) struct Chore {
    /// The number of its attempt or its choice.
    step: u64,
    attempt: u64,
    me: NodeId,
    terms: Terms,
    work: Work,
}

#[derive(Clone, Debug)]
enum Work {
    Deal {
        shares: Shares,
        cheats: bool,
        seed: Secret,
    },
    Receive {
        mailbox: Secret,
        dealings: Dealings,
        gift: Option<(Gift, Vec<Option<rsa::PublicKey>>)>,
    },
}

#[derive(Debug)]
pub(crate) enum ChoreDone {
    Word(u64, Word),
    Shares(u64, Shares),
    Nothing,
}

impl Chore {
    pub(crate) fn run(&self) -> ChoreDone {
        let Self { step, attempt, me, ref terms, ref work } = *self;
        let done = || match work {
            Work::Deal { shares, cheats, seed } => {
                let dealing =
                    terms.deal(me, shares, *cheats, &mut Entropy::from_seed(*seed.reveal()))?;
                Some(ChoreDone::Word(step, Word::Deal { attempt, dealing: Box::new(dealing) }))
            }
            Work::Receive { mailbox, dealings, gift } => {
                match terms.receive(me, mailbox, dealings)? {
                    Ok(mut shares) => {
                        if let Some((gift, keys)) = gift {
                            shares.rsa.extend(gift.open(me, mailbox, keys)?);
                        }
                        Some(ChoreDone::Shares(step, shares))
                    }
                    Err((dealer, opener)) => {
                        Some(ChoreDone::Word(step, Word::Complain { attempt, dealer, opener }))
                    }
                }
            }
        };
        done().unwrap_or(ChoreDone::Nothing)
    }
}

#[derive(Debug, Default)]
pub(super) struct Keeper {
    is_content: bool,
    pub(super) chore: Option<Chore>,
    /// The steps of the last dealing and the last choice that it has begun to work on.
    begun: [u64; 2],
    /// What came of those, each with its step.
    found: Vec<(u64, Word)>,
    /// What the state still lacks, as a bundle's requests, and when to say so again.
    words: Option<(Vec<u8>, Instant)>,
}

impl Keeper {
    pub(super) fn stir(&mut self) {
        self.is_content = false;
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.words.as_ref().map(|words| words.1)
    }

    fn found_at(&self, step: u64) -> Option<Word> {
        self.found.iter().find(|it| it.0 == step).map(|it| it.1.clone())
    }
}

impl Replica {
    pub(super) fn advance_keeper(&mut self) {
        let now = self.now.instant;
        let is_current = self.executor.members().generation() == self.members().generation();
        if self.tenure.is_retired() {
            self.keeper.words = None;
        } else if !self.keeper.is_content && is_current && self.is_serving() {
            self.keeper.is_content = true;
            let mut requests = Vec::new();
            for word in self.find_words().into_iter().flatten().filter(|_| self.is_serving()) {
                let payload = &codec::encode(&Request::Tell(word));
                let request = wire::Request {
                    service: cluster::NAME,
                    caller: None,
                    idempotency_key: None,
                    payload,
                };
                codec::encode_into(&request, &mut requests);
            }
            if self.keeper.words.as_ref().is_none_or(|said| said.0 != requests) {
                self.keeper.words = (!requests.is_empty()).then_some((requests, now));
            }
        }
        let Some((requests, at)) = self.keeper.words.as_mut().filter(|words| words.1 <= now) else {
            return;
        };
        *at = now + REPEAT;
        let (Keyring { id, key, .. }, members) = (&self.tenure.keyring, &self.tenure.members);
        let nonce =
            u64::from_le_bytes(*self.tenure.vault.random().first_chunk().expect("32 bytes"));
        let (session, key) =
            (Session { ends: self.now.clock + MAX_SESSION / 2, nonce }, credential(key));
        let bundle = Bundle::sign(
            members.cluster(),
            &key.under(members.scheme()),
            session,
            0,
            requests.clone().into(),
        );
        self.handle_forward(*id, bundle.clone());
        self.emit(Output::Peer(Target::Peers, PeerMessage::Ordering(Message::Forward(bundle))));
    }

    /// None if the state does not know this node. It takes no step on one that it has left behind.
    fn find_words(&mut self) -> Option<Vec<Word>> {
        Credential::read(self.executor.state(), &credential(&self.tenure.keyring.key).public())?;
        let register = Register::read(self.executor.view(cluster::NAME)).ok()?;
        let (me, mut words) = (self.notary.me(), Vec::new());
        if self.awaits_refresh() && !register.lacking.contains(&me) {
            words.push(Word::Lacking { generation: self.members().generation() });
        }
        if register.step < self.tenure.keyring.step {
            return Some(words);
        }
        self.prepare_mailbox(&register)?;
        if let Some(round) = &register.round {
            let mailbox = self.tenure.keyring.pending.as_ref().map(Pending::mailbox);
            let unposted = mailbox.filter(|it| round.mailboxes.get(&me) != Some(it));
            words.extend(unposted.map(|mailbox| Word::Mailbox { round: round.number, mailbox }));
            if let Some(attempt) = &round.attempt {
                words.extend(self.deal(&register, round, attempt));
                words.extend(self.receive(&register, attempt));
            }
        }
        if self.is_ordering() {
            words.extend(self.standing_words(self.executor.view(cluster::NAME), &register));
        }
        Some(words)
    }

    /// What it has to say whether or not there is a round.
    fn standing_words(&self, view: View<'_>, register: &Register) -> Vec<Word> {
        let (me, members, services) = (self.notary.me(), self.members(), self.executor.services());
        let holds = |key| self.tenure.keyring.shares.iter().any(|it| it.of(key).is_some());
        let lacks = members.is_provisional()
            || !dealing::rsa_keys(view, services, register).iter().all(|it| holds(&it.1));
        let lacks = lacks && !register.lacking.contains(&me);
        let mut words =
            Vec::from_iter(lacks.then(|| Word::Lacking { generation: members.generation() }));
        let supported = versions::supported_by(services);
        if supported != register.supported.get(&me).cloned().unwrap_or_default() {
            words.push(Word::Supports(supported));
        }
        for (node, fault) in self.faults.iter().filter(|it| members.get(*it.0).is_some()) {
            let is_heard = register.suspicions.get(node).is_some_and(|it| {
                it.verdict.is_some()
                    || it.accusers.get(&me).is_some_and(|kind| kind == fault.offence.kind())
            });
            words.extend((!is_heard).then(|| Word::Accuse(fault.clone())));
        }
        words
    }

    /// Makes one for a new round, and erases that of a round which was given up.
    fn prepare_mailbox(&mut self, register: &Register) -> Option<()> {
        let (me, keyring) = (self.notary.me(), &self.tenure.keyring);
        let round = register.round.as_ref().filter(|round| round.holders.contains(&me));
        if keyring.pending.as_ref().map(|it| it.round) == round.map(|it| it.number) {
            return Some(());
        }
        let mut entropy = Entropy::from_seed(self.tenure.vault.random());
        let pending = round.map(|round| Pending {
            generation: self.members().generation(),
            round: round.number,
            mailbox: Secret::generate(&mut entropy),
            next_key: round.change.rotates.contains(&me).then(|| SecretKey::generate(&mut entropy)),
            shares: None,
        });
        let keyring = Keyring { pending, step: register.step, ..keyring.clone() };
        self.keeper.is_content = self.tenure.keep(self.now.instant, keyring, None);
        self.keeper.is_content.then_some(())
    }

    fn begin_chore(
        &mut self,
        register: &Register,
        (step, attempt): (u64, u64),
        work: Work,
    ) -> Option<()> {
        let terms =
            Terms::read(self.executor.view(cluster::NAME), self.executor.services(), register)?;
        if self.keeper.chore.is_none() && self.is_serving() {
            self.keeper.begun[usize::from(step != attempt)] = step;
            self.keeper.chore = Some(Chore { step, attempt, me: self.notary.me(), terms, work });
        }
        Some(())
    }

    fn deal(&mut self, register: &Register, round: &Round, attempt: &Attempt) -> Option<Word> {
        let me = self.notary.me();
        (!attempt.dealers.contains(&me) && !round.barred.contains(&me)).then_some(())?;
        if self.keeper.begun[0] != attempt.number {
            let shares = self.tenure.keyring.shares.clone()?;
            let cheats = self.traitor.as_ref().is_some_and(|it| it.treachery() == Treachery::Lie);
            let seed = Secret::generate(&mut Entropy::from_seed(self.tenure.vault.random()));
            self.begin_chore(
                register,
                (attempt.number, attempt.number),
                Work::Deal { shares, cheats, seed },
            )?;
        }
        self.keeper.found_at(attempt.number)
    }

    fn receive(&mut self, register: &Register, attempt: &Attempt) -> Option<Word> {
        let (me, pending) = (self.notary.me(), self.tenure.keyring.pending.as_ref()?);
        let choice = attempt.choice.as_ref().filter(|it| !it.accepted.contains(&me))?;
        (attempt.recipients.get(&me) == Some(&pending.mailbox.public())).then_some(())?;
        if pending.shares.as_ref().is_some_and(|it| it.0 == choice.number) {
            return Some(Word::Accept { choice: choice.number });
        } else if self.keeper.begun[1] != choice.number {
            let view = self.executor.view(cluster::NAME);
            let gift = view
                .load::<Gift>([row::GIFT])
                .ok()?
                .map(|it| (it.keys(self.executor.services()), it));
            let work = Work::Receive {
                mailbox: pending.mailbox.clone(),
                dealings: dealing::read_all(view, &choice.dealers).ok()?,
                gift: gift.map(|(keys, gift)| (gift, keys)),
            };
            self.begin_chore(register, (choice.number, attempt.number), work)?;
        }
        self.keeper.found_at(choice.number)
    }

    pub(super) fn handle_chore(&mut self, done: ChoreDone) {
        self.keeper.stir();
        match done {
            ChoreDone::Word(step, word) => {
                let begun = self.keeper.begun;
                self.keeper.found.retain(|it| begun.contains(&it.0));
                self.keeper.found.push((step, word));
            }
            ChoreDone::Shares(choice, shares) => {
                let mut keyring = self.tenure.keyring.clone();
                let Some(pending) = keyring.pending.as_mut().filter(|_| keyring.step < choice)
                else {
                    return;
                };
                (pending.shares, keyring.step) = (Some((choice, shares)), choice);
                if !self.tenure.keep(self.now.instant, keyring, None) {
                    self.keeper.begun[1] = 0;
                }
            }
            ChoreDone::Nothing => {}
        }
    }
}
