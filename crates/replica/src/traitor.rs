//! Making a replica misbehave on purpose, for `quorate dev --fault` and the simulator.
//!
//! The replica underneath stays honest. The traitor sits between it and the world, with its keys.

use std::{collections::VecDeque, fmt, str::FromStr, time::Duration};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{
    Instant, NodeId, Notary, Target,
    ordering::{Block, BlockId, EpochMessage, Message},
};

use crate::{
    Output, PeerMessage,
    wire::{Answer, Outcome, Polled, ToClient},
};

/// Longer than a bundle is at first allowed to wait, and shorter than a leader may be silent.
const SLOWNESS: Duration = Duration::from_millis(300);
const MAX_DELAYED: usize = 16 * 1024;

/// A way to misbehave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treachery {
    /// Gives clients wrong answers and events, lagging peers a wrong log and state, and all
    /// peers wrong shares.
    Lie,
    /// Signs one proposal or vote for some peers, and another for the rest.
    Equivocate,
    /// Passes on no client's request.
    Censor,
    /// Sends everything late.
    Slow,
    /// Keeps its links open and sends nothing.
    Mute,
}

impl Treachery {
    pub const ALL: [Self; 5] = [Self::Lie, Self::Equivocate, Self::Censor, Self::Slow, Self::Mute];
}

impl fmt::Display for Treachery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lie => "lie",
            Self::Equivocate => "equivocate",
            Self::Censor => "censor",
            Self::Slow => "slow",
            Self::Mute => "mute",
        })
    }
}

impl FromStr for Treachery {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|kind| kind.to_string() == text).ok_or_else(|| {
            format!("{text:?} is not a kind of fault; use lie, equivocate, censor, slow or mute")
        })
    }
}

#[derive(Debug)]
pub(crate) struct Traitor {
    treachery: Treachery,
    notary: Notary,
    delayed: VecDeque<(Instant, Output)>,
}

impl Traitor {
    pub(crate) fn new(treachery: Treachery, notary: Notary) -> Self {
        Self { treachery, notary, delayed: VecDeque::new() }
    }

    pub(crate) fn treachery(&self) -> Treachery {
        self.treachery
    }

    pub(crate) fn censors(&self) -> bool {
        self.treachery == Treachery::Censor
    }

    pub(crate) fn distort(&mut self, now: Instant, output: Output, sent: &mut VecDeque<Output>) {
        let is_message = matches!(output, Output::Peer(..) | Output::Client(..));
        match (self.treachery, output) {
            (Treachery::Mute, _) if is_message => {}
            (Treachery::Slow, output) if is_message => {
                if self.delayed.len() < MAX_DELAYED {
                    self.delayed.push_back((now + SLOWNESS, output));
                }
            }
            (Treachery::Lie, mut output) => {
                falsify(&mut output);
                sent.push_back(output);
            }
            (Treachery::Equivocate, Output::Peer(target, message)) => {
                let me = self.notary.me();
                let victims: Vec<NodeId> = self.notary.peers().skip(1).step_by(2).collect();
                let other = self.other_story(&message);
                for peer in self.notary.peers().filter(|peer| target.includes(me, *peer)) {
                    let told =
                        other.as_ref().filter(|_| victims.contains(&peer)).unwrap_or(&message);
                    sent.push_back(Output::Peer(Target::Node(peer), told.clone()));
                }
            }
            (_, output) => sent.push_back(output),
        }
    }

    fn other_story(&self, message: &PeerMessage) -> Option<PeerMessage> {
        let PeerMessage::Ordering(Message::In(epoch, message)) = message else { return None };
        let other = match message {
            EpochMessage::Propose(block, _) => {
                let header = block.header();
                let parent = BlockId { slot: header.slot - 1, hash: header.parent };
                let time = header.time + Duration::from_millis(1);
                let other = Block::new(*epoch, parent, time, block.bundles().to_vec());
                let signature = self.notary.sign(other.id().proposal(*epoch));
                EpochMessage::Propose(other, signature)
            }
            EpochMessage::Vote(block, _) => {
                let other = BlockId { hash: wrong_hash(block.hash), ..*block };
                EpochMessage::Vote(other, self.notary.sign(other.vote(*epoch)))
            }
            _ => return None,
        };
        Some(PeerMessage::Ordering(Message::In(*epoch, other)))
    }

    pub(crate) fn poll_output(&mut self, now: Instant) -> Option<Output> {
        self.delayed.pop_front_if(|(due, _)| *due <= now).map(|(_, output)| output)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.delayed.front().map(|(due, _)| *due)
    }
}

/// All liars tell the same lies, as if in league.
fn falsify(output: &mut Output) {
    match output {
        Output::Client(
            _,
            ToClient::Answer(Answer { outcomes, .. }) | ToClient::Read { outcomes, .. },
        ) => {
            for outcome in outcomes {
                *outcome = Outcome::Done(match outcome {
                    Outcome::Done(response) => wrong_bytes(response),
                    _ => Bytes::new(),
                });
            }
        }
        Output::Client(_, ToClient::Polled { polled: Polled::Events { events, .. }, .. }) => {
            events.pop();
            events.iter_mut().for_each(|event| event.payload = wrong_bytes(&event.payload));
        }
        Output::Peer(_, PeerMessage::Shares(blocks)) => {
            let shares = blocks.iter_mut().flat_map(|block| &mut block.shares);
            shares.for_each(|(_, share)| *share = share.spoiled());
        }
        Output::Peer(_, PeerMessage::Pieces(pieces)) => pieces.swap(0, 1),
        Output::Peer(_, PeerMessage::Lineage(successions))
        | Output::Client(_, ToClient::Lineage(successions)) => {
            successions.iter_mut().for_each(|it| it.roll.has_same_signers ^= true);
        }
        Output::Peer(_, PeerMessage::Pages(pages))
        | Output::Client(_, ToClient::Pages { pages, .. }) => {
            pages.iter_mut().for_each(|(_, page)| *page = wrong_bytes(page));
        }
        Output::Peer(
            _,
            PeerMessage::Ordering(Message::In(_, EpochMessage::Decided { hashes, .. })),
        ) => {
            hashes.iter_mut().for_each(|hash| *hash = wrong_hash(*hash));
        }
        _ => {}
    }
}

/// One bit off, which usually still decodes: a number off by a little, a value with a typo.
fn wrong_bytes(bytes: &[u8]) -> Bytes {
    match bytes {
        [] => Bytes::from_static(&[0]),
        [start @ .., last] => [start, &[last ^ 2]].concat().into(),
    }
}

fn wrong_hash(hash: Digest) -> Digest {
    Digest::of("quorate/1 lie", &hash.0)
}
