//! One running copy, from its start to its end.
//!
//! Two threads attend each copy: one drains its output, and one waits for its end and cleans up.
//! So the caller's runtime never waits for a copy, which is reaped even if that runtime is gone.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, PipeReader, PipeWriter};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;

use crate::access::Needs;
use crate::freeze::Frozen;
use crate::group::{Group, Watchdog};
use crate::home::Home;
use crate::output::{self, Log};
use crate::port::Port;
use crate::program::{Program, Values};
use crate::{confine, environment, folder, lock, token};

/// How long to wait for a dead copy's last output. It runs out only if a child has escaped
/// and still holds the pipe.
const LAST_WORDS_TIME: Duration = Duration::from_millis(500);

/// Copies start one at a time. A child holds all our descriptors until it executes, and could
/// otherwise keep alive the socket with which another start has just tested a port.
static STARTING: Mutex<()> = Mutex::new(());

/// What to start, and where.
#[derive(Clone, Debug)]
pub struct Launch {
    pub program: Program,
    /// The value of `{node}`.
    pub node: u16,
    /// The copy's own folder, `{dir}`. Whatever is there is removed. `TMPDIR` is made beside it.
    pub dir: PathBuf,
    /// The file that keeps its output.
    pub log: PathBuf,
    /// Where it reaches each service that it calls.
    pub calls: BTreeMap<String, SocketAddr>,
    /// The node's folder. With `Some`, the copy is confined and can read nothing there but `dir`.
    /// That also turns off core dumps of this process.
    pub hidden: Option<PathBuf>,
}

/// A running copy. Dropping it kills the server and its children, and removes its folder.
#[derive(Debug)]
pub struct Process {
    pid: u32,
    /// Held until this is dropped, so that no other copy answers at a dead one's address.
    ports: [Port; 2],
    copy: Arc<Shared>,
    /// How it ended. The channel closes once its folders are gone.
    end: watch::Receiver<Option<String>>,
    /// Dropping this lets the folders be removed.
    _tenancy: mpsc::Sender<()>,
}

#[derive(Debug)]
struct Shared {
    group: Group,
    home: Home,
    log: Mutex<Log>,
    /// Held while frozen, or one snapshot's end would wake the copy amid another.
    packing: Mutex<()>,
}

impl Process {
    /// Unpacks `contents`, an image, into the copy's folder and starts the server. Returns once
    /// that executes, which is before it listens.
    pub async fn start(launch: Launch, contents: Option<Bytes>) -> Result<Process, String> {
        let started = spawn_blocking(move || Self::start_blocking(&launch, contents)).await;
        started.map_err(|error| format!("the copy's start was cut short: {error}"))?
    }

