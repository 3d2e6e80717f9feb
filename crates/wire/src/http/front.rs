//! From a client's connection to stored requests, and from stored replies back.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{
    HeaderMap, Method, Request, Response, StatusCode,
    body::{Body, Incoming},
    header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue, TE, UPGRADE},
    http::request::Parts,
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::time::timeout;

use super::{
    Http,
    body::{Whole, unpack},
    grpc,
    message::{MAX_HEAD_BYTES, Message, end_to_end, is_media_type, items},
    problem::{Kind, Problem},
    route,
};
use crate::{Answer, Ask, Key, MAX_BODY_BYTES, Stream, Upstream, tcp::Room};

/// How long a client may take over a request's headers, counted from its last reply.
const IDLE: Duration = Duration::from_secs(120);
/// How long a client may pause within a body.
const STALL: Duration = Duration::from_secs(30);
/// A unary call ends with its message. One that stays open so long after it is a stream.
const UNARY_END: Duration = Duration::from_secs(2);
const MAX_STREAMS: u32 = 256;

pub(super) async fn serve(http: Arc<Http>, stream: Box<dyn Stream>, upstream: Arc<dyn Upstream>) {
    // Copies that call another service must all fare alike, so no clock may show: no date, and no
    // closing of idle connections.
    let has_clock = upstream.callee().is_none();
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(has_clock.then_some(IDLE))
        .title_case_headers(true)
        .auto_date_header(has_clock);
    builder
        .http2()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .auto_date_header(has_clock);
    let service = service_fn(move |request| {
        let (http, upstream) = (http.clone(), upstream.clone());
        async move { Ok::<_, Infallible>(respond(&http, &*upstream, request).await) }
    });
    let connection = builder.serve_connection(TokioIo::new(stream), service);
    if let Err(error) = connection.await {
        tracing::debug!(%error, "an HTTP client's connection failed");
    }
}

async fn respond(
    http: &Http,
    upstream: &dyn Upstream,
    request: Request<Incoming>,
) -> Response<Whole> {
    let (head, body) = request.into_parts();
    let is_grpc = grpc::is_grpc(head.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes));
    let is_head = head.method == Method::HEAD;
    let outcome = async {
        let ask = read(http, upstream, &head, body, is_grpc).await?;
        let answer = upstream.ask(ask).await?;
        response(&answer, is_head).ok_or_else(|| Kind::BAD_REPLY.because("the reply is malformed"))
    };
    outcome.await.unwrap_or_else(|problem: Problem| {
        let answer = Answer { reply: problem.reply(is_grpc), remarks: Vec::new() };
        response(&answer, is_head).unwrap_or_else(|| {
            let mut bare = Response::default();
            *bare.status_mut() = StatusCode::BAD_GATEWAY;
            bare
        })
    })
}

fn response(answer: &Answer, is_head: bool) -> Option<Response<Whole>> {
    let reply = Message::decode(&answer.reply)?;
    let status: StatusCode = reply.start.parse().ok()?;
    let (mut headers, mut body) = unpack(&reply, &answer.reply)?;
    if is_head {
        let length = reply.header("content-length");
        let length = length.and_then(|it| str::from_utf8(it).ok()?.parse::<u64>().ok());
        headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
        body = Whole::default();
    }
    for (name, value) in &answer.remarks {
        let name = HeaderName::try_from(format!("quorate-{name}"));
        if let (Ok(name), Ok(value)) = (name, HeaderValue::try_from(value)) {
            headers.append(name, value);
        }
    }
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    (!status.is_informational()).then_some(response)
}

async fn read(
    http: &Http,
    upstream: &dyn Upstream,
    head: &Parts,
    body: Incoming,
    is_grpc: bool,
) -> Result<Ask, Problem> {
    refuse_streams(head)?;
    let mut ask = wishes(&head.headers)?;
    let mut room = Room::default();
    let (body, trailers) = read_body(upstream, &mut room, body, is_grpc).await?;

    let target = head.uri.path_and_query().map_or("/", |it| it.as_str());
    let start = format!("{} {target}", head.method);
    let mut request = Message {
        start: &start,
        headers: end_to_end(&head.headers),
        trailers: end_to_end(&trailers),
        body: &body,
    };
    // HTTP/2 may split what an HTTP/1.1 server expects on one line.
    let cookies = request.headers.extract_if(.., |(name, _)| *name == "cookie");
    let cookies: Vec<&[u8]> = cookies.map(|(_, value)| value).collect();
    let cookie = cookies.join(&b"; "[..]);
    if !cookies.is_empty() {
        request.headers.push(("cookie", &cookie));
    }
    // Each copy calls through an address of its own.
    let authority = || head.uri.authority().map(|it| it.as_str());
    if let Some(host) = upstream.callee().or_else(authority) {
        request.headers.retain(|(name, _)| *name != "host");
        request.headers.push(("host", host.as_bytes()));
    }
    if items(&head.headers, TE).any(|item| item.eq_ignore_ascii_case("trailers")) {
        request.headers.push(("te", b"trailers"));
    }
    if !request.is_within_limits() {
        return Err(Kind::HEAD_TOO_LARGE.because("the headers are over 64 KiB, or too many"));
    }

    let mut routes = http.routes.iter();
    if let Some(route) = routes.find(|route| route::matches(&route.pattern, &request)) {
        ask.reads_only = route.read_only;
        ask.belief = route.style;
        ask.deadline = ask.deadline.into_iter().chain(route.deadline()).min();
    }
    ask.key = key(&request).filter(|_| !ask.reads_only);
    ask.request = request.encode();
    Ok(ask)
}

