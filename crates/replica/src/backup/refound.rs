//! Founding a new cluster on an old one's state.
//!
//! It is a change of members like any other, but that the old members have no say. The new ones have
//! another identity, so nothing that was ever signed for the old cluster counts among them.

use std::{collections::BTreeMap, sync::Arc};

use quorate_crypto::{Digest, Entropy, PublicKey, rsa};
use quorate_protocol::{
    Members, NodeId, NodeKeys, Notary, Signatures, codec, credential,
    probe::{self, Bug},
};

use super::Walk;
use crate::{
    Checkpoint, Credential, Endowment, Services, Stable, View,
    checkpoint::first_notes,
    cluster::{
        self, KeyName, Keyring, Roll, Succession, dealing, proposals,
        register::{Register, row},
        takeover::Takeover,
    },
    execution::Executor,
    state::{Change, State, Storage, StorageError, tree::Pages, update},
    wal,
};

const CACHE_BYTES: usize = 8 << 20;
const BATCH_BYTES: usize = 16 << 20;

/// The state at a checkpoint whose pages are all in a storage.
#[derive(Debug)]
pub struct Estate {
    pages: Pages,
    checkpoint: Checkpoint,
    executor: Executor,
}

fn failed(why: impl ToString) -> StorageError {
    StorageError::Failed(why.to_string())
}

/// Members that were dealt afresh, as they follow the `old` ones.
pub fn heirs(old: &Members, dealt: Members) -> Members {
    let heirs = dealt.in_generation(old.generation() + 1);
    if probe::is_planted(Bug::KeptIdentity) { heirs.in_cluster(old.cluster()) } else { heirs }
}

impl Estate {
    pub fn open(
        storage: Arc<dyn Storage>,
        checkpoint: Checkpoint,
        members: &Members,
        services: Services,
    ) -> Self {
        let pages = Pages::new(storage, CACHE_BYTES);
        let executor = Executor::new(services, members, State::new(pages.clone(), checkpoint.root));
        Self { pages, checkpoint, executor }
    }

    pub fn members(&self) -> &Members {
        self.executor.members()
    }

    pub fn view<'a>(&'a self, service: &'a str) -> View<'a> {
        self.executor.view(service)
    }

    pub fn knows(&self, key: &PublicKey) -> bool {
        Credential::read(self.executor.state(), key).is_some()
    }

    /// The highest number that a node has been given. No newcomer gets one of those again.
    pub fn last_node(&self) -> u16 {
        let register = Register::read(self.executor.view(cluster::NAME)).unwrap_or_default();
        self.members().ids().map(|it| it.0).fold(register.last_node, u16::max)
    }

    pub fn rsa_keys(&self) -> Vec<(KeyName, rsa::PublicKey)> {
        let view = self.executor.view(cluster::NAME);
        dealing::rsa_keys(view, self.executor.services(), &Register::read(view).unwrap_or_default())
    }

