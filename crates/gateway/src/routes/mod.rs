//! The table of routes, and what happens around every one of them.

mod cluster;
mod dashboard;
mod groups;
mod keys;
mod leases;
mod locks;
mod manager;
mod watch;

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    body::{self, HttpBody},
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{MethodRouter, delete, get, post, put},
};

use crate::{Shared, access, budget::SMALL_BYTES, call, problem::Problem};

type Answer = Result<Response, Problem>;

/// `openapi.json` describes exactly these.
fn table() -> [(&'static str, MethodRouter<Arc<Shared>>); 37] {
    [
        ("/", get(dashboard::page)),
        ("/assets/{file}", get(dashboard::asset)),
        ("/v1", get(cluster::index)),
        ("/v1/gateway", get(dashboard::gateway)),
        ("/v1/traffic", get(dashboard::traffic)),
        ("/v1/certificates", get(dashboard::certificates)),
        ("/v1/dev/nodes/{node}/kill", post(dashboard::kill_node)),
        ("/v1/dev/nodes/{node}/start", post(dashboard::start_node)),
        ("/v1/dev/services/{service}/copies/{node}/kill", post(dashboard::kill_copy)),
        ("/v1/events", get(manager::events)),
        ("/v1/reports", post(manager::report)),
        ("/v1/nodes/{node}/drain", post(manager::drain)),
        ("/v1/nodes/{node}/bar", post(manager::bar)),
        ("/v1/nodes/{node}/admit", post(manager::admit)),
        (
            "/v1/services/{service}/requirements/{requester}",
            put(manager::require).delete(manager::withdraw),
        ),
        ("/healthz", get(cluster::alive)),
        ("/readyz", get(cluster::ready)),
        ("/metrics", get(cluster::metrics)),
        ("/openapi.json", get(cluster::openapi)),
        ("/v1/status", get(cluster::status)),
        ("/v1/kv", get(keys::list)),
        ("/v1/kv/{*key}", get(keys::get).put(keys::put).post(keys::add).delete(keys::delete)),
        ("/v1/txn", post(keys::transact)),
        ("/v1/watch", get(watch::watch)),
        ("/v1/leases", post(leases::grant)),
        ("/v1/leases/{lease}", get(leases::inspect).delete(leases::revoke)),
        ("/v1/leases/{lease}/keep-alive", post(leases::keep_alive)),
        ("/v1/locks/{*name}", get(locks::inspect).post(locks::acquire).delete(locks::unlock)),
        ("/v1/groups/{group}", get(groups::inspect).delete(groups::delete)),
        ("/v1/groups/{group}/messages", get(groups::listen).post(groups::send)),
        ("/v1/groups/{group}/calls", post(groups::call)),
        ("/v1/groups/{group}/members", post(groups::join)),
        ("/v1/groups/{group}/monitor", get(groups::monitor)),
        ("/v1/members/{member}", delete(groups::leave)),
        ("/v1/members/{member}/replies/{call}", post(groups::reply)),
        ("/v1/members/{member}/states/{call}", post(groups::give_state)),
        ("/v1/members/{member}/agreements/{instance}", post(groups::agree)),
    ]
}

pub(crate) fn router(shared: &Arc<Shared>) -> Router {
    let router = table().into_iter().fold(Router::new(), |r, (path, route)| r.route(path, route));
    router
        .fallback(no_such_route)
        .method_not_allowed_fallback(no_such_method)
        .layer(middleware::from_fn_with_state(shared.clone(), surround))
        .with_state(shared.clone())
}

async fn surround(State(shared): State<Arc<Shared>>, mut request: Request, next: Next) -> Response {
    let (started, method) = (Instant::now(), request.method().clone());
    let route = request.extensions().get::<MatchedPath>().cloned();
    let unread = (!request.body().is_end_stream()).then(call::Unread::new);
    unread.clone().map(|it| request.extensions_mut().insert(it));
    let answer = async {
        if let Some(secret) =
            access::admit(&shared.options, request.uri().path(), request.headers())?
        {
            request.extensions_mut().insert(shared.callers.admit(&shared, secret).await?);
        }
        count_body(&shared, method.is_safe(), next.run(request).await).await
    };
    let mut response = answer.await.into_response();
    // A stored value must never run as a page of the gateway's own origin, or be served stale.
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    // The connection ends if the body has yet to arrive, so the caller must not count on it.
    if unread.is_some_and(|it| it.holds()) {
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }

    let route = route.as_ref().map_or("none", MatchedPath::as_str);
    shared.metrics.record(route, &method, response.status(), started.elapsed());
    if route.starts_with("/v1/kv") || route == "/v1/txn" {
        shared.hosted.traffic.record(started.elapsed(), response.status().is_server_error());
    }
    response
}

/// Counts a large response against the budget until the caller has taken it.
async fn count_body(shared: &Shared, is_read: bool, response: Response) -> Answer {
    if response.body().size_hint().exact().is_none_or(|bytes| bytes <= SMALL_BYTES as u64) {
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    let bytes = body::to_bytes(body, usize::MAX).await.expect("the body is already in memory");
    if is_read && !shared.bodies.has_room(bytes.len()) {
        return Err(call::out_of_room());
    }
    Ok(Response::from_parts(head, shared.bodies.track(bytes).into()))
}

async fn no_such_route(request: Request) -> Problem {
    match request.uri().path() {
        "/v1/kv/" => Problem::malformed("a key cannot be empty; to list keys, GET /v1/kv?prefix="),
        _ => Problem::new(StatusCode::NOT_FOUND, "no-such-route", "GET /v1 lists the routes"),
    }
}

async fn no_such_method() -> Problem {
    let detail = "the Allow header has this route's methods";
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "no-such-method", detail)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_the_routers_paths() {
        let document: Value = serde_json::from_str(cluster::OPENAPI).unwrap();
        let documented: BTreeSet<_> =
            document["paths"].as_object().unwrap().keys().cloned().collect();
        assert_eq!(documented, table().map(|(path, _)| path.replace('*', "")).into());
        for reference in cluster::OPENAPI.split("\"#").skip(1) {
            let pointer = reference.split('"').next().unwrap();
            assert!(document.pointer(pointer).is_some(), "{pointer} leads nowhere");
        }
    }
}
