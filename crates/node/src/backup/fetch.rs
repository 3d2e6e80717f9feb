//! Taking a backup from a running cluster, as a client.

use std::{path::Path, time::Duration};

use quorate_client::{
    Client,
    config::ClientConfig,
    link::{Dialler, Event, Frame, Sender},
};
use quorate_protocol::{Instant, NodeId};
use quorate_replica::{
    Stable,
    backup::{Download, Step},
    cluster::{self, Request, Response},
    state::{PageId, PageRef},
    wire::{ToClient, ToNode},
};
use tokio::{sync::mpsc, task::JoinSet, time};

use super::{Heading, Progress, Scratch, check_free, file};
use crate::{NodeError, error::Doing, join::learn_lineage};

/// With nothing new from any node.
const PATIENCE: Duration = Duration::from_secs(60);

type Answer = (NodeId, Stable, Vec<(PageId, bytes::Bytes)>);

/// Links of its own, so that the pages hold up nobody's requests.
struct Sources {
    links: std::collections::BTreeMap<NodeId, Sender>,
    events: mpsc::UnboundedReceiver<(NodeId, Event<ToClient>)>,
    _diallers: JoinSet<()>,
}

impl Sources {
    fn dial(ClientConfig { cluster, secret }: &ClientConfig) -> Self {
        let (report, events) = mpsc::unbounded_channel();
        let dial = |(node, address, member): (
            NodeId,
            &quorate_protocol::Address,
            &quorate_protocol::Member,
        )| {
            let report = report.clone();
            Dialler::new(
                secret,
                cluster.members.cluster(),
                member.key,
                address.clone(),
                Duration::MAX,
            )
            .maintain(move |event| drop(report.send((node, event))))
        };
        Self { links: Default::default(), _diallers: cluster.nodes().map(dial).collect(), events }
    }

    fn ask(&self, node: NodeId, wanted: Vec<PageRef>) {
        self.links.get(&node).inspect(|it| it.send(Frame::new(&ToNode::Pages { id: 0, wanted })));
    }

    async fn hear(&mut self, patience: Duration) -> Option<Answer> {
        match time::timeout(patience, self.events.recv()).await.ok()?? {
            (node, Event::Message(ToClient::Pages { base, pages, .. }, _)) => {
                return Some((node, *base, pages));
            }
            (node, Event::Up(link)) => drop(self.links.insert(node, link)),
            _ => {}
        }
        None
    }
}

/// It holds all that was acknowledged before this began. Call it inside a runtime.
pub async fn fetch(
    client: &Client,
    path: &Path,
    progress: &dyn Fn(Progress),
) -> Result<Heading, NodeError> {
    check_free(path)?;
    let scratch = Scratch::beside(path)?;
    loop {
        let (cluster, lineage) = learn_lineage(client).await?;
        let Response::Position(least) =
            client.call::<cluster::Cluster>(&Request::Checkpoint).await.map_err(NodeError::new)?
        else {
            return Err(NodeError::new(
                "the cluster's answer is not one to a request for a checkpoint",
            ));
        };
        let config = ClientConfig { cluster, ..client.known().borrow().config.clone() };
        let is_current = || {
            client.known().borrow().config.cluster.members.generation()
                <= config.cluster.members.generation()
        };
        // After a change of members it begins again, and keeps the pages that it has.
        if let Some(stable) = download(&config, least, &scratch, is_current, progress)
            .await
            .doing("fetch the state", path)?
        {
            let heading = Heading { members: config.cluster.members, lineage, stable };
            return file::write(path, &heading, &*scratch.storage, progress).map(|()| heading);
        }
    }
}

async fn download(
    config: &ClientConfig,
    least: u64,
    scratch: &Scratch,
    is_current: impl Fn() -> bool,
    progress: &dyn Fn(Progress),
) -> Result<Option<Stable>, NodeError> {
    let (mut sources, started, mut news_at) =
        (Sources::dial(config), time::Instant::now(), Instant::default());
    let mut download =
        Download::new(scratch.storage.clone(), config.cluster.members.clone(), least);
    while is_current() {
        let now = Instant(started.elapsed());
        if now.since(news_at) > PATIENCE {
            return Err(NodeError::new(format!("no node has sent any of it for {PATIENCE:?}")));
        }
        match download.advance(now).map_err(NodeError::new)? {
            Step::Ask(requests) => {
                requests.into_iter().for_each(|(node, wanted)| sources.ask(node, wanted))
            }
            Step::Done(stable) => return Ok(Some(*stable)),
        }
        if let Some((node, base, pages)) = sources.hear(download.poll_timeout(now).since(now)).await
            && let bytes @ 1.. = download.handle_pages(now, node, base, pages)
        {
            progress(Progress::Fetched(bytes as u64));
            news_at = now;
        }
    }
    Ok(None)
}
