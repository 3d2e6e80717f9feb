//! What a confined copy can and cannot reach.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;

use quorate_programs::{Launch, can_confine};

use crate::{Site, run, start};

/// A site whose node has a key, and lies inside the program's folder.
fn site() -> Site {
    let site = Site::new();
    fs::write(site.at("node/key"), "secret\n").unwrap();
    fs::write(site.at("bank.py"), "code\n").unwrap();
    symlink(site.at("node/key"), site.at("shortcut")).unwrap();
    symlink(site.at("node"), site.at("alias")).unwrap();
    site
}

fn launch(site: &Site, script: &str, is_confined: bool) -> Launch {
    let mut launch = site.launch(script);
    launch.program.folder = Some(site.at(""));
    launch.hidden = is_confined.then(|| site.at("alias"));
    launch
}

async fn succeeds(launch: Launch) -> bool {
    run(launch).await.starts_with("exited with status 0")
}

/// On a machine without Landlock, all that can be shown is the refusal.
async fn is_refused_here() -> bool {
    let Err(refusal) = can_confine() else { return false };
    assert_eq!(start(launch(&site(), "true", true)).await.unwrap_err(), refusal);
    eprintln!("confinement is not tested: {refusal}");
    true
}

#[tokio::test]
async fn only_an_unconfined_copy_can_read_the_key() {
    if is_refused_here().await {
        return;
    }
    // Another process of the same user, which has the key open.
    let (holders, site) = (Site::new(), site());
    let key = site.at("node/key").display().to_string();
    let script = format!("exec 7< {key}; echo ready; exec sleep 600");
    let holder = start(holders.launch(&script)).await.unwrap();
    holders.printed("ready");
    let pid = holder.pid();
    for script in [
        format!("grep secret {key}"),
        "grep secret shortcut".into(),
        "grep secret alias/key".into(),
        "grep secret {dir}/../../key".into(),
        format!("ln -s {key} $TMPDIR/soft && grep secret $TMPDIR/soft"),
        format!("ln {key} $TMPDIR/hard && grep secret $TMPDIR/hard"),
        format!("grep secret /proc/self/root{key}"),
        format!("grep secret /proc/{pid}/root{key}"),
        format!("grep secret /proc/{pid}/fd/7"),
        format!("grep -a PATH /proc/{pid}/environ"),
        format!("echo more >> {key}"),
        "echo more >> bank.py".into(),
    ] {
        assert!(succeeds(launch(&site, &script, false)).await, "unconfined: {script}");
        assert!(!succeeds(launch(&site, &script, true)).await, "confined: {script}");
    }

    // Cargo has set this in our environment, which stands for the node's.
    if std::env::var_os("CARGO_PKG_NAME").is_some() {
        assert!(succeeds(launch(&site, "test $CARGO_PKG_NAME", false)).await);
        assert!(!succeeds(launch(&site, "test $CARGO_PKG_NAME", true)).await);
    }

    let (open, node) = (File::open(&key).unwrap(), std::process::id());
    for path in [format!("{node}/mem"), format!("{node}/fd/{}", open.as_raw_fd())] {
        let end = run(launch(&site, &format!("exec < /proc/{path}"), true)).await;
        assert!(end.contains("Permission denied"), "{path}: {end}");
    }
}

#[tokio::test]
async fn a_confined_copy_has_what_it_needs_and_no_privilege() {
    if is_refused_here().await {
        return;
    }
    let (other, site) = (site(), site());
    let script = "set -e; ls > /dev/null; grep code bank.py; head -c 1 /dev/urandom > $TMPDIR/a
        mkdir {dir}/sub; echo x > {dir}/sub/b; mv $TMPDIR/a {dir}/sub; echo ok > /dev/stderr
        grep -E '^Cap(Prm|Eff|Amb)|^NoNewPrivs' /proc/self/status";
    assert!(succeeds(launch(&site, script, true)).await, "{}", site.log());
    for set in ["CapPrm:", "CapEff:", "CapAmb:"] {
        assert_eq!(site.printed(set), "0000000000000000");
    }
    assert_eq!(site.printed("NoNewPrivs:"), "1");

    let mut in_its_own = launch(&site, "ls && echo x > c", true);
    in_its_own.program.folder = None;
    assert!(succeeds(in_its_own).await);

    let file = other.at("bank.py");
    let mut reads = launch(&site, &format!("cat {}", file.display()), true);
    let mut writes = launch(&site, &format!("echo > {}", file.display()), true);
    assert!(!succeeds(reads.clone()).await);
    reads.program.readable.push(other.at(""));
    writes.program.readable.push(other.at(""));
    assert!(succeeds(reads).await && !succeeds(writes.clone()).await);
    writes.program.writable.push(file);
    assert!(succeeds(writes).await);

    // The node has given up nothing.
    fs::write(site.at("node/key"), "new").unwrap();
}

#[tokio::test]
async fn a_confined_copy_cannot_signal_its_node() {
    // Landlock has policed signals since Linux 6.12.
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    if is_refused_here().await || version < vec![6, 12] {
        return;
    }
    let (site, script) = (site(), format!("kill -0 {}", std::process::id()));
    assert!(succeeds(launch(&site, &script, false)).await);
    assert!(!succeeds(launch(&site, &script, true)).await);
}

#[tokio::test]
async fn a_program_cannot_ask_for_what_is_hidden() {
    let site = site();
    for (path, cause) in [("shortcut", "copies may not read"), ("missing", "create it")] {
        let mut launch = launch(&site, "true", true);
        launch.program.readable.push(path.into());
        assert!(start(launch).await.unwrap_err().contains(cause));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_system_that_forbids_openat2_is_named_as_the_cause() {
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

    const OPENAT2: i64 = 437;
    let refusal = SeccompAction::Errno(rustix::io::Errno::NOSYS.raw_os_error() as u32);
    let machine = std::env::consts::ARCH.try_into().unwrap();
    let filter =
        SeccompFilter::new([(OPENAT2, vec![])].into(), SeccompAction::Allow, refusal, machine);
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    // The filter holds for one thread, and those that it starts.
    let filtered = std::thread::spawn(move || {
        seccompiler::apply_filter(&program).unwrap();
        can_confine().unwrap_err()
    });
    let cause = can_confine().err().unwrap_or("RestrictSUIDSGID".into());
    assert!(filtered.join().unwrap().contains(&cause));
}
