//! A small server that knows nothing of replication. The nodes run it by starting this test binary.

use std::{
    env, fs,
    hash::{BuildHasher, RandomState},
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    path::PathBuf,
    process,
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use crate::harness::DEADLINE;

pub(super) struct Reply {
    pub(super) status: u16,
    head: Vec<String>,
    pub(super) body: Vec<u8>,
}

impl Reply {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        header(&self.head, name)
    }

    pub(super) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub(super) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or(Value::Null)
    }
}

fn header<'a>(head: &'a [String], name: &str) -> Option<&'a str> {
    let mut fields = head.iter().filter_map(|line| line.split_once(':'));
    fields.find(|field| field.0.eq_ignore_ascii_case(name)).map(|field| field.1.trim())
}

pub(super) fn read_message(reader: &mut impl BufRead) -> io::Result<(Vec<String>, Vec<u8>)> {
    let lines =
        reader.by_ref().lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    let head = lines.collect::<io::Result<Vec<_>>>()?;
    let mut body = vec![0; header(&head, "content-length").map_or(0, |it| it.parse().unwrap())];
    reader.read_exact(&mut body)?;
    if head.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok((head, body)) }
}

/// `line` is `METHOD PATH`, and may go on with headers, each on a line of its own.
pub(super) fn exchange(address: &str, line: &str, body: &[u8]) -> io::Result<Reply> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(DEADLINE))?;
    exchange_over(stream, line, body)
}

pub(super) fn exchange_over(
    mut stream: impl Read + Write,
    line: &str,
    body: &[u8],
) -> io::Result<Reply> {
    let (line, headers) = line.split_once('\n').unwrap_or((line, "Accept: */*"));
    let (headers, length) = (headers.replace('\n', "\r\n"), body.len());
    let head =
        format!("{line} HTTP/1.1\r\nHost: test\r\n{headers}\r\nContent-Length: {length}\r\n\r\n");
    stream.write_all(&[head.as_bytes(), body].concat())?;
    let (head, body) = read_message(&mut BufReader::new(stream))?;
    Ok(Reply { status: head[0][9..12].parse().unwrap(), head, body })
}

#[derive(Default)]
struct State {
    count: u64,
    /// The last number that was drawn.
    drawn: u64,
    padding: String,
    /// The rest is not part of what is saved.
    saved: u64,
    reads: u64,
    deltas: u64,
    leads: bool,
}

static LAGS: AtomicBool = AtomicBool::new(false);
static STATE: Mutex<Option<State>> = Mutex::new(None);

fn with<T>(work: impl FnOnce(&mut State) -> T) -> T {
    let mut state: MutexGuard<'_, _> = STATE.lock().unwrap();
    work(state.get_or_insert_default())
}

fn random() -> u64 {
    RandomState::new().hash_one(0) >> 12
}

fn count_file() -> PathBuf {
    PathBuf::from(env::var("DIR").unwrap()).join("count")
}

/// Only the one copy that can delete the file dies.
fn step(name: &str) {
    if fs::remove_file(format!("die-{name}")).is_ok() {
        process::exit(9);
    }
}

#[test]
#[ignore = "it is the server that the other tests host"]
fn serve() {
    let Ok(mode) = env::var("MODE") else { return };
    let address = format!("127.0.0.1:{}", env::var("PORT").unwrap());
    println!("serving in the mode {mode}");
    assert_ne!(mode, "broken", "it cannot start");
    with(|state| {
        state.count = fs::read_to_string(count_file()).map_or(0, |it| it.parse().unwrap())
    });
    if mode == "udp" {
        let (socket, mut datagram) = (UdpSocket::bind(&address).unwrap(), [0; 64]);
        while let Ok(length) = socket.recv(&mut datagram) {
            if &datagram[..length] == b"poison" {
                // The next ones are handed over meanwhile.
                thread::sleep(Duration::from_millis(50));
                process::exit(5);
            }
            println!("heard {}", String::from_utf8_lossy(&datagram[..length]));
        }
    }
    for stream in TcpListener::bind(address).unwrap().incoming().flatten() {
        let mode = mode.clone();
        stream.set_nodelay(true).unwrap();
        thread::spawn(move || {
            if mode == "lines" { speak_lines(&stream) } else { speak_http(&stream, &mode) }
        });
    }
}

/// Each reply has the connection's own count, and everyone's.
fn speak_lines(mut stream: &TcpStream) -> io::Result<()> {
    for (own, line) in (1..).zip(BufReader::new(stream).lines()) {
        let line = line?;
        let all = with(|state| {
            state.count += 1;
            state.count
        });
        stream.write_all(format!("{line} {own} {all}\n").as_bytes())?;
    }
    Ok(())
}

