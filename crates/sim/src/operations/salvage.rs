//! A backup from a copy of one node's disk, as a power cut would leave it.
//!
//! In the calm it must be as good as any backup. In the storm the node may be behind, and may hold
//! blocks that were never decided, so all that is asked is that a cluster can be founded on it.

use std::sync::Arc;

use quorate_protocol::{Instant, NodeId};
use quorate_replica::{Replica, Setup, state::MemoryStorage};

use super::{Program, backup::Archive};
use crate::{
    checker::{
        Verdict,
        history::{COUNTERS, History},
    },
    disk::Disk,
    safe::Safe,
    world::World,
};

impl World<'_> {
    pub(crate) fn salvage_in_the_storm(&mut self) -> Verdict {
        let Some(node) = self.pick_survivor() else { return Ok(()) };
        let salvaged = self.salvage(node, &mut History::default())?;
        for (archive, key) in salvaged.iter().flat_map(|it| COUNTERS.map(|key| (it, key))) {
            self.checker.history.check_ceiling(key, archive.history.adds(key))?;
        }
        self.keep_salvaged(salvaged);
        Ok(())
    }

    pub(super) fn salvage_in_the_calm(&mut self) -> Verdict {
        let Some(node) = self.pick_survivor() else { return Ok(()) };
        let mut history = std::mem::take(&mut self.checker.history);
        let salvaged = self.salvage(node, &mut history)?;
        history.check().map_err(|why| format!("with what node {node} has salvaged, {why}"))?;
        self.keep_salvaged(Some(salvaged.ok_or(format!("node {node} has nothing to salvage"))?));
        Ok(())
    }

    /// In some runs, an honest member whose data nothing has been done to.
    fn pick_survivor(&mut self) -> Option<NodeId> {
        self.operations.as_ref().filter(|it| it.salvaged.is_none() && self.rng.u32(..4) == 0)?;
        let honest = self.honest_statuses().map(|it| it.0);
        let sound = Vec::from_iter(honest.filter(|it| self.checker.is_unharmed(*it)));
        self.rng.choice(sound)
    }

    fn keep_salvaged(&mut self, archive: Option<Archive>) {
        self.operations.as_mut().expect("a survivor was picked").salvaged = archive;
    }

    fn salvage(&self, node: NodeId, history: &mut History) -> Result<Option<Archive>, String> {
        let (machine, mut disk) = (&self.machines[&node.into()], Disk::default());
        disk.restore(machine.disk.back_up(), (true, true));
        let safe = machine.safe.open();
        let setup = Setup {
            keyring: safe.keyring.clone(),
            lineage: safe.lineage.clone(),
            vault: Arc::new(Safe::new(safe.keyring.clone(), machine.generation())),
            storage: disk.volume.clone(),
            services: Program::New.added_to(machine.own_services(&self.plan)),
            ..machine.setup.clone()
        };
        let (storage, now) = (Arc::<MemoryStorage>::default(), Instant(self.time));
        let salvaged = Replica::open(setup, disk.segments(), machine.now(self.time))
            .and_then(|it| it.salvage(storage.clone(), |_| Ok(())))
            .map_err(|halt| format!("node {node} cannot be salvaged: {halt}"))?;
        let Some((checkpoint, members)) = salvaged else { return Ok(None) };
        let reads = history.begin_backup(now.0);
        Archive::new((storage, members, checkpoint), history, &reads, now).map(Some)
    }
}
