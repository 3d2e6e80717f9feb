//! Hosted services, with a real server in every copy.

mod calls;
mod commands;
mod confinement;
mod manager;
mod server;
mod state;
mod styles;
mod wires;

use std::fs;

use quorate::{CopyState, CopySummary, ServiceSummary};
use rustix::process::{Pid, Signal};
use server::{Reply, exchange};

use crate::harness::{Cluster, Site, is_running, send_signal, wait_for, wait_until};

const HOOKS: &str = "[state]\nget = 'GET /state'\nset = 'PUT /state'\n";

/// The TOML that starts the test server in a mode.
fn command(mode: &str) -> String {
    let program = std::env::current_exe().unwrap();
    format!(
        "command = [{program:?}, '--ignored', '--nocapture', '--exact', 'hosted::server::serve']\n\
         env = {{ MODE = '{mode}', DIR = '{{dir}}' }}\n"
    )
}

/// Where a service is reached.
#[derive(Clone)]
struct Door(String);

impl Door {
    #[track_caller]
    fn send(&self, line: &str, body: &str) -> Reply {
        exchange(&self.0, line, body.as_bytes()).unwrap()
    }

    /// Asserts 200.
    #[track_caller]
    fn ask(&self, line: &str) -> serde_json::Value {
        let reply = self.send(line, "");
        assert_eq!(reply.status, 200, "{line}: {}", reply.text());
        serde_json::from_slice(&reply.body).unwrap()
    }

    #[track_caller]
    fn count(&self) -> u64 {
        self.ask("GET /count")["count"].as_u64().unwrap()
    }

    /// Waits until a gateway listens.
    #[track_caller]
    fn opened(self) -> Self {
        wait_until("the service is offered", || std::net::TcpStream::connect(&self.0).is_ok());
        self
    }
}

impl Site {
    /// Writes `NAME.toml` for an HTTP service at the site's port with this index.
    fn describe(&self, name: &str, port: u16, mode: &str, rest: &str) -> Door {
        let (address, command) = (self.address(port), command(mode));
        let protocol = if rest.contains("protocol") { "" } else { "protocol = 'http'" };
        let text = format!("name = '{name}'\n{protocol}\nlisten = '{address}'\n{command}{rest}");
        fs::write(self.path(format!("{name}.toml")), text).unwrap();
        Door(address)
    }
}

impl Cluster {
    #[track_caller]
    fn host(&self, name: &str, port: u16, mode: &str, rest: &str) -> Door {
        let door = self.describe(name, port, mode, rest);
        self.run(&format!("service apply {name}.toml --timeout 60s")).ok();
        door.opened()
    }

    #[track_caller]
    fn wait_for_service(
        &self,
        name: &str,
        what: &str,
        holds: impl Fn(&ServiceSummary) -> bool,
    ) -> ServiceSummary {
        let is_it = |service: &ServiceSummary| service.name == name && holds(service);
        let status = self.wait_for_status(what, |status| status.services.iter().any(is_it));
        status.services.into_iter().find(is_it).unwrap()
    }

    /// Waits until all of its copies serve and really run.
    #[track_caller]
    fn whole(&self, name: &str) -> ServiceSummary {
        let runs = |copy: &CopySummary| copy.state == CopyState::Serving && is_running(pid(copy));
        self.wait_for_service(name, "it is whole", |it| it.protected && it.copies.iter().all(runs))
    }

    /// Kills the copy that executes, or the first of those that do.
    #[track_caller]
    fn kill_copy(&self, name: &str) -> CopySummary {
        let copy = self.whole(name).copies.remove(0);
        send_signal(pid(&copy), Signal::KILL);
        wait_for("the copy is dead", || (!is_running(pid(&copy))).then_some(()));
        copy
    }
}

fn pid(copy: &CopySummary) -> Pid {
    Pid::from_raw(copy.pid.unwrap().try_into().unwrap()).unwrap()
}

/// Goes behind the gateway's back.
fn directly(copy: &CopySummary) -> Door {
    Door(copy.address.clone().unwrap())
}
