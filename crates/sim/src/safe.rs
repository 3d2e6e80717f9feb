//! Where a machine keeps its keys. It is full, or fails, when the machine's disk is or does.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, MutexGuard},
};

use quorate_crypto::{Digest, Entropy, rsa::KeyShare};
use quorate_replica::{
    cluster::{Keyring, Lineage, Vault},
    state::{Change, Storage, StorageError},
};

use crate::disk::Volume;

pub(crate) struct Contents {
    pub(crate) keyring: Keyring,
    pub(crate) lineage: Lineage,
    pub(crate) volume: Arc<Volume>,
    pub(crate) entropy: Entropy,
    /// Every RSA share that it has held, as its operator would have them offline.
    pub(crate) exported: BTreeMap<Digest, KeyShare>,
}

pub(crate) struct Safe(Mutex<Contents>);

/// Says nothing of its contents, which are no part of a replica's memory.
impl fmt::Debug for Safe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Safe")
    }
}

impl Safe {
    pub(crate) fn new(keyring: Keyring) -> Self {
        let (lineage, volume) = Default::default();
        Self(Mutex::new(Contents {
            exported: keyring.shares.iter().flat_map(|it| it.rsa.clone()).collect(),
            keyring,
            lineage,
            volume,
            entropy: Entropy::from_seed([0; 32]),
        }))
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
        contents.exported.extend(keyring.shares.iter().flat_map(|it| it.rsa.clone()));
        Ok(())
    }

    fn random(&self) -> [u8; 32] {
        self.open().entropy.bytes()
    }
}
