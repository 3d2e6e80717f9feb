//! Hosting's rules, where the simulator's honest agents do not reach: lies, limits and the format.

use std::time::Duration;

use quorate_crypto::Digest;
use quorate_protocol::{NodeId, codec};
use quorate_replica::{Refusal, Sandbox, wire::Outcome};
use quorate_services::hosting::{limits::*, *};

use crate::{assert_pinned, call_as_node, hex, node_key, stored, with_nodes};

/// The first service's.
pub(crate) const ID: u64 = 1;

pub(crate) struct Lab {
    pub(crate) sandbox: Sandbox,
    /// Every request and response so far.
    said: Vec<String>,
}

fn inline(text: &'static str) -> Parcel {
    Parcel::Inline(text.into())
}

pub(crate) fn spec(style: Style) -> Spec {
    let (wrong, crashes) = (style.votes().into(), (!style.votes()).into());
    let (timeout_ms, deadline_ms) = (1000, 5000);
    let rules = Rules {
        style,
        wrong,
        crashes,
        has_images: true,
        timeout_ms,
        deadline_ms,
        ..Rules::default()
    };
    Spec {
        name: "s".into(),
        rules,
        calls: vec!["s".into()],
        outside: vec!["o".into()],
        ..Spec::default()
    }
}

fn submission(request: Parcel, key: Option<Key>) -> Request {
    let token = Some(Token { origin: 1, number: 2 });
    Request::Submit(Submission { service: ID, request, reads_only: false, token, key })
}

fn advertise(address: &str, is_offered: bool) -> Request {
    Request::Advertise { service: ID, address: address.into(), is_offered }
}

fn call_id(position: u64, callee: &str) -> CallId {
    CallId { service: ID, position, callee: callee.into(), index: 0 }
}

impl Lab {
    pub(crate) fn new(spec: Spec) -> Self {
        let sandbox = with_nodes(Hosting, |_| ());
        let mut lab = Self { sandbox, said: Vec::new() };
        lab.ask(None, Request::Apply { spec, secret: Digest::default(), seed: None }).unwrap();
        for node in lab.nodes() {
            lab.see(
                node,
                Observation::Reached { phase: Phase::Serving, pid: 7, address: "a".into() },
            )
            .unwrap();
        }
        lab
    }

    pub(crate) fn ask(&mut self, node: Option<u16>, request: Request) -> Result<Response, Refusal> {
        let response = match node {
            Some(node) => call_as_node::<Hosting>(&mut self.sandbox, node, &request),
            None => self.sandbox.call::<Hosting>(&request),
        };
        if codec::size(&request) < 1000 {
            self.said.push(format!("request {}", hex(&codec::encode(&request))));
            self.said
                .extend(response.iter().map(|it| format!("response {}", hex(&codec::encode(it)))));
        }
        response
    }

    fn seats(&self) -> Vec<Seat> {
        read::card(self.sandbox.view::<Hosting>(), ID).unwrap().seats
    }

    pub(crate) fn nodes(&self) -> Vec<u16> {
        self.seats().iter().map(|seat| seat.node.0).collect()
    }

    pub(crate) fn head(&self) -> Head {
        read::head(self.sandbox.view::<Hosting>(), ID).unwrap()
    }

    pub(crate) fn see(&mut self, node: u16, observation: Observation) -> Result<Response, Refusal> {
        let life = self.seats().iter().find(|seat| seat.node.0 == node).map_or(0, |seat| seat.life);
        self.ask(Some(node), Request::Observe { service: ID, life, observation })
    }

    pub(crate) fn submit(&mut self) {
        self.ask(None, submission(inline("r"), None)).unwrap();
    }

    fn upload(&mut self, node: Option<u16>, nonce: u64, pieces: u32) -> Parcel {
        for index in 0..pieces {
            self.ask(node, Request::Put { nonce, index, piece: vec![0; PIECE_BYTES].into() })
                .unwrap();
        }
        Parcel::Uploaded {
            blob: Blob { owner: node.unwrap_or(0), nonce },
            size: u64::from(pieces) << 20,
        }
    }

    fn stage(&self, call: &CallId) -> Option<Stage> {
        read::call(self.sandbox.view::<Hosting>(), call).map(|call| call.stage)
    }
}

#[track_caller]
fn assert_refused(result: Result<Response, Refusal>, code: &str) {
    assert_eq!(result.unwrap_err().code(), code);
}

