//! Turns files into one run of tokens, as the preprocessor of C would.
//!
//! Repository ids depend on pragmas and on where files start and end. Those are handed to the
//! parser as [`Event`]s beside the tokens, so that the grammar need not allow for them everywhere.

mod conditions;
mod macros;
mod pragmas;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use conditions::Conditions;
use macros::Macros;
pub(crate) use pragmas::Event;

use crate::{
    Include, Source,
    lexer::Lexer,
    limits::{self, Budget, MAX_DEPTH, MAX_INCLUDES},
    token::{FileNames, Kind, Position, Result, Token, spell},
};

/// The [`Position::file`] of what is predeclared, which is read first.
pub(crate) const PREDECLARED_FILE: u32 = 0;
/// They come with an ORB. If they are not found, what is predeclared stands in for them.
const OPTIONAL_FILES: [&str; 4] = ["orb.idl", "corbaidl.idl", "ir.idl", "boxes.idl"];

type Find<'a> = dyn FnMut(Include<'_>) -> std::result::Result<Option<Source>, String> + 'a;

#[derive(Default)]
pub(crate) struct Unit {
    pub(crate) tokens: Vec<Token>,
    /// Each with the index of the token that follows it.
    pub(crate) events: VecDeque<(usize, Event)>,
}

pub(crate) fn preprocess(
    files: &[Source],
    defines: &[String],
    find: &mut Find<'_>,
    file_names: &mut FileNames,
) -> Result<Unit> {
    let mut preprocessor = Preprocessor {
        find,
        file_names,
        unit: Unit::default(),
        macros: Macros::default(),
        budget: Budget::default(),
        first_read_in: BTreeMap::new(),
        once_only: BTreeSet::new(),
        roots: 0,
        includes: 0,
        open_braces: 0,
    };
    let text = include_str!("predeclared.idl").to_owned();
    preprocessor.read_root(&Source { name: "<predeclared>".to_owned(), text })?;
    for define in defines {
        preprocessor.define(define)?;
    }
    for file in files {
        preprocessor.read_root(file)?;
    }
    Ok(preprocessor.unit)
}

struct Preprocessor<'a, 'f> {
    find: &'a mut Find<'f>,
    file_names: &'a mut FileNames,
    unit: Unit,
    macros: Macros,
    budget: Budget,
    /// For each file that has been read outside all braces, the number of the root that led to it.
    first_read_in: BTreeMap<String, usize>,
    once_only: BTreeSet<String>,
    /// A *root* is a file that was named to the compiler.
    roots: usize,
    includes: usize,
    open_braces: usize,
}

impl Preprocessor<'_, '_> {
    fn define(&mut self, define: &str) -> Result<()> {
        let at = Position { file: self.file_names.add("<defines>"), line: 1 };
        self.budget.spend(1, define.len(), at)?;
        let (name, value) = define.split_once('=').unwrap_or((define, "1"));
        let tokens = Lexer::new(&format!("{name} {value}"), at.file).next_line()?;
        self.budget.spend(tokens.len(), 0, at)?;
        self.macros.define(&tokens, at)
    }

    fn read_root(&mut self, source: &Source) -> Result<()> {
        self.roots += 1;
        self.open_braces = 0;
        if !self.is_redundant(source) {
            let end = self.read(source, 0)?;
            self.unit.tokens.push(Token::new(Kind::End, "", end));
        }
        Ok(())
    }

    /// Other compilers take one root at a time, so a file that two roots share needs no guard.
    fn is_redundant(&self, source: &Source) -> bool {
        let first = self.first_read_in.get(&source.name);
        self.once_only.contains(&source.name)
            || (self.open_braces == 0 && first.is_some_and(|&root| root < self.roots))
    }

