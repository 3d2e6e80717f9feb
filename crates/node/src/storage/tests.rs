use std::{collections::BTreeMap, os::unix::fs::FileExt};

use fastrand::Rng;
use tempfile::TempDir;

use super::*;

const COMMITS: u64 = 6;
const PAGES_PER_COMMIT: u32 = 24;

const SALT: Digest = Digest(*b"a salt that has no repeated runs");

/// Real files as `kill -9` leaves them, with free space that holds old notes and deleted pages.
struct Sample {
    dir: TempDir,
    bytes: Vec<u8>,
    heap: Vec<u8>,
    pages: BTreeMap<PageId, Bytes>,
}

impl Sample {
    fn new() -> Self {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(0));
        let path = dir.path().join("sample.redb");
        let (storage, mut pages) = (DiskStorage::open(&path, SALT).unwrap(), BTreeMap::new());
        for position in 1..=COMMITS {
            let delete_pages: Vec<PageId> = pages.keys().step_by(9).copied().collect();
            let page = |index| {
                let length = rng.usize(100..if index % 3 == 0 { 9000 } else { 1000 });
                (PageId { position, index }, (0..length).map(|_| rng.u8(..)).collect())
            };
            let put_pages: Vec<(PageId, Bytes)> = (0..PAGES_PER_COMMIT).map(page).collect();
            pages.retain(|id, _| !delete_pages.contains(id));
            pages.extend(put_pages.clone());
            let notes = vec![("base".into(), Some(vec![position as u8]))];
            storage.commit(Change { delete_pages, put_pages, notes }).unwrap();
        }
        let [bytes, heap] = ["redb", "pages"].map(|it| fs::read(path.with_extension(it)).unwrap());
        Self { bytes, heap, dir, pages }
    }

    fn path(&self) -> PathBuf {
        self.dir.path().join("state.redb")
    }

    fn heap_path(&self) -> PathBuf {
        self.path().with_extension("pages")
    }

    fn restore(&self) {
        folder::remove_if_there(&self.path().with_extension("damaged")).unwrap();
        fs::write(self.path(), &self.bytes).unwrap();
        fs::write(self.heap_path(), &self.heap).unwrap();
    }

    fn open(&self) -> DiskStorage {
        DiskStorage::open(&self.path(), SALT).unwrap()
    }

    fn overwrite(&self, at: usize, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path()).unwrap();
        file.write_all_at(bytes, at as u64).unwrap();
    }

    fn was_salvaged(&self) -> bool {
        self.path().with_extension("damaged").exists()
    }

    /// Puts back the pages that are missing, as a transfer would, and returns how many were.
    fn refill(&self, storage: &DiskStorage) -> usize {
        let is_missing = |(id, page): &(PageId, Bytes)| {
            storage.page(*id).unwrap().inspect(|found| assert!(found == page)).is_none()
        };
        let put_pages: Vec<_> = self.pages.clone().into_iter().filter(is_missing).collect();
        let missing = put_pages.len();
        storage.commit(Change { put_pages, ..Change::default() }).unwrap();
        assert!(!self.pages.clone().into_iter().any(|page| is_missing(&page)));
        let listed = storage.pages_since(0).unwrap();
        assert!(self.pages.keys().all(|id| listed.contains(id)));
        missing
    }
}