#[test]
fn one_node_alone_unseats_nobody_and_decides_nothing() {
    let mut lab = Lab::new(spec(Style::Voting));
    lab.submit();
    lab.ask(None, Request::Mark { service: ID }).unwrap();
    let (lie, call) = (Digest([6; 32]), call_id(1, "o"));
    for _ in 0..2 {
        lab.ask(Some(3), Request::Absent(vec![NodeId(1), NodeId(1), NodeId(2)])).unwrap();
        lab.see(3, Observation::Audit { through: 1, digests: vec![(1, 666)] }).unwrap();
        lab.see(3, Observation::Imaged { mark: 2, digest: lie, image: Some(inline("x")) }).unwrap();
        let (call, request) = (call.clone(), inline("x"));
        lab.see(3, Observation::Calls { call, request, reads_only: false, is_idempotent: false })
            .unwrap();
    }
    lab.see(1, Observation::Audit { through: 1, digests: vec![(1, 5)] }).unwrap();
    assert_refused(lab.ask(Some(3), submission(inline("r"), None)), Refusal::FORBIDDEN);
    assert_refused(lab.see(4, Observation::WantsImage), code::UNSEATED);
    assert_eq!(lab.ask(None, Request::Image { service: ID }), Ok(Response::Image(None)));
    lab.sandbox.advance(Duration::from_secs(6));
    assert_eq!((lab.nodes(), lab.stage(&call)), (vec![1, 2, 3], None));

    lab.see(2, Observation::Audit { through: 1, digests: vec![(1, 5)] }).unwrap();
    assert_eq!(lab.nodes(), [1, 2, 4]);
}

#[test]
fn a_silent_voter_is_replaced_and_a_liar_cannot_have_a_request_set_aside() {
    let mut lab = Lab::new(spec(Style::Voting));
    lab.submit();
    lab.ask(Some(1), Request::Absent(vec![NodeId(4)])).unwrap();
    lab.ask(Some(2), Request::Absent(vec![NodeId(4)])).unwrap();
    for _ in 0..10 {
        lab.see(
            3,
            Observation::Ended {
                at: Some(1),
                is_to_blame: true,
                cause: Cause::Exited,
                why: "x".repeat(9999),
            },
        )
        .unwrap();
    }
    let entry = read::entry(lab.sandbox.view::<Hosting>(), ID, 1).unwrap();
    assert!(matches!(entry.work, Work::Request { .. }));

    let mut lab = Lab::new(spec(Style::Voting));
    lab.submit();
    for node in [1, 3] {
        lab.see(node, Observation::Audit { through: 1, digests: vec![(1, 5)] }).unwrap();
    }
    lab.sandbox.stall(Duration::from_secs(3600));
    lab.sandbox.advance(Duration::from_secs(5));
    assert_eq!(lab.nodes(), [1, 2, 3], "nobody is blamed for the time that the cluster was down");
    lab.sandbox.advance(Duration::from_secs(10));
    assert_eq!(lab.nodes(), [1, 3, 4]);
}

#[test]
fn only_the_primary_updates_and_each_update_follows_the_last() {
    let mut lab = Lab::new(spec(Style::Passive));
    (0..3).for_each(|_| lab.submit());
    let update = |number, through| {
        let (change, replies) = (Change::Whole(inline("state")), inline("replies"));
        Observation::Update { number, through, change, replies, logged: Vec::new() }
    };
    assert_refused(lab.see(2, update(1, 1)), code::OUT_OF_TURN);
    lab.see(1, update(1, 1)).unwrap();
    for (number, through) in [(1, 2), (3, 2), (2, 1), (2, 4)] {
        assert_refused(lab.see(1, update(number, through)), code::OUT_OF_TURN);
    }
    for node in [2, 3] {
        lab.ask(Some(node), Request::Absent(vec![NodeId(1)])).unwrap();
    }
    let deposed = Request::Observe { service: ID, life: 1, observation: update(2, 2) };
    assert_refused(lab.ask(Some(1), deposed), code::UNSEATED);
    lab.see(2, update(2, 3)).unwrap();
}

