//! `quorate dev`, running in a [`Site`].

use std::{collections::BTreeMap, fs, ops::Deref};

use quorate::{CallOptions, Client, Error, Health, Status};
use rustix::process::{Pid, Signal};
use tokio::runtime::{Builder, Runtime};

use super::{DEADLINE, Http, Process, Site, is_running, send_signal, wait_for, wait_until};

/// It keeps its data in `.quorate`, so client commands find it unaided.
pub(crate) struct Cluster {
    /// The gateway of `dev`.
    pub(crate) http: Http,
    /// Its calls keep trying for [`DEADLINE`].
    pub(crate) client: Client,
    pub(crate) runtime: Runtime,
    pub(crate) dev: Process,
    // Fields drop in order: the processes end before their folder goes.
    nodes: Nodes,
    site: Site,
}

struct Nodes {
    of_dev: BTreeMap<u16, Pid>,
    restarted: BTreeMap<u16, Process>,
}

impl Cluster {
    /// Four honest nodes.
    #[track_caller]
    pub(crate) fn start() -> Self {
        Self::start_with("")
    }

    /// `quorate dev` with these options.
    #[track_caller]
    pub(crate) fn start_with(options: &str) -> Self {
        let site = Site::new();
        let mut dev = site.spawn(&format!("dev --port {} {options}", site.port(0)));
        let http = Http::from_ready_line(&dev.wait_for_line("ready"));
        let of_dev = (1..).map_while(|node| Some((node, site.node_pid(node)?))).collect();
        let nodes = Nodes { of_dev, restarted: BTreeMap::new() };
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let client = runtime.block_on(async { Client::open(site.path(".quorate/client.toml")) });
        let client = client.unwrap().with(CallOptions::default().timeout(DEADLINE));
        Self { http, client, runtime, dev, nodes, site }
    }

    pub(crate) fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.runtime.block_on(future)
    }

    /// Runs steps that would otherwise wait for ever for something that is lost.
    #[track_caller]
    pub(crate) fn within_deadline<T>(&self, steps: impl Future<Output = Result<T, Error>>) -> T {
        let steps = async { tokio::time::timeout(2 * DEADLINE, steps).await };
        self.block_on(steps).expect("the steps end").unwrap()
    }

    /// `kill -9`, for all of these nodes before waiting for any.
    #[track_caller]
    pub(crate) fn kill(&mut self, nodes: &[u16]) {
        let pid = |node: &u16| match self.nodes.restarted.get(node) {
            Some(process) => process.pid(),
            None => self.nodes.of_dev.remove(node).expect("the node is running"),
        };
        let pids: Vec<Pid> = nodes.iter().map(pid).collect();
        pids.iter().for_each(|pid| send_signal(*pid, Signal::KILL));
        self.nodes.restarted.retain(|node, _| !nodes.contains(node));
        wait_until("the nodes are dead", || !pids.iter().copied().any(is_running));
    }

    /// Starts each with `quorate node`, and waits until it listens.
    #[track_caller]
    pub(crate) fn restart(&mut self, nodes: &[u16]) {
        for &node in nodes {
            let process = self.site.serve(&format!("node --dir .quorate/node-{node}"));
            self.nodes.restarted.insert(node, process);
        }
    }

    /// Runs `member add` or `member replace`, and sees the newcomer in. It must get this number.
    #[track_caller]
    pub(crate) fn admit(&mut self, node: u16, command: &str) {
        fs::write(self.path("token"), self.run(command).ok()).unwrap();
        let joined = self.run(&format!("join --dir .quorate/node-{node} token")).ok();
        assert!(joined.starts_with(&format!("This is node {node}.")), "{joined}");
        self.restart(&[node]);
        self.run("member wait --wait 60s").ok();
        self.run("status --up").ok();
    }

    /// The process that [`Self::restart`] started.
    pub(crate) fn restarted(&self, node: u16) -> &Process {
        &self.nodes.restarted[&node]
    }

    pub(crate) fn status(&self) -> Status {
        self.block_on(self.client.status()).unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_for_status(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        wait_for_status(what, || self.status(), holds)
    }

    /// A call returns once two nodes have run it. This waits for all.
    #[track_caller]
    pub(crate) fn wait_until_level(&self) {
        self.wait_for_status("all are at one position", |status| {
            status.nodes.iter().all(|n| n.position > 0 && n.position == status.nodes[0].position)
        });
    }

    #[track_caller]
    pub(crate) fn wait_for_health(&self, health: Health) -> Status {
        self.wait_for_status(&format!("health is {health}"), |status| status.health == health)
    }
}

#[track_caller]
pub(crate) fn wait_for_status(
    what: &str,
    ask: impl Fn() -> Status,
    holds: impl Fn(&Status) -> bool,
) -> Status {
    /// Shows the last status if the wait fails.
    struct Last(Option<Status>);

    impl Drop for Last {
        fn drop(&mut self) {
            self.0.iter().for_each(|status| eprintln!("the last status: {status:#?}"));
        }
    }

    let mut last = Last(None);
    wait_for(what, || {
        last.0 = Some(ask());
        last.0.take_if(|status| holds(status))
    })
}

impl Deref for Cluster {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Site {
    /// What the `pid` file of a node in `.quorate` says.
    pub(crate) fn node_pid(&self, node: u16) -> Option<Pid> {
        let text = fs::read_to_string(self.path(format!(".quorate/node-{node}/pid"))).ok()?;
        Pid::from_raw(text.trim().parse().ok()?)
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        // They stop by themselves now that `dev` is dead.
        if !std::thread::panicking() {
            wait_until("no node outlives dev", || !self.of_dev.values().copied().any(is_running));
        }
    }
}
