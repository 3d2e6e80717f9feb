//! The files that hold the checkpoints: the header, the sectors' sums, the heap, their records and salvage.
//!
//! An input is some damage to good files, laid end to end. Whatever that is, they must open, give back nothing
//! but what was put in, and take what is missing again.

use std::{fs, sync::LazyLock};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_node::open_state;
use quorate_protocol::codec;
use quorate_replica::state::{Change, PageId, Storage};
use serde::{Deserialize, Serialize};

use crate::{Decoder, Target, Verdict, input};

pub(crate) const TARGET: Target =
    Target { name: "state_file", decoders: &[Decoder { name: "file", check, samples }] };

const SECTOR_BYTES: usize = 4096;

#[derive(Debug, Serialize, Deserialize)]
enum Harm {
    /// At so many bytes past one of the file's [`Good::landmarks`].
    Overwrite {
        landmark: u8,
        skip: u16,
        bytes: Vec<u8>,
    },
    /// From one landmark to another, as by a misdirected write.
    Copy {
        from: u8,
        to: u8,
        length: u16,
    },
    Resize {
        landmark: u8,
        skip: u16,
    },
}

struct Good {
    pages: Vec<(PageId, Bytes)>,
    /// As `kill -9` leaves them: the heap, and then redb's.
    file: Vec<u8>,
    heap_bytes: usize,
    /// Where each sector that is not blank begins, and the end of the file.
    landmarks: Vec<usize>,
}

const SALT: Digest = Digest(*b"a salt that has no repeated runs");

static GOOD: LazyLock<Good> = LazyLock::new(|| {
    let page = |index: u32| {
        let length = 1 << (2 * index);
        (PageId { position: 1, index }, Bytes::from(vec![index as u8 + 1; length]))
    };
    let pages: Vec<_> = (0..7).map(page).collect();
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let path = folder.path().join("state");
    let storage = open_state(&path, SALT).expect("a new file opens");
    storage
        .commit(Change { put_pages: pages.clone(), ..Change::default() })
        .expect("there is room");
    let files =
        [path.with_extension("pages"), path].map(|it| fs::read(it).expect("it was just made"));
    let (heap_bytes, file) = (files[0].len(), files.concat());
    let sectors = file.chunks(SECTOR_BYTES).enumerate();
    let used = sectors.filter(|(_, sector)| sector.iter().any(|byte| *byte != 0));
    let landmarks = used.map(|(index, _)| index * SECTOR_BYTES).chain([file.len()]).collect();
    Good { pages, file, heap_bytes, landmarks }
});

impl Harm {
    fn inflict(self, file: &mut Vec<u8>) {
        let place = |landmark: u8| GOOD.landmarks[usize::from(landmark) % GOOD.landmarks.len()];
        let (at, bytes) = match self {
            Self::Overwrite { landmark, skip, bytes } => {
                (place(landmark) + usize::from(skip), bytes)
            }
            Self::Copy { from, to, length } => {
                (place(to), file.iter().skip(place(from)).take(length.into()).copied().collect())
            }
            Self::Resize { landmark, skip } => {
                return file.resize(place(landmark) + usize::from(skip), 0);
            }
        };
        file.resize(file.len().max(at + bytes.len()), 0);
        file[at..][..bytes.len()].copy_from_slice(&bytes);
    }
}

/// Accepted if no page was lost.
fn check(input: &[u8]) -> Option<Verdict> {
    let mut file = GOOD.file.clone();
    input::values::<Harm>(input)?.into_iter().for_each(|harm| harm.inflict(&mut file));
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let path = folder.path().join("state");
    let (heap, rest) = file.split_at(GOOD.heap_bytes.min(file.len()));
    fs::write(path.with_extension("pages"), heap)
        .and_then(|()| fs::write(&path, rest))
        .expect("there is room");

    let storage = open_state(&path, SALT).expect("a damaged file opens");
    let missing = || -> Vec<(PageId, Bytes)> {
        let is_missing = |(id, page): &&(PageId, Bytes)| {
            let found = storage.page(*id).expect("a damaged file can be read");
            found.inspect(|found| assert!(found == page, "page {id:?} has changed")).is_none()
        };
        GOOD.pages.iter().filter(is_missing).cloned().collect()
    };
    let put_pages = missing();
    let verdict = Verdict::of(put_pages.is_empty());
    storage.commit(Change { put_pages, ..Change::default() }).expect("it can be written");
    assert_eq!(missing(), []);
    assert_eq!(storage.notes(), Ok(Vec::new()));
    Some(verdict)
}

fn samples() -> Vec<Vec<u8>> {
    let end = GOOD.landmarks.len() as u8 - 1;
    let header = GOOD.landmarks.partition_point(|at| *at < GOOD.heap_bytes) as u8;
    let harms = [
        Harm::Overwrite { landmark: header, skip: 9, bytes: vec![0xff; 4] },
        Harm::Overwrite { landmark: header + 1, skip: 0, bytes: vec![0; 8] },
        Harm::Copy { from: header + 2, to: end, length: 4096 },
        Harm::Resize { landmark: end, skip: 100 },
    ];
    harms.iter().map(codec::encode).collect()
}
