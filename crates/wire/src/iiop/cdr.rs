//! CDR, the encoding of CORBA's values.
//!
//! A number is aligned to its own size, counting from the start of its message or *encapsulation*,
//! and what fills the gaps is whatever the sender's buffer held before. A [`Reader`] skips that,
//! and a [`Writer`] puts zeros there.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The length of a GIOP message's header, which counts for alignment.
pub(super) const HEADER_BYTES: usize = 12;
/// The most contexts, profiles or components in one list, and their bytes together.
const MAX_TAGGED: usize = 64;
const MAX_TAGGED_BYTES: usize = 64 << 10;
/// Of a key, a name or a repository id.
pub(super) const MAX_NAME_BYTES: usize = 4096;

/// Why a message cannot be passed on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0}")]
    TooLarge(&'static str),
    #[error("{0} cannot be decoded")]
    Unsupported(String),
    #[error("a request that only reads has met an object that has no stable key yet")]
    NewObject,
}

const TRUNCATED: Fault = Fault::Malformed("it ends within a value");

/// Encoded values, with all that it takes to read them out of their message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Body {
    /// Of GIOP 1.x, on which the encoding of wide characters depends.
    pub(super) minor: u8,
    pub(super) is_little: bool,
    /// Where in its message it began, modulo 8.
    pub(super) phase: u8,
    /// Where each further fragment of GIOP 1.1 begins, in order. Alignment starts anew there.
    pub(super) breaks: Vec<u32>,
    #[serde(skip)]
    pub(super) bytes: Bytes,
}

impl Body {
    /// Equal values give equal bodies.
    pub(super) fn canonical(
        write: impl FnOnce(&mut Writer) -> Result<(), Fault>,
    ) -> Result<Self, Fault> {
        let mut writer = Writer::new(2, true);
        write(&mut writer)?;
        Ok(writer.into_body())
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_within = self.breaks.last().is_none_or(|last| *last as usize <= self.bytes.len());
        self.minor <= 2 && self.phase < 8 && self.breaks.is_sorted() && is_within
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        let Self { minor, is_little, phase, ref breaks, ref bytes } = *self;
        Reader { minor, is_little, bytes, at: 0, skew: phase.into(), breaks }
    }

    /// What a reader of this body has left.
    pub(super) fn rest(&self, reader: &Reader) -> Self {
        let at = reader.at;
        Self {
            phase: ((at + reader.skew) % 8) as u8,
            breaks: reader.breaks.iter().map(|it| it - at as u32).collect(),
            bytes: self.bytes.slice(at..),
            ..*self
        }
    }
}

/// A service context, a profile or a component.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tagged {
    pub(super) tag: u32,
    pub(super) data: Vec<u8>,
}

impl Tagged {
    /// With data that is an encapsulation.
    pub(super) fn new(tag: u32, write: impl FnOnce(&mut Writer)) -> Self {
        Self::in_order(tag, true, write)
    }

    pub(super) fn in_order(tag: u32, is_little: bool, write: impl FnOnce(&mut Writer)) -> Self {
        let mut writer = Writer::new(2, is_little);
        writer.octet(is_little.into());
        write(&mut writer);
        Self { tag, data: writer.bytes }
    }

    pub(super) fn open(&self) -> Result<Reader<'_>, Fault> {
        Reader::encapsulated(2, &self.data, 0)
    }

    /// Opens the first that has this tag.
    pub(super) fn find(list: &[Self], tag: u32) -> Option<Result<Reader<'_>, Fault>> {
        list.iter().find(|it| it.tag == tag).map(Self::open)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Reader<'a> {
    pub(super) minor: u8,
    pub(super) is_little: bool,
    bytes: &'a [u8],
    at: usize,
    /// Added to `at`, it gives the position that counts for alignment.
    skew: usize,
    breaks: &'a [u32],
}