    /// The server's own process.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// `127.0.0.1:{port}`.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.ports[0].number).into()
    }

    /// Whether a signal has stopped the server's own process.
    pub fn is_stopped(&self) -> bool {
        self.copy.group.is_stopped()
    }

    /// `{dir}`.
    pub fn dir(&self) -> &Path {
        &self.copy.home.dir
    }

    /// Waits until the server and its children are gone, and says how the server ended and what
    /// it printed last. It may be cancelled, and called any number of times.
    pub async fn exited(&self) -> String {
        let mut end = self.end.clone();
        let reason = end.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
        reason.unwrap_or_else(|| "ended for an unknown reason".into())
    }

    /// An image of the copy's folder, of at most `limit` bytes. The copy is paused meanwhile, and
    /// goes on however this ends. What it holds only in memory is not in the image. A file that
    /// is `added` is first put into the folder, under its name.
    pub async fn pack_folder(
        &self,
        limit: usize,
        added: Option<(&'static str, Bytes)>,
    ) -> Result<Bytes, String> {
        let copy = self.copy.clone();
        let (sender, receiver) = oneshot::channel();
        spawn_blocking(move || {
            let added = added.map_or(Ok(()), |it| folder::write_file(&copy.home.dir, it.0, &it.1));
            let image = added.and_then(|()| copy.pack(limit, &|| !sender.is_closed()));
            _ = sender.send(image);
        });
        receiver.await.map_err(|_| "the snapshot was cut short; take another")?
    }

    /// Kills the copy, and waits until it and its folder are gone.
    pub async fn stop(self) {
        let mut end = self.end.clone();
        drop(self);
        while end.changed().await.is_ok() {}
    }

    fn start_blocking(launch: &Launch, contents: Option<Bytes>) -> Result<Self, String> {
        launch.program.check()?;
        let mut log = Log::open(&launch.log).map_err(cannot_use(&launch.log))?;
        let turn = lock(&STARTING);
        let watchdog = Watchdog::start().map_err(|error| {
            format!("cannot start the copy's watchdog: {error}; hosting needs /bin/sh")
        })?;
        drop(turn);
        let home = Home::make(&launch.dir, watchdog.pid()).map_err(cannot_use(&launch.dir))?;
        contents.map_or(Ok(()), |image| folder::unpack(&image, &home.dir))?;

        let _turn = lock(&STARTING);
        let ports = [Port::pick()?, Port::pick()?];
        let numbers = ports.each_ref().map(|port| port.number);
        let values =
            Values { ports: numbers, dir: &home.dir, node: launch.node, calls: &launch.calls };
        let (pipe, output) = io::pipe().map_err(exhausted)?;
        let server = spawn(launch, &values, &home.scratch, &watchdog, output)
            .inspect_err(|error| log.note(&format!("not started: {error}")))?;
        let pid = server.id();
        let group = Group::new(watchdog, server);
        log.note(&format!("started as process {pid}, for port {}", numbers[0]));

        let copy = Arc::new(Shared { group, home, log: log.into(), packing: Mutex::new(()) });
        let (_tenancy, released) = mpsc::channel();
        match attend(&copy, pipe, released) {
            Ok(end) => Ok(Self { pid, ports, copy, end, _tenancy }),
            Err(error) => {
                copy.group.kill();
                _ = copy.group.wait();
                Err(exhausted(error))
            }
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.copy.group.kill();
        self.copy.home.vacate();
    }
}

impl Shared {
    fn pack(&self, limit: usize, is_wanted: &dyn Fn() -> bool) -> Result<Bytes, String> {
        let _turn = lock(&self.packing);
        let _frozen = Frozen::new(&self.group, is_wanted)?;
        folder::pack_while(&self.home.dir, limit, is_wanted)
    }
}

fn spawn(
    launch: &Launch,
    values: &Values,
    scratch: &Path,
    watchdog: &Watchdog,
    output: PipeWriter,
) -> Result<Child, String> {
    let program = &launch.program;
    let folder = program.folder.as_deref().unwrap_or(values.dir);
    let folder = folder.canonicalize().map_err(cannot_use(folder))?;
    let environment = environment::build(program, values, scratch, launch.hidden.is_some())?;
    let words = program.command.iter().map(|word| values.expand(word));
    let words: Vec<OsString> = words.collect::<Result<_, _>>()?;
    let executable = environment::find_executable(words[0].as_ref(), &folder, &environment)?;

    let mut command = Command::new(&executable);
    command.args(&words[1..]).env_clear().envs(&environment).current_dir(&folder);
    command.stdin(Stdio::null()).stderr(output.try_clone().map_err(exhausted)?).stdout(output);
    command.env(token::VARIABLE, watchdog.token.0.to_string());
    command.process_group(watchdog.pid().as_raw_pid());
    let (started, remedy) = match &launch.hidden {
        None => (command.spawn(), "check that it, and any interpreter that it names, can run"),
        Some(hidden) => {
            let (executable, environment, folder) = (&executable, &environment, &folder);
            let own = [values.dir, scratch];
            let rules = Needs { program, executable, environment, folder, own }.rules(hidden)?;
            let remedy = "check that it can run, and add its interpreter's folder to `readable`";
            (confine::spawn(&mut command, &rules)?, remedy)
        }
    };
    started.map_err(|error| format!("cannot start {}: {error}; {remedy}", executable.display()))
}

/// Starts the copy's two threads. The channel will say how it ended.
fn attend(
    copy: &Arc<Shared>,
    pipe: PipeReader,
    released: mpsc::Receiver<()>,
) -> io::Result<watch::Receiver<Option<String>>> {
    let (drained, last_words) = mpsc::channel();
    let shared = copy.clone();
    thread::Builder::new().name("copy-output".into()).spawn(move || {
        output::drain(pipe, &shared.log);
        _ = drained.send(());
    })?;

    let (announce, end) = watch::channel(None);
    let copy = copy.clone();
    thread::Builder::new().name("copy-end".into()).spawn(move || {
        let status = copy.group.wait();
        _ = last_words.recv_timeout(LAST_WORDS_TIME);
        let mut log = lock(&copy.log);
        let how = describe(status);
        log.note(&how);
        let last_line = log.last_line().map(|line| format!("; its last line was: {line}"));
        drop(log);
        _ = announce.send(Some(how + &last_line.unwrap_or_default()));
        _ = released.recv();
        copy.home.remove();
    })?;
    Ok(end)
}

fn describe(status: io::Result<ExitStatus>) -> String {
    match status.map(|status| (status.code(), status.signal())) {
        Ok((Some(code), _)) => format!("exited with status {code}"),
        Ok((None, signal)) => format!("was killed by signal {}", signal.unwrap_or_default()),
        Err(error) => format!("ended for an unknown reason: {error}"),
    }
}

fn cannot_use(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot use {}: {error}; check the path and its owner", path.display())
}

fn exhausted(error: io::Error) -> String {
    format!("cannot start the copy: {error}; raise the node's limits on open files and tasks")
}
