//! Pins version 1 of what links carry, and with it every hash and signature in these messages.

use std::fmt::Debug;

use quorate_crypto::{Entropy, SecretKey, coin};
use quorate_protocol::{
    Dealing, Equivocation, Instance, Notary, Offence, Quorums, Signatures, Timestamp,
    agreement::{
        binary::{self, Coin, Justification, MainJustification, MainVote, PreVote},
        consistent::Closing,
        multivalued::{self, Content, MultiValuedAgreement},
    },
    ordering::{Anchor, Block, Certificate, EpochMessage, Message, Progress, Report, Testimony},
};
use serde::de::DeserializeOwned;

use super::*;
use crate::{
    BlockShares, Checkpoint, PeerMessage, Stable,
    cluster::{Roll, Succession},
    state::PageRef,
};

const NODE: NodeId = NodeId(1);
const TIME: Timestamp = Timestamp::from_millis(1_800_000_000_000);

struct Samples {
    dealing: Dealing,
    notary: Notary,
    bundle: Bundle,
    block: Block,
    signatures: Signatures,
}

impl Samples {
    fn new() -> Self {
        let mut entropy = Entropy::from_seed([1; 32]);
        let dealing = Dealing::new(Quorums::new(1, 0, 0).unwrap(), &mut entropy);
        let notary = Notary::new(dealing.members.clone(), dealing.keys[0].clone());
        let request =
            Request { service: "s", caller: Some("c"), idempotency_key: Some("k"), payload: b"p" };
        let (key, session) = (SecretKey::generate(&mut entropy), Session { ends: TIME, nonce: 2 });
        let bundle = Bundle::sign(
            dealing.members.cluster(),
            &key,
            session,
            3,
            codec::encode(&request).into(),
        );
        let block =
            Block::new(0, Anchor::genesis(&dealing.members).epoch.root, TIME, vec![bundle.clone()]);
        let signatures = Signatures(vec![(NODE, notary.sign(block.id().vote(0)))]);
        Self { dealing, notary, bundle, block, signatures }
    }

    fn fault(&self) -> Fault {
        let said = [self.block.id().vote(0), self.block.id().proposal(0)]
            .map(|s| (s, self.notary.sign(s)));
        Fault { node: NODE, offence: Offence::Equivocation(Box::new(Equivocation(said))) }
    }

    /// All that a node says in an agreement with itself, and then what only a dispute brings out.
    fn agreement(&self) -> Vec<multivalued::Message> {
        let mut agreement =
            MultiValuedAgreement::new(self.notary.clone(), Instance::recovery(0), NODE);
        let mut said: Vec<_> = agreement.propose("v".into()).sends;
        for next in 0.. {
            let Some((_, message)) = said.get(next).cloned() else { break };
            said.extend(agreement.handle(NODE, message).unwrap().sends);
        }
        let (signed, signature) = (|| self.signatures.clone(), self.signatures.0[0].1);
        let share = coin::share(&self.dealing.keys[0].coin, &Digest::default());
        let tossed =
            Justification::Tossed { abstentions: signed(), coin: Coin(vec![(NODE, share)]) };
        let justification = MainJustification::Split([
            Justification::Carried { pre_votes: signed() },
            tossed.clone(),
        ]);
        let disputed = [
            binary::Message::PreVote {
                round: 3,
                vote: PreVote { bit: false, justification: tossed, signature },
            },
            binary::Message::MainVote { round: 3, vote: MainVote { justification, signature } },
            binary::Message::Share { round: 3, share },
        ];
        let content = |message| {
            Content::Binary(message, Some(Closing { value: "v".into(), echoes: signed() }))
        };
        let disputed = disputed
            .map(|message| multivalued::Message { candidate: NODE, content: content(message) });
        said.into_iter().map(|(_, message)| message).chain(disputed).collect()
    }

    fn succession(&self) -> Succession {
        let (members, root) = (self.dealing.members.clone(), PageRef::default());
        let checkpoint = Checkpoint { anchor: Anchor::genesis(&members), root };
        let addresses = [(NODE, "a.test:1".parse().unwrap())].into();
        Succession {
            roll: Roll { members: members.in_generation(1), addresses, has_same_signers: true },
            stable: Stable { checkpoint, signatures: self.signatures.clone() },
        }
    }

