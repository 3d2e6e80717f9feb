//! From the bytes of a connection to whole GIOP messages.
//!
//! GIOP 1.0 has no fragments. In 1.1 they continue the one unfinished message, and each is aligned
//! by itself. In 1.2 they name their request, may be interleaved, and simply join up.

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::cdr::{Body, Fault, HEADER_BYTES, Writer};

const MAGIC: &[u8] = b"GIOP";
const MORE_FRAGMENTS: u8 = 2;
/// Of one message.
const MAX_FRAGMENTS: usize = 1 << 16;
/// On one connection.
const MAX_UNFINISHED: usize = 16;
const READ_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Request,
    Reply,
    CancelRequest,
    LocateRequest,
    LocateReply,
    CloseConnection,
    MessageError,
    Fragment,
}

const KINDS: [Kind; 8] = [
    Kind::Request,
    Kind::Reply,
    Kind::CancelRequest,
    Kind::LocateRequest,
    Kind::LocateReply,
    Kind::CloseConnection,
    Kind::MessageError,
    Kind::Fragment,
];

impl Kind {
    /// Begins a message, which [`finish`] ends.
    pub(super) fn begin(self, minor: u8, is_little: bool) -> Writer {
        let mut writer = Writer::new(minor, is_little);
        writer.bytes.extend_from_slice(MAGIC);
        writer.bytes.extend([1, minor, is_little.into(), self as u8, 0, 0, 0, 0]);
        writer
    }

    /// A message that is only a header.
    pub(super) fn alone(self, minor: u8) -> Vec<u8> {
        self.begin(minor, true).bytes
    }

    fn may_be_split(self, minor: u8) -> bool {
        match self {
            Self::Request | Self::Reply | Self::Fragment => minor >= 1,
            Self::LocateRequest | Self::LocateReply => minor >= 2,
            _ => false,
        }
    }
}

pub(super) fn finish(mut message: Writer) -> Vec<u8> {
    message.set_length(HEADER_BYTES);
    message.bytes
}

/// Ends a message with a body that is not understood, in the fragments in which that came.
pub(super) fn finish_with(mut message: Writer, body: &Body) -> Vec<u8> {
    let (mut out, mut start) = (Vec::new(), 0);
    for end in body.breaks.iter().map(|it| *it as usize) {
        message.bytes.extend_from_slice(&body.bytes[start..end]);
        message.bytes[6] |= MORE_FRAGMENTS;
        out.extend(finish(message));
        (message, start) = (Kind::Fragment.begin(1, body.is_little), end);
    }
    message.bytes.extend_from_slice(&body.bytes[start..]);
    out.extend(finish(message));
    out
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) kind: Kind,
    /// All that follows the header.
    pub(super) body: Body,
}

#[derive(Debug)]
struct Unfinished {
    /// None in GIOP 1.1.
    id: Option<u32>,
    first: Message,
    bytes: Vec<u8>,
    fragments: usize,
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    buffer: BytesMut,
    unfinished: Vec<Unfinished>,
    /// Of the last header that made sense.
    pub(super) minor: u8,
}

impl Inbox {
    pub(super) fn held_bytes(&self) -> usize {
        self.buffer.len() + self.unfinished_bytes()
    }

    fn unfinished_bytes(&self) -> usize {
        self.unfinished.iter().map(|it| it.bytes.len() + 4 * it.first.body.breaks.len()).sum()
    }

