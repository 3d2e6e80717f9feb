//! A real backend, before an ORB that misbehaves on demand.

use tokio::net::TcpListener;

use super::*;
use crate::Stamp;

type Heard = Arc<Mutex<Vec<(RequestHead, Body)>>>;

/// Its keys are `PORT-n`, and the key in a request may say how to treat it.
fn answer(port: u16, heard: &[(RequestHead, Body)]) -> Option<Vec<u8>> {
    let (head, arguments) = heard.last().unwrap();
    let count = heard
        .iter()
        .filter(|it| (&it.0.key, &it.0.operation) == (&head.key, &head.operation))
        .count();
    let (mut status, mut out) = (Status::Result, Writer::new(2, false));
    match (&head.key[..], &*head.operation) {
        (b"drops", _) => return None,
        (b"closes", _) if count < 3 => return Some(Kind::CloseConnection.alone(2)),
        (b"forwards" | b"loops" | b"leaves", _) => {
            status = Status::Forward;
            let key = if head.key == b"loops" { "loops" } else { "K" };
            reference(if head.key == b"leaves" { 9 } else { port }, key.as_bytes()).write(&mut out);
        }
        (b"late", _) if count < 3 => {
            (status, out.bytes, out.is_little) = (
                Status::SystemException,
                giop::system_exception("OBJECT_NOT_EXIST", Completed::No).bytes.into(),
                true,
            )
        }
        (_, "_non_existent") => {
            out.octet(heard.iter().any(|it| it.0.operation == "destroy").into())
        }
        (_, "part") => match Ior::read(&mut arguments.reader()).unwrap() {
            near if near.profiles.is_empty() => {
                reference(port, format!("{port}-{count}").as_bytes()).write(&mut out)
            }
            near => near.write(&mut out),
        },
        (_, "size") => out.long(5),
        (_, "get_state" | "get_update") => out.octets(b"\n\nstate"),
        (_, "dump") => {
            out.unsigned(8, 5);
            out.string("five");
        }
        _ => {}
    }
    let contexts = vec![Tagged { tag: 77, data: port.to_be_bytes().into() }];
    Some(ReplyHead { id: head.id, status, contexts }.with_opaque(2, &out.into_body()))
}

struct Copy {
    backend: Box<dyn Backend>,
    heard: Heard,
    port: u16,
}

impl Copy {
    async fn start(options: &Options, hooks: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, heard) = (listener.local_addr().unwrap(), Heard::default());
        let log = heard.clone();
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let (mut inbox, log) = (Inbox::default(), log.clone());
                tokio::spawn(async move {
                    while inbox.fill(&mut stream).await {
                        let Some(message) = inbox.take(1 << 20).unwrap() else { continue };
                        log.lock().unwrap().push(RequestHead::split(&message.body).unwrap());
                        let Some(reply) = answer(address.port(), &log.lock().unwrap()) else {
                            return;
                        };
                        stream.write_all(&reply).await.unwrap();
                    }
                });
            }
        });
        let site = Site { service: "s".into(), ..Site::at(address) };
        let backend =
            Arc::new(Iiop::new(options)).connect(site.into(), serde_json::from_str(hooks).unwrap());
        Self { backend: backend.await.unwrap(), heard, port: address.port() }
    }

    async fn run(&self, seed: u8, request: Request) -> Reply {
        let stamp = Stamp { position: 1, seed: [seed; 32], ..Stamp::default() };
        Reply::decode(&self.backend.execute(stamp, request.encode()).await.unwrap().reply).unwrap()
    }

    async fn make_part(&self, seed: u8) -> Vec<u8> {
        let reply = self.run(seed, part(&Ior::default())).await;
        Ior::read(&mut reply.body.reader()).unwrap().hosted().unwrap().1
    }

    /// The copy's own key for it.
    async fn reach(&self, key: &[u8]) -> Option<String> {
        let is_there = self.run(0, call(key, "size")).await.raised().is_none();
        is_there.then(|| {
            String::from_utf8(self.heard.lock().unwrap().last().unwrap().0.key.clone()).unwrap()
        })
    }
}

fn call(key: &[u8], operation: &str) -> Request {
    Request { minor: 2, key: key.into(), operation: operation.into(), ..Request::default() }
}

fn part(near: &Ior) -> Request {
    Request { body: body(2, true, |it| near.write(it)), ..call(b"K", "part") }
}

