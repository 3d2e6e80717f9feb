//! What an administrator and the nodes can ask of the cluster's own service, a resharing included.
//!
//! ```text
//! input = (pause:u16 signer:u8 request)*
//! ```
//!
//! Signer 0 is the administrator, and the others are the nodes.

use std::time::Duration;

use quorate_node::Token;
use quorate_protocol::{NodeId, codec};
use quorate_replica::{
    Right, Rights, Sandbox,
    cluster::{Change, Cluster, Policy, Request, Response, Word},
};

use super::requests::check_outcome;
use crate::{
    Decoder, Verdict,
    input::{join, values},
    stage::{FOUR, ONE, RESHARING, record_refresh, services},
};

const STORED_TOKEN: &str = include_str!("../../../quorate/tests/fixtures/members-1/token");

pub(super) const REQUESTS: Decoder = Decoder { name: "cluster-request", check, samples };

/// A token is taken only as it was made, whatever stands around it.
pub(super) const TOKEN: Decoder = Decoder {
    name: "token",
    check: |input| {
        let read = String::from_utf8_lossy(input).parse::<Token>();
        let is_taken = read.inspect(|it| assert_eq!(it.to_string(), STORED_TOKEN.trim())).is_ok();
        Some(Verdict::of(is_taken))
    },
    samples: || vec![format!("Here is your token:\r\n{STORED_TOKEN}. Use it today.").into()],
};

fn check(input: &[u8]) -> Option<Verdict> {
    let Some(calls) = values::<(u16, u8, Request)>(input) else { return Some(Verdict::Refused) };
    let mut sandbox =
        Sandbox::among(RESHARING.members(), services(), |it| *it = RESHARING.genesis.clone());
    let signers = RESHARING.signers();
    for (pause, signer, request) in calls {
        sandbox.advance(Duration::from_millis(pause.into()));
        let signer = &signers[usize::from(signer) % signers.len()];
        check_outcome::<Response>(&sandbox.run_as::<Cluster>(signer, &request));
    }
    Some(Verdict::Accepted)
}

fn samples() -> Vec<Vec<u8>> {
    let story = |calls: &[(u8, Request)]| {
        join(calls.iter().map(|(signer, request)| codec::encode(&(1u16, signer, request))))
    };
    let refresh = record_refresh();
    assert!(refresh.iter().any(|it| matches!(it.1, Request::Tell(Word::Accept { .. }))));
    let [unused, token] = [&FOUR, &ONE].map(|it| it.admin.public());
    let (name, rights) = (String::from("a"), Rights(vec![Right::Administer]));
    let adds = Some(("a.test:1".parse().expect("an address"), token));
    let administration = [
        (0, Request::Grant { name: name.clone(), key: unused, rights, lifetime_ms: None }),
        (0, Request::Change(Change { adds, removes: Some(NodeId(1)), ..Change::default() })),
        (
            0,
            Request::SetPolicy(Policy {
                approvals: 2,
                refresh_ms: Some(5000),
                removes_faulty: true,
            }),
        ),
        (0, Request::Revoke { name, after_ms: 9 }),
        (0, Request::Cancel),
        (0, Request::Approve(1)),
        (0, Request::Withdraw(1)),
        (1, Request::Join { key: unused, credential: token }),
        (2, Request::Tell(Word::Supports([("s".into(), 2)].into()))),
        (3, Request::Tell(Word::Lacking { generation: 0 })),
        (0, Request::Overview),
        (0, Request::Proposals),
        (0, Request::Credentials),
    ];
    vec![story(&refresh), story(&administration)]
}
