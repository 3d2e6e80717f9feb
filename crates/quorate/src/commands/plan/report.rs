//! The answer: the plan, the alternatives worth showing, or why there is no plan.

use std::{fmt, time::Duration};

use quorate_plan::{cluster::Downtime, search::Candidate};
use quorate_protocol::Quorums;
use serde::Serialize;

use super::units::{self, YEAR_SECONDS, availability, count, percent, time};

/// How many of the sizes below the plan's are shown, and of those above.
const SMALLER: usize = 4;
const LARGER: usize = 2;
/// More nodes or copies are not worth showing for a gain within this factor.
const ABOUT_AS_GOOD: f64 = 1.01;

#[derive(Debug, Serialize)]
pub(super) struct Report {
    pub(super) target: f64,
    within_seconds: Option<f64>,
    pub(super) plan: Option<Row>,
    /// Why there is no plan.
    pub(super) reason: Option<String>,
    /// In order of size, with the plan among them.
    pub(super) alternatives: Vec<Row>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Row {
    pub(super) nodes: usize,
    byzantine: usize,
    crashes: usize,
    pub(super) service: Option<Service>,
    pub(super) meets_target: bool,
    availability: f64,
    unavailability: f64,
    pub(super) downtime_seconds_per_year: f64,
    unavailability_by_cause: Causes,
    serving_response_seconds: f64,
    response_seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Service {
    pub(super) copies: usize,
    wrong: u16,
    crashes: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct Causes {
    zones: f64,
    nodes: f64,
    copies: f64,
    stalls: f64,
}

impl Row {
    fn new(cluster: Quorums, candidate: &Candidate) -> Self {
        let Candidate { service, forecast, meets_target, .. } = *candidate;
        let Downtime { zones, nodes, copies, stalls } = forecast.downtime;
        let unavailability = forecast.downtime.total();
        Self {
            nodes: cluster.nodes(),
            byzantine: cluster.byzantine(),
            crashes: cluster.crashes(),
            service: service.map(|tolerance| Service {
                copies: tolerance.copies().all,
                wrong: tolerance.wrong,
                crashes: tolerance.crashes,
            }),
            meets_target,
            availability: 1.0 - unavailability,
            unavailability,
            downtime_seconds_per_year: unavailability * YEAR_SECONDS,
            unavailability_by_cause: Causes { zones, nodes, copies, stalls },
            serving_response_seconds: forecast.serving_response_seconds,
            response_seconds: forecast.response_seconds,
        }
    }

    pub(super) fn size(&self) -> String {
        let nodes = count(self.nodes, "node", "nodes");
        let copies = self.service.map(|service| count(service.copies, "copy", "copies"));
        copies.map_or_else(|| nodes.clone(), |copies| format!("{nodes} and {copies}"))
    }

    /// The largest cause of downtime, and what to do about it.
    fn weakness(&self) -> (&'static str, &'static str) {
        let Causes { zones, nodes, copies, stalls } = self.unavailability_by_cause;
        let causes = [
            (zones, "zone outages", "use more --zones, or better ones"),
            (nodes, "too few nodes up", "shorten --node-repair, or allow more nodes"),
            (copies, "too few copies up", "shorten --copy-repair, or allow more nodes"),
            (stalls, "changes of leader", "shorten --stall, or lengthen --node-life"),
        ];
        let largest = causes.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or(causes[0]);
        (largest.1, largest.2)
    }
}

/// The first row that is about as good as any.
fn best(rows: &[Row], measure: fn(&Row) -> f64) -> Option<Row> {
    let least = rows.iter().map(measure).fold(f64::INFINITY, f64::min);
    rows.iter().find(|row| measure(row) <= least * ABOUT_AS_GOOD).copied()
}

/// The best of each size around the `focus`, and its own size with a copy fewer and a copy more.
fn alternatives(rows: &[Row], focus: &Row) -> Vec<Row> {
    let copies = |row: &Row| row.service.map_or(0, |service| service.copies);
    let mut shown: Vec<Row> = (rows.chunk_by(|a, b| a.nodes == b.nodes))
        .filter_map(|same_size| best(same_size, |row| row.unavailability))
        .collect();
    // One node more than 3b + 2c + 1 only makes the quorum larger.
    shown.dedup_by_key(|row| (row.crashes, row.nodes == focus.nodes));
    let smaller = shown.iter().rev().filter(|row| row.nodes < focus.nodes).take(SMALLER).copied();
    let larger = shown.iter().filter(|row| row.crashes > focus.crashes).take(LARGER).copied();
    let beside = rows
        .iter()
        .filter(|row| row.nodes == focus.nodes && copies(row).abs_diff(copies(focus)) <= 1);
    let mut alternatives: Vec<Row> = smaller.chain(beside.copied()).chain(larger).collect();
    alternatives.sort_by_key(|row| row.nodes);
    alternatives
}

impl Report {
    pub(super) fn new(
        target: f64,
        within: Option<Duration>,
        clusters: &[Quorums],
        candidates: &[Candidate],
    ) -> Self {
        let rows_of = |&cluster: &Quorums| {
            let own = candidates.iter().filter(move |it| it.nodes.all == cluster.nodes());
            own.map(move |candidate| Row::new(cluster, candidate))
        };
        let rows: Vec<Row> = clusters.iter().flat_map(rows_of).collect();
        let is_only_slow = rows.iter().any(|row| row.unavailability <= 1.0 - target);
        let measure: fn(&Row) -> f64 =
            if is_only_slow { |row| row.response_seconds } else { |row| row.unavailability };
        let plan = rows.iter().find(|row| row.meets_target).copied();
        let focus = plan.or_else(|| best(&rows, measure));
        let mut report = Self {
            target,
            within_seconds: within.map(|within| within.as_secs_f64()),
            plan,
            reason: None,
            alternatives: focus.map(|focus| alternatives(&rows, &focus)).unwrap_or_default(),
        };
        let most_nodes = rows.last().map_or(0, |row| row.nodes);
        let nearest = focus.filter(|row| !row.meets_target);
        report.reason = nearest.map(|row| report.explain(&row, most_nodes, is_only_slow));
        report
    }

    pub(super) fn goal(&self) -> String {
        let within = self.within_seconds.map(|within| format!(" within {}", time(within)));
        percent(self.target) + &within.unwrap_or_default()
    }

    fn explain(&self, nearest: &Row, most_nodes: usize, is_only_slow: bool) -> String {
        let shortfall = if is_only_slow {
            let [mean, serving] =
                [nearest.response_seconds, nearest.serving_response_seconds].map(time);
            format!(
                "a mean response of {mean}, or {serving} without outages; raise --within, or lower \
                 --load or --lone-request"
            )
        } else {
            let ((cause, remedy), reached) = (nearest.weakness(), nearest.unavailability);
            format!("{}. Its largest cause of downtime is {cause}: {remedy}", availability(reached))
        };
        format!(
            "no cluster of up to {} meets {}. The nearest is {}, with {shortfall}",
            count(most_nodes, "node", "nodes"),
            self.goal(),
            nearest.size()
        )
    }

    fn cells(&self, row: &Row) -> [String; 8] {
        let remark = match row {
            _ if self.plan == Some(*row) => "the plan".into(),
            Row { meets_target: true, .. } => "meets the target".into(),
            _ if row.unavailability <= 1.0 - self.target => "misses: too slow".into(),
            _ => format!("misses: {}", row.weakness().0),
        };
        [
            row.nodes.to_string(),
            format!("{}, {}", row.byzantine, row.crashes),
            row.service.map_or("-".into(), |service| service.copies.to_string()),
            availability(row.unavailability),
            time(row.downtime_seconds_per_year),
            time(row.serving_response_seconds),
            time(row.response_seconds),
            remark,
        ]
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(plan @ Row { byzantine, crashes, .. }) = &self.plan {
            writeln!(f, "For {}, run {}.", self.goal(), plan.size())?;
            writeln!(f, "  cluster: --byzantine {byzantine} --crashes {crashes}")?;
            if let Some(Service { wrong, crashes, .. }) = plan.service {
                writeln!(f, "  service: [tolerate] wrong = {wrong}, crashes = {crashes}")?;
            }
            writeln!(f)?;
        }
        let headings = [
            "nodes",
            "b, c",
            "copies",
            "availability",
            "down a year",
            "response",
            "with outages",
            "",
        ];
        f.write_str(&units::table(headings, self.alternatives.iter().map(|row| self.cells(row))))
    }
}
