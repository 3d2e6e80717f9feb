//! The solver against chains whose answers have a closed form.

use super::*;

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() < 1e-11, "{found:e} is not {expected:e}");
}

fn queue(arrivals: f64, room: i32) -> Steady<i32> {
    let moves = |length, moves: &mut Moves<i32>| {
        moves.add(arrivals * f64::from(length < room), || length + 1);
        moves.add(f64::from(length > 0), || length - 1);
    };
    solve(0, moves).unwrap()
}

#[test]
fn a_queue_is_geometric_down_to_its_rarest_state() {
    for load in [1e-9, 0.5, 3.0_f64] {
        let steady = queue(load, 20);
        for length in 0..=20 {
            let expected = (1.0 - load) * load.powi(length) / (1.0 - load.powi(21));
            assert_close(steady.share(|state| *state == length), expected);
        }
    }
}

#[test]
fn shares_further_apart_than_a_float_can_hold_do_not_overflow() {
    assert_close(queue(1e12, 60).share(|length| *length == 59), 1e-12);
    assert_close(queue(1e-12, 60).share(|length| *length == 1), 1e-12);
}

#[test]
fn a_stiff_ring_stays_in_each_state_for_its_mean_time() {
    let times = [1e-9, 1.0, 1e9, 3.0];
    let steady = solve(0, |at: usize, moves| moves.add(1.0 / times[at], || (at + 1) % 4)).unwrap();
    for (at, time) in times.iter().enumerate() {
        assert_close(steady.share(|state| *state == at), time / times.iter().sum::<f64>());
    }
}

/// Gordon and Newell's product form. Unlike a line or a ring, this chain gains moves as states go.
#[test]
fn a_loop_of_three_queues_has_a_product_form() {
    let rates = [1.0, 2.0, 5.0_f64];
    let steady = solve([12, 0, 0], |lengths: [i32; 3], moves| {
        for from in (0..3).filter(|from| lengths[*from] > 0) {
            let mut next = lengths;
            next[from] -= 1;
            next[(from + 1) % 3] += 1;
            moves.add(rates[from], || next);
        }
    })
    .unwrap();
    let weight = |lengths: &[i32; 3]| (0..3).map(|i| rates[i].powi(-lengths[i])).product::<f64>();
    let total: f64 = steady.0.iter().map(|(lengths, _)| weight(lengths)).sum();
    assert_eq!(steady.0.len(), 13 * 14 / 2);
    steady.0.iter().for_each(|(lengths, share)| assert_close(*share, weight(lengths) / total));
}

#[test]
fn chains_without_an_answer_are_errors() {
    let endless = solve(0, |count: u32, moves| moves.add(1.0, || count + 1));
    assert_eq!(endless.unwrap_err(), Error::TooLarge);
    let trap = solve(false, |_, moves| moves.add(1.0, || true));
    assert_eq!(trap.unwrap_err(), Error::Unsolvable);
    for rate in [f64::NAN, f64::INFINITY, -1.0] {
        let flip = solve(false, |side, moves| moves.add(rate, || !side));
        assert_eq!(flip.unwrap_err(), Error::Unsolvable);
    }
}
