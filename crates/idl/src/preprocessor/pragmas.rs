//! The pragmas that change repository ids. All others belong to some ORB, and are ignored.

use super::macros::Macros;
use crate::{
    cursor::{Cursor, ScopedName},
    limits::Budget,
    token::{Result, Token},
};

pub(crate) enum Event {
    EnterFile,
    LeaveFile,
    Prefix(String),
    Id(ScopedName, String),
    /// Major and minor.
    Version(ScopedName, (u16, u16)),
}

pub(super) fn read(
    pragma: &Token,
    operands: &[Token],
    macros: &mut Macros,
    budget: &mut Budget,
) -> Result<Option<Event>> {
    if !matches!(&*pragma.text, "prefix" | "ID" | "version") {
        return Ok(None);
    }
    let mut cursor = Cursor::new(macros.expand(operands.to_vec(), budget)?, pragma.at);
    Ok(Some(match &*pragma.text {
        "prefix" => Event::Prefix(cursor.id_string()?),
        "ID" => Event::Id(cursor.scoped_name()?, cursor.id_string()?),
        _ => Event::Version(cursor.scoped_name()?, version(&cursor)?),
    }))
}

fn version(cursor: &Cursor) -> Result<(u16, u16)> {
    let parts = cursor.peek().text.split_once('.');
    match parts.map(|(major, minor)| (major.parse(), minor.parse())) {
        Some((Ok(major), Ok(minor))) => Ok((major, minor)),
        _ => cursor.expected("a version such as 1.2"),
    }
}
