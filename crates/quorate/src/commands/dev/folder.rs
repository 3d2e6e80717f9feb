//! Making a `dev` cluster's folder, or taking up an old one. Every check comes before any change.

use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use quorate_client::{
    ca::Policy,
    config::{ClientConfig, Cluster},
};
use quorate_node::{
    NewAuthority, NewCluster, change_settings, check_settings, check_stopped, client_file,
    default_ca_ports, move_cluster, node_folder, root_file,
};
use quorate_protocol::Quorums;

use super::{Args, Failure, Faults, services};
use crate::commands::{dealing, service::ServiceFile};

const DEFAULT_PORT: u16 = 7400;

/// A cluster that is ready to start, and that no other `dev` can use while this exists.
#[derive(Debug)]
pub(super) struct DevFolder {
    pub(super) dir: PathBuf,
    pub(super) quorums: Quorums,
    pub(super) ports: Ports,
    pub(super) faults: Faults,
    pub(super) is_new: bool,
    pub(super) has_authority: bool,
    _lock: File,
}

impl DevFolder {
    pub(super) fn prepare(args: &Args, files: &[ServiceFile]) -> Result<Self, Failure> {
        match client_file(&args.dir).exists() {
            true => Self::resume(args, files),
            false => Self::create(args, files),
        }
    }

    fn create(args: &Args, files: &[ServiceFile]) -> Result<Self, Failure> {
        let (byzantine, crashes) = (args.byzantine.unwrap_or(1), args.crashes.unwrap_or(0));
        let quorums = Quorums::new(Quorums::nodes_needed(byzantine, crashes), byzantine, crashes);
        let quorums = quorums.map_err(Failure::usage)?;
        let faults = check_faults(args, quorums)?;
        check_settings(&args.settings).map_err(Failure::usage)?;
        let ports = Ports::new(args.port.unwrap_or(DEFAULT_PORT), quorums);
        ports.check_free()?;
        services::check(files, quorums)?;

        let dir = args.dir.clone();
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&dir);
        made.map_err(|error| at(&dir, format!("cannot create this folder: {error}")))?;
        let _lock = lock(&dir)?;
        let cluster = NewCluster::new(ports.nodes()).byzantine(byzantine).crashes(crashes);
        let authority = NewAuthority::default().policy(Policy::for_development());
        dealing::create(cluster.dev().authority(authority).fair_exchange(), &dir)?;
        let folder = Self { dir, quorums, ports, faults, is_new: true, has_authority: true, _lock };
        change_settings(&folder.node_folders(), &args.settings).map_err(Failure::new)?;
        Ok(folder)
    }

    fn resume(args: &Args, files: &[ServiceFile]) -> Result<Self, Failure> {
        let (dir, _lock) = (args.dir.clone(), lock(&args.dir)?);
        let cluster = ClientConfig::read(&client_file(&dir))?.cluster;
        check_same_cluster(args, &cluster)?;
        let quorums = cluster.members.quorums();
        let faults = check_faults(args, quorums)?;
        let old_port = gateway_port(&cluster);
        let ports = Ports::new(args.port.or(old_port).unwrap_or(DEFAULT_PORT), quorums);
        let has_authority = root_file(&dir).exists();
        let folder = Self { dir, quorums, ports, faults, is_new: false, has_authority, _lock };

        let nodes = folder.node_folders();
        nodes.iter().try_for_each(|node| check_stopped(node)).map_err(Failure::new)?;
        ports.check_free()?;
        services::check(files, quorums)?;
        change_settings(&nodes, &args.settings).map_err(|error| {
            let is_misuse = check_settings(&args.settings).is_err();
            if is_misuse { Failure::usage(error) } else { Failure::new(error) }
        })?;
        if old_port != Some(ports.gateway) {
            let addresses: Vec<String> = ports.nodes().map(|node| node.to_string()).collect();
            move_cluster(&folder.dir, &addresses).map_err(Failure::new)?;
        }
        Ok(folder)
    }

    /// The nodes' folders, in the order of their numbers.
    pub(super) fn node_folders(&self) -> Vec<PathBuf> {
        (1..=self.ports.nodes).map(|node| node_folder(&self.dir, node)).collect()
    }
}