    /// False once the connection has ended. It may be cancelled.
    pub(super) async fn fill(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> bool {
        if self.buffer.is_empty() && self.buffer.capacity() > 4 * READ_BYTES {
            self.buffer = BytesMut::new();
        }
        self.buffer.reserve(READ_BYTES);
        stream.read_buf(&mut self.buffer).await.is_ok_and(|count| count > 0)
    }

    /// The next whole message. After an error nothing more can be read.
    pub(super) fn take(&mut self, most: usize) -> Result<Option<Message>, Fault> {
        while let Some((message, goes_on)) = self.take_frame(most)? {
            match message.kind {
                Kind::Fragment => match self.continue_with(&message.body, goes_on)? {
                    Some(whole) => return Ok(Some(whole)),
                    None => continue,
                },
                _ if goes_on => self.begin_with(message)?,
                Kind::CancelRequest => {
                    self.cancel(message.body.reader().long()?);
                    return Ok(Some(message));
                }
                _ => return Ok(Some(message)),
            }
        }
        Ok(None)
    }

    /// Also says whether more fragments follow.
    fn take_frame(&mut self, most: usize) -> Result<Option<(Message, bool)>, Fault> {
        if !MAGIC.starts_with(&self.buffer[..self.buffer.len().min(MAGIC.len())]) {
            return Err(Fault::Malformed("it is not GIOP"));
        }
        let Some(&[_, _, _, _, major, minor, flags, kind, ref length @ ..]) =
            self.buffer.first_chunk::<HEADER_BYTES>()
        else {
            return Ok(None);
        };
        // An error about the version names the highest that is understood.
        self.minor = if major == 1 { minor.min(2) } else { 2 };
        if (major, minor) != (1, self.minor) {
            return Err(Fault::Malformed("its version is not GIOP 1.0, 1.1 or 1.2"));
        }
        let kind = *KINDS.get(usize::from(kind)).ok_or(Fault::Malformed("its type is unknown"))?;
        let (is_little, goes_on) = (flags & 1 != 0, flags & MORE_FRAGMENTS != 0);
        if (goes_on || kind == Kind::Fragment) && !kind.may_be_split(minor) {
            return Err(Fault::Malformed("such a message cannot have fragments"));
        }
        let length = if is_little { u32::from_le_bytes } else { u32::from_be_bytes }(*length);
        let length = length as usize;
        if length > most.saturating_sub(self.unfinished_bytes()) {
            return Err(Fault::TooLarge("the message is too large"));
        }
        if goes_on && minor == 2 && !(HEADER_BYTES + length).is_multiple_of(8) {
            return Err(Fault::Malformed("a fragment's length is not a multiple of 8"));
        }
        if self.buffer.len() - HEADER_BYTES < length {
            return Ok(None);
        }
        let bytes = self.buffer.split_to(HEADER_BYTES + length).freeze().slice(HEADER_BYTES..);
        let body = Body { minor, is_little, phase: 4, breaks: Vec::new(), bytes };
        Ok(Some((Message { kind, body }, goes_on)))
    }

    fn begin_with(&mut self, mut first: Message) -> Result<(), Fault> {
        let id = (first.body.minor == 2).then(|| first.body.reader().long()).transpose()?;
        if self.unfinished.iter().any(|it| it.id == id) {
            return Err(Fault::Malformed("a message begins again before it has ended"));
        }
        if self.unfinished.len() == MAX_UNFINISHED {
            return Err(Fault::TooLarge("over 16 messages are unfinished"));
        }
        let bytes = std::mem::take(&mut first.body.bytes).to_vec();
        self.unfinished.push(Unfinished { id, first, bytes, fragments: 1 });
        Ok(())
    }

    fn continue_with(&mut self, fragment: &Body, goes_on: bool) -> Result<Option<Message>, Fault> {
        let mut reader = fragment.reader();
        let id = (fragment.minor == 2).then(|| reader.long()).transpose()?;
        let fits = |it: &Unfinished| it.id == id && it.first.body.is_little == fragment.is_little;
        let index = self.unfinished.iter().position(fits);
        let index = index.ok_or(Fault::Malformed("a fragment continues no message"))?;
        let message = &mut self.unfinished[index];
        message.fragments += 1;
        if message.fragments > MAX_FRAGMENTS {
            return Err(Fault::TooLarge("a message has over 65,536 fragments"));
        }
        if id.is_none() {
            message.first.body.breaks.push(message.bytes.len() as u32);
        }
        message.bytes.extend_from_slice(&fragment.bytes[reader.position()..]);
        Ok((!goes_on).then(|| {
            let Unfinished { mut first, bytes, .. } = self.unfinished.swap_remove(index);
            first.body.bytes = Bytes::from(bytes);
            first
        }))
    }

    /// No more fragments come of a request that is cancelled.
    fn cancel(&mut self, cancelled: u32) {
        self.unfinished.retain_mut(|message| {
            let id = message.id.or_else(|| {
                // In GIOP 1.1 the id follows the contexts, and must come before any cancel of it.
                let bytes = Bytes::from(std::mem::take(&mut message.bytes));
                let head = Body { bytes, ..message.first.body.clone() };
                let mut reader = head.reader();
                let id = reader.tagged_list().and_then(|_| reader.long()).ok();
                message.bytes = head.bytes.into();
                id
            });
            id != Some(cancelled)
        });
    }
}
