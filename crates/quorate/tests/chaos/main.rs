//! Tests that need a machine of their own: real nodes in network namespaces, under a nemesis and
//! on disks that fill. They need root, `ip`, `nft`, Docker and systemd's tools. `docs/chaos.md` says how to run them.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

#[allow(dead_code, unused_imports, reason = "the cluster suite shares it")]
#[path = "../cluster/harness/mod.rs"]
mod harness;

mod deploy;
mod full_disk;
mod history;
mod lab;
mod load;
mod nemesis;
mod network;
mod sandbox;
mod storm;
mod verdicts;
