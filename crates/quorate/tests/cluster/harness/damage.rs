//! Flipping bytes in a node's files, whether or not it is running.
//!
//! Both kinds of file are mostly padding, so the flips aim at bytes that are not zero.

use std::{
    collections::BTreeMap,
    fs::{self, OpenOptions},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use fastrand::Rng;
use quorate_replica::wal::SECTOR_BYTES;

/// The first bytes of one of redb's pages say what the rest are.
const STRUCTURE_BYTES: usize = 48;
const STATE_FILES: [&str; 2] = ["data/state.redb", "data/state.pages"];

/// Damages one copy of a batch in each segment of the log, and returns how many it damaged.
///
/// In any one segment it is always the first copy or always the second. A batch that lost both
/// would cost the node its promises, which only as many nodes may lose as the cluster can spare.
pub(crate) fn flip_log(node: &Path, rng: &mut Rng) -> usize {
    let mut flipped = 0;
    for (number, path) in segments(node) {
        // A running node may have just reused the file.
        let bytes = fs::read(&path).unwrap_or_default();
        let mut copies: BTreeMap<&[u8], Vec<usize>> = BTreeMap::new();
        sectors(&bytes).for_each(|(at, sector)| copies.entry(sector).or_default().push(at));
        let pairs: Vec<Vec<usize>> = copies.into_values().filter(|at| at.len() == 2).collect();
        if let Some(pair) = rng.choice(&pairs) {
            let at = used_byte(&bytes, pair[number % 2], rng);
            flipped += usize::from(flip(&path, at, bytes[at] ^ rng.u8(1..)));
        }
    }
    flipped
}

/// Damages each of the state's files anywhere, and at the start of a sector. Returns how many bytes changed.
pub(crate) fn flip_state(node: &Path, rng: &mut Rng) -> usize {
    STATE_FILES.iter().map(|name| flip_sectors(&node.join(name), rng)).sum()
}

fn flip_sectors(path: &Path, rng: &mut Rng) -> usize {
    let bytes = fs::read(path).unwrap_or_default();
    let used: Vec<usize> = sectors(&bytes).map(|(at, _)| at).collect();
    let (Some(first), Some(second)) = (rng.choice(&used), rng.choice(&used)) else { return 0 };
    let places = [used_byte(&bytes, *first, rng), second + rng.usize(..STRUCTURE_BYTES)];
    places.into_iter().filter(|at| flip(path, *at, bytes[*at] ^ rng.u8(1..))).count()
}

/// Damages every place where the node's state holds `text`, of which there must be one.
#[track_caller]
pub(crate) fn flip_text(node: &Path, text: &[u8]) {
    let flip_in = |path: PathBuf| {
        let bytes = fs::read(&path).unwrap();
        let places = bytes.windows(text.len()).enumerate().filter(|(_, window)| *window == text);
        places.filter(|(at, _)| flip(&path, *at, !bytes[*at])).count()
    };
    let flipped: usize = STATE_FILES.iter().map(|name| flip_in(node.join(name))).sum();
    assert!(flipped > 0, "{} does not hold the text", node.display());
}

/// The log's files, by number.
pub(crate) fn segments(node: &Path) -> BTreeMap<usize, PathBuf> {
    let paths = fs::read_dir(node.join("data/log")).into_iter().flatten().flatten();
    let number = |path: &Path| path.file_stem()?.to_str()?.parse().ok();
    paths.filter_map(|entry| Some((number(&entry.path())?, entry.path()))).collect()
}

/// The sectors that hold anything, with their offsets.
fn sectors(bytes: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let all = (0..).step_by(SECTOR_BYTES).zip(bytes.chunks_exact(SECTOR_BYTES));
    all.filter(|(_, sector)| *sector != [0; SECTOR_BYTES])
}

fn used_byte(bytes: &[u8], sector: usize, rng: &mut Rng) -> usize {
    let used: Vec<usize> = (sector..sector + SECTOR_BYTES).filter(|at| bytes[*at] != 0).collect();
    rng.choice(used).unwrap()
}

/// False if the file has gone.
pub(crate) fn flip(path: &Path, at: usize, to: u8) -> bool {
    let file = OpenOptions::new().write(true).open(path);
    file.map(|file| file.write_all_at(&[to], at as u64).unwrap()).is_ok()
}
