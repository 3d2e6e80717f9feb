//! A real front and backend, joined in memory, before a server that is scripted by path.

use std::{io::Write, net::SocketAddr, sync::Mutex, time::Duration};

use flate2::{Compression, write::GzEncoder};
use http_body_util::{BodyExt, Full};
use hyper::{Request, Response, body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use super::*;
use crate::{Answer, Ask, Failure, Session, SessionId, Stamp};

const STAMP: Stamp =
    Stamp { position: 7, time: 1000, seed: [0xab; 32], patience: Duration::from_secs(60) };

fn reply(headers: &[(&str, &str)], body: &[u8]) -> Bytes {
    let headers = headers.iter().map(|(name, value)| (*name, value.as_bytes()));
    let (start, headers, trailers) = ("200", headers.collect(), Vec::new());
    Message { start, headers, trailers, body }.encode()
}

fn json_reply(body: &str) -> Bytes {
    reply(&[("content-type", "application/json")], body.as_bytes())
}

fn options(text: &str) -> Http {
    serde_json::from_str(text).unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// Replies with the request's headers, body and trailers, unless its path asks for trouble.
async fn echo(request: Request<Incoming>) -> Result<Response<body::Whole>, &'static str> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap();
    let trailers = body.trailers().cloned().unwrap_or_default();
    let (body, seen) = (body.to_bytes(), format!("{:?}", head.headers));
    let content_type = head.headers.get("content-type").map(|it| it.as_bytes());
    let mut message = Message {
        start: "200",
        headers: vec![("seen", seen.as_bytes())],
        trailers: message::end_to_end(&trailers),
        body: &body,
    };
    message.headers.extend(content_type.map(|it| ("content-type", it)));
    let twice = body.repeat(2);
    match head.uri.path() {
        "/drop" => return Err("dropped"),
        "/events" => message.headers.push(("content-type", b"text/event-stream")),
        "/twice" => message.body = &twice,
        "/call" => message.trailers.push(("grpc-status", b"0")),
        _ => {}
    }
    let stored = message.encode();
    let (headers, body) = body::unpack(&Message::decode(&stored).unwrap(), &stored).unwrap();
    let mut response = Response::new(body);
    *response.headers_mut() = headers;
    response.headers_mut().insert("quorate-snapshot", 1.into());
    Ok(response)
}

async fn echo_server() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async {
                let builder = auto::Builder::new(TokioExecutor::new());
                let _ = builder.serve_connection(TokioIo::new(stream), service_fn(echo)).await;
            });
        }
    });
    address
}

struct Direct {
    backend: Box<dyn Backend>,
    callee: Option<&'static str>,
    asks: Mutex<Vec<Ask>>,
}

impl Upstream for Direct {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>> {
        self.asks.lock().unwrap().push(ask.clone());
        Box::pin(async move {
            if ask.request.starts_with(b"\x01GET /busy") {
                return Err(Failure::Unavailable("busy".into()));
            }
            let reply = self.backend.execute(STAMP, ask.request).await.unwrap().reply;
            let remarks = vec![("late", "3ms".into())];
            Ok(Answer { reply, remarks })
        })
    }

    fn open_session(&self) -> Session {
        let id = SessionId::default();
        Session { id, notices: None }
    }

    fn reserve(&self, bytes: usize) -> Option<Box<dyn Send + Sync>> {
        (bytes < 1000).then(|| Box::new(()) as _)
    }

    fn callee(&self) -> Option<&str> {
        self.callee
    }
}

struct Rig(Arc<Http>, Arc<Direct>);