/// The gateway's port, and the nodes' just above it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ports {
    gateway: u16,
    nodes: u16,
}

impl Ports {
    fn new(gateway: u16, quorums: Quorums) -> Self {
        Self { gateway, nodes: quorums.nodes().try_into().expect("clusters are small") }
    }

    pub(super) fn gateway(self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.gateway).into()
    }

    fn nodes(self) -> impl Iterator<Item = SocketAddr> {
        (1..=self.nodes).map(move |node| (Ipv4Addr::LOCALHOST, self.gateway + node).into())
    }

    /// Each node's ACME port.
    pub(super) fn authority(self) -> Vec<u16> {
        let nodes: Vec<u16> = self.nodes().map(|address| address.port()).collect();
        default_ca_ports(&nodes).expect("the gateway's port leaves room")
    }

    fn check_free(self) -> Result<(), Failure> {
        let (first, last, acme) = (self.gateway, self.gateway + self.nodes, self.authority());
        let (first_acme, last_acme) = (acme[0], acme[acme.len() - 1]);
        let acme = acme.into_iter().map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        for address in [self.gateway()].into_iter().chain(self.nodes()).chain(acme) {
            TcpListener::bind(address).map_err(|error| {
                let cause = match error.kind() {
                    io::ErrorKind::AddrInUse => "the port is in use".to_owned(),
                    _ => error.to_string(),
                };
                Failure::new(format!(
                    "cannot listen on {address}: {cause}\nThe cluster needs ports {first} to \
                     {last} and {first_acme} to {last_acme}. Free them, or choose others with --port."
                ))
            })?;
        }
        Ok(())
    }
}

/// The port that the cluster last had, unless someone has edited its addresses beyond use.
fn gateway_port(cluster: &Cluster) -> Option<u16> {
    let first: SocketAddr = cluster.addresses.values().next()?.as_str().parse().ok()?;
    Some(first.port() - 1).filter(|port| (1..=super::MAX_PORT).contains(&i64::from(*port)))
}

fn check_same_cluster(args: &Args, cluster: &Cluster) -> Result<(), Failure> {
    let quorums = cluster.members.quorums();
    let (byzantine, crashes) = (quorums.byzantine(), quorums.crashes());
    if !cluster.dev {
        let cause = "`quorate init` made this cluster, so `dev` will not run it; start its nodes \
                     with `quorate node`, or give another --dir";
        Err(at(&args.dir, cause))
    } else if !(1..).zip(cluster.members.ids()).all(|(number, id)| number == id.0) {
        Err(at(
            &args.dir,
            "its members have changed, and `dev` runs only nodes 1 to N; start them with `quorate node`",
        ))
    } else if args.byzantine.is_some_and(|b| b != byzantine)
        || args.crashes.is_some_and(|c| c != crashes)
    {
        let cause = format!(
            "this cluster was made with --byzantine {byzantine} --crashes {crashes}. Leave those \
             options out to continue it; for a new one, give another --dir or delete this folder"
        );
        Err(at(&args.dir, cause))
    } else {
        Ok(())
    }
}

fn check_faults(args: &Args, quorums: Quorums) -> Result<Faults, Failure> {
    let mut faults = Faults::new();
    for &(node, kind) in &args.faults {
        let refuse = |why: String| Err(Failure::usage(format!("--fault {node}={kind}: {why}")));
        if !(1..=quorums.nodes()).contains(&node.into()) {
            return refuse(format!("the nodes are numbered 1 to {}", quorums.nodes()));
        } else if let Some(other) = faults.insert(node, kind).filter(|other| *other != kind) {
            return refuse(format!("a node takes one fault, and this one already has `{other}`"));
        }
    }
    Ok(faults)
}

/// The system releases the lock however this process ends.
fn lock(dir: &Path) -> Result<File, Failure> {
    let file = File::open(dir).map_err(|error| at(dir, format!("cannot open it: {error}")))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(at(
            dir,
            "another `quorate dev` is already running in this folder; stop it, or give another \
             --dir and --port",
        )),
        Err(TryLockError::Error(error)) => Err(at(dir, format!("cannot lock it: {error}"))),
    }
}

fn at(dir: &Path, cause: impl AsRef<str>) -> Failure {
    Failure::new(format!("{}: {}", dir.display(), cause.as_ref()))
}
