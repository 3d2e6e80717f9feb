//! One client's connection.
//!
//! Its requests run in the order in which they came, one at a time. Some are read ahead, so that a
//! cancel can overtake them. A copy's calls need no such care, as each is numbered when it is
//! passed on, and they must not wait for each other: a later one may be part of an earlier one.
//!
//! CloseConnection promises that no request without a reply has run, and clients send those again
//! unasked. So a gateway that is stopping first answers all that it has passed on.

use std::{collections::VecDeque, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncWriteExt, copy, sink},
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{
    Iiop,
    cdr::{Fault, Tagged},
    frames::{Inbox, Kind, Message},
    giop::{self, Awaited, CodeSets, Head, RequestHead, context},
    relay::{Call, relay},
};
use crate::{MAX_BODY_BYTES, SessionId, Stream, Upstream, tcp::Room};

/// How long a client may pause within a message, or take to accept a reply.
const STALL: Duration = Duration::from_secs(30);
/// For the client to close its side. Closing first with bytes unread could destroy our last words.
const LINGER: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 64;
const MAX_WAITING_BYTES: usize = 1 << 20;
const MAX_CALLS_OF_A_COPY: usize = 64;

#[derive(Debug)]
enum Job {
    Call(Call),
    /// Its reply is ready.
    Locate(u32, Vec<u8>),
}

impl Job {
    fn id(&self) -> u32 {
        match self {
            Self::Call(call) => call.head.id,
            Self::Locate(id, _) => *id,
        }
    }

    fn is_one_way(&self) -> bool {
        matches!(self, Self::Call(call) if call.head.awaited == Awaited::Nothing)
    }

    async fn run(self, iiop: &Iiop, upstream: &dyn Upstream) -> Option<Vec<u8>> {
        match self {
            Self::Call(call) => relay(iiop, upstream, call).await,
            Self::Locate(_, reply) => Some(reply),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// Nothing more is read. This is sent once what has been accepted is answered.
    Ending(Option<Kind>),
    /// CloseConnection has been sent. Oneways that cross it still run, as nobody would repeat them.
    Lingering(Instant),
}

struct Client<'a> {
    iiop: &'a Iiop,
    upstream: &'a dyn Upstream,
    stream: Box<dyn Stream>,
    inbox: Inbox,
    /// Each with the size of its message.
    waiting: VecDeque<(Job, usize)>,
    room: Room,
    code_sets: Option<CodeSets>,
    session: SessionId,
    phase: Phase,
    is_deaf: bool,
}

pub(super) async fn serve(iiop: &Iiop, stream: Box<dyn Stream>, upstream: &dyn Upstream) {
    let (inbox, waiting, room, code_sets, is_deaf) = Default::default();
    let mut client = Client {
        iiop,
        upstream,
        stream,
        inbox,
        waiting,
        room,
        code_sets,
        session: upstream.open_session().id,
        phase: Phase::Open,
        is_deaf,
    };
    let mut draining = upstream.draining();
    client.converse(&mut draining).await;
    let parting = async {
        client.stream.shutdown().await?;
        copy(&mut client.stream, &mut sink()).await
    };
    let _ = timeout(LINGER, parting).await;
}

async fn drained(draining: &mut Option<watch::Receiver<bool>>) {
    match draining {
        Some(draining) => drop(draining.wait_for(|is_draining| *is_draining).await),
        None => std::future::pending().await,
    }
}

impl Client<'_> {
    async fn converse(&mut self, draining: &mut Option<watch::Receiver<bool>>) {
        let most = if self.upstream.callee().is_some() { MAX_CALLS_OF_A_COPY } else { 1 };
        let (mut running, mut is_draining) = (FuturesUnordered::new(), false);
        loop {
            self.take_messages();
            while running.len() < most
                && let Some((job, _)) = self.waiting.pop_front()
            {
                running.push(job.run(self.iiop, self.upstream));
                self.take_messages();
            }
            self.count_memory();
            match self.phase {
                Phase::Ending(word) if running.is_empty() => {
                    self.write(word.map(|it| it.alone(self.inbox.minor))).await;
                    if word != Some(Kind::CloseConnection) {
                        return;
                    }
                    self.phase = Phase::Lingering(Instant::now() + LINGER);
                    continue;
                }
                _ => {}
            }
            let (may_read, deadline) = (self.may_read(), self.deadline());
            tokio::select! {
                biased;
                () = drained(draining), if !is_draining => {
                    is_draining = true;
                    if self.phase == Phase::Open {
                        self.phase = Phase::Ending(Some(Kind::CloseConnection));
                        self.waiting.retain(|(job, _)| job.is_one_way());
                    }
                }
                Some(reply) = running.next() => self.write(reply).await,
                filled = timeout_at(deadline, self.inbox.fill(&mut self.stream)), if may_read => match filled {
                    Ok(true) => {}
                    Err(_) if self.phase == Phase::Open && self.inbox.held_bytes() == 0 => {}
                    Err(_) => self.refuse(&Fault::Malformed("a message stopped arriving")),
                    Ok(false) => self.phase = Phase::Ending(None),
                },
            }
        }
    }

