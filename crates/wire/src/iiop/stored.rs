//! Requests and replies as the log keeps them: a format number, the fields, and the body's bytes.
//!
//! Where the IDL describes a body, it is canonical and its references are neutral. Otherwise it is
//! as it was sent. The order of the fields is the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    cdr::{Body, Tagged},
    giop::{self, CodeSets, Completed, Status},
};
use crate::SessionId;

const FORMAT: u8 = 1;
/// Of the fields. A forged list of empty contexts would otherwise take many times its own size.
const MAX_HEAD_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Request {
    /// Of the GIOP that the client spoke.
    pub(super) minor: u8,
    /// What its connection had agreed.
    pub(super) code_sets: Option<CodeSets>,
    /// Its connection, if the body is not decoded.
    pub(super) session: Option<SessionId>,
    pub(super) key: Vec<u8>,
    pub(super) operation: String,
    /// Not every copy will run it, so it may give no object a stable key.
    pub(super) reads_only: bool,
    pub(super) contexts: Vec<Tagged>,
    pub(super) principal: Vec<u8>,
    pub(super) body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reply {
    pub(super) status: Status,
    /// The id of the interface that declares the operation, and its name, if they describe the body.
    pub(super) operation: Option<(String, String)>,
    /// A read has met an object that has no stable key, and must be sent again as a write.
    pub(super) wants_write: bool,
    pub(super) contexts: Vec<Tagged>,
    pub(super) body: Body,
}

pub(super) trait Stored: Serialize + DeserializeOwned {
    fn body(&self) -> &Body;

    fn body_mut(&mut self) -> &mut Body;

    fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(256 + self.body().bytes.len());
        out.push(FORMAT);
        let mut out = postcard::to_extend(self, out).expect("memory can be written to");
        out.extend_from_slice(&self.body().bytes);
        out.into()
    }

    fn decode(stored: &Bytes) -> Option<Self> {
        let head = &stored[..stored.len().min(MAX_HEAD_BYTES)];
        let (mut this, rest) =
            postcard::take_from_bytes::<Self>(head.strip_prefix(&[FORMAT])?).ok()?;
        this.body_mut().bytes = stored.slice(head.len() - rest.len()..);
        this.body().is_sound().then_some(this)
    }
}

impl Stored for Request {
    fn body(&self) -> &Body {
        &self.body
    }

    fn body_mut(&mut self) -> &mut Body {
        &mut self.body
    }
}

impl Stored for Reply {
    fn body(&self) -> &Body {
        &self.body
    }

    fn body_mut(&mut self) -> &mut Body {
        &mut self.body
    }
}

impl Reply {
    pub(super) fn new(status: Status, body: Body) -> Self {
        Self { status, operation: None, wants_write: false, contexts: Vec::new(), body }
    }

    pub(super) fn exception(name: &str, completed: Completed) -> Self {
        Self::new(Status::SystemException, giop::system_exception(name, completed))
    }

    /// The simple name of what was raised.
    pub(super) fn raised(&self) -> Option<String> {
        let is_raised = matches!(self.status, Status::SystemException | Status::UserException);
        let id = self.body.reader().name().ok().filter(|_| is_raised)?;
        Some(giop::simple_name(&id).into())
    }
}
