//! Starting and stopping a node.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    thread::{self, JoinHandle},
};

use quorate_ca::{Authority, clerk::Kit};
use quorate_client::config::Address;
use quorate_crypto::Digest;
use quorate_protocol::{NodeId, Notary};
use quorate_replica::{Replica, Service, Services, Setup, Treachery};
use quorate_services::{exchange::Arbiter, groups::Groups, hosting::Hosting, store::Store};
use tokio::sync::{mpsc, watch};

use crate::{
    NodeError, ca,
    data::Data,
    driver::{self, Clock, Input, Parts},
    error::Doing,
    evidence::EvidenceFiles,
    folder::{self, DATA_FOLDER, Tenancy},
    genesis,
    office::{self, Office, Staff},
    settings::Settings,
};

/// A node that has not been started yet.
#[derive(Debug)]
pub struct NodeBuilder {
    folder: PathBuf,
    services: Services,
    treachery: Option<Treachery>,
}

impl NodeBuilder {
    /// Runs this service beside Quorate's own. Every node of the cluster must run the same services,
    /// from before the first request for them.
    ///
    /// # Panics
    ///
    /// If the service's name is empty, longer than 255 bytes, or already taken, as `store`, `ca`,
    /// `groups`, `exchange` and `hosting` are.
    #[must_use]
    pub fn service<S: Service>(mut self, service: S) -> Self {
        assert!(
            ![Authority::NAME, Groups::NAME, Hosting::NAME].contains(&S::NAME),
            "{:?} is Quorate's own",
            S::NAME
        );
        self.services = self.services.with(service);
        self
    }

    /// Makes the node misbehave. Only a cluster made by `quorate dev` allows it.
    #[doc(hidden)]
    #[must_use]
    pub fn treachery(mut self, treachery: Option<Treachery>) -> Self {
        self.treachery = treachery;
        self
    }

    /// Reads the folder, and returns once the node is listening. It runs on threads of its own.
    pub fn start(self) -> Result<Node, NodeError> {
        let folder = self.folder.clone();
        let tenancy = Tenancy::take(&folder)?;
        let (parts, staff) = self.open()?;
        let (id, address) = (parts.me.0, parts.socket.local_addr().doing("listen", &folder)?);
        tenancy.write_pid();

        let ((inputs, inbox), (failed, failure)) =
            (mpsc::unbounded_channel(), watch::channel(None));
        let (office, ties) =
            Office::open(staff, parts.clock, inputs.clone()).doing("start", &folder)?;
        let (own_inputs, data) = (inputs.clone(), folder.join(DATA_FOLDER));
        let run = move || {
            let ended = driver::run(parts, ties, &own_inputs, inbox);
            drop((office, tenancy));
            failed.send_replace(ended.err().map(|failure| NodeError::at(&data, failure)));
        };
        let thread = thread::Builder::new().name(format!("node {id}")).spawn(run);
        Ok(Node { id, address, inputs, failure, thread: Some(thread.doing("start", &folder)?) })
    }

