//! The elimination of Grassmann, Taksar and Heyman (GTH), on sparse rows.
//!
//! A state is removed by sending every move into it on to where it would have led. When one state
//! is left, the others are put back in reverse, each with the share that balances its flows in and
//! out. Nothing is ever subtracted, so a share of 1e-30 is as precise as one of 0.5, however far
//! apart the rates are. The next state to go is the one that makes the fewest new moves (Markowitz's
//! rule), which keeps the rows short.

use std::collections::BTreeSet;

use crate::Error;

/// Moves handled in all, which bounds the time to a few seconds.
const MAX_WORK: usize = 400_000_000;
/// Shares are scaled down whenever one passes this, so that they cannot overflow.
const LARGE: f64 = 1e100;

/// Other states, each with a rate.
type Row = Vec<(usize, f64)>;

/// A state's moves at the time that it was removed.
struct Removed {
    state: usize,
    inward: Row,
    rate_out: f64,
}

struct Graph {
    rows: Vec<Row>,
    /// Who has a move into each state. It may still list states that have been removed.
    sources: Vec<Vec<usize>>,
    live_sources: Vec<usize>,
    /// Scratch space: where each state is in the row that is being changed.
    places: Vec<usize>,
    work: usize,
}

/// The long-run shares of the states that have these moves out of them.
pub(super) fn shares(rows: Vec<Row>) -> Result<Vec<f64>, Error> {
    let mut graph = Graph::new(rows);
    let mut costs: Vec<usize> = (0..graph.rows.len()).map(|state| graph.cost(state)).collect();
    // State 0 stays to the end.
    let mut queue: BTreeSet<(usize, usize)> = costs.iter().copied().zip(0..).skip(1).collect();
    let mut removed = Vec::new();
    while let Some((_, state)) = queue.pop_first() {
        let outward = std::mem::take(&mut graph.rows[state]);
        let gone = graph.remove(state, &outward)?;
        for &(neighbour, _) in gone.inward.iter().chain(&outward) {
            let cost = graph.cost(neighbour);
            if cost != costs[neighbour] && queue.remove(&(costs[neighbour], neighbour)) {
                costs[neighbour] = cost;
                queue.insert((cost, neighbour));
            }
        }
        removed.push(gone);
    }
    put_back(&removed)
}

fn put_back(removed: &[Removed]) -> Result<Vec<f64>, Error> {
    let mut shares = vec![0.0; removed.len() + 1];
    shares[0] = 1.0;
    for Removed { state, inward, rate_out } in removed.iter().rev() {
        let share = inward.iter().map(|&(from, rate)| shares[from] * rate).sum::<f64>() / rate_out;
        shares[*state] = share;
        if share > LARGE {
            shares.iter_mut().for_each(|other| *other /= share);
        }
    }
    let total: f64 = shares.iter().sum();
    if !total.is_finite() {
        return Err(Error::Unsolvable);
    }
    Ok(shares.into_iter().map(|share| share / total).collect())
}

impl Graph {
    fn new(rows: Vec<Row>) -> Self {
        let mut sources = vec![Vec::new(); rows.len()];
        for (from, row) in rows.iter().enumerate() {
            row.iter().for_each(|&(to, _)| sources[to].push(from));
        }
        let live_sources = sources.iter().map(Vec::len).collect();
        Self { places: vec![0; rows.len()], rows, sources, live_sources, work: 0 }
    }

    fn cost(&self, state: usize) -> usize {
        self.live_sources[state] * self.rows[state].len()
    }

    fn remove(&mut self, state: usize, outward: &Row) -> Result<Removed, Error> {
        let rate_out: f64 = outward.iter().map(|(_, rate)| rate).sum();
        if rate_out == 0.0 {
            return Err(Error::Unsolvable);
        }
        outward.iter().for_each(|&(to, _)| self.live_sources[to] -= 1);
        let mut inward = Row::new();
        for from in std::mem::take(&mut self.sources[state]) {
            if let Some(place) = self.rows[from].iter().position(|&(to, _)| to == state) {
                let (_, rate) = self.rows[from].swap_remove(place);
                self.redirect(from, outward, rate / rate_out);
                inward.push((from, rate));
            }
        }
        if self.work > MAX_WORK {
            return Err(Error::TooLarge);
        }
        Ok(Removed { state, inward, rate_out })
    }

    /// Adds the `onward` moves, scaled, to those of `from`.
    fn redirect(&mut self, from: usize, onward: &Row, scale: f64) {
        let (row, places) = (&mut self.rows[from], self.places.as_mut_slice());
        self.work += row.len() + onward.len();
        for (place, &(to, _)) in row.iter().enumerate() {
            places[to] = place;
        }
        for &(to, rate) in onward {
            match row.get_mut(places[to]) {
                Some((known, sum)) if *known == to => *sum += rate * scale,
                // A move from a state to itself changes no share.
                _ if to == from => {}
                _ => {
                    row.push((to, rate * scale));
                    self.sources[to].push(from);
                    self.live_sources[to] += 1;
                }
            }
        }
    }
}
