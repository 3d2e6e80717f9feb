//! No sealed request can be read before it runs, judged from the shares that honest nodes give out.
//!
//! Every honest user's sealed bundle is known here. A share for its ciphertext may be sent only for the
//! position at which that very bundle runs: not for a copy, and not where it is out of turn.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_crypto::{Digest, cipher::Ciphertext, sharing::Secret};
use quorate_protocol::{Bundle, NodeId, Session, ordering::Block};
use quorate_replica::{BlockShares, limits::MAX_SESSION, seal};

use super::Verdict;

#[derive(Debug, Default)]
pub(crate) struct Seals {
    /// The traitors' secrets, by number.
    pub(crate) stolen: BTreeMap<u16, Secret>,
    /// The honest bundle that each ciphertext was made for.
    originals: BTreeMap<Bytes, Digest>,
    blocks: BTreeMap<u64, Block>,
    /// The number that each session expects, as of the blocks so far.
    sessions: BTreeMap<Session, u64>,
    /// The position and place of each sealed bundle that came in its turn.
    in_turn: BTreeSet<(u64, usize)>,
}

impl Seals {
    /// An honest user is sending this bundle.
    pub(crate) fn note_bundle(&mut self, bundle: &Bundle) -> Verdict {
        let Some(contents) = seal::contents(bundle) else { return Ok(()) };
        if self.originals.insert(contents, bundle.hash()).is_some() || self.stolen.is_empty() {
            return Ok(());
        }
        let ciphertext: Ciphertext<Bytes> =
            seal::check(bundle).ok_or("a user's seal is not valid")?;
        let shares = self.stolen.iter().map(|(holder, secret)| (*holder, ciphertext.share(secret)));
        ciphertext
            .open(&shares.collect())
            .map_or(Ok(()), |_| Err("the traitors can read a sealed request".into()))
    }

    /// Blocks come in the log's order, each once.
    pub(super) fn note_block(&mut self, block: &Block) {
        let time = block.header().time;
        self.blocks.insert(block.id().slot, block.clone());
        for (index, bundle) in block.bundles().iter().enumerate() {
            let next = self.sessions.entry(bundle.session()).or_default();
            // A bundle whose session ends too far ahead may come again, and run then.
            let is_open =
                time < bundle.session().ends && bundle.session().ends <= time + MAX_SESSION;
            let is_in_turn = is_open && bundle.number() == *next;
            *next += u64::from(is_in_turn);
            if seal::contents(bundle).is_some() {
                self.in_turn.extend(is_in_turn.then_some((block.id().slot, index)));
            }
        }
    }

    /// New members order again from here.
    pub(super) fn forget_from(&mut self, position: u64) {
        self.blocks.split_off(&position);
        (self.sessions, self.in_turn) = Default::default();
        std::mem::take(&mut self.blocks).values().for_each(|block| self.note_block(block));
    }

    pub(super) fn check_shares(
        &self,
        node: NodeId,
        BlockShares { position, shares }: &BlockShares,
    ) -> Verdict {
        for (index, _) in shares {
            let bundle = self.blocks.get(position).and_then(|block| block.bundles().get(*index));
            let bundle = bundle.ok_or_else(|| {
                format!("node {node} gave a share for position {position} before it was fixed")
            })?;
            let original =
                seal::contents(bundle).and_then(|contents| self.originals.get(&contents));
            if original.is_some_and(|original| *original != bundle.hash())
                || !self.in_turn.contains(&(*position, *index))
            {
                return Err(format!(
                    "node {node} gave a share for {bundle:?}, which is a copy or does not run at {position}"
                ));
            }
        }
        Ok(())
    }
}
