//! Starting, pausing and ending a copy.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use quorate_programs::{Process, folder};
use rustix::process::{Pid, Signal, kill_process};

use crate::{Site, run, start, wait_until};

/// A server with a grandchild, all deaf to polite signals.
const FAMILY: &str = "trap '' HUP TERM; kill 0; (sleep 600 & echo pids $$ $!; wait) & wait";

/// Leaves two orphans in sessions of their own, one with no environment. It waits for the limit,
/// which a real server gets while it loads.
const DAEMONS: &str = r#"until grep -q "locks  *$QUORATE_COPY " /proc/$$/limits; do :; done
    start() { (setsid "$@" sh -c 'echo $$; exec sleep 600 >&-' &); }
    echo daemons $(start env) $(start env -i)"#;

/// The kernel's letter for a process, unless it has been reaped.
fn state(pid: &str) -> Option<char> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next()
}

fn are_dead(pids: &str) -> bool {
    pids.split(' ').all(|pid| matches!(state(pid), None | Some('Z' | 'X')))
}

fn signal(pid: &str, signal: Signal) {
    kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), signal).unwrap();
}

#[tokio::test]
async fn a_copy_gets_its_values() {
    let site = Site::new();
    let mut launch = site.launch("echo args {port} {node} {dir}; env; echo x > $TMPDIR/x");
    launch.calls = [("my-ledger".into(), "127.0.0.1:9".parse().unwrap())].into();
    launch.program.env.insert("PEER".into(), "{call:my-ledger}/{port2}".into());
    let process = start(launch.clone()).await.unwrap();
    assert!(process.exited().await.starts_with("exited with status 0"));

    let port = process.address().port();
    assert_eq!(site.printed("args"), format!("{port} 3 {}", launch.dir.display()));
    assert_ne!(site.printed("PEER=127.0.0.1:9/").parse::<u16>().unwrap(), port);
    assert_eq!(site.printed("QUORATE_CALL_MY_LEDGER="), "127.0.0.1:9");
    assert_eq!(site.printed("QUORATE_NODE="), "3");
    assert_eq!(site.printed("LC_COLLATE="), "C");
    assert_eq!(Path::new(&site.printed("PWD=")), launch.dir);
    assert_eq!(site.printed("PORT="), port.to_string());
    let log = site.log();
    assert!(!log.contains("\nLC_ALL="));
    assert!(log.lines().next().unwrap().contains(&format!("started as process {}", process.pid())));
    assert!(log.ends_with("] exited with status 0\n"));
}

#[tokio::test]
async fn a_failure_is_told_with_the_last_line() {
    let site = Site::new();
    let script = "sleep 600 & echo pids $!; echo no such table >&2; exit 3";
    let process = start(site.launch(script)).await.unwrap();
    for _ in 0..2 {
        assert_eq!(
            process.exited().await,
            "exited with status 3; its last line was: no such table"
        );
    }
    assert!(are_dead(&site.printed("pids")));
    assert!(process.pack_folder(1 << 20, None).await.unwrap_err().contains("has ended"));
    assert_eq!(run(site.launch("kill -9 $$")).await, "was killed by signal 9");
}

#[tokio::test]
async fn a_relative_program_is_found_in_its_folder() {
    let site = Site::new();
    std::os::unix::fs::symlink("/bin/sh", site.at("sh")).unwrap();
    fs::write(site.at("plain"), "").unwrap();
    fs::set_permissions(site.at("plain"), fs::Permissions::from_mode(0o644)).unwrap();
    let mut launch = site.launch("test -f plain");
    launch.program.folder = Some(site.at(""));
    launch.program.command[0] = "./sh".into();
    assert_eq!(run(launch.clone()).await, "exited with status 0");

    for (name, cause) in [("./plain", "not an executable"), ("no-such-server", "not on the PATH")] {
        launch.program.command[0] = name.into();
        assert!(start(launch.clone()).await.unwrap_err().contains(cause));
    }
}

#[tokio::test]
async fn copies_get_different_ports() {
    let (mut copies, mut ports) = (Vec::new(), BTreeSet::new());
    for site in (0..4).map(|_| Site::new()) {
        let process = start(site.launch("echo ports {port} {port2}")).await.unwrap();
        ports.extend(site.printed("ports").split(' ').map(String::from));
        copies.push(process);
    }
    assert_eq!(ports.len(), 2 * copies.len());
}

#[tokio::test]
async fn stopping_or_dropping_ends_the_whole_family() {
    let site = Site::new();
    let process = start(site.launch(FAMILY)).await.unwrap();
    let pids = site.printed("pids");
    process.stop().await;
    assert!(are_dead(&pids));

    let site = Site::new();
    let process = start(site.launch(FAMILY)).await.unwrap();
    let (pids, server) = (site.printed("pids"), process.pid().to_string());
    drop(process);
    wait_until("all are dead and the server reaped", || {
        are_dead(&pids) && state(&server).is_none()
    });
}

