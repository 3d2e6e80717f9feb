use super::*;

fn said(operation: &str, status: Status, write: impl FnOnce(&mut Writer)) -> Bytes {
    let operation = Some(("IDL:Thing:1.0".into(), operation.into()));
    Reply { operation, ..Reply::new(status, body(2, true, write)) }.encode()
}

#[tokio::test]
async fn equal_values_are_stored_as_equal_bytes_whatever_the_version_order_and_padding() {
    let (mut client, wanted) = (Client::of(&voting()), body(2, true, |it| reading(it, 9)));
    for (minor, is_little, key) in
        [(0, true, "K"), (0, false, "Kxxxx"), (1, false, "K"), (2, false, "K"), (2, true, "K")]
    {
        let mut writer = Kind::Request.begin(minor, is_little);
        RequestHead { key: key.into(), ..head(1, "echo") }.write(&mut writer);
        writer.align(if minor == 2 { 8 } else { 1 });
        let start = writer.bytes.len();
        reading(&mut writer, 9);
        writer.bytes[start + 1..(start + 1).next_multiple_of(8)].fill(b'S');
        assert_eq!(client.stored(&frames::finish(writer)).await.unwrap().body, wanted);
    }
}

#[tokio::test]
async fn each_fragment_of_giop_1_1_is_aligned_by_itself_and_is_kept_so_without_idl() {
    let mut first = Kind::Request.begin(1, false);
    head(1, "echo").write(&mut first);
    first.bytes.extend(b"\x07??");
    first.bytes[6] |= 2;
    let mut second = Kind::Fragment.begin(1, false);
    [1.5f64.to_bits(), 9].into_iter().for_each(|it| second.unsigned(8, it));
    second.string("K");
    let message = [frames::finish(first), frames::finish(second)].concat();
    assert_eq!(
        Client::of(&voting()).stored(&message).await.unwrap().body,
        body(2, true, |it| reading(it, 9))
    );

    let opaque = Client::of(&Options::default()).stored(&message).await.unwrap().body;
    assert_eq!(head(1, "echo").with_opaque(1, &opaque), message);
    let moved = RequestHead { key: "Kxxxx".into(), ..head(1, "echo") }.with_opaque(2, &opaque);
    assert_eq!(
        Client::of(&voting()).stored(&moved).await.unwrap().body,
        body(2, true, |it| reading(it, 9))
    );
}

#[tokio::test]
async fn wide_text_has_one_form() {
    let mut client = Client::of(&voting());
    let counted = |text: &'static [u8], letter: &'static [u8]| {
        body(2, true, |it| {
            it.octets(text);
            it.bytes.extend(letter);
        })
    };
    let wanted = counted(b"\x03\xA9\0a", b"\x02\x20\xAC");
    let in_units = body(1, true, |it| {
        it.long(3);
        [0x3A9, 0x61, 0, 0x20AC].into_iter().for_each(|unit| it.short(unit));
    });
    for sent in [&wanted, &counted(b"\xFF\xFE\xA9\x03a\0", b"\x04\xFF\xFE\xAC\x20"), &in_units] {
        assert_eq!(
            client.stored(&head(1, "shout").with_opaque(sent.minor, sent)).await.unwrap().body,
            wanted
        );
    }
    let really_marked = counted(b"\xFE\xFF\xFF\xFE", b"\x02\xFE\xFF");
    assert_eq!(
        client.stored(&head(1, "shout").with_opaque(2, &really_marked)).await.unwrap().body,
        really_marked
    );
    assert_eq!(
        client.stored(&head(1, "shout").with_opaque(0, &in_units)).await.unwrap_err(),
        "MARSHAL"
    );
}

/// A struct of `levels` levels, each with two members of the level below. The second may point to
/// the first.
fn pairs(writer: &mut Writer, levels: u32, points: bool) {
    if levels == 0 {
        return writer.long(0);
    }
    writer.long(15);
    writer.encapsulate(|writer| {
        ["IDL:P:1.0", "P"].into_iter().for_each(|it| writer.string(it));
        writer.long(2);
        writer.string("a");
        writer.align(4);
        let first = writer.bytes.len();
        pairs(writer, levels - 1, points);
        writer.string("b");
        if points {
            writer.long(u32::MAX);
            writer.long(((writer.bytes.len() - first) as u32).wrapping_neg());
        } else {
            pairs(writer, levels - 1, points);
        }
    });
}

