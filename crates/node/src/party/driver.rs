//! The loop that feeds a party's toolbox, from its links and from the program.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use quorate_client::{
    config::Address,
    link::{self, Acceptor, Dialler, Frame, LinkError, pump},
};
use quorate_crypto::{PublicKey, SecretKey};
use quorate_protocol::{Members, NodeId, Now};
use quorate_toolbox::{Event, InstanceId, Item, Outcome, Packet, Task, Toolbox};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};

use super::{ChannelKind, Delivery, Error, Fault};
use crate::{
    driver::{Clock, LinkId},
    listener::accept_links,
};

const TURN_INPUTS: usize = 256;
/// How long a party that stops waits for its links to send what they have.
const LINGER: Duration = Duration::from_millis(200);

type Reply<T> = oneshot::Sender<Result<T, Error>>;

/// The channel of these needs no bound: links and channels have their own, and a call waits for its reply.
#[derive(Debug)]
pub(super) enum Input {
    Link(NodeId, LinkId, link::Event<Packet>),
    Start { name: String, task: Task, reply: Reply<Outcome> },
    Open { name: String, kind: ChannelKind, ends: ChannelEnds, reply: Reply<()> },
    Send(InstanceId, Item),
    Close(InstanceId),
    Read(InstanceId, usize),
    Abandon(InstanceId),
    Faults(oneshot::Sender<Vec<Fault>>),
    Finish(oneshot::Sender<()>),
    Stop,
}

#[derive(Debug)]
pub(super) struct ChannelEnds {
    /// The last is an error, if only [`Error::Closed`].
    pub(super) deliveries: mpsc::UnboundedSender<Result<Vec<Delivery>, Error>>,
    pub(super) room: Arc<Semaphore>,
}

impl Drop for ChannelEnds {
    fn drop(&mut self) {
        self.room.close();
    }
}

#[derive(Debug)]
pub(super) struct Parts {
    pub(super) me: NodeId,
    pub(super) key: SecretKey,
    /// Within the toolbox's scope.
    pub(super) members: Members,
    pub(super) addresses: BTreeMap<NodeId, Address>,
    pub(super) socket: std::net::TcpListener,
    pub(super) toolbox: Toolbox,
}

/// Returns what runs the party, on the calling thread, until [`Input::Stop`].
pub(super) fn prepare(
    Parts { me, key, members, addresses, socket, toolbox }: Parts,
    inputs: mpsc::UnboundedSender<Input>,
    inbox: mpsc::UnboundedReceiver<Input>,
) -> io::Result<impl FnOnce() + Send> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _inside = runtime.enter();
    // Each pair has one link, which the higher number dials.
    for (&peer, address) in addresses.range(..me) {
        let Some(member) = members.get(peer) else { continue };
        let (dialler, inputs) = (
            Dialler::new(&key, members.cluster(), member.key, address.clone(), Duration::MAX),
            inputs.clone(),
        );
        tokio::spawn(
            dialler.maintain(move |event| {
                drop(inputs.send(Input::Link(peer, LinkId::Dialled, event)))
            }),
        );
    }
    let known = members.clone();
    let acceptor = Acceptor::new(&key, members.cluster(), move |key| {
        known.find(key).is_some_and(|peer| peer > me)
    });
    let serve = move |link, stream, key: PublicKey| {
        let (peer, inputs) = (members.find(&key).expect("it was admitted"), inputs.clone());
        pump(stream, move |event| {
            drop(inputs.send(Input::Link(peer, LinkId::Accepted(link), event)))
        })
    };
    socket.set_nonblocking(true)?;
    tokio::spawn(accept_links(TcpListener::from_std(socket)?, move || acceptor.clone(), serve));
    let (links, tasks, channels, finishers) = Default::default();
    let driver = Driver { toolbox, clock: Clock::start(), links, tasks, channels, finishers };
    Ok(move || {
        runtime.block_on(driver.run(inbox));
        runtime.shutdown_background();
    })
}

struct Driver {
    toolbox: Toolbox,
    clock: Clock,
    links: BTreeMap<NodeId, (LinkId, link::Sender)>,
    tasks: BTreeMap<InstanceId, Reply<Outcome>>,
    channels: BTreeMap<InstanceId, ChannelEnds>,
    finishers: Vec<oneshot::Sender<()>>,
}

