//! Reading the log back after a restart.

use quorate_crypto::Digest;
use quorate_protocol::{codec, ordering::Record};

use super::{FIELDS_BYTES, HEADER_BYTES, MAGIC, SECTOR_BYTES, Segment, Start, Writer, checksum};

/// Records that were durable are gone, so the node might contradict what it has promised.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    #[error("no segment of the log reaches back to the checkpoint at position {0}")]
    Beginning(u64),
    #[error(
        "batch {sequence} of the log, in or before segment {segment}, is missing or damaged in both copies"
    )]
    Batch { segment: u64, sequence: u64 },
}

struct Frame<'a> {
    start: Start,
    sequence: u64,
    /// It is a copy of its segment's first batch.
    is_first: bool,
    records: &'a [u8],
}

/// The records since the checkpoint at `position`, and a writer that goes on after them.
///
/// The caller has synced the segments, and begins a new one before it appends anything, so what a
/// crash left half-written is never built on.
pub(crate) fn read(
    salt: Digest,
    segments: &[Segment],
    position: u64,
) -> Result<(Vec<Record>, Writer), Lost> {
    let mut frames: Vec<Frame<'_>> = segments.iter().flat_map(|s| frames_of(&salt, s)).collect();
    frames.dedup_by_key(|frame| frame.sequence);
    let first = frames.iter().rposition(|frame| frame.is_first && frame.start.covers <= position);
    let frames = &frames[first.ok_or(Lost::Beginning(position))?..];

    let (mut records, mut writer) = (Vec::new(), Writer::new(salt));
    for (sequence, frame) in (frames[0].sequence..).zip(frames) {
        let lost = || Lost::Batch { segment: frame.start.segment, sequence };
        if frame.sequence != sequence {
            return Err(lost());
        }
        let mut rest = frame.records;
        while !rest.is_empty() {
            let record;
            (record, rest) = codec::decode_first(rest).map_err(|_| lost())?;
            records.push(record);
        }
        writer.starts.extend(frame.is_first.then_some(frame.start));
        (writer.written, writer.synced) = (sequence, sequence);
        writer.durable_segment = frame.start.segment;
    }
    writer.next_segment = segments.last().map_or(0, |(number, _)| *number) + 1;
    Ok((records, writer))
}

/// Every good frame, found by trying each sector that is not inside one.
fn frames_of<'a>(salt: &Digest, (segment, bytes): &'a Segment) -> Vec<Frame<'a>> {
    let (mut frames, mut offset) = (Vec::new(), 0);
    while offset < bytes.len() {
        let Some(frame) = parse(salt, *segment, &bytes[offset..]) else {
            offset += SECTOR_BYTES;
            continue;
        };
        offset += (HEADER_BYTES + frame.records.len()).next_multiple_of(SECTOR_BYTES);
        frames.push(frame);
    }
    frames
}

fn parse<'a>(salt: &Digest, expected_segment: u64, bytes: &'a [u8]) -> Option<Frame<'a>> {
    let (header, rest) = bytes.split_at_checked(HEADER_BYTES)?;
    let (fields, sum) = header.split_at(FIELDS_BYTES);
    let (numbers, _) = fields.strip_prefix(&MAGIC)?.as_chunks();
    let [segment, offset, sequence, covers, length] =
        <[_; 5]>::try_from(numbers).ok()?.map(u64::from_le_bytes);
    let records = rest.get(..usize::try_from(length).ok()?)?;
    (segment == expected_segment && checksum(salt, fields, records).0 == sum).then_some(Frame {
        start: Start { segment, covers },
        sequence,
        is_first: offset == 0,
        records,
    })
}
