//! Copying what is left of a damaged file into a new one.
//!
//! It searches the bytes for [records](super::record) and follows none of redb's pointers, so
//! damage costs only the records that it touches, even if it is at the root. The search also finds
//! records that were deleted, or never committed. They take room and do no harm: the replica asks
//! for a page by its hash, and fetches whatever a note names that is not there. The heap is searched
//! too, and its records stay where they are.

use std::{collections::BTreeMap, io};

use bytes::Bytes;
use quorate_replica::state::Change;

use super::{
    Trouble,
    record::{HEAD_BYTES, MAX_RECORD_BYTES, Marker, Name, Record},
    sectors::Sectors,
    tables::Tables,
};

const SEARCH_BYTES: u64 = 4 << 20;
const COMMIT_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Found {
    commit: u64,
    offset: u64,
    length: usize,
}

/// Returns how many records it saved.
pub(super) fn copy(from: &Sectors, to: &Tables, marker: Marker) -> Result<usize, Trouble> {
    let (mut small, mut large) = (search(from, marker)?, to.heap.search()?);
    large.sort_unstable_by_key(|(_, commit, _)| *commit);
    let last_commit = small.values().map(|it| it.commit).chain(large.last().map(|it| it.1)).max();
    let mut places = BTreeMap::new();
    for (id, commit, place) in large {
        if small.get(&Name::Page(id)).is_none_or(|it| it.commit < commit) {
            small.remove(&Name::Page(id));
            places.insert(id, place);
        }
    }
    to.adopt(&places, last_commit.unwrap_or(0))?;

    let (mut change, mut bytes, mut saved) = (Change::default(), 0, places.len());
    for Found { offset, length, .. } in small.into_values() {
        let stored = from.read_unchecked(offset, length)?;
        let Some(Record { name, value, .. }) = Record::verify(&stored) else { continue };
        match name {
            Name::Page(id) => change.put_pages.push((id, Bytes::copy_from_slice(value))),
            Name::Note(name) => change.notes.push((name, Some(value.to_owned()))),
        }
        (bytes, saved) = (bytes + length, saved + 1);
        if bytes >= COMMIT_BYTES {
            to.commit(&std::mem::take(&mut change))?;
            bytes = 0;
        }
    }
    to.commit(&change)?;
    Ok(saved)
}

/// The latest whole record of each name.
fn search(file: &Sectors, marker: Marker) -> io::Result<BTreeMap<Name, Found>> {
    let (mut latest, end) = (BTreeMap::<Name, Found>::new(), file.length()?);
    for start in (Sectors::FIRST_OFFSET..end).step_by(SEARCH_BYTES as usize) {
        // The overlap holds the head of a record that begins at the very end of this part.
        let length = (SEARCH_BYTES + HEAD_BYTES as u64).min(end - start);
        let part = file.read_unchecked(start, length as usize)?;
        for at in memchr::memmem::find_iter(&part, &marker.0) {
            let offset = start + at as u64;
            let fits = |length: &usize| *length <= MAX_RECORD_BYTES.min((end - offset) as usize);
            let Some(length) = Record::length(&part[at..]).filter(fits) else { continue };
            if let Some(Record { commit, name, .. }) =
                Record::verify(&file.read_unchecked(offset, length)?)
            {
                let known = latest.entry(name).or_default();
                *known = Found { commit, offset, length }.max(*known);
            }
        }
    }
    Ok(latest)
}
