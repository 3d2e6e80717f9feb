//! A child process whose output goes to files, so that it never blocks on a full pipe.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command},
    sync::atomic::{AtomicUsize, Ordering},
};

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;

use super::{wait_for, wait_until};

/// Dropping it is `kill -9`.
pub(crate) struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    pub(super) fn spawn(command: &mut Command, input: &[u8], folder: &Path) -> Self {
        static SPAWNED: AtomicUsize = AtomicUsize::new(0);
        let number = SPAWNED.fetch_add(1, Ordering::Relaxed);
        let first_word = command.get_args().next().unwrap_or_default().to_string_lossy();
        let name = first_word.replace(|c: char| !c.is_ascii_alphabetic(), "");
        let [stdin, stdout, stderr] =
            ["in", "out", "log"].map(|kind| folder.join(format!("{number:05}-{name}.{kind}")));
        fs::write(&stdin, input).unwrap();
        command.stdin(File::open(stdin).unwrap());
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// What it has printed so far.
    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// The first whole line of its standard output that begins with `start`.
    #[track_caller]
    pub(crate) fn wait_for_line(&mut self, start: &str) -> String {
        wait_for(&format!("a line begins with {start:?}"), || {
            let (ended, stdout) = (self.child.try_wait().unwrap(), self.stdout());
            let line = stdout.split_inclusive('\n').find(|line| line.starts_with(start));
            assert!(line.is_some() || ended.is_none(), "it ended first: {}", self.stderr());
            line?.strip_suffix('\n').map(str::to_owned)
        })
    }

    #[track_caller]
    pub(crate) fn wait_for_stderr(&self, text: &str) {
        wait_until(&format!("it says {text:?}"), || self.stderr().contains(text));
    }

    #[track_caller]
    pub(crate) fn wait(mut self) -> Finished {
        let status = wait_for("the process ends", || self.child.try_wait().unwrap());
        let bytes = fs::read(&self.stdout).unwrap();
        Finished { code: status.code(), bytes, stderr: self.stderr() }
    }

    /// Sends a signal, and waits for the end.
    #[track_caller]
    pub(crate) fn stop(self, signal: Signal) -> Finished {
        send_signal(self.pid(), signal);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

/// How a process ended.
#[must_use]
pub(crate) struct Finished {
    /// None if a signal ended it.
    pub(crate) code: Option<i32>,
    /// Its standard output.
    pub(crate) bytes: Vec<u8>,
    pub(crate) stderr: String,
}

impl Finished {
    /// Asserts success, and returns the standard output without its last newline.
    #[track_caller]
    pub(crate) fn ok(&self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        let text = String::from_utf8_lossy(&self.bytes);
        text.strip_suffix('\n').unwrap_or(&text).to_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts the exit status, that standard error has `cause`, and that there is no result.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, cause: &str) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(self.stderr.contains(cause), "{cause:?} is not in: {}", self.stderr);
        assert_eq!(String::from_utf8_lossy(&self.bytes), "");
    }
}

#[track_caller]
pub(crate) fn send_signal(pid: Pid, signal: Signal) {
    kill_process(pid, signal).unwrap();
}

/// A process that has ended counts as gone, whether or not anything has reaped it.
pub(crate) fn is_running(pid: Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let is_zombie = status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n");
    !is_zombie && test_kill_process(pid).is_ok()
}
