//! Which sectors of the heap are free.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Space {
    /// Runs of free sectors before the end: each one's length by its start, and the same the other way.
    lengths: BTreeMap<u64, u64>,
    by_length: BTreeSet<(u64, u64)>,
    /// Everything from here on is free.
    pub(super) end: u64,
}

impl Space {
    /// `used` has starts and lengths.
    pub(super) fn around(mut used: Vec<(u64, u64)>) -> Self {
        used.sort_unstable();
        let mut space = Self::default();
        for (start, length) in used {
            space.add(space.end, start.saturating_sub(space.end));
            space.end = space.end.max(start + length);
        }
        space
    }

    fn add(&mut self, start: u64, length: u64) {
        if length > 0 {
            self.lengths.insert(start, length);
            self.by_length.insert((length, start));
        }
    }

    fn remove(&mut self, start: u64) -> u64 {
        let length = self.lengths.remove(&start).unwrap_or(0);
        self.by_length.remove(&(length, start));
        length
    }

    /// From the shortest run that fits. Its rest is then shorter still, so the next ones follow on.
    pub(super) fn take(&mut self, length: u64) -> u64 {
        let Some(&(found, start)) = self.by_length.range((length, 0)..).next() else {
            self.end += length;
            return self.end - length;
        };
        self.remove(start);
        self.add(start + length, found - length);
        start
    }

    pub(super) fn release(&mut self, mut start: u64, length: u64) {
        let end = start + length + self.remove(start + length);
        if let Some((&before, &length)) = self.lengths.range(..start).next_back()
            && before + length == start
        {
            self.remove(before);
            start = before;
        }
        if end == self.end { self.end = start } else { self.add(start, end - start) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_given_out_twice_and_nothing_leaks() {
        let (mut rng, mut space, mut used) =
            (fastrand::Rng::with_seed(0), Space::default(), Vec::new());
        for step in 0..3000 {
            if used.is_empty() || rng.u32(..3000) > step {
                let length = rng.u64(1..6);
                let start = space.take(length);
                assert!(used.iter().all(|(at, n)| at + n <= start || start + length <= *at));
                used.push((start, length));
            } else {
                let (start, length) = used.swap_remove(rng.usize(..used.len()));
                space.release(start, length);
            }
            assert_eq!(space, Space::around(used.clone()));
        }
    }
}
