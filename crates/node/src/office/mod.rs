//! All that a node does outside the log, on one thread: for the groups, the arbiter, the authority
//! and the hosted services.
//!
//! Each part reads its service's state through a [`Window`], and writes as any client does, under the
//! node's own credential and believing only witnesses. RSA work is handed to other threads.

mod arbiter;
mod lookout;

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    thread::{self, JoinHandle},
    time::{Duration, SystemTime},
};

use quorate_ca::Authority;
use quorate_client::{Client, config::ClientConfig};
use quorate_protocol::{NodeId, Timestamp, credential};
use quorate_replica::Service;
use quorate_services::{exchange::Arbiter, groups::Groups, hosting::Hosting};
use tokio::sync::{mpsc, oneshot, watch};

use crate::{
    backup::exports::keep_sweeping,
    ca::Branch,
    driver::{Clock, Input, Standing, StopOnExit},
    hosting::{Doorman, Host},
    window::{Bell, Window},
};

/// Before an observation that did not get through is made again.
pub(crate) const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// All that an [`Office`] needs.
#[derive(Debug)]
pub(crate) struct Staff {
    pub(crate) me: NodeId,
    pub(crate) folder: PathBuf,
    /// Where it listens for peers and clients.
    pub(crate) bound: SocketAddr,
    pub(crate) standing: watch::Receiver<Standing>,
    pub(crate) authority: Branch,
    pub(crate) lies: bool,
}

/// For a node to call its own cluster.
fn own_config(Standing { cluster, keyring, .. }: &Standing, mut bound: SocketAddr) -> ClientConfig {
    // The address that others use may not lead here from here.
    if bound.ip().is_unspecified() {
        bound.set_ip(if bound.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let mut config = ClientConfig { cluster: cluster.clone(), secret: credential(&keyring.key) };
    config.cluster.addresses.insert(keyring.id, bound.into());
    config
}

/// A node that has missed a change may have no peer left that it knows, or that knows it. Its client
/// finds out all the same, and is in turn given the node's new credential.
async fn keep_in_step(client: Client, window: Window, mut standing: watch::Receiver<Standing>) {
    let mut known = client.known();
    loop {
        tokio::select! {
            Ok(()) = known.changed() => {
                let lineage = known.borrow().lineage.clone();
                window.visit(move |replica| replica.handle_lineage(lineage.after(0)));
            }
            Ok(()) = standing.changed() => {
                let secret = credential(&standing.borrow().keyring.key);
                if secret.public() != known.borrow().config.secret.public() {
                    client.rekey(secret);
                }
            }
            else => return std::future::pending().await,
        }
    }
}

/// Runs `work` anew in each generation, for as long as the node orders in it.
pub(crate) async fn in_each_generation(
    mut standing: watch::Receiver<Standing>,
    mut work: impl AsyncFnMut(Standing),
) {
    loop {
        let now = Some(standing.borrow_and_update().clone()).filter(|it| it.is_ordering);
        let working = async {
            if let Some(now) = now {
                work(now).await;
            }
            std::future::pending::<()>().await;
        };
        tokio::select! {
            () = working => {}
            Ok(()) = standing.changed() => {}
        }
    }
}

/// Dropping it stops the work, and waits until the authority's port is free.
#[derive(Debug)]
pub(crate) struct Office {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Office {
    /// The driver is to ring the bells, and to keep the doorman informed.
    pub(crate) fn open(
        Staff { me, folder, bound, standing, authority, lies }: Staff,
        clock: Clock,
        inputs: mpsc::UnboundedSender<Input>,
    ) -> io::Result<(Self, (Vec<Bell>, Doorman))> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("signer")
            .build()?;
        let mut bells = Vec::new();
        let mut window = |service| {
            let (window, bell) = Window::new(service, inputs.clone());
            bells.push(bell);
            window
        };
        let _inside = runtime.enter();
        let (client, groups) =
            (Client::connect(own_config(&standing.borrow(), bound)), window(Groups::NAME));
        let (host, doorman) = Host::new(
            me,
            folder.clone(),
            standing.clone(),
            clock,
            window(Hosting::NAME),
            client.clone(),
        );
        let (for_authority, for_arbiter) = (window(Authority::NAME), window(Arbiter::NAME));
        let (stop, stopped) = oneshot::channel();
        let work = move || async move {
            tokio::select! {
                _ = stopped => {}
                () = keep_in_step(client.clone(), groups.clone(), standing.clone()) => {}
                () = keep_sweeping(&folder, standing.clone()) => {}
                () = lookout::run(clock, groups, client.clone()) => {}
                () = authority.run(standing.clone(), lies, for_authority, client.clone()) => {}
                () = arbiter::run(standing, lies, for_arbiter, client) => {}
                () = host.run() => {}
            }
        };
        let run = move || {
            // A node without its office would look well and do nothing.
            let _stop_on_panic = StopOnExit(inputs);
            runtime.block_on(work());
            runtime.shutdown_background();
        };
        let thread = thread::Builder::new().name("office".into()).spawn(run)?;
        Ok((Self { stop: Some(stop), thread: Some(thread) }, (bells, doorman)))
    }
}

impl Drop for Office {
    fn drop(&mut self) {
        drop(self.stop.take());
        drop(self.thread.take().map(JoinHandle::join));
    }
}

pub(crate) fn clock() -> Timestamp {
    SystemTime::now().into()
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system had entropy when the node started");
    bytes
}