    fn deadline(&self) -> Instant {
        match self.phase {
            Phase::Lingering(until) => until,
            _ => Instant::now() + STALL,
        }
    }

    fn waiting_bytes(&self) -> usize {
        self.waiting.iter().map(|(_, bytes)| bytes).sum()
    }

    fn may_read(&self) -> bool {
        !matches!(self.phase, Phase::Ending(_))
            && self.waiting.len() < MAX_WAITING
            && self.waiting_bytes() < MAX_WAITING_BYTES
    }

    fn count_memory(&mut self) {
        match self.inbox.held_bytes() + self.waiting_bytes() {
            0 => self.room = Room::default(),
            held if self.room.grow_to(held, self.upstream) => {}
            _ => self.refuse(&Fault::TooLarge("the gateway has no room for a message")),
        }
    }

    fn refuse(&mut self, fault: &Fault) {
        self.phase = match self.phase {
            Phase::Open => {
                tracing::info!("closed a CORBA client's connection: {fault}");
                Phase::Ending(Some(Kind::MessageError))
            }
            Phase::Lingering(_) => Phase::Ending(None),
            ending => ending,
        };
    }

    fn take_messages(&mut self) {
        while self.may_read() {
            match self.inbox.take(MAX_BODY_BYTES).transpose().map(|it| self.accept(it?)) {
                Some(Ok(())) => {}
                Some(Err(fault)) => self.refuse(&fault),
                None => return,
            }
        }
    }

    fn accept(&mut self, Message { kind, body: message }: Message) -> Result<(), Fault> {
        let mut reader = message.reader();
        let job = match kind {
            Kind::Request => {
                let (head, body) = RequestHead::split(&message)?;
                if let Some(mut sets) =
                    Tagged::find(&head.contexts, context::CODE_SETS).transpose()?
                {
                    self.code_sets = Some((sets.long()?, sets.long()?));
                }
                Job::Call(Call {
                    head,
                    body,
                    session: self.session,
                    code_sets: self.code_sets.filter(|_| message.minor > 0),
                })
            }
            Kind::LocateRequest => {
                let (id, key) = (reader.long()?, giop::read_target(&mut reader)?);
                Job::Locate(id, giop::locate_reply(message.minor, id, self.iiop.admits(&key)))
            }
            Kind::CancelRequest => {
                let id = reader.long()?;
                self.waiting.retain(|(job, _)| job.id() != id || job.is_one_way());
                return Ok(());
            }
            Kind::CloseConnection | Kind::MessageError => {
                self.phase = Phase::Ending(None);
                return Ok(());
            }
            _ => return Err(Fault::Malformed("a client has sent what only a server may")),
        };
        if self.phase == Phase::Open || job.is_one_way() {
            self.waiting.push_back((job, message.bytes.len()));
        }
        Ok(())
    }

    /// A client that no longer listens still has its oneways run.
    async fn write(&mut self, message: Option<Vec<u8>>) {
        for piece in message.iter().flat_map(|it| it.chunks(1 << 20)) {
            let writing = async {
                self.stream.write_all(piece).await?;
                self.stream.flush().await
            };
            if self.is_deaf || !matches!(timeout(STALL, writing).await, Ok(Ok(()))) {
                (self.is_deaf, self.phase) = (true, Phase::Ending(None));
                self.waiting.retain(|(job, _)| job.is_one_way());
                return;
            }
        }
    }
}
