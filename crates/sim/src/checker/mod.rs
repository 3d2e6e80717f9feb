//! What must never happen, judged from outside the replicas: by what they send, write and deliver.
//!
//! Nothing here asks a replica whether it is right, or borrows its arithmetic.
//!
//! | Property | Where |
//! | --- | --- |
//! | one log, equal states, one answer to each request, no honest node accused | here |
//! | no honest node contradicts itself | `words` |
//! | what it passes on as proof is proof | `proofs` |
//! | nothing is promised, delivered or answered before it is durable | `disks` |
//! | linearizable, exactly once | `history` |
//! | one line of members, who keep the same keys and erase old shares | here, and `membership::keys` |
//! | bounded memory | `memory` |
//! | the authority signs only what it should, and loses nothing | `certificates` |
//! | nothing sealed can be read before it runs | `seals` |
//! | groups keep virtual synchrony, fence, and remove only with cause | `groups` |

pub(crate) mod books;
mod certificates;
mod disks;
mod groups;
pub(crate) mod history;
pub(crate) mod memory;
mod proofs;
mod seals;
mod words;
pub(crate) mod x509;

use std::collections::{BTreeMap, BTreeSet};

use certificates::Certificates;
use disks::Disks;
use groups::Groups;
use history::History;
use quorate_crypto::{Digest, Scheme};
use quorate_protocol::{
    Dealing, Members, NodeId, Offence, Session, Signatures, Statement,
    ordering::{Entry, Epoch, Message},
};
use quorate_replica::{
    Checkpoint, Notice, PeerMessage, Replica,
    wal::Write,
    wire::{Answer, Outcome},
};
use seals::Seals;
pub(crate) use words::Subject;
use words::Words;

use crate::{Counts, blow::Blow, machine::Host, plan::Plan};

/// An error says what was violated.
pub(crate) type Verdict = Result<(), String>;

/// The fault model, and the nodes that may have said anything.
#[derive(Debug)]
struct Sizes<'a> {
    nodes: usize,
    quorum: usize,
    holders: usize,
    suspects: &'a BTreeSet<NodeId>,
}

impl<'a> Sizes<'a> {
    fn of(members: &Members, suspects: &'a BTreeSet<NodeId>) -> Self {
        let (nodes, faults) =
            (members.ids().count(), members.quorums().byzantine() + members.quorums().crashes());
        Self { nodes, quorum: nodes - faults, holders: faults + 1, suspects }
    }

    /// Whether `nodes`, with the suspects, are so many.
    fn may_be(&self, nodes: &BTreeSet<NodeId>, needed: usize) -> bool {
        nodes.union(self.suspects).count() >= needed
    }
}

#[derive(Debug)]
pub(crate) struct Checker {
    /// By number. A restored cluster stands for those before it.
    generations: Vec<Members>,
    /// The latest that any honest node has delivered a block of.
    pub(crate) epoch: u64,
    suspects: BTreeSet<NodeId>,
    traitors: BTreeSet<NodeId>,
    /// What has been done to each node's data.
    damage: Vec<(NodeId, Blow)>,
    /// By generation and position, since what old members order after their last block is dropped.
    log: BTreeMap<(u64, u64), Digest>,
    /// In which life and generation, and how far, each host's log has been compared.
    compared: BTreeMap<Host, ((u64, Option<u64>), u64)>,
    checkpoints: BTreeMap<u64, (NodeId, Checkpoint)>,
    answers: BTreeMap<(Session, u64), Answer>,
    words: Words,
    disks: Disks,
    pub(crate) history: History,
    pub(crate) certificates: Certificates,
    pub(crate) seals: Seals,
    pub(crate) groups: Groups,
    pub(crate) counts: Counts,
}

impl Checker {
    pub(crate) fn new(plan: &Plan, Dealing { members, keys }: &Dealing) -> Self {
        let (nodes, faults) =
            (plan.quorums.nodes(), plan.quorums.byzantine() + plan.quorums.crashes());
        let traitors: BTreeSet<NodeId> = plan.traitors.keys().copied().collect();
        let mut counts =
            Counts { runs_with_real_signatures: plan.real_signatures.into(), ..Counts::default() };
        counts.runs_with_authority = plan.authority.is_some().into();
        let vices = plan.vices().iter().map(|vice| vice.name());
        let names = plan.traitors.values().map(|kind| kind.name()).chain(vices);
        for name in names.chain(plan.hostile_client.then_some("hostile-client")) {
            *counts.adversaries.entry(name).or_default() += 1;
        }
        let (mut seals, mut groups) = (Seals::default(), Groups::default());
        let stolen = keys.iter().filter(|keys| traitors.contains(&keys.id));
        seals.stolen = stolen.map(|keys| (keys.id.0, keys.cipher.clone())).collect();
        // The members may become as few as survive the same faults.
        let fewest =
            if plan.changes > 0 { 2 * faults + plan.quorums.byzantine() + 1 } else { nodes };
        groups.honest_suspecters = (fewest - faults).saturating_sub(traitors.len());
        Self {
            generations: vec![members.clone(); members.generation() as usize + 1],
            epoch: 0,
            suspects: traitors.clone(),
            traitors,
            damage: Vec::new(),
            log: BTreeMap::new(),
            compared: BTreeMap::new(),
            checkpoints: BTreeMap::new(),
            answers: BTreeMap::new(),
            words: Words::default(),
            disks: Disks::default(),
            history: History::default(),
            certificates: Certificates::default(),
            seals,
            groups,
            counts,
        }
    }