#[test]
fn an_upload_is_used_once_and_whole_and_removal_leaves_nothing() {
    let mut lab = Lab::new(spec(Style::First));
    let (own, theirs) = (lab.upload(None, 1, 2), lab.upload(Some(1), 1, 1));
    let Parcel::Uploaded { blob, .. } = own else { unreachable!() };
    for wrong in [theirs, Parcel::Uploaded { blob, size: 1 << 20 }] {
        assert_refused(lab.ask(None, submission(wrong, None)), code::NO_SUCH_UPLOAD);
    }
    lab.ask(None, submission(own.clone(), None)).unwrap();
    assert_refused(lab.ask(None, submission(own, None)), code::NO_SUCH_UPLOAD);
    lab.ask(None, Request::Remove { name: "s".into() }).unwrap();
    lab.sandbox.advance(Duration::from_secs(601));
    let rows: Vec<_> = lab.sandbox.view::<Hosting>().scan(&[], &[]).collect();
    let is_event = |key: &[u8]| key[0] == b'e';
    assert!(
        rows.iter().all(|(key, row)| is_event(key) || key.len() <= 3 && row.len() == 1),
        "{rows:?}"
    );
}

#[test]
fn without_snapshots_reads_are_dropped_and_writes_kept() {
    let mut spec = Spec { calls: Vec::new(), outside: Vec::new(), ..spec(Style::First) };
    spec.rules.has_images = false;
    let mut lab = Lab::new(spec);
    lab.submit();
    let kept = lab.head().stream_bytes;
    let read =
        Submission { service: ID, request: inline("r"), reads_only: true, token: None, key: None };
    lab.ask(None, Request::Submit(read)).unwrap();
    assert!(lab.head().stream_bytes > kept);
    lab.sandbox.advance(Duration::from_secs(10));
    assert_eq!(lab.head().stream_bytes, kept);
}

/// Every kind of request, in an order in which each does something.
fn story() -> [Lab; 3] {
    let (mut lab, digest) = (Lab::new(spec(Style::Voting)), Digest([1; 32]));
    lab.ask(None, Request::Put { nonce: 1, index: 0, piece: "p".into() }).unwrap();
    let blob = Blob { owner: 0, nonce: 1 };
    let keyed = submission(
        Parcel::Uploaded { blob, size: 1 },
        Some(Key { name: digest, fingerprint: digest, is_brief: false }),
    );
    let ticket = lab.sandbox.call_later::<Hosting>(&keyed);
    lab.submit();
    lab.ask(None, Request::Mark { service: ID }).unwrap();
    for node in [1, 2] {
        for callee in ["s", "o"] {
            let (call, request) = (call_id(1, callee), inline("c"));
            lab.see(
                node,
                Observation::Calls { call, request, reads_only: false, is_idempotent: true },
            )
            .unwrap();
        }
        lab.see(node, Observation::Replied { position: 1, digest, reply: inline("y") }).unwrap();
        lab.see(node, Observation::Imaged { mark: 3, digest, image: Some(inline("i")) }).unwrap();
    }
    let verdict = Verdict::Reply { digest, variants: vec![inline("y")] };
    assert_eq!(lab.sandbox.answer::<Hosting>(ticket), Some(Ok(Response::Verdict(verdict.clone()))));
    for (node, is_granted) in [(1, true), (2, false)] {
        let attempt = Observation::Attempt { call: call_id(1, "o"), nonce: 1 };
        assert_eq!(lab.see(node, attempt), Ok(Response::Granted(is_granted)));
    }
    lab.see(1, Observation::Fetched { call: call_id(1, "o"), verdict }).unwrap();
    for (node, said) in [(1, 5), (2, 5), (3, 6)] {
        lab.see(node, Observation::Audit { through: 2, digests: vec![(2, said)] }).unwrap();
    }
    let testimony = Testimony { request: "r".into(), fields: vec![("f".into(), 1)] };
    lab.see(3, Observation::Testify { position: 2, testimony }).unwrap();
    lab.see(1, Observation::WantsImage).unwrap();
    lab.see(
        1,
        Observation::Ended {
            at: Some(2),
            is_to_blame: true,
            cause: Cause::Exited,
            why: "w".into(),
        },
    )
    .unwrap();
    lab.ask(Some(1), Request::Absent(vec![NodeId(4)])).unwrap();
    lab.ask(None, advertise("g:1", true)).unwrap();
    let (rouse, image) = (Request::Rouse { service: ID }, Request::Image { service: ID });
    for request in [rouse, image, Request::Fetch { blob, index: 0 }, Request::List] {
        lab.ask(None, request).unwrap();
    }

    let mut passive = Lab::new(spec(Style::Passive));
    for (number, change) in
        (1..).zip([Change::Whole(inline("w")), Change::Delta(inline("d")), Change::Nothing])
    {
        passive.submit();
        let (replies, logged) = (inline("y"), vec![(number, digest, inline("y"))]);
        passive
            .see(1, Observation::Update { number, through: number, change, replies, logged })
            .unwrap();
    }
    [lab, passive, crate::manager::story()]
}

