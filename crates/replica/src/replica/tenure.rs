//! Passing from one generation of members to the next.
//!
//! A replica orders only among the members that it began with. When it learns that they have been
//! succeeded, it erases its old shares and *stands by*: it orders nothing, serves pages, and gets
//! itself the founding checkpoint or a later one. With that and its new shares, it starts ordering
//! from there, just as after a restart. A newcomer stands by from the first, and so keeps up with the
//! checkpoints before it counts. A node that has been removed stands by for good.
//!
//! Whatever the old members ordered after their last block is never executed, and is ordered again.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use quorate_crypto::{
    Digest, PublicKey,
    resharing::{self, Commitments},
    sharing::Secret,
};
use quorate_protocol::{
    Address, Bundle, Instant, Members, NodeId, Offence, Target,
    ordering::{Fact, Ordering, Record},
    probe::{self, Bug, Mark},
};

use super::{Halt, Notice, Opening, Output, PeerMessage, Replica, intake::Source};
use crate::{
    Checkpoint,
    cluster::{
        self, Keyring, Lineage, Roll, Shares, Succession, Vault,
        register::{Register, row},
    },
    state::StorageError,
    traitor::Traitor,
    wire::ToClient,
};

/// Between a standby's calls for news, and between answers to a peer that is a generation behind.
const BEAT: Duration = Duration::from_millis(50);
/// After the vault has had no room.
const RETRY: Duration = Duration::from_millis(250);

/// The end of a lineage: a refresh, the change before it, and those who made that change.
const RECENT: usize = 3;

/// A node to keep a link to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    pub key: PublicKey,
    /// None for one of the first members.
    pub address: Option<Address>,
}

#[derive(Debug)]
pub(super) struct Tenure {
    pub(super) vault: Arc<dyn Vault>,
    pub(super) keyring: Keyring,
    pub(super) lineage: Lineage,
    /// The latest that are known.
    pub(super) members: Members,
    /// Those among whom it last ordered, or that it was set up with.
    former: Members,
    pub(super) standby: Option<Standby>,
    pub(super) linked: BTreeSet<NodeId>,
    /// Peers that were not yet ordering when they were last greeted.
    ungreeted: BTreeSet<NodeId>,
    told_at: BTreeMap<NodeId, Instant>,
    retry_at: Instant,
    pub(super) failure: Option<StorageError>,
}

#[derive(Debug, Default)]
pub(super) struct Standby {
    /// What ordering is to be restored from.
    records: Vec<Record>,
    unfinished: Vec<Bundle>,
    /// The founding block's position, if the blocks before it are in hand.
    pub(super) within_reach: Option<u64>,
    /// Of its shares of the coin and the cipher, each with whether it has been checked.
    pieces: BTreeMap<NodeId, ([Secret; 2], bool)>,
    beat_at: Instant,
}

impl Tenure {
    pub(super) fn open(
        former: Members,
        mut keyring: Keyring,
        lineage: Lineage,
        vault: Arc<dyn Vault>,
    ) -> Result<Self, Halt> {
        let mut members = former.clone();
        Succession::follow(&mut members, lineage.after(former.generation()));
        if let Some(rest) = keyring.among(&members) {
            vault.keep(&rest, &lineage)?;
            keyring = rest;
        }
        let (linked, ungreeted, told_at, retry_at, failure, standby) = Default::default();
        Ok(Self {
            vault,
            keyring,
            lineage,
            members,
            former,
            standby,
            linked,
            ungreeted,
            told_at,
            retry_at,
            failure,
        })
    }

    /// Whether it can order, given a base.
    pub(super) fn can_begin_at(&self, base: &Checkpoint) -> bool {
        base.anchor.epoch.generation() == self.members.generation()
            && self.keyring.keys(&self.members).is_some()
    }

    pub(super) fn stand_by(&mut self, records: Vec<Record>) {
        self.standby = Some(Standby { records, ..Standby::default() });
    }

    pub(super) fn is_member(&self) -> bool {
        self.members.get(self.keyring.id).is_some()
    }

    pub(super) fn is_retired(&self) -> bool {
        self.keyring.was_member && !self.is_member()
    }

