//! Tests that run the `quorate` program: real processes, sockets and disks.
//!
//! They wait for conditions and never for a length of time, and assert nothing about speed.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

#[allow(dead_code, unused_imports, reason = "the chaos suite shares it")]
mod harness;

mod access;
mod acme;
mod backup;
mod bench;
mod ca;
mod commands;
mod crashes;
mod deployment;
mod dev;
mod evidence;
mod exchange;
mod faults;
mod formats;
mod gateway;
mod groups;
mod hosted;
mod keys;
mod members;
mod party;
mod plan;
mod pubsub;
mod refusals;
mod repairs;
mod sealed;
mod shapes;
mod sim;
mod store;
mod threshold;
mod upgrade;
