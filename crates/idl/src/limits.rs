//! Bounds on time, memory and stack, whatever the input. Real IDL stays far below them.

use crate::token::{Position, Result};

/// Of all files, each time that they are included, and of all that macros expand to.
pub(crate) const MAX_TEXT_BYTES: usize = 16 << 20;
/// Those that macros expand to count too. Those that an `#if` leaves out do not.
pub(crate) const MAX_TOKENS: usize = 1_000_000;
pub(crate) const MAX_INCLUDES: usize = 10_000;
/// Of the included files that are found, and then need not be read again.
pub(crate) const MAX_SKIPPED_BYTES: usize = 256 << 20;
/// Of includes, of conditionals, of macros, and of scopes, types and expressions together.
pub(crate) const MAX_DEPTH: usize = 64;
pub(crate) const MAX_MACRO_PARAMETERS: usize = 64;
/// Of a name with its scopes, and of a repository id or its prefix.
pub(crate) const MAX_NAME_BYTES: usize = 512;
pub(crate) const MAX_SYMBOLS: usize = 100_000;
pub(crate) const MAX_TYPES: usize = 100_000;
/// Of one interface.
pub(crate) const MAX_ANCESTORS: usize = 128;

/// Fails if there are more than `most` of `what`.
pub(crate) fn check(count: usize, most: usize, what: &str, at: Position) -> Result<()> {
    if count > most {
        return at.fail(format!("too many {what}: the limit is {most}"));
    }
    Ok(())
}

/// How much the preprocessor has read and made so far.
#[derive(Default)]
pub(crate) struct Budget {
    bytes: usize,
    skipped_bytes: usize,
    tokens: usize,
}

impl Budget {
    pub(crate) fn spend(&mut self, tokens: usize, bytes: usize, at: Position) -> Result<()> {
        self.tokens = self.tokens.saturating_add(tokens);
        self.bytes = self.bytes.saturating_add(bytes);
        check(self.tokens, MAX_TOKENS, "tokens, with includes and macros", at)?;
        check(self.bytes, MAX_TEXT_BYTES, "bytes of text, with includes and macros", at)
    }

    pub(crate) fn skip(&mut self, bytes: usize, at: Position) -> Result<()> {
        self.skipped_bytes = self.skipped_bytes.saturating_add(bytes);
        check(self.skipped_bytes, MAX_SKIPPED_BYTES, "bytes in repeated includes", at)
    }
}
