//! CORBA: what a client sends, the values inside that, what a node says a copy replied, and IDL.

use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use quorate_idl::{Schema, Source};
use quorate_wire::{
    Answer, Ask, BoxFuture, Failure, Protocol, Session, SessionId, Upstream, Vantage,
    iiop::{Directory, Group, Idl, Iiop, Options},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use crate::{Decoder, Target, Verdict};

pub(crate) const TARGET: Target = Target {
    name: "corba",
    decoders: &[
        Decoder { name: "giop", check: giop, samples: conversations },
        Decoder { name: "cdr", check: cdr, samples: arguments },
        Decoder { name: "reply", check: reply, samples: replies },
        Decoder { name: "idl", check: idl, samples: sources },
    ],
};

const IDL: &str = r#"
#pragma prefix "quorate.test"
#define SIDE(n) (n + 1)
#if SIDE(1) > 1 && !defined(NONE)
module M {
  const short TWO = SIDE(1) * 4 >> 2;
  enum Colour { red, green };
  union Choice switch (short) { case -1: case TWO: double real; default: wstring text; };
  struct Tree;
  typedef sequence<Tree, 9> Forest;
  struct Tree { octet mark; Forest children; Colour colours[TWO]; Choice choice; };
  exception Late { long long at; Object witness; };
  interface Base { readonly attribute fixed<5, 2> price; };
  interface Thing : Base {
    any pass(inout any value, inout Tree tree, inout Object near) raises (Late);
    oneway void note(in wchar letter, in CORBA::TypeCode type);
  };
  valuetype Money { public long cents; };
};
#endif
"#;
const OPERATION: &[u8] = b"pass";
/// Between a stored request's operation and its body, if it has no contexts.
const STORED_GAP: usize = 7;
const MESSAGE_ERROR: u8 = 6;

fn compile(text: &str) -> Option<Schema> {
    let source = Source { name: "fuzzed.idl".into(), text: text.into() };
    let included = Source { name: "included.idl".into(), text: IDL.into() };
    let mut find =
        |it: quorate_idl::Include| Ok((it.path == "included.idl").then(|| included.clone()));
    quorate_idl::compile(&[source], &[], &mut find).ok()
}

static TYPED: LazyLock<Arc<Iiop>> = LazyLock::new(|| {
    let (idl, masks) = (compile(IDL).map(Idl::new), vec!["Tree.mark".into(), "Colour".into()]);
    Arc::new(Iiop::new(&Options { idl, masks, compares: true, ..Options::default() }))
});

struct Copies {
    asked: Mutex<Vec<Bytes>>,
    reply: Bytes,
}

impl Upstream for Copies {
    fn ask(&self, ask: Ask) -> BoxFuture<'_, Result<Answer, Failure>> {
        self.asked.lock().expect("nothing has panicked").push(ask.request);
        Box::pin(async { Ok(Answer { reply: self.reply.clone(), remarks: Vec::new() }) })
    }

    fn open_session(&self) -> Session {
        Session { id: SessionId::default(), notices: None }
    }

    fn reserve(&self, _: usize) -> Option<Box<dyn Send + Sync>> {
        Some(Box::new(()))
    }

    fn callee(&self) -> Option<&str> {
        None
    }

    fn vantage(&self) -> Option<Vantage> {
        let groups = [("s".into(), Group::new(2, &["gw:2".into()], Some("127.0.0.1:1")))].into();
        let directory = Arc::new(Directory { cluster: "c".into(), groups });
        Some(Vantage::Gateway { service: "s".into(), directory })
    }
}

/// What a front passes on, and the kinds of the messages that it sends, which must all be whole.
fn converse(iiop: Arc<Iiop>, sent: &[u8], reply: &[u8]) -> (Vec<Bytes>, Vec<u8>) {
    let copies = Arc::new(Copies { asked: Mutex::default(), reply: Bytes::copy_from_slice(reply) });
    let ((mut near, far), mut heard) = (duplex(usize::MAX), Vec::new());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    let talked = runtime.expect("a runtime starts").block_on(async {
        near.write_all(sent).await?;
        near.shutdown().await?;
        iiop.serve(Box::new(far), copies.clone()).await;
        near.read_to_end(&mut heard).await
    });
    talked.expect("memory does not fail");
    let (mut rest, mut kinds) = (&heard[..], Vec::new());
    while let [b'G', b'I', b'O', b'P', 1, 0..=2, flags, kind, a, b, c, d, more @ ..] = rest {
        let length =
            if flags & 1 == 1 { u32::from_le_bytes } else { u32::from_be_bytes }([*a, *b, *c, *d]);
        kinds.push(*kind);
        rest = &more[length as usize..];
    }
    assert!(rest.is_empty(), "the front has sent something that is not GIOP");
    let asked = copies.asked.lock().expect("nothing has panicked").clone();
    (asked, kinds)
}

