//! A backup that is taken in the storm, and a second run on the cluster that is restored from it.
//!
//! In the first run's history the backup is a read of every key. The second's begins with what it read.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc};

use quorate_crypto::Entropy;
use quorate_protocol::{Instant, Members, NodeId, codec};
use quorate_replica::{
    Checkpoint, Genesis, Replica, Service, Services,
    backup::{self, Download, Estate, Exported, Step},
    cluster::{Cluster, Keyring, Request, Response, Succession},
    state::{MemoryStorage, StorageError},
    wire::{ToClient, ToNode},
};
use quorate_services::store::{self, LeaseId, Store};

use super::Operations;
use crate::{
    checker::{
        Checker, Verdict,
        history::{History, number},
    },
    disk::Disk,
    line::{FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
    plan::Plan,
    trace::Trace,
    world::World,
};

pub(super) struct Archive {
    storage: Arc<MemoryStorage>,
    members: Members,
    checkpoint: Checkpoint,
    history: History,
}

pub(super) type Shelf = Rc<RefCell<Option<Archive>>>;

fn failed(error: StorageError) -> String {
    format!("the backup failed: {error}")
}

pub(super) struct Archivist {
    line: Line,
    shelf: Shelf,
    storage: Arc<MemoryStorage>,
    begin_at: Option<Instant>,
    /// Their numbers in the history.
    reads: Vec<usize>,
    download: Option<Download>,
}

impl Archivist {
    pub(super) fn new(line: Line, begin_at: Instant, shelf: Shelf) -> Self {
        let (storage, reads, download) = Default::default();
        Self { line, shelf, storage, begin_at: Some(begin_at), reads, download }
    }

    fn shelve(
        &mut self,
        members: Members,
        checkpoint: Checkpoint,
        scene: &mut Scene<'_>,
    ) -> Verdict {
        let storage = self.storage.clone();
        let estate = Estate::open(storage.clone(), checkpoint, &members, Services::default());
        let read = |key: &str| {
            let row = estate.view(Store::NAME).get(store::key_topic(key));
            let value = |row: &[u8]| {
                let record = codec::decode_first::<(u64, Option<LeaseId>)>(row);
                number(record.map_err(|_| format!("the backup has no record of {key}"))?.1)
            };
            row.as_deref().map(value).transpose()
        };
        let history = scene.checker.history.end_backup(&self.reads, scene.now.instant.0, read)?;
        self.shelf.replace(Some(Archive { storage, members, checkpoint, history }));
        Ok(())
    }

    fn fetch(&mut self, mut download: Download, scene: &mut Scene<'_>) -> Verdict {
        let now = scene.now.instant;
        for (node, message) in std::mem::take(&mut self.line.pages) {
            if let ToClient::Pages { base, pages, .. } = message {
                download.handle_pages(now, node, *base, pages);
            }
        }
        match download.advance(now).map_err(failed)? {
            Step::Done(it) => return self.shelve(download.members().clone(), it.checkpoint, scene),
            Step::Ask(requests) => requests.into_iter().for_each(|(node, wanted)| {
                self.line.tell_one(node, ToNode::Pages { id: 0, wanted })
            }),
        }
        self.download = Some(download);
        Ok(())
    }
}

impl Guest for Archivist {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let (now, generation) = (scene.now, self.line.members.generation());
        let begins = self.begin_at.take_if(|at| *at <= now.instant).is_some();
        if begins {
            self.reads = scene.checker.history.begin_backup(now.instant.0);
        }
        if begins || self.download.take_if(|it| it.members().generation() < generation).is_some() {
            self.line.ask::<Cluster>(now, &Request::Checkpoint, FOR_EVER, Purpose::Other);
        }
        for (_, ending) in self.line.advance::<Cluster>(now, scene.checker)? {
            let Some(Ok(Response::Position(least))) = ending else {
                return Err(format!("the call for a checkpoint ended as {ending:?}"));
            };
            let members = self.line.members.clone();
            self.download = Some(Download::new(self.storage.clone(), members, least));
        }
        self.download.take().map(|it| self.fetch(it, scene)).transpose()?;
        let due = self.download.as_ref().map(|it| it.poll_timeout(now.instant));
        Ok([self.line.poll_timeout(), self.begin_at, due].into_iter().flatten().min())
    }

    fn unfinished(&self, _: &Checker) -> Option<String> {
        self.shelf.borrow().is_none().then(|| "the backup has not been fetched".into())
    }
}

impl World<'_> {
    /// If a backup was taken, this becomes the cluster that is founded on it, and has a storm and a calm.
    pub(crate) fn restore_backup(&mut self) -> Verdict {
        let Some(Operations { administrators, shelf, .. }) = self.operations.take() else {
            return Ok(());
        };
        let archive = shelf.take().expect("the calm has waited for it");
        let key = self.membership.take().expect("its members change").key;
        let plan = Plan { seed: !self.plan.seed, changes: 1, ..self.plan.clone() };
        let (mut dealing, _) = Self::deal(&plan);
        dealing.members = dealing.members.in_generation(archive.members.generation() + 1);

        let (old, services) = (&archive.members, self.machines[&NodeId(1).into()].services(&plan));
        let estate = Estate::open(archive.storage.clone(), archive.checkpoint, old, services);
        let export =
            |node: NodeId| (node, self.machines[&node.into()].safe.open().exported.clone());
        let mut exports = Vec::from_iter(old.ids().map(export));
        self.rng.shuffle(&mut exports);
        let mut keyrings = Vec::from_iter(dealing.keys.iter().cloned().map(Keyring::dealt));
        let (mut rsa, entropy) = (BTreeMap::new(), &mut Entropy::from_seed([1; 32]));
        for (name, key) in estate.rsa_keys() {
            // No more operators come than it takes.
            let holders = exports.iter().filter(|it| it.1.contains_key(&key.sharing()));
            let exported: Exported = holders.take(key.threshold()).cloned().collect();
            let passed = backup::pass_on(&key, &exported, &dealing.members, &mut keyrings, entropy);
            rsa.insert(name, passed.map_err(|why| format!("a key is not restored: {why:?}"))?);
        }
        let founding = estate.refound(&dealing.members, &dealing.keys, &rsa).map_err(failed)?;

        self.narrate(|| format!("restored from position {}", archive.checkpoint.position()));
        let trace = std::mem::replace(&mut self.trace, Trace::new(None));
        let former = std::mem::replace(self, Self::empty(plan, &dealing, self.time, trace));
        self.build_machines(keyrings, &Genesis::unknown());
        self.install_founding(&archive.storage, &founding)?;
        self.checker.history = archive.history;
        self.checker.counts.blocks = founding.stable.checkpoint.position();
        self.gather_users(&administrators, former.users.len());
        self.gather_membership((key, Vec::new()), &administrators, 0);
        self.gather_operations(administrators);

        let verdict = self.boot_all().and_then(|()| self.weather_the_storm());
        let verdict = verdict.and_then(|()| self.settle());
        self.checker.counts += &former.checker.counts;
        self.checker.counts.restores += 1;
        verdict.map_err(|violation| format!("after the restore, {violation}"))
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