    /// Returns where the file ends.
    fn read(&mut self, source: &Source, depth: usize) -> Result<Position> {
        let start = Position { file: self.file_names.add(&source.name), line: 1 };
        self.budget.spend(1, source.name.len() + source.text.len(), start)?;
        if self.open_braces == 0 {
            self.first_read_in.entry(source.name.clone()).or_insert(self.roots);
        }
        self.announce(Event::EnterFile);
        let mut lexer = Lexer::new(&source.text, start.file);
        let mut conditions = Conditions::default();
        // A macro's arguments may span lines, so all lines between two directives expand together.
        let mut unexpanded = Vec::new();
        loop {
            let line = lexer.next_line()?;
            let Some(first) = line.first() else { break };
            if conditions.is_active() {
                self.budget.spend(line.len(), 0, first.at)?;
            }
            if !first.is("#") {
                if conditions.is_active() {
                    unexpanded.extend(line);
                }
            } else if let [_, name, operands @ ..] = &line[..] {
                self.emit(std::mem::take(&mut unexpanded))?;
                let is_conditional =
                    conditions.follow(name, operands, &mut self.macros, &mut self.budget)?;
                if !is_conditional && conditions.is_active() {
                    self.directive(name, operands, source, depth)?;
                }
            }
        }
        conditions.finish()?;
        self.emit(unexpanded)?;
        self.announce(Event::LeaveFile);
        Ok(lexer.position())
    }

    fn emit(&mut self, unexpanded: Vec<Token>) -> Result<()> {
        for token in self.macros.expand(unexpanded, &mut self.budget)? {
            self.open_braces += usize::from(token.is("{"));
            self.open_braces = self.open_braces.saturating_sub(token.is("}").into());
            self.unit.tokens.push(token);
        }
        Ok(())
    }

    fn announce(&mut self, event: Event) {
        self.unit.events.push_back((self.unit.tokens.len(), event));
    }

    fn directive(
        &mut self,
        name: &Token,
        operands: &[Token],
        source: &Source,
        depth: usize,
    ) -> Result<()> {
        match (&*name.text, operands) {
            ("include", _) => self.include(operands, source, depth + 1, name.at)?,
            ("define", _) => self.macros.define(operands, name.at)?,
            ("undef", [undefined, ..]) => self.macros.undefine(&undefined.text),
            ("undef", []) => return name.at.fail("`#undef` needs the name of a macro"),
            ("error", _) => return name.at.fail(format!("#error {}", spell(operands))),
            ("pragma", [pragma, ..]) if pragma.is("once") => {
                self.once_only.insert(source.name.clone());
            }
            ("pragma", [pragma, operands @ ..]) => {
                let event = pragmas::read(pragma, operands, &mut self.macros, &mut self.budget)?;
                event.into_iter().for_each(|event| self.announce(event));
            }
            // Errors give the lines of the text that was read, whatever `#line` or `# 12` claims.
            ("pragma" | "warning" | "ident" | "line", _) => {}
            _ if name.kind == Kind::Number => {}
            _ => return name.at.fail(format!("unknown directive {}", name.describe())),
        }
        Ok(())
    }

    fn include(
        &mut self,
        operands: &[Token],
        from: &Source,
        depth: usize,
        at: Position,
    ) -> Result<()> {
        let written = match operands {
            [path, ..] if path.kind == Kind::Path => path.text.to_string(),
            _ => spell(&self.macros.expand(operands.to_vec(), &mut self.budget)?),
        };
        let between = |open, close| written.strip_prefix(open)?.strip_suffix(close);
        let Some(path) = between('"', '"').or_else(|| between('<', '>')) else {
            return at.fail("`#include` needs a file, as \"name.idl\" or <name.idl>");
        };
        self.includes += 1;
        limits::check(self.includes, MAX_INCLUDES, "includes", at)?;
        limits::check(depth, MAX_DEPTH, "nested includes (is an include guard missing?)", at)?;
        let is_optional =
            path.rsplit('/').next().is_some_and(|name| OPTIONAL_FILES.contains(&name));
        match (self.find)(Include { path, is_quoted: written.starts_with('"'), from: &from.name }) {
            Ok(Some(source)) if self.is_redundant(&source) => {
                self.budget.skip(source.text.len(), at)
            }
            Ok(Some(source)) => self.read(&source, depth).map(drop),
            Ok(None) if is_optional => Ok(()),
            Ok(None) => at.fail(format!(
                "cannot find the included file `{path}`: add its directory to the include path"
            )),
            Err(cause) => at.fail(format!("cannot read the included file `{path}`: {cause}")),
        }
    }
}