    fn between_nodes(&self) -> Vec<PeerMessage> {
        let (block, id, signature) = (&self.block, self.block.id(), self.signatures.0[0].1);
        let certificate = Certificate { block: id, votes: self.signatures.clone() };
        let testimony = Testimony {
            epoch: 0,
            author: NODE,
            certificate: Some(certificate.clone()),
            headers: vec![*block.header()],
            clock: TIME,
            bundles: vec![self.bundle.clone()],
        };
        let in_epoch = [
            EpochMessage::Propose(block.clone(), self.notary.sign(id.proposal(0))),
            EpochMessage::Vote(id, signature),
            EpochMessage::Certificate(certificate),
            EpochMessage::Commit(id),
            EpochMessage::Decided { first: 1, hashes: vec![id.hash], tip: 2 },
            EpochMessage::Dispute(vec![(NODE, id.vote(0), signature)]),
            EpochMessage::Report(Report::sign(&self.notary, testimony)),
        ];
        let in_epoch =
            in_epoch.into_iter().chain(self.agreement().into_iter().map(EpochMessage::Agreement));
        let ordering = in_epoch.map(|message| Message::In(0, message)).chain([
            Message::Forward(self.bundle.clone()),
            Message::FetchBlocks(vec![id]),
            Message::Blocks(vec![block.clone()]),
            Message::FetchReports { epoch: 1, reports: vec![(NODE, id.hash)] },
            Message::Evidence(self.fault()),
            Message::Rejoin(self.bundle.clone()),
            Message::Reminder(id.vote(0), signature),
        ]);
        let root = PageRef { hash: id.hash, ..PageRef::default() };
        let checkpoint = Checkpoint { anchor: Anchor::genesis(&self.dealing.members), root };
        let progress = Progress {
            epoch: 1,
            tip: 2,
            voted: 3,
            certified: 4,
            complains: true,
            reports: vec![NODE],
            journal: 5,
        };
        let own = [
            PeerMessage::Heartbeat(progress, 6),
            PeerMessage::Attest(Box::new(checkpoint), self.notary.sign(checkpoint.statement())),
            PeerMessage::Stable(Box::new(Stable {
                checkpoint,
                signatures: self.signatures.clone(),
            })),
            PeerMessage::FetchPages(vec![root]),
            PeerMessage::Pages(vec![(root.id, "page".into())]),
            PeerMessage::FetchShares { from: 7 },
            PeerMessage::Shares(vec![BlockShares {
                position: 7,
                shares: vec![(2, coin::share(&self.dealing.keys[0].cipher, &id.hash))],
            }]),
        ];
        ordering.map(PeerMessage::Ordering).chain(own).chain(self.between_generations()).collect()
    }

    fn between_generations(&self) -> [PeerMessage; 3] {
        let keys = self.dealing.keys[0].clone();
        [
            PeerMessage::Lineage(vec![self.succession()]),
            PeerMessage::Standby { stable: 8, lacks_shares: true },
            PeerMessage::Pieces(Box::new([keys.coin, keys.cipher])),
        ]
    }

    fn to_node(&self) -> Vec<ToNode> {
        let poll =
            |topics| ToNode::Poll { id: 1, poll: Poll { feed: "f".into(), topics, after: 2 } };
        vec![
            ToNode::Submit(self.bundle.clone()),
            poll(Topics::Exactly("t".into())),
            poll(Topics::Prefix("t".into())),
            ToNode::EndPoll { id: 1 },
            ToNode::Status { id: 1 },
            ToNode::WrongReply(NODE),
            ToNode::Pulse(1),
            ToNode::Aside("a".into()),
            ToNode::Lineage { after: 1 },
            ToNode::Pages { id: 1, wanted: vec![PageRef::default()] },
            ToNode::Read(Read { id: 1, generation: 2, requests: "r".into() }),
        ]
    }

    fn to_client(&self) -> Vec<ToClient> {
        let outcomes = vec![
            Outcome::Done("r".into()),
            Refusal::new("c", "m").into(),
            Outcome::Later { ticket: Ticket { position: 1, call: 2 }, after: 3 },
            Outcome::Again,
        ];
        let events = vec![Event { revision: 3, topic: "t".into(), payload: "p".into() }];
        let status = NodeStatus {
            epoch: 1,
            leader: Some(NODE),
            position: 2,
            checkpoint: (3, Digest::default()),
            condition: Condition::Rejoining,
            shed: 5,
            waiting_ms: 4,
            faults: vec![self.fault()],
            hearsay: vec![(NODE, "admin".into())],
            directories: vec!["d".into()],
            has_hosted: true,
            release: "r".into(),
            exports_shares: true,
        };
        let (session, bundle) = (self.bundle.session(), self.bundle.hash());
        vec![
            ToClient::Answer(Answer { session, number: 3, bundle, outcomes }),
            ToClient::Polled { id: 1, after: 2, polled: Polled::Events { events, through: 4 } },
            ToClient::Polled { id: 1, after: 2, polled: Polled::Compacted { through: 4 } },
            ToClient::Status { id: 1, status: Box::new(status) },
            ToClient::Aside("a".into()),
            ToClient::Lineage(vec![self.succession()]),
            ToClient::Pages {
                id: 1,
                base: Box::new(self.succession().stable),
                pages: vec![(PageRef::default().id, "page".into())],
            },
            ToClient::Read { id: 1, outcomes: vec![Outcome::Done("r".into()), Outcome::Again] },
        ]
    }
}

/// Also checks that each message survives the trip, and that no damage to one panics its decoder.
fn lines<M: Serialize + DeserializeOwned + Debug>(direction: &str, messages: Vec<M>) -> String {
    let line = |message: M| {
        let mut bytes = codec::encode(&message);
        assert_eq!(codec::encode(&codec::decode::<M>(&bytes).unwrap()), bytes, "{message:?}");
        for at in 0..bytes.len() {
            assert!(codec::decode::<M>(&bytes[..at]).is_err(), "{message:?} cut at {at}");
            bytes[at] ^= 0xff;
            drop(codec::decode::<M>(&bytes));
            bytes[at] ^= 0xff;
        }
        format!(
            "{direction} {}\n",
            bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        )
    };
    messages.into_iter().map(line).collect()
}

#[test]
fn messages_keep_their_encoding() {
    let samples = Samples::new();
    let found = lines("peer", samples.between_nodes())
        + &lines("to-node", samples.to_node())
        + &lines("to-client", samples.to_client());
    assert!(found == include_str!("format-1.txt"), "the format is now:\n{found}");
}
