//! `/v1/locks`. The caller keeps the lease alive: a gateway that did would be holding state.

use axum::{Json, response::IntoResponse};
use quorate_client::{Error, store::LeaseId};
use serde_json::json;

use super::Answer;
use crate::{
    call::{Call, MAX_WAIT, required},
    json,
    problem::Problem,
};

/// If the caller hangs up, this is dropped, which takes it out of the line.
pub(super) async fn acquire(mut call: Call) -> Answer {
    let name = call.name()?;
    let lease = required(call.query.number("lease")?, "lease=ID, from POST /v1/leases?ttl=10s")?;
    let (lease, wait) = (LeaseId(lease), call.query.duration("wait")?.unwrap_or_default());
    if wait > MAX_WAIT {
        return Err(Problem::malformed("`wait` is at most 1h"));
    }
    let store = call.store()?;
    let _place = if wait.is_zero() { None } else { Some(call.place_to_wait()?) };
    let token = tokio::select! {
        token = store.acquire(&name, lease, wait) => token?,
        () = call.shared.stopped(), if !wait.is_zero() => {
            return Err(Error::OutcomeUnknown("the gateway is stopping".into()).into());
        }
    };
    Ok(Json(json::hold(&name, lease, token)).into_response())
}

pub(super) async fn inspect(mut call: Call) -> Answer {
    let name = call.name()?;
    match call.store()?.holder(&name).await? {
        Some(holder) => Ok(Json(json::holder(&name, &holder)).into_response()),
        None => Err(Problem::not_found(format!("the lock \"{name:.200}\" is not held"))),
    }
}

pub(super) async fn unlock(mut call: Call) -> Answer {
    let (name, token) = (call.name()?, required(call.query.number("token")?, "token=N")?);
    call.store()?.unlock(name, token).await?;
    Ok(Json(json!({})).into_response())
}
