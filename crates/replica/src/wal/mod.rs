//! The write-ahead log's format, its group commit, and reading it back.
//!
//! The log is a series of *segments*, and a segment a series of *batches*. A batch is all the
//! records that gathered while the last one was being synced. It is written as the same frame
//! twice, each padded to whole sectors, under one sync:
//!
//! ```text
//! frame = "QWAL" format:u32 segment offset sequence covers length checksum:32 records
//!                           (five little-endian u64; the offset is that of the first copy)
//! ```
//!
//! So no sector is written twice or shared by two copies, a torn write cannot harm an earlier
//! batch, and one damaged sector loses nothing. The checksum is salted with a secret of this
//! node's, so neither a client's value nor another node's log can pass for a frame.
//!
//! A segment's first batch restates everything that still matters at the log position `covers`.
//! Once a checkpoint reaches that position, all earlier segments can go. Their files may be reused
//! as they are, since an old frame names the wrong segment.
//!
//! | What reading finds | What it means | What happens |
//! | --- | --- | --- |
//! | one copy of a batch is bad | damage, or a torn write | the other copy is used |
//! | both are bad, and no batch follows | a torn write, on which nothing was sent | it is dropped |
//! | both are bad, and a batch follows | records are lost | the gap is marked |
//! | no segment reaches back to the checkpoint | the same | the same |
//!
//! Every batch ends with a summary of the node's promises, from which ordering works out whether a
//! gap has cost it any.

mod read;

use std::collections::VecDeque;

use quorate_crypto::{Digest, Transcript};
use quorate_protocol::{codec, ordering::Record};
pub(crate) use read::read;

/// The unit that a disk writes whole or damages whole.
pub const SECTOR_BYTES: usize = 4096;

const MAGIC: [u8; 8] = *b"QWAL\x01\0\0\0";
const FIELDS_BYTES: usize = MAGIC.len() + 5 * 8;
const HEADER_BYTES: usize = FIELDS_BYTES + 32;

/// A segment's number and all of its bytes.
pub type Segment = (u64, Vec<u8>);

/// One batch to make durable. There is one at a time.
#[derive(Debug)]
pub struct Write {
    /// An `offset` of 0 starts this segment.
    pub segment: u64,
    pub offset: u64,
    /// Both copies of the frame.
    pub bytes: Vec<u8>,
    /// Segments with lower numbers are no longer needed.
    pub keep_from: u64,
}

/// The batch with which every log begins, so that an empty one always means loss.
pub(crate) fn first_write(salt: Digest) -> Write {
    let mut log = Writer::new(salt);
    log.rotate(0, Some(Vec::new()));
    log.next_write().expect("a segment was just begun")
}

fn checksum(salt: &Digest, fields: &[u8], records: &[u8]) -> Digest {
    Transcript::new("quorate/1 log frame").field(records).field(fields).field(&salt.0).digest()
}

/// A segment that is still needed, and the position that its first batch covers.
#[derive(Clone, Copy, Debug)]
struct Start {
    segment: u64,
    covers: u64,
}

#[derive(Debug)]
struct Batch {
    start: Start,
    /// Room for the header, then the records.
    frame: Vec<u8>,
}

/// Gathers records into batches. Each has a sequence number, by which its sync is awaited.
#[derive(Debug)]
pub(crate) struct Writer {
    salt: Digest,
    starts: VecDeque<Start>,
    next_segment: u64,
    /// The last one is open. Others are there only just after a new segment was begun.
    unwritten: VecDeque<Batch>,
    /// The segment last written to, and its length.
    cursor: Option<(u64, u64)>,
    /// A segment replaces the earlier ones only once its first batch is durable.
    durable_segment: u64,
    /// Sequence numbers: of the last batch handed out, and the last that is durable.
    written: u64,
    synced: u64,
}

impl Writer {
    /// For a log that has no segment yet.
    pub(crate) fn new(salt: Digest) -> Self {
        let (starts, unwritten) = (VecDeque::new(), VecDeque::new());
        Self {
            salt,
            starts,
            next_segment: 1,
            unwritten,
            cursor: None,
            durable_segment: 0,
            written: 0,
            synced: 0,
        }
    }

    /// Begins a segment with `restated`, which stands in for all earlier records as of `covers`.
    /// Without it the segment replaces nothing.
    pub(crate) fn rotate(&mut self, covers: u64, restated: Option<Vec<Record>>) {
        let covers = if restated.is_some() { covers } else { u64::MAX };
        let start = Start { segment: self.next_segment, covers };
        self.next_segment += 1;
        self.starts.push_back(start);
        self.unwritten.push_back(Batch { start, frame: vec![0; HEADER_BYTES] });
        restated.iter().flatten().for_each(|record| self.append(record));
    }

    pub(crate) fn append(&mut self, record: &Record) {
        if self.unwritten.is_empty() {
            let start = *self.starts.back().expect("a segment has been begun");
            let mut frame = Vec::with_capacity(2 * SECTOR_BYTES);
            frame.resize(HEADER_BYTES, 0);
            self.unwritten.push_back(Batch { start, frame });
        }
        codec::encode_into(record, &mut self.unwritten.back_mut().expect("just ensured").frame);
    }

    /// A durable checkpoint has reached `position`.
    pub(crate) fn release(&mut self, position: u64) {
        let replaces =
            |next: &Start| next.covers <= position && next.segment <= self.durable_segment;
        self.starts.drain(..self.starts.iter().rposition(replaces).unwrap_or(0));
    }

    /// The batch whose sync will make everything so far durable.
    pub(crate) fn latest(&self) -> u64 {
        self.written + self.unwritten.len() as u64
    }

    pub(crate) fn synced(&self) -> u64 {
        self.synced
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.synced < self.written
    }

    pub(crate) fn unwritten_bytes(&self) -> usize {
        self.unwritten.iter().map(|batch| batch.frame.len()).sum()
    }

    /// The next batch, unless there is none or one is being written.
    pub(crate) fn next_write(&mut self) -> Option<Write> {
        if self.is_writing() {
            return None;
        }
        let Batch { start: Start { segment, covers }, mut frame } = self.unwritten.pop_front()?;
        self.written += 1;
        let offset = self.cursor.filter(|cursor| cursor.0 == segment).map_or(0, |cursor| cursor.1);
        let (header, records) = frame.split_at_mut(HEADER_BYTES);
        let numbers =
            [segment, offset, self.written, covers, records.len() as u64].map(u64::to_le_bytes);
        let fields = [&MAGIC, numbers.as_flattened()].concat();
        header.copy_from_slice(&[&fields[..], &checksum(&self.salt, &fields, records).0].concat());
        frame.resize(frame.len().next_multiple_of(SECTOR_BYTES), 0);
        frame.extend_from_within(..);
        self.cursor = Some((segment, offset + frame.len() as u64));
        Some(Write { segment, offset, bytes: frame, keep_from: self.starts[0].segment })
    }

    pub(crate) fn handle_synced(&mut self) {
        assert!(self.is_writing());
        self.synced = self.written;
        self.durable_segment = self.cursor.map_or(0, |(segment, _)| segment);
    }
}

#[cfg(test)]
mod tests;
