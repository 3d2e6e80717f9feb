//! `/v1/leases`.

use axum::{Json, response::IntoResponse};
use quorate_client::store::LeaseId;
use serde_json::json;

use super::Answer;
use crate::{
    call::{Call, required},
    json,
    problem::Problem,
};

pub(super) async fn grant(mut call: Call) -> Answer {
    let ttl = required(call.query.duration("ttl")?, "ttl=10s")?;
    Ok(Json(json::lease(&call.store()?.grant(ttl).await?)).into_response())
}

pub(super) async fn inspect(mut call: Call) -> Answer {
    let lease = named(&call)?;
    Ok(Json(json::lease(&call.store()?.inspect_lease(lease).await?)).into_response())
}

pub(super) async fn keep_alive(mut call: Call) -> Answer {
    let lease = named(&call)?;
    Ok(Json(json::lease(&call.store()?.keep_alive(lease).await?)).into_response())
}

pub(super) async fn revoke(mut call: Call) -> Answer {
    let lease = named(&call)?;
    call.store()?.revoke(lease).await?;
    Ok(Json(json!({})).into_response())
}

fn named(call: &Call) -> Result<LeaseId, Problem> {
    let number = call.name()?.trim_end_matches("/keep-alive").parse();
    number.map(LeaseId).map_err(|_| Problem::malformed("a lease is named by its number"))
}
