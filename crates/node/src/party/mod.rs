//! SINTRA's broadcasts, agreements and channels, for a program's own protocols.
//!
//! A [`Party`] is opened from a node's folder, and takes that node's place: its keys, its address and its
//! links. Of n = 3b + 2c + 1 parties, b may do anything and c more may stop.
//!
//! Every party calls the same method with the same name, in any order and at any time, and as many at
//! once as it likes. Nothing depends on a timeout, so a call lasts until enough parties have made theirs.
//! Dropping its future aborts the instance.
//!
//! A party keeps nothing on disk. So **use each name once**, across restarts too: a party that comes back
//! to an old name may contradict itself, and counts as faulty in that instance.

mod channel;
mod driver;
mod roster;

use std::{
    io,
    path::Path,
    thread::{self, JoinHandle},
    time::Duration,
};

use bytes::Bytes;
pub use channel::{Receiver, Sender};
use driver::{Input, Parts};
use quorate_crypto::Entropy;
use quorate_protocol::{NodeId, Notary};
pub use quorate_toolbox::{
    CandidateOrder, ChannelKind, ClosingMessage, Delivery, Error, limits::MAX_MESSAGE_BYTES,
};
use quorate_toolbox::{InstanceId, Outcome, Predicate, ProofPredicate, Task, Toolbox};
pub use roster::Roster;
use tokio::sync::{mpsc, oneshot};

use crate::{
    NodeError, error::Doing, folder::Tenancy, node::listen, office::random, settings::Settings,
    vault::Identity,
};

/// A party that another has seen misbehave.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// Its number.
    pub party: u16,
    /// What it did, as `quorate status` would name it.
    pub kind: &'static str,
}

/// One of the parties. It runs on a thread of its own, and dropping it stops it.
#[derive(Debug)]
pub struct Party {
    id: u16,
    roster: Roster,
    inputs: mpsc::UnboundedSender<Input>,
    thread: Option<JoinHandle<()>>,
}

/// Aborts an instance when dropped, if nobody is waiting for it by then.
#[derive(Debug)]
struct Abandon(InstanceId, mpsc::UnboundedSender<Input>);

impl Drop for Abandon {
    fn drop(&mut self) {
        drop(self.1.send(Input::Abandon(self.0)));
    }
}

impl Party {
    /// Reads one of the folders that `quorate init` or [`NewCluster`](crate::NewCluster) made, and returns
    /// once the party is listening. That node cannot run at the same time.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, NodeError> {
        let folder = folder.as_ref();
        let tenancy = Tenancy::take(folder)?;
        let (settings, identity) = (Settings::read(folder)?, Identity::read(folder)?);
        let cluster = identity.latest();
        // Parties are numbered from 1, and have no way to generate or change their keys.
        let is_usable = !cluster.members.is_provisional()
            && (1..).zip(cluster.members.ids()).all(|it| it.0 == it.1.0);
        let keys = identity.keyring.keys(&cluster.members).filter(|_| is_usable);
        let cause = "a party needs a member's shares, in a cluster whose nodes are numbered from 1 with no gap";
        let keys = keys.ok_or_else(|| NodeError::at(folder, cause))?;
        let (me, key, roster) = (keys.id, keys.key.clone(), Roster::of(&cluster.members));
        let address = settings.listen.as_ref().map_or(&cluster.addresses[&me], |listen| &listen.0);
        let socket = listen(me, address, "listen")?;
        tenancy.write_pid();

