//! The node processes of a `dev` cluster.
//!
//! Each has a pipe from this process as its standard input, and stops when that closes. So none is
//! left behind, even if this process is killed.

use std::{
    env,
    fs::{self, File},
    future,
    io::{self, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use quorate_replica::Treachery;
use tokio::{
    io::AsyncReadExt,
    process::{Child, ChildStdin, Command},
    task::JoinSet,
    time::timeout,
};

use super::folder::DevFolder;
use crate::commands::{output, shell};

/// In a node's folder: what it has logged in this run, and in the one before.
pub(super) const LOG_FILE: &str = "node.log";
const OLD_LOG_FILE: &str = "node.old.log";
/// How much of the end of a log is searched for the cause of a failure.
const TAIL_BYTES: u64 = 4096;
/// A node that takes longer to stop is killed, which loses nothing.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(super) struct Nodes {
    tethers: Vec<ChildStdin>,
    /// A task waits for each process, and kills it if cancelled.
    ends: JoinSet<End>,
}

#[derive(Debug)]
struct End {
    node: u16,
    folder: PathBuf,
    status: io::Result<ExitStatus>,
}

impl Nodes {
    /// Starts every node, tells of those that fail, and returns how many are listening.
    pub(super) async fn start(&mut self, cluster: &DevFolder) -> usize {
        let mut outputs = Vec::new();
        for (node, folder) in (1..).zip(cluster.node_folders()) {
            let mut child = match spawn(&folder, cluster.faults.get(&node)) {
                Ok(child) => child,
                Err(error) => {
                    output::note(format!(
                        "node {node} cannot start: {}: {error}",
                        folder.display()
                    ));
                    continue;
                }
            };
            self.tethers.extend(child.stdin.take());
            outputs.extend(child.stdout.take());
            self.ends.spawn(async move { End { node, folder, status: child.wait().await } });
        }
        let mut listening = 0;
        for mut output in outputs {
            // All that a node prints is its `ready` line.
            match output.read(&mut [0; 256]).await {
                Ok(1..) => listening += 1,
                _ => self.report_end().await,
            }
        }
        listening
    }

    /// Returns once it listens.
    pub(super) async fn restart(&mut self, cluster: &DevFolder, node: u16) -> Result<(), String> {
        let folder = quorate_node::node_folder(&cluster.dir, node);
        let mut child =
            spawn(&folder, cluster.faults.get(&node)).map_err(|error| error.to_string())?;
        let (log, mut output) =
            (folder.join(LOG_FILE), child.stdout.take().ok_or("it has no output")?);
        self.tethers.extend(child.stdin.take());
        self.ends.spawn(async move { End { node, folder, status: child.wait().await } });
        match output.read(&mut [0; 256]).await {
            Ok(1..) => Ok(()),
            _ => Err(cause_of_failure(&log)),
        }
    }

    /// Tells the user of each node that ends. This never returns, and can be cancelled.
    pub(super) async fn report_ends(&mut self) {
        while !self.ends.is_empty() {
            self.report_end().await;
        }
        future::pending().await
    }

    async fn report_end(&mut self) {
        let Some(Ok(End { node, folder, status })) = self.ends.join_next().await else { return };
        let how = match status {
            Ok(status) if status.success() => "has stopped".to_owned(),
            Ok(status) if status.code().is_none() => format!("has died ({status})"),
            _ => format!("has failed: {}", cause_of_failure(&folder.join(LOG_FILE))),
        };
        let (program, folder) = (shell::program(), shell::word(folder));
        output::note(format!("node {node} {how}\n  to restart it: {program} node --dir {folder}"));
    }

    pub(super) async fn stop(mut self) {
        self.tethers.clear();
        let all_ended = async { while self.ends.join_next().await.is_some() {} };
        drop(timeout(STOP_TIMEOUT, all_ended).await);
        self.ends.shutdown().await;
    }
}

fn spawn(folder: &Path, fault: Option<&Treachery>) -> io::Result<Child> {
    // On a first start there is no log to keep.
    drop(fs::rename(folder.join(LOG_FILE), folder.join(OLD_LOG_FILE)));
    Command::new(env::current_exe()?)
        .args(["node", "--tethered", "--dir"])
        .arg(folder)
        .args(fault.map(|fault| format!("--fault={fault}")))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(File::create(folder.join(LOG_FILE))?)
        .kill_on_drop(true)
        .spawn()
}

/// The error with which a node's log ends.
fn cause_of_failure(log: &Path) -> String {
    let mut tail = Vec::new();
    let read = File::open(log).and_then(|mut file| {
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
        file.take(TAIL_BYTES).read_to_end(&mut tail)
    });
    let tail = format!("\n{}", String::from_utf8_lossy(&tail));
    match read.ok().and(tail.rsplit_once("\nerror: ")) {
        Some((_, cause)) => cause.trim().to_owned(),
        None => format!("see {}", log.display()),
    }
}
