//! `#define`, with or without parameters, and expansion.
//!
//! A macro's body is put back in front of the input and read again, since it may use other macros.
//! A marker behind the body tells when it has been read. Until then the macro is not expanded
//! again, which is what ends `#define A A`.

use std::{collections::BTreeMap, rc::Rc};

use crate::{
    lexer::Lexer,
    limits::{self, Budget, MAX_DEPTH, MAX_MACRO_PARAMETERS},
    token::{Kind, Position, Result, Token, spell},
};

#[derive(Default)]
pub(super) struct Macros {
    defined: BTreeMap<Rc<str>, Rc<Macro>>,
    /// Those whose bodies are being read, outermost first.
    expanding: Vec<Rc<str>>,
    /// Of calls within arguments.
    depth: usize,
}

struct Macro {
    parameters: Parameters,
    body: Vec<Token>,
}

enum Parameters {
    None,
    Named(Vec<Rc<str>>),
    /// Variadic or malformed. Headers that are shared with C have such macros, and do not use them.
    Unsupported,
}

/// The input is a stack of these, with the next on top.
enum Pending {
    Token(Token),
    EndOfBody,
}

impl Macros {
    pub(super) fn is_defined(&self, name: &str) -> bool {
        self.defined.contains_key(name)
    }

    pub(super) fn undefine(&mut self, name: &str) {
        self.defined.remove(name);
    }

    pub(super) fn define(&mut self, operands: &[Token], at: Position) -> Result<()> {
        let Some((name, rest)) = operands.split_first().filter(|(name, _)| name.kind == Kind::Word)
        else {
            return at.fail("a macro needs a name");
        };
        let (parameters, body) = match rest {
            [open, rest @ ..] if open.is("(") && !open.follows_space => {
                match rest.iter().position(|token| token.is(")")) {
                    Some(close) => (parameters(&rest[..close]), &rest[close + 1..]),
                    None => (Parameters::Unsupported, rest),
                }
            }
            _ => (Parameters::None, rest),
        };
        self.defined.insert(name.text.clone(), Rc::new(Macro { parameters, body: body.to_vec() }));
        Ok(())
    }

    pub(super) fn expand(&mut self, tokens: Vec<Token>, budget: &mut Budget) -> Result<Vec<Token>> {
        let mut input: Vec<_> = tokens.into_iter().rev().map(Pending::Token).collect();
        let mut output = Vec::new();
        while let Some(mut token) = self.next(&mut input) {
            let Some(called) = self.defined.get(&token.text).cloned() else {
                output.push(token);
                continue;
            };
            token.is_final |= self.expanding.contains(&token.text);
            let body = match &called.parameters {
                _ if token.is_final => None,
                Parameters::None => {
                    Some(self.substitute(&called.body, &[], &[], token.at, budget)?)
                }
                _ if !opens_arguments(&input) => None,
                Parameters::Named(names) => {
                    let arguments = self.arguments(&mut input, &token, names.len(), budget)?;
                    Some(self.substitute(&called.body, names, &arguments, token.at, budget)?)
                }
                Parameters::Unsupported => {
                    return token.at.fail(format!(
                        "the macro {} is not supported: its parameters must be at most \
                         {MAX_MACRO_PARAMETERS} plain names",
                        token.describe()
                    ));
                }
            };
            let Some(body) = body else {
                output.push(token);
                continue;
            };
            self.expanding.push(token.text);
            limits::check(self.expanding.len(), MAX_DEPTH, "nested macros", token.at)?;
            input.push(Pending::EndOfBody);
            input.extend(body.into_iter().rev().map(Pending::Token));
        }
        Ok(output)
    }

    fn next(&mut self, input: &mut Vec<Pending>) -> Option<Token> {
        loop {
            match input.pop()? {
                Pending::Token(token) => return Some(token),
                Pending::EndOfBody => drop(self.expanding.pop()),
            }
        }
    }

