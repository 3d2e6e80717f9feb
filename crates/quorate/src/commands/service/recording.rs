//! The requests that `service check` runs: lines of a file, or what real clients send to one copy.

use std::{
    net::SocketAddr,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use quorate_client::files;
use quorate_wire::{
    Answer, Ask, BoxFuture, Failure as Refused, Protocol, Session, SessionId, Upstream, Vantage,
    iiop::{Directory, Group},
};
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use crate::commands::{Failure, input::Input};

/// Begins a line that holds a request in the protocol's stored format.
const RECORDED: &str = "recorded:";
pub(super) const MAX_TRAFFIC_BYTES: usize = 256 << 20;

pub(super) fn read(path: &Path, protocol: &dyn Protocol) -> Result<Vec<Bytes>, Failure> {
    let input = Input::new(Some(path.to_owned()));
    let text = files::decode_text(&input.read("requests", 2 * MAX_TRAFFIC_BYTES + (1 << 20))?);
    let text =
        text.ok_or_else(|| Failure::new(format!("{input}: it is not text in UTF-8 or UTF-16")))?;
    let lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, it)| !it.is_empty() && !it.starts_with('#'));
    let parse = |(number, line): (u64, &str)| {
        let request = match line.strip_prefix(RECORDED) {
            Some(recorded) => hex::decode(recorded).map(Bytes::from).map_err(|it| it.to_string()),
            None => protocol.sample(line),
        };
        request.map_err(|why| Failure::new(format!("{input}:{number}: {why}")))
    };
    lines.map(parse).collect()
}

pub(super) fn to_text(requests: &[Bytes], protocol: &dyn Protocol) -> String {
    let line = |request| {
        let remark = protocol.describe(request);
        format!("# {}\n{RECORDED}{}\n", remark.escape_debug(), hex::encode(request))
    };
    requests.iter().map(line).collect()
}

pub(super) type Heard = (Bytes, oneshot::Sender<Bytes>);

struct Recorder {
    heard: mpsc::Sender<Heard>,
    sessions: AtomicU64,
    vantage: Vantage,
}

/// Serves clients for as long as the tasks are kept.
pub(super) async fn listen(
    service: &str,
    address: SocketAddr,
    protocol: Arc<dyn Protocol>,
) -> Result<(JoinSet<()>, mpsc::Receiver<Heard>), Failure> {
    let listener = TcpListener::bind(address).await;
    let listener =
        listener.map_err(|error| Failure::new(format!("cannot listen on {address}: {error}")))?;
    let (heard, requests) = mpsc::channel(1);
    let groups = [(service.to_owned(), Group::new(0, &[], Some(&address.to_string())))].into();
    let directory = Arc::new(Directory { groups, ..Directory::default() });
    let vantage = Vantage::Gateway { service: service.into(), directory };
    let recorder = Arc::new(Recorder { heard, sessions: AtomicU64::new(1), vantage });
    let accept = async move {
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            while connections.try_join_next().is_some() {}
            connections.spawn(protocol.clone().serve(Box::new(stream), recorder.clone()));
        }
    };
    Ok((JoinSet::from_iter([accept]), requests))
}

impl Upstream for Recorder {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Refused>> {
        Box::pin(async move {
            let (reply, replied) = oneshot::channel();
            drop(self.heard.send((ask.request, reply)).await);
            let reply =
                replied.await.map_err(|_| Refused::Unavailable("the recording is over".into()))?;
            Ok(Answer { reply, remarks: Vec::new() })
        })
    }

    fn open_session(&self) -> Session {
        let number = self.sessions.fetch_add(1, Ordering::Relaxed);
        Session { id: SessionId { origin: 1, number }, notices: None }
    }

    fn reserve(&self, _: usize) -> Option<Box<dyn Send + Sync>> {
        Some(Box::new(()))
    }

    fn callee(&self) -> Option<&str> {
        None
    }

    fn vantage(&self) -> Option<Vantage> {
        Some(self.vantage.clone())
    }
}
