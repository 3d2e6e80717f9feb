//! The routes that describe the gateway and its cluster.

use axum::{Json, http::header::CONTENT_TYPE, response::IntoResponse};
use quorate_client::{Health, Status};

use super::Answer;
use crate::{MAX_WAITERS, call::Call, metrics, problem::Problem};

const INDEX: &str = include_str!("index.txt");
pub(super) const OPENAPI: &str = include_str!("openapi.json");

pub(super) async fn index(call: Call) -> Answer {
    call.query.finish()?;
    Ok(INDEX.into_response())
}

pub(super) async fn openapi(call: Call) -> Answer {
    call.query.finish()?;
    Ok(([(CONTENT_TYPE, "application/json")], OPENAPI).into_response())
}

/// Says nothing of the cluster, since restarting a gateway would not mend that.
pub(super) async fn alive(call: Call) -> Answer {
    call.query.finish()?;
    Ok("ok\n".into_response())
}

pub(super) async fn ready(mut call: Call) -> Answer {
    match survey(&mut call).await?.health {
        Health::Unavailable => {
            Err(Problem::unavailable("the cluster is not serving requests; see /v1/status"))
        }
        _ => Ok("ready\n".into_response()),
    }
}

pub(super) async fn status(mut call: Call) -> Answer {
    Ok(Json(survey(&mut call).await?).into_response())
}

pub(super) async fn metrics(mut call: Call) -> Answer {
    let status = survey(&mut call).await?;
    let waiters = MAX_WAITERS - call.shared.waiters.available_permits();
    let page = call.shared.metrics.render(waiters, &status);
    Ok(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], page).into_response())
}

async fn survey(call: &mut Call) -> Result<Status, Problem> {
    call.query.finish()?;
    let mut status = call.caller().status().await?;
    call.shared.hosted.add_dissents(&mut status);
    status.reckon();
    Ok(status)
}
