//! What users were told about their counters. Every add is of one, so each result names its own
//! place in the order, and linearizability can be checked call by call.

use std::collections::BTreeSet;

use super::Verdict;

pub(crate) const COUNTERS: usize = 2;

#[derive(Debug, Default)]
struct Counter {
    /// Adds that have been begun, and not certainly dropped.
    adds: i64,
    results: BTreeSet<i64>,
    highest_returned: i64,
}

#[derive(Debug, Default)]
pub(crate) struct History([Counter; COUNTERS]);

impl History {
    /// A call that begins now must see at least this.
    pub(crate) fn floor(&self, counter: usize) -> i64 {
        self.0[counter].highest_returned
    }

    pub(crate) fn begin_add(&mut self, counter: usize) {
        self.0[counter].adds += 1;
    }

    pub(crate) fn withdraw_add(&mut self, counter: usize) {
        self.0[counter].adds -= 1;
    }

    pub(crate) fn added(&mut self, counter: usize, floor: i64, value: i64) -> Verdict {
        if !self.0[counter].results.insert(value) {
            return Err(format!("two adds to counter {counter} both gave {value}"));
        }
        self.read(counter, floor + 1, value)
    }

    pub(crate) fn read(&mut self, counter: usize, floor: i64, value: i64) -> Verdict {
        if value < floor {
            return Err(format!(
                "counter {counter} gave {value} where it had to be at least {floor}"
            ));
        }
        self.0[counter].highest_returned = self.0[counter].highest_returned.max(value);
        self.check_ceiling(counter, value)
    }

    pub(crate) fn check_ceiling(&self, counter: usize, value: i64) -> Verdict {
        let adds = self.0[counter].adds;
        (value <= adds)
            .then_some(())
            .ok_or_else(|| format!("counter {counter} is {value} after {adds} adds"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_doubled_and_stale_results_are_caught() {
        let history = || {
            let mut history = History::default();
            history.begin_add(0);
            history.added(0, 0, 1).unwrap();
            history.begin_add(0);
            history
        };
        assert_eq!(history().added(0, 1, 2), Ok(()));
        assert!(history().added(0, 0, 1).is_err(), "the first add was lost");
        assert!(history().added(0, 1, 3).is_err(), "an add ran twice");
        assert!(history().read(0, 1, 0).is_err(), "the read is stale");
    }
}