impl<'a> Reader<'a> {
    /// Of the encapsulation that lies from `start` to the end of `bytes`.
    pub(super) fn encapsulated(minor: u8, bytes: &'a [u8], start: usize) -> Result<Self, Fault> {
        let is_little = bytes.get(start).ok_or(TRUNCATED)? & 1 == 1;
        Ok(Self { minor, is_little, bytes, at: start + 1, skew: 8 - start % 8, breaks: &[] })
    }

    /// It is the same inside an encapsulation as outside.
    pub(super) fn position(&self) -> usize {
        self.at
    }

    pub(super) fn remaining(&self) -> usize {
        self.bytes.len() - self.at
    }

    pub(super) fn is_fragmented(&self) -> bool {
        !self.breaks.is_empty()
    }

    fn padding(&self, alignment: usize) -> usize {
        (self.at + self.skew).next_multiple_of(alignment) - (self.at + self.skew)
    }

    /// Goes as far towards the boundary as there are bytes.
    pub(super) fn align(&mut self, alignment: usize) {
        self.at += self.padding(alignment).min(self.remaining());
    }

    fn cross_break(&mut self) {
        if let [first, rest @ ..] = self.breaks {
            (self.skew, self.breaks) = (HEADER_BYTES + 8 - *first as usize % 8, rest);
        }
    }

    pub(super) fn take(&mut self, count: usize) -> Result<&'a [u8], Fault> {
        let taken = self.bytes[self.at..].get(..count).ok_or(TRUNCATED)?;
        self.at += count;
        while self.breaks.first().is_some_and(|it| (*it as usize) < self.at) {
            self.cross_break();
        }
        Ok(taken)
    }

    /// The bytes of one number, which is never split between fragments.
    pub(super) fn number(&mut self, size: usize) -> Result<&'a [u8], Fault> {
        while let Some(end) = self.breaks.first().map(|it| *it as usize) {
            let start = self.at + self.padding(size.min(8));
            if start + size <= end {
                break;
            } else if start < end {
                return Err(Fault::Malformed("a number is split between fragments"));
            }
            self.at = end;
            self.cross_break();
        }
        self.align(size.min(8));
        self.take(size)
    }

    /// A number of at most 8 bytes.
    pub(super) fn unsigned(&mut self, size: usize) -> Result<u64, Fault> {
        let (bytes, append) = (self.number(size)?.iter(), |sum, it: &u8| sum << 8 | u64::from(*it));
        Ok(if self.is_little { bytes.rev().fold(0, append) } else { bytes.fold(0, append) })
    }

    pub(super) fn octet(&mut self) -> Result<u8, Fault> {
        Ok(self.take(1)?[0])
    }

    pub(super) fn short(&mut self) -> Result<u16, Fault> {
        Ok(self.unsigned(2)? as u16)
    }

    pub(super) fn long(&mut self) -> Result<u32, Fault> {
        Ok(self.unsigned(4)? as u32)
    }

    pub(super) fn octets(&mut self) -> Result<&'a [u8], Fault> {
        let length = self.long()?;
        self.take(length as usize)
    }

    /// Without its terminator. Some ORBs give an empty string none.
    pub(super) fn string(&mut self) -> Result<&'a [u8], Fault> {
        match self.octets()? {
            [text @ .., 0] | text @ [] => Ok(text),
            _ => Err(Fault::Malformed("a string has no terminator")),
        }
    }

    pub(super) fn key(&mut self) -> Result<Vec<u8>, Fault> {
        let key = Some(self.octets()?).filter(|it| it.len() <= MAX_NAME_BYTES);
        key.map(Vec::from).ok_or(Fault::TooLarge("an object key is over 4 KiB"))
    }

    /// An identifier, a repository id or a host.
    pub(super) fn name(&mut self) -> Result<String, Fault> {
        let name = Some(self.string()?).filter(|it| it.len() <= MAX_NAME_BYTES);
        let name = str::from_utf8(name.ok_or(Fault::TooLarge("a name is over 4 KiB"))?);
        // To a server in C, a name would end at the zero.
        let name = name.ok().filter(|it| !it.contains('\0'));
        name.map(String::from).ok_or(Fault::Malformed("a name is not text"))
    }

    pub(super) fn encapsulation(&mut self) -> Result<Self, Fault> {
        let length = self.octets()?.len();
        Self::encapsulated(self.minor, &self.bytes[..self.at], self.at - length)
    }

    pub(super) fn tagged_list(&mut self) -> Result<Vec<Tagged>, Fault> {
        let (count, start, mut list) = (self.long()?, self.at, Vec::new());
        for _ in 0..count {
            let (tag, data) = (self.long()?, self.octets()?);
            if list.len() == MAX_TAGGED || self.at - start > MAX_TAGGED_BYTES {
                return Err(Fault::TooLarge("contexts or profiles are over 64, or over 64 KiB"));
            }
            list.push(Tagged { tag, data: data.into() });
        }
        Ok(list)
    }
}

