//! `/v1/kv` and `/v1/txn`. A key's entity tag is the revision that last wrote it.

use axum::{
    Json,
    http::{
        StatusCode,
        header::{CONTENT_TYPE, ETAG},
    },
    response::{IntoResponse, Response},
};
use quorate_client::store::{
    Applied, Condition, Effect, LeaseId, Lifetime, List, MAX_VALUE_BYTES, Operation,
};
use serde_json::json;

use super::Answer;
use crate::{
    call::{Call, required, unquote},
    json,
    problem::Problem,
};

/// The store's revision when it answered, after which a watch misses nothing.
const REVISION: &str = "quorate-revision";
const LEASE: &str = "quorate-lease";

pub(super) async fn get(mut call: Call) -> Answer {
    let key = call.name()?;
    let conditions = Vec::from_iter(if_match(&call, &key)?);
    let Applied { revision, effect, .. } =
        call.store()?.apply(Operation::get(&key), conditions).await?;
    let Effect::Got(Some(entry)) = effect else { return Ok(missing(&key, revision)) };

    let is_current =
        |tag: &str| tag == "*" || tag_revision(tag.trim_start_matches("W/")) == entry.revision;
    let cached = call.header("If-None-Match")?.unwrap_or_default();
    let response = if cached.split(',').map(str::trim).any(is_current) {
        StatusCode::NOT_MODIFIED.into_response()
    } else {
        ([(CONTENT_TYPE, "application/octet-stream")], entry.value).into_response()
    };
    let lease = entry.lease.map(|lease| [(LEASE, lease.to_string())]);
    Ok(tagged(entry.revision, revision, (lease, response)))
}

pub(super) async fn put(mut call: Call) -> Answer {
    let key = call.name()?;
    let (lifetime, conditions) = (lifetime(&mut call)?, conditions(&mut call, &key)?);
    let store = call.store()?;
    let operation = Operation::put(key, call.body(MAX_VALUE_BYTES).await?).lasting(lifetime);
    let revision = store.apply(operation, conditions).await?.revision;
    Ok(tagged(revision, revision, Json(json!({ "revision": revision }))))
}

pub(super) async fn add(mut call: Call) -> Answer {
    let key = call.name()?;
    let amount = required(call.query.number("add")?, "add=1; to set a value, use PUT")?;
    let (lifetime, conditions) = (lifetime(&mut call)?, conditions(&mut call, &key)?);
    let operation = Operation::add(key, amount).lasting(lifetime);
    let Applied { revision, effect, .. } = call.store()?.apply(operation, conditions).await?;
    Ok(tagged(revision, revision, json::effect(&effect)["number"].to_string()))
}

pub(super) async fn delete(mut call: Call) -> Answer {
    let key = call.name()?;
    let conditions = conditions(&mut call, &key)?;
    let Applied { revision, effect, .. } =
        call.store()?.apply(Operation::delete(&key), conditions).await?;
    Ok(match effect {
        Effect::Deleted(true) => tagged(revision, revision, Json(json!({ "revision": revision }))),
        _ => missing(&key, revision),
    })
}

pub(super) async fn list(mut call: Call) -> Answer {
    let mut list = List::prefix(call.query.text("prefix").unwrap_or_default())
        .after(call.query.text("after").unwrap_or_default());
    if let Some(limit) = call.query.number("limit")? {
        list = list.limit(limit);
    }
    let keys_only = call.query.flag("keys_only")?;
    let page = call.store()?.list(list.keys_only(keys_only)).await?;
    Ok(at(page.revision, Json(json::page(&page, keys_only))))
}

pub(super) async fn transact(mut call: Call) -> Answer {
    let store = call.store()?;
    let transaction = json::parse_transaction(&call.body(json::MAX_TRANSACTION_BYTES).await?);
    // Its response may be large, and cannot be refused once it has run.
    if !call.shared.bodies.has_room(0) {
        return Err(crate::call::out_of_room());
    }
    let transacted = store.transact(transaction.map_err(Problem::malformed)?).await?;
    Ok(at(transacted.revision, Json(json::transacted(&transacted))))
}

fn at(store_revision: u64, response: impl IntoResponse) -> Response {
    ([(REVISION, store_revision.to_string())], response).into_response()
}

fn tagged(key_revision: u64, store_revision: u64, response: impl IntoResponse) -> Response {
    at(store_revision, ([(ETAG, format!("\"{key_revision}\""))], response))
}

fn missing(key: &str, store_revision: u64) -> Response {
    at(store_revision, Problem::not_found(format!("there is no key \"{key:.200}\"")))
}

fn lifetime(call: &mut Call) -> Result<Lifetime, Problem> {
    match (call.query.number("lease")?, call.query.duration("ttl")?) {
        (None, None) => Ok(Lifetime::Forever),
        (Some(lease), None) => Ok(LeaseId(lease).into()),
        (None, Some(ttl)) => Ok(ttl.into()),
        (Some(_), Some(_)) => Err(Problem::malformed("give `lease` or `ttl`, not both")),
    }
}

fn conditions(call: &mut Call, key: &str) -> Result<Vec<Condition>, Problem> {
    let mut conditions = Vec::from_iter(if_match(call, key)?);
    match call.header("If-None-Match")? {
        None => {}
        Some("*") => conditions.push(Condition::absent(key)),
        Some(_) => return Err(Problem::malformed("on a write, `If-None-Match` can only be *")),
    }
    match (call.query.text("lock"), call.query.number("token")?) {
        (None, None) => {}
        (Some(lock), Some(token)) => conditions.push(Condition::holds(lock, token)),
        _ => return Err(Problem::malformed("`lock` and `token` go together")),
    }
    Ok(conditions)
}

fn if_match(call: &Call, key: &str) -> Result<Option<Condition>, Problem> {
    match call.header("If-Match")? {
        None => Ok(None),
        Some("*") => Ok(Some(Condition::present(key))),
        Some(tags) if tags.contains(',') => {
            Err(Problem::malformed("`If-Match` takes one tag, or *"))
        }
        Some(tag) => Ok(Some(Condition::revision(key, tag_revision(tag)))),
    }
}

/// A tag that no gateway gave becomes 0, which is no key's revision.
fn tag_revision(tag: &str) -> u64 {
    unquote(tag).parse().unwrap_or(0)
}