#[test]
fn a_flipped_byte_anywhere_costs_at_most_one_record() {
    let sample = Sample::new();
    let used: Vec<usize> = (0..sample.bytes.len()).filter(|at| sample.bytes[*at] != 0).collect();
    let (mut salvages, mut pages_lost) = (0, 0);
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let anywhere = *rng.choice(&used).unwrap();
        // The header, the first sums, the start of a sector (redb's structure), or anything.
        let at =
            [rng.usize(..512), 4096 + rng.usize(..512), anywhere / 4096 * 4096 + rng.usize(..64)];
        let at = at.get(seed as usize % 5).copied().unwrap_or(anywhere);
        sample.restore();
        let running = rng.bool().then(|| sample.open());
        sample.overwrite(at, &[sample.bytes[at] ^ rng.u8(1..)]);
        let storage = running.unwrap_or_else(|| sample.open());

        let lost = sample.refill(&storage);
        let has_note = storage.notes().unwrap() == [("base".into(), vec![COMMITS as u8])];
        assert!(lost + usize::from(!has_note) <= 1, "seed {seed}: {lost} pages lost, at {at}");
        drop(storage);
        assert_eq!(sample.refill(&sample.open()), 0, "seed {seed}");
        (salvages, pages_lost) = (salvages + usize::from(sample.was_salvaged()), pages_lost + lost);
    }
    println!("{salvages} salvages, {pages_lost} pages lost");
    assert!(salvages > 60 && pages_lost > 10, "too few flips hit anything");
}

#[test]
fn a_file_that_is_cut_short_or_overwritten_keeps_what_is_left() {
    let sample = Sample::new();
    // Those in the heap are found there again.
    let all = sample.pages.values().filter(|page| page.len() <= tables::SMALL_BYTES).count();
    let used = sample.bytes.iter().rposition(|b| *b != 0).unwrap();
    for (length, expected) in [(14, all..=all), (5000, all..=all), (used / 2, 0..=all - 1)] {
        sample.restore();
        fs::write(sample.path(), &sample.bytes[..length]).unwrap();
        assert!(expected.contains(&sample.refill(&sample.open())), "cut to {length}");
        assert!(sample.was_salvaged());
    }
    sample.restore();
    sample.overwrite(0, &[0xff; 8192]);
    assert_eq!(sample.refill(&sample.open()), 0);
}

#[test]
fn damage_to_the_heap_costs_only_the_pages_that_it_touches() {
    let sample = Sample::new();
    let mut lost = 0;
    for at in (0..sample.heap.len()).step_by(2999) {
        sample.restore();
        let mut heap = sample.heap.clone();
        heap[at] ^= 1;
        fs::write(sample.heap_path(), heap).unwrap();
        let missing = sample.refill(&sample.open());
        assert!(missing <= 1 && !sample.was_salvaged(), "at {at}");
        lost += missing;
    }
    assert!(lost > 30, "too few flips hit anything");
    sample.restore();
    fs::remove_file(sample.heap_path()).unwrap();
    let large = sample.pages.values().filter(|page| page.len() > tables::SMALL_BYTES).count();
    assert_eq!(sample.refill(&sample.open()), large);
}

#[test]
fn the_heap_reuses_what_is_deleted_and_a_salvage_finds_the_latest_page_of_a_name() {
    let sample = Sample::new();
    sample.restore();
    let (id, mut lengths) = (PageId::default(), Vec::new());
    for round in 0..12_u8 {
        let page = Bytes::from(vec![round; if round % 4 == 1 { 9 } else { 50_000 }]);
        let put_pages = vec![(id, page.clone())];
        sample.open().commit(Change { put_pages, ..Change::default() }).unwrap();
        if round % 3 == 0 {
            sample.overwrite(0, b"gone");
        }
        assert!(sample.open().page(id).unwrap() == Some(page), "round {round}");
        lengths.push(sample.heap_path().metadata().unwrap().len());
    }
    assert!(lengths[11] < lengths[0] + 120_000, "{lengths:?}");
    assert_eq!(sample.refill(&sample.open()), 0);
}

#[test]
fn a_value_cannot_pass_for_a_record() {
    let sample = Sample::new();
    sample.restore();
    let forged = record::Record { commit: 99, name: record::Name::Note("base".into()), value: &[] };
    let page = (PageId::default(), forged.encode(Marker([7; 16])).into());
    sample.open().commit(Change { put_pages: vec![page], ..Change::default() }).unwrap();
    sample.overwrite(0, b"gone");
    assert_eq!(sample.open().notes().unwrap(), [("base".into(), vec![COMMITS as u8])]);
    assert!(sample.was_salvaged());
}
