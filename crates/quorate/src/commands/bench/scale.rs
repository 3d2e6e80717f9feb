//! What more nodes and more distance cost, by the simulator.

use quorate_sim::scale::{self, Cost, Spread};

use crate::commands::{Failure, output};

const SIZES: [usize; 4] = [4, 7, 16, 31];

pub(super) fn run(json: bool) -> Result<(), Failure> {
    let clusters = [Spread::Lan, Spread::Continents, Spread::Remote]
        .into_iter()
        .flat_map(|it| SIZES.map(|n| (it, n)));
    let costs: Result<Vec<Cost>, _> =
        clusters.map(|(it, nodes)| scale::measure(it, nodes)).collect();
    let costs = costs.map_err(Failure::new)?;
    let heading = "network      nodes  latency (ms)  round trips  bytes, alone  bytes, 512 in flight  epochs ended";
    let line = |it: &Cost| {
        format!(
            "{:<12} {:>5}  {:>12.1}  {:>11.2}  {:>12}  {:>20}  {:>12}",
            format!("{:?}", it.spread).to_lowercase(),
            it.nodes,
            it.latency_ms,
            it.round_trips,
            it.bytes_alone,
            it.bytes_loaded,
            it.epochs_ended
        )
    };
    let lines: Vec<String> = [heading.into()].into_iter().chain(costs.iter().map(line)).collect();
    output::report(json, &costs, lines.join("\n"))
}
