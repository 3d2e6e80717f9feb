//! A cluster that hosts one of the examples.

use std::path::{Path, PathBuf};

use quorate::{CopyState, CopySummary, ServiceSummary};
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Cluster, Finished, copy_folder, is_running, wait_until};

/// Debian's own, which has Debian's redis-py.
pub(crate) const PYTHON: &str = "/usr/bin/python3";

pub(crate) fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples")
}

pub(crate) struct Example {
    pub(crate) cluster: Cluster,
    pub(crate) port: u16,
}

impl Example {
    pub(crate) fn start(name: &str, program: &str) -> Self {
        let cluster = Cluster::start();
        cluster.tool(program);
        copy_folder(&examples().join(name), &cluster.path(name));
        Self::apply(cluster, name)
    }

    /// Hosts what the cluster's folder of this name holds. Changes only where it listens.
    pub(crate) fn apply(cluster: Cluster, name: &str) -> Self {
        let (file, listen) =
            (format!("{name}/service.toml"), format!("listen = '{}'", cluster.address(6)));
        let text = cluster.read(&file);
        let lines =
            text.lines().map(|line| if line.starts_with("listen") { &listen } else { line });
        cluster.write(&file, &lines.collect::<Vec<_>>().join("\n"));
        assert!(cluster.run(&format!("service check {file}")).ok().contains("equal replies"));
        cluster.run(&format!("service apply {file}")).ok();
        wait_until("it is offered", || std::net::TcpStream::connect(cluster.address(6)).is_ok());
        Self { port: cluster.port(6), cluster }
    }

    /// The first service, once all are whole.
    pub(crate) fn whole(&self) -> ServiceSummary {
        self.all_whole().remove(0)
    }

    fn all_whole(&self) -> Vec<ServiceSummary> {
        let runs =
            |pid: Option<u32>| pid.and_then(|it| Pid::from_raw(it as i32)).is_some_and(is_running);
        let is_whole = |service: &ServiceSummary| {
            service.protected
                && service.copies.iter().all(|it| it.state == CopyState::Serving && runs(it.pid))
        };
        let status = self.cluster.wait_for_status("it is whole", |it| {
            !it.services.is_empty() && it.services.iter().all(is_whole)
        });
        status.services
    }

    /// Afterwards no copy has run the earlier requests as they came.
    pub(crate) fn replace_every_copy(&self) {
        for copy in self.all_whole().into_iter().flat_map(|it| it.copies) {
            kill(&copy);
            self.whole();
        }
    }

    pub(crate) fn remove(&self, name: &str) {
        self.cluster.run(&format!("service remove {name}")).ok();
        wait_until("it is not offered", || {
            std::net::TcpStream::connect(self.cluster.address(6)).is_err()
        });
    }

    /// `PORT` in the line is the service's.
    pub(crate) fn client(&self, line: &str) -> Finished {
        self.cluster.run_tool(&line.replace("PORT", &self.port.to_string()))
    }

    pub(crate) fn curl(&self, options: &str, path: &str, body: &str) -> String {
        let mut curl = self
            .cluster
            .tool(&format!("curl -sS --fail-with-body {options} 127.0.0.1:{}{path}", self.port));
        self.cluster
            .finish(curl.args((!body.is_empty()).then_some(["-d", body]).into_iter().flatten()))
            .ok()
    }

    pub(crate) fn assert_no_dissent(&self) {
        let incidents: Vec<_> = self.all_whole().into_iter().flat_map(|it| it.incidents).collect();
        assert!(incidents.iter().all(|incident| incident.kind == "ended"), "{incidents:?}");
    }
}

pub(crate) fn kill(copy: &CopySummary) {
    let pid = Pid::from_raw(copy.pid.unwrap() as i32).unwrap();
    // A backup that keeps its state in a folder ends by itself, when it is promoted.
    _ = kill_process(pid, Signal::KILL);
    wait_until("it is dead", || !is_running(pid));
}