#[tokio::test]
async fn copies_give_equal_replies_for_objects_with_different_keys() {
    let options =
        options(r#"{"compares": true, "operations": [{"match": "destroy", "destroys": true}]}"#);
    let (a, b) = (Copy::start(&options, "{}").await, Copy::start(&options, "{}").await);
    let read = a.run(1, Request { reads_only: true, ..part(&Ior::default()) }).await;
    assert!(read.wants_write);
    assert_eq!(a.run(2, part(&Ior::default())).await, b.run(2, part(&Ior::default())).await);
    let key = a.make_part(3).await;
    assert_eq!(key, b.make_part(3).await);
    assert_eq!(
        [a.reach(&key).await, b.reach(&key).await],
        [format!("{}-3", a.port), format!("{}-2", b.port)].map(Some)
    );

    let neutral = Ior::neutral("IDL:Part:1.0".into(), "s", key.clone());
    let echoed = a.run(4, Request { reads_only: true, ..part(&neutral) }).await;
    assert_eq!(Ior::read(&mut echoed.body.reader()), Ok(neutral));
    let given = Ior::read(&mut a.heard.lock().unwrap().last().unwrap().1.reader());
    assert_eq!(given, Ok(reference(a.port, format!("{}-3", a.port).as_bytes())));
    a.run(5, call(&key, "destroy")).await;
    assert_eq!(a.reach(&key).await, None);
}

#[tokio::test]
async fn the_map_travels_with_the_state_and_its_deltas_without_what_is_transient() {
    let hooks = r#"{"get": "K/get_state", "set": "K/set_state", "get_delta": "K/get_update", "set_delta": "K/set_update"}"#;
    let options = options(r#"{"operations": [{"match": "destroy", "destroys": true}]}"#);
    let (a, b, iiop) = (
        Copy::start(&options, hooks).await,
        Copy::start(&options, hooks).await,
        Iiop::new(&options),
    );
    let (old, stale) = (a.make_part(1).await, b.make_part(9).await);
    let image = a.backend.save().await.unwrap().await.unwrap();
    let text = format!(
        "quorate objects 1\nobject {} {}\n\n\n\nstate",
        old.escape_ascii(),
        hex::encode(format!("{}-1", a.port))
    );
    assert_eq!(image, text);
    assert_eq!(old, b"quorate/1b6f4c6e007b1f98d4ca3ec2ea3b657c/IDL:Part:1.0");
    assert_eq!(iiop.import(iiop.export(image.clone()).unwrap()).unwrap(), image);
    let bare = iiop.import("\n\nstate".into()).unwrap();
    assert_ne!(iiop.image_digest(&bare), iiop.image_digest(&image));
    assert_eq!(iiop.export(bare).unwrap(), "\n\nstate");

    b.backend.load(image).await.unwrap();
    assert_eq!(b.heard.lock().unwrap().last().unwrap().1.reader().octets(), Ok(&b"\n\nstate"[..]));
    assert_eq!([b.reach(&old).await, b.reach(&stale).await], [Some(format!("{}-1", a.port)), None]);
    let new = a.make_part(2).await;
    a.run(3, call(&old, "destroy")).await;
    let delta = a.backend.hook("K/get_update", Bytes::new()).await.unwrap();
    b.backend.hook("K/set_update", delta).await.unwrap();
    assert_eq!([b.reach(&old).await, b.reach(&new).await], [None, Some(format!("{}-2", a.port))]);
    assert_eq!(a.run(4, call(b"alias", "set_state")).await.raised().unwrap(), "NO_PERMISSION");

    let c = Copy::start(&Options { transient: vec!["Part".into()], ..options }, hooks).await;
    let brief = c.make_part(1).await;
    assert_eq!(iiop.export(c.backend.save().await.unwrap().await.unwrap()).unwrap(), "\n\nstate");
    assert!(
        !c.backend.settle(Stamp::default(), false).await.unwrap()
            && c.reach(&brief).await.is_some()
    );
    assert!(
        c.backend.settle(Stamp::default(), true).await.unwrap() && c.reach(&brief).await.is_none()
    );
}

#[tokio::test]
async fn state_of_any_type_goes_from_one_named_operation_to_another() {
    let copy = Copy::start(&voting(), r#"{"get": "K/dump", "set": "K/undump"}"#).await;
    copy.backend.load(copy.backend.save().await.unwrap().await.unwrap()).await.unwrap();
    let (head, given) = copy.heard.lock().unwrap().pop().unwrap();
    assert_eq!(
        (&*head.operation, &given.bytes[..]),
        ("undump", &b"\x05\0\0\0\0\0\0\0\x05\0\0\0five\0"[..])
    );
}

#[tokio::test]
async fn a_copy_is_asked_again_only_when_it_promises_that_it_has_run_nothing() {
    let copy = Copy::start(&voting(), "{}").await;
    for (key, raised, sends) in [
        ("late", None, 3),
        ("closes", None, 3),
        ("forwards", None, 2),
        ("loops", Some("TRANSIENT"), 8),
        ("drops", Some("COMM_FAILURE"), 1),
    ] {
        copy.heard.lock().unwrap().clear();
        let reply = copy.run(1, call(key.as_bytes(), "destroy")).await;
        assert_eq!(
            (reply.raised().as_deref(), copy.heard.lock().unwrap().len()),
            (raised, sends),
            "{key}"
        );
    }
    let reply = copy.run(1, call(b"leaves", "destroy")).await;
    assert_eq!(
        (reply.status, Ior::read(&mut reply.body.reader())),
        (Status::Forward, Ok(reference(9, b"K")))
    );
    assert_eq!(copy.run(1, call(b"K", "times")).await, Reply::exception("MARSHAL", Completed::Yes));
}

#[tokio::test]
async fn only_a_copys_own_address_and_the_one_that_it_publishes_make_a_reference_its_own() {
    let copy = Copy::start(&options(r#"{"published": "127.0.0.1:2809"}"#), "{}").await;
    for (host, port, is_own) in [
        ("localhost", copy.port, true),
        ("127.0.0.1", 2809, true),
        ("other.example", 2809, false),
        ("other.example", copy.port, false),
    ] {
        let reply = copy.run(1, part(&at(host, port))).await;
        assert_eq!(
            Ior::read(&mut reply.body.reader()).unwrap().hosted().is_some(),
            is_own,
            "{host}"
        );
    }
}

#[tokio::test]
async fn an_object_that_is_gone_fails_the_probe_unless_a_write_may_have_destroyed_it() {
    let options = options(r#"{"objects": {"mortal": {}}}"#);
    for reads_only in [true, false] {
        let copy = Copy::start(&options, "{}").await;
        copy.backend.probe().unwrap().await.unwrap();
        copy.run(1, Request { reads_only, ..call(b"mortal", "destroy") }).await;
        for _ in 0..2 {
            assert_eq!(copy.backend.probe().unwrap().await.is_err(), reads_only);
        }
    }
}
