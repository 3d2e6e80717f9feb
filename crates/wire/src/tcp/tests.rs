//! A real front and backend before a server that numbers each connection's lines.

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, UdpSocket},
    sync::mpsc,
};

use super::{framing::Inbox, *};
use crate::{Answer, Failure, Session, Stamp};

const ONE: SessionId = SessionId { origin: 1, number: 1 };
const TWO: SessionId = SessionId { origin: 1, number: 2 };

fn at(time: u64) -> Stamp {
    Stamp { position: 1, time, ..Stamp::default() }
}

/// Also gives what the server has said, on all its connections.
async fn start(tcp: &Tcp) -> (Box<dyn Backend>, mpsc::UnboundedReceiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let (log, said) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut lines, mut count, log) = (BufReader::new(stream).lines(), 0, log.clone());
            tokio::spawn(async move {
                while let Some(line) =
                    lines.next_line().await.ok().flatten().filter(|it| it != "quit")
                {
                    count += 1;
                    let reply = format!("{count} {line}\n");
                    let _ = log.send(reply.clone());
                    let _ = lines.get_mut().write_all(reply.as_bytes()).await;
                }
            });
        }
    });
    let hooks = serde_json::from_str(r#"{"get": "DUMP", "set": "LOAD"}"#).unwrap();
    (Arc::new(tcp.clone()).connect(Site::at(address).into(), hooks).await.unwrap(), said)
}

async fn run(backend: &dyn Backend, time: u64, request: Request<'_>) -> String {
    let executed = backend.execute(at(time), request.encode()).await.unwrap();
    match Reply::decode(&executed.reply).unwrap() {
        Reply::Message(message) => String::from_utf8_lossy(message).into(),
        Reply::Done => "done".into(),
        Reply::Ended(_) => "ended".into(),
    }
}

struct Direct(Box<dyn Backend>);

impl Upstream for Direct {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>> {
        Box::pin(async move {
            let reply = self.0.execute(at(1), ask.request).await.unwrap().reply;
            Ok(Answer { reply, remarks: Vec::new() })
        })
    }

    fn open_session(&self) -> Session {
        Session { id: ONE, notices: None }
    }

    fn reserve(&self, _: usize) -> Option<Box<dyn Send + Sync>> {
        Some(Box::new(()))
    }

    fn callee(&self) -> Option<&str> {
        None
    }
}