    /// Those whom it talks to, oldest first. While it stands by, only the last ones may have the state.
    fn generations(&self) -> impl Iterator<Item = &Members> {
        let since = self.lineage.after(self.former.generation());
        let recent = &since[since.len().saturating_sub(RECENT)..];
        [&self.former].into_iter().chain(recent.iter().map(|it| &it.roll.members))
    }

    /// The succession that made the present members.
    pub(super) fn founding(&self) -> Option<&Succession> {
        self.lineage.last().filter(|it| it.generation() == self.members.generation())
    }

    /// Returns whether they are durable, and in force.
    pub(super) fn keep(
        &mut self,
        now: Instant,
        keyring: Keyring,
        lineage: Option<Lineage>,
    ) -> bool {
        if now < self.retry_at {
            return false;
        }
        match self.vault.keep(&keyring, lineage.as_ref().unwrap_or(&self.lineage)) {
            Ok(()) => {
                self.keyring = keyring;
                lineage.into_iter().for_each(|it| self.lineage = it);
                return true;
            }
            Err(StorageError::Full) => self.retry_at = now + RETRY,
            Err(error) => self.failure = Some(error),
        }
        false
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.standby.as_ref().filter(|_| !self.is_retired()).map(|standby| standby.beat_at)
    }
}

impl Replica {
    /// The latest that it knows of. Their generation goes with each message to a peer.
    pub fn members(&self) -> &Members {
        &self.tenure.members
    }

    /// Whether it is one of them, and has what it takes.
    pub fn is_ordering(&self) -> bool {
        self.tenure.standby.is_none()
    }

    pub fn lineage(&self) -> &Lineage {
        &self.tenure.lineage
    }

    pub fn keyring(&self) -> &Keyring {
        &self.tenure.keyring
    }

    /// They change only with the [cluster's service](cluster::NAME).
    pub fn contacts(&self) -> BTreeMap<NodeId, Contact> {
        let mut contacts = BTreeMap::new();
        let invitations = self.look(cluster::NAME, Register::read).and_then(Result::ok);
        for (node, it) in invitations.unwrap_or_default().invitations {
            let address = it.change.adds.map(|it| it.0);
            contacts.extend(it.key.map(|key| (node, Contact { key, address })));
        }
        // Between a founding block and its signatures, a newcomer is in the state's roll alone.
        let next = Some(self.executor.members())
            .filter(|it| it.generation() > self.members().generation());
        for members in next.into_iter().chain(self.tenure.generations()) {
            for (node, member) in members.ids().filter_map(|it| Some((it, members.get(it)?))) {
                let mut rolls = self.tenure.lineage.after(0).iter().rev();
                let address = rolls.find_map(|it| it.roll.addresses.get(&node));
                contacts.insert(node, Contact { key: member.key, address: address.cloned() });
            }
        }
        contacts.remove(&self.notary.me());
        contacts
    }

    /// Those that may have a checkpoint's pages.
    pub(super) fn sources(&self) -> BTreeSet<NodeId> {
        let all = self.tenure.generations().flat_map(Members::ids);
        all.filter(|node| *node != self.notary.me()).collect()
    }

