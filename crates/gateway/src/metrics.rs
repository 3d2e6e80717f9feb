//! `/metrics`. No label takes its value from a caller or a node, only from the administrator's names.

use std::time::Duration;

use axum::http::{Method, StatusCode};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use quorate_client::{CopyState, Health, NodeState, ServiceSummary, Status};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
pub(crate) struct Metrics {
    requests: Family<Labels, Counter>,
    durations: Family<Labels, Histogram>,
    connections: Gauge,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        // From half a millisecond to sixteen seconds.
        let histogram = || Histogram::new(exponential_buckets(0.0005, 2.0, 16));
        Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(histogram),
            connections: Gauge::default(),
        }
    }

    pub(crate) fn count_connections(&self, open: usize) {
        self.connections.set(level(open));
    }

    /// `route` is a pattern of the router's, never the path itself.
    pub(crate) fn record(&self, route: &str, method: &Method, status: StatusCode, took: Duration) {
        let method = match method.as_str() {
            known @ ("GET" | "HEAD" | "PUT" | "POST" | "DELETE") => known,
            _ => "other",
        };
        let mut labels = vec![("route", route.to_owned()), ("method", method.to_owned())];
        self.durations.get_or_create(&labels).observe(took.as_secs_f64());
        labels.push(("status", status.as_str().to_owned()));
        self.requests.get_or_create(&labels).inc();
    }

    pub(crate) fn render(&self, waiters: usize, status: &Status) -> String {
        let mut registry = Registry::with_prefix("quorate");
        let own = registry.sub_registry_with_prefix("gateway");
        own.register("requests", "Requests answered", self.requests.clone());
        let help = "Time until the response began";
        own.register("request_duration_seconds", help, self.durations.clone());
        own.register("connections", "Open connections", self.connections.clone());
        own.register(
            "waiters",
            "Open watches and waits for locks",
            ConstGauge::new(level(waiters)),
        );
        describe_cluster(&mut registry, status);
        describe_services(&mut registry, status);

        let mut page = String::new();
        text::encode(&mut page, &registry).expect("a string takes any text");
        page
    }
}

/// These are made anew for each scrape, so that a fault that is forgotten leaves no series behind.
fn describe_cluster(registry: &mut Registry, status: &Status) {
    let healths = [Health::Ok, Health::Degraded, Health::Unavailable]
        .map(|health| (vec![("health", health.to_string())], (health == status.health).into()));
    gauges(registry, "cluster_health", "1 for the cluster's health", healths);
    registry.register(
        "cluster_epoch",
        "Recovery rounds so far",
        ConstGauge::new(level(status.epoch)),
    );
    let leader = ConstGauge::new(status.leader.map_or(0, i64::from));
    registry.register("cluster_leader", "The fast lane's leader, or 0", leader);

    let label = |node: u16| ("node", node.to_string());
    let states = status.nodes.iter().flat_map(|node| {
        [NodeState::Up, NodeState::Behind, NodeState::Unreachable].map(|state| {
            (vec![label(node.id), ("state", state.to_string())], (state == node.state).into())
        })
    });
    gauges(registry, "node_state", "1 for the node's state", states);
    let heard = || status.nodes.iter().filter(|node| node.state != NodeState::Unreachable);
    let positions = heard().map(|node| (vec![label(node.id)], level(node.position)));
    gauges(registry, "node_position", "The last position executed, by its own word", positions);
    let checkpoints = heard().map(|node| (vec![label(node.id)], level(node.checkpoint)));
    gauges(registry, "node_checkpoint", "The position of its latest checkpoint", checkpoints);
    let faults = status.faults.iter().map(|f| (vec![label(f.node), ("kind", f.kind.clone())], 1));
    gauges(registry, "node_fault", "1 for each way in which the node was caught", faults);
}

fn describe_services(registry: &mut Registry, status: &Status) {
    registry.register(
        "cluster_margin",
        "How many more nodes may fail",
        ConstGauge::new(level(status.margin)),
    );
    let label = |service: &ServiceSummary| ("service", service.name.clone());
    let mut each = |name, help, figure: fn(&ServiceSummary) -> i64| {
        gauges(
            registry,
            name,
            help,
            status.services.iter().map(|it| (vec![label(it)], figure(it))),
        );
    };
    each("service_protected", "1 if it has the copies that it takes", |it| it.protected.into());
    each("service_margin", "How many more copies may stop", |it| it.margin.into());
    each("service_position", "The requests that it has been sent", |it| level(it.position));
    each("service_stream_bytes", "What the log keeps for it", |it| level(it.stream_bytes));
    each("service_serving_copies", "The copies that serve", |it| {
        level(it.copies.iter().filter(|it| it.state == CopyState::Serving).count())
    });
    each("service_latency_band", "The band of its slowest copy", |it| {
        it.copies.iter().map(|it| it.band).max().unwrap_or(0).into()
    });
    let requirements = status.services.iter().flat_map(|service| {
        let is_met = |state| matches!(state, "satisfied" | "repairing");
        service.requirements.iter().map(move |it| {
            (vec![label(service), ("requester", it.requester.clone())], is_met(it.state).into())
        })
    });
    gauges(
        registry,
        "requirement_met",
        "0 once a shortfall has outlasted its time for repair",
        requirements,
    );
    let watches = status
        .watches
        .iter()
        .map(|it| (vec![("watch", it.name.clone())], (it.state == "down").into()));
    gauges(registry, "watch_down", "1 if the nodes agree that it is down", watches);
}

fn gauges(
    registry: &mut Registry,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels, i64)>,
) {
    let family = Family::<Labels, Gauge>::default();
    for (labels, value) in series {
        family.get_or_create(&labels).set(value);
    }
    registry.register(name, help, family);
}

fn level(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}
