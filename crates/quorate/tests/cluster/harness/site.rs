//! A test's own folder and ports.

use std::{
    fs,
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    process::Command,
    sync::{Condvar, Mutex},
    thread,
};

use tempfile::TempDir;
use tokio::net::TcpSocket;

use super::{Finished, Http, Https, Process, wait_for};

/// More clusters than this at once would only starve each other of the machine.
const MAX_SITES: usize = 3;
const PORTS_PER_SITE: u16 = 32;
/// A node's ACME port is so far above its own, so a site has a second block there.
const ACME_OFFSET: u16 = 100;
const PRIMES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../crypto/primes/1024.txt");
/// Below the ports that the system gives to outgoing connections, which could otherwise take the
/// port of a node while it is down.
const PORTS: std::ops::Range<u16> = 12_000..32_000;
const LOG_LINES_SHOWN: usize = 40;

static SITES: (Mutex<usize>, Condvar) = (Mutex::new(0), Condvar::new());

/// A test takes one at a time, since it may have to wait for another test to give one up.
pub(crate) struct Site {
    dir: TempDir,
    first_port: u16,
    /// Listening on a block's last port claims the block, against other test processes too.
    _claim: TcpListener,
    is_kept_on_failure: bool,
}

impl Site {
    pub(crate) fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("quorate-test-").tempdir().unwrap();
        fs::create_dir(dir.path().join("output")).unwrap();
        let (first_port, _claim) = claim_ports();
        *SITES.1.wait_while(SITES.0.lock().unwrap(), |sites| *sites == MAX_SITES).unwrap() += 1;
        Self { dir, first_port, _claim, is_kept_on_failure: false }
    }

    /// For a test with too many logs to show: if it fails, its folder stays and is named.
    pub(crate) fn kept_on_failure(mut self) -> Self {
        self.is_kept_on_failure = true;
        self
    }

    /// Commands run in the site's folder, so they can be given the relative path.
    pub(crate) fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(relative)
    }

    /// One of 31 ports in a row that were free. A [`Cluster`](super::Cluster) uses them from 0 up.
    pub(crate) fn port(&self, index: u16) -> u16 {
        assert!(index < PORTS_PER_SITE - 1);
        self.first_port + index
    }

    /// The ACME port of a node that is at [`Self::port`] with this index.
    pub(crate) fn acme_port(&self, index: u16) -> u16 {
        self.port(index) + ACME_OFFSET
    }

    pub(crate) fn address(&self, index: u16) -> String {
        format!("127.0.0.1:{}", self.port(index))
    }

    /// `quorate` with these words, to which more can be added before [`Self::spawn_command`].
    pub(crate) fn command(&self, words: &str) -> Command {
        self.command_under("", words)
    }

    /// The same, run by a command such as `ip netns exec NAME`.
    pub(crate) fn command_under(&self, runner: &str, words: &str) -> Command {
        let program = [env!("CARGO_BIN_EXE_quorate")];
        let mut words = runner.split_whitespace().chain(program).chain(words.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.dir.path());
        command.env_remove("QUORATE_CONFIG").env_remove("QUORATE_LOG");
        command.env("QUORATE_TIMEOUT", "60s").env("QUORATE_TEST_PRIMES", PRIMES);
        command
    }

    /// Starts a command with `input` as its standard input.
    pub(crate) fn spawn_command(&self, command: &mut Command, input: &[u8]) -> Process {
        Process::spawn(command, input, &self.path("output"))
    }

    /// Starts `quorate` with these words.
    pub(crate) fn spawn(&self, words: &str) -> Process {
        self.spawn_command(&mut self.command(words), &[])
    }

    /// Runs `quorate` with these words to its end.
    #[track_caller]
    pub(crate) fn run(&self, words: &str) -> Finished {
        self.spawn(words).wait()
    }

    /// For a command with a short timeout, which a busy machine may spend on the handshakes.
    #[track_caller]
    pub(crate) fn run_once_linked(&self, words: &str) -> Finished {
        let was_sent = |run: &Finished| !run.stderr.contains("no node answered in time");
        wait_for("the command reaches a node", || Some(self.run(words)).filter(was_sent))
    }

    /// The events that fit `filter`, which all of these nodes must give alike. A client believes two
    /// nodes that agree, so each is asked with the next one, by a client that can reach no other.
    #[track_caller]
    pub(crate) fn events_from_each(&self, config: &str, nodes: &[u16], filter: &str) -> String {
        let text = fs::read_to_string(self.path(config)).unwrap();
        let ask = |pair: &[u16]| {
            let mut file: toml::Table = text.parse().unwrap();
            for (id, node) in (1..).zip(file["cluster"]["node"].as_array_mut().unwrap()) {
                if !pair.contains(&id) {
                    node["address"] = self.address(20 + id).into();
                }
            }
            fs::write(self.path("pair.toml"), file.to_string()).unwrap();
            self.run(&format!("events --after 0 --json --config pair.toml {filter}")).ok()
        };
        let mut answers: Vec<String> = nodes.windows(2).map(ask).collect();
        answers.dedup();
        assert_eq!(answers.len(), 1, "{answers:#?}");
        answers.remove(0)
    }

    /// Starts `quorate` with these words, and waits for its `ready` line.
    #[track_caller]
    pub(crate) fn serve(&self, words: &str) -> Process {
        let mut process = self.spawn(words);
        process.wait_for_line("ready");
        process
    }

    /// Has a certificate issued, and checks that a client which trusts `root` accepts it.
    #[track_caller]
    pub(crate) fn issue_under(&self, root: &str, name: &str, options: &str) -> String {
        let chain =
            self.run(&format!("ca issue --name {name} --new-key {name}.key {options}")).ok();
        fs::write(self.path(format!("{name}.pem")), &chain).unwrap();
        let mut gateway = self.spawn(&format!(
            "gateway --listen 127.0.0.1:0 --credentials --https {name}.pem,{name}.key {options}"
        ));
        let port = gateway
            .wait_for_line("ready: https://")
            .trim()
            .rsplit(':')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert_eq!(
            Https::connect(root.as_bytes(), name, port).unwrap().get("/healthz").status,
            200
        );
        chain
    }

    /// Starts a gateway with these further options, on a port that the system chooses.
    #[track_caller]
    pub(crate) fn gateway(&self, options: &str) -> (Process, Http) {
        let mut process = self.spawn(&format!("gateway --listen 127.0.0.1:0 {options}"));
        let http = Http::from_ready_line(&process.wait_for_line("ready"));
        (process, http)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if thread::panicking() && self.is_kept_on_failure {
            self.dir.disable_cleanup(true);
            eprintln!("the nodes' folders and logs are kept in {}", self.dir.path().display());
        } else if thread::panicking() {
            show_logs(self.dir.path());
        }
        *SITES.0.lock().unwrap() -= 1;
        SITES.1.notify_one();
    }
}

fn claim_ports() -> (u16, TcpListener) {
    // A socket that never listens is in nobody's way, even if a child that is being spawned on
    // another thread holds a copy of it for a moment.
    let is_free = |port| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
    };
    let blocks = PORTS.step_by(2 * usize::from(ACME_OFFSET));
    let skipped = getrandom::u32().unwrap() as usize % blocks.len();
    let claim = |first| {
        let last = first + PORTS_PER_SITE - 1;
        let claim = TcpListener::bind((Ipv4Addr::LOCALHOST, last)).ok()?;
        (first..last)
            .flat_map(|port| [port, port + ACME_OFFSET])
            .all(is_free)
            .then_some((first, claim))
    };
    blocks.clone().skip(skipped).chain(blocks).find_map(claim).expect("some ports are free")
}

fn show_logs(folder: &Path) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    for path in paths {
        if path.is_dir() {
            show_logs(&path);
        } else if path.extension().is_some_and(|extension| extension == "log") {
            let text = fs::read_to_string(&path).unwrap_or_default();
            let lines: Vec<&str> = text.lines().collect();
            if !lines.is_empty() {
                let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
                eprintln!("--- {}\n{}", path.display(), tail.join("\n"));
            }
        }
    }
}