        let notary = Notary::new(cluster.members, keys);
        let toolbox = Toolbox::new(&notary, settings.ordering.0, Entropy::from_seed(random()));
        let (members, addresses) = (roster.0.members().clone(), cluster.addresses);
        let (inputs, inbox) = mpsc::unbounded_channel();
        let start = || -> io::Result<_> {
            let run = driver::prepare(
                Parts { me, key, members, addresses, socket, toolbox },
                inputs.clone(),
                inbox,
            )?;
            thread::Builder::new().name(format!("party {me}")).spawn(move || {
                run();
                drop(tenancy);
            })
        };
        let thread = Some(start().doing("start", folder)?);
        Ok(Self { id: me.0, roster, inputs, thread })
    }

    /// The party's number, from 1.
    pub fn id(&self) -> u16 {
        self.id
    }

    /// All the parties' public keys.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Broadcasts reliably: if any honest party receives a message from this instance, all receive that
    /// one, even from a faulty sender. It returns when this party has received it too.
    pub async fn send_reliable(&self, name: &str, message: impl Into<Bytes>) -> Result<(), Error> {
        self.run(name, Task::Reliable { sender: NodeId(self.id), value: Some(message.into()) })
            .await
            .map(drop)
    }

    /// Takes part in another party's reliable broadcast, and returns its message.
    pub async fn receive_reliable(&self, name: &str, sender: u16) -> Result<Bytes, Error> {
        self.run(name, Task::Reliable { sender: NodeId(sender), value: None }).await.map(value)
    }

    /// Broadcasts consistently: no two honest parties receive different messages, though a faulty sender
    /// may leave some out. The closing message proves to anyone what was sent.
    pub async fn send_consistent(
        &self,
        name: &str,
        message: impl Into<Bytes>,
    ) -> Result<ClosingMessage, Error> {
        self.run(name, Task::Consistent { sender: NodeId(self.id), value: Some(message.into()) })
            .await
            .map(closing)
    }

    /// Takes part in another party's consistent broadcast.
    pub async fn receive_consistent(
        &self,
        name: &str,
        sender: u16,
    ) -> Result<ClosingMessage, Error> {
        self.run(name, Task::Consistent { sender: NodeId(sender), value: None }).await.map(closing)
    }

    /// Binary agreement: all honest parties decide one bit, which one of them proposed.
    pub async fn agree(&self, name: &str, bit: bool) -> Result<bool, Error> {
        Ok(decision(self.run(name, Task::Binary(bit)).await?).0)
    }

    /// Validated agreement: they decide a bit for which some party, honest or not, has a proof that
    /// satisfies `is_valid`. Returns that bit and such a proof.
    ///
    /// A predicate must give the same answer at every party. It runs on the party's thread, on bytes that
    /// a faulty party may have chosen.
    pub async fn agree_validated(
        &self,
        name: &str,
        (bit, proof): (bool, impl Into<Bytes>),
        is_valid: impl Fn(bool, &[u8]) -> bool + Send + Sync + 'static,
    ) -> Result<(bool, Bytes), Error> {
        let (proof, predicate) = (proof.into(), ProofPredicate::new(is_valid));
        self.run(name, Task::Validated { bit, proof, bias: None, predicate }).await.map(decision)
    }

    /// Validated agreement that decides `bias` whenever b + c + 1 honest parties propose it.
    pub async fn agree_biased(
        &self,
        name: &str,
        bias: bool,
        (bit, proof): (bool, impl Into<Bytes>),
        is_valid: impl Fn(bool, &[u8]) -> bool + Send + Sync + 'static,
    ) -> Result<(bool, Bytes), Error> {
        let (proof, predicate) = (proof.into(), ProofPredicate::new(is_valid));
        self.run(name, Task::Validated { bit, proof, bias: Some(bias), predicate })
            .await
            .map(decision)
    }

    /// Multi-valued agreement: they decide one party's proposal, which satisfies `is_valid`.
    pub async fn agree_on_value(
        &self,
        name: &str,
        proposal: impl Into<Bytes>,
        order: CandidateOrder,
        is_valid: impl Fn(&[u8]) -> bool + Send + Sync + 'static,
    ) -> Result<Bytes, Error> {
        let task =
            Task::Value { value: proposal.into(), order, predicate: Predicate::new(is_valid) };
        self.run(name, task).await.map(value)
    }

    /// The threshold coin: random bytes that are the same for all, and that nobody knows until a quorum
    /// has called this.
    pub async fn toss(&self, name: &str) -> Result<[u8; 32], Error> {
        let Outcome::Coin(coin) = self.run(name, Task::Toss).await? else {
            unreachable!("it was a toss")
        };
        Ok(coin.0)
    }

    /// The parties that this one has seen misbehave, such as by sending a bad share.
    pub async fn faults(&self) -> Result<Vec<Fault>, Error> {
        self.ask(Input::Faults).await
    }

    /// Waits until every instance has ended here and at all the other parties, or for so long. Returns
    /// whether they have. Call it before the program ends, since a slower party may still need this one.
    pub async fn finish(&self, patience: Duration) -> bool {
        matches!(tokio::time::timeout(patience, self.ask(Input::Finish)).await, Ok(Ok(())))
    }

    async fn run(&self, name: &str, task: Task) -> Result<Outcome, Error> {
        // Declared first, so that it is dropped after the receiver.
        let _abandon = Abandon(task.id(name)?, self.inputs.clone());
        let (reply, outcome) = oneshot::channel();
        drop(self.inputs.send(Input::Start { name: name.to_owned(), task, reply }));
        outcome.await.map_err(|_| Error::Stopped)?
    }

    async fn ask<T>(&self, input: impl FnOnce(oneshot::Sender<T>) -> Input) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        drop(self.inputs.send(input(reply)));
        answer.await.map_err(|_| Error::Stopped)
    }
}

impl Drop for Party {
    fn drop(&mut self) {
        drop(self.inputs.send(Input::Stop));
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn value(outcome: Outcome) -> Bytes {
    let Outcome::Value(value) = outcome else { unreachable!("the task ends in a value") };
    value
}

fn closing(outcome: Outcome) -> ClosingMessage {
    let Outcome::Closed(closing) = outcome else { unreachable!("the task ends in a closing") };
    ClosingMessage::new(closing)
}

fn decision(outcome: Outcome) -> (bool, Bytes) {
    let Outcome::Bit(bit, proof) = outcome else { unreachable!("the task ends in a bit") };
    (bit, proof)
}
