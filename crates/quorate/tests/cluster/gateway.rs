//! The HTTP routes, and what the gateway does with requests that it should not get.

use std::{
    collections::BTreeSet,
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use quorate::store::MAX_VALUE_BYTES;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    harness::{Cluster, DEADLINE, Http},
    store::wait_for_line_of,
};

/// Asserts that a request, written `METHOD PATH`, gets a problem document with this status and code.
#[track_caller]
fn refused(http: &Http, request: &str, headers: &[(&str, &str)], expected: (u16, &str)) {
    let (method, path) = request.split_once(' ').unwrap();
    let response = http.send(method, path, headers, if method == "PUT" { "refused" } else { "" });
    assert_eq!(response.header("content-type"), "application/problem+json", "{request}");
    let problem = response.json();
    assert_eq!((response.status, problem["code"].as_str().unwrap()), expected, "{request}");
    assert_eq!(problem["status"], response.status);
}

fn post(http: &Http, path: &str) -> Value {
    serde_json::from_str(&http.send("POST", path, &[], "").ok()).unwrap()
}

/// Sends all of these bytes before reading any, as simple clients do.
fn open(http: &Http, request: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect(&http.address).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.write_all(request.as_ref()).unwrap();
    stream
}

fn read_all(mut stream: TcpStream) -> String {
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn watch(http: &Http, query: &str) -> impl Iterator<Item = Value> + use<> {
    http.lines("GET", &format!("/v1/watch?{query}"))
}

#[test]
fn any_text_is_a_key_and_any_bytes_a_value() {
    let cluster = Cluster::start();
    let http = &cluster.http;
    let keys = [
        ("%00%25%3F%23", "\0%?#"),
        ("/", "/"),
        ("a+b%20c", "a+b c"),
        ("a/", "a/"),
        ("a/../b", "a/../b"),
        ("a%2F/b", "a//b"),
        ("%E6%97%A5", "日"),
    ];
    for (path, key) in keys {
        let (path, value) = (format!("/v1/kv/{path}"), [b"\xff", key.as_bytes()].concat());
        let written = http.send("PUT", &path, &[], &value);
        let read = http.get(&path);
        assert_eq!((&read.body, read.header("etag")), (&value, written.header("etag")));
        assert_eq!(read.header("content-type"), "application/octet-stream");
        assert_eq!(read.header("x-content-type-options"), "nosniff");
    }
    let page = http.get("/v1/kv?keys_only").json();
    let listed = page["entries"].as_array().unwrap().iter().map(|entry| &entry["key"]);
    assert!(listed.eq(keys.iter().map(|(_, key)| key)), "{page}");
    assert_eq!(
        http.get("/v1/kv?prefix=a&after=a%2Bb+c&limit=1").json(),
        json!({"revision": 7, "entries": [{"key": "a/", "revision": 4, "value_base64": "/2Ev"}], "next": "a/"})
    );
}

#[test]
fn conditions_and_transactions_decide_what_is_written() {
    let cluster = Cluster::start();
    let (http, failed) = (&cluster.http, (412, "condition-failed"));
    refused(http, "PUT /v1/kv/n", &[("If-Match", "*")], failed);
    http.send("PUT", "/v1/kv/n", &[("If-None-Match", "*")], "1").ok();
    for request in ["PUT /v1/kv/n", "DELETE /v1/kv/n", "POST /v1/kv/n?add=1"] {
        for condition in [("If-None-Match", "*"), ("If-Match", "\"9\""), ("If-Match", "W/\"1\"")] {
            refused(http, request, &[condition], failed);
        }
    }
    assert_eq!(http.send("POST", "/v1/kv/n?add=-3", &[("If-Match", "\"1\"")], "").ok(), "-2");
    assert_eq!(http.send("GET", "/v1/kv/n", &[("If-None-Match", "\"2\"")], "").status, 304);

    let transaction = r#"{"if": [{"key": "n", "value": "-2"}],
                          "then": [{"add": "n", "amount": 2}], "else": [{"get": "m"}]}"#;
    let transact = || http.send("POST", "/v1/txn", &[], transaction).json();
    assert_eq!(transact(), json!({"revision": 3, "succeeded": true, "results": [{"number": 0}]}));
    assert_eq!(
        transact(),
        json!({"revision": 3, "succeeded": false, "results": [{"entry": null}]})
    );
    http.send("DELETE", "/v1/kv/n", &[("If-Match", "3")], "").ok();
    refused(http, "DELETE /v1/kv/n", &[], (404, "not-found"));
    assert_eq!(http.get("/v1/kv/n").header("quorate-revision"), "4");
}

