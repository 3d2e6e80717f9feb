//! The manager's routes: events, requirements, reports, and which nodes may run copies.

use axum::{Json, response::IntoResponse};
use quorate_client::{
    Error,
    manager::{Happening, History, Wanted},
};
use quorate_protocol::NodeId;
use quorate_services::hosting::manager::{Filter, Order, Outcome, Standing};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Answer;
use crate::{
    call::Call,
    lines::{self, Source},
    problem::Problem,
};

const MAX_BODY_BYTES: usize = 16 << 10;

pub(super) fn node_in(call: &Call, segment: usize) -> Result<NodeId, Problem> {
    call.segment(segment)?
        .parse()
        .map(NodeId)
        .map_err(|_| Problem::malformed("a node is named by its number"))
}

async fn json_body<T: DeserializeOwned>(call: &mut Call) -> Result<T, Problem> {
    let body = call.body(MAX_BODY_BYTES).await?;
    let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    serde_json::from_slice(text).map_err(|error| {
        Problem::malformed(format!("the body is not what this route takes: {error}"))
    })
}

pub(super) async fn events(mut call: Call) -> Answer {
    let query = &mut call.query;
    let kinds: Vec<_> =
        query.text("kind").iter().flat_map(|it| it.split(',')).map(String::from).collect();
    let filter = Filter {
        kinds,
        service: query.text("service"),
        node: query.number("node")?.map(NodeId),
        requester: query.text("requester"),
        at_least: query.word("severity", str::parse)?.unwrap_or_default(),
    };
    let (after, follows) = (query.number::<u64>("after")?, query.flag("follow")?);
    let limit = query.number("limit")?.unwrap_or(if follows { 0 } else { 100 });
    let client = call.client()?;
    let page = client.events(after, limit, &filter).await?;
    if after.is_some_and(|after| after.saturating_add(1) < page.oldest) {
        let detail = format!("the oldest event that is kept is {}", page.oldest);
        return Err(Problem::new(axum::http::StatusCode::GONE, "compacted", detail));
    }
    if follows {
        let (place, history) = (call.place_to_wait()?, client.history(page, filter));
        return Ok(lines::respond(call.shared, place, &history.quiet(), history));
    }
    let events: Vec<_> = page.events.into_iter().map(Happening::from).collect();
    Ok(Json(json!({ "events": events, "last": page.through, "more": page.through < page.newest }))
        .into_response())
}

impl Source for History {
    type Event = Happening;

    fn next(&mut self) -> impl Future<Output = Result<Happening, Error>> + Send {
        Self::next(self)
    }

    fn weight(event: &Happening) -> usize {
        event.detail.len()
    }

    fn render(event: &Happening) -> Value {
        json!(event)
    }

    fn quiet(&self) -> Value {
        json!({ "number": self.cursor() })
    }
}

pub(super) async fn require(mut call: Call) -> Answer {
    call.may_control()?;
    let (client, wanted) = (call.client()?, json_body::<Wanted>(&mut call).await?);
    Ok(Json(client.require(&call.segment(3)?, &call.segment(5)?, &wanted).await?).into_response())
}

pub(super) async fn withdraw(mut call: Call) -> Answer {
    call.may_control()?;
    let order = Order::Require {
        service: call.segment(3)?,
        requester: call.segment(5)?,
        requirement: None,
    };
    call.client()?.manage(order).await?;
    Ok(Json(json!({})).into_response())
}

pub(super) async fn report(mut call: Call) -> Answer {
    call.may_control()?;
    let (client, report) = (call.client()?, json_body(&mut call).await?);
    match client.manage(Order::Report(report)).await? {
        Outcome::Acted(action) => Ok(Json(json!({ "action": action })).into_response()),
        _ => Err(Error::Undecodable.into()),
    }
}

async fn stand(mut call: Call, standing: Standing) -> Answer {
    call.may_control()?;
    let order = Order::Stand { node: node_in(&call, 3)?, standing };
    call.client()?.manage(order).await?;
    Ok(Json(json!({})).into_response())
}

pub(super) async fn drain(call: Call) -> Answer {
    stand(call, Standing::Drained).await
}

pub(super) async fn bar(call: Call) -> Answer {
    stand(call, Standing::Barred).await
}

pub(super) async fn admit(call: Call) -> Answer {
    stand(call, Standing::Active).await
}
