//! The model against closed forms, and against a chain that tracks every part by name.

use super::*;

fn cycle(life: u64, repair: u64) -> Cycle {
    Cycle { life: Duration::from_secs(life), repair: Duration::from_secs(repair) }
}

fn conditions() -> Conditions {
    Conditions {
        node: cycle(900, 100),
        copy: CopyRates {
            mean_life: Duration::from_secs(400),
            mean_repair: Duration::from_secs(20),
        },
        zones: None,
        stall: Duration::from_secs(1),
        workload: Workload { load: 50.0, capacity: 100.0, lone_request: Duration::from_millis(10) },
    }
}

fn of(needed: usize, all: usize) -> Threshold {
    Threshold { all, needed }
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() < 1e-9, "{found:e} is not {expected:e}");
}

#[test]
fn four_nodes_are_down_when_two_are_and_stall_only_when_all_were_up() {
    let forecast = Model::new(&conditions()).unwrap().forecast(of(3, 4), None).unwrap();
    assert_close(forecast.downtime.nodes, 1.0 - 0.6561 - 4.0 * 0.729 * 0.1);
    assert_close(forecast.downtime.stalls, 0.6561 / 901.0);
}

#[test]
fn a_request_queues_and_waits_out_a_lone_nodes_repair() {
    let forecast = Model::new(&conditions()).unwrap().forecast(of(1, 1), None).unwrap();
    assert_close(forecast.serving_response_seconds, 1.0 / (100.0 - 50.0));
    assert_close(forecast.response_seconds, 0.02 + 0.1 * 100.0);
}

#[test]
fn the_product_of_small_chains_equals_the_whole_chain() {
    // Bits 0 and 1 are zones, 2 to 4 nodes, and 5 and 6 copies. A set bit is a part that is down.
    let times = |part: usize| {
        [(2000.0, 300.0), (900.0, 100.0), (400.0, 20.0)][usize::from(part > 1) + part / 5]
    };
    let serves = |down: u8| {
        let is_up = |part: usize| down >> part & 1 == 0;
        let live = |first, count| (0..count).filter(|i| is_up(first + i) && is_up(i % 2)).count();
        live(2, 3) >= 2 && live(5, 2) >= 1
    };
    let whole = chain::solve(0_u8, |down, moves| {
        for part in 0..7 {
            let (life, repair) = times(part);
            moves.add(1.0 / if down >> part & 1 == 0 { life } else { repair }, || down ^ 1 << part);
        }
    })
    .unwrap();
    let outages = whole.share(|down| !serves(*down));
    let frequency = whole.mean(|&down| {
        let fatal = (0..7).filter(|part| serves(down) && !serves(down | 1 << part));
        fatal.map(|part| 1.0 / times(part).0).sum()
    });

    let zoned = Conditions { zones: Some((2, cycle(2000, 300))), ..conditions() };
    let forecast = Model::new(&zoned).unwrap().forecast(of(2, 3), Some(of(1, 2))).unwrap();
    let stalls = forecast.downtime.stalls;
    assert_close(forecast.downtime.total() - stalls, outages);
    assert_close(forecast.response_seconds, 0.02 + outages * outages / frequency + stalls);
}

#[test]
fn what_cannot_exist_is_refused() {
    let model = Model::new(&conditions()).unwrap();
    for (nodes, copies) in [(of(0, 0), None), (of(3, 65), None), (of(3, 4), Some(of(2, 5)))] {
        assert!(model.forecast(nodes, copies).is_err());
    }
    assert!(Model::new(&Conditions { node: cycle(0, 1), ..conditions() }).is_err());
    assert!(Model::new(&Conditions { zones: Some((0, cycle(9, 1))), ..conditions() }).is_err());
}
