//! The commands, a module each, with an `Args` and a `run`.
//!
//! They share `failure` (how a command ends), `input` and `output` (what it reads and prints),
//! `dealing` (making a cluster), `connect` (finding the cluster), `retry` (unknown outcomes), `shell` (commands to paste) and `process` (logging,
//! runtimes and signals).

mod connect;
mod dealing;
mod failure;
mod input;
mod output;
mod process;
mod retry;
mod shell;

mod admin;
mod backup;
mod bench;
mod ca;
mod dev;
mod doctor;
mod evidence;
mod exchange;
mod gateway;
mod group;
mod init;
mod kv;
mod lease;
mod lock;
mod manager;
mod node;
mod plan;
mod service;
mod sim;
mod status;

pub(crate) use failure::Failure;
pub(crate) use process::start_logging;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Run a whole cluster and a gateway on this machine
    Dev(dev::Args),
    /// Make the keys and folders of a new cluster
    Init(init::Args),
    /// Run one node
    Node(node::Args),
    /// Serve the cluster over HTTP
    Gateway(gateway::Args),
    /// Show the cluster's health, its nodes and any that misbehave
    Status(status::Args),
    /// Check reachability, clocks, disks, file modes and versions
    Doctor(doctor::Args),
    /// Make a cluster with no dealer, each operator on their own machine
    Setup(admin::setup::Args),
    /// Add, remove and replace nodes while the cluster serves
    Member(admin::member::Args),
    /// Make the folder of a node that has been invited
    Join(admin::join::Args),
    /// Refresh, rotate, deal and lock keys
    Keys(admin::keys::Args),
    /// Let others in with some rights, and shut them out again
    Credential(admin::credential::Args),
    /// Review and approve changes that take several administrators
    Proposal(admin::proposal::Args),
    /// Show or set how many must approve, and what the cluster does unasked
    Policy(admin::policy::Args),
    /// Take a backup, or check one
    Backup(backup::Args),
    /// Make a new cluster from a backup
    Restore(Box<backup::RestoreArgs>),
    /// Fetch and check signed proof that a node equivocated
    Evidence(evidence::Args),
    /// Read, write and watch keys
    Kv(kv::Args),
    /// Start, renew and end leases, on which keys and locks expire
    Lease(lease::Args),
    /// Hold a lock, with a fencing token
    Lock(lock::Args),
    /// Issue, revoke and list certificates, and run the certificate authority
    Ca(ca::Args),
    /// Send to, listen to and join ordered groups of processes
    Group(group::Args),
    /// Sign a contract with another party, so that both get it or neither does
    Exchange(exchange::Args),
    /// Host an ordinary HTTP, gRPC, Redis, CORBA or TCP server in several copies
    Service(service::Args),
    /// Work out how many nodes and copies an availability takes
    Plan(Box<plan::Args>),
    /// Show what has happened, as the nodes agree on it
    Events(manager::events::Args),
    /// Drain, bar, admit and label the nodes that run hosted copies
    Host(manager::host::Args),
    /// Have the nodes probe something that they do not host
    Watch(manager::watch::Args),
    /// Have events posted to a URL
    Webhook(manager::webhook::Args),
    /// Report an intrusion, or say what is done about such reports
    Report(manager::report::Args),
    /// Run whole clusters in a simulator, under crashes, partitions and lies
    Sim(sim::Args),
    /// Measure durable writes, the toolbox's channels, or a publisher's failover
    Bench(bench::Args),
}

impl Command {
    pub(crate) fn run(self) -> Result<(), Failure> {
        match self {
            Self::Dev(args) => dev::run(args),
            Self::Init(args) => init::run(args),
            Self::Node(args) => node::run(args),
            Self::Gateway(args) => gateway::run(args),
            Self::Status(args) => status::run(args),
            Self::Doctor(args) => doctor::run(args),
            Self::Setup(args) => admin::setup::run(args),
            Self::Member(args) => admin::member::run(args),
            Self::Join(args) => admin::join::run(args),
            Self::Keys(args) => admin::keys::run(args),
            Self::Credential(args) => admin::credential::run(args),
            Self::Proposal(args) => admin::proposal::run(args),
            Self::Policy(args) => admin::policy::run(args),
            Self::Backup(args) => backup::run(args),
            Self::Restore(args) => backup::restore(*args),
            Self::Evidence(args) => evidence::run(args),
            Self::Kv(args) => kv::run(args),
            Self::Lease(args) => lease::run(args),
            Self::Lock(args) => lock::run(args),
            Self::Ca(args) => ca::run(args),
            Self::Group(args) => group::run(args),
            Self::Exchange(args) => exchange::run(args),
            Self::Service(args) => service::run(args),
            Self::Plan(args) => plan::run(*args),
            Self::Events(args) => manager::events::run(args),
            Self::Host(args) => manager::host::run(args),
            Self::Watch(args) => manager::watch::run(args),
            Self::Webhook(args) => manager::webhook::run(args),
            Self::Report(args) => manager::report::run(args),
            Self::Sim(args) => sim::run(args),
            Self::Bench(args) => bench::run(args),
        }
    }
}