fn speak_http(mut stream: &TcpStream, mode: &str) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let (head, body) = read_message(&mut reader)?;
        let line = head[0].rsplit_once(' ').unwrap().0;
        let (extra, body) = match line {
            "POST /echo" => (String::new(), body),
            "POST /checkpoint" => ("Quorate-Snapshot: now\r\n".into(), b"{}".to_vec()),
            _ => {
                let reply = hook(line, &body).unwrap_or_else(|| route(line, &head, &body, mode));
                ("Content-Type: application/json\r\n".into(), reply.to_string().into_bytes())
            }
        };
        let head = format!("HTTP/1.1 200 OK\r\n{extra}Content-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.as_bytes(), &body].concat())?;
        match line {
            "POST /add" => step("after-the-reply"),
            "GET /state" | "GET /delta" => step("after-saving"),
            _ => {}
        }
    }
}

fn hook(line: &str, body: &[u8]) -> Option<Value> {
    let given: Value = serde_json::from_slice(body).unwrap_or_default();
    let number = |name| given[name].as_u64().unwrap();
    with(|state| {
        match line {
            "GET /state" | "GET /delta" => {
                step("before-saving");
                if state.padding == "fatal to save" {
                    process::exit(4);
                }
                let added = state.count - std::mem::replace(&mut state.saved, state.count);
                return Some(match line {
                    "GET /delta" => json!({ "added": added, "drawn": state.drawn }),
                    _ => {
                        json!({ "count": state.count, "drawn": state.drawn, "padding": state.padding })
                    }
                });
            }
            "PUT /state" => {
                (state.count, state.drawn) = (number("count"), number("drawn"));
                state.padding = given["padding"].as_str().unwrap_or_default().into();
            }
            "PUT /delta" => {
                (state.count, state.drawn) = (state.count + number("added"), number("drawn"));
                state.deltas += 1;
            }
            "POST /lead" | "POST /follow" => state.leads = line == "POST /lead",
            _ => return None,
        }
        Some(json!({}))
    })
}

fn call(callee: &str, line: &str) -> Value {
    let address = env::var(format!("QUORATE_CALL_{}", callee.to_uppercase())).unwrap();
    let reply = exchange(&address, line, b"").unwrap();
    if reply.status == 200 { reply.json() } else { json!({ "failed": reply.status }) }
}

fn add(mode: &str) -> Value {
    step("before-adding");
    let next =
        mode.split(' ').find_map(|word| word.strip_prefix("next=")).map(|it| call(it, "POST /add"));
    let reply = with(|state| {
        let before = state.drawn;
        state.count += 1;
        state.drawn = if mode.contains("random") { random() } else { 0 };
        if mode == "folder" {
            fs::write(count_file(), state.count.to_string()).unwrap();
        }
        json!({ "count": state.count, "before": before, "drawn": state.drawn, "next": next })
    });
    step("after-adding");
    reply
}

fn route(line: &str, head: &[String], body: &[u8], mode: &str) -> Value {
    let (route, argument) = line.split_once('?').unwrap_or((line, ""));
    let stamp = |name| header(head, name);
    if LAGS.load(Ordering::SeqCst) {
        thread::sleep(Duration::from_millis(600));
    }
    match route {
        "POST /add" => add(mode),
        "GET /count" => with(|state| {
            state.reads += 1;
            json!({ "count": state.count, "drawn": state.drawn, "padding": state.padding.len() })
        }),
        "GET /private" => with(
            |it| json!({ "count": it.count, "reads": it.reads, "deltas": it.deltas, "leads": it.leads }),
        ),
        "POST /pad" => with(|state| {
            state.padding = String::from_utf8_lossy(body).into();
            json!({})
        }),
        "GET /stamp" => {
            json!([stamp("quorate-time"), stamp("quorate-position"), stamp("quorate-seed")])
        }
        "GET /pid" => json!({ "pid": process::id(), "fixed": 1 }),
        "GET /file" => {
            json!(fs::read(argument).map(|_| "read").map_err(|error| error.kind().to_string()))
        }
        // Calls the services named in turn, each from within the one before.
        "POST /relay" => match argument.split_once(',') {
            Some((callee, rest)) => {
                json!([call(callee, &format!("POST /relay?{rest}")), add("")["count"]])
            }
            None => add("")["count"].clone(),
        },
        "POST /out" => call("shop", &format!("POST /{argument}")),
        "GET /work" => {
            // The sum of twelve uniform numbers is close to normal, with a deviation of 1.
            let normal = (0..12).map(|_| random() as f64 / (1_u64 << 52) as f64).sum::<f64>() - 6.0;
            thread::sleep(Duration::from_secs_f64((0.1 + 0.05 * normal).max(0.0)));
            json!({})
        }
        "GET /noise" => json!(random() % 2),
        "POST /slow" => {
            thread::sleep(Duration::from_millis(200));
            json!({})
        }
        "POST /lag" => {
            LAGS.store(true, Ordering::SeqCst);
            json!({})
        }
        "POST /die" => process::exit(3),
        _ => json!({ "unknown": line }),
    }
}
