//! The map of object keys as it is saved: lines of text, in front of the server's own state.
//!
//! ```text
//! quorate objects 1
//! object quorate/5d41…/IDL:Bank/Account:1.0 ff6163…    a stable key, and the copy's in hex
//! gone quorate/7c21…/IDL:Bank/Account:1.0              only in a delta
//! component 1096045571 0100…                           only in a folder
//!                                                      an empty line, and then the state
//! ```

use std::fmt::Write;

use bytes::Bytes;

use super::{cdr::Tagged, objects};

const TITLE: &str = "quorate objects 1";

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Roll {
    pub(super) objects: Vec<(String, Option<Vec<u8>>)>,
    /// Of the server's own references. omniNames knows those that it has stored by one of them.
    pub(super) components: Vec<Tagged>,
}

impl Roll {
    pub(super) fn is_in(file: &[u8]) -> bool {
        file.starts_with(TITLE.trim_end_matches('1').as_bytes())
    }

    pub(super) fn with(&self, state: &[u8]) -> Bytes {
        let mut text = format!("{TITLE}\n");
        for (stable, own) in &self.objects {
            let _ = match own {
                Some(own) => writeln!(text, "object {stable} {}", hex::encode(own)),
                None => writeln!(text, "gone {stable}"),
            };
        }
        for Tagged { tag, data } in &self.components {
            let _ = writeln!(text, "component {tag} {}", hex::encode(data));
        }
        [text.as_bytes(), b"\n", state].concat().into()
    }

    /// Also gives the state that follows it.
    pub(super) fn split(image: &Bytes) -> Result<(Self, Bytes), String> {
        let split = || {
            let end =
                memchr::memmem::find(image, b"\n\n").filter(|it| *it <= 2 * objects::MAX_BYTES)?;
            let (mut lines, mut roll) =
                (str::from_utf8(&image[..end]).ok()?.split('\n'), Self::default());
            lines.next().filter(|it| *it == TITLE)?;
            for line in lines {
                let stable = |key: &str| objects::is_well_formed(key).then(|| key.to_owned());
                match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
                    ["object", key, own] => {
                        roll.objects.push((stable(key)?, Some(hex::decode(own).ok()?)))
                    }
                    ["gone", key] => roll.objects.push((stable(key)?, None)),
                    ["component", tag, data] if roll.components.len() < 64 => {
                        roll.components
                            .push(Tagged { tag: tag.parse().ok()?, data: hex::decode(data).ok()? });
                    }
                    _ => return None,
                }
            }
            Some((roll, image.slice(end + 2..)))
        };
        split().ok_or_else(|| "its list of objects is damaged, or in a later format".into())
    }
}
