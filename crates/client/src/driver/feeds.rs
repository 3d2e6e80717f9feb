//! The feeds that a client has open.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use quorate_protocol::{Members, NodeId};
use quorate_replica::wire::{Event, MAX_POLLS, Poll, Polled, ToNode};
use tokio::sync::oneshot;

use super::links::Links;
use crate::{Error, follow::Follower};

pub(super) type FeedReply = oneshot::Sender<Result<Vec<Event>, Error>>;

#[derive(Default)]
pub(super) struct Feeds(BTreeMap<u64, OpenFeed>);

struct OpenFeed {
    follower: Follower,
    cursor: Arc<AtomicU64>,
    reader: Option<FeedReply>,
}

impl Feeds {
    /// A feed past the limit is not opened, and its reader is told so.
    pub(super) fn open(&mut self, id: u64, members: &Members, poll: Poll, cursor: Arc<AtomicU64>) {
        if self.0.len() < MAX_POLLS {
            self.0.insert(
                id,
                OpenFeed { follower: Follower::new(members, poll), cursor, reader: None },
            );
        }
    }

    pub(super) fn next(&mut self, id: u64, reply: FeedReply, links: &Links) {
        let Some(feed) = self.0.get_mut(&id) else {
            return drop(reply.send(Err(Error::Overloaded)));
        };
        feed.reader = Some(reply);
        feed.serve(id, links);
    }

    pub(super) fn close(&mut self, id: u64, links: &Links) {
        if self.0.remove(&id).is_some() {
            links.broadcast(&ToNode::EndPoll { id });
        }
    }

    pub(super) fn follow(&mut self, members: &Members, links: &Links) {
        for (id, feed) in &mut self.0 {
            feed.follower.follow(members);
            feed.serve(*id, links);
        }
    }

    pub(super) fn handle_link_up(&mut self, node: NodeId, links: &Links) {
        for (id, feed) in &mut self.0 {
            feed.follower.handle_link_up(node);
            feed.serve(*id, links);
        }
    }

    pub(super) fn handle_polled(
        &mut self,
        id: u64,
        node: NodeId,
        after: u64,
        polled: Polled,
        links: &Links,
    ) {
        if let Some(feed) = self.0.get_mut(&id) {
            feed.follower.handle_polled(node, after, polled);
            feed.serve(id, links);
        }
    }
}

impl OpenFeed {
    fn serve(&mut self, id: u64, links: &Links) {
        let Some(reader) = self.reader.take() else { return };
        if let Some(result) = self.follower.poll_revision() {
            return drop(reader.send(result.map_err(Error::Compacted)));
        }
        self.reader = Some(reader);
        self.cursor.store(self.follower.cursor(), Ordering::Relaxed);
        for (node, poll) in self.follower.polls() {
            links.send(node, &ToNode::Poll { id, poll });
        }
    }
}