    /// From anyone, since they prove themselves.
    pub fn handle_lineage(&mut self, successions: &[Succession]) {
        let (before, mut members) = (self.members().generation(), self.members().clone());
        let followed = Succession::follow(&mut members, successions);
        let Some(Succession { stable, .. }) = followed.last() else { return };
        let (mut lineage, keyring) = (self.tenure.lineage.clone(), &self.tenure.keyring);
        followed.iter().for_each(|it| lineage.push(it.clone()));
        let keyring = keyring.among(&members).unwrap_or_else(|| keyring.clone());
        if !self.tenure.keep(self.now.instant, keyring, Some(lineage)) {
            return;
        }
        probe::mark(Mark::Succeeded);
        let (founding, is_next) =
            (stable.checkpoint.position(), members.generation() == before + 1);
        let was_ordering = self.is_ordering();
        if was_ordering {
            let forgot = self
                .ordering
                .promises()
                .is_none()
                .then_some(Record { epoch: 0, fact: Fact::Forgot });
            self.tenure.stand_by(Vec::from_iter(forgot));
        }
        if let Some(standby) = &mut self.tenure.standby {
            let last = (founding - 1).min(self.ordering.tip());
            standby
                .unfinished
                .extend(self.ordering.bundles_after(last).filter(|_| was_ordering).cloned());
            standby.within_reach =
                (was_ordering && is_next && last + 1 == founding).then_some(founding);
            standby.pieces.clear();
        }
        self.checkpoints.succeed(self.tenure.keyring.notary(&members), stable.clone());
        self.tenure.members = members;
        let sources = self.sources();
        self.upkeep.transfer.iter_mut().for_each(|transfer| transfer.ask_also(&sources));

        // They would go out under the wrong generation.
        self.outputs.retain(|output| !matches!(output, Output::Peer(..)));
        let news = self.tenure.lineage.page_after(before);
        self.emit(Output::Peer(Target::Peers, PeerMessage::Lineage(news.clone())));
        for client in self.clients.all() {
            self.emit(Output::Client(client, ToClient::Lineage(news.clone())));
        }
        self.note_cluster_changed();
        if self.tenure.is_retired() {
            self.emit(Output::Notice(Notice::Removed));
        }
    }

    /// The peer has spoken in an earlier generation.
    pub(super) fn tell_lineage(&mut self, peer: NodeId, generation: u64) {
        let (now, news) = (self.now.instant, self.tenure.lineage.after(generation));
        if !news.is_empty() && self.tenure.told_at.get(&peer).is_none_or(|at| *at + BEAT <= now) {
            self.tenure.told_at.retain(|_, at| now < *at + BEAT);
            self.tenure.told_at.insert(peer, now);
            let news = PeerMessage::Lineage(self.tenure.lineage.page_after(generation));
            self.emit(Output::Peer(Target::Node(peer), news));
        }
    }

    pub(super) fn handle_standby(&mut self, peer: NodeId, stable: u64, lacks_shares: bool) {
        self.share_checkpoints(peer, stable);
        let is_member = self.members().get(peer).is_some();
        self.tenure.ungreeted.extend(is_member.then_some(peer));
        let portions = self.tenure.keyring.shares.as_ref().and_then(|it| it.portions.as_ref());
        if let Some(portions) = portions.filter(|_| lacks_shares && is_member) {
            let pieces = portions.each_ref().map(|it| it.piece_for(peer.0));
            self.emit(Output::Peer(Target::Node(peer), PeerMessage::Pieces(Box::new(pieces))));
        }
    }

    /// The peer orders now, and has missed all that it was sent before.
    pub(super) fn greet(&mut self, peer: NodeId) {
        if self.tenure.ungreeted.remove(&peer) {
            self.ordering.handle_link_up(peer);
        }
    }

    pub(super) fn handle_pieces(&mut self, helper: NodeId, pieces: [Secret; 2]) {
        if let Some(standby) = &mut self.tenure.standby {
            standby.pieces.entry(helper).or_insert((pieces, false));
        }
    }

    pub(super) fn advance_tenure(&mut self) -> Result<(), Halt> {
        if self.executor.members().generation() > self.members().generation() {
            self.proclaim();
        }
        if !self.is_ordering() {
            self.recover_shares();
            let base = self.checkpoints.base();
            if self.tenure.can_begin_at(base)
                && self.executed == base.position()
                && self.is_serving()
            {
                self.begin_ordering()?;
            }
        }
        let (now, lacks_shares) = (self.now.instant, self.tenure.keyring.shares.is_none());
        if self.tenure.poll_timeout().is_some_and(|due| due <= now) {
            self.tenure.standby.iter_mut().for_each(|standby| standby.beat_at = now + BEAT);
            let stable = self.checkpoints.latest().checkpoint.position();
            self.emit(Output::Peer(Target::Peers, PeerMessage::Standby { stable, lacks_shares }));
        }
        self.tenure.failure.take().map_or(Ok(()), |error| Err(error.into()))
    }

