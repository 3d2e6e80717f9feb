//! Pausing execution at a block with sealed bundles, until witnesses' shares have opened them.
//!
//! A node gives out its shares when the block is the next to execute, so its place is fixed. Ordering
//! goes on meanwhile. Neither shares nor what they open are written to the log: a share is a function
//! of the ciphertext, so a replay makes the same ones again. A node that is behind asks its peers for
//! theirs, which they keep for as long as they keep the block. After that there is a checkpoint.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use quorate_crypto::cipher::{Ciphertext, DecryptionShare};
use quorate_protocol::{
    Instant, NodeId, Offence, Target, codec,
    ordering::Block,
    probe::{self, Mark},
};
use serde::{Deserialize, Serialize};

use super::{Output, PeerMessage, Replica};
use crate::{execution::Opened, limits::BLOCK_SEALS};

/// Shares are kept for so many blocks past the last one executed, and served for so many at once.
pub(super) const WINDOW: usize = 64;
/// Before shares that have not come are asked for, and between askings.
const FIRST_ASK: Duration = Duration::from_millis(20);
const NEXT_ASK: Duration = Duration::from_millis(100);

/// One node's shares for one block, each with its bundle's place there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockShares {
    pub position: u64,
    #[serde(deserialize_with = "codec::at_most::<BLOCK_SEALS, _, _>")]
    pub shares: Vec<(usize, DecryptionShare)>,
}

/// The block at which execution has paused.
#[derive(Debug)]
struct Pause {
    opened: Opened,
    /// Each with the shares that have been found good.
    closed: BTreeMap<usize, (Ciphertext<Bytes>, BTreeMap<u16, DecryptionShare>)>,
    /// Checking a share costs more than sending one, so these get no second hearing.
    liars: BTreeSet<NodeId>,
    ask_at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Opening {
    pause: Option<Pause>,
    /// Not yet checked.
    heard: BTreeMap<(u64, NodeId), BlockShares>,
    given: BTreeMap<u64, BlockShares>,
    /// Each peer's latest. One a turn is served, however many it sends.
    pub(super) requests: BTreeMap<NodeId, u64>,
}

impl Opening {
    pub(super) fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.pause.as_ref().map(|pause| pause.ask_at)
    }

    pub(super) fn handle_shares(&mut self, from: NodeId, blocks: Vec<BlockShares>, executed: u64) {
        let window = executed + 1..=executed + WINDOW as u64;
        let wanted = blocks.into_iter().filter(|block| window.contains(&block.position));
        self.heard.extend(wanted.map(|block| ((block.position, from), block)));
    }

    pub(super) fn prune_through(&mut self, position: u64) {
        self.given = self.given.split_off(&(position + 1));
    }

    /// The state is being replaced, so what was worked out from it no longer counts.
    pub(super) fn abandon(&mut self) {
        (self.pause, self.heard) = (None, BTreeMap::new());
    }
}

impl Replica {
    /// What the next block's sealed bundles hold, once that is known of all of them.
    pub(super) fn open_seals(&mut self, block: &Block) -> Option<Opened> {
        let position = block.header().slot;
        let mut pause = self.opening.pause.take().or_else(|| self.give_shares(block))?;
        while let Some(heard) = self.opening.heard.first_entry().filter(|h| h.key().0 <= position) {
            let ((at, node), BlockShares { shares, .. }) = heard.remove_entry();
            if at == position && !pause.liars.contains(&node) {
                self.check_shares(&mut pause, node, shares);
            }
        }
        let needed = self.notary.quorums().witnesses();
        let ready = pause.closed.extract_if(.., |_, (_, good)| good.len() >= needed);
        pause.opened.extend(ready.map(|(index, (sealed, good))| (index, sealed.open(&good))));
        if pause.closed.is_empty() {
            return Some(pause.opened);
        }
        self.opening.pause = Some(pause);
        None
    }

    /// None if the state turns out to be damaged, and so may have misled the choice of bundles.
    fn give_shares(&mut self, block: &Block) -> Option<Pause> {
        let (position, me) = (block.header().slot, self.notary.me());
        let seals = self.executor.seals(block.header().time, block.bundles());
        self.is_serving().then_some(())?;
        let (mut opened, mut closed, mut shares) = (Opened::new(), BTreeMap::new(), Vec::new());
        for (index, sealed) in seals {
            let Some(sealed) = sealed else {
                opened.insert(index, None);
                continue;
            };
            let share = self.notary.decryption_share(&sealed);
            shares.push((index, share));
            closed.insert(index, (sealed, BTreeMap::from([(me.0, share)])));
        }
        if !shares.is_empty() && self.is_ordering() && self.notary.quorums().witnesses() > 1 {
            let given = BlockShares { position, shares };
            self.emit(Output::Peer(Target::Peers, PeerMessage::Shares(vec![given.clone()])));
            self.opening.given.insert(position, given);
        }
        Some(Pause { opened, closed, liars: BTreeSet::new(), ask_at: self.now.instant + FIRST_ASK })
    }

    fn check_shares(
        &mut self,
        pause: &mut Pause,
        node: NodeId,
        shares: Vec<(usize, DecryptionShare)>,
    ) {
        let Some(holder) = self.notary.members().get(node).map(|member| member.cipher) else {
            return;
        };
        for (index, share) in shares {
            let Some((sealed, good)) = pause.closed.get_mut(&index) else { continue };
            if good.len() >= self.notary.quorums().witnesses() || good.contains_key(&node.0) {
                continue;
            } else if !sealed.verifies(&holder, &share) {
                pause.liars.insert(node);
                return self.accuse(node, Offence::BadDecryptionShare);
            }
            good.insert(node.0, share);
        }
    }

    pub(super) fn advance_opening(&mut self) {
        while let Some((peer, from)) = self.opening.requests.pop_first() {
            let given = self.opening.given.range(from..from.saturating_add(WINDOW as u64));
            let blocks: Vec<BlockShares> = given.map(|(_, block)| block.clone()).collect();
            if !blocks.is_empty() {
                probe::mark(Mark::SharesFetched);
                self.emit(Output::Peer(Target::Node(peer), PeerMessage::Shares(blocks)));
            }
        }
        let now = self.now.instant;
        if let Some(pause) = self.opening.pause.as_mut().filter(|pause| pause.ask_at <= now) {
            pause.ask_at = now + NEXT_ASK;
            let from = self.executed + 1;
            self.emit(Output::Peer(Target::Peers, PeerMessage::FetchShares { from }));
        }
    }
}