#[derive(Debug)]
pub(super) struct Writer {
    pub(super) minor: u8,
    pub(super) is_little: bool,
    pub(super) bytes: Vec<u8>,
    /// Where the innermost encapsulation begins.
    origin: usize,
}

impl Writer {
    pub(super) fn new(minor: u8, is_little: bool) -> Self {
        Self { minor, is_little, bytes: Vec::with_capacity(256), origin: 0 }
    }

    pub(super) fn into_body(self) -> Body {
        let Self { minor, is_little, bytes, .. } = self;
        Body { minor, is_little, phase: 0, breaks: Vec::new(), bytes: bytes.into() }
    }

    pub(super) fn align(&mut self, alignment: usize) {
        let length = (self.bytes.len() - self.origin).next_multiple_of(alignment);
        self.bytes.resize(self.origin + length, 0);
    }

    /// Numbers of `size` bytes each, given in the named byte order.
    pub(super) fn numbers(&mut self, size: usize, bytes: &[u8], are_little: bool) {
        self.align(size.min(8));
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        if are_little != self.is_little && size > 1 {
            self.bytes[start..].chunks_exact_mut(size).for_each(<[u8]>::reverse);
        }
    }

    pub(super) fn unsigned(&mut self, size: usize, value: u64) {
        self.numbers(size, &value.to_le_bytes()[..size], true);
    }

    pub(super) fn octet(&mut self, value: u8) {
        self.bytes.push(value);
    }

    pub(super) fn short(&mut self, value: u16) {
        self.unsigned(2, value.into());
    }

    pub(super) fn long(&mut self, value: u32) {
        self.unsigned(4, value.into());
    }

    pub(super) fn octets(&mut self, octets: &[u8]) {
        self.long(octets.len() as u32);
        self.bytes.extend_from_slice(octets);
    }

    pub(super) fn string(&mut self, text: impl AsRef<[u8]>) {
        self.long(text.as_ref().len() as u32 + 1);
        self.bytes.extend_from_slice(text.as_ref());
        self.octet(0);
    }

    pub(super) fn tagged_list(&mut self, list: &[Tagged]) {
        self.long(list.len() as u32);
        for Tagged { tag, data } in list {
            self.long(*tag);
            self.octets(data);
        }
    }

    /// Fills in the four bytes before `start` with how many follow them.
    pub(super) fn set_length(&mut self, start: usize) {
        let length = (self.bytes.len() - start) as u32;
        let length = if self.is_little { length.to_le_bytes() } else { length.to_be_bytes() };
        self.bytes[start - 4..start].copy_from_slice(&length);
    }

    pub(super) fn encapsulate<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        self.long(0);
        let outer = std::mem::replace(&mut self.origin, self.bytes.len());
        self.octet(self.is_little.into());
        let written = write(self);
        self.set_length(self.origin);
        self.origin = outer;
        written
    }
}
