//! The process group that holds a copy, and the watchdog that ends it.
//!
//! A node that is killed outright cannot clean up, so something else must notice. The watchdog is
//! a shell that leads a new process group and reads a pipe whose other end only the node holds.
//! When the node dies the read ends, and the shell kills its group: the server and its children.
//! A server that moves itself to a group of its own is followed there. A child that does is known by
//! the copy's [`Token`]. The copy ends with its first process, so a server must stay in the
//! foreground.
//!
//! Neither the watchdog nor the server is reaped until the last signal has been sent. So their
//! numbers cannot pass to strangers while we might still use them.

use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::io::retry_on_intr;
use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process, kill_process_group, waitid,
};

use crate::lock;
use crate::token::Token;

/// It ignores the signals that a server may send to its own group, and the hangup that the kernel
/// sends if the node dies while the copy is frozen. It looks for the token, `$1`, several times,
/// since a process may fork before its signal lands.
const WATCHDOG: &str = r#"trap '' HUP INT QUIT TERM USR1 USR2 ALRM PIPE TSTP TTIN TTOU; echo
if read -r server; then read -r _; kill -s KILL -- "-$server" "$server"; fi
for _ in 1 2 3; do
    for file in $(grep -lsxzF "QUORATE_COPY=$1" /proc/[0-9]*/environ
        grep -ls "^Max file locks  *$1 " /proc/[0-9]*/limits); do
        file=${file#/proc/}; kill -s KILL "${file%/*}"
    done
done
kill -s KILL 0"#;

/// How long killed children get to go. One that waits for a dead disk may never.
const DYING_TIME: Duration = Duration::from_secs(5);
/// A server that forks without pause would always have a new child.
const MARKING_ROUNDS: usize = 4;

/// Kills its group when dropped.
#[derive(Debug)]
pub(crate) struct Watchdog {
    shell: Child,
    pub(crate) token: Token,
}

impl Watchdog {
    pub(crate) fn start() -> io::Result<Self> {
        let token = Token::new();
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", WATCHDOG, "quorate-watchdog", &token.0.to_string()]);
        shell.env_clear().current_dir("/");
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut watchdog = Self { shell: shell.process_group(0).spawn()?, token };
        // It prints a line once it ignores signals.
        if let Some(mut ready) = watchdog.shell.stdout.take() {
            ready.read_exact(&mut [0])?;
        }
        Ok(watchdog)
    }

    /// Also the number of its group.
    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.shell)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = kill_process_group(self.pid(), Signal::KILL);
        _ = self.shell.wait();
    }
}

#[derive(Debug)]
pub(crate) struct Group {
    leader: Pid,
    server: Pid,
    token: Token,
    /// `None` once they are reaped.
    children: Mutex<Option<(Watchdog, Child)>>,
}

impl Group {
    /// `server` must have been started in the watchdog's group.
    pub(crate) fn new(mut watchdog: Watchdog, server: Child) -> Self {
        let (leader, pid, token) = (watchdog.pid(), Pid::from_child(&server), watchdog.token);
        token.mark(pid);
        if let Some(pipe) = &mut watchdog.shell.stdin {
            // In one write, since half a number would name a stranger.
            _ = pipe.write_all(format!("{}\n", server.id()).as_bytes());
        }
        let group =
            Self { leader, server: pid, token, children: Mutex::new(Some((watchdog, server))) };
        group.mark_early_children();
        group
    }

    /// The server may have forked before it was marked, and so may those children.
    fn mark_early_children(&self) {
        let mut marked = vec![self.server];
        for _ in 0..MARKING_ROUNDS {
            let mut members = self.members().unwrap_or_default();
            members.retain(|pid| !marked.contains(pid));
            if members.is_empty() {
                return;
            }
            members.iter().for_each(|pid| self.token.mark(*pid));
            marked.extend(members);
        }
    }

    pub(crate) fn is_reaped(&self) -> bool {
        lock(&self.children).is_none()
    }