    /// The latest.
    pub(crate) fn members(&self) -> &Members {
        self.generations.last().expect("there is a first")
    }

    fn members_of(&self, generation: u64) -> Result<&Members, String> {
        self.generations
            .get(generation as usize)
            .ok_or_else(|| format!("generation {generation} never began"))
    }

    /// Every node that knows of a generation knows the same members, under the same encryption key.
    pub(crate) fn check_members(&mut self, node: NodeId, replica: &Replica) -> Verdict {
        let (members, Some(founding)) = (replica.members(), replica.lineage().last()) else {
            return Ok(());
        };
        let generation = members.generation();
        if generation == self.members().generation() + 1 {
            if members.is_provisional() {
                return Err(format!("the keys of generation {generation} are no secret"));
            } else if members.encryption_key() != self.members().encryption_key()
                && !self.members().is_provisional()
            {
                return Err(format!("generation {generation} has another encryption key"));
            }
            self.generations.push(members.clone());
            (self.counts.generations, self.counts.blocks) =
                (generation, founding.stable.checkpoint.position());
            self.seals.forget_from(self.counts.blocks);
        }
        let differs = || format!("node {node} has other members for generation {generation}");
        (self.members_of(generation)? == members).then_some(()).ok_or_else(differs)
    }

    /// The node may rightly complain of this from now on.
    pub(crate) fn excuse(&mut self, node: NodeId, blow: Blow) {
        self.damage.push((node, blow));
        self.suspects.extend((blow == Blow::RollBack).then_some(node));
    }

    /// It may have said anything.
    pub(crate) fn is_suspect(&self, node: NodeId) -> bool {
        self.suspects.contains(&node)
    }

    pub(crate) fn has_suffered(&self, node: NodeId, blows: &[Blow]) -> bool {
        self.damage.iter().any(|damage| damage.0 == node && blows.contains(&damage.1))
    }

    pub(crate) fn is_unharmed(&self, node: NodeId) -> bool {
        self.damage.iter().all(|damage| damage.0 != node)
    }

    pub(crate) fn note_log_lost(&mut self, node: NodeId) {
        self.words.note_log_lost(node);
    }

    /// The write has reached the disk, or may have.
    pub(crate) fn note_written(&mut self, node: NodeId, write: &Write) {
        self.disks.note(node, write);
    }

    /// There is one log: no position ever holds two blocks, at any node, before or after a restart.
    pub(crate) fn check_log(&mut self, host: Host, life: u64, replica: &Replica) -> Verdict {
        if self.traitors.contains(&host.node) {
            return Ok(());
        }
        let life = (life, replica.is_ordering().then(|| replica.members().generation()));
        let compared =
            self.compared.get(&host).filter(|last| last.0 == life).map_or(0, |last| last.1);
        // What it has fetched as state was never in its log.
        let mut position = match replica.entry(compared + 1) {
            Some(_) => compared,
            None => compared.max(replica.status().checkpoint.0),
        };
        while let Some(entry) = replica.entry(position + 1) {
            position += 1;
            self.check_entry(host.node, entry)?;
        }
        self.compared.insert(host, (life, position));
        Ok(())
    }

    fn check_entry(&mut self, node: NodeId, entry: &Entry) -> Verdict {
        let (id, epoch) = (entry.block().id(), entry.anchor().epoch);
        if let Some(first) = self.log.insert((epoch.generation(), id.slot), id.hash) {
            let differs = || format!("node {node} has a different block at position {}", id.slot);
            return (first == id.hash).then_some(()).ok_or_else(differs);
        }
        if epoch.generation() == self.members().generation() {
            self.seals.note_block(entry.block());
            self.counts.blocks = self.counts.blocks.max(id.slot);
            let is_same = Epoch::generation_of(self.epoch) == epoch.generation();
            let counted = if is_same { Epoch::count_of(self.epoch) } else { 0 };
            self.counts.recovery_rounds += Epoch::count_of(epoch.number).saturating_sub(counted);
            self.epoch = self.epoch.max(epoch.number);
        }
        let sizes = Sizes::of(self.members_of(epoch.generation())?, &self.suspects);
        let is_final = if id == epoch.root {
            self.disks.has_ended(epoch.number - 1, &sizes)
        } else {
            self.disks.is_final(id, &sizes) || self.disks.has_ended(epoch.number, &sizes)
        };
        let premature = || format!("node {node} delivered {id:?} while it could still be undone");
        is_final.then_some(()).ok_or_else(premature)
    }