#[tokio::test]
async fn a_type_code_has_one_form_and_few_bytes_cannot_ask_for_much_work() {
    let mut client = Client::of(&voting());
    let mut pass =
        async |name, body: Body| client.stored(&head(1, name).with_opaque(2, &body)).await;
    let stored = pass("pass", body(2, false, |it| pairs(it, 3, true))).await.unwrap();
    assert_eq!(stored.body, body(2, true, |it| pairs(it, 3, false)));

    let longs = |longs: &[u32]| body(2, true, |it| longs.iter().for_each(|long| it.long(*long)));
    for (name, sent, raised) in [
        ("pass", body(2, true, |it| pairs(it, 60, true)), "IMP_LIMIT"),
        ("pass", body(2, true, |it| pairs(it, 200, true)), "IMP_LIMIT"),
        ("pass", longs(&[11; 200]), "IMP_LIMIT"),
        ("count", longs(&[u32::MAX]), "IMP_LIMIT"),
        ("pass", longs(&[u32::MAX, 0xFFFF_FFFC]), "MARSHAL"),
        ("pass", longs(&[19, 12, 1, 7, 0, u32::MAX]), "MARSHAL"),
        ("pass", longs(&[3, 1, 0, 0]), "MARSHAL"),
        ("pass", longs(&[29]), "NO_IMPLEMENT"),
        ("pay", longs(&[0]), "NO_IMPLEMENT"),
        ("unheard_of", longs(&[]), "BAD_OPERATION"),
        ("size", longs(&[]), "BAD_OPERATION"),
    ] {
        assert_eq!(pass(name, sent).await.unwrap_err(), raised, "{name}");
    }
    let mut lenient = Client::of(&options("{}"));
    for name in ["pay", "unheard_of", "size"] {
        let stored = lenient.stored(&head(1, name).with_opaque(2, &longs(&[5]))).await;
        assert_eq!(stored.unwrap().body, longs(&[5]));
    }
}

#[test]
fn masks_hide_what_they_name_and_no_more() {
    let late = |at| {
        said("echo", Status::UserException, |it| {
            it.string("IDL:Late:1.0");
            it.unsigned(8, at);
            it.string("why");
        })
    };
    let times = |at| {
        said("times", Status::Result, |it| {
            it.long(1);
            it.unsigned(8, at);
        })
    };
    let echo = |at| said("echo", Status::Result, |it| reading(it, at));
    for (mask, hidden) in [
        ("at", [true, true, false]),
        ("Reading.at", [true, false, false]),
        ("Time", [true, true, true]),
        ("Some::Late.at", [false, true, false]),
        ("times.return", [false, false, true]),
        ("value", [false; 3]),
    ] {
        let iiop = Iiop::new(&Options { masks: vec![mask.into()], ..voting() });
        let pairs = [[1, 2].map(echo), [1, 2].map(late), [1, 2].map(times)];
        assert_eq!(pairs.map(|[a, b]| iiop.digest(&a) == iiop.digest(&b)), hidden, "{mask}");
    }

    let iiop = Iiop::new(&Options { masks: vec!["mark".into()], ..voting() });
    let fields = iiop.fields(&Bytes::new(), &echo(9), 10);
    let shown: Vec<_> =
        fields.iter().map(|it| format!("{}: {}", it.name, it.value.escape_ascii())).collect();
    assert_eq!(
        shown,
        [
            "the outcome: result",
            "return.value (Reading.value): 1.5",
            "return.at (Reading.at): 9",
            "return.unit (Reading.unit): K"
        ]
    );
    assert_eq!(iiop.mask_for(&fields[2].name), Some(("fields", "Reading.at".into())));
    let [a, b] = [1, 2].map(|at| iiop.fields(&Bytes::new(), &echo(at), 2));
    assert!(a.len() == 2 && a[0] == b[0] && a[1] != b[1]);
}

