//! Where a machine keeps its keys. It is full, or fails, when the machine's disk is or does.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, MutexGuard},
};

use quorate_crypto::{Digest, Entropy, rsa::KeyShare};
use quorate_replica::{
    cluster::{Keyring, Lineage, Succession, Vault},
    state::{Change, Storage, StorageError},
};

use crate::disk::Volume;

pub(crate) struct Contents {
    pub(crate) keyring: Keyring,
    pub(crate) lineage: Lineage,
    pub(crate) volume: Arc<Volume>,
    pub(crate) entropy: Entropy,
    /// The RSA shares that it has held in each generation, as its operator would have them offline.
    pub(crate) exported: BTreeMap<u64, BTreeMap<Digest, KeyShare>>,
}

impl Contents {
    fn export(&mut self, generation: u64) {
        let shares = self.keyring.shares.as_ref().filter(|it| !it.rsa.is_empty());
        self.exported.extend(shares.map(|it| (generation, it.rsa.clone())));
    }
}

pub(crate) struct Safe(Mutex<Contents>);

/// Says nothing of its contents, which are no part of a replica's memory.
impl fmt::Debug for Safe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Safe")
    }
}

impl Safe {
    pub(crate) fn new(keyring: Keyring, generation: u64) -> Self {
        let ((lineage, volume, exported), entropy) =
            (Default::default(), Entropy::from_seed([0; 32]));
        let mut contents = Contents { keyring, lineage, volume, entropy, exported };
        contents.export(generation);
        Self(Mutex::new(contents))
    }

    pub(crate) fn open(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().expect("a panic ends the run")
    }
}

impl Vault for Safe {
    fn keep(&self, keyring: &Keyring, lineage: &Lineage) -> Result<(), StorageError> {
        let mut contents = self.open();
        contents.volume.commit(Change::default())?;
        (contents.keyring, contents.lineage) = (keyring.clone(), lineage.clone());
        contents.export(lineage.last().map_or(0, Succession::generation));
        Ok(())
    }

    fn random(&self) -> [u8; 32] {
        self.open().entropy.bytes()
    }
}
