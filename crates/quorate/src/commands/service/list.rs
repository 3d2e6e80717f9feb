//! `quorate service list`, and a service's part of `quorate status`.

use std::time::Duration;

use quorate_client::ServiceSummary;

use crate::commands::{Failure, connect::Connection, output};

/// The rest are in the JSON.
const SHOWN_INCIDENTS: usize = 4;

pub(super) fn run(connection: &Connection, json: bool) -> Result<(), Failure> {
    let services = connection.run(async |client| Ok(client.hosted().await?))?;
    if services.is_empty() && !json {
        output::note("No service is hosted. `quorate service apply FILE` adds one.");
        return Ok(());
    }
    output::report(json, &services, services.iter().map(render).collect::<Vec<_>>().join("\n\n"))
}

fn ago(millis: u64) -> String {
    format!("{} ago", humantime::format_duration(Duration::from_secs(millis / 1000)))
}

pub(crate) fn render(service: &ServiceSummary) -> String {
    let ServiceSummary { name, protocol, style, resists, position, would_lose, .. } = service;
    let place = service.listen.as_ref().map(|listen| format!(" on {listen}")).unwrap_or_default();
    let protection = if service.protected { "protected" } else { "NOT PROTECTED" };
    let mut lines = vec![
        format!("service    {name}: {protocol}{place}, {style}, {protection}"),
        format!("  resists  {resists}"),
    ];
    let snapshot = service.snapshot.as_ref().map_or("no snapshot".to_owned(), |snapshot| {
        format!("snapshot at {} ({})", snapshot.position, ago(snapshot.age_ms))
    });
    lines.push(format!(
        "  stream   at {position}, {} KiB kept; {snapshot}",
        service.stream_bytes >> 10
    ));
    if !service.gateways.is_empty() {
        lines.push(format!("  gateways {}", service.gateways.join(", ")));
    }
    lines.extend(service.change.iter().map(|change| format!("  change   {change}")));
    lines.extend(
        service
            .requirements
            .iter()
            .map(|it| format!("  required {}", super::require::describe(it))),
    );
    if style == "restart" {
        lines.push(format!("  at risk  a failover would lose {would_lose} writes"));
    }
    for copy in &service.copies {
        let process = copy.pid.zip(copy.address.as_ref());
        let process =
            process.map(|(pid, address)| format!(", pid {pid} on {address}")).unwrap_or_default();
        let slow =
            copy.latency_us.filter(|_| copy.band > 0).map(|it| format!(", SLOW: {} ms", it / 1000));
        let slow = slow.unwrap_or_default();
        lines.push(format!(
            "  copy     node {}: {}, {}{process}{slow}",
            copy.node, copy.state, copy.role
        ));
    }
    lines.extend(service.warnings.iter().map(|warning| format!("  warning  {warning}")));
    for incident in service.incidents.iter().rev().take(SHOWN_INCIDENTS).rev() {
        let node = incident.node.map(|node| format!(" node {node},")).unwrap_or_default();
        lines.push(format!(
            "  incident {},{node} {}: {}",
            ago(incident.age_ms),
            incident.kind,
            incident.detail
        ));
    }
    lines.iter().map(output::printable).collect::<Vec<_>>().join("\n")
}