fn giop(input: &[u8]) -> Option<Verdict> {
    let untyped = Arc::new(Iiop::new(&Options::default()));
    let is_refused = [TYPED.clone(), untyped].map(|iiop| {
        let (asked, kinds) = converse(iiop.clone(), input, &replies()[0]);
        assert!(asked.iter().all(|request| iiop.describe(request) != "a malformed request"));
        kinds.contains(&MESSAGE_ERROR)
    });
    assert_eq!(is_refused[0], is_refused[1], "framing does not depend on the IDL");
    Some(Verdict::of(!is_refused[0]))
}

/// The first byte gives the version and the byte order.
fn canonical(input: &[u8]) -> Option<Bytes> {
    let (form, values) = input.split_first()?;
    let (asked, kinds) =
        converse(TYPED.clone(), &request(form >> 1 & 3, form & 1 == 1, values), &[]);
    assert_eq!(kinds.len(), 1, "a request has one answer");
    let stored = asked.first()?;
    let start = stored.windows(OPERATION.len()).position(|it| it == OPERATION)?;
    Some(stored.slice(start + OPERATION.len() + STORED_GAP..))
}

fn cdr(input: &[u8]) -> Option<Verdict> {
    let Some(once) = canonical(input) else { return Some(Verdict::Refused) };
    let twice = canonical(&[&[5], &once[..]].concat());
    assert_eq!(Some(once), twice, "what is canonical stays as it is");
    Some(Verdict::Accepted)
}

fn reply(input: &[u8]) -> Option<Verdict> {
    let stored = Bytes::copy_from_slice(input);
    let (_, kinds) = converse(TYPED.clone(), &request(2, true, &arguments()[0][1..]), input);
    assert!(!kinds.is_empty(), "the client is left waiting");
    let fields = TYPED.fields(&Bytes::new(), &stored, 5);
    assert!(fields.len() <= 5);
    assert_ne!(TYPED.digest(&stored), TYPED.digest(&[b"\0", input].concat().into()));
    Some(Verdict::of(fields.len() > 2))
}

fn idl(input: &[u8]) -> Option<Verdict> {
    let Some(schema) = compile(&String::from_utf8_lossy(input)) else {
        return Some(Verdict::Refused);
    };
    let idl = Idl::try_from(String::from(Idl::new(schema))).expect("what was packed unpacks");
    let iiop = Arc::new(Iiop::new(&Options { idl: Some(idl), ..Options::default() }));
    let (_, kinds) = converse(iiop, &request(2, true, &arguments()[0][1..]), &replies()[0]);
    assert!(!kinds.is_empty(), "the client is left waiting");
    Some(Verdict::Accepted)
}

fn frame(minor: u8, flags: u8, kind: u8, rest: &[u8]) -> Vec<u8> {
    let length =
        if flags & 1 == 1 { u32::to_le_bytes } else { u32::to_be_bytes }(rest.len() as u32);
    [b"GIOP\x01", &[minor, flags, kind][..], &length, rest].concat()
}

/// Of `pass`. In each version its values begin at a multiple of 8.
fn request(minor: u8, is_little: bool, values: &[u8]) -> Vec<u8> {
    let long = |it: u32| if is_little { it.to_le_bytes() } else { it.to_be_bytes() };
    let name = [&long(5)[..], OPERATION, b"\0???"].concat();
    let head = match minor {
        2 => [&long(1)[..], b"\x03???\0\0??", &long(8), b"KKKKKKKK", &name, &long(0), b"????"]
            .concat(),
        _ => [&long(0)[..], &long(1), b"\x01???", &long(4), b"KKKK", &name, &long(0)].concat(),
    };
    frame(minor, is_little.into(), 0, &[&head, values].concat())
}