#[test]
fn samples_are_written_in_json() {
    let iiop = Iiop::new(&voting());
    let sample =
        iiop.sample(r#"K/echo [{"mark": 7, "value": 1.5, "at": 9, "unit": "K"}]"#).unwrap();
    assert_eq!(Request::decode(&sample).unwrap().body, body(2, true, |it| reading(it, 9)));
    assert_eq!(iiop.describe(&sample), "Thing::echo");
    for (line, cause) in [
        (r#"K/echo [{"mark": 256, "value": 1.5, "at": 9, "unit": "K"}]"#, "does not fit"),
        ("K/echo", "takes 1 arguments"),
        ("K/echo 5", "JSON array"),
        ("echo", "an object key"),
    ] {
        assert!(iiop.sample(line).unwrap_err().contains(cause), "{line}");
    }
}

#[test]
fn stored_requests_and_replies_keep_their_encoding() {
    let body = Body { minor: 1, is_little: true, phase: 4, breaks: vec![1], bytes: "xy".into() };
    let contexts = vec![Tagged { tag: 9, data: "c".into() }];
    let (key, operation, principal) = ("K".into(), "op".into(), "p".into());
    let request = Request {
        minor: 1,
        code_sets: Some((2, 3)),
        session: Some(SessionId { origin: 5, number: 6 }),
        key,
        operation,
        reads_only: true,
        contexts: contexts.clone(),
        principal,
        body: body.clone(),
    };
    let stored = Bytes::from_static(
        b"\x01\x01\x01\x02\x03\x01\x05\x06\x01K\x02op\x01\x01\x09\x01c\x01p\x01\x01\x04\x01\x01xy",
    );
    assert_eq!((request.encode(), Request::decode(&stored)), (stored, Some(request)));
    let reply = Reply {
        status: Status::UserException,
        operation: Some(("I".into(), "op".into())),
        wants_write: true,
        contexts,
        body,
    };
    let stored =
        Bytes::from_static(b"\x01\x01\x01\x01I\x02op\x01\x01\x09\x01c\x01\x01\x04\x01\x01xy");
    assert_eq!((reply.encode(), Reply::decode(&stored)), (stored, Some(reply)));
    assert_eq!(
        hex::encode(&Ior::neutral(String::new(), "s", "K".into()).profiles[0].data),
        "010102000a0000003132372e302e302e31000000010000004b00000001000000004152510a00000001000000020000007300"
    );
}

#[test]
fn compiled_idl_keeps_its_encoding() {
    use quorate_idl::{Basic::*, Case, Interface, Member, Name, Schema, Type, TypeId};
    let (name, of) = (Name { id: "i".into(), simple: "s".into() }, TypeId(9));
    let members = vec![Member { name: "m".into(), of }];
    let cases = vec![Case { label: Some(7), member: members[0].clone() }];
    let mut types = vec![
        Type::String { bound: 1 },
        Type::WideString { bound: 2 },
        Type::Fixed { digits: 3, scale: 4 },
        Type::Object(name.clone()),
        Type::Struct(name.clone(), members.clone()),
        Type::Exception(name.clone(), vec![]),
        Type::Union { name: name.clone(), discriminant: of, cases },
        Type::Enum(name.clone(), vec!["e".into()]),
        Type::Sequence { element: of, bound: 5 },
        Type::Array { element: of, length: 6 },
        Type::Alias(name, of),
        Type::Unsupported("u".into()),
    ];
    let early = [Null, Void, Short, Long, UnsignedShort, UnsignedLong, Float, Double, Boolean];
    let late =
        [Char, Octet, Any, TypeCode, Principal, LongLong, UnsignedLongLong, LongDouble, WideChar];
    types.extend(early.into_iter().chain(late).map(Type::Basic));
    let operations =
        vec![Operation { name: "o".into(), inputs: members, outputs: vec![], raises: vec![of] }];
    let interfaces =
        vec![Interface { id: "i".into(), scoped_name: "n".into(), ancestors: vec![8], operations }];
    let pinned = [
        b"\x1e\x01\x01\x02\x02\x03\x03\x08\x04\x01i\x01s\x05\x01i\x01s\x01\x01m\x09\x06\x01i\x01s\0".to_vec(),
        b"\x07\x01i\x01s\x09\x01\x01\x07\x01m\x09\x08\x01i\x01s\x01\x01e".to_vec(),
        b"\x09\x09\x05\x0a\x09\x06\x0b\x01i\x01s\x09\x0c\x01u".to_vec(),
        (0..18).flat_map(|basic| [0, basic]).collect(),
        b"\x01\x01i\x01n\x01\x08\x01\x01o\x01\x01m\x09\0\x01\x09".to_vec(),
    ];
    assert_eq!(postcard::to_stdvec(&Schema { types, interfaces }).unwrap(), pinned.concat());
}
