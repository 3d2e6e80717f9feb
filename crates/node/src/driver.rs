//! The loop that feeds the replica and carries out what it says.

use std::{
    collections::BTreeMap,
    io,
    path::PathBuf,
    sync::mpsc as blocking,
    thread::{self, Scope},
    time::{Duration, SystemTime},
};

use quorate_client::{
    config::Cluster,
    link::{Event, Frame, LinkError, Sender, enquirer},
};
use quorate_crypto::PublicKey;
use quorate_protocol::{Instant, NodeId, Notary, Now};
use quorate_replica::{
    ClientId, Credential, Halt, Job, JobDone, Notice, Output, PeerMessage, Replica, Right, Role,
    cluster::{self, Keyring},
    wal,
    wire::{ToClient, ToNode},
};
use tokio::{
    net::TcpListener,
    runtime::Builder,
    sync::{mpsc, watch},
    time,
};

use crate::{
    evidence::EvidenceFiles,
    folder::CLUSTER_FILE,
    hosting::Doorman,
    listener::{Admitted, Holder, Listener},
    log_files::{LogError, LogFiles},
    peers::Peers,
    window::{Bell, Visit},
};

/// The most inputs in one turn of the replica.
const TURN_INPUTS: usize = 256;

/// Tells a peer's links apart, so that the end of an old one is not taken for the end of the new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkId {
    Dialled,
    Accepted(u64),
}

/// The channel of these needs no bound: each link has its own, and each worker one result at a time.
#[derive(Debug)]
pub(crate) enum Input {
    /// Each message comes with its sender's generation.
    Peer((NodeId, PublicKey), LinkId, Event<(u64, PeerMessage)>),
    Enquirer(Sender),
    Client(ClientId, PublicKey, Event<ToNode>),
    Written(wal::Write, Result<(), LogError>),
    JobDone(JobDone),
    /// Each of those who send these waits for one at a time.
    Visit(Visit),
    Stop,
}

/// Why the loop ended, if it was not asked to.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Halt(#[from] Halt),
    #[error(
        "the log cannot be written: {0}. The node has stopped rather than promise what it may forget"
    )]
    Log(io::Error),
    #[error("the system refused a thread or a socket: {0}")]
    System(#[from] io::Error),
}

/// The machine's clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock(time::Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(time::Instant::now())
    }

    pub(crate) fn now(self) -> Now {
        Now { instant: Instant(self.0.elapsed()), clock: SystemTime::now().into() }
    }

    pub(crate) fn sleep_until(self, instant: Instant) -> time::Sleep {
        time::sleep_until(self.0 + instant.0)
    }
}

/// Where a node stands, for the work that it does outside the log.
#[derive(Clone, Debug)]
pub(crate) struct Standing {
    pub(crate) cluster: Cluster,
    pub(crate) keyring: Keyring,
    pub(crate) is_ordering: bool,
}

/// A node that is ready to run.
#[derive(Debug)]
pub(crate) struct Parts {
    pub(crate) me: NodeId,
    pub(crate) folder: PathBuf,
    pub(crate) standing: watch::Sender<Standing>,
    pub(crate) socket: std::net::TcpListener,
    pub(crate) log: LogFiles,
    pub(crate) replica: Replica,
    /// The credentials whose links are taken until the state can say otherwise.
    pub(crate) first_credentials: Vec<Credential>,
    pub(crate) clock: Clock,
    /// With none, the links share the replica's.
    pub(crate) link_threads: usize,
}

