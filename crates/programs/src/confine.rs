//! Starts a process that cannot reach the node's files or memory.
//!
//! Linux keeps privileges per thread, and a child inherits those of the thread that starts it. So a
//! short-lived thread gives up its rights and then starts the copy, and the node keeps its own.
//!
//! 1. `no_new_privs` stops `exec` from granting anything, even to root or a set-uid file.
//! 2. With no capabilities, root cannot load modules, make device nodes or read kernel memory.
//! 3. Landlock limits files to the given rules. It also denies `ptrace` of any process outside,
//!    and with that `/proc/PID/mem`, `root`, `fd` and `environ`. From Linux 6.12 it denies signals.
//!
//! The network is not limited, nor are connections to Unix sockets.

use std::error::Error;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Child, Command};
use std::{io, thread};

use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreatedAttr, RulesetStatus, Scope,
};
use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, fstat, openat2};
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_no_new_privs};

use crate::access::{Right, Rules};

/// The rights that we ask the kernel to police. An older kernel polices those that it knows.
const VERSION: ABI = ABI::V6;
/// Before this version, of Linux 6.2, a copy could truncate the node's files.
const LEAST_VERSION: ABI = ABI::V3;

/// Says why this machine cannot confine copies, if it cannot.
pub fn can_confine() -> Result<(), String> {
    confined(&Rules::new(), || ())
}

/// The outer error is the confinement's, and the inner one the command's.
pub(crate) fn spawn(command: &mut Command, rules: &Rules) -> Result<io::Result<Child>, String> {
    // For a moment the starting thread is inside the copy's confinement, where the copy may trace
    // it, and it shares the node's memory. Nobody unprivileged may trace an undumpable process.
    set_dumpable_behavior(DumpableBehavior::NotDumpable).map_err(|error| refusal(&error))?;
    confined(rules, || command.spawn())
}

fn confined<T: Send>(rules: &Rules, work: impl FnOnce() -> T + Send) -> Result<T, String> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("confine".into()).spawn_scoped(scope, || {
            restrict_this_thread(rules).map_err(|error| refusal(&error))?;
            Ok(work())
        });
        let thread = thread.map_err(|error| {
            format!("cannot start a thread: {error}; raise the node's limit on tasks")
        })?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn refusal(cause: &dyn std::fmt::Display) -> String {
    format!(
        "cannot keep copies from the node's keys: {cause}; hosting needs Linux 6.2 or later with \
         `landlock` in /sys/kernel/security/lsm, and a container must allow its system calls"
    )
}

fn restrict_this_thread(rules: &Rules) -> Result<(), Box<dyn Error>> {
    let mut ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::from_all(LEAST_VERSION))
        .map_err(|_| "Landlock is missing or too old")?
        .set_compatibility(CompatLevel::BestEffort)
        .handle_access(AccessFs::from_all(VERSION))?
        .scope(Scope::Signal)?
        .create()?;
    // Otherwise every path would seem to have gone.
    open_without_links(Path::new("/")).map_err(|error| {
        format!("`openat2` fails, as it does under systemd's RestrictSUIDSGID: {error}")
    })?;
    for (path, right) in rules {
        // The path had no links when it was judged. One that has gained a link since, or has gone,
        // gets no rule.
        let Ok(file) = open_without_links(path) else { continue };
        let mut access = access(*right);
        if FileType::from_raw_mode(fstat(&file)?.st_mode) != FileType::Directory {
            access &= AccessFs::from_file(VERSION);
        }
        if !access.is_empty() {
            ruleset = ruleset.add_rule(PathBeneath::new(file, access))?;
        }
    }
    set_no_new_privs(true)?;
    let none = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    if ruleset.restrict_self()?.ruleset == RulesetStatus::NotEnforced {
        return Err("this kernel does not enforce Landlock".into());
    }
    Ok(())
}

fn open_without_links(path: &Path) -> rustix::io::Result<OwnedFd> {
    openat2(CWD, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::NO_SYMLINKS)
}

fn access(right: Right) -> BitFlags<AccessFs> {
    match right {
        Right::List => AccessFs::ReadDir.into(),
        Right::Read => AccessFs::from_read(VERSION),
        Right::Write => AccessFs::from_all(VERSION) & !(AccessFs::MakeBlock | AccessFs::MakeChar),
    }
}