#[test]
fn a_brief_key_is_forgotten_after_minutes() {
    for is_brief in [false, true] {
        let (mut lab, digest) = (Lab::new(spec(Style::Voting)), Digest::default());
        let key = Key { name: digest, fingerprint: digest, is_brief };
        lab.sandbox.call_later::<Hosting>(&submission(inline("r"), Some(key)));
        for node in [1, 2] {
            lab.see(node, Observation::Replied { position: 1, digest, reply: inline("y") })
                .unwrap();
        }
        lab.sandbox.advance(BRIEF_RETENTION + Duration::from_secs(1));
        assert_eq!(read::head(lab.sandbox.view::<Hosting>(), ID).unwrap().key_bytes == 0, is_brief);
    }
}

#[test]
fn a_service_lists_only_so_many_gateways_and_only_addresses() {
    let mut lab = Lab::new(spec(Style::Voting));
    for address in
        ["", "g", ":1", "g:0", "g:65536", "g/x:1", "\u{1b}:1", &format!("{}:1", "g".repeat(300))]
    {
        assert_eq!(lab.ask(None, advertise(address, true)).unwrap_err().code(), Refusal::MALFORMED);
    }
    assert_eq!(lab.ask(Some(1), advertise("g:1", true)).unwrap_err().code(), Refusal::FORBIDDEN);
    for port in (1..=MAX_GATEWAYS).chain([1]) {
        lab.ask(None, advertise(&format!("[::1]:{port}"), true)).unwrap();
    }
    assert!(lab.ask(None, advertise("g:1", true)).unwrap_err().to_string().contains("--forget"));
    for (address, is_offered) in [("[::1]:1", false), ("[::1]:1", false), ("g:1", true)] {
        lab.ask(None, advertise(address, is_offered)).unwrap();
    }
    let Gateways { version, addresses } =
        read::card(lab.sandbox.view::<Hosting>(), ID).unwrap().gateways;
    assert_eq!((version, &*addresses[0], &*addresses[15]), (18, "[::1]:2", "g:1"));
}

#[test]
fn requests_records_and_events_keep_their_encoding() {
    let lines = story().map(|lab| [stored::<Hosting>(&lab.sandbox), lab.said].concat());
    assert_pinned(&lines.concat(), include_str!("hosting-format.txt"));
}

#[test]
fn no_damaged_request_of_a_node_or_a_client_makes_hosting_fail() {
    for (seed, mut lab) in (0..20).flat_map(|seed| story().map(|lab| (seed, lab))) {
        let requests =
            lab.said.iter().filter_map(|line| hex::decode(line.strip_prefix("request ")?).ok());
        let (requests, mut rng) = (requests.collect::<Vec<_>>(), fastrand::Rng::with_seed(seed));
        for _ in 0..300 {
            let mut bytes = rng.choice(&requests).unwrap().clone();
            let at = rng.usize(..bytes.len());
            match rng.u8(..3) {
                0 => bytes[at] = rng.u8(..8),
                1 => drop(bytes.splice(at..=at, codec::encode(&u64::MAX))),
                _ => {}
            }
            let Ok(request) = codec::decode::<Request>(&bytes) else { continue };
            let outcome = match request {
                Request::Observe { .. } | Request::Absent(_) => {
                    lab.sandbox.run_as::<Hosting>(&node_key(rng.u16(1..=4)), &request)
                }
                _ => lab.sandbox.run::<Hosting>(&request),
            };
            let has_failed =
                matches!(&outcome, Outcome::Refused(it) if it.code() == Refusal::SERVICE_FAILED);
            assert!(!has_failed, "seed {seed}: {request:?}");
            lab.sandbox.advance(Duration::from_millis(rng.u64(..200)));
        }
    }
}
