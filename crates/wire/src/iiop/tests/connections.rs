use super::*;

fn request(id: u32, awaited: Awaited) -> Vec<u8> {
    RequestHead { awaited, ..head(id, &format!("op{id}")) }.with(2, |_| Ok(())).unwrap()
}

fn cancel(minor: u8, id: u32) -> Vec<u8> {
    let mut writer = Kind::CancelRequest.begin(minor, true);
    writer.long(id);
    frames::finish(writer)
}

/// A request of GIOP 1.2, cut after its first 24 bytes.
fn halves(id: u32) -> [Vec<u8>; 2] {
    let (whole, mut first) = (request(id, Awaited::Reply), Kind::Request.begin(2, true));
    first.bytes.extend(&whole[12..24]);
    first.bytes[6] |= 2;
    let mut second = Kind::Fragment.begin(2, true);
    second.long(id);
    second.bytes.extend(&whole[24..]);
    [first, second].map(frames::finish)
}

impl Client {
    async fn answer(&mut self, id: u32) {
        let (request, (_, answer)) = self.next().await;
        assert_eq!(request.operation, format!("op{id}"));
        tokio::task::yield_now().await;
        assert!(self.asked.is_empty(), "requests run one at a time");
        answer.send(Ok(Reply::new(Status::Result, Body::default()))).unwrap();
    }
}

#[tokio::test]
async fn requests_keep_their_order_unless_they_are_cancelled_before_their_turn() {
    let mut client = Client::of(&Options::default());
    let ([a, b], [c, d], [cancelled, _]) = (halves(4), halves(5), halves(6));
    let whole =
        [request(1, Awaited::Receipt), request(2, Awaited::Reply), request(3, Awaited::Nothing)];
    client
        .send(&[whole.concat(), a, c, cancelled, cancel(2, 2), cancel(2, 6), d, b].concat())
        .await;
    client.send(&halves(6).concat()).await;
    client.stream.shutdown().await.unwrap();
    for id in [1, 3, 5, 4, 6] {
        client.answer(id).await;
    }
    for id in [1, 5, 4, 6] {
        assert_eq!(client.reply().await.0, id);
    }
    assert_eq!(client.message().await, None);
}