    fn open(self) -> Result<(Parts, Staff), NodeError> {
        let Self { folder, services, treachery } = self;
        let settings = Settings::read(&folder)?;
        let cluster = folder::read_cluster(&folder)?;
        let (keys, shares) = folder::read_keys(&folder, &cluster)?;
        let genesis = genesis::read(&folder, &cluster.members)?;
        if treachery.is_some() && !cluster.dev {
            return Err(NodeError::at(
                &folder,
                "only a node of a `quorate dev` cluster can be made faulty",
            ));
        }
        let (me, key) = (keys.id, keys.key.clone());
        let address = settings.listen.as_ref().map_or(&cluster.addresses[&me], |listen| &listen.0);
        let (socket, notary) =
            (listen(me, address, "listen")?, Notary::new(cluster.members.clone(), keys));
        let (bound, lies) =
            (socket.local_addr().doing("listen", &folder)?, treachery == Some(Treachery::Lie));
        let authority =
            ca::checked_shares(&folder, me, shares.authority, &genesis)?.map(|shares| {
                let kit =
                    Kit { notary: notary.clone(), shares, site: settings.ca.site(&cluster)?, lies };
                ca::Branch::new(kit, &settings.ca, &cluster, bound)
            });
        let (config, authority) =
            (office::own_config(me, &key, &cluster, bound), authority.transpose()?);
        let arbiter = office::checked_clerk(&folder, me, shares.arbiter, &genesis)?;
        let staff = Staff { me, folder: folder.clone(), config, authority, arbiter, lies };

        let Data { storage, log, segments } =
            Data::recover(&folder, &key, cluster.members.quorums())?;
        let mut nonce = [0; 32];
        getrandom::fill(&mut nonce).doing("get entropy", &folder)?;
        let first_credentials = genesis.credentials.clone();
        let setup = Setup {
            notary,
            ordering: settings.ordering.0,
            services: services
                .with(Authority::new(cluster.members.clone()))
                .with(Groups(cluster.members.quorums()))
                .with(Hosting(cluster.members.quorums())),
            storage,
            genesis,
            nonce: Digest(nonce),
            cache_bytes: settings.cache_bytes(),
            treachery,
        };
        let clock = Clock::start();
        let mut replica = Replica::open(setup, segments, clock.now())
            .map_err(|halt| NodeError::at(&folder.join(DATA_FOLDER), halt))?;
        let evidence = EvidenceFiles::new(&folder, &cluster.members);
        for fault in evidence.recall() {
            replica.recall(fault);
        }
        Ok((
            Parts { me, key, cluster, socket, log, evidence, replica, first_credentials, clock },
            staff,
        ))
    }
}

/// If a frozen node's queue of connections is full before its peers knock, it seems to be cut off.
const BACKLOG: i32 = 4096;

/// `setting` is the key of `node.toml` that chooses another address.
pub(crate) fn listen(
    me: NodeId,
    address: &Address,
    setting: &str,
) -> Result<TcpListener, NodeError> {
    let bind = || {
        let listener = TcpListener::bind(address.as_str())?;
        socket2::SockRef::from(&listener).listen(BACKLOG).map(|()| listener)
    };
    bind().map_err(|error| {
        let remedy = match error.kind() {
            io::ErrorKind::AddrInUse => "stop the program that is using the port".to_owned(),
            _ => format!("set `{setting}` in node.toml to an address of this machine"),
        };
        NodeError::new(format!("node {me} cannot listen on {address}: {error}; {remedy}"))
    })
}

/// A running node. Dropping it stops the node, and waits until its folder is free.
#[derive(Debug)]
pub struct Node {
    id: u16,
    address: SocketAddr,
    inputs: mpsc::UnboundedSender<Input>,
    failure: watch::Receiver<Option<NodeError>>,
    thread: Option<JoinHandle<()>>,
}

impl Node {
    /// Prepares to run the node whose folder this is: one of those that `quorate init` or
    /// [`NewCluster`](crate::NewCluster) made.
    pub fn builder(folder: impl AsRef<Path>) -> NodeBuilder {
        let services = Services::default().with(Store).with(Arbiter);
        NodeBuilder { folder: folder.as_ref().to_owned(), services, treachery: None }
    }

    /// The node's number, from 1.
    pub fn id(&self) -> u16 {
        self.id
    }

    /// Where it listens, for peers and clients alike.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Waits until the node stops by itself, as it does when its disk fails.
    pub async fn failed(&self) -> NodeError {
        let mut failure = self.failure.clone();
        let reported = failure.wait_for(Option::is_some).await.ok().and_then(|error| error.clone());
        reported.unwrap_or_else(|| {
            NodeError::new(format!("node {} stopped on an internal error", self.id))
        })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        drop(self.inputs.send(Input::Stop));
        // A panic has already been printed, and `failed` reports it.
        drop(self.thread.take().map(JoinHandle::join));
    }
}
