//! Tokens, and the places in the source that they and errors come from.

use std::rc::Rc;

pub(crate) type Result<T> = std::result::Result<T, Fault>;

/// An [`Error`](crate::Error) whose file is still a number.
pub(crate) struct Fault {
    pub(crate) at: Position,
    pub(crate) message: String,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Position {
    /// From [`FileNames::add`].
    pub(crate) file: u32,
    pub(crate) line: u32,
}

impl Position {
    pub(crate) fn fault(self, message: impl Into<String>) -> Fault {
        Fault { at: self, message: message.into() }
    }

    pub(crate) fn fail<T>(self, message: impl Into<String>) -> Result<T> {
        Err(self.fault(message))
    }
}

#[derive(Default)]
pub(crate) struct FileNames(Vec<String>);

impl FileNames {
    pub(crate) fn add(&mut self, name: &str) -> u32 {
        self.0.push(name.to_owned());
        (self.0.len() - 1) as u32
    }

    pub(crate) fn name(&self, file: u32) -> &str {
        self.0.get(file as usize).map_or("", String::as_str)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// An identifier or a keyword.
    Word,
    Number,
    Character,
    String,
    /// A quote that its line does not close. That is no error where an `#if` leaves it out.
    Unterminated,
    /// The `<path>` or `"path"` of an `#include`, in which a backslash escapes nothing.
    Path,
    /// An operator, or any other character.
    Mark,
    /// Of a directive, or of a file that was named to the compiler.
    End,
}

#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) kind: Kind,
    /// As it is written, with any quotes.
    pub(crate) text: Rc<str>,
    pub(crate) at: Position,
    pub(crate) follows_space: bool,
    /// It names a macro inside that macro's own expansion, and so is never expanded.
    pub(crate) is_final: bool,
}

impl Token {
    pub(crate) fn new(kind: Kind, text: &str, at: Position) -> Self {
        Self { kind, text: text.into(), at, follows_space: false, is_final: false }
    }

    pub(crate) fn is(&self, text: &str) -> bool {
        *self.text == *text
    }

    /// For an error message.
    pub(crate) fn describe(&self) -> String {
        let start: String = self.text.chars().take(40).collect();
        match self.kind {
            Kind::End => "nothing more".to_owned(),
            Kind::Unterminated => format!("an unterminated literal, `{start}`"),
            _ => format!("`{start}`"),
        }
    }
}

/// The tokens as text again.
pub(crate) fn spell(tokens: &[Token]) -> String {
    let mut text = String::new();
    for token in tokens {
        if token.follows_space && !text.is_empty() {
            text.push(' ');
        }
        text.push_str(&token.text);
    }
    text
}