    /// The state has new members. That holds once a quorum has signed the checkpoint.
    fn proclaim(&mut self) {
        let stable = self.checkpoints.latest().clone();
        if stable.checkpoint.position() == self.executed
            && let Some(roll) = self.look(cluster::NAME, Roll::read).flatten()
        {
            self.handle_lineage(&[Succession { roll, stable }]);
        }
    }

    /// Whether it is a member that only a refresh can give shares, since a dealer's have no pieces.
    pub(super) fn awaits_refresh(&self) -> bool {
        self.tenure.is_member()
            && self.tenure.keyring.shares.is_none()
            && self.read_commitments().is_none()
    }

    /// None if the shares are from a dealer.
    fn read_commitments(&self) -> Option<[Commitments; 2]> {
        self.look(cluster::NAME, |view| view.load([row::COMMITMENTS]))?.ok()??
    }

    fn recover_shares(&mut self) {
        let (me, needed) = (self.notary.me().0, self.members().quorums().witnesses());
        let is_wanted = self.tenure.keyring.shares.is_none()
            && self.executor.members().generation() == self.members().generation();
        let Some(commitments) = is_wanted.then(|| self.read_commitments()).flatten() else {
            return;
        };
        let Some(Standby { pieces, .. }) = &mut self.tenure.standby else { return };
        let is_false = |helper: &NodeId, (pieces, is_checked): &mut ([Secret; 2], bool)| {
            let holds =
                |which: usize| commitments[which].verifies_piece(helper.0, me, &pieces[which]);
            !(std::mem::replace(is_checked, true)
                || holds(0) && holds(1)
                || probe::is_planted(Bug::UncheckedPiece))
        };
        let liars: Vec<NodeId> = pieces.extract_if(.., is_false).map(|it| it.0).collect();
        if pieces.len() >= needed {
            let own = |which: usize| {
                pieces.iter().take(needed).map(|(id, it)| (id.0, it.0[which].clone())).collect()
            };
            let shares =
                Some(Shares::new(resharing::recover(&own(0)), resharing::recover(&own(1))));
            probe::mark(Mark::ShareRecovered);
            self.tenure.keep(
                self.now.instant,
                Keyring { shares, ..self.tenure.keyring.clone() },
                None,
            );
        }
        liars.into_iter().for_each(|liar| self.accuse(liar, Offence::BadCoinShare));
    }

    fn begin_ordering(&mut self) -> Result<(), Halt> {
        self.drain_ordering();
        let Standby { records, unfinished, .. } = self.tenure.standby.take().unwrap_or_default();
        let (members, nonce) = (self.members().clone(), Digest(self.tenure.vault.random()));
        self.notary = self.tenure.keyring.notary(&members);
        self.checkpoints.sign_as(self.notary.clone());
        let anchor = self.checkpoints.base().anchor;
        self.ordering =
            Ordering::restore(self.notary.clone(), self.config, anchor, records, nonce, self.now);
        self.check_promises()?;
        self.rotate_log();
        for peer in self.notary.peers() {
            match self.tenure.linked.contains(&peer) {
                true => self.ordering.handle_link_up(peer),
                // A newcomer's link may be about to come up, and it does not lead.
                false if self.tenure.former.get(peer).is_some() => {
                    self.ordering.handle_link_down(peer)
                }
                false => {}
            }
        }
        self.tenure.ungreeted = self.notary.peers().collect();
        (self.opening, self.unsettled) = (Opening::default(), true);
        self.traitor =
            self.traitor.take().map(|it| Traitor::new(it.treachery(), self.notary.clone()));
        let is_gone = |node: &NodeId| {
            members.get(*node).map(|it| it.key) != self.tenure.former.get(*node).map(|it| it.key)
        };
        self.faults.retain(|node, _| !is_gone(node));
        let me = Source::Peer(self.notary.me());
        unfinished.into_iter().for_each(|bundle| self.intake.push(me, bundle));
        let (generation, nodes) = (members.generation(), members.ids().collect());
        self.tenure.former = members;
        self.note_cluster_changed();
        self.emit(Output::Notice(Notice::Generation { generation, nodes }));
        Ok(())
    }

    pub(super) fn note_cluster_changed(&mut self) {
        self.outside.changed.insert(cluster::NAME);
        self.keeper.stir();
    }
}
