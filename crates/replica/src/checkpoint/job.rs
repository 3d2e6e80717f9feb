//! All that is ever written to [`Storage`]. It runs off the ordering thread, one job at a time.
//!
//! Besides pages, storage holds three kinds of note: whose it is, its base, and for each checkpoint
//! the pages that it replaced. Those are deleted one base late, so that a peer which is fetching
//! the previous base can finish. Every note begins with a checksum, in this format and all later
//! ones, and one that fails it counts as missing.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use quorate_crypto::{Digest, Transcript};
use quorate_protocol::{NodeId, Notary, codec, ordering::Anchor};
use serde::{Deserialize, Serialize};

use super::{Checkpoint, Stable};
use crate::{
    Genesis, Halt,
    replica::keeper::{Chore, ChoreDone},
    state::{
        Change, Layer, PageId, PageRef, Storage, StorageError, Unreadable, tree::Pages, update,
    },
};

/// The format of the pages and the notes, and of everything in the state.
const FORMAT: u32 = 1;

const IDENTITY_NOTE: &str = "identity";
const BASE_NOTE: &str = "base";
const REPLACED_NOTE: &str = "replaced/";

/// Whose data this is. Its note begins with the [`FORMAT`].
#[derive(Debug, Serialize, Deserialize)]
struct Identity {
    cluster: Digest,
    node: NodeId,
}

/// Makes genesis the base. Whatever else the storage holds stays, for a transfer to find.
pub(crate) fn format(
    pages: &Pages,
    notary: &Notary,
    genesis: &Genesis,
) -> Result<Stable, StorageError> {
    // A newcomer's stand-in must not share its pages' names with the real state.
    let position = if genesis.credentials.is_empty() { u64::MAX } else { 0 };
    let tree = update::merge(pages, None, &genesis.writes(), position)
        .map_err(|unreadable| StorageError::Failed(unreadable.to_string()))?;
    let checkpoint = Checkpoint { anchor: Anchor::genesis(notary.members()), root: tree.root };
    let base = Stable { checkpoint, signatures: Default::default() };
    let notes = first_notes(notary, &base);
    pages.storage().commit(Change { put_pages: tree.written, notes, ..Change::default() })?;
    Ok(base)
}

/// The notes that make `base` this node's.
pub(crate) fn first_notes(notary: &Notary, base: &Stable) -> Vec<(String, Option<Vec<u8>>)> {
    let identity = Identity { cluster: notary.members().cluster(), node: notary.me() };
    vec![note(IDENTITY_NOTE, &(FORMAT, identity)), note(BASE_NOTE, base)]
}

/// The base, unless the notes that say what and whose it is are missing or damaged.
pub(crate) fn open(
    storage: &dyn Storage,
    notary: &Notary,
    founding: Option<&Stable>,
) -> Result<Option<Stable>, Halt> {
    let notes = storage.notes()?;
    let find = |wanted| notes.iter().filter(|n| n.0 == wanted).find_map(|n| contents(&n.0, &n.1));
    let identity = match find(IDENTITY_NOTE).and_then(|note| codec::decode_first(note).ok()) {
        Some((FORMAT, identity)) => codec::decode::<Identity>(identity).ok(),
        Some((other, _)) => return Err(Halt::Format(other)),
        None => None,
    };
    // A checksum shows only that the note is as it was written. The signatures show that it is true.
    // Nothing is ever executed on one of an earlier generation.
    let is_vouched_for = |Stable { checkpoint, signatures }: &Stable| {
        checkpoint.anchor == Anchor::genesis(notary.members())
            || checkpoint.anchor.epoch.generation() < notary.members().generation()
            || founding.is_some_and(|it| it.checkpoint == *checkpoint)
            || notary.verifies_quorum(checkpoint.statement(), signatures)
    };
    let base = find(BASE_NOTE).and_then(|note| codec::decode(note).ok()).filter(is_vouched_for);
    match identity {
        Some(owner) if owner.cluster != notary.members().cluster() => Err(Halt::OtherCluster),
        Some(owner) if owner.node != notary.me() => Err(Halt::OtherNode(owner.node)),
        _ => Ok(identity.and(base)),
    }
}

fn checksum(name: &str, contents: &[u8]) -> Digest {
    Transcript::new("quorate/1 note").field(contents).field(name.as_bytes()).digest()
}

fn note<T: Serialize>(name: impl Into<String>, value: &T) -> (String, Option<Vec<u8>>) {
    let (name, contents) = (name.into(), codec::encode(value));
    let note = [&checksum(&name, &contents).0[..], &contents].concat();
    (name, Some(note))
}

fn contents<'a>(name: &str, note: &'a [u8]) -> Option<&'a [u8]> {
    let (sum, contents) = note.split_first_chunk()?;
    (checksum(name, contents).0 == *sum).then_some(contents)
}

