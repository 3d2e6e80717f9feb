//! What a client with a credential can make a node do: messages, a bundle's requests, and the
//! services' requests within those.

use std::{fmt::Debug, time::Duration};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{MAX_BUNDLE_BYTES, NodeId, codec};
use quorate_replica::{
    Refusal, Sandbox, Service, Services,
    wire::{Outcome, Poll, Request, ToClient, ToNode, Topics},
};
use quorate_services::{
    groups::Groups,
    store::{self, Store},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Decoder, Verdict,
    input::{join, pinned, round_trip, values},
    stage::{Input, Node, ONE, store_calls},
};

pub(super) const TO_NODE: Decoder = Decoder {
    name: "to-node",
    check: check_messages,
    samples: || {
        let submit = ToNode::Submit(ONE.bundle(1, store_calls(&pinned("request"))));
        let poll = Poll { feed: Store::NAME.into(), topics: Topics::Prefix("k".into()), after: 0 };
        let talk = [ToNode::Poll { id: 1, poll }, submit.clone(), submit];
        [pinned("to-node"), vec![join(talk.iter().map(codec::encode))]].concat()
    },
};

pub(super) const BUNDLE: Decoder = Decoder {
    name: "bundle",
    check: check_bundle,
    samples: || {
        let (requests, name) = (pinned("request"), Some("n"));
        let payload = &requests[0];
        let keyed = Request { service: Store::NAME, caller: name, idempotency_key: name, payload };
        vec![store_calls(&requests).into(), codec::encode(&(keyed, keyed))]
    },
};

pub(super) const STORE: Decoder = Decoder {
    name: "store-request",
    check: check_store,
    samples: || {
        let timed = |request: Vec<u8>| [vec![1], request].concat();
        let story: Vec<_> = pinned("request").into_iter().map(timed).collect();
        let mut samples: Vec<_> =
            (1..=story.len()).map(|end| join(story[..end].to_vec())).collect();
        let (name, lease) = ("m".into(), store::LeaseId(2));
        let rival = store::Request::Lock { name, lease, wait_ms: Some(500), attempt: 1 };
        samples.push(join([&story[..4], &[timed(codec::encode(&rival))], &story[8..]].concat()));
        samples
    },
};

pub(super) const GROUPS: Decoder = Decoder {
    name: "groups-request",
    check: |input| Some(Verdict::of(run_service(Groups, input).is_some())),
    samples: || {
        let story = pinned("groups-request").into_iter().map(|it| [vec![1], it].concat());
        let story = Vec::from_iter(story);
        vec![join(story[..16].to_vec()), join([&story[..2], &story[9..]].concat())]
    },
};

/// After any messages, the node still serves.
fn check_messages(input: &[u8]) -> Option<Verdict> {
    let Some(messages) = values::<ToNode>(input) else { return Some(Verdict::Refused) };
    let mut node = Node::new(&ONE, NodeId(1));
    for message in messages {
        node.survive(Input::Client(match message {
            ToNode::Submit(bundle) => ToNode::Submit(ONE.adopt(&bundle)),
            other => other,
        }));
    }
    // The input may have used any session that it can know of.
    let nonce = Digest::of("quorate/1 fuzzed session", input).0;
    let nonce = u64::from_le_bytes(*nonce.first_chunk().expect("32 bytes"));
    let outcomes = execute(&mut node, nonce, store_calls(&pinned("request")[..1]));
    assert!(matches!(outcomes[..], [Outcome::Done(_)]), "{outcomes:?}");
    Some(Verdict::Accepted)
}

/// Each request gets an outcome, or else the whole bundle one refusal.
fn check_bundle(input: &[u8]) -> Option<Verdict> {
    let input = input.get(..MAX_BUNDLE_BYTES).unwrap_or(input);
    let outcomes = execute(&mut Node::new(&ONE, NodeId(1)), 1, Bytes::copy_from_slice(input));
    outcomes.iter().for_each(check_outcome::<store::Response>);
    let Some(requests) = Request::split(input) else {
        assert!(matches!(&outcomes[..], [Outcome::Refused(r)] if r.code() == Refusal::MALFORMED));
        return Some(Verdict::Refused);
    };
    assert_eq!(outcomes.len(), requests.len());
    let again: Vec<u8> = requests.iter().flat_map(codec::encode).collect();
    assert_eq!(Request::split(&again), Some(requests));
    Some(Verdict::Accepted)
}

fn execute(node: &mut Node, nonce: u64, requests: Bytes) -> Vec<Outcome> {
    let bundle = ONE.bundle(nonce, requests);
    node.survive(Input::Client(ToNode::Submit(bundle.clone())));
    let replies = node.replies.iter().map(codec::encode);
    let replies = replies.map(|reply| round_trip(&reply).expect("a client can read every reply"));
    let outcomes = Vec::from_iter(replies).into_iter().find_map(|reply| match reply {
        ToClient::Answer(answer) if answer.bundle == bundle.hash() => Some(answer.outcomes),
        _ => None,
    });
    outcomes.expect("a signed bundle is answered")
}

/// Each request comes after a pause, in milliseconds. At the end every deadline passes.
fn run_service<S>(service: S, input: &[u8]) -> Option<Sandbox>
where
    S: Service<Request: Debug, Response: Debug>,
{
    let calls = values::<(u16, S::Request)>(input)?;
    let mut sandbox = Sandbox::new(Services::default().with(service));
    for (pause, request) in calls {
        sandbox.advance(Duration::from_millis(pause.into()));
        check_outcome::<S::Response>(&sandbox.run::<S>(&request));
    }
    sandbox.advance(Duration::from_secs(1 << 32));
    Some(sandbox)
}

fn check_store(input: &[u8]) -> Option<Verdict> {
    let Some(sandbox) = run_service(Store, input) else { return Some(Verdict::Refused) };
    for event in sandbox.events::<Store>(0) {
        round_trip::<store::Event>(&event.payload).expect("a client can read every event");
    }
    Some(Verdict::Accepted)
}

pub(super) fn check_outcome<R: Serialize + DeserializeOwned + Debug>(outcome: &Outcome) {
    match outcome {
        Outcome::Done(response) => assert!(round_trip::<R>(response).is_some()),
        // The executor turns a service's panic into this.
        Outcome::Refused(refusal) => assert_ne!(refusal.code(), Refusal::SERVICE_FAILED),
        Outcome::Later { .. } | Outcome::Again => {}
    }
}
