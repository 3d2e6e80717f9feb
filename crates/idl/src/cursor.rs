//! Steps through tokens, and reads the small things that directives and declarations both have.

use std::{fmt, rc::Rc};

use crate::{
    limits::{self, MAX_DEPTH, MAX_NAME_BYTES},
    literals,
    token::{Kind, Position, Result, Token, spell},
};

/// Only the oldest keywords. IDL from before CORBA 2.3 uses the later ones, such as `factory` and
/// `home`, as names, so those count as keywords only where they start a construct.
const RESERVED: &str = "any attribute boolean case char const context default double enum \
    exception FALSE float in inout interface long module octet oneway out raises readonly \
    sequence short string struct switch TRUE typedef union unsigned void";

/// Without the underscore that escapes it.
#[derive(Clone)]
pub(crate) struct Identifier {
    pub(crate) text: Rc<str>,
    pub(crate) at: Position,
}

pub(crate) struct ScopedName {
    /// It starts with `::`.
    pub(crate) is_absolute: bool,
    pub(crate) parts: Vec<Rc<str>>,
    pub(crate) at: Position,
}

impl fmt::Display for ScopedName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", if self.is_absolute { "::" } else { "" }, self.parts.join("::"))
    }
}

pub(crate) struct Cursor {
    tokens: Vec<Token>,
    index: usize,
    /// What is seen after the last token.
    end: Token,
    depth: usize,
}

impl Cursor {
    pub(crate) fn new(tokens: Vec<Token>, end: Position) -> Self {
        Self { tokens, index: 0, end: Token::new(Kind::End, "", end), depth: 0 }
    }

    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// The text from an earlier [`Self::index`] up to the next token.
    pub(crate) fn since(&self, index: usize) -> String {
        spell(self.tokens.get(index..self.index).unwrap_or_default())
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.index >= self.tokens.len()
    }

    pub(crate) fn peek(&self) -> &Token {
        self.ahead(0)
    }

    pub(crate) fn ahead(&self, distance: usize) -> &Token {
        self.tokens.get(self.index + distance).unwrap_or(&self.end)
    }

    pub(crate) fn at(&self) -> Position {
        self.peek().at
    }

    pub(crate) fn take(&mut self) -> Token {
        let token = self.peek().clone();
        self.index += 1;
        token
    }

    /// Takes the next token if it is `text`.
    pub(crate) fn eat(&mut self, text: &str) -> bool {
        let is_next = self.peek().is(text);
        self.index += usize::from(is_next);
        is_next
    }

    pub(crate) fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) { Ok(()) } else { self.expected(&format!("`{text}`")) }
    }

    pub(crate) fn expected<T>(&self, what: &str) -> Result<T> {
        self.at().fail(format!("expected {what}, but found {}", self.peek().describe()))
    }

    /// Takes a `>`, which may be the first half of a `>>`.
    pub(crate) fn close_angle(&mut self) -> Result<()> {
        match self.tokens.get_mut(self.index) {
            Some(token) if token.is(">>") => token.text = ">".into(),
            _ => self.expect(">")?,
        }
        Ok(())
    }

    /// Comes before each recursion, and [`Self::ascend`] after it.
    pub(crate) fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        limits::check(self.depth, MAX_DEPTH, "levels of nesting", self.at())
    }

    pub(crate) fn ascend(&mut self) {
        self.depth -= 1;
    }

    pub(crate) fn is_at_identifier(&self) -> bool {
        let token = self.peek();
        token.kind == Kind::Word && !RESERVED.split(' ').any(|word| token.is(word))
    }

    pub(crate) fn is_at_scoped_name(&self) -> bool {
        self.is_at_identifier() || self.peek().is("::")
    }

    pub(crate) fn identifier(&mut self) -> Result<Identifier> {
        if self.peek().kind != Kind::Word || self.peek().is("_") {
            return self.expected("a name");
        }
        let is_keyword = !self.is_at_identifier();
        let Token { text, at, .. } = self.take();
        if is_keyword {
            return at.fail(format!("`{text}` is a keyword: write `_{text}` to use it as a name"));
        }
        limits::check(text.len(), MAX_NAME_BYTES, "bytes in a name", at)?;
        Ok(Identifier { text: text.strip_prefix('_').map_or_else(|| text.clone(), Rc::from), at })
    }

    pub(crate) fn scoped_name(&mut self) -> Result<ScopedName> {
        let at = self.at();
        let is_absolute = self.eat("::");
        let mut parts = vec![self.identifier()?.text];
        while self.eat("::") {
            parts.push(self.identifier()?.text);
            limits::check(parts.len(), MAX_DEPTH, "parts in a name", at)?;
        }
        Ok(ScopedName { is_absolute, parts, at })
    }

    /// Adjacent literals are joined.
    pub(crate) fn string(&mut self) -> Result<String> {
        if self.peek().kind != Kind::String {
            return self.expected("a string in quotes");
        }
        let mut text = String::new();
        while self.peek().kind == Kind::String {
            text += &literals::string(&self.take())?;
        }
        Ok(text)
    }

    /// A repository id, or a prefix for some.
    pub(crate) fn id_string(&mut self) -> Result<String> {
        let at = self.at();
        let text = self.string()?;
        limits::check(text.len(), MAX_NAME_BYTES, "bytes in a repository id", at)?;
        Ok(text)
    }

    /// Skips up to the first `stop` that is outside all brackets, and leaves it.
    pub(crate) fn skip_to(&mut self, stop: &str) -> Result<()> {
        let mut open = 0_usize;
        while open > 0 || !self.peek().is(stop) {
            match (self.peek().kind, &*self.peek().text) {
                (_, "(" | "{") => open += 1,
                (_, ")" | "}") if open > 0 => open -= 1,
                (_, ")" | "}") | (Kind::End | Kind::Unterminated, _) => {
                    return self.expected(&format!("`{stop}`"));
                }
                _ => {}
            }
            self.index += 1;
        }
        Ok(())
    }
}
