//! What an earlier version stored still opens.
//!
//! `fixtures/format-1` is a one-node `dev` cluster after `kill -9`, less its log's unused room. Its
//! checkpoint holds the first writes below, and its log holds the rest, across a recovery round.
//! Its keys guard nothing.

use std::{fs, path::Path};

use crate::harness::Site;

fn copy(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

#[test]
fn a_cluster_of_format_1_opens_whole() {
    let site = Site::new();
    copy(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"),
        &site.path(".quorate"),
    );
    let _dev = site.serve(&format!("dev --port {}", site.port(0)));

    assert_eq!(site.run("kv get in-checkpoint").ok(), "old");
    assert_eq!(site.run("kv get before-recovery").ok(), "newer");
    assert_eq!(site.run("kv get after-recovery").ok(), "newest");
    assert_eq!(site.run("kv add counter 1").ok(), "1026");
    assert_eq!(site.run("status --json").json()["nodes"][0]["checkpoint"], 1024);
}