impl Driver {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Input>) {
        let mut inputs = Vec::with_capacity(TURN_INPUTS);
        loop {
            let now = self.clock.now();
            let stops = inputs.iter().any(|input| matches!(input, Input::Stop));
            inputs.drain(..).for_each(|input| self.handle(now, input));
            self.toolbox.advance(now);
            self.carry_out();
            if stops {
                return self.close_links(inbox).await;
            }
            // The links share this thread, and need their turn however busy the party is.
            tokio::task::yield_now().await;
            tokio::select! {
                biased;
                _ = inbox.recv_many(&mut inputs, TURN_INPUTS) => {}
                () = self.clock.sleep_until(self.toolbox.poll_timeout()) => {}
            }
        }
    }

    fn handle(&mut self, now: Now, input: Input) {
        match input {
            Input::Link(peer, link, event) => self.handle_link(now, peer, link, event),
            Input::Start { name, task, reply } => match self.toolbox.start(&name, task) {
                Ok(id) => drop(self.tasks.insert(id, reply)),
                Err(error) => drop(reply.send(Err(error))),
            },
            Input::Open { name, kind, ends, reply } => {
                let opened = self.toolbox.open_channel(now, &name, kind);
                _ = reply.send(opened.map(|id| drop(self.channels.insert(id, ends))));
            }
            Input::Send(id, item) => self.toolbox.send(id, item),
            Input::Close(id) => self.toolbox.close(id),
            Input::Read(id, weight) => self.toolbox.handle_read(id, weight),
            // A second call under one name must not abort the first.
            Input::Abandon(id) => {
                if self.tasks.get(&id).is_some_and(Reply::is_closed)
                    || self.channels.get(&id).is_some_and(|ends| ends.deliveries.is_closed())
                {
                    drop((self.tasks.remove(&id), self.channels.remove(&id)));
                    self.toolbox.abort(id);
                }
            }
            Input::Faults(reply) => {
                let faults = self.toolbox.faults().iter();
                drop(reply.send(
                    faults.map(|(node, it)| Fault { party: node.0, kind: it.kind() }).collect(),
                ));
            }
            Input::Finish(reply) => {
                self.finishers.retain(|earlier| !earlier.is_closed());
                self.finishers.push(reply);
            }
            Input::Stop => {}
        }
    }

    fn handle_link(&mut self, now: Now, peer: NodeId, link: LinkId, event: link::Event<Packet>) {
        let is_current = self.links.get(&peer).is_some_and(|current| current.0 == link);
        match event {
            link::Event::Up(sender) => {
                self.links
                    .insert(peer, (link, sender))
                    .into_iter()
                    .for_each(|(_, old)| old.abort());
                self.toolbox.handle_link_up(peer);
            }
            link::Event::Message(packet, _credit) if is_current => {
                self.toolbox.handle_packet(now, peer, packet)
            }
            link::Event::Down(error) if is_current => {
                tracing::debug!("no link to party {peer}: {error}");
                self.links.remove(&peer);
                self.toolbox.handle_link_down(peer);
                matches!(error, LinkError::Malformed).then(|| self.toolbox.handle_garbage(peer));
            }
            link::Event::Message(..) | link::Event::Down(_) => {}
        }
    }

    fn carry_out(&mut self) {
        while let Some((peer, packet)) = self.toolbox.poll_packet() {
            self.links.get(&peer).inspect(|(_, sender)| sender.send(Frame::new(&packet)));
        }
        while let Some((id, event)) = self.toolbox.poll_event() {
            let ends = self.channels.get(&id);
            match event {
                Event::Finished(outcome) => {
                    drop(self.tasks.remove(&id).map(|reply| reply.send(Ok(outcome))))
                }
                Event::Delivered(batch) => drop(ends.map(|ends| ends.deliveries.send(Ok(batch)))),
                Event::Freed(weight) => {
                    ends.into_iter().for_each(|ends| ends.room.add_permits(weight))
                }
                Event::Closed => self.end(id, Error::Closed),
                Event::Failed(error) => self.end(id, error),
            }
        }
        if self.toolbox.is_idle() {
            self.finishers.drain(..).for_each(|reply| _ = reply.send(()));
        }
    }

    fn end(&mut self, id: InstanceId, error: Error) {
        drop(self.tasks.remove(&id).map(|reply| reply.send(Err(error))));
        drop(self.channels.remove(&id).map(|ends| ends.deliveries.send(Err(error))));
    }

    /// The last packets tell the others that this party needs nothing more.
    async fn close_links(self, mut inbox: mpsc::UnboundedReceiver<Input>) {
        let mut open: Vec<(NodeId, LinkId)> =
            self.links.into_iter().map(|(peer, (link, _))| (peer, link)).collect();
        let drained = async {
            while !open.is_empty()
                && let Some(input) = inbox.recv().await
            {
                if let Input::Link(peer, link, link::Event::Down(_)) = input {
                    open.retain(|other| *other != (peer, link));
                }
            }
        };
        drop(timeout(LINGER, drained).await);
    }
}
