//! A backup's file: a line that names its format, a [`Heading`], its hash, and the pages in the order
//! of a [`Walk`]. Each part after the line is a little-endian `u32` length and that many bytes.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    path::Path,
};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{Members, codec};
use quorate_replica::{
    Stable,
    backup::Walk,
    cluster::{Lineage, Succession},
    state::{PageId, Storage},
};
use serde::{Deserialize, Serialize};

use super::{Progress, parent};
use crate::{NodeError, error::Doing, folder};

const NAME: &[u8] = b"quorate backup ";
const FORMAT: &[u8] = b"1\n";
const MAX_PART_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    /// As the state names them.
    pub members: Members,
    /// It leads to them from any earlier ones.
    pub(super) lineage: Lineage,
    /// One that was salvaged has no signatures.
    pub stable: Stable,
}

impl Heading {
    /// It covers every byte of the backup.
    pub fn fingerprint(&self) -> Digest {
        Digest::of("quorate/1 backup", &codec::encode(self))
    }

    pub fn is_salvaged(&self) -> bool {
        self.stable.signatures.0.is_empty()
    }

    /// Whether a quorum of these, or of those whom they have made their successors, have signed it.
    pub fn is_vouched_for_by(&self, members: &Members) -> bool {
        let Stable { checkpoint, signatures } = &self.stable;
        let (mut signers, mut lineage) =
            (members.clone(), self.lineage.after(members.generation()).iter());
        while !signatures.is_quorum_of(&signers, checkpoint.statement()) {
            let Some(next) = lineage.next().and_then(|it: &Succession| it.after(&signers)) else {
                return false;
            };
            signers = next;
        }
        true
    }
}

/// The file appears whole and durable, or not at all.
pub(super) fn write(
    path: &Path,
    heading: &Heading,
    pages: &dyn Storage,
    progress: &dyn Fn(Progress),
) -> Result<(), NodeError> {
    let write = || {
        let draft = tempfile::Builder::new().prefix(".quorate-").tempfile_in(parent(path))?;
        let mut file = BufWriter::new(draft.as_file());
        file.write_all(&[NAME, FORMAT].concat())?;
        let mut put = |part: &[u8]| {
            file.write_all(&(part.len() as u32).to_le_bytes()).and_then(|()| file.write_all(part))
        };
        put(&codec::encode(heading))?;
        put(&heading.fingerprint().0)?;
        let mut walk = Walk::new(heading.stable.checkpoint.root);
        while let Some(id) = walk.wanted() {
            let page = pages.page(id).map_err(io::Error::other)?.filter(|it| walk.take(it.clone()));
            put(&page.ok_or_else(|| io::Error::other("a page was damaged on this disk"))?)?;
            progress(Progress::Part("writing", walk.progress()));
        }
        file.into_inner()?.sync_all()?;
        draft.persist_noclobber(path)?;
        folder::sync(parent(path))
    };
    write().doing("write it", path)
}

/// None if the file ends first.
fn read_part(file: &mut impl Read) -> io::Result<Option<Bytes>> {
    let (mut length, mut part) = (Vec::new(), Vec::new());
    file.take(4).read_to_end(&mut length)?;
    let Ok(length) = length.try_into().map(u32::from_le_bytes) else { return Ok(None) };
    file.take(MAX_PART_BYTES.min(length.into())).read_to_end(&mut part)?;
    Ok((part.len() == length as usize).then(|| part.into()))
}

/// Gives each page to `keep` once it has been checked.
pub(super) fn read(
    path: &Path,
    progress: impl Fn(f64),
    mut keep: impl FnMut(PageId, Bytes) -> Result<(), NodeError>,
) -> Result<Heading, NodeError> {
    let (mut file, mut line) =
        (BufReader::new(File::open(path).doing("read it", path)?), Vec::new());
    (&mut file)
        .take((NAME.len() + FORMAT.len()) as u64)
        .read_to_end(&mut line)
        .doing("read it", path)?;
    match line.strip_prefix(NAME) {
        Some(FORMAT) => {}
        Some(_) => {
            return Err(NodeError::at(path, "it is a backup of a newer format, or is damaged"));
        }
        None => {
            return Err(NodeError::at(path, "it is not a backup; if it was compressed, unpack it"));
        }
    }
    let damaged = || NodeError::at(path, "it is damaged or cut short; use another backup");
    let mut next = || read_part(&mut file).doing("read it", path)?.ok_or_else(damaged);
    let (heading, hash) = (codec::decode::<Heading>(&next()?).map_err(|_| damaged())?, next()?);
    if hash != heading.fingerprint().0[..]
        || heading.members.generation() != heading.stable.checkpoint.anchor.epoch.generation()
        || !(heading.is_salvaged() || heading.is_vouched_for_by(&heading.members))
    {
        return Err(damaged());
    }
    let mut walk = Walk::new(heading.stable.checkpoint.root);
    while let Some(id) = walk.wanted() {
        keep(id, Some(next()?).filter(|it| walk.take(it.clone())).ok_or_else(damaged)?)?;
        progress(walk.progress());
    }
    if file.read(&mut [0]).doing("read it", path)? == 0 { Ok(heading) } else { Err(damaged()) }
}

/// Checks all of it against the members that it names. Whether those are the right ones is for the caller to say.
pub fn verify(path: &Path, progress: &dyn Fn(Progress)) -> Result<Heading, NodeError> {
    read(path, |done| progress(Progress::Part("checking", done)), |_, _| Ok(()))
}