    /// Does not wait.
    pub(crate) fn kill(&self) {
        let children = lock(&self.children);
        if children.is_some() {
            // Listed first, since a child in another group may be known only by its living parent.
            for member in self.members().unwrap_or_default() {
                _ = kill_process(member, Signal::KILL);
            }
            _ = kill_process(self.server, Signal::KILL);
            _ = kill_process_group(self.server, Signal::KILL);
            _ = kill_process_group(self.leader, Signal::KILL);
        }
    }

    pub(crate) fn is_stopped(&self) -> bool {
        let only_a_look = WaitIdOptions::STOPPED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(self.server), only_a_look).is_ok_and(|stop| stop.is_some())
    }

    /// Blocks until the server ends, then ends the rest and reaps what is ours.
    pub(crate) fn wait(&self) -> io::Result<ExitStatus> {
        let unreaped = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        _ = retry_on_intr(|| waitid(WaitId::Pid(self.server), unreaped));
        self.kill();
        let deadline = Instant::now() + DYING_TIME;
        while self.members().is_ok_and(|left| !left.is_empty()) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
            // One outside the group may have forked before its signal landed.
            self.kill();
        }
        let children = lock(&self.children).take();
        let (_watchdog, mut server) = children.ok_or(io::ErrorKind::NotFound)?;
        server.wait()
    }

    /// The living processes of the copy, parents first: the group without its watchdog, their
    /// descendants in other groups, and others that carry the token.
    pub(crate) fn members(&self) -> io::Result<Vec<Pid>> {
        let mut others = Vec::new();
        for entry in fs::read_dir("/proc")? {
            let pid = entry?.file_name().to_str().and_then(|name| name.parse().ok());
            if let Some(pid) = pid.and_then(Pid::from_raw).filter(|pid| *pid != self.leader) {
                others.extend(Stat::read(&format!("/proc/{pid}")).map(|stat| (pid, stat)));
            }
        }
        let groups = [self.leader, self.server].map(Pid::as_raw_pid);
        let mut members: Vec<_> = others
            .extract_if(.., |(pid, stat)| *pid == self.server || groups.contains(&stat.group))
            .collect();
        // What is older than the watchdog is a stranger, and need not be looked into.
        let since = Stat::read(&format!("/proc/{}", self.leader)).map_or(0, |stat| stat.started);
        members.extend(
            others.extract_if(.., |(pid, stat)| {
                stat.started >= since && self.token.is_carried_by(*pid)
            }),
        );
        let mut next = 0;
        while let Some(parent) = members.get(next).map(|(pid, _)| pid.as_raw_pid()) {
            members.extend(others.extract_if(.., |(_, stat)| stat.parent == parent));
            next += 1;
        }
        members.sort_by_key(|(_, stat)| stat.started);
        let pids = members.into_iter().map(|(pid, _)| pid);
        Ok(pids.filter(|pid| thread_states(*pid).any(|state| !"ZX".contains(state))).collect())
    }
}

/// The kernel's letter for each thread of a process, such as `T` for stopped and `Z` for dead.
pub(crate) fn thread_states(pid: Pid) -> impl Iterator<Item = char> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.filter_map(|thread| Some(Stat::read(thread.path().to_str()?)?.state))
}

struct Stat {
    state: char,
    parent: i32,
    group: i32,
    /// In clock ticks since the machine started.
    started: u64,
}

impl Stat {
    fn read(folder: &str) -> Option<Self> {
        let bytes = fs::read(format!("{folder}/stat")).ok()?;
        // The process's name comes first, in brackets, and may hold any bytes.
        let after_name = bytes.rsplit(|byte| *byte == b')').next()?;
        let mut fields = str::from_utf8(after_name).ok()?.split_whitespace();
        Some(Self {
            state: fields.next()?.chars().next()?,
            parent: fields.next()?.parse().ok()?,
            group: fields.next()?.parse().ok()?,
            started: fields.nth(16)?.parse().ok()?,
        })
    }
}
