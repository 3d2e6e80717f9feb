//! A second run, on the cluster that is founded on the first one's backup.

use std::collections::BTreeMap;

use quorate_crypto::{Entropy, rsa};
use quorate_protocol::{Dealing, NodeId};
use quorate_replica::{
    Genesis,
    backup::{self, Estate, Exported},
    cluster::{KeyName, Keyring, Succession},
    state::MemoryStorage,
};

use super::{Operations, backup::failed};
use crate::{checker::Verdict, disk::Disk, plan::Plan, trace::Trace, world::World};

impl World<'_> {
    /// If a backup was taken, this becomes the cluster that is founded on it, and has a storm and a calm.
    pub(crate) fn restore_backup(&mut self) -> Verdict {
        self.salvage_in_the_calm()?;
        let Some(Operations { administrators, shelf, salvaged, tape, .. }) = self.operations.take()
        else {
            return Ok(());
        };
        self.checker.counts.salvages += u64::from(salvaged.is_some());
        let archive = salvaged.or(shelf.take()).expect("the calm has waited for it");
        let dealt = self.membership.take().expect("its members change").dealt;
        let mut plan = Plan { seed: !self.plan.seed, has_dealer: true, ..self.plan.clone() };
        let (mut dealing, _) = Self::deal(&plan);
        dealing.members = backup::heirs(&archive.members, dealing.members);

        let (old, services) = (&archive.members, self.machines[&NodeId(1).into()].services(&plan));
        let estate = Estate::open(archive.storage.clone(), archive.checkpoint, old, services);
        let mut keyrings = Vec::from_iter(dealing.keys.iter().cloned().map(Keyring::dealt));
        let rsa = self.pass_on_keys(&estate, &dealing, &mut keyrings)?;
        let last_node = estate.last_node().max(plan.quorums.nodes() as u16);
        let founding = estate.refound(&dealing.members, &dealing.keys, &rsa).map_err(failed)?;
        // A backup from before the ceremony calls for another.
        (plan.has_dealer, plan.changes) = (!rsa.is_empty(), 1);

        self.narrate(|| format!("restored from position {}", archive.checkpoint.position()));
        let trace = std::mem::replace(&mut self.trace, Trace::new(None));
        let former = std::mem::replace(self, Self::empty(plan, &dealing, self.time, trace));
        self.build_machines(keyrings, &Genesis::unknown());
        self.install_founding(&archive.storage, &founding)?;
        self.checker.history = archive.history;
        self.checker.counts.blocks = founding.stable.checkpoint.position();
        self.gather_users(&administrators, former.users.len());
        self.gather_membership(dealt, &administrators, last_node);
        self.gather_operations(administrators);

        let verdict = self.boot_all().and_then(|()| self.replay(&tape, &founding));
        let verdict = verdict.and_then(|()| self.weather_the_storm()).and_then(|()| self.settle());
        let joined = self.checker.members().ids().filter(|it| it.0 > last_node).count();
        self.checker.counts += &former.checker.counts;
        self.checker.counts.restores += 1;
        self.checker.counts.joined_after_restore += joined as u64;
        verdict.map_err(|violation| format!("after the restore, {violation}"))
    }

    fn pass_on_keys(
        &mut self,
        estate: &Estate,
        dealing: &Dealing,
        keyrings: &mut [Keyring],
    ) -> Result<BTreeMap<KeyName, rsa::PublicKey>, String> {
        let export = |node: NodeId| {
            let safe = self.machines[&node.into()].safe.open();
            Some((node, safe.exported.get(&estate.members().generation())?.clone()))
        };
        let mut exports = Vec::from_iter(estate.members().ids().filter_map(export));
        self.rng.shuffle(&mut exports);
        let (mut rsa, entropy) = (BTreeMap::new(), &mut Entropy::from_seed([1; 32]));
        for (name, key) in estate.rsa_keys() {
            // No more operators come than it takes.
            let holders = exports.iter().filter(|it| it.1.contains_key(&key.sharing()));
            let exported: Exported = holders.take(key.threshold()).cloned().collect();
            let passed = backup::pass_on(&key, &exported, &dealing.members, keyrings, entropy);
            rsa.insert(name, passed.map_err(|why| format!("a key is not restored: {why:?}"))?);
        }
        Ok(rsa)
    }

    fn install_founding(&mut self, pages: &MemoryStorage, founding: &Succession) -> Verdict {
        for machine in self.machines.values_mut() {
            let mut disk = Disk::default();
            let first = backup::install(pages, &*disk.volume, founding, &machine.setup.keyring);
            disk.sync(&first.map_err(failed)?);
            (machine.backup, machine.disk) = (disk.back_up(), disk);
            machine.safe.open().lineage.push(founding.clone());
        }
        Ok(())
    }
}
