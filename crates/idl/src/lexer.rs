//! Cuts a file into lines of tokens, without comments.
//!
//! It knows no keywords and judges no literal, since a line that an `#if` leaves out may hold
//! anything.

use crate::{
    limits::{self, MAX_TOKENS},
    token::{Kind, Position, Result, Token},
};

const DOUBLE_MARKS: [&str; 10] = ["::", "<<", ">>", "<=", ">=", "==", "!=", "&&", "||", "##"];
/// Some old editors end a file with it.
const CONTROL_Z: u8 = 0x1a;

pub(crate) struct Lexer {
    /// With continued lines joined, and every other line ended by `\n`.
    text: String,
    /// Where in `text` each line of the real file starts.
    line_starts: Vec<u32>,
    offset: usize,
    file: u32,
}

impl Lexer {
    pub(crate) fn new(source: &str, file: u32) -> Self {
        let source = source.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let mut text = String::with_capacity(source.len() + 1);
        let mut line_starts = Vec::new();
        for line in source.split_terminator(['\n', '\r']) {
            line_starts.push(text.len() as u32);
            match line.trim_end().strip_suffix('\\') {
                Some(continued) => text.push_str(continued),
                None => text.extend([line, "\n"]),
            }
        }
        Self { text, line_starts, offset: 0, file }
    }

    pub(crate) fn position(&self) -> Position {
        let line = self.line_starts.partition_point(|&start| start as usize <= self.offset);
        Position { file: self.file, line: line.max(1) as u32 }
    }

    /// The next line that has tokens. It is empty at the end of the file.
    pub(crate) fn next_line(&mut self) -> Result<Vec<Token>> {
        let mut tokens: Vec<Token> = Vec::new();
        loop {
            let start = self.offset;
            self.skip_space()?;
            let rest = &self.text[self.offset..];
            if rest.is_empty() || (rest.starts_with('\n') && !tokens.is_empty()) {
                return Ok(tokens);
            }
            if rest.starts_with('\n') {
                self.offset += 1;
                continue;
            }
            let wants_path = matches!(&tokens[..], [a, b] if a.is("#") && b.is("include"));
            let (kind, length) = measure(rest, wants_path);
            let mut token = Token::new(kind, &rest[..length], self.position());
            token.follows_space = self.offset > start;
            limits::check(tokens.len(), MAX_TOKENS, "tokens", token.at)?;
            tokens.push(token);
            self.offset += length;
        }
    }

    fn skip_space(&mut self) -> Result<()> {
        loop {
            let rest = &self.text[self.offset..];
            self.offset += match rest.as_bytes() {
                [b' ' | b'\t' | 0x0b | 0x0c | CONTROL_Z, ..] => 1,
                [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
                [b'/', b'*', ..] => match rest[2..].find("*/") {
                    Some(length) => length + 4,
                    None => return self.position().fail("unterminated comment: `*/` is missing"),
                },
                _ => return Ok(()),
            };
        }
    }
}

/// The kind and length of the token that `text` starts with.
fn measure(text: &str, wants_path: bool) -> (Kind, usize) {
    let bytes = text.as_bytes();
    match bytes {
        [open @ (b'<' | b'"'), rest @ ..] if wants_path => {
            let close = if *open == b'<' { b'>' } else { b'"' };
            match rest.iter().position(|&byte| byte == close || byte == b'\n') {
                Some(length) if rest[length] == close => (Kind::Path, length + 2),
                _ => (Kind::Mark, 1),
            }
        }
        [b'"' | b'\'', ..] => measure_quoted(bytes, 0),
        [b'L', b'"' | b'\'', ..] => measure_quoted(bytes, 1),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, measure_number(bytes)),
        [first, ..] if is_in_word(*first) => {
            (Kind::Word, bytes.iter().take_while(|&&byte| is_in_word(byte)).count())
        }
        _ if DOUBLE_MARKS.iter().any(|mark| text.starts_with(mark)) => (Kind::Mark, 2),
        _ => (Kind::Mark, text.chars().next().map_or(0, char::len_utf8)),
    }
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn measure_quoted(bytes: &[u8], opening: usize) -> (Kind, usize) {
    let quote = bytes[opening];
    let mut is_escaped = false;
    for (index, &byte) in bytes.iter().enumerate().skip(opening + 1) {
        if byte == b'\n' {
            return (Kind::Unterminated, index);
        }
        if byte == quote && !is_escaped {
            return (if quote == b'"' { Kind::String } else { Kind::Character }, index + 1);
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    (Kind::Unterminated, bytes.len())
}

fn measure_number(bytes: &[u8]) -> usize {
    // `1e+2` is one number, and `0x1e+2` is a sum.
    let is_hexadecimal = matches!(bytes, [b'0', b'x' | b'X', ..]);
    let continues = |pair: &&[u8]| match pair {
        [b'e' | b'E', b'+' | b'-'] => !is_hexadecimal,
        _ => is_in_word(pair[1]) || pair[1] == b'.',
    };
    1 + bytes.windows(2).take_while(continues).count()
}
