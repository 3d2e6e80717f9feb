//! The headers of requests and replies, in the three versions of GIOP.

use serde::{Deserialize, Serialize};

use super::{
    cdr::{Body, Fault, Reader, Tagged, Writer},
    frames::{self, Kind},
    ior::{Ior, Profile},
};

/// The ids of service contexts.
pub(super) mod context {
    pub(crate) const CODE_SETS: u32 = 1;
    pub(crate) const BIDIRECTIONAL: u32 = 5;
    pub(crate) const SENDING_CONTEXT: u32 = 6;
    pub(crate) const FT_GROUP_VERSION: u32 = 12;
    pub(crate) const FT_REQUEST: u32 = 13;
    /// Ours. It means nothing, and moves what follows it by four bytes, modulo 8.
    pub(crate) const SHIM: u32 = u32::from_be_bytes(*b"QRA\x01");
}

/// For `char` and for `wchar`, as a client has chosen them for its connection.
pub(super) type CodeSets = (u32, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Awaited {
    Nothing,
    /// An empty reply, which says that a oneway has arrived.
    Receipt,
    Reply,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct RequestHead {
    pub(super) id: u32,
    pub(super) awaited: Awaited,
    pub(super) key: Vec<u8>,
    pub(super) operation: String,
    pub(super) contexts: Vec<Tagged>,
    /// Empty in GIOP 1.2.
    pub(super) principal: Vec<u8>,
}

/// In the order of their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Status {
    Result,
    UserException,
    SystemException,
    Forward,
    ForwardForGood,
    NeedsAddressingMode,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ReplyHead {
    pub(super) id: u32,
    pub(super) status: Status,
    pub(super) contexts: Vec<Tagged>,
}

/// What comes between a message's header and its values.
pub(super) trait Head: Sized + Clone {
    const KIND: Kind;

    fn read(reader: &mut Reader) -> Result<Self, Fault>;

    fn write(&self, writer: &mut Writer);

    fn contexts(&mut self) -> &mut Vec<Tagged>;

    fn split(message: &Body) -> Result<(Self, Body), Fault> {
        let mut reader = message.reader();
        let head = Self::read(&mut reader)?;
        if message.minor == 2 {
            reader.align(8);
        }
        Ok((head, message.rest(&reader)))
    }

    /// A whole message, with the values that `write` adds.
    fn with(
        &self,
        minor: u8,
        write: impl FnOnce(&mut Writer) -> Result<(), Fault>,
    ) -> Result<Vec<u8>, Fault> {
        let mut writer = Self::KIND.begin(minor, true);
        self.write(&mut writer);
        let end = writer.bytes.len();
        writer.align(if minor == 2 { 8 } else { 1 });
        let start = writer.bytes.len();
        write(&mut writer)?;
        if writer.bytes.len() == start {
            writer.bytes.truncate(end);
        }
        Ok(frames::finish(writer))
    }

    /// A whole message, with values that are not understood. They keep their byte order and their
    /// alignment, and their version if no other would hold them.
    fn with_opaque(&self, minor: u8, body: &Body) -> Vec<u8> {
        let is_movable = body.breaks.is_empty() && (minor < 2 || body.phase == 0);
        let minor = if is_movable || body.bytes.is_empty() { minor } else { body.minor };
        let begin = |head: &Self| {
            let mut writer = Self::KIND.begin(minor, body.is_little);
            head.write(&mut writer);
            writer
        };
        let mut writer = begin(self);
        if body.bytes.is_empty() {
            return frames::finish(writer);
        } else if minor == 2 {
            writer.align(8);
        } else if writer.bytes.len() % 8 != usize::from(body.phase) {
            let mut shifted = self.clone();
            shifted.contexts().push(Tagged { tag: context::SHIM, data: vec![0; 4] });
            writer = begin(&shifted);
        }
        frames::finish_with(writer, body)
    }
}

impl Head for RequestHead {
    const KIND: Kind = Kind::Request;

    fn read(reader: &mut Reader) -> Result<Self, Fault> {
        let is_old = reader.minor < 2;
        let early = if is_old { reader.tagged_list()? } else { Vec::new() };
        let id = reader.long()?;
        let awaited = match reader.octet()? & 3 {
            0 => Awaited::Nothing,
            1 if !is_old => Awaited::Receipt,
            _ => Awaited::Reply,
        };
        reader.take(3)?;
        let (key, operation) = (read_target(reader)?, reader.name()?);
        let (contexts, principal) =
            if is_old { (early, reader.key()?) } else { (reader.tagged_list()?, Vec::new()) };
        Ok(Self { id, awaited, key, operation, contexts, principal })
    }

    fn write(&self, writer: &mut Writer) {
        let is_old = writer.minor < 2;
        if is_old {
            writer.tagged_list(&self.contexts);
        }
        writer.long(self.id);
        let flags = match self.awaited {
            Awaited::Nothing => 0,
            Awaited::Reply if !is_old => 3,
            Awaited::Receipt | Awaited::Reply => 1,
        };
        writer.bytes.extend([flags, 0, 0, 0]);
        if !is_old {
            writer.short(0);
        }
        writer.octets(&self.key);
        writer.string(&self.operation);
        if is_old { writer.octets(&self.principal) } else { writer.tagged_list(&self.contexts) }
    }

    fn contexts(&mut self) -> &mut Vec<Tagged> {
        &mut self.contexts
    }
}

/// The object key, which GIOP 1.2 can give bare, in a profile, or in a whole reference.
pub(super) fn read_target(reader: &mut Reader) -> Result<Vec<u8>, Fault> {
    let profile = match if reader.minor == 2 { reader.short()? } else { 0 } {
        0 => return reader.key(),
        1 => Profile::parse(&Tagged { tag: reader.long()?, data: reader.octets()?.into() }),
        2 => {
            let index = reader.long()? as usize;
            Ior::read(reader)?.profiles.get(index).and_then(Profile::parse)
        }
        _ => None,
    };
    profile.map(|it| it.key).ok_or(Fault::Malformed("its target is not an IIOP address"))
}

impl Head for ReplyHead {
    const KIND: Kind = Kind::Reply;

    fn read(reader: &mut Reader) -> Result<Self, Fault> {
        let is_old = reader.minor < 2;
        let early = if is_old { reader.tagged_list()? } else { Vec::new() };
        let id = reader.long()?;
        let status = match reader.long()? {
            0 => Status::Result,
            1 => Status::UserException,
            2 => Status::SystemException,
            3 => Status::Forward,
            4 => Status::ForwardForGood,
            5 => Status::NeedsAddressingMode,
            _ => return Err(Fault::Malformed("a reply's status is unknown")),
        };
        Ok(Self { id, status, contexts: if is_old { early } else { reader.tagged_list()? } })
    }

    fn write(&self, writer: &mut Writer) {
        let is_old = writer.minor < 2;
        if is_old {
            writer.tagged_list(&self.contexts);
        }
        writer.long(self.id);
        writer.long(match self.status {
            Status::ForwardForGood if is_old => Status::Forward,
            status => status,
        } as u32);
        if !is_old {
            writer.tagged_list(&self.contexts);
        }
    }

    fn contexts(&mut self) -> &mut Vec<Tagged> {
        &mut self.contexts
    }
}

pub(super) fn locate_reply(minor: u8, id: u32, is_here: bool) -> Vec<u8> {
    let mut writer = Kind::LocateReply.begin(minor, true);
    writer.long(id);
    writer.long(is_here.into());
    frames::finish(writer)
}

/// Whether the operation has run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Completed {
    Yes,
    No,
    Maybe,
}

/// The body of one of CORBA's standard exceptions, such as `TRANSIENT`.
pub(super) fn system_exception(name: &str, completed: Completed) -> Body {
    let mut writer = Writer::new(2, true);
    writer.string(format!("IDL:omg.org/CORBA/{name}:1.0"));
    writer.long(0);
    writer.long(completed as u32);
    writer.into_body()
}

/// `TRANSIENT` for `IDL:omg.org/CORBA/TRANSIENT:1.0`.
pub(super) fn simple_name(repository_id: &str) -> &str {
    let path = repository_id.rsplit_once(':').map_or(repository_id, |(path, _version)| path);
    path.rsplit(['/', ':']).next().unwrap_or(path)
}
