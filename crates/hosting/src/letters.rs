//! What gateways and agents say to each other beside the log, over the links that they have anyway.
//!
//! A link drops a peer that lets too much queue up, and a reply can be larger than that. So an agent
//! cuts its letters into pieces, and sends only a window ahead of what the gateway has taken.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use quorate_protocol::codec;
use quorate_services::hosting::limits::{MAX_MESSAGE_BYTES, PIECE_BYTES};
use serde::{Deserialize, Serialize};

const WINDOW: u64 = 8 << 20;
/// As a link counts it.
const PIECE_OVERHEAD: u64 = 512;
/// What an agent keeps for a gateway that does not read. Later letters are dropped.
const MAX_QUEUED_BYTES: usize = 192 << 20;
/// As many as a protocol may make of one request, for one gateway.
const MAX_NOTICES: usize = (1 << 20) / 32;
const MAX_LETTER_BYTES: usize = MAX_MESSAGE_BYTES as usize + 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToAgent {
    /// The first on each link. The agent repeats the replies that it has, from the number `oldest`.
    Hello { origin: u64, oldest: u64 },
    /// The weight of all the pieces that have come over this link.
    Taken(u64),
    /// A request that is not ordered.
    Run { service: u64, number: u64, request: Bytes },
    /// Asks what the service's copies have printed from an offset on, or else lately.
    Print { service: u64, from: Option<u64> },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Letter {
    /// The reply is none if the request was set aside.
    Replied { service: u64, number: u64, position: u64, reply: Option<Bytes> },
    /// For the sessions with these numbers.
    Notices {
        service: u64,
        position: u64,
        #[serde(deserialize_with = "codec::at_most::<MAX_NOTICES, _, _>")]
        notices: Vec<(u64, Bytes)>,
    },
    /// The reply is none if this copy cannot give one.
    Ran { service: u64, number: u64, reply: Option<Bytes>, queued_us: u64, service_us: u64 },
    /// `end` is the offset to go on from.
    Printed { service: u64, output: Bytes, end: u64 },
}

/// An agent's end of one link.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    letters: VecDeque<Bytes>,
    queued: usize,
    sent: u64,
    taken: u64,
}

impl Outbox {
    pub(crate) fn push(&mut self, letter: &Letter) {
        if self.queued < MAX_QUEUED_BYTES {
            let letter = codec::encode(letter);
            self.queued += letter.len() + PIECE_OVERHEAD as usize;
            self.letters.push_back(letter.into());
        }
    }

    pub(crate) fn handle_taken(&mut self, weight: u64) {
        self.taken = weight.clamp(self.taken, self.sent);
    }

    /// A piece is some of a letter, and then a byte that says whether more of it follows.
    pub(crate) fn poll_piece(&mut self) -> Option<Bytes> {
        let letter = self.letters.front_mut().filter(|_| self.sent - self.taken < WINDOW)?;
        let part = letter.split_to(letter.len().min(PIECE_BYTES));
        let has_more = !letter.is_empty();
        if !has_more {
            self.letters.pop_front();
            self.queued -= PIECE_OVERHEAD as usize;
        }
        self.queued -= part.len();
        self.sent += part.len() as u64 + PIECE_OVERHEAD;
        Some([&part[..], &[has_more.into()]].concat().into())
    }
}

/// A gateway's end of one link.
#[derive(Debug, Default)]
pub struct Inbox {
    partial: BytesMut,
    taken: u64,
    told: u64,
}

impl Inbox {
    /// Returns the letter that this piece completes, if it does and the letter makes sense.
    pub fn handle_piece(&mut self, piece: &[u8]) -> Option<Letter> {
        let (has_more, part) = piece.split_last()?;
        self.taken += part.len() as u64 + PIECE_OVERHEAD;
        if *has_more == 0 && self.partial.is_empty() {
            return codec::decode(part).ok();
        }
        if self.partial.len() + part.len() <= MAX_LETTER_BYTES {
            self.partial.extend_from_slice(part);
        }
        (*has_more == 0).then(|| codec::decode(&std::mem::take(&mut self.partial)).ok())?
    }

    pub fn poll_receipt(&mut self) -> Option<ToAgent> {
        (self.taken - self.told >= WINDOW / 8).then(|| {
            self.told = self.taken;
            ToAgent::Taken(self.taken)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(number: u64, bytes: usize) -> Letter {
        Letter::Replied { service: 1, number, position: 2, reply: Some(vec![7; bytes].into()) }
    }

    #[test]
    fn large_letters_arrive_whole_and_never_more_than_a_window_ahead() {
        let letters = [reply(1, 0), reply(2, 20 << 20), reply(3, PIECE_BYTES)];
        let (mut outbox, mut inbox, mut read) = (Outbox::default(), Inbox::default(), Vec::new());
        letters.iter().for_each(|letter| outbox.push(letter));
        for _ in 0..3 {
            let pieces: Vec<_> = std::iter::from_fn(|| outbox.poll_piece()).collect();
            assert!((1..=9).contains(&pieces.len()));
            read.extend(pieces.iter().filter_map(|piece| inbox.handle_piece(piece)));
            let Some(ToAgent::Taken(weight)) = inbox.poll_receipt() else { panic!("no receipt") };
            outbox.handle_taken(weight);
        }
        assert!(read == letters && outbox.queued == 0);
    }

    #[test]
    fn an_endless_letter_is_not_kept() {
        let (mut inbox, piece) = (Inbox::default(), vec![1; PIECE_BYTES]);
        assert!((0..80).all(|_| inbox.handle_piece(&piece).is_none()));
        assert!(inbox.partial.len() <= MAX_LETTER_BYTES);
        assert_eq!(inbox.handle_piece(&[0]), None);
        assert!(inbox.partial.is_empty());
    }

    #[test]
    fn the_format_is_pinned() {
        let letters = [
            reply(3, 1),
            Letter::Notices { service: 1, position: 2, notices: vec![(3, "n".into())] },
            Letter::Ran { service: 1, number: 2, reply: None, queued_us: 3, service_us: 4 },
        ];
        assert_eq!(
            codec::encode(&letters),
            b"\0\x01\x03\x02\x01\x01\x07\x01\x01\x02\x01\x03\x01n\x02\x01\x02\0\x03\x04"
        );
        let asks = [
            ToAgent::Hello { origin: 1, oldest: 2 },
            ToAgent::Taken(3),
            ToAgent::Run { service: 4, number: 5, request: "r".into() },
        ];
        assert_eq!(codec::encode(&asks), b"\0\x01\x02\x01\x03\x02\x04\x05\x01r");
    }
}
