//! The dashboard's files, and the routes that exist for it.

use std::time::{Duration, SystemTime};

use axum::{
    Json,
    http::{StatusCode, header},
    response::IntoResponse,
};
use quorate_client::ca::{Record, Search};
use quorate_protocol::Timestamp;
use serde_json::json;
use tokio::sync::oneshot;

use super::{Answer, manager::node_in};
use crate::{Prank, call::Call, problem::Problem};

const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 10] = [
    ("dashboard.css", "text/css; charset=utf-8", include_str!("../dashboard/dashboard.css")),
    ("icon.svg", "image/svg+xml", include_str!("../dashboard/icon.svg")),
    ("api.js", SCRIPT, include_str!("../dashboard/api.js")),
    ("certificates.js", SCRIPT, include_str!("../dashboard/certificates.js")),
    ("dom.js", SCRIPT, include_str!("../dashboard/dom.js")),
    ("main.js", SCRIPT, include_str!("../dashboard/main.js")),
    ("overview.js", SCRIPT, include_str!("../dashboard/overview.js")),
    ("plots.js", SCRIPT, include_str!("../dashboard/plots.js")),
    ("services.js", SCRIPT, include_str!("../dashboard/services.js")),
    ("timeline.js", SCRIPT, include_str!("../dashboard/timeline.js")),
];
/// Of the inventory, for one search.
const MAX_PAGES: usize = 16;

fn file(kind: &'static str, contents: &'static str) -> Answer {
    Ok(([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], contents)
        .into_response())
}

pub(super) async fn page(call: Call) -> Answer {
    call.query.finish()?;
    file("text/html; charset=utf-8", include_str!("../dashboard/index.html"))
}

pub(super) async fn asset(call: Call) -> Answer {
    call.query.finish()?;
    let name = call.segment(2)?;
    let (_, kind, contents) = ASSETS
        .iter()
        .find(|it| it.0 == name)
        .ok_or_else(|| Problem::not_found("there is no such file"))?;
    file(kind, contents)
}

pub(super) async fn gateway(call: Call) -> Answer {
    call.query.finish()?;
    let options = &call.shared.options;
    let (dev, needs_token, controls) =
        (options.pranks.is_some(), options.is_guarded(), call.may_control().is_ok());
    Ok(Json(json!({ "dev": dev, "needs_token": needs_token, "controls": controls }))
        .into_response())
}

pub(super) async fn traffic(call: Call) -> Answer {
    call.query.finish()?;
    Ok(Json(call.shared.hosted.traffic.to_json()).into_response())
}

pub(super) async fn certificates(mut call: Call) -> Answer {
    let search = Search::default().text(call.query.text("search").unwrap_or_default().trim());
    let limit: usize = call.query.number("limit")?.unwrap_or(100);
    let (ca, mut found, mut next) = (call.client()?.ca(), Vec::new(), Some(0));
    for _ in 0..MAX_PAGES {
        let Some(after) = next else { break };
        let page = ca.search(search.clone(), after).await?;
        found.extend(page.items);
        next = page.next;
    }
    let now = Timestamp::from(SystemTime::now());
    found.sort_by_key(|it| (it.not_after < now || it.revoked.is_some(), it.not_after));
    let describe = |record: &Record| {
        let expiry = SystemTime::UNIX_EPOCH + Duration::from_millis(record.not_after.as_millis());
        json!({
            "serial": record.serial.to_string(),
            "names": record.names.iter().map(ToString::to_string).collect::<Vec<_>>(),
            "requester": record.requester,
            "profile": record.profile,
            "not_after": humantime::format_rfc3339_seconds(expiry).to_string(),
            "standing": record.standing(now).to_string(),
        })
    };
    let certificates: Vec<_> = found.iter().take(limit).map(describe).collect();
    Ok(Json(
        json!({ "total": found.len(), "complete": next.is_none(), "certificates": certificates }),
    )
    .into_response())
}

async fn play(prank: Prank, call: Call) -> Answer {
    call.query.finish()?;
    let absent = || Problem::not_found("only the gateway of `quorate dev` has this route");
    let (done, outcome) = oneshot::channel();
    call.shared
        .options
        .pranks
        .as_ref()
        .ok_or_else(absent)?
        .send((prank, done))
        .await
        .map_err(|_| absent())?;
    outcome
        .await
        .map_err(|_| absent())?
        .map_err(|why| Problem::new(StatusCode::CONFLICT, "impossible", why))?;
    Ok(Json(json!({})).into_response())
}

pub(super) async fn kill_node(call: Call) -> Answer {
    play(Prank::KillNode(node_in(&call, 4)?.0), call).await
}

pub(super) async fn start_node(call: Call) -> Answer {
    play(Prank::StartNode(node_in(&call, 4)?.0), call).await
}

pub(super) async fn kill_copy(call: Call) -> Answer {
    play(Prank::KillCopy { service: call.segment(4)?, node: node_in(&call, 6)?.0 }, call).await
}