#[tokio::test]
async fn stopping_ends_a_child_in_a_group_of_its_own() {
    let site = Site::new();
    let script = "setsid sh -c 'echo pids $$; exec sleep 600' & wait";
    let process = start(site.launch(script)).await.unwrap();
    let pids = site.printed("pids");
    process.stop().await;
    wait_until("the child is dead", || are_dead(&pids));
}

#[tokio::test]
async fn a_copys_end_takes_its_daemons_and_no_others() {
    let (site, other) = (Site::new(), Site::new());
    let _other = start(other.launch(&format!("{DAEMONS}; sleep 600"))).await.unwrap();
    let others = other.printed("daemons");
    run(site.launch(DAEMONS)).await;
    assert!(are_dead(&site.printed("daemons")));
    assert!(!others.split(' ').any(are_dead));
}

#[tokio::test]
async fn a_folder_starts_with_its_contents_alone_and_ends_with_its_copy() {
    let (site, seed) = (Site::new(), Site::new());
    fs::write(seed.at("node/state"), "").unwrap();
    let image = folder::pack(&seed.at("node"), 1 << 20).unwrap();
    for stale in ["node/bank/dir/old", "node/bank/dir.tmp-1"] {
        fs::create_dir_all(site.at(stale)).unwrap();
    }
    let launch = site.launch("echo files *; mkdir -p a/b; chmod 0 a .");
    assert!(Process::start(launch.clone(), Some("junk".into())).await.is_err());
    let first = Process::start(launch.clone(), Some(image)).await.unwrap();
    assert_eq!(site.printed("files"), "bank state");
    first.exited().await;

    // A predecessor that goes late leaves its successor's folder alone.
    let second = start(site.launch("mkdir -p a/b; chmod 0 a; echo ready")).await.unwrap();
    first.stop().await;
    site.printed("ready");
    assert_eq!(launch.dir.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    second.stop().await;
    assert_eq!(fs::read_dir(site.at("node/bank")).unwrap().count(), 1, "only the log stays");

    drop(start(site.launch(FAMILY)).await.unwrap());
    assert!(!launch.dir.exists());
}

/// The test starts itself again, to have a node that it can kill.
#[tokio::test]
async fn no_orphan_outlives_a_killed_node() {
    if let Some(dir) = std::env::var_os("NODE_UNDER_TEST") {
        let site = Site::new();
        let mut launch = site.launch(&format!("{DAEMONS}; {FAMILY}"));
        (launch.log, launch.dir) = (Path::new(&dir).join("log"), Path::new(&dir).join("dir"));
        drop(site);
        let _process = start(launch).await.unwrap();
        _ = std::io::stdin().read_line(&mut String::new());
        return;
    }
    for is_frozen in [false, true] {
        let site = Site::new();
        let mut node = Command::new(std::env::current_exe().unwrap());
        node.arg("no_orphan_outlives_a_killed_node").env("NODE_UNDER_TEST", site.at("node/bank"));
        let mut node = node.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        let pids = format!("{} {}", site.printed("pids"), site.printed("daemons"));
        for pid in pids.split(' ').filter(|_| is_frozen) {
            signal(pid, Signal::STOP);
            wait_until("it is stopped", || state(pid) == Some('T'));
        }
        assert!(!are_dead(&pids));
        node.kill().unwrap();
        node.wait().unwrap();
        wait_until("the copy is dead", || are_dead(&pids));
    }
}

#[tokio::test]
async fn an_image_shows_one_instant_and_the_copy_goes_on() {
    let site = Site::new();
    // A child grows `a` and then `z`. The file between them takes a while to pack.
    let script = "head -c 1000000 /dev/zero > m; touch a z; echo ready
        while :; do printf . >> a; printf . >> z; done & wait";
    let process = start(site.launch(script)).await.unwrap();
    site.printed("ready");
    let goes_on = || {
        let size = || site.at("node/bank/dir/z").metadata().unwrap().len();
        let before = size();
        wait_until("the copy goes on", || size() > before);
    };
    for round in 0..3 {
        let images =
            tokio::join!(process.pack_folder(2 << 20, None), process.pack_folder(2 << 20, None));
        for (index, image) in [images.0, images.1].into_iter().enumerate() {
            let dir = site.at(&format!("image-{round}-{index}"));
            folder::unpack(&image.unwrap(), &dir).unwrap();
            let [a, z] = ["a", "z"].map(|name| dir.join(name).metadata().unwrap().len());
            assert!(a == z || a == z + 1, "{a} and {z}");
        }
        goes_on();
    }
    assert!(process.pack_folder(4096, None).await.unwrap_err().contains("more than 4096 bytes"));
    goes_on();
    tokio::select! {
        biased;
        _ = process.pack_folder(2 << 20, None) => {}
        () = tokio::task::yield_now() => {}
    }
    // This one queues behind the cancelled one.
    process.pack_folder(2 << 20, None).await.unwrap();
    goes_on();
    process.stop().await;
}