impl Rig {
    async fn new(http: &str, callee: Option<&'static str>) -> Self {
        let hooks = serde_json::from_str(r#"{"get": "GET /state", "set": "PUT /state"}"#).unwrap();
        let http = Arc::new(options(http));
        let backend =
            http.clone().connect(Site::at(echo_server().await).into(), hooks).await.unwrap();
        let asks = Mutex::default();
        Self(http, Arc::new(Direct { backend, callee, asks }))
    }

    fn dial(&self) -> tokio::io::DuplexStream {
        let (near, far) = tokio::io::duplex(1 << 20);
        tokio::spawn(self.0.clone().serve(Box::new(far), self.1.clone()));
        near
    }

    /// Sends a request line, headers that each end in a line feed, and a body.
    async fn send(&self, line: &str, headers: &str, body: &str) -> String {
        let (mut stream, mut response) = (self.dial(), String::new());
        let request = format!("{line} HTTP/1.1\nConnection: close\n{headers}\n{body}");
        let request = request.replace('\n', "\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut response).await.unwrap();
        response
    }

    fn last(&self) -> Ask {
        self.1.asks.lock().unwrap().last().unwrap().clone()
    }
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}

#[tokio::test]
async fn chunks_and_trailers_cross_in_both_versions() {
    for http in ["{}", r#"{"http2": true}"#] {
        let rig = Rig::new(http, None).await;
        let headers = "Host: h\nTE: trailers\nTransfer-Encoding: chunked\nTrailer: sum\n\
            Quorate-Time: 5\nConnection: hop\nHop: 1\nExpect: 100-continue\nA: b\n";
        let response = rig.send("POST /x?y", headers, "2\nab\n1\nc\n0\nSum: 3\n\n").await;
        let stored = b"\x01POST /x?y\na:b\nhost:h\nte:trailers\n\nsum:3\n\nabc";
        assert_eq!(rig.last().request, &stored[..]);
        assert_has(&response, &["200 OK", "abc", "Sum: 3", "Quorate-Late: 3ms", "Date: "]);
        assert_has(&response, &[r#"time": "1000""#, r#"position": "7""#, "ababab"]);
        assert!(!response.contains("Snapshot"));
    }
}

#[tokio::test]
async fn what_cannot_be_done_is_said_clearly() {
    let rig = Rig::new("{}", None).await;
    let long = "x".repeat(2000);
    for (line, headers, body, expected) in [
        ("GET /", "Upgrade: websocket\n", "", "501 Not"),
        ("GET /", "Upgrade: h2c\n", "", "200 OK"),
        ("CONNECT localhost:1", "", "", "501 Not"),
        ("GET /", "Accept: text/event-stream\n", "", "501 Not"),
        ("GET /events", "", "", "501 Not"),
        ("GET /busy", "", "", "Retry-After: 1"),
        ("GET /", "Quorate-Probability: NaN\n", "", "400 Bad"),
        ("PUT /", "Content-Length: 67108865\n", "", "413 Pay"),
        ("PUT /", "Content-Length: 2000\n", &long, "503 Serv"),
        ("PUT /x/..//%73tate/", "", "", "403 Forb"),
        ("GET /state", "", "", "200 OK"),
        ("GET /", "Content-Length: 1\n", "x", r#"connection": "close"#),
        ("POST /drop", "", "", "502 Bad"),
    ] {
        assert_has(&rig.send(line, headers, body).await, &[expected]);
    }
}

#[tokio::test]
async fn routes_keys_and_wishes_reach_the_upstream() {
    let routes = r#"{"routes": [
        {"match": "GET /a/*", "read_only": true, "style": "hedged", "deadline": "2s"}]}"#;
    let rig = Rig::new(routes, None).await;
    let wishes = "Quorate-Deadline: 150\nQuorate-Probability: 0.9\n";
    rig.send("HEAD /a/b/c?d", wishes, "").await;
    let ask = rig.last();
    assert!(ask.reads_only && ask.belief == Some(crate::Belief::Hedged));
    assert_eq!(ask.deadline, Some(Duration::from_secs(2)));
    assert_eq!(ask.timely_within, Some(Duration::from_millis(150)));
    assert_eq!(ask.timely_probability, Some(0.9));
    for line in ["GET /a", "POST /a/b", "GET /a/../b", "GET /a/%2e%2E/b"] {
        rig.send(line, "", "").await;
        assert!(!rig.last().reads_only, "{line}");
    }

    let key = async |line, headers| {
        rig.send(line, headers, "").await;
        rig.last().key.unwrap()
    };
    let first = key("POST /a", "Idempotency-Key: k\n").await;
    assert_eq!(first, key("POST /a", "Idempotency-Key: \"k\"\nX: y\n").await);
    let reused = key("POST /b", "Idempotency-Key: k\n").await;
    assert!(reused.name == first.name && reused.fingerprint != first.fingerprint);
    let stranger = key("POST /a", "Idempotency-Key: k\nAuthorization: x\n").await;
    assert_ne!(stranger.name, first.name);
}

#[tokio::test]
async fn copies_make_the_same_call_and_hear_the_same_reply() {
    let rig = Rig::new("{}", Some("bank")).await;
    let one = rig.send("GET /", "Host: localhost:1\nA: 1\nB: 2\n", "").await;
    let other = rig.send("GET /", "B: 2\nA: 1\nHost: localhost:2\n", "").await;
    assert!(one == other && !one.contains("Date"));
    let outside = with_host(&rig.last().request, "example.test");
    assert!(matches_any(&["GET /".into()], &outside));
    let executed = rig.1.backend.execute(Stamp::default(), outside).await.unwrap();
    let reply = text(&executed.reply);
    assert!(
        executed.wants_snapshot && reply.contains("example.test") && !reply.contains("quorate")
    );
}

#[tokio::test]
async fn unary_grpc_passes_and_streams_do_not() {
    let rig = Rig::new("{}", None).await;
    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(rig.dial()));
    let (mut sender, driver) = handshake.await.unwrap();
    tokio::spawn(driver);
    for (path, messages, status) in [("call", 1, "0"), ("call", 2, "12"), ("twice", 1, "12")] {
        let body = Bytes::from(grpc::frame(b"hi").repeat(messages));
        let request =
            Request::post(format!("http://h/{path}")).header("content-type", "application/grpc");
        let response = sender.send_request(request.body(Full::new(body)).unwrap());
        let (head, body) = response.await.unwrap().into_parts();
        let body = body.collect().await.unwrap();
        assert_eq!(body.trailers().unwrap_or(&head.headers)["grpc-status"], status);
    }
    assert_eq!(rig.1.backend.hook("GRPC /call", "hi".into()).await.unwrap(), "hi");
}

#[tokio::test]
async fn an_endless_reply_is_an_error_and_a_dead_server_is_broken() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let http = Arc::new(Http::default());
    let connecting =
        http.clone().connect(Site::at(listener.local_addr().unwrap()).into(), Hooks::default());
    let backend = connecting.await.unwrap();
    tokio::spawn(async move {
        let mut open = Vec::new();
        while let Ok((mut stream, _)) = listener.accept().await {
            let start = stream.read_u8().await;
            if matches!(start, Ok(b'P')) {
                return;
            }
            let _ = stream.write_all(b"HTTP/1.1 200 OK\r\n\r\nand so on").await;
            open.push(stream);
        }
    });
    let patience = Duration::from_millis(20);
    let run = |line| backend.execute(Stamp { patience, ..STAMP }, http.sample(line).unwrap());
    assert_has(&text(&run("GET /").await.unwrap().reply), &["501", "is a stream"]);
    assert!(run("POST /").await.is_err());
}

#[tokio::test]
async fn a_connection_ends_after_a_body_or_head_whatever_the_server_says() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let http = Arc::new(Http::default());
    let connecting =
        http.clone().connect(Site::at(listener.local_addr().unwrap()).into(), Hooks::default());
    let backend = connecting.await.unwrap();
    for line in ["POST /a body", "PUT /a body", "HEAD /a"] {
        let serving = async {
            loop {
                let (mut stream, _) = listener.accept().await.unwrap();
                // The connection that showed the server to be ready may have lapsed unused.
                if stream.read_u8().await.is_ok() {
                    stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
                    return stream;
                }
            }
        };
        let request = backend.execute(STAMP, http.sample(line).unwrap());
        let (mut stream, executed) = tokio::join!(serving, request);
        let mut heard = String::new();
        assert_has(&text(&executed.unwrap().reply), &["204"]);
        stream.read_to_string(&mut heard).await.unwrap();
        assert_has(&heard, &["Connection: close\r\n"]);
    }
}