fn refuse_streams(head: &Parts) -> Result<(), Problem> {
    let is_events = |item: &str| is_media_type(item.as_bytes(), "text/event-stream");
    let accepted = || items(&head.headers, ACCEPT);
    let what = if head.method == Method::CONNECT {
        "a tunnel"
    } else if items(&head.headers, UPGRADE).any(|item| !item.eq_ignore_ascii_case("h2c")) {
        // An offer of h2c can be declined by answering in HTTP/1.1.
        "an upgrade, such as to a WebSocket,"
    } else if accepted().any(is_events) && accepted().all(is_events) {
        "an event stream"
    } else {
        return Ok(());
    };
    Err(Kind::STREAM.because(format!("{what} cannot be replicated")))
}

/// What the caller asks of Quorate rather than of the server.
fn wishes(headers: &HeaderMap) -> Result<Ask, Problem> {
    fn wish<T>(
        headers: &HeaderMap,
        name: &'static str,
        expected: &str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        let malformed = || Kind::MALFORMED.because(format!("{name} must be {expected}"));
        let parse = |value: &HeaderValue| value.to_str().ok().and_then(parse).ok_or_else(malformed);
        headers.get(name).map(parse).transpose()
    }
    // A longer time is as good as none, and could overflow a clock.
    let cap = |time: Duration| time.min(Duration::from_secs(24 * 3600));
    let time = |text: &str| match text.parse() {
        Ok(milliseconds) => Some(Duration::from_millis(milliseconds)),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let share = |text: &str| text.parse().ok().filter(|it| (0.0..=1.0).contains(it));
    Ok(Ask {
        deadline: wish(headers, "grpc-timeout", "such as 5S", grpc::timeout)?.map(cap),
        timely_within: wish(headers, "quorate-deadline", "such as 150ms", time)?.map(cap),
        timely_probability: wish(headers, "quorate-probability", "from 0 to 1", share)?,
        ..Ask::default()
    })
}

async fn read_body(
    upstream: &dyn Upstream,
    room: &mut Room,
    mut body: Incoming,
    is_grpc: bool,
) -> Result<(Vec<u8>, HeaderMap), Problem> {
    let too_large = || Kind::TOO_LARGE.because("the request's body is over 64 MiB");
    let stream = || Kind::STREAM.because("streaming gRPC cannot be replicated, only unary calls");
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    let (mut data, mut trailers) = (Vec::new(), HeaderMap::new());
    while !body.is_end_stream() {
        let is_due = is_grpc && grpc::first(&data).is_some();
        let frame = match timeout(if is_due { UNARY_END } else { STALL }, body.frame()).await {
            Ok(Some(Ok(frame))) => frame,
            Ok(None) => break,
            Ok(Some(Err(error))) => return Err(Kind::MALFORMED.because(error.to_string())),
            Err(_) if is_due => return Err(stream()),
            Err(_) => return Err(Kind::STALLED.because("the request's body stopped arriving")),
        };
        let chunk: Bytes = frame.into_data().unwrap_or_else(|frame| {
            trailers = frame.into_trailers().unwrap_or_default();
            Bytes::new()
        });
        if data.len() + chunk.len() > MAX_BODY_BYTES {
            return Err(too_large());
        }
        if !room.grow_to(data.len() + chunk.len(), upstream) {
            return Err(Kind::UNAVAILABLE.because("the gateway has no room for the request"));
        }
        data.extend_from_slice(&chunk);
        if is_grpc && grpc::first(&data).is_some_and(|first| !first.is_alone) {
            return Err(stream());
        }
    }
    Ok((data, trailers))
}

/// One caller's key is not another's, or a guess would fetch a stranger's reply.
fn key(request: &Message) -> Option<Key> {
    let hash = |parts: [&[u8]; 2]| {
        let mut hasher = blake3::Hasher::new();
        hasher.update(parts[0]).update(b"\n").update(parts[1]);
        hasher.finalize().into()
    };
    let key = request.header("idempotency-key")?;
    let unquoted = key.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\""));
    let key = unquoted.unwrap_or(key);
    (!key.is_empty()).then(|| Key {
        name: hash([request.header("authorization").unwrap_or_default(), key]),
        fingerprint: hash([request.start.as_bytes(), request.body]),
        is_brief: false,
    })
}
