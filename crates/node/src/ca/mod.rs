//! The node's side of the certificate authority: its clerk and its port, which run in its office.

mod acme;
mod clerk;
mod dealer;
mod port;
mod public;
mod relay;
mod responses;
mod settings;

use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

pub use dealer::NewAuthority;
use quorate_ca::{Authority, clerk::Kit, front::Storefront};
use quorate_client::{Client, config::Cluster};
use quorate_protocol::NodeId;
use quorate_validator::Validator;
pub(crate) use settings::Settings;
pub use settings::default_ports;
use tokio::{sync::watch, time::sleep};

use crate::{
    NodeError,
    driver::Standing,
    node::listen,
    office::{clock, in_each_generation, random},
    window::Window,
};

/// Before a port that could not be taken is tried again.
const PORT_PAUSE: Duration = Duration::from_secs(10);

/// What the clerk and the port will need, if the cluster has an authority or comes to have one.
#[derive(Debug)]
pub(crate) struct Branch {
    settings: Settings,
    validation: quorate_validator::Settings,
    /// Where the node listens for peers and clients.
    bound: SocketAddr,
    socket: Option<TcpListener>,
}

impl Branch {
    pub(crate) fn new(
        settings: Settings,
        is_dev: bool,
        bound: SocketAddr,
    ) -> Result<Self, NodeError> {
        Ok(Self { validation: settings.validation(is_dev)?, settings, bound, socket: None })
    }

    /// A node that is known to need its port takes it as it starts, when it can still refuse to.
    pub(crate) fn take_port(&mut self, me: NodeId, cluster: &Cluster) -> Result<(), NodeError> {
        self.settings.site(cluster)?;
        self.socket = Some(bind(&self.settings, self.bound, me, cluster)?);
        Ok(())
    }

    pub(crate) async fn run(
        self,
        mut standing: watch::Receiver<Standing>,
        lies: bool,
        window: Window,
        client: Client,
    ) {
        let Self { settings, validation, bound, mut socket } = self;
        window.until(|view| Authority::is_founded(view).then_some(())).await;
        let kit = |Standing { cluster, keyring, .. }: Standing| {
            let site = settings
                .site(&cluster)
                .inspect_err(|error| tracing::warn!("{error}"))
                .unwrap_or_default();
            let notary = keyring.notary(&cluster.members);
            Arc::new(Kit {
                notary,
                shares: keyring.shares.map(|it| it.rsa).unwrap_or_default(),
                site,
                lies,
            })
        };
        let Ok(first) = standing.wait_for(|it| it.is_ordering).await.map(|it| it.clone()) else {
            return;
        };
        let (me, cluster) = (first.keyring.id, first.cluster.clone());
        let (relay, storefront) = (relay::Relay::new(client.clone()), watch::Sender::new(None));
        let port_keys =
            watch::Sender::new(kit(Standing { keyring: first.keyring.without_shares(), ..first }));
        let (desk, validator) = (
            Arc::new(Desk { port_keys, window, client, relay, storefront }),
            Validator::new(validation),
        );
        let clerking = in_each_generation(standing, async |now| {
            desk.port_keys.send_replace(kit(Standing {
                keyring: now.keyring.without_shares(),
                ..now.clone()
            }));
            clerk::run(desk.clone(), kit(now), validator.clone()).await;
        });
        let serving = async {
            loop {
                let taken = socket.take().map_or_else(|| bind(&settings, bound, me, &cluster), Ok);
                let ready = |it: TcpListener| {
                    it.set_nonblocking(true).and_then(|()| it.try_into()).map_err(NodeError::new)
                };
                match taken.and_then(ready) {
                    Ok(socket) => return port::serve(desk.clone(), socket).await,
                    Err(error) => tracing::warn!("{error}"),
                }
                sleep(PORT_PAUSE).await;
            }
        };
        tokio::join!(clerking, serving);
    }
}

fn bind(
    settings: &Settings,
    bound: SocketAddr,
    me: NodeId,
    cluster: &Cluster,
) -> Result<TcpListener, NodeError> {
    let usual = SocketAddr::new(bound.ip(), settings.ports(cluster)?[&me]).into();
    listen(me, settings.listen.as_ref().map_or(&usual, |listen| &listen.0), "ca.listen")
}

/// What the clerk and the port share.
#[derive(Debug)]
struct Desk {
    /// It has no shares, so that none outlives its generation here.
    port_keys: watch::Sender<Arc<Kit>>,
    window: Window,
    client: Client,
    relay: relay::Relay,
    /// None until the state has first been read.
    storefront: watch::Sender<Option<Arc<Storefront>>>,
}
