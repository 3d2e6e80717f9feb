//! Giving the agent a real machine: processes, sockets, and the node's links.

mod catalogue;
mod copy;
mod doorman;
mod duties;
mod lines;

use std::{
    cell::RefCell,
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
pub use catalogue::{find_program, set_program};
pub use copy::LocalCopy;
use doorman::Visitor;
pub(crate) use doorman::{Doorman, permits};
use duties::Duties;
use quorate_client::{
    Client, Error,
    config::Address,
    link::{Frame, WeakSender},
};
use quorate_hosting::{Agent, CallLine, Details, Surroundings};
use quorate_programs::{Launch, read_log};
use quorate_protocol::{NodeId, Now};
use quorate_replica::{View, wire::ToClient};
use quorate_services::hosting::{Hosting, Request, Response};
use quorate_wire::{Failure, Hooks, Protocol, Site, Stamp, http};
use tokio::{
    net::lookup_host,
    sync::{mpsc, watch},
    time::{sleep, timeout},
};

use crate::{
    driver::{Clock, Standing},
    office::in_each_generation,
    office::random,
    window::Window,
};

/// In a node's folder: the copies' own folders, and what they print.
const COPIES_FOLDER: &str = "copies";
const LOGS_FOLDER: &str = "logs";
/// Of that, in one letter.
const PRINTED_BYTES: u64 = 256 << 10;
/// A peer that has not been linked by then, since this generation began here, is absent.
const FIRST_LINKS: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Host {
    machine: Machine,
    visitors: mpsc::UnboundedReceiver<Visitor>,
    standing: watch::Receiver<Standing>,
}

#[derive(Debug)]
struct Machine {
    me: NodeId,
    folder: PathBuf,
    clock: Clock,
    window: Window,
    client: Client,
    gateways: RefCell<BTreeMap<u64, WeakSender>>,
    unlinked: watch::Sender<Vec<NodeId>>,
}

impl Host {
    pub(crate) fn new(
        me: NodeId,
        folder: PathBuf,
        standing: watch::Receiver<Standing>,
        clock: Clock,
        window: Window,
        client: Client,
    ) -> (Self, Doorman) {
        let ((doorman, visitors), (gateways, unlinked)) = (Doorman::new(), Default::default());
        let machine = Machine { me, folder, clock, window, client, gateways, unlinked };
        (Self { machine, visitors, standing }, doorman)
    }

    pub(crate) async fn run(self) {
        let Self { machine, mut visitors, standing } = self;
        let agent = Agent::new(machine);
        let (machine, linked) = (agent.surroundings(), RefCell::new(BTreeMap::new()));
        let publish = || {
            let (linked, members) = (linked.borrow(), standing.borrow().cluster.members.clone());
            let are_members =
                |peer: NodeId| members.get(peer).and(members.get(machine.me)).is_some();
            let unlinked = linked
                .iter()
                .filter(|(peer, is_up): &(&NodeId, &bool)| !**is_up && are_members(**peer));
            machine.unlinked.send_replace(unlinked.map(|(peer, _)| *peer).collect());
        };
        let receive = async {
            while let Some(visitor) = visitors.recv().await {
                match visitor {
                    Visitor::Peer(peer, is_up) => {
                        linked.borrow_mut().insert(peer, is_up);
                        publish();
                    }
                    Visitor::Aside(link, sender, aside, _credit) => {
                        machine.gateways.borrow_mut().insert(link, sender);
                        agent.handle_aside(link, &aside);
                    }
                    Visitor::Gone(link) => {
                        machine.gateways.borrow_mut().remove(&link);
                        agent.handle_link_down(link);
                    }
                }
            }
        };
        let duties = Duties {
            me: machine.me,
            window: machine.window.clone(),
            client: machine.client.clone(),
        };
        let watch_peers =
            in_each_generation(standing.clone(), async |Standing { cluster, .. }| {
                let peers = cluster.nodes().filter(|it| it.0 != machine.me);
                let peers: BTreeMap<NodeId, Address> =
                    peers.map(|it| (it.0, it.1.clone())).collect();
                let give_up_on_strangers = async {
                    publish();
                    sleep(FIRST_LINKS).await;
                    peers
                        .keys()
                        .for_each(|peer| _ = linked.borrow_mut().entry(*peer).or_insert(false));
                    publish();
                };
                tokio::join!(
                    give_up_on_strangers,
                    duties.report_silences(&peers, machine.unlinked.subscribe())
                );
            });
        tokio::join!(agent.run(), receive, watch_peers, duties.run(&machine.folder));
    }
}

fn log_file(folder: &Path, service: &str) -> PathBuf {
    folder.join(LOGS_FOLDER).join(format!("{service}.log"))
}

impl Surroundings for Machine {
    type Copy = LocalCopy;

    fn node(&self) -> NodeId {
        self.me
    }

    fn now(&self) -> Now {
        self.clock.now()
    }

    fn nonce(&self) -> u64 {
        u64::from_le_bytes(random())
    }

    async fn sleep(&self, duration: Duration) {
        sleep(duration).await;
    }

    async fn until<T: Send + 'static>(
        &self,
        read: impl FnMut(View<'_>) -> Option<T> + Send + 'static,
    ) -> T {
        self.window.until(read).await
    }

    async fn call(&self, request: &Request) -> Result<Response, Error> {
        self.client.call::<Hosting>(request).await
    }

    fn unlinked(&self) -> watch::Receiver<Vec<NodeId>> {
        self.unlinked.subscribe()
    }

    fn warn(&self, text: &str) {
        tracing::warn!(node = self.me.0, "{}", text.replace(char::is_control, " "));
    }

    fn printed(&self, service: &str, from: Option<u64>) -> (Bytes, u64) {
        let (output, end) =
            read_log(&log_file(&self.folder, service), from, PRINTED_BYTES).unwrap_or_default();
        (output.into(), end)
    }

    fn send(&self, link: u64, aside: Bytes) {
        if let Some(sender) = self.gateways.borrow().get(&link) {
            sender.send(Frame::new(&ToClient::Aside(aside)));
        }
    }

    async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
            Ok(done) => done,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_stopping)) => std::future::pending().await,
        }
    }

    async fn launch(
        &self,
        service: &str,
        details: &Details,
        contents: Option<Bytes>,
        lines: Vec<Arc<CallLine>>,
    ) -> Result<LocalCopy, String> {
        let folder = std::path::absolute(&self.folder).map_err(|error| error.to_string())?;
        let launch = Launch {
            program: find_program(&folder, &details.revised_program())
                .or_else(|_| find_program(&folder, &details.program))?,
            node: self.me.0,
            dir: folder.join(COPIES_FOLDER).join(service),
            log: log_file(&folder, service),
            calls: BTreeMap::new(),
            hidden: (!self.client.is_dev()).then_some(folder),
        };
        LocalCopy::start(launch, service, details, contents, lines).await
    }

    async fn fetch(
        &self,
        address: &str,
        request: Bytes,
        patience: Duration,
    ) -> Result<Bytes, Failure> {
        let connect = async {
            let mut trouble = "the name has no address".to_owned();
            for address in lookup_host(address).await.map_err(|error| error.to_string())? {
                match Arc::new(http::Http::default())
                    .connect(Site::at(address).into(), Hooks::default())
                    .await
                {
                    Ok(server) => return Ok(server),
                    Err(broken) => trouble = broken.to_string(),
                }
            }
            Err(trouble)
        };
        let server = timeout(patience, connect).await.unwrap_or_else(|late| Err(late.to_string()));
        let server = server.map_err(|why| Failure::Unavailable(format!("{address}: {why}")))?;
        let (stamp, request) =
            (Stamp { patience, ..Stamp::default() }, http::with_host(&request, address));
        match timeout(patience, server.execute(stamp, request)).await {
            Ok(Ok(executed)) => Ok(executed.reply),
            Ok(Err(broken)) => Err(Failure::Unknown(format!("{address}: {broken}"))),
            Err(_) => Err(Failure::Unknown(format!("{address} gave no answer in {patience:?}"))),
        }
    }
}