    /// Takes a call's parentheses, and all between them.
    fn arguments(
        &mut self,
        input: &mut Vec<Pending>,
        name: &Token,
        wanted: usize,
        budget: &mut Budget,
    ) -> Result<Vec<Vec<Token>>> {
        self.next(input);
        let (mut arguments, mut argument, mut open) = (Vec::new(), Vec::new(), 0_usize);
        loop {
            let Some(token) = self.next(input) else {
                return name.at.fail(format!("the call of {} has no `)`", name.describe()));
            };
            budget.spend(1, token.text.len(), name.at)?;
            match &*token.text {
                ")" if open == 0 => break,
                "," if open == 0 => arguments.push(std::mem::take(&mut argument)),
                text => {
                    open = open + usize::from(text == "(") - usize::from(text == ")");
                    argument.push(token);
                }
            }
        }
        if wanted > 0 || !argument.is_empty() {
            arguments.push(argument);
        }
        if arguments.len() != wanted {
            let (described, given) = (name.describe(), arguments.len());
            return name.at.fail(format!("{described} takes {wanted} arguments, not {given}"));
        }
        Ok(arguments)
    }

    /// The body, placed `at` the call, with its arguments put in, and `#` and `##` applied.
    fn substitute(
        &mut self,
        body: &[Token],
        names: &[Rc<str>],
        arguments: &[Vec<Token>],
        at: Position,
        budget: &mut Budget,
    ) -> Result<Vec<Token>> {
        let argument_for =
            |token: &Token| arguments.get(names.iter().position(|name| *name == token.text)?);
        let mut output: Vec<Token> = Vec::new();
        let mut rest = body.iter().peekable();
        // Where the left side of a `##` starts in the output. It may be an empty argument.
        let mut pasting_from = None;
        while let Some(token) = rest.next() {
            let quoted = rest.peek().filter(|_| token.is("#")).and_then(|next| argument_for(next));
            if quoted.is_some() {
                rest.next();
            }
            let precedes_paste = rest.next_if(|next| next.is("##")).is_some();
            let mut piece = match (quoted, argument_for(token)) {
                (Some(argument), _) => vec![quote(argument, at)],
                (_, Some(argument)) if precedes_paste || pasting_from.is_some() => argument.clone(),
                (_, Some(argument)) => self.expand_argument(argument, at, budget)?,
                (None, None) => vec![Token { at, ..token.clone() }],
            };
            budget.spend(piece.len().max(1), token.text.len() + bytes(&piece), at)?;
            let start = pasting_from.unwrap_or(output.len());
            if let (Some(right), Some(left)) = (piece.first(), output[start..].last_mut()) {
                budget.spend(0, left.text.len(), at)?;
                *left = paste(left, right, at)?;
                piece.remove(0);
            }
            output.extend(piece);
            pasting_from = precedes_paste.then_some(start);
        }
        Ok(output)
    }

    fn expand_argument(
        &mut self,
        argument: &[Token],
        at: Position,
        budget: &mut Budget,
    ) -> Result<Vec<Token>> {
        // It may expand to nothing, and still takes time.
        budget.spend(argument.len(), bytes(argument), at)?;
        self.depth += 1;
        limits::check(self.depth, MAX_DEPTH, "nested macros", at)?;
        let expanded = self.expand(argument.to_vec(), budget)?;
        self.depth -= 1;
        Ok(expanded)
    }
}

fn bytes(tokens: &[Token]) -> usize {
    tokens.iter().map(|token| token.text.len()).sum()
}

fn parameters(list: &[Token]) -> Parameters {
    let names: Vec<_> = list.iter().step_by(2).collect();
    let is_plain = names.len() <= MAX_MACRO_PARAMETERS
        && names.iter().all(|name| name.kind == Kind::Word)
        && list.iter().skip(1).step_by(2).all(|separator| separator.is(","));
    if is_plain {
        Parameters::Named(names.iter().map(|name| name.text.clone()).collect())
    } else {
        Parameters::Unsupported
    }
}

fn opens_arguments(input: &[Pending]) -> bool {
    let next = input.iter().rfind(|pending| matches!(pending, Pending::Token(_)));
    matches!(next, Some(Pending::Token(token)) if token.is("("))
}

fn quote(argument: &[Token], at: Position) -> Token {
    let escaped = spell(argument).replace('\\', "\\\\").replace('"', "\\\"");
    Token::new(Kind::String, &format!("\"{escaped}\""), at)
}

fn paste(left: &Token, right: &Token, at: Position) -> Result<Token> {
    let text = format!("{}{}", left.text, right.text);
    match Lexer::new(&text, at.file).next_line().as_deref() {
        Ok([token]) => Ok(Token { at, follows_space: left.follows_space, ..token.clone() }),
        _ => at.fail(format!("`##` cannot join {} and {}", left.describe(), right.describe())),
    }
}
