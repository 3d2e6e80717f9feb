//! The record of a run: a hash of all that happened, and the same in words for whoever asks.

use std::time::Duration;

use quorate_crypto::{Digest, Transcript};
use quorate_protocol::{
    agreement::{binary, consistent, multivalued::Content},
    ordering::{EpochMessage, Message},
};
use quorate_replica::PeerMessage;

/// Where a run's events go, a line each, if anyone wants to read them.
pub type Narrator<'a> = Option<&'a mut dyn FnMut(String)>;

const LINE_CHARS: usize = 200;

pub(crate) struct Trace<'a> {
    bytes: Transcript,
    /// Events are many and small, so they gather here before they are hashed.
    events: Vec<u8>,
    narrator: Narrator<'a>,
}

impl<'a> Trace<'a> {
    pub(crate) fn new(narrator: Narrator<'a>) -> Self {
        Self { bytes: Transcript::new("quorate/1 simulation trace"), events: Vec::new(), narrator }
    }

    pub(crate) fn note(&mut self, bytes: &[u8]) {
        self.events.extend(bytes);
        if self.events.len() >= 1 << 16 {
            self.bytes.field(&self.events);
            self.events.clear();
        }
    }

    pub(crate) fn hash(&self) -> Digest {
        self.bytes.clone().field(&self.events).digest()
    }

    pub(crate) fn narrate(&mut self, time: Duration, line: impl FnOnce() -> String) {
        if let Some(narrator) = &mut self.narrator {
            narrator(format!("{:>10.6} {:.LINE_CHARS$}", time.as_secs_f64(), line()));
        }
    }
}

/// A block is shown as its slot and the start of its hash.
pub(crate) fn describe(message: &PeerMessage) -> String {
    match message {
        PeerMessage::Ordering(Message::In(epoch, message)) => {
            format!("epoch {epoch}: {}", describe_in_epoch(message))
        }
        PeerMessage::Ordering(other) => format!("{other:?}"),
        PeerMessage::Heartbeat(at, stable) => format!(
            "heartbeat: epoch {}, log {}, voted {}, checkpoint {stable}{}",
            at.epoch,
            at.tip,
            at.voted,
            if at.complains { ", complains" } else { "" }
        ),
        PeerMessage::Attest(made, _) => {
            format!("attests state {:?} at {}", made.root.hash, made.position())
        }
        PeerMessage::Stable(stable) => {
            format!("checkpoint {} is stable", stable.checkpoint.position())
        }
        PeerMessage::FetchPages(pages) => format!("asks for {} pages", pages.len()),
        PeerMessage::Pages(pages) => format!("{} pages", pages.len()),
        PeerMessage::FetchShares { from } => format!("asks for decryption shares from {from}"),
        PeerMessage::Lineage(news) => {
            format!("lineage up to {:?}", news.last().map(|it| it.generation()))
        }
        PeerMessage::Standby { .. } => format!("{message:?}"),
        PeerMessage::Pieces(_) => "pieces of shares".into(),
        PeerMessage::Shares(blocks) => format!("decryption shares: {blocks:?}"),
    }
}

fn describe_in_epoch(message: &EpochMessage) -> String {
    match message {
        EpochMessage::Propose(block, _) => {
            format!("proposes {:?} with {:?}", block.id(), block.bundles())
        }
        EpochMessage::Vote(block, _) => format!("votes for {block:?}"),
        EpochMessage::Certificate(certificate) => format!("certificate of {:?}", certificate.block),
        EpochMessage::Commit(block) => format!("commits {block:?}"),
        EpochMessage::Report(report) => format!("{report:?}"),
        EpochMessage::Agreement(message) => {
            format!("candidate {}: {}", message.candidate, describe_agreement(&message.content))
        }
        other => format!("{other:?}"),
    }
}

fn describe_agreement(content: &Content) -> String {
    use binary::Message::{Decide, MainVote, PreVote, Share};
    match content {
        Content::Broadcast(consistent::Message::Send(_)) => "proposes reports".into(),
        Content::Broadcast(consistent::Message::Echo(_)) => "echoes".into(),
        Content::Broadcast(consistent::Message::Close(_)) => "closes its broadcast".into(),
        Content::Vote(proposal) => format!("has the proposal: {}", proposal.is_some()),
        Content::Binary(PreVote { round, vote }, _) => {
            format!("round {round}, pre-votes {}", vote.bit)
        }
        Content::Binary(MainVote { round, vote }, _) => match vote.justification.bit() {
            Some(bit) => format!("round {round}, main-votes {bit}"),
            None => format!("round {round}, abstains"),
        },
        Content::Binary(Share { round, .. }, _) => format!("round {round}, coin share"),
        Content::Binary(Decide(decision), _) => format!("decides {}", decision.bit),
    }
}