#[derive(Clone, Debug)]
pub(crate) enum Task {
    /// Makes a checkpoint.
    Merge { root: PageRef, layer: Arc<Layer>, anchor: Anchor },
    /// Keeps pages that came from peers.
    Store(Vec<(PageId, Bytes)>),
    /// Moves the base to a checkpoint that this replica made.
    Adopt { stable: Stable, old_base: u64 },
    /// Moves the base to one that it fetched. `intact` is the old base, unless that is damaged.
    Install { stable: Stable, intact: Option<Checkpoint> },
    /// It writes nothing.
    Chore(Chore),
}

#[derive(Debug)]
pub(crate) enum TaskDone {
    Merged(Checkpoint),
    Stored,
    Adopted(Stable),
    Installed(Stable),
    NoRoom(Job),
    Chore(ChoreDone),
}

/// Work on the disk. Run it on any thread, and give the result to the replica.
#[derive(Debug)]
pub struct Job(pub(crate) Pages, pub(crate) Box<Task>);

/// The result of a [`Job`].
#[derive(Debug)]
pub struct JobDone(pub(crate) Box<Result<TaskDone, Unreadable>>);

impl Job {
    pub fn run(self) -> JobDone {
        let prepared = prepare(&self.0, Task::clone(&self.1));
        let commit = |(change, done)| match done {
            TaskDone::Chore(_) => Ok(done),
            _ => Ok(self.0.storage().commit(change).map(|()| done)?),
        };
        JobDone(Box::new(match prepared.and_then(commit) {
            // Even a read may need room, if the storage must first repair itself.
            Err(Unreadable::Storage(StorageError::Full)) => Ok(TaskDone::NoRoom(self)),
            other => other,
        }))
    }
}

fn prepare(pages: &Pages, task: Task) -> Result<(Change, TaskDone), Unreadable> {
    Ok(match task {
        Task::Merge { root, layer, anchor } => {
            let position = anchor.header.slot;
            let tree = update::merge(pages, Some(root), layer.writes(), position)?;
            let notes = vec![note(format!("{REPLACED_NOTE}{position}"), &tree.replaced)];
            let change = Change { put_pages: tree.written, notes, ..Change::default() };
            (change, TaskDone::Merged(Checkpoint { anchor, root: tree.root }))
        }
        Task::Chore(chore) => (Change::default(), TaskDone::Chore(chore.run())),
        Task::Store(put_pages) => (Change { put_pages, ..Change::default() }, TaskDone::Stored),
        Task::Adopt { stable, old_base } => {
            let mut change = collect_replaced(pages.storage(), old_base, old_base)?;
            change.notes.push(note(BASE_NOTE, &stable));
            (change, TaskDone::Adopted(stable))
        }
        Task::Install { stable, intact } => {
            let old_base = intact.map_or(0, |old| old.position());
            let mut change = collect_replaced(pages.storage(), old_base, u64::MAX)?;
            change.delete_pages.extend(unused_after_transfer(
                pages,
                stable.checkpoint.root,
                intact,
            )?);
            change.notes.push(note(BASE_NOTE, &stable));
            (change, TaskDone::Installed(stable))
        }
    })
}

/// Deletes the pages replaced up to `pages_through`, and the notes of them up to `notes_through`.
fn collect_replaced(
    storage: &dyn Storage,
    pages_through: u64,
    notes_through: u64,
) -> Result<Change, Unreadable> {
    let mut change = Change::default();
    for (name, list) in storage.notes()? {
        let position = name.strip_prefix(REPLACED_NOTE).and_then(|n| n.parse::<u64>().ok());
        if position.is_some_and(|position| position <= pages_through) {
            // A damaged list only leaks its pages.
            let list =
                contents(&name, &list).and_then(|list| codec::decode::<Vec<PageId>>(list).ok());
            change.delete_pages.extend(list.unwrap_or_default());
        }
        if position.is_some_and(|position| position <= notes_through) {
            change.notes.push((name, None));
        }
    }
    Ok(change)
}

/// The pages that the tree at `root` does not use. Given an intact older tree, the work is in
/// proportion to the difference between the two.
fn unused_after_transfer(
    pages: &Pages,
    root: PageRef,
    intact: Option<Checkpoint>,
) -> Result<Vec<PageId>, Unreadable> {
    let newer_from = intact.map_or(0, |old| old.position() + 1);
    let used = walk(pages, root, |id| id.position >= newer_from)?;
    let mut unused = pages.storage().pages_since(newer_from)?;
    if let Some(old) = intact {
        unused.extend(walk(pages, old.root, |id| !used.contains(&id))?);
    }
    unused.retain(|id| !used.contains(id));
    Ok(unused)
}

/// The pages under `root`, going beneath only those that `enters`. Leaves are named, not read.
fn walk(
    pages: &Pages,
    root: PageRef,
    enters: impl Fn(PageId) -> bool,
) -> Result<BTreeSet<PageId>, Unreadable> {
    let (mut found, mut inner) = (BTreeSet::from([root.id]), vec![root]);
    while let Some(reference) = inner.pop() {
        if enters(reference.id) {
            let page = pages.read(reference)?;
            found.extend(page.children().map(|child| child.id));
            inner.extend(page.children().filter(|_| page.height() > 1));
        }
    }
    Ok(found)
}
