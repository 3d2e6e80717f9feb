//! A backup's file, with its heading's hash put right.
//!
//! ```text
//! input = heading <CUT> pages
//! ```

use std::fs;

use quorate_node::backup::{Heading, verify};
use quorate_protocol::codec;

use crate::{
    Decoder, Verdict,
    input::{join, parts},
};

const STORED: &[u8] = include_bytes!("../../../quorate/tests/fixtures/members-1/backup");
const FIRST_LINE: &[u8] = b"quorate backup 1\n";

pub(super) const FILE: Decoder = Decoder {
    name: "backup",
    check,
    samples: || vec![join(<[_; 2]>::from(stored()).map(<[u8]>::to_vec))],
};

/// The stored backup's heading, and all that follows its hash.
fn stored() -> (&'static [u8], &'static [u8]) {
    let (length, rest) = STORED[FIRST_LINE.len()..].split_first_chunk().expect("it has a heading");
    let (heading, rest) = rest.split_at(u32::from_le_bytes(*length) as usize);
    (heading, &rest[4 + 32..])
}

/// Whatever is taken has the stored pages, to the last byte.
fn check(input: &[u8]) -> Option<Verdict> {
    let mut parts = parts(input, 2);
    let (heading, pages) = (parts.next()?, parts.next().unwrap_or_default());
    let hash = codec::decode::<Heading>(heading).map(|it| it.fingerprint()).unwrap_or_default();
    let framed = |part: &[u8]| [&(part.len() as u32).to_le_bytes(), part].concat();
    let file = tempfile::NamedTempFile::new().expect("a scratch file");
    fs::write(&file, [FIRST_LINE, &framed(heading), &framed(&hash.0), pages].concat())
        .expect("there is room");
    let is_taken = verify(file.path(), &|_| ()).is_ok();
    assert!(!is_taken || pages == stored().1, "other pages were taken");
    Some(Verdict::of(is_taken))
}
