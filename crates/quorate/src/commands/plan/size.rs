//! The question: which is the smallest cluster, with the fewest copies, that meets a target?

use std::{fs, path::PathBuf, time::Duration};

use humantime::parse_duration;
use quorate_plan::{
    CopyRates,
    cluster::{Conditions, Cycle, Model, Threshold, Workload},
    search::{self, Target, Tolerance},
};
use quorate_protocol::{MAX_NODES, Quorums};

use super::{plot, report::Report, units};
use crate::commands::{Failure, output};

#[derive(Debug, clap::Args)]
pub(super) struct SizeArgs {
    /// The share of time in which requests must be served
    #[arg(long, value_name = "PERCENT", default_value = "99.99%", value_parser = units::parse_target)]
    target: f64,
    /// The longest mean response, counting requests that wait for an outage to end
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    within: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also plot downtime against the cluster's size, in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Faults to tolerate")]
    faults: Faults,
    #[command(flatten, next_help_heading = "Failures and repairs, as mean times")]
    failures: Failures,
    #[command(flatten, next_help_heading = "Workload")]
    load: Load,
}

#[derive(Debug, clap::Args)]
struct Faults {
    /// Nodes that may do anything
    #[arg(long, value_name = "B", default_value_t = 1)]
    byzantine: u16,
    /// Copies that may answer wrongly [default: B]
    #[arg(long, value_name = "V")]
    wrong: Option<u16>,
    /// The fewest crashes besides, of nodes and of copies. The plan adds what the target takes
    #[arg(long, value_name = "C", default_value_t = 0)]
    crashes: u16,
    /// Plan for what the nodes serve themselves, with no hosted service
    #[arg(long, conflicts_with_all = ["wrong", "copy_life", "copy_repair"])]
    cluster_only: bool,
    /// The most nodes to consider
    #[arg(long, value_name = "N", default_value_t = MAX_NODES as u8)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_NODES as i64))]
    max_nodes: u8,
}

#[derive(Debug, clap::Args)]
struct Failures {
    /// How long a node runs before it fails
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_duration)]
    node_life: Duration,
    /// How long it then takes to be back and level with the rest
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
    node_repair: Duration,
    /// How long a copy serves before it or its node fails [default: as a node]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    copy_life: Option<Duration>,
    /// How long it then takes to replace [default: as a node]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    copy_repair: Option<Duration>,
    /// Spread nodes and copies evenly over so many zones, each of which may fail as a whole
    #[arg(long, value_name = "Z")]
    zones: Option<usize>,
    /// How long a zone runs between outages
    #[arg(long, value_name = "TIME", default_value = "1y", value_parser = parse_duration)]
    #[arg(requires = "zones")]
    zone_life: Duration,
    /// How long a zone's outage lasts
    #[arg(long, value_name = "TIME", default_value = "2h", value_parser = parse_duration)]
    #[arg(requires = "zones")]
    zone_repair: Duration,
    /// How long requests wait when the leader dies: its timeout, and the change of leader
    #[arg(long, value_name = "TIME", default_value = "527ms", value_parser = parse_duration)]
    stall: Duration,
}

// The defaults are the measurements in `docs/performance.md`.
#[derive(Debug, clap::Args)]
struct Load {
    /// Requests a second
    #[arg(long, value_name = "RATE", default_value_t = 1000.0)]
    load: f64,
    /// The most requests a second that the cluster serves, as `quorate bench` measures it
    #[arg(long, value_name = "RATE", default_value_t = 15_135.0)]
    capacity: f64,
    /// What a request takes when it is the only one
    #[arg(long, value_name = "TIME", default_value = "3.5ms", value_parser = parse_duration)]
    lone_request: Duration,
}

impl SizeArgs {
    fn conditions(&self) -> Conditions {
        let (failures, Load { load, capacity, lone_request }) = (&self.failures, &self.load);
        let zone = Cycle { life: failures.zone_life, repair: failures.zone_repair };
        Conditions {
            node: Cycle { life: failures.node_life, repair: failures.node_repair },
            copy: CopyRates {
                mean_life: failures.copy_life.unwrap_or(failures.node_life),
                mean_repair: failures.copy_repair.unwrap_or(failures.node_repair),
            },
            zones: failures.zones.map(|count| (count, zone)),
            stall: failures.stall,
            workload: Workload { load: *load, capacity: *capacity, lone_request: *lone_request },
        }
    }
}

impl Faults {
    fn service(&self) -> Option<Tolerance> {
        let wrong = self.wrong.unwrap_or(self.byzantine);
        (!self.cluster_only).then_some(Tolerance { wrong, crashes: self.crashes })
    }

    /// Every size that tolerates these faults and has room for the copies, smallest first.
    fn clusters(&self) -> Result<Vec<Quorums>, Failure> {
        let (byzantine, most) = (self.byzantine.into(), self.max_nodes.into());
        let copies = self.service().map_or(0, |service| service.copies().all);
        let fewest = Quorums::nodes_needed(byzantine, self.crashes.into()).max(copies);
        if fewest > most {
            return Err(Failure::usage(format!(
                "these faults take at least {fewest} nodes, and the limit is {most}; lower \
                 --byzantine, --wrong or --crashes"
            )));
        }
        let strongest = |nodes| Quorums::strongest(nodes, Some(byzantine), None);
        (fewest..=most).map(strongest).collect::<Result<_, _>>().map_err(Failure::usage)
    }
}

pub(super) fn run(args: &SizeArgs) -> Result<(), Failure> {
    let model = Model::new(&args.conditions()).map_err(Failure::usage)?;
    let clusters = args.faults.clusters()?;
    let Load { load, capacity, .. } = args.load;
    if load >= capacity {
        return Err(Failure::new(format!(
            "no cluster can serve {load} requests a second with a capacity of {capacity}, since \
             every node executes every request; lower --load, or measure --capacity on faster machines"
        )));
    }
    let target = Target { unavailability: 1.0 - args.target, response: args.within };
    let sizes = clusters.iter().map(|size| Threshold { all: size.nodes(), needed: size.quorum() });
    let candidates = search::candidates(&model, sizes, args.faults.service(), &target)
        .map_err(Failure::usage)?;
    let report = Report::new(args.target, args.within, &clusters, &candidates);
    if let Some(file) = &args.svg {
        fs::write(file, plot::draw(&report)).map_err(|error| {
            Failure::new(format!("{}: cannot write the plot: {error}", file.display()))
        })?;
    }
    output::report(args.json, &report, &report)?;
    report.reason.map_or(Ok(()), |reason| Err(Failure::new(reason)))
}
