//! What real ORBs never send or do. `crates/quorate/tests/clients/corba` has the real ones.

mod connections;
mod copies;
mod values;

use std::{sync::Mutex, time::Duration};

use tokio::{
    io::{AsyncWriteExt, DuplexStream, duplex},
    sync::{mpsc, oneshot, watch},
};

use super::{
    cdr::{Body, Tagged, Writer},
    frames::{Inbox, Kind, Message},
    giop::{Awaited, Completed, Head, ReplyHead, RequestHead, Status},
    ior::{Ior, Profile},
    *,
};
use crate::{Answer, Ask, Failure, Session, SessionId, Vantage};

const IDL: &str = r#"
    typedef long long Time;
    struct Reading { octet mark; double value; Time at; string unit; };
    struct Empty {};
    typedef sequence<Empty> Voids;
    typedef sequence<Time> Times;
    valuetype Money { public long cents; };
    exception Late { Time at; string why; };
    interface Part { void destroy(); long size(); };
    interface Other { string size(); };
    interface Thing {
        Reading echo(in Reading reading) raises (Late);
        Times times();
        any pass(in any value);
        wstring shout(in wstring text, in wchar letter);
        void count(in Voids voids);
        void pay(in Money money);
        Part part(in Object near);
        long long dump(out string name);
        void undump(in long long number, in string name);
    };
"#;

fn options(json: &str) -> Options {
    let source = quorate_idl::Source { name: "test.idl".into(), text: IDL.into() };
    let schema = quorate_idl::compile(&[source], &[], &mut |_| Ok(None)).unwrap();
    Options { idl: Some(Idl::new(schema)), ..serde_json::from_str(json).unwrap() }
}

fn voting() -> Options {
    options(r#"{"compares": true}"#)
}

fn head(id: u32, operation: &str) -> RequestHead {
    let (key, operation, contexts, principal) = ("K".into(), operation.into(), vec![], vec![]);
    RequestHead { id, awaited: Awaited::Reply, key, operation, contexts, principal }
}

fn body(minor: u8, is_little: bool, write: impl FnOnce(&mut Writer)) -> Body {
    let mut writer = Writer::new(minor, is_little);
    write(&mut writer);
    writer.into_body()
}

fn reading(writer: &mut Writer, at: u64) {
    writer.octet(7);
    writer.unsigned(8, 1.5f64.to_bits());
    writer.unsigned(8, at);
    writer.string("K");
}

fn at(host: &str, port: u16) -> Ior {
    let profile = Profile::new(host, port, "P".into(), vec![]);
    Ior { type_id: "IDL:Part:1.0".into(), profiles: vec![profile.encode()] }
}

fn reference(port: u16, key: &[u8]) -> Ior {
    let profile = Profile::new("127.0.0.1", port, key.into(), vec![ior::code_sets()]);
    Ior { type_id: "IDL:Part:1.0".into(), profiles: vec![profile.encode()] }
}

type Asked = (Ask, oneshot::Sender<Result<Reply, Failure>>);

/// Hands each request to the test.
struct Script {
    asked: mpsc::UnboundedSender<Asked>,
    draining: watch::Sender<bool>,
    vantage: Mutex<Option<Vantage>>,
}

impl Upstream for Script {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>> {
        let (answer, answered) = oneshot::channel();
        self.asked.send((ask, answer)).unwrap();
        Box::pin(async { Ok(Answer { reply: answered.await.unwrap()?.encode(), remarks: vec![] }) })
    }

    fn open_session(&self) -> Session {
        Session { id: SessionId::default(), notices: None }
    }

    fn reserve(&self, bytes: usize) -> Option<Box<dyn Send + Sync>> {
        (bytes < 1 << 20).then(|| Box::new(()) as _)
    }

    fn callee(&self) -> Option<&str> {
        None
    }

    fn vantage(&self) -> Option<Vantage> {
        self.vantage.lock().unwrap().clone()
    }

    fn draining(&self) -> Option<watch::Receiver<bool>> {
        Some(self.draining.subscribe())
    }
}

/// A client of a real front.
struct Client {
    stream: DuplexStream,
    inbox: Inbox,
    script: Arc<Script>,
    asked: mpsc::UnboundedReceiver<Asked>,
}

async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), work).await.expect("it happens")
}

impl Client {
    fn of(options: &Options) -> Self {
        let ((stream, far), (sender, asked)) = (duplex(8 << 20), mpsc::unbounded_channel());
        let script = Arc::new(Script {
            asked: sender,
            draining: Default::default(),
            vantage: Mutex::default(),
        });
        tokio::spawn(Arc::new(Iiop::new(options)).serve(Box::new(far), script.clone()));
        Self { stream, inbox: Inbox::default(), script, asked }
    }

    async fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
    }

    /// None once the front has closed the connection.
    async fn message(&mut self) -> Option<Message> {
        loop {
            let message = self.inbox.take(usize::MAX).unwrap();
            if message.is_some() || !soon(self.inbox.fill(&mut self.stream)).await {
                return message;
            }
        }
    }

    async fn reply(&mut self) -> (u32, Reply) {
        let message = self.message().await.unwrap();
        assert_eq!(message.kind, Kind::Reply);
        let (head, body) = ReplyHead::split(&message.body).unwrap();
        (head.id, Reply { contexts: head.contexts, ..Reply::new(head.status, body) })
    }

    async fn next(&mut self) -> (Request, Asked) {
        let asked = soon(self.asked.recv()).await.unwrap();
        (Request::decode(&asked.0.request).unwrap(), asked)
    }

    /// What the front passes on for this message, or the exception with which it answers itself.
    async fn stored(&mut self, message: &[u8]) -> Result<Request, String> {
        self.send(message).await;
        let passed = tokio::select! {
            asked = self.asked.recv() => asked,
            _ = self.inbox.fill(&mut self.stream) => None,
        };
        let request = passed.map(|(ask, answer)| {
            drop(answer.send(Err(Failure::NoMajority)));
            Request::decode(&ask.request).unwrap()
        });
        let raised = self.reply().await.1.raised().unwrap();
        request.ok_or(raised)
    }
}
