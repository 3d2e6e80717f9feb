//! Results go to standard output and all else to standard error. Unlike `println!`, nothing here
//! panics when the reader has gone.

use std::{
    fmt::Display,
    io::{self, Write},
};

use serde::Serialize;

use super::Failure;

/// Prints exactly these bytes.
pub(crate) fn bytes(bytes: &[u8]) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        // As in `quorate kv list | head`: the reader has all that it wants.
        io::ErrorKind::BrokenPipe => Failure::silent(0),
        _ => Failure::new(format!("cannot write to standard output: {error}")),
    })
}

/// Prints a result and a newline.
pub(crate) fn line(text: impl Display) -> Result<(), Failure> {
    bytes(format!("{text}\n").as_bytes())
}

/// Prints a result as one line of JSON.
pub(crate) fn json(value: &impl Serialize) -> Result<(), Failure> {
    line(serde_json::to_string(value).map_err(Failure::new)?)
}

/// Prints a result in the form that `--json` chose.
pub(crate) fn report(
    as_json: bool,
    value: &impl Serialize,
    text: impl Display,
) -> Result<(), Failure> {
    if as_json { json(value) } else { line(text) }
}

/// Tells the user something that is not a result. It may quote keys, so it is made harmless.
pub(crate) fn note(text: impl Display) {
    drop(writeln!(io::stderr(), "{}", harmless(&text.to_string())));
}

/// Someone else's text, which keeps its lines and tabs but cannot drive a terminal.
pub(crate) fn harmless(text: &str) -> String {
    escape(text, |c| is_active(c) && !matches!(c, '\n' | '\t'))
}

/// Someone else's bytes as one line that cannot drive a terminal, and that no others share.
pub(crate) fn printable(bytes: impl AsRef<[u8]>) -> String {
    let text = |text| escape(text, |c| is_active(c) || c == '\\');
    let chunks = bytes.as_ref().utf8_chunks();
    chunks
        .map(|chunk| format!("{}{}", text(chunk.valid()), chunk.invalid().escape_ascii()))
        .collect()
}

/// Controls, and the characters that break a line or change its direction.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, needs_escape: fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_escape(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_stays_readable_and_cannot_drive_a_terminal() {
        assert_eq!(super::printable("é \"日本\""), "é \"日本\"");
        let hostile = [b"\x1b[2J\t\n\\\xff", "\u{9b}\u{202e}".as_bytes()].concat();
        assert_eq!(super::printable(hostile), r"\u{1b}[2J\t\n\\\xff\u{9b}\u{202e}");
    }
}
