//! The connections to one copy. Each carries one request at a time, since an ORB runs those that
//! arrive together in any order.
//!
//! Code sets are agreed once for a connection, so one is used only for requests that have the same.
//! Padding holds pieces of a connection's earlier messages, so one whose replies are not decoded
//! serves a single client.

use std::{
    net::SocketAddr,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use tokio::io::{AsyncWriteExt, split};

use super::{
    cdr::{Fault, Tagged},
    frames::{Inbox, Kind},
    giop::{CodeSets, Completed, Head, ReplyHead, context},
    stored::Reply,
};
use crate::{
    Broken, SessionId,
    tcp::{Socket, survives},
};

/// An ORB closes a connection that has been idle for some seconds, and a reset may then destroy
/// the message which says so. It could not be known whether the request had run.
const MAX_IDLE_TIME: Duration = Duration::from_millis(500);
const MAX_IDLE_LINKS: usize = 64;
/// A server that closes so many connections on one request is shutting down.
const MAX_SENDS: usize = 3;

/// The minor version of GIOP, the code sets, and the one client that may use it.
pub(super) type Lane = (u8, Option<CodeSets>, Option<SessionId>);

#[derive(Debug)]
pub(super) enum Outcome {
    /// Its body is as it came.
    Reply(Reply),
    /// The request could not be written.
    Unsent(Fault),
    NotUnderstood,
}

enum Heard {
    Reply(Reply),
    NotUnderstood,
    /// The server promises that it has not run the request.
    Closed,
    Lost(Option<Fault>),
}

struct Link {
    socket: Socket,
    inbox: Inbox,
    lane: Lane,
    requests: u32,
    used: Instant,
}

pub(super) struct Pool {
    address: SocketAddr,
    idle: Mutex<Vec<Link>>,
}

impl Pool {
    pub(super) fn new(address: SocketAddr) -> Self {
        Self { address, idle: Mutex::default() }
    }

    async fn take(&self, lane: Lane) -> Result<Link, Broken> {
        let found = {
            let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
            idle.retain(|link| link.used.elapsed() < MAX_IDLE_TIME);
            idle.iter().rposition(|link| link.lane == lane).map(|index| idle.remove(index))
        };
        if let Some(link) = found.filter(|link| link.socket.is_quiet()) {
            return Ok(link);
        }
        let socket = Socket::connect(self.address).await?;
        Ok(Link { socket, inbox: Inbox::default(), lane, requests: 0, used: Instant::now() })
    }

    fn keep(&self, link: Link) {
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        if idle.len() < MAX_IDLE_LINKS && link.inbox.held_bytes() == 0 {
            idle.push(Link { used: Instant::now(), ..link });
        }
    }

    /// `build` makes the message, given its id and the context that it must have besides its own.
    pub(super) async fn exchange(
        &self,
        lane: Lane,
        most: usize,
        build: impl Fn(u32, Option<Tagged>) -> Result<Vec<u8>, Fault>,
    ) -> Result<Outcome, Broken> {
        for _ in 0..MAX_SENDS {
            let mut link = self.take(lane).await?;
            let code_sets = lane.1.filter(|_| link.requests == 0).map(|(narrow, wide)| {
                Tagged::new(context::CODE_SETS, |it| {
                    [narrow, wide].into_iter().for_each(|set| it.long(set))
                })
            });
            link.requests = link.requests.checked_add(2).unwrap_or(2);
            let message = match build(link.requests, code_sets) {
                Ok(message) => message,
                Err(fault) => return Ok(Outcome::Unsent(fault)),
            };
            let (heard, is_sent) = link.exchange(&message, most).await;
            return Ok(Outcome::Reply(match heard {
                Heard::Reply(reply) if is_sent => (self.keep(link), reply).1,
                Heard::Reply(reply) => reply,
                Heard::Closed => continue,
                Heard::NotUnderstood => return Ok(Outcome::NotUnderstood),
                Heard::Lost(Some(Fault::TooLarge(_))) => {
                    Reply::exception("IMP_LIMIT", Completed::Yes)
                }
                Heard::Lost(_) => {
                    survives(self.address).await?;
                    Reply::exception("COMM_FAILURE", Completed::Maybe)
                }
            }));
        }
        Err(Broken::Failed("the server closes its connections, and runs nothing".into()))
    }
}

impl Link {
    /// Also says whether all was sent. A server may reply to what it has only begun to read.
    async fn exchange(&mut self, message: &[u8], most: usize) -> (Heard, bool) {
        let ((mut reader, mut writer), mut is_sent) = (split(&mut self.socket), false);
        let (inbox, id) = (&mut self.inbox, self.requests);
        let writing = async {
            is_sent = writer.write_all(message).await.is_ok();
            std::future::pending().await
        };
        let reading = async {
            loop {
                match hear(inbox, id, most) {
                    Ok(Some(heard)) => return heard,
                    Ok(None) if inbox.fill(&mut reader).await => {}
                    ended => return Heard::Lost(ended.err()),
                }
            }
        };
        let heard = tokio::select! {
            biased;
            never = writing => never,
            heard = reading => heard,
        };
        (heard, is_sent)
    }
}

fn hear(inbox: &mut Inbox, id: u32, most: usize) -> Result<Option<Heard>, Fault> {
    let Some(message) = inbox.take(most)? else { return Ok(None) };
    match message.kind {
        Kind::CloseConnection => Ok(Some(Heard::Closed)),
        Kind::MessageError => Ok(Some(Heard::NotUnderstood)),
        Kind::Reply => match ReplyHead::split(&message.body)? {
            (head, body) if head.id == id => Ok(Some(Heard::Reply(Reply {
                contexts: head.contexts,
                ..Reply::new(head.status, body)
            }))),
            _ => Err(Fault::Malformed("a reply is to another request")),
        },
        _ => Err(Fault::Malformed("a server has sent what only a client may")),
    }
}