#[tokio::test]
async fn a_client_is_served_in_order_and_leaves_no_session() {
    for (options, server_says, client_hears) in [
        ("{}", "1 a\n2 b\n", "1 a\n2 b\n"),
        (r#"{"stateless": true}"#, "1 a\n1 b\n", "1 a\n1 b\n"),
        (r#"{"one_way": true}"#, "1 a\n2 b\n", ""),
    ] {
        let tcp: Tcp = serde_json::from_str(options).unwrap();
        let (backend, mut said) = start(&tcp).await;
        let (upstream, (mut near, far)) = (Arc::new(Direct(backend)), tokio::io::duplex(99));
        near.write_all(b"a\nb\nunfinished").await.unwrap();
        near.shutdown().await.unwrap();
        Arc::new(tcp).serve(Box::new(far), upstream.clone()).await;
        let mut heard = String::new();
        near.read_to_string(&mut heard).await.unwrap();
        assert_eq!(heard, client_hears);
        assert_eq!(said.recv().await.unwrap() + &said.recv().await.unwrap(), server_says);
        assert!(upstream.0.settle(at(1), false).await.unwrap());
    }
}

#[tokio::test]
async fn sessions_end_by_lease_by_settling_and_when_the_server_closes() {
    let (backend, _) = start(&Tcp::default()).await;
    let (backend, lease) = (&*backend, back::LEASE.as_millis() as u64);
    assert_eq!(run(backend, 1, Request::Open(ONE, b"a")).await, "1 a");
    assert_eq!(run(backend, 1, Request::Open(TWO, b"b")).await, "1 b");
    assert_eq!(run(backend, lease, Request::Renew(ONE)).await, "done");
    let now = lease + 2;
    assert_eq!(run(backend, now, Request::Next(TWO, b"c")).await, "ended");
    assert!(!backend.settle(at(now), false).await.unwrap());
    assert_eq!(run(backend, now, Request::Next(ONE, b"d")).await, "2 d");
    assert!(backend.settle(at(now), true).await.unwrap());
    assert_eq!(run(backend, now, Request::Next(ONE, b"e")).await, "ended");
    for message in ["quit", "load x", "two\nlines"] {
        assert_eq!(run(backend, now, Request::Open(ONE, message.as_bytes())).await, "ended");
        assert!(backend.settle(at(now), false).await.unwrap());
    }
    assert_eq!(backend.save().await.unwrap().await.unwrap(), "1 DUMP");
    assert_eq!(backend.hook("LOAD", "x".into()).await.unwrap(), "1 LOAD x");
}

/// A one-way backend, whose server the test plays.
async fn one_way() -> (Box<dyn Backend>, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let tcp = Arc::new(Tcp { one_way: true, ..Tcp::default() });
    let backend = tcp
        .connect(Site::at(listener.local_addr().unwrap()).into(), Hooks::default())
        .await
        .unwrap();
    listener.accept().await.unwrap();
    (backend, listener)
}

#[tokio::test]
async fn a_one_way_message_reopens_a_connection_that_the_server_has_closed() {
    let (backend, listener) = one_way().await;
    for message in [b"a", b"b", b"c"] {
        assert_eq!(run(&*backend, 1, Request::Open(ONE, message)).await, "done");
        let (mut stream, _) = listener.accept().await.unwrap();
        assert_eq!(stream.read_u16().await.unwrap().to_be_bytes(), [message[0], b'\n']);
        stream.write_all(b"bye").await.unwrap();
    }
}

#[tokio::test]
async fn settling_fails_while_one_way_messages_may_be_unread() {
    let hasty = Stamp { patience: std::time::Duration::from_millis(20), ..at(1) };
    let (backend, listener) = one_way().await;
    run(&*backend, 1, Request::Open(ONE, b"a")).await;
    run(&*backend, 1, Request::Close(ONE)).await;
    assert!(backend.settle(hasty, false).await.is_err());
    listener.accept().await.unwrap();
    assert_eq!(backend.settle(at(1), false).await, Ok(true));
    run(&*backend, 1, Request::Open(TWO, b"b")).await;
    assert!(backend.settle(hasty, true).await.is_err());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_flood_of_datagrams_loses_none() {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let tcp = Arc::new(Tcp { datagrams: true, ..Tcp::default() });
    let backend =
        tcp.connect(Site::at(socket.local_addr().unwrap()).into(), Hooks::default()).await.unwrap();
    let sending = async {
        for number in 0..200 {
            let ask = Tcp::datagram(vec![number; 8000].into());
            backend.execute(at(1), ask.request).await.unwrap();
        }
    };
    let receiving = async {
        for number in 0..200 {
            let mut first = [0];
            socket.recv(&mut first).await.unwrap();
            assert_eq!(first, [number]);
        }
    };
    tokio::join!(sending, receiving);
}

#[tokio::test]
async fn messages_survive_any_framing_and_any_cuts() {
    use Framing::{Line, U8, U16, U16le, U32, U32le};
    let mut rng = fastrand::Rng::with_seed(1);
    for framing in [Line, U8, U16, U32, U16le, U32le] {
        let message = |_| vec![rng.u8(b' '..); rng.usize(..256)];
        let messages: Vec<Vec<u8>> = (0..50).map(message).collect();
        let stream: Vec<u8> = messages.iter().flat_map(|it| framing.wrap(it).unwrap()).collect();
        let (mut inbox, mut taken) = (Inbox::default(), Vec::new());
        for mut piece in stream.chunks(rng.usize(1..9)) {
            assert!(inbox.fill(&mut piece).await);
            taken.extend(std::iter::from_fn(|| inbox.take(framing, 255).unwrap()));
        }
        assert_eq!(taken, messages);
        inbox.fill(&mut &[0xff; 9][..]).await;
        assert!(inbox.take(framing, 8).is_err());
    }
    assert_eq!(U16le.wrap(b"a").unwrap(), b"\x01\0a");
    assert_eq!(U8.wrap(&[0; 256]), None);
}

#[test]
fn the_stored_forms_are_pinned_and_have_one_spelling() {
    let stored = b"\x01\x02\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02hi";
    assert_eq!(Request::decode(stored), Some(Request::Next(TWO, b"hi")));
    assert_eq!(Reply::decode(b"\x01\0hi"), Some(Reply::Message(b"hi")));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let stored: Bytes = (0..rng.usize(..22)).map(|_| rng.u8(..6)).collect();
        assert!(Request::decode(&stored).is_none_or(|it| it.encode() == stored));
        assert!(Reply::decode(&stored).is_none_or(|it| it.encode() == stored));
    }
}