    pub(crate) fn check_message(&mut self, node: NodeId, message: &PeerMessage) -> Verdict {
        match message {
            PeerMessage::Attest(checkpoint, _) if !self.has_suffered(node, &[Blow::Diverge]) => {
                let position = checkpoint.position();
                let (other, first) =
                    *self.checkpoints.entry(position).or_insert((node, **checkpoint));
                self.counts.states_compared += u64::from(other != node);
                let differs = || format!("node {node}'s state at {position} is not node {other}'s");
                (first == **checkpoint).then_some(()).ok_or_else(differs)
            }
            PeerMessage::Shares(blocks) => {
                blocks.iter().try_for_each(|it| self.seals.check_shares(node, it))
            }
            PeerMessage::Stable(stable) => {
                let (said, generation) =
                    (stable.checkpoint.statement(), stable.checkpoint.anchor.epoch.generation());
                // A founding block's is signed by the generation before.
                let check =
                    |generation| self.check_proof(node, generation, said, &stable.signatures);
                check(generation).or_else(|_| check(generation.saturating_sub(1)))
            }
            PeerMessage::Ordering(Message::In(epoch, message)) => {
                let is_suspect = self.suspects.contains(&node);
                let is_new = is_suspect || self.words.check(node, *epoch, message, &self.disks)?;
                let mut proofs = proofs::within(*epoch, message).into_iter().filter(|_| is_new);
                proofs.try_for_each(|(said, signed)| {
                    self.check_proof(node, Epoch::generation_of(*epoch), said, signed)
                })
            }
            _ => Ok(()),
        }
    }

    /// Real signatures are left to the replicas, who would accuse an honest sender of a bad one.
    fn check_proof(
        &self,
        node: NodeId,
        generation: u64,
        said: Statement,
        signed: &Signatures,
    ) -> Verdict {
        let members = self.members_of(generation)?;
        let holds = members.scheme() != Scheme::Pretend
            || proofs::holds(members, Sizes::of(members, &self.suspects).quorum, said, signed);
        holds.then_some(()).ok_or_else(|| format!("node {node} sent a false proof of {said:?}"))
    }

    pub(crate) fn check_answer(&mut self, node: NodeId, answer: &Answer) -> Verdict {
        if self.traitors.contains(&node) {
            return Ok(());
        }
        // No later generation survives fewer faults than the first.
        if !self.disks.is_held(answer.bundle, &Sizes::of(&self.generations[0], &self.suspects)) {
            return Err(format!(
                "node {node} answered bundle {:?} before it was durable",
                answer.bundle
            ));
        }
        let first =
            self.answers.entry((answer.session, answer.number)).or_insert_with(|| answer.clone());
        let alike = |(a, b): (&Outcome, &Outcome)| a == b || [a, b].contains(&&Outcome::Again);
        let is_same =
            first.bundle == answer.bundle && first.outcomes.iter().zip(&answer.outcomes).all(alike);
        is_same
            .then_some(())
            .ok_or_else(|| format!("a bundle ran twice, or two ways: {first:?}, {answer:?}"))
    }

    pub(crate) fn check_notice(&mut self, node: NodeId, notice: &Notice) -> Verdict {
        use Blow::{Diverge, FlipNote, FlipPage, HoleInLog, RollBack, Wipe};
        let has_cause = match notice {
            _ if self.traitors.contains(&node) => true,
            Notice::Fault(fault) => {
                let is_provable = match &fault.offence {
                    Offence::Equivocation(proof) => {
                        self.generations.iter().any(|it| proof.convicts(it, fault.node))
                    }
                    _ => true,
                };
                // One that was rolled back is sent answers to what it no longer knows it said.
                is_provable && [fault.node, node].iter().any(|n| self.suspects.contains(n))
            }
            Notice::Damaged(_) => self.has_suffered(node, &[FlipPage]),
            Notice::Diverged { .. } => self.has_suffered(node, &[Diverge]),
            Notice::BaseLost => self.has_suffered(node, &[FlipNote, RollBack, Wipe]),
            Notice::Forgot => self.has_suffered(node, &[HoleInLog, RollBack, Wipe]),
            _ => true,
        };
        has_cause.then_some(()).ok_or_else(|| format!("node {node} says, with no cause: {notice}"))
    }

    pub(crate) fn note_wrong_reply(&mut self, node: NodeId) -> Verdict {
        self.counts.wrong_replies_noticed += 1;
        let blames_honest = || format!("a client blames honest node {node} for a wrong reply");
        self.traitors.contains(&node).then_some(()).ok_or_else(blames_honest)
    }
}
