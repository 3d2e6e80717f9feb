use std::collections::{BTreeMap, BTreeSet};

use super::*;

fn empty_state() -> State {
    let pages = Pages::new(Arc::new(MemoryStorage::default()), 64 * 1024);
    let update = update::merge(&pages, None, &Writes::new(), 0).unwrap();
    pages.storage().commit(Change { put_pages: update.written, ..Change::default() }).unwrap();
    State::new(pages, update.root)
}

/// Merges the oldest frozen layer, and returns how many pages that wrote.
fn merge(state: &mut State, position: u64) -> usize {
    let (root, layer) = state.next_merge().unwrap();
    let update = update::merge(&state.pages, Some(root), layer.writes(), position).unwrap();
    let written = update.written.len();
    let change = Change { put_pages: update.written, delete_pages: update.replaced, notes: vec![] };
    state.pages.storage().commit(change).unwrap();
    state.merged(update.root);
    written
}

fn checkpoint(state: &mut State, position: u64) -> usize {
    state.commit();
    state.freeze();
    merge(state, position)
}

fn reachable(state: &State) -> BTreeSet<PageId> {
    let (mut found, mut todo) = (BTreeSet::new(), vec![state.root]);
    while let Some(reference) = todo.pop() {
        found.insert(reference.id);
        todo.extend(state.pages.read(reference).unwrap().children());
    }
    found
}

#[test]
fn the_state_behaves_as_a_map_and_leaks_no_page() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut state, mut model) = (empty_state(), BTreeMap::new());
        let padding = [0, 30, 4000][seed as usize % 3];
        let key = |n: u32| [format!("{n:04}").into_bytes(), vec![b'-'; padding]].concat();
        for position in 1..40 {
            let before = model.clone();
            let deletions = [10, 50, 100][rng.usize(..3)];
            for _ in 0..rng.usize(..600) {
                let key = key(rng.u32(..500));
                if rng.u32(..100) < deletions {
                    model.remove(&key);
                    state.delete(key.into());
                } else {
                    let size = if rng.u32(..50) == 0 { 20_000 } else { rng.usize(..300) };
                    let value = Bytes::from(vec![rng.u8(..); size]);
                    model.insert(key.clone(), value.clone());
                    state.put(key.into(), value);
                }
            }
            if rng.u32(..5) == 0 {
                state.roll_back();
                model = before;
            }
            state.commit();
            state.freeze();
            if state.frozen.len() > rng.usize(..3) {
                merge(&mut state, position);
            }
            let (prefix, start) = (format!("0{}", rng.u32(..5)).into_bytes(), key(rng.u32(..500)));
            let expected = model.range(start.clone()..).filter(|e| e.0.starts_with(&prefix));
            let expected: Vec<_> = expected.map(|(k, v)| (k.clone().into(), v.clone())).collect();
            assert_eq!(
                state.scan(prefix.into(), &start).collect::<Vec<_>>(),
                expected,
                "seed {seed}"
            );
            assert!((0..500).all(|n| state.get(&key(n)).as_ref() == model.get(&key(n))));
            let stored = state.pages.storage().pages_since(0).unwrap();
            assert_eq!(reachable(&state), stored.into_iter().collect(), "seed {seed}");
        }
        assert_eq!(state.unreadable(), None);
    }
}

#[test]
fn one_write_to_a_large_state_rewrites_one_path_and_changes_the_hash() {
    let mut state = empty_state();
    for n in 0..50_000_u32 {
        state.put(n.to_be_bytes()[..].into(), vec![0; 100].into());
    }
    assert!(checkpoint(&mut state, 1) > 600);
    let before = state.root.hash;
    state.put(25_000_u32.to_be_bytes()[..].into(), vec![1; 100].into());
    assert_eq!(checkpoint(&mut state, 2), 3);
    assert_ne!(state.root.hash, before);
}

#[test]
fn scattered_writes_gather_in_buffers_which_reads_and_scans_see() {
    let (mut rng, mut state, mut model) =
        (fastrand::Rng::with_seed(0), empty_state(), BTreeMap::new());
    let key = |n: u32| Key::from(&n.to_be_bytes()[..]);
    let (mut scattered, mut written) = (0, 0);
    for position in 1..60_u8 {
        let changes: Vec<(u32, Option<usize>)> = match position {
            1 => (100..8000).step_by(2).map(|n| (n, Some(900))).collect(),
            // The tree shrinks around pages that have buffers.
            40 | 45 | 50 => (0..8100)
                .filter(|n| {
                    n / 100 % 80 >= 80 - u32::from(position) - 15 * u32::from(position > 45)
                })
                .map(|n| (n, None))
                .collect(),
            _ if position % 9 == 0 => {
                vec![(rng.u32(..8100), None), (rng.u32(..8100), Some(20_000))]
            }
            _ => (0..300).map(|_| (rng.u32(..8100), Some(rng.usize(..200)))).collect(),
        };
        for (n, size) in &changes {
            let value = size.map(|size| Bytes::from(vec![position; size]));
            state.write(key(*n), value.clone());
            model.insert(Bytes::from(key(*n).to_vec()), value);
        }
        let pages = checkpoint(&mut state, position.into());
        if changes.len() == 300 && position < 40 {
            (scattered, written) = (scattered + 300, written + pages);
        }
        let start = Bytes::from(key(rng.u32(..8100) * u32::from(position % 2)).to_vec());
        let expected =
            model.range(start.clone()..).filter_map(|it| Some((it.0.clone(), it.1.clone()?)));
        assert!(state.scan(Key::new(), &start).eq(expected), "at {position}");
        assert!(model.iter().all(|(key, value)| state.get(key) == *value), "at {position}");
        let stored = state.pages.storage().pages_since(0).unwrap();
        assert_eq!(reachable(&state), stored.into_iter().collect());
    }
    assert!(written * 3 < scattered, "{written} pages for {scattered} writes");
}

#[test]
fn a_merge_that_touches_every_leaf_holds_only_some_of_them_at_once() {
    let mut state = empty_state();
    let mut write_all = |position| {
        (0..2000_u32)
            .for_each(|n| state.put(n.to_be_bytes()[..].into(), vec![position; 7000].into()));
        checkpoint(&mut state, position.into())
    };
    assert!(write_all(1) > 2000 && write_all(2) < 700);
    assert!(state.scan(Key::new(), &[]).map(|it| it.1[0]).eq([2; 2000]));
    assert_eq!(
        reachable(&state),
        state.pages.storage().pages_since(0).unwrap().into_iter().collect()
    );
}

#[test]
fn a_flipped_bit_is_noticed_rather_than_read() {
    let mut state = empty_state();
    state.put(b"key"[..].into(), "value".into());
    checkpoint(&mut state, 1);
    let mut bytes = state.pages.read(state.root).unwrap().bytes().to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    let put_pages = vec![(state.root.id, bytes.into())];
    state.pages.storage().commit(Change { put_pages, ..Change::default() }).unwrap();
    state.pages.forget_cached();
    assert_eq!(state.get(b"key"), None);
    assert_eq!(state.unreadable(), Some(&Unreadable::Damaged(state.root.id)));
}
