//! Starting and stopping a node.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    sync::Arc,
    thread::{self, JoinHandle},
};

use quorate_ca::Authority;
use quorate_client::config::Address;
use quorate_protocol::NodeId;
use quorate_replica::{Replica, Service, Services, Setup, Treachery, cluster};
use quorate_services::{exchange::Arbiter, groups::Groups, hosting::Hosting, store::Store};
use tokio::sync::{mpsc, watch};

use crate::{
    NodeError,
    backup::exports::Exporter,
    ca,
    data::Data,
    driver::{self, Clock, Input, Parts, Standing},
    error::Doing,
    evidence::EvidenceFiles,
    folder::{DATA_FOLDER, Tenancy},
    office::{Office, Staff},
    settings::Settings,
    vault::{FileVault, Identity},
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
    /// `groups`, `exchange`, `hosting` and `cluster` are.
    #[must_use]
    pub fn service<S: Service>(mut self, service: S) -> Self {
        assert!(S::NAME != cluster::NAME, "{:?} is Quorate's own", S::NAME);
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
        let identity = Identity::read(&folder)?;
        let (mut cluster, me) = (identity.latest(), identity.keyring.id);
        let Identity { cluster: former, genesis, keyring, lineage, lock } = identity;
        if treachery.is_some() && !cluster.dev {
            return Err(NodeError::at(
                &folder,
                "only a node of a `quorate dev` cluster can be made faulty",
            ));
        }
        // A node that is standing by still dials those who have just been removed.
        cluster.addresses = former.addresses.into_iter().chain(cluster.addresses).collect();
        let address = settings.listen.as_ref().map(|it| &it.0).or(cluster.addresses.get(&me));
        let address =
            address.ok_or_else(|| NodeError::at(&folder, "set `listen` in its node.toml"))?;
        let socket = listen(me, address, "listen")?;
        let bound = socket.local_addr().doing("listen", &folder)?;
        let (ordering, cache_bytes) = (settings.ordering.0, settings.cache_bytes());
        let link_threads = settings.link_threads();
        let mut authority = ca::Branch::new(settings.ca, cluster.dev, bound)?;
        if genesis.endowments.iter().any(|row| row.service == Authority::NAME)
            && cluster.members.get(me).is_some()
        {
            authority.take_port(me, &cluster)?;
        }

        let Data { storage, log, segments } =
            Data::recover(&folder, keyring.salts.state, cluster.members.quorums())?;
        let first_credentials = genesis.credentials.clone();
        let exporter =
            settings.export_key.map(|key| Exporter::new(&folder, &cluster.members, key.0));
        // Shares that have just been succeeded are about to be erased.
        exporter
            .iter()
            .filter(|_| keyring.among(&cluster.members).is_none())
            .for_each(|it| it.export(&keyring, &lineage));
        let setup = Setup {
            members: former.members,
            keyring,
            lineage,
            vault: Arc::new(FileVault { folder: folder.clone(), lock, exporter }),
            ordering,
            services,
            storage,
            genesis,
            cache_bytes,
            treachery,
        };
        let clock = Clock::start();
        let mut replica = Replica::open(setup, segments, clock.now())
            .map_err(|halt| NodeError::at(&folder.join(DATA_FOLDER), halt))?;
        for fault in EvidenceFiles::new(&folder, &cluster.members).recall() {
            replica.recall(fault);
        }
        let (keyring, is_ordering) = (replica.keyring().clone(), replica.is_ordering());
        let (standing, news) = watch::channel(Standing { cluster, keyring, is_ordering });
        let lies = treachery == Some(Treachery::Lie);
        let staff = Staff { me, folder: folder.clone(), bound, standing: news, authority, lies };
        let parts = Parts {
            me,
            folder,
            standing,
            socket,
            log,
            replica,
            first_credentials,
            clock,
            link_threads,
        };
        Ok((parts, staff))
    }
}

/// Those that every node runs.
pub(crate) fn own_services() -> Services {
    Services::default().with(Store).with(Arbiter).with(Authority).with(Groups).with(Hosting)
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
        NodeBuilder {
            folder: folder.as_ref().to_owned(),
            services: own_services(),
            treachery: None,
        }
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