#[test]
fn an_idempotency_key_holds_across_gateways_and_commands() {
    let cluster = Cluster::start();
    let (_gateway, other) = cluster.gateway("");
    let once = [("Idempotency-Key", "once")];
    assert_eq!(cluster.http.send("POST", "/v1/kv/n?add=5", &once, "").ok(), "5");
    assert_eq!(other.send("POST", "/v1/kv/n?add=5&timeout=1m", &once, "").ok(), "5");
    assert_eq!(cluster.run("kv add n 5 --idempotency-key once").ok(), "5");
    refused(&other, "POST /v1/kv/n?add=6", &once, (422, "idempotency-key-reused"));
    assert_eq!(other.send("GET", "/v1/kv/n", &once, "").ok(), "5");
}

#[test]
fn oversize_malformed_and_garbage_requests_lose_nothing() {
    let cluster = Cluster::start();
    let (http, value) = (&cluster.http, vec![b'x'; MAX_VALUE_BYTES]);
    http.send("PUT", "/v1/kv/k", &[], &value).ok();

    let put = |rest: &str| format!("PUT /v1/kv/k HTTP/1.1\r\nConnection: close\r\n{rest}");
    let (over, far_over) = ("y".repeat(MAX_VALUE_BYTES + 1), "y".repeat(16 * MAX_VALUE_BYTES));
    let requests = [
        (put(&format!("Content-Length: {}\r\n\r\n{over}", over.len())), 413),
        (put(&format!("Content-Length: {}\r\n\r\n{far_over}", far_over.len())), 413),
        (put("Content-Length: 99999999999\r\nExpect: 100-continue\r\n\r\n"), 413),
        (put(&format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{over}\r\n", over.len())), 413),
        (put("Transfer-Encoding: chunked\r\n\r\n1\r\ny\r\nnot a chunk\r\n"), 400),
        (put("Content-Length: -1\r\n\r\n"), 400),
        (put(&format!("Padding: {over}\r\n\r\n")), 431),
        ("\u{16}\u{3}\u{1}\0 not HTTP\r\n\r\n".to_owned(), 400),
    ];
    for (request, status) in requests {
        let response = read_all(open(http, &request));
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{request:.90}: {response}");
    }
    let cut_short = open(http, put("Content-Length: 9\r\n\r\nyyy"));
    cut_short.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(!read_all(cut_short).contains("200 OK"));

    let early = read_all(open(http, "PUT /v1/kv/%ff HTTP/1.1\r\nContent-Length: 9\r\n\r\n"));
    assert!(early.contains("Connection: close"), "{early}");
    assert!(!http.send("PUT", "/v1/kv/other?ttl=0s", &[], "").headers.contains_key("connection"));

    let malformed = [
        "PUT /v1/kv/",
        "PUT /v1/kv/%ff",
        "PUT /v1/kv/k?if_match=9",
        "PUT /v1/kv/k?ttl=0s",
        "PUT /v1/kv/k?lock=l",
        "PUT /v1/kv/k?timeout=soon",
        "POST /v1/kv/k",
        "POST /v1/kv/k?add=9223372036854775808",
        "POST /v1/txn",
        "GET /v1/kv?limit=0",
        "GET /v1/watch",
        "GET /v1/leases/x",
        "GET /v1/status?x",
    ];
    malformed.iter().for_each(|request| refused(http, request, &[], (400, "malformed")));
    refused(http, "PUT /v1/kv/k", &[("Idempotency-Key", &"i".repeat(256))], (400, "malformed"));
    refused(http, &format!("PUT /v1/kv/{}", "k".repeat(4097)), &[], (413, "too-large"));
    refused(http, "POST /v1/kv/k?add=1", &[], (409, "not-a-number"));
    refused(http, "PUT /v1/kv/k?lease=9", &[], (404, "no-such-lease"));
    refused(http, "GET /v2", &[], (404, "no-such-route"));

    let read = http.get("/v1/kv/k");
    assert!(read.body == value && read.header("quorate-revision") == "1");
}

#[test]
fn other_sites_pages_and_callers_without_the_token_are_refused() {
    let cluster = Cluster::start();
    let put = "PUT /v1/kv/k";
    refused(&cluster.http, put, &[("Origin", "http://page.example")], (403, "cross-site"));
    refused(&cluster.http, put, &[("Sec-Fetch-Site", "cross-site")], (403, "cross-site"));
    refused(&cluster.http, put, &[("Host", "page.example")], (403, "unknown-host"));

    fs::write(cluster.path("token"), "\u{feff}0123456789abcdef\r\n").unwrap();
    let (_gateway, http) = cluster.gateway("--token-file token");
    refused(&http, put, &[], (401, "unauthorized"));
    crate::harness::wait_until("it is ready", || http.get("/readyz").status == 200);
    let token = [("Authorization", "Bearer 0123456789abcdef")];
    refused(&http, "GET /v1/kv/k", &token, (404, "not-found"));

    fs::write(cluster.path("short"), "secret").unwrap();
    cluster.run("gateway --listen 127.0.0.1:0 --token-file short").fails(1, "at least 16");
    cluster.run("gateway --listen 0.0.0.0:0").fails(1, "--token-file");
    cluster.run("gateway --listen 0.0.0.0:0 --token-file token").fails(1, "--https");
    cluster.run(&format!("gateway --listen {}", http.address)).fails(1, "in use");
}

#[test]
fn a_watch_resumes_on_another_gateway_when_its_own_stops() {
    let cluster = Cluster::start();
    let (gateway, http) = cluster.gateway("");
    let mut lines = watch(&http, "prefix=w/");
    assert_eq!(lines.next().unwrap(), json!({"revision": 0, "changes": []}));
    http.send("PUT", "/v1/kv/w/1", &[], "one").ok();
    let is_news = |line: &Value| line["changes"] != json!([]);
    let put = json!({"revision": 1, "changes": [{"type": "put", "key": "w/1", "value": "one"}]});
    assert_eq!(lines.find(is_news).unwrap(), put);

    gateway.stop(Signal::TERM).ok();
    assert_eq!(lines.last().unwrap()["error"]["code"], "unavailable");
    cluster.http.send("PUT", "/v1/kv/w/10", &[], "").ok();
    cluster.http.send("DELETE", "/v1/kv/w/1", &[], "").ok();
    let deleted = json!({"revision": 3, "changes": [{"type": "delete", "key": "w/1"}]});
    assert_eq!(watch(&cluster.http, "key=w/1&after=1").find(is_news).unwrap(), deleted);
}

#[test]
fn a_lock_passes_to_the_waiter_that_has_not_hung_up() {
    let cluster = Cluster::start();
    let http = &cluster.http;
    let [holder, quitter, heir] =
        [(); 3].map(|()| post(http, "/v1/leases?ttl=1h")["lease"].clone());
    let token = post(http, &format!("/v1/locks/a/b?lease={holder}"))["token"].clone();
    let fenced = format!("/v1/kv/k?lock=a/b&token={token}&lease={holder}");
    http.send("PUT", &fenced, &[], "").ok();
    assert_eq!(post(http, &format!("/v1/leases/{holder}/keep-alive"))["attached"], 2);
    refused(http, &format!("POST /v1/locks/a/b?lease={heir}"), &[], (409, "lock-held"));

    let wait =
        |lease| open(http, format!("POST /v1/locks/a/b?lease={lease}&wait=1h HTTP/1.0\r\n\r\n"));
    let quitting = wait(&quitter);
    wait_for_line_of(&cluster, "a/b", 1);
    let waiting = wait(&heir);
    wait_for_line_of(&cluster, "a/b", 2);
    drop(quitting);
    wait_for_line_of(&cluster, "a/b", 1);

    http.send("DELETE", &format!("/v1/locks/a/b?token={token}"), &[], "").ok();
    assert!(read_all(waiting).starts_with("HTTP/1.0 200"));
    assert_eq!(http.get("/v1/locks/a/b").json()["lease"], heir);
    refused(http, &format!("PUT {fenced}"), &[], (412, "condition-failed"));
    http.send("DELETE", &format!("/v1/leases/{holder}"), &[], "").ok();
    refused(http, "GET /v1/kv/k", &[], (404, "not-found"));
}

#[test]
fn the_openapi_document_has_exactly_each_routes_methods_and_parameters() {
    let cluster = Cluster::start();
    let document = cluster.http.get("/openapi.json").json();
    for (pattern, item) in document["paths"].as_object().unwrap() {
        let segments = pattern.split('/').map(|it| if it.starts_with('{') { "1" } else { it });
        let path = segments.collect::<Vec<_>>().join("/");
        refused(&cluster.http, &format!("OPTIONS {path}"), &[], (405, "no-such-method"));
        let allowed = cluster.http.send("OPTIONS", &path, &[], "").header("allow").to_lowercase();
        let allowed: BTreeSet<_> = allowed.split(',').filter(|method| *method != "head").collect();
        let methods = item.as_object().unwrap().keys().filter(|key| *key != "parameters");
        assert_eq!(allowed, methods.map(String::as_str).collect(), "{path}");

        for method in allowed {
            let listed = item[method]["parameters"].as_array().into_iter().flatten();
            let listed = listed.map(|parameter| match parameter["$ref"].as_str() {
                Some(reference) => document.pointer(&reference[1..]).unwrap(),
                None => parameter,
            });
            let (mut documented, mut query) = (BTreeSet::new(), String::from("unknown"));
            for parameter in listed.filter(|parameter| parameter["in"] == "query") {
                let name = parameter["name"].as_str().unwrap();
                documented.insert(name);
                if parameter["required"] == true || name == "prefix" {
                    query += &format!("&{name}={}", if name == "ttl" { "1s" } else { "1" });
                }
            }
            // The complaint about an unknown parameter lists the known ones.
            let response =
                cluster.http.send(&method.to_uppercase(), &format!("{path}?{query}"), &[], "");
            let problem = response.json();
            let (_, known) = problem["detail"].as_str().unwrap().split_once("takes ").unwrap();
            let known = known.split(", ").filter(|name| *name != "no parameters");
            assert_eq!(documented, known.collect(), "{method} {path}");
        }
    }
}

#[test]
fn probes_and_metrics_follow_the_cluster() {
    let mut cluster = Cluster::start();
    let http = cluster.http.clone();
    assert!(http.get("/v1").ok().contains("/v1/kv/KEY"));
    http.send("PUT", "/v1/kv/private-name", &[], "").ok();
    cluster.kill(&[3, 4]);
    refused(&http, "PUT /v1/kv/k?timeout=500ms", &[], (504, "outcome-unknown"));
    refused(&http, "GET /readyz", &[], (503, "unavailable"));
    assert_eq!(http.get("/readyz").header("retry-after"), "1");
    http.get("/healthz").ok();
    assert_eq!(http.get("/v1/status").json()["nodes"][3]["state"], "unreachable");

    let metrics = http.get("/metrics").ok();
    let expected = [
        r#"quorate_gateway_requests_total{route="/v1/kv/{*key}",method="PUT",status="504"} 1"#,
        r#"quorate_cluster_health{health="unavailable"} 1"#,
        r#"quorate_node_state{node="4",state="unreachable"} 1"#,
    ];
    assert!(expected.iter().all(|line| metrics.contains(line)), "{metrics}");
    assert!(!metrics.contains("private-name"));
}
