//! The groups.

mod calls;
mod format;
mod listening;
mod members;
mod seats;

use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::codec;
use quorate_replica::{Refusal, Sandbox};
use quorate_services::groups::*;

use crate::{call_as_node, with_nodes};

const GROUP: &str = "g";
const TIMEOUT: Duration = Duration::from_secs(1);
const MS: Duration = Duration::from_millis(1);

/// Groups whose helpers expect success, except for [`Self::refusal`].
struct Rig(Sandbox);

fn joining(name: &str) -> Join {
    Join {
        group: GROUP.into(),
        name: name.into(),
        timeout_ms: TIMEOUT.as_millis() as u64,
        has_state: false,
        founder: None,
        seat: None,
        rank: 0,
    }
}

fn sending(origin: Origin, body: &'static str) -> Request {
    Request::Send { group: GROUP.into(), origin, kind: None, body: body.into() }
}

fn from(member: MemberId) -> Origin {
    Origin::Member { member, sequence: None }
}

impl Rig {
    fn new() -> Self {
        Self(with_nodes(Groups, |_| ()))
    }

    fn call(&mut self, request: Request) -> Response {
        self.0.call::<Groups>(&request).unwrap()
    }

    fn refusal(&mut self, request: Request) -> String {
        self.0.call::<Groups>(&request).unwrap_err().code().to_owned()
    }

    fn join(&mut self, join: Join) -> MemberId {
        let Response::Joined(joined) = self.call(Request::Join(join)) else { unreachable!() };
        joined.member
    }

    fn inspect(&mut self, group: &str) -> Standing {
        let response = self.call(Request::Inspect { group: group.into() });
        let Response::Standing(standing) = response else { unreachable!() };
        standing
    }

    fn suspect(&mut self, nodes: &[u16], member: MemberId, refutations: u64) {
        let request = Request::Suspect(vec![(member, refutations)]);
        for node in nodes {
            call_as_node::<Groups>(&mut self.0, *node, &request).unwrap();
        }
    }

    fn stream(&self, after: u64) -> Vec<Happening> {
        let events = self.0.events::<Groups>(after).into_iter();
        let events = events.filter(|event| event.topic == stream_topic(GROUP));
        events.map(|event| codec::decode(&event.payload).unwrap()).collect()
    }
}

/// What the reader makes of the events, in short.
fn read(reader: &mut Reader, events: impl IntoIterator<Item = Happening>) -> Vec<String> {
    events.into_iter().for_each(|event| reader.handle(event));
    let mut words = Vec::new();
    while let Some(delivery) = reader.poll() {
        words.push(match &delivery {
            Ok(Delivery::Message(it)) => format!("{} in view {}", it.position, it.view),
            Ok(Delivery::View(it)) => format!("{} {:?}", it.changed.name, it.change),
            Ok(Delivery::Missed(it)) => format!("missed {:?}", it.positions),
            Ok(_) => "state wanted".into(),
            Err(refusal) => refusal.code().into(),
        });
        if delivery.is_err() {
            break;
        }
    }
    words
}
