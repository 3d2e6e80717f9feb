//! The services, each run on a real executor with no cluster around it.

#![allow(clippy::unwrap_used, reason = "helpers fail the test that calls them")]

mod exchange;
mod groups;
mod hosting;
mod manager;
mod store;

use quorate_crypto::{Entropy, SecretKey};
use quorate_protocol::{NodeId, codec};
use quorate_replica::{
    Credential, Genesis, Refusal, Role, Sandbox, Service, Services, wire::Outcome,
};

fn hex(bytes: &[u8]) -> String {
    hex::encode(bytes)
}

#[track_caller]
fn assert_pinned(lines: &[String], pinned: &str) {
    let found = lines.join("\n");
    assert!(found == pinned.trim_end(), "the format is now:\n{found}\n");
}

/// All of a service's events and records, for a pin.
fn stored<S: Service>(sandbox: &Sandbox) -> Vec<String> {
    let events = sandbox.events::<S>(0).into_iter();
    let events = events.map(|it| format!("event {} {}", hex(&it.topic), hex(&it.payload)));
    let rows = sandbox.view::<S>().scan(&[], &[]);
    events.chain(rows.map(|(key, row)| format!("row {} {}", hex(&key), hex(&row)))).collect()
}

fn node_key(node: u16) -> SecretKey {
    SecretKey::generate(&mut Entropy::from_seed([node as u8; 32]))
}

/// With the credentials of four nodes.
fn with_nodes(service: impl Service, adjust: impl FnOnce(&mut Genesis)) -> Sandbox {
    Sandbox::with_genesis(Services::default().with(service), |genesis| {
        genesis.credentials.extend((1..=4).map(|node| Credential {
            key: node_key(node).public(),
            name: format!("node-{node}"),
            role: Role::Node(NodeId(node)),
        }));
        adjust(genesis);
    })
}

fn call_as_node<S: Service>(
    sandbox: &mut Sandbox,
    node: u16,
    request: &S::Request,
) -> Result<S::Response, Refusal> {
    match sandbox.run_as::<S>(&node_key(node), request) {
        Outcome::Done(bytes) => Ok(codec::decode(&bytes).unwrap()),
        Outcome::Refused(refusal) => Err(*refusal),
        other => panic!("the request was put off: {other:?}"),
    }
}
