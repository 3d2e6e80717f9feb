//! Quorate against other people's programs, unmodified: ACME clients, TLS clients, a linter, and the
//! servers that the examples host. All their traffic stays on loopback, and none of them sees the
//! system's trust store changed.
//!
//! They need `certbot`, `lego`, `caddy`, `chromium`, `certutil`, `certtool`, `gnutls-cli`, `openssl`,
//! `curl`, and the programs of Redis, etcd, omniORB and pkilint on `PATH`, and Debian's
//! `python3-redis`, Tango and omniORB's headers, as `.ci/run` lists them. One that is missing fails
//! its tests.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

#[allow(dead_code, unused_imports, reason = "the cluster suite shares it")]
#[path = "../cluster/harness/mod.rs"]
mod harness;

mod caddy;
mod certbot;
mod corba;
mod example;
mod forwarder;
mod hosted;
mod lab;
mod lego;
mod monitoring;
mod openssl;
mod pkilint;
mod tools;
