//! Reads OMG IDL, as of CORBA 3.0, into a [`Schema`].
//!
//! ```text
//! text ── lexer ── preprocessor ── parser ── pruning ── Schema
//! ```
//!
//! IDL declares every name before its use, so the parser needs one pass and no syntax tree: it
//! fills the scopes and the table of types as it goes. Pruning keeps what can be in a message.
//!
//! The aim is to decode messages, and not to judge IDL. What breaks a rule of the language but has
//! only one meaning on the wire is accepted, such as two names that differ only in case.

mod arithmetic;
mod cursor;
mod lexer;
mod limits;
mod literals;
mod parser;
mod preprocessor;
mod pruning;
mod schema;
mod scopes;
mod table;
#[cfg(test)]
mod tests;
mod token;

pub use schema::{Basic, Case, Interface, Member, Name, Operation, Schema, Type, TypeId};

/// A file's name, as errors show it, and its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub name: String,
    pub text: String,
}

/// An `#include` line.
#[derive(Clone, Copy, Debug)]
pub struct Include<'a> {
    pub path: &'a str,
    /// It is written in quotes, and not in angle brackets.
    pub is_quoted: bool,
    /// The [`Source::name`] of the file that has the line.
    pub from: &'a str,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}:{line}: {message}")]
pub struct Error {
    pub file: String,
    pub line: u32,
    pub message: String,
}

/// Compiles `files` in order, as one specification. Each of `defines` is `NAME` or `NAME=VALUE`.
///
/// `find` gives None for a file that does not exist, and an error for one that cannot be read.
/// Sources with the same [`Source::name`] are taken to be the same file.
pub fn compile(
    files: &[Source],
    defines: &[String],
    find: &mut dyn FnMut(Include<'_>) -> Result<Option<Source>, String>,
) -> Result<Schema, Error> {
    let mut file_names = token::FileNames::default();
    preprocessor::preprocess(files, defines, find, &mut file_names)
        .and_then(|unit| parser::parse(unit, &file_names))
        .and_then(|declared| pruning::prune(&declared))
        .map_err(|fault| Error {
            file: file_names.name(fault.at.file).to_owned(),
            line: fault.at.line,
            message: fault.message,
        })
}