#[test]
fn json_is_compared_by_value_and_masked() {
    let http = options(r#"{"masks": {"headers": ["ETag"], "json": ["/items/*/id", "/a~1b"]}}"#);
    let same = |one, other| http.digest(&json_reply(one)) == http.digest(&json_reply(other));
    assert!(same(r#"{"b": [1, {}], "a": "\u0041"}"#, r#"{"a":"A","b":[1,{}]}"#));
    assert!(same(r#"{"items":[{"id":1,"n":2}],"a/b":1}"#, r#"{"items":[{"n":2,"id":[]}]}"#));
    assert!(!same(r#"{"items":[{"n":2}]}"#, r#"{"items":[{"n":3}]}"#));
    assert!(!same("[9007199254740993.0]", "[9007199254740992.0]"));
    assert!(!same(r#"{"a":1,"a":2}"#, r#"{"a":2,"a":1}"#));
    let tagged = |tag| http.digest(&reply(&[("etag", tag)], b""));
    assert_eq!(tagged("1"), tagged("2"));
    assert_ne!(tagged("1"), tagged("\0"));

    let stored = json_reply(r#"{"z": [{"id": 1}, 2, 3], "e": {}}"#);
    let names = |most| -> Vec<String> {
        let fields = http.fields(&Bytes::new(), &stored, most);
        fields.into_iter().map(|field| field.name).collect()
    };
    assert_eq!(names(9)[2..], ["json /e", "json /z/0/id", "json /z/1", "json /z/2"]);
    assert_eq!(names(4), ["status", "header content-type", "json /e", "the rest"]);
    assert_eq!(http.mask_for("json /z/0/id"), Some(("json", "/z/*/id".into())));
}

#[test]
fn compression_is_undone_only_if_it_is_one_whole_stream() {
    let digest = |level, after: &[u8]| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::new(level));
        encoder.write_all(&[b'a'; 100]).unwrap();
        let body = [&encoder.finish().unwrap(), after].concat();
        Http::default().digest(&reply(&[("content-encoding", "gzip")], &body))
    };
    assert_eq!(digest(0, b""), digest(9, b""));
    assert_ne!(digest(9, b""), digest(9, b"more"));
}

#[test]
fn samples_and_options_are_checked() {
    let http = Http::default();
    let recorded = r#"{"method": "POST", "path": "/a", "body": {"b":1}}"#;
    assert_eq!(http.sample(r#"POST /a {"b":1}"#), http.sample(recorded));
    assert!(http.sample("post a").is_err() && http.sample("GRPC /a 0").is_err());
    for wrong in [
        r#"{"masks": {"json": ["id"]}}"#,
        r#"{"routes": [{"match": "/a"}]}"#,
        r#"{"routes": [{"match": "GET /a*"}]}"#,
        r#"{"routes": [{"match": "GET /a", "deadline": "soon"}]}"#,
        r#"{"routes": [{"match": "GET /a", "style": "hedged"}]}"#,
    ] {
        assert!(options(wrong).check(&Hooks::default()).is_err(), "{wrong}");
    }
}

#[test]
fn damaged_messages_panic_nothing_and_canonical_json_keeps_its_value() {
    let http = options(r#"{"masks": {"json": ["/b/*/c"]}}"#);
    let sound = json_reply(r#"{"b": [{"c": "\"é\\"}, [], -1.5], "a": {"y": null, "x": {}}}"#);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut stored = sound.to_vec();
        for _ in 0..rng.usize(..3) {
            let (at, from) = (rng.usize(..stored.len()), rng.usize(..stored.len()));
            stored[at] = if rng.bool() { stored[from] } else { rng.u8(..) };
        }
        let (stored, most) = (Bytes::from(stored), rng.usize(..9));
        assert!(http.fields(&stored, &stored, most).len() <= most);
        let _ = (http.digest(&stored), http.describe(&stored), with_host(&stored, "h"));
        let body = Message::decode(&stored).unwrap_or_default().body;
        if let Ok(value) = serde_json::from_slice::<serde_json::Value>(body) {
            let text = json::canonical(body, &[]).unwrap();
            assert_eq!(text.parse::<serde_json::Value>().unwrap(), value);
            assert_eq!(json::canonical(text.as_bytes(), &[]), Some(text));
        }
    }
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    assert_eq!(json::canonical(deep.as_bytes(), &[]), None);
}