/// Little-endian CDR, which is enough to write the samples.
#[derive(Default)]
struct Values(Vec<u8>);

impl Values {
    fn long(mut self, value: u32) -> Self {
        self.0.resize(self.0.len().next_multiple_of(4), b'?');
        self.bytes(&value.to_le_bytes())
    }

    fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    fn counted(self, bytes: &[u8]) -> Self {
        self.long(bytes.len() as u32).bytes(bytes)
    }

    fn nested(self, fill: impl FnOnce(Self) -> Self) -> Self {
        self.counted(&fill(Self(vec![1])).0)
    }

    fn reference(self, port: u8) -> Self {
        let profile = |it: Self| {
            it.bytes(&[1, 2]).counted(b"127.0.0.1\0").bytes(&[port, 0]).counted(b"K").long(0)
        };
        self.counted(b"IDL:T:1.0\0").long(1).long(0).nested(profile)
    }
}

fn arguments() -> Vec<Vec<u8>> {
    let named = |it: Values| it.counted(b"i\0").counted(b"n\0");
    let list = |it: Values| it.long(u32::MAX).long(56_u32.wrapping_neg()).long(0);
    let recursive = |it| named(it).long(1).counted(b"m\0").long(19).nested(list);
    let union =
        |it| named(it).long(3).long(0).long(1).long(0).counted(b"m\0").long(14).nested(named);
    let start = Values::default;
    let anys = [
        start().long(18).long(0).counted(b"text\0"),
        start().long(15).nested(recursive).long(1).long(0),
        start().long(16).nested(union).long(7).reference(1),
        start()
            .long(11)
            .long(20)
            .nested(|it| it.long(21).nested(|it| named(it).long(8)).long(2))
            .bytes(&[1, 0]),
        start().long(12).long(17).nested(|it| named(it).long(1).counted(b"e\0")),
    ];
    let tree =
        |it: Values| it.bytes(&[7]).long(0).long(0).long(1).bytes(&[0, 0]).counted(b"\xFF\xFEa\0");
    anys.into_iter().map(|any| [vec![5], tree(any).reference(2).0].concat()).collect()
}

fn conversations() -> Vec<Vec<u8>> {
    let values = &arguments()[0][1..];
    let [old, middle, new] = [0, 1, 2].map(|minor| request(minor, true, values));
    let contexts = Values::default().long(3).long(1).nested(|it| it.long(1).long(0x0001_0109));
    let contexts =
        contexts.long(12).nested(|it| it.long(2)).long(13).nested(|it| it.counted(b"c\0").long(1));
    let locate = Values::default().long(2).bytes(&[2, 0]).long(0).reference(1);
    vec![
        [
            old.clone(),
            frame(0, 1, 2, &[1, 0, 0, 0]),
            frame(0, 1, 0, &[&contexts.0, &old[16..]].concat()),
        ]
        .concat(),
        [frame(1, 3, 0, &middle[12..60]), frame(1, 1, 7, &middle[60..])].concat(),
        [frame(2, 3, 0, &new[12..40]), frame(2, 1, 7, &[&new[12..16], &new[40..]].concat())]
            .concat(),
        [frame(2, 1, 3, &locate.0), request(2, false, &[]), frame(2, 1, 5, &[])].concat(),
    ]
}

fn replies() -> Vec<Vec<u8>> {
    let stored = |status: u8, body: &[u8]| {
        let operation = [b"\x01\x1cIDL:quorate.test/M/Thing:1.0\x04", OPERATION].concat();
        [&[1, status], &operation[..], b"\0\0\x02\x01\0\0", body].concat()
    };
    let late =
        Values::default().counted(b"IDL:quorate.test/M/Late:1.0\0").bytes(&[9; 8]).reference(0);
    let results = arguments()
        .into_iter()
        .map(|it| stored(0, &[&[3, 0, 0, 0, 1, 2, 3, 4], &it[1..]].concat()));
    results
        .chain([
            stored(1, &late.0),
            stored(2, &Values::default().counted(b"E\0").long(1).long(2).0),
        ])
        .collect()
}

fn sources() -> Vec<Vec<u8>> {
    let includer =
        "#include \"included.idl\"\ninterface A; typedef A B; interface A : ::M::Base {};";
    vec![IDL.into(), includer.into()]
}
