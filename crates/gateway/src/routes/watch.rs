//! `/v1/watch`: a line of JSON for each revision, for as long as the caller reads.
//!
//! Every line but an error has the revision to resume after. A line without changes opens the
//! stream and then keeps a quiet one alive, which is also how a caller that has gone is noticed.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{body::Body, http::header::CONTENT_TYPE, response::IntoResponse};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use quorate_client::store::{Changes, Watch};
use serde_json::{Value, json};
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::Answer;
use crate::{Shared, budget::SMALL_BYTES, call::Call, json, problem::Problem};

const HEARTBEAT: Duration = Duration::from_secs(15);
/// How long the head of a resumed watch waits, so that "too far back" can be its status.
const FIRST_WAIT: Duration = Duration::from_millis(100);

const ROOM_PAUSE: Duration = Duration::from_millis(50);

struct Watcher {
    shared: Arc<Shared>,
    watch: Watch,
    /// Fetched and not yet sent.
    first: Option<Changes>,
    _place: OwnedSemaphorePermit,
}

pub(super) async fn watch(mut call: Call) -> Answer {
    let (key, prefix) = (call.query.text("key"), call.query.text("prefix"));
    if key.is_some() == prefix.is_some() {
        return Err(Problem::malformed("give `key` or `prefix`; ?prefix= watches every key"));
    }
    let after = call.query.number("after")?;
    let (store, place) = (call.store()?, call.place_to_wait()?);
    let revision = match after {
        Some(after) => after,
        None => store.revision().await?,
    };
    let mut watch = match key {
        Some(key) => store.watch(&key, revision)?,
        None => store.watch_prefix(&prefix.unwrap_or_default(), revision)?,
    };
    let first = match after {
        Some(_) => timeout(FIRST_WAIT, watch.next()).await.ok().transpose()?,
        None => None,
    };

    let watcher = Watcher { shared: call.shared, watch, first, _place: place };
    let opening = stream::iter([watcher.line(&quiet(revision))]);
    let rest = stream::unfold(Some(watcher), |watcher| async {
        let mut watcher = watcher?;
        Some(match watcher.next().await {
            Ok(changes) => (watcher.line(&changes), Some(watcher)),
            Err(problem) => (watcher.line(&json!({ "error": problem })), None),
        })
    });
    let body = Body::from_stream(opening.chain(rest).map(Ok::<_, Infallible>));
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], body).into_response())
}

fn quiet(revision: u64) -> Value {
    json!({ "revision": revision, "changes": [] })
}

impl Watcher {
    async fn next(&mut self) -> Result<Value, Problem> {
        let changes = match self.first.take() {
            Some(changes) => changes,
            None => tokio::select! {
                changes = self.watch.next() => changes?,
                () = tokio::time::sleep(HEARTBEAT) => return Ok(quiet(self.watch.cursor())),
                () = self.shared.stopped() => {
                    return Err(Problem::unavailable("the gateway is stopping; resume on another"));
                }
            },
        };
        // A line cannot be refused as a response can, so it waits for room.
        let values = changes.changes.iter().filter_map(|change| change.value.as_ref());
        let bytes: usize = values.map(Bytes::len).sum();
        while bytes > SMALL_BYTES && !self.shared.bodies.has_room(bytes) {
            tokio::time::sleep(ROOM_PAUSE).await;
        }
        Ok(json::changes(&changes))
    }

    fn line(&self, value: &Value) -> Bytes {
        self.shared.bodies.track(format!("{value}\n").into())
    }
}