#[tokio::test]
async fn a_malformed_message_gets_message_error_after_the_replies_that_are_due() {
    let changed = |at: usize, byte| {
        let mut message = request(2, Awaited::Reply);
        message[at] = byte;
        message
    };
    let endless =
        [halves(2)[0].clone(), b"GIOP\x01\x02\x03\x07\x04\0\0\0\x02\0\0\0".repeat(1 << 16)];
    for bad in [
        b"GET / HTTP/1.1".to_vec(),
        changed(4, 2),
        changed(5, 3),
        changed(7, 1),
        changed(7, 8),
        changed(11, 5),
        changed(20, 3),
        changed(24, 0xff),
        halves(2)[1].clone(),
        halves(2)[0].repeat(2),
        (2..19).flat_map(|id| halves(id)[0].clone()).collect(),
        endless.concat(),
        b"GIOP\x01\x00\x03\x00\x04\0\0\0\0\0\0\0".to_vec(),
        b"GIOP\x01\x02\x03\x00\x05\0\0\0\0\0\0\0\0".to_vec(),
    ] {
        let mut client = Client::of(&Options::default());
        client.send(&[request(1, Awaited::Reply), bad.clone()].concat()).await;
        client.answer(1).await;
        assert_eq!(client.reply().await.0, 1);
        assert_eq!(client.message().await.unwrap().kind, Kind::MessageError, "{:?}", &bad[..14]);
        assert!(client.message().await.is_none() && client.asked.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_may_not_stall_but_a_connection_may_be_idle() {
    let mut client = Client::of(&Options::default());
    tokio::time::sleep(Duration::from_secs(3600)).await;
    client.send(&[request(1, Awaited::Reply), "GIO".into()].concat()).await;
    client.answer(1).await;
    assert_eq!(client.reply().await.0, 1);
    assert_eq!(client.message().await.unwrap().kind, Kind::MessageError);
}

#[tokio::test]
async fn a_draining_front_answers_what_it_has_passed_on_and_then_runs_only_oneways() {
    let mut client = Client::of(&Options::default());
    client
        .send(
            &[request(1, Awaited::Reply), request(2, Awaited::Reply), request(3, Awaited::Nothing)]
                .concat(),
        )
        .await;
    let (_, (_, answer)) = client.next().await;
    client.script.draining.send_replace(true);
    tokio::task::yield_now().await;
    answer.send(Err(Failure::Unknown("late".into()))).unwrap();
    client.answer(3).await;
    assert_eq!(client.reply().await.1.raised().unwrap(), "TIMEOUT");
    assert_eq!(client.message().await.unwrap().kind, Kind::CloseConnection);
    client.send(&[request(4, Awaited::Reply), request(5, Awaited::Nothing)].concat()).await;
    client.answer(5).await;
    client.stream.shutdown().await.unwrap();
    assert!(client.message().await.is_none() && client.asked.is_empty());
    soon(client.script.draining.closed()).await;
}

#[tokio::test]
async fn only_a_request_that_cannot_have_run_is_said_not_to_have() {
    let mut client = Client::of(&Options::default());
    for (failure, name, completed) in [
        (Failure::Unavailable(String::new()), "TRANSIENT", Completed::No),
        (Failure::Refused(String::new()), "IMP_LIMIT", Completed::No),
        (Failure::Unknown(String::new()), "TIMEOUT", Completed::Maybe),
        (Failure::NoMajority, "INTERNAL", Completed::Maybe),
        (Failure::SetAside, "INTERNAL", Completed::Maybe),
    ] {
        client.send(&request(1, Awaited::Reply)).await;
        client.next().await.1.1.send(Err(failure)).unwrap();
        assert_eq!(client.reply().await.1, Reply::exception(name, completed));
    }
    let id = Tagged::new(13, |it| [0, 1].into_iter().for_each(|long| it.long(long)));
    client
        .send(&RequestHead { contexts: vec![id], ..head(1, "a") }.with_opaque(2, &Body::default()))
        .await;
    client.next().await.1.1.send(Err(Failure::Unavailable(String::new()))).unwrap();
    assert_eq!(client.reply().await.1, Reply::exception("TRANSIENT", Completed::Maybe));
}

#[tokio::test]
async fn code_sets_last_as_long_as_the_connection_and_other_contexts_as_the_request() {
    let mut client = Client::of(&Options::default());
    let sets = Tagged::in_order(1, false, |it| [5, 6].into_iter().for_each(|set| it.long(set)));
    let token = Tagged { tag: 15, data: "token".into() };
    let first = RequestHead { contexts: vec![sets, token.clone()], ..head(1, "a") };
    for (head, minor, code_sets, contexts) in [
        (first, 1, Some((5, 6)), vec![token]),
        (head(2, "b"), 2, Some((5, 6)), vec![]),
        (head(3, "c"), 0, None, vec![]),
    ] {
        let stored = client.stored(&head.with_opaque(minor, &Body::default())).await.unwrap();
        assert_eq!((stored.code_sets, stored.contexts), (code_sets, contexts));
    }
}

#[tokio::test]
async fn a_target_is_found_in_each_of_its_three_forms() {
    let mut client = Client::of(&options(r#"{"objects": {"K%00": {}}}"#));
    for (form, key, status) in [(0, "K\0", 1), (1, "K\0", 1), (2, "K\0", 1), (2, "L", 0)] {
        let (mut writer, target) =
            (Kind::LocateRequest.begin(2, false), reference(1, key.as_bytes()));
        writer.long(9);
        writer.short(form);
        if form > 0 {
            writer.long(0);
        }
        match form {
            0 => writer.octets(key.as_bytes()),
            1 => writer.octets(&target.profiles[0].data),
            _ => target.write(&mut writer),
        }
        client.send(&frames::finish(writer)).await;
        let reply = client.message().await.unwrap();
        assert_eq!(
            (reply.kind, &reply.body.bytes[..]),
            (Kind::LocateReply, &[9, 0, 0, 0, status, 0, 0, 0][..])
        );
    }
}

#[tokio::test]
async fn references_to_hosted_objects_are_neutral_in_the_log_and_list_the_gateways_outside() {
    let mut client =
        Client::of(&options(r#"{"operations": [{"match": "Thing::par*", "read_only": true}]}"#));
    let registered = ["127.0.0.1:1", "[2001:db8::1]:2", "gw:3"].map(String::from);
    let groups = [
        ("s", Group::new(3, &registered, Some("gw:3"))),
        ("t", Group::new(1, &["localhost:4".into()], None)),
    ];
    assert_eq!(groups[0].1.corbaloc(b"a/b c"), "corbaloc::1.2@gw:3,:1.2@[2001:db8::1]:2/a/b%20c");
    let directory = Arc::new(Directory {
        cluster: "c".into(),
        groups: groups.map(|it| (it.0.into(), it.1)).into(),
    });
    *client.script.vantage.lock().unwrap() =
        Some(Vantage::Gateway { service: "s".into(), directory: directory.clone() });
    let elsewhere = Directory { cluster: "d".into(), ..(*directory).clone() };
    let [own, twin] =
        [&*directory, &elsewhere].map(|it| it.reference("s", "IDL:Part:1.0", b"P").unwrap());

    for (sent, hosted) in [
        (own, Some("s")),
        (reference(4, b"P"), Some("t")),
        (reference(5, b"P"), None),
        (at("GW.example", 3), Some("s")),
        (at("gw2", 3), None),
        (twin, None),
    ] {
        client.send(&head(1, "part").with_opaque(2, &body(2, false, |it| sent.write(it)))).await;
        let (read, (ask, answer)) = client.next().await;
        answer
            .send(Ok(Reply { wants_write: true, ..Reply::exception("TRANSIENT", Completed::No) }))
            .unwrap();
        let (write, (again, answer)) = client.next().await;
        assert!(read.reads_only && ask.reads_only && !write.reads_only && !again.reads_only);
        let stored = Ior::read(&mut write.body.reader()).unwrap();
        assert_eq!(stored.hosted(), hosted.map(|it| (it.into(), "P".into())));

        let operation = Some(("IDL:Thing:1.0".into(), "part".into()));
        answer.send(Ok(Reply { operation, ..Reply::new(Status::Result, write.body) })).unwrap();
        let returned = Ior::read(&mut client.reply().await.1.body.reader()).unwrap();
        assert_eq!(
            returned,
            hosted.map_or(sent, |it| directory.reference(it, "IDL:Part:1.0", b"P").unwrap())
        );
    }
}
