//! What an earlier version stored still opens.
//!
//! `fixtures/format-1` is a one-node `dev` cluster after `kill -9`, less its log's unused room. Its
//! checkpoint holds the first writes below, and its log holds the rest, across a recovery round.
//! Its keys guard nothing.
//!
//! `fixtures/state-2` is another, with a `state.pages`. Its checkpoint holds a large value.
//!
//! `fixtures/ca-1` is another, with a certificate authority that has issued, revoked and served ACME.
//! It has also run a sealed request and a group, and resolved an exchange whose initiator has yet to hear.
//!
//! `fixtures/evidence-1` is a proof that a node stored, with its cluster's public description.
//!
//! `fixtures/threshold-1.txt` has a ciphertext, and for each scheme a key of 2 in 2, one holder's secret,
//! the other's share, and what they combine into.

use std::path::Path;

use quorate::threshold::{Cipher, Coin, Key, Multi, Rsa, Scheme, Secret};

use crate::harness::{Site, copy_folder, wait_until};

#[test]
fn a_cluster_of_format_1_opens_whole() {
    let site = Site::new();
    copy_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"),
        &site.path(".quorate"),
    );
    let _dev = site.serve(&format!("dev --port {}", site.port(0)));

    assert_eq!(site.run("kv get in-checkpoint").ok(), "old");
    assert_eq!(site.run("kv get before-recovery").ok(), "newer");
    assert_eq!(site.run("kv get after-recovery").ok(), "newest");
    assert_eq!(site.run("kv add counter 1").ok(), "1026");
    let checkpoint = || site.run("status --json").json()["nodes"][0]["checkpoint"].clone();
    wait_until("the node shows its checkpoint", || checkpoint() == 1024);
    // It was read as it stands, and not taken for damaged and salvaged.
    assert!(!site.path(".quorate/node-1/data/state.damaged").exists());
}

#[test]
fn a_state_of_format_2_opens_whole() {
    let site = Site::new();
    copy_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/state-2"),
        &site.path(".quorate"),
    );
    let _dev = site.serve(&format!("dev --port {}", site.port(0)));

    assert_eq!(site.run("kv get large").ok(), "x".repeat(20_000));
    assert_eq!(site.run("kv add counter 1").ok(), "1101");
    assert!(!site.path(".quorate/node-1/data/state.damaged").exists());
}

#[test]
fn an_authority_and_an_arbiter_of_format_1_remember_and_go_on_signing() {
    let site = Site::new();
    copy_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/ca-1"),
        &site.path(".quorate"),
    );
    let _dev = site.serve(&format!("dev --port {}", site.port(0)));

    let root = std::fs::read_to_string(site.path(".quorate/ca/root.pem")).unwrap();
    assert_eq!(site.run("ca root").ok(), root.trim_end());
    let listed = site.run("ca list .test --csv").ok();
    for row in [",kept.test,server,admin,", ",revoked,gone.test,", ",acme.test,server,acme:"] {
        assert!(listed.contains(row), "{row} is not in: {listed}");
    }
    assert!(site.run("ca audit").ok().contains("acme.test by http-01"));
    assert!(site.run("ca eab list").ok().ends_with("unused"));
    assert_eq!(site.run("ca policy --json").json()["retention"], "7300d");
    site.run("ca intermediate renew").ok();
    site.run("ca issue --name new.test --new-key new.key").ok();
    assert!(site.run("ca crl").ok().starts_with("-----BEGIN X509 CRL-----"));

    assert_eq!(site.run("kv get sealed").ok(), "opened");
    assert_eq!(site.run("group listen news --from 1 --count 1").ok(), "one");
    assert_eq!(site.run("group send news two").ok(), "2");
    assert!(site.run("exchange abort .quorate/exchange/seller").stderr.contains("too late"));
    for party in ["buyer", "seller"] {
        let settlement = format!(".quorate/exchange/{party}.settlement");
        site.run(&format!("exchange verify {settlement} --contract .quorate/exchange/contract"))
            .ok();
    }
}

#[test]
fn evidence_of_format_1_still_convicts() {
    let site = Site::new();
    copy_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/evidence-1"),
        &site.path("old"),
    );
    let verdict =
        site.run("evidence check old/node-1.toml --cluster old/cluster.toml --json").json();
    assert_eq!((&verdict["proven"], &verdict["node"]), (&true.into(), &1.into()));
}

#[test]
fn threshold_keys_of_format_1_still_work() {
    fn check<S: Scheme>([key, secret, share, value]: &[Vec<u8>; 4], input: S::Input<'_>) {
        let own = Secret::<S>::from_bytes(secret).unwrap().share(input).unwrap();
        let combined = Key::<S>::from_bytes(key).unwrap().combine(input, [(1, &own), (2, share)]);
        assert_eq!(combined.unwrap().value.as_ref(), Some(value));
    }

    let lines = include_str!("../fixtures/threshold-1.txt").lines();
    let lines = Vec::from_iter(lines.map(|line| hex::decode(line).unwrap()));
    let (ciphertext, (schemes, _)) = (&lines[0], lines[1..].as_chunks());
    check::<Coin>(&schemes[0], b"input");
    check::<Cipher>(&schemes[1], (b"label", ciphertext));
    check::<Rsa>(&schemes[2], b"input");
    check::<Multi>(&schemes[3], b"input");
}
