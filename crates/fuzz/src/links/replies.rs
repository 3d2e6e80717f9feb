//! One faulty node says anything to a client, around the answers of two honest ones. The client
//! must believe exactly what those say.

use std::time::Duration;

use quorate_client::{
    dispatch::{Call, Dispatcher, Output},
    follow::Follower,
};
use quorate_crypto::Entropy;
use quorate_protocol::{Instant, NodeId, Now, Offence, codec};
use quorate_replica::cluster::Succession;
use quorate_replica::wire::{Answer, Event, Outcome, Poll, Polled, ToClient, Topics};

use crate::{
    Decoder, Verdict,
    input::{pinned, values},
    stage::{DAWN, FOUR},
};

const LIAR: NodeId = NodeId(4);

pub(super) const TO_CLIENT: Decoder = Decoder {
    name: "to-client",
    check,
    samples: || [pinned("to-client"), Client::new().1.iter().map(codec::encode).collect()].concat(),
};

struct Client {
    dispatcher: Dispatcher<()>,
    follower: Follower,
    outcomes: Vec<Outcome>,
    events: Vec<Event>,
}

impl Client {
    /// One that has sent a call, a read and a poll, and the honest replies to them.
    fn new() -> (Self, [ToClient; 3]) {
        let (members, entropy) = (FOUR.members(), Entropy::from_seed([3; 32]));
        let mut dispatcher = Dispatcher::new(members.clone(), FOUR.admin.clone(), entropy);
        dispatcher.submit(Call {
            is_sealed: false,
            request: "r".into(),
            deadline: Instant(Duration::MAX),
            token: (),
        });
        dispatcher.flush(Now { instant: Instant::default(), clock: DAWN });
        let Some(Output::Send(bundle)) = dispatcher.poll_output() else {
            panic!("nothing is sent")
        };
        let (request, deadline) = ("r".into(), Instant(Duration::MAX));
        dispatcher.submit_read(Call { is_sealed: false, request, deadline, token: () });
        dispatcher.flush(Now { instant: Instant::default(), clock: DAWN });
        let (session, number, bundle) = (bundle.session(), bundle.number(), bundle.hash());
        let answer = Answer { session, number, bundle, outcomes: true_outcomes() };

        let poll = Poll { feed: "f".into(), topics: Topics::Prefix("".into()), after: 2 };
        let mut follower = Follower::new(members, poll);
        follower.polls();
        let polled = Polled::Events { events: true_events(), through: 6 };
        let client = Self { dispatcher, follower, outcomes: Vec::new(), events: Vec::new() };
        let read = ToClient::Read { id: 0, outcomes: true_outcomes() };
        (client, [ToClient::Answer(answer), read, ToClient::Polled { id: 1, after: 2, polled }])
    }

    fn hear(&mut self, node: NodeId, message: ToClient) {
        match message {
            ToClient::Answer(answer) => self.dispatcher.handle_answer(node, answer),
            ToClient::Polled { after, polled, .. } => {
                self.follower.handle_polled(node, after, polled)
            }
            ToClient::Read { id, outcomes } => {
                self.dispatcher.handle_read(Instant::default(), node, id, outcomes)
            }
            ToClient::Aside(_) | ToClient::Pages { .. } => {}
            ToClient::Lineage(news) => {
                assert!(Succession::follow(&mut FOUR.members().clone(), &news).is_empty())
            }
            ToClient::Status { status, .. } => {
                for fault in status.faults.iter().filter(|fault| fault.node != LIAR) {
                    if let Offence::Equivocation(proof) = &fault.offence {
                        assert!(!proof.convicts(FOUR.members(), fault.node));
                    }
                }
            }
        }
        while let Some(output) = self.dispatcher.poll_output() {
            match output {
                Output::Finished((), outcome) => self.outcomes.extend(outcome),
                Output::WrongReply(accused) => assert_eq!(accused, LIAR),
                Output::Send(_) | Output::Ask(_) => {}
            }
        }
        while let Some(revision) = self.follower.poll_revision() {
            self.events.extend(revision.expect("no honest node said that events are gone"));
        }
        self.follower.polls();
    }
}

fn true_outcomes() -> Vec<Outcome> {
    vec![Outcome::Done("true".into())]
}

fn true_events() -> Vec<Event> {
    [3, 3, 5].map(|revision| Event { revision, topic: "t".into(), payload: "p".into() }).into()
}

fn check(input: &[u8]) -> Option<Verdict> {
    let Some(lies) = values::<ToClient>(input) else { return Some(Verdict::Refused) };
    let (mut client, truth) = Client::new();
    for honest in [NodeId(1), NodeId(2), NodeId(3)] {
        lies.iter().for_each(|lie| client.hear(LIAR, lie.clone()));
        truth.iter().for_each(|message| client.hear(honest, message.clone()));
    }
    lies.into_iter().for_each(|lie| client.hear(LIAR, lie));
    assert_eq!(
        (client.outcomes, client.events),
        ([true_outcomes(), true_outcomes()].concat(), true_events())
    );
    Some(Verdict::Accepted)
}