    /// Adds the founding block of `members`, who have these `keys` and shares of these RSA keys. Any
    /// other RSA key is lost for good.
    pub fn refound(
        mut self,
        members: &Members,
        keys: &[NodeKeys],
        rsa: &BTreeMap<KeyName, rsa::PublicKey>,
    ) -> Result<Succession, StorageError> {
        let roll =
            Roll { members: members.clone(), addresses: BTreeMap::new(), has_same_signers: false };
        let row = |((service, key), it): (&KeyName, _)| Endowment {
            service: service.clone(),
            key: key.clone(),
            value: codec::encode(it),
        };
        let credentials = keys
            .iter()
            .map(|it| Credential::of_node(it.id, credential(&it.key).public()))
            .collect();
        let takeover = Takeover {
            roll: roll.clone(),
            commitments: None,
            rows: rsa.iter().map(row).collect(),
            credentials,
        };
        let lost: Vec<KeyName> =
            self.rsa_keys().into_iter().map(|it| it.0).filter(|it| !rsa.contains_key(it)).collect();
        let prepared = self.executor.transact(cluster::NAME, Default::default(), |_, context| {
            let mut register = Register::read(context.view())?;
            register.lost_keys.extend(lost);
            register.dismiss(context, |_| true);
            // A node's number in one would now mean another machine.
            proposals::close_all(context);
            context.save([row::REGISTER], &register);
            context.save([row::TAKEOVER], &takeover);
            Ok(())
        });
        prepared.map_err(failed)?;
        let anchor = self.checkpoint.anchor.founding(members, roll.fingerprint());
        self.executor.found(anchor.header.slot, anchor.header.time).map_err(failed)?;
        self.executor.state_mut().freeze();
        let merge =
            self.executor.state().next_merge().filter(|_| self.executor.members() == members);
        let (root, layer) = merge.ok_or_else(|| failed("the new members could not take over"))?;
        let tree = update::merge(&self.pages, Some(root), layer.writes(), anchor.header.slot)
            .map_err(failed)?;
        self.pages.storage().commit(Change { put_pages: tree.written, ..Change::default() })?;
        let checkpoint = Checkpoint { anchor, root: tree.root };
        let sign = |it: &NodeKeys| {
            (it.id, Notary::new(members.clone(), it.clone()).sign(checkpoint.statement()))
        };
        let signatures = Signatures::quorum_of(members.quorums(), keys.iter().map(sign));
        Ok(Succession {
            roll,
            stable: Stable {
                checkpoint,
                signatures: signatures.ok_or_else(|| failed("too few keys"))?,
            },
        })
    }
}

/// Each old member's RSA shares, under their keys' sharings.
pub type Exported = BTreeMap<NodeId, BTreeMap<Digest, rsa::KeyShare>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotPassed {
    /// Only so many of the exports have a share of the key.
    TooFewShares(usize),
    TooManyMembers,
}

/// Puts new shares of `key` into the keyrings of `members`, and returns the key as it is then.
pub fn pass_on(
    key: &rsa::PublicKey,
    exported: &Exported,
    members: &Members,
    keyrings: &mut [Keyring],
    entropy: &mut Entropy,
) -> Result<rsa::PublicKey, NotPassed> {
    let held = exported.iter().filter_map(|(node, all)| Some((node.0, all.get(&key.sharing())?)));
    let shares: BTreeMap<u16, rsa::KeyShare> =
        held.filter(|it| key.fits(it.0, it.1)).map(|it| (it.0, it.1.clone())).collect();
    if shares.len() < key.threshold() {
        return Err(NotPassed::TooFewShares(shares.len()));
    }
    let holders = Vec::from_iter(members.ids().map(|it| it.0));
    let passed = key.pass_on(&shares, &holders, members.quorums().witnesses(), entropy);
    let (key, shares) = passed.ok_or(NotPassed::TooManyMembers)?;
    for (own, share) in keyrings.iter_mut().flat_map(|it| &mut it.shares).zip(shares) {
        own.rsa.insert(key.sharing(), share);
    }
    Ok(key)
}

/// Makes a founding checkpoint the base of a node's empty storage. Returns its log's first batch.
pub fn install(
    from: &dyn Storage,
    to: &dyn Storage,
    Succession { roll, stable }: &Succession,
    keyring: &Keyring,
) -> Result<wal::Write, StorageError> {
    let (mut walk, mut change, mut bytes) =
        (Walk::new(stable.checkpoint.root), Change::default(), 0);
    while let Some(id) = walk.wanted() {
        let page = from
            .page(id)?
            .filter(|it| walk.take(it.clone()))
            .ok_or_else(|| failed("a page is damaged"))?;
        bytes += page.len();
        change.put_pages.push((id, page));
        if bytes >= BATCH_BYTES {
            to.commit(std::mem::take(&mut change))?;
            bytes = 0;
        }
    }
    to.commit(Change { notes: first_notes(&keyring.notary(&roll.members), stable), ..change })?;
    Ok(wal::first_write(keyring.salts.log))
}
