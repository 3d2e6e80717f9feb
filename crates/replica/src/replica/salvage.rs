//! All that one replica can say of the state, when its cluster is gone.

use std::sync::Arc;

use quorate_protocol::{
    Members,
    ordering::{Anchor, Fact},
};

use super::{Halt, Output, Replica};
use crate::{
    Checkpoint,
    cluster::{self, takeover},
    seal,
    state::{Change, Storage, StorageError, tree::Pages, update},
    wal,
};

impl Replica {
    /// Replays its log, and copies its state into an empty storage, as a checkpoint that nobody has
    /// signed. All of it is in memory meanwhile. None if it has no whole state.
    ///
    /// It has just been opened. `write` adds to its log.
    pub fn salvage(
        mut self,
        storage: Arc<dyn Storage>,
        mut write: impl FnMut(&wal::Write) -> Result<(), StorageError>,
    ) -> Result<Option<(Checkpoint, Members)>, Halt> {
        self.is_salvaging = true;
        let mut is_busy = true;
        while is_busy {
            let before = self.executed;
            // The time stands still, so that it does nothing else.
            self.advance(self.now)?;
            is_busy = self.executed > before;
            while let Some(output) = self.poll_output() {
                match output {
                    Output::Job(job) => self.handle_job(job.run())?,
                    Output::Write(batch) => write(&batch).map(|()| self.handle_synced())?,
                    _ => continue,
                }
                is_busy = true;
            }
        }
        Ok(self.copy_state(storage))
    }

    fn copy_state(mut self, storage: Arc<dyn Storage>) -> Option<(Checkpoint, Members)> {
        let base = *self.checkpoints.base();
        let last = if base.position() == self.executed {
            base.anchor
        } else {
            self.entry(self.executed)?.anchor()
        };
        let anchor = self.execute_undecided(last);
        let rows = self.executor.state().scan(Default::default(), &[]);
        let rows: crate::state::Writes =
            rows.map(|(key, value)| (key[..].into(), Some(value))).collect();
        let tree =
            update::merge(&Pages::new(storage.clone(), 0), None, &rows, anchor.header.slot).ok()?;
        storage.commit(Change { put_pages: tree.written, ..Change::default() }).ok()?;
        let is_whole = self.is_serving() && !self.credentials().is_empty();
        is_whole.then(|| (Checkpoint { anchor, root: tree.root }, self.executor.members().clone()))
    }

    /// A block is answered before its decision is on any disk, so those that were only recorded are run
    /// too. At worst that carries out a request whose outcome its caller never learned.
    fn execute_undecided(&mut self, mut last: Anchor) -> Anchor {
        let is_current = self.is_ordering() && self.executor.members() == self.members();
        let records = self.ordering.restate().filter(|_| is_current).into_iter().flatten();
        let blocks: Vec<_> = records
            .filter_map(|it| if let Fact::Block(block) = it.fact { Some(block) } else { None })
            .collect();
        while let Some(block) = blocks.iter().find(|it| it.header().parent == last.header.id().hash)
            && block.bundles().iter().all(|it| seal::contents(it).is_none())
            && !takeover::is_due(self.executor.view(cluster::NAME))
            && let header = *block.header()
            && self
                .executor
                .execute(header.slot, header.time, block.bundles(), &Default::default())
                .is_ok()
        {
            last.header = header;
        }
        last
    }
}
