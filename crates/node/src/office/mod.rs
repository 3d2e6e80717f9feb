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
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, SystemTime},
};

pub(crate) use arbiter::checked_clerk;
use quorate_ca::{Authority, clerk::credential};
use quorate_client::{
    Client,
    config::{ClientConfig, Cluster},
};
use quorate_crypto::SecretKey;
use quorate_protocol::{NodeId, Timestamp};
use quorate_replica::Service;
use quorate_services::{
    exchange::{Arbiter, clerk::Clerk},
    groups::Groups,
    hosting::Hosting,
};
use tokio::sync::{mpsc, oneshot};

use crate::{
    ca::Branch,
    driver::{Clock, Input, StopOnExit},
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
    pub(crate) config: ClientConfig,
    pub(crate) authority: Option<Branch>,
    pub(crate) arbiter: Option<Clerk>,
    pub(crate) lies: bool,
}

/// For a node to call its own cluster. `bound` is where it listens for peers and clients.
pub(crate) fn own_config(
    me: NodeId,
    key: &SecretKey,
    cluster: &Cluster,
    mut bound: SocketAddr,
) -> ClientConfig {
    // The address that others use may not lead here from here.
    if bound.ip().is_unspecified() {
        bound.set_ip(if bound.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let mut config = ClientConfig { cluster: cluster.clone(), secret: credential(key) };
    config.cluster.addresses.insert(me, bound.into());
    config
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
        Staff { me, folder, config, authority, arbiter, lies }: Staff,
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
        let peers = config.cluster.addresses.clone().into_iter().filter(|it| it.0 != me).collect();
        let (client, groups) = (Client::connect(config), window(Groups::NAME));
        let (host, doorman) =
            Host::new(me, folder, peers, clock, window(Hosting::NAME), client.clone());
        let authority = authority
            .map(|branch| branch.open(window(Authority::NAME), client.clone()))
            .transpose()?;
        let arbiter = arbiter.map(|clerk| {
            arbiter::run(Arc::new(clerk), lies, window(Arbiter::NAME), client.clone())
        });
        let (stop, stopped) = oneshot::channel();
        let work = move || async move {
            tokio::select! {
                _ = stopped => {}
                () = lookout::run(clock, groups, client) => {}
                () = if_any(authority) => {}
                () = if_any(arbiter) => {}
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

async fn if_any(work: Option<impl Future<Output = ()>>) {
    match work {
        Some(work) => work.await,
        None => std::future::pending().await,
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
