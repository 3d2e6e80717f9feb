//! Continuous-time Markov chains, and the share of time that they spend in each state.
//!
//! A model is a first state, and a function that lists the moves out of any state with their rates.
//! [`solve`] finds every state that can be reached, and `eliminate` does the arithmetic. Both use
//! only `+`, `*` and `/`, in a fixed order, so every machine gets the same bits.

mod eliminate;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use crate::Error;

const MAX_STATES: usize = 20_000;

/// The ways out of one state.
pub(crate) struct Moves<S>(Vec<(S, f64)>);

impl<S> Moves<S> {
    /// `next` is called only if the move can happen, so it may count down what the rate counts.
    pub(crate) fn add(&mut self, rate: f64, next: impl FnOnce() -> S) {
        if rate != 0.0 {
            self.0.push((next(), rate));
        }
    }
}

/// Every state, in the order found, with its share of time in the long run.
#[derive(Debug)]
pub(crate) struct Steady<S>(Vec<(S, f64)>);

impl<S> Steady<S> {
    pub(crate) fn mean(&self, value: impl Fn(&S) -> f64) -> f64 {
        self.0.iter().map(|(state, share)| value(state) * share).sum()
    }

    pub(crate) fn share(&self, holds: impl Fn(&S) -> bool) -> f64 {
        // Rounding can take a sum of shares just past 1.
        self.mean(|state| f64::from(holds(state))).min(1.0)
    }
}

/// Every state must be able to lead back to `first`.
pub(crate) fn solve<S: Ord + Copy>(
    first: S,
    list_moves: impl Fn(S, &mut Moves<S>),
) -> Result<Steady<S>, Error> {
    let (mut states, mut numbers) = (vec![first], BTreeMap::from([(first, 0)]));
    let (mut rows, mut moves) = (Vec::new(), Moves(Vec::new()));
    while let Some(&state) = states.get(rows.len()) {
        list_moves(state, &mut moves);
        let mut row = BTreeMap::new();
        for (next, rate) in moves.0.drain(..).filter(|(next, _)| *next != state) {
            if !(rate.is_finite() && rate > 0.0) {
                return Err(Error::Unsolvable);
            }
            let number = *numbers.entry(next).or_insert_with(|| {
                states.push(next);
                states.len() - 1
            });
            *row.entry(number).or_insert(0.0) += rate;
        }
        if states.len() > MAX_STATES {
            return Err(Error::TooLarge);
        }
        rows.push(row.into_iter().collect());
    }
    Ok(Steady(states.into_iter().zip(eliminate::shares(rows)?).collect()))
}