/// Runs on the calling thread until [`Input::Stop`] or a failure.
pub(crate) fn run(
    parts: Parts,
    (bells, doorman): (Vec<Bell>, Doorman),
    inputs: &mpsc::UnboundedSender<Input>,
    inbox: mpsc::UnboundedReceiver<Input>,
) -> Result<(), Failure> {
    let Parts {
        me,
        folder,
        standing,
        socket,
        mut log,
        replica,
        first_credentials,
        clock,
        link_threads,
    } = parts;
    let runtime = match link_threads {
        0 => Builder::new_current_thread().enable_all().build()?,
        count => Builder::new_multi_thread()
            .worker_threads(count)
            .thread_name("links")
            .enable_all()
            .build()?,
    };
    let (notary, verifying) = watch::channel(None);
    let write = move |write| {
        let result = log.write(&write);
        Input::Written(write, result)
    };
    let ended = thread::scope(|scope| {
        let _inside = runtime.enter();
        let (admitted, key) = (Admitted::default(), replica.keyring().key.clone());
        let cluster = replica.members().cluster();
        let (acceptor, accepting) = watch::channel(admitted.acceptor(&key, cluster));
        let mut driver = Driver {
            me,
            folder,
            standing,
            replica,
            clock,
            bells,
            doorman,
            admitted: admitted.clone(),
            notary: (link_threads > 0).then_some(notary),
            credentials: first_credentials,
            enquirer: enquirer(cluster).public(),
            peers: Peers::new(me, key.public(), acceptor, inputs.clone()),
            clients: BTreeMap::new(),
            clerks: BTreeMap::new(),
            writes: worker(scope, "log", inputs, write)?,
            jobs: worker(scope, "state", inputs, |job: Job| Input::JobDone(job.run()))?,
        };
        driver.follow_cluster();
        socket.set_nonblocking(true)?;
        tokio::spawn(
            Listener::new(admitted, inputs.clone(), verifying)
                .run(TcpListener::from_std(socket)?, accepting),
        );
        runtime.block_on(driver.run(inbox))
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    ended
}

/// Held by a thread without which the node cannot go on.
pub(crate) struct StopOnExit(pub(crate) mpsc::UnboundedSender<Input>);

impl Drop for StopOnExit {
    fn drop(&mut self) {
        drop(self.0.send(Input::Stop));
    }
}

/// A thread that turns each task into an input. If it panics, the node stops.
fn worker<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    inputs: &mpsc::UnboundedSender<Input>,
    mut work: impl FnMut(T) -> Input + Send + 'scope,
) -> io::Result<blocking::Sender<T>> {
    let ((tasks, queue), results) = (blocking::channel(), StopOnExit(inputs.clone()));
    let serve = move || queue.iter().for_each(|task| drop(results.0.send(work(task))));
    thread::Builder::new().name(name.to_owned()).spawn_scoped(scope, serve)?;
    Ok(tasks)
}

struct Driver {
    me: NodeId,
    folder: PathBuf,
    standing: watch::Sender<Standing>,
    replica: Replica,
    clock: Clock,
    bells: Vec<Bell>,
    doorman: Doorman,
    admitted: Admitted,
    /// For the links, if they have threads of their own.
    notary: Option<watch::Sender<Option<Notary>>>,
    credentials: Vec<Credential>,
    enquirer: PublicKey,
    peers: Peers,
    clients: BTreeMap<ClientId, (PublicKey, Sender)>,
    /// The latest link under each node's own credential.
    clerks: BTreeMap<PublicKey, ClientId>,
    writes: blocking::Sender<wal::Write>,
    jobs: blocking::Sender<Job>,
}

impl Driver {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Input>) -> Result<(), Failure> {
        let mut inputs = Vec::with_capacity(TURN_INPUTS);
        let timer = time::sleep(Duration::ZERO);
        tokio::pin!(timer);
        loop {
            let now = self.clock.now();
            for input in inputs.drain(..) {
                match input {
                    Input::Peer(peer, ..) if !self.peers.knows(peer) => {}
                    Input::Peer((peer, _), link, event) => self.handle_peer(now, peer, link, event),
                    Input::Enquirer(sender) => {
                        let pages =
                            self.replica.lineage().after(0).chunks(cluster::MAX_SUCCESSIONS);
                        pages.for_each(|page| {
                            sender.send(Frame::new(&ToClient::Lineage(page.to_vec())))
                        });
                    }
                    Input::Client(client, key, event) => {
                        self.handle_client(now, client, key, event)
                    }
                    Input::Written(write, result) => match result {
                        Ok(()) => self.replica.handle_synced(),
                        Err(LogError::Full) => self.replica.handle_disk_full(write),
                        Err(LogError::Failed(error)) => return Err(Failure::Log(error)),
                    },
                    Input::JobDone(done) => self.replica.handle_job(done)?,
                    Input::Visit(Visit(visit)) => visit(&mut self.replica),
                    Input::Stop => return Ok(()),
                }
                // A small question can have a large answer, and only the links bound those.
                self.carry_out_all();
            }
            self.replica.advance(now)?;
            self.carry_out_all();
            if self.replica.take_changed(cluster::NAME) {
                self.follow_cluster();
            }
            self.bells.iter().for_each(|bell| bell.ring_if_changed(&mut self.replica));

            let wake_at = self.replica.poll_timeout();
            if wake_at <= now.instant || !inbox.is_empty() {
                // The links may share this thread, and need their turn however busy the replica is.
                tokio::task::yield_now().await;
                inputs.extend(std::iter::from_fn(|| inbox.try_recv().ok()).take(TURN_INPUTS));
                continue;
            }
            // Waking early does no harm, and moving the timer at every turn has a cost.
            if timer.is_elapsed() || self.clock.0 + wake_at.0 < timer.deadline() {
                timer.as_mut().reset(self.clock.0 + wake_at.0);
            }
            tokio::select! {
                biased;
                _ = inbox.recv_many(&mut inputs, TURN_INPUTS) => {}
                () = &mut timer => {}
            }
        }
    }

    fn handle_peer(
        &mut self,
        now: Now,
        peer: NodeId,
        link: LinkId,
        event: Event<(u64, PeerMessage)>,
    ) {
        match event {
            Event::Up(sender) => {
                self.peers.handle_up(peer, link, sender);
                self.replica.handle_peer_up(peer);
                self.doorman.note_peer(peer, true);
            }
            Event::Message((generation, message), _credit) => {
                self.replica.handle_peer(now, peer, generation, message)
            }
            Event::Down(error) => {
                if self.peers.handle_down(peer, link, error.to_string()) {
                    self.lose_peer(peer);
                    if matches!(error, LinkError::Malformed) {
                        self.replica.handle_peer_garbage(peer);
                    }
                }
            }
        }
    }

    fn lose_peer(&mut self, peer: NodeId) {
        self.replica.handle_peer_down(peer);
        self.doorman.note_peer(peer, false);
    }

    fn handle_client(&mut self, now: Now, client: ClientId, key: PublicKey, event: Event<ToNode>) {
        match event {
            Event::Up(_) if self.admitted.holder(&key).is_none() => {}
            Event::Up(sender) => {
                if self.admitted.is_node(&key)
                    && let Some(replaced) = self.clerks.insert(key, client)
                {
                    // These links have no other limit, so a node has one at a time.
                    self.clients
                        .remove(&replaced)
                        .into_iter()
                        .for_each(|(_, sender)| sender.abort());
                }
                self.clients.insert(client, (key, sender));
                self.replica.handle_client_up(client, key);
            }
            Event::Message(ToNode::Aside(aside), _) if !self.may_say(&key, &aside) => {}
            Event::Message(ToNode::Aside(aside), credit) => {
                if let Some((_, sender)) = self.clients.get(&client) {
                    self.doorman.pass_on(client, sender, aside, credit);
                }
            }
            Event::Message(message, _credit) => self.replica.handle_client(now, client, message),
            Event::Down(_) => {
                self.doorman.note_gone(client);
                self.clients.remove(&client);
                self.replica.handle_client_down(client);
            }
        }
    }

    fn may_say(&self, key: &PublicKey, aside: &[u8]) -> bool {
        match self.admitted.holder(key) {
            Some(Holder::Client(Role::Granted(grant)))
                if !grant.rights.allow(&Right::Administer) =>
            {
                crate::hosting::permits(&self.replica, &grant.rights, aside)
            }
            // A corrupt node must not be able to send requests to the other nodes' copies.
            holder => matches!(holder, Some(Holder::Client(role)) if role.administers()),
        }
    }

    /// Brings the links, the files and the office into line with who the members and the clients are.
    fn follow_cluster(&mut self) {
        let (contacts, keyring) = (self.replica.contacts(), self.replica.keyring().clone());
        let mut cluster = self.standing.borrow().cluster.clone();
        cluster.follow(self.replica.lineage().after(0));
        // A damaged state shows none. Its operator must still be able to ask the node what is wrong.
        if let Some(credentials) = Some(self.replica.credentials()).filter(|it| !it.is_empty()) {
            self.credentials = credentials;
        }
        let clients = self.credentials.iter().map(|it| (it.key, Holder::Client(it.role.clone())));
        let peers = contacts.iter().map(|(node, it)| (it.key, Holder::Peer(*node)));
        self.admitted
            .set(clients.chain(peers).chain([(self.enquirer, Holder::Enquirer)]).collect());
        for peer in self.peers.keep_to(&contacts, &keyring.key, &cluster, &self.admitted) {
            self.lose_peer(peer);
        }
        // What is queued still goes out, such as the answer that a token was used up for.
        let revoked =
            self.clients.extract_if(.., |_, (key, _)| self.admitted.holder(key).is_none());
        for (client, _) in revoked.collect::<Vec<_>>() {
            self.doorman.note_gone(client);
            self.replica.handle_client_down(client);
        }
        self.clerks.retain(|key, _| self.admitted.is_node(key));
        self.notary
            .iter()
            .for_each(|it| drop(it.send_replace(Some(self.replica.notary().clone()))));
        let is_ordering = self.replica.is_ordering();
        self.standing.send_if_modified(|it| {
            let is_news = it.cluster.members != cluster.members || it.is_ordering != is_ordering;
            *it = Standing { cluster, keyring, is_ordering };
            is_news
        });
    }

    fn carry_out_all(&mut self) {
        while let Some(output) = self.replica.poll_output() {
            self.carry_out(output);
        }
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Peer(target, message) => {
                self.peers
                    .send(target, &Frame::new(&(self.replica.members().generation(), message)));
            }
            Output::Client(client, message) => {
                self.clients.get(&client).inspect(|(_, sender)| sender.send(Frame::new(&message)));
            }
            // A worker that has gone has also sent a stop.
            Output::Write(write) => drop(self.writes.send(write)),
            Output::Job(job) => drop(self.jobs.send(job)),
            Output::Notice(notice) => self.report(&notice),
        }
    }

    fn report(&self, notice: &Notice) {
        let node = self.me.0;
        match notice {
            // Without a fast lane every block begins an epoch.
            Notice::Epoch(_) if self.replica.status().leader.is_none() => {}
            Notice::Epoch(_)
            | Notice::Behind { .. }
            | Notice::Rejoined { .. }
            | Notice::Transferred { .. }
            | Notice::DiskHasRoom => tracing::info!(node, "{notice}"),
            Notice::Generation { .. } => {
                let mut cluster = self.standing.borrow().cluster.clone();
                cluster.follow(self.replica.lineage().after(0));
                // The lineage leads here from the old file too.
                if let Err(error) = cluster.update_file(&self.folder.join(CLUSTER_FILE)) {
                    tracing::warn!(node, "{error}");
                }
                tracing::info!(node, "{notice}");
            }
            Notice::Fault(fault) => {
                EvidenceFiles::new(&self.folder, self.replica.members()).keep(fault);
                tracing::warn!(node, "{notice}");
            }
            Notice::Diverged { .. }
            | Notice::Damaged(_)
            | Notice::BaseLost
            | Notice::Forgot
            | Notice::Removed
            | Notice::DiskFull => {
                tracing::warn!(node, "{notice}");
            }
        }
    }
}
