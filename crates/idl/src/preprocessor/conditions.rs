//! `#if` and its kin, which decide what lines of a file count.

use super::macros::Macros;
use crate::{
    arithmetic,
    cursor::Cursor,
    limits::{self, Budget, MAX_DEPTH},
    literals,
    token::{Kind, Position, Result, Token},
};

/// The conditionals that are open in one file, outermost first.
#[derive(Default)]
pub(super) struct Conditions(Vec<Conditional>);

struct Conditional {
    at: Position,
    state: State,
    has_else: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// No branch has been taken yet.
    Seeking,
    Taking,
    /// A branch has been taken, or the whole conditional is left out.
    Done,
}

impl Conditions {
    pub(super) fn is_active(&self) -> bool {
        self.0.last().is_none_or(|innermost| innermost.state == State::Taking)
    }

    /// Returns false, and does nothing, if the directive is of another kind.
    pub(super) fn follow(
        &mut self,
        name: &Token,
        operands: &[Token],
        macros: &mut Macros,
        budget: &mut Budget,
    ) -> Result<bool> {
        let at = name.at;
        let mut test = || {
            let holds = holds(name, operands, macros, budget)?;
            Ok(if holds { State::Taking } else { State::Seeking })
        };
        match (&*name.text, self.0.last_mut()) {
            ("if" | "ifdef" | "ifndef", _) => {
                let state = if self.is_active() { test()? } else { State::Done };
                self.0.push(Conditional { at, state, has_else: false });
                limits::check(self.0.len(), MAX_DEPTH, "nested conditionals", at)?;
            }
            ("elif" | "else" | "endif", None) => {
                return at.fail(format!("`#{}` without `#if`", name.text));
            }
            ("elif" | "else", Some(open)) if open.has_else => {
                return at.fail(format!("`#{}` after `#else`", name.text));
            }
            ("elif" | "else", Some(open)) => {
                open.has_else = name.is("else");
                open.state = if open.state == State::Seeking { test()? } else { State::Done };
            }
            ("endif", _) => drop(self.0.pop()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn finish(self) -> Result<()> {
        self.0.last().map_or(Ok(()), |open| open.at.fail("unterminated `#if`: `#endif` is missing"))
    }
}

fn holds(
    name: &Token,
    operands: &[Token],
    macros: &mut Macros,
    budget: &mut Budget,
) -> Result<bool> {
    let mut cursor = Cursor::new(operands.to_vec(), name.at);
    match &*name.text {
        "else" => return Ok(true),
        "ifdef" => return is_defined(&mut cursor, macros),
        "ifndef" => return Ok(!is_defined(&mut cursor, macros)?),
        _ => {}
    }
    // The operand of `defined` must not be expanded, so it is answered first.
    let mut tokens = Vec::new();
    while !cursor.is_finished() {
        if cursor.eat("defined") {
            let has_parentheses = cursor.eat("(");
            let answer = if is_defined(&mut cursor, macros)? { "1" } else { "0" };
            if has_parentheses {
                cursor.expect(")")?;
            }
            tokens.push(Token::new(Kind::Number, answer, name.at));
        } else {
            tokens.push(cursor.take());
        }
    }
    let mut cursor = Cursor::new(macros.expand(tokens, budget)?, name.at);
    let value = choice(&mut cursor, true)?;
    if cursor.is_finished() { Ok(value != 0) } else { cursor.expected("an operator") }
}

fn is_defined(cursor: &mut Cursor, macros: &Macros) -> Result<bool> {
    if cursor.peek().kind != Kind::Word {
        return cursor.expected("the name of a macro");
    }
    Ok(macros.is_defined(&cursor.take().text))
}

/// A whole expression. Unless its value `matters`, it may divide by zero, as in `N && 8 / N`.
fn choice(cursor: &mut Cursor, matters: bool) -> Result<i128> {
    cursor.descend()?;
    let mut value = binary(cursor, 0, matters)?;
    if cursor.eat("?") {
        let if_true = choice(cursor, matters && value != 0)?;
        cursor.expect(":")?;
        let if_false = choice(cursor, matters && value == 0)?;
        value = if value != 0 { if_true } else { if_false };
    }
    cursor.ascend();
    Ok(value)
}

/// Takes the operators whose precedence is greater than `above`.
fn binary(cursor: &mut Cursor, above: u8, matters: bool) -> Result<i128> {
    let mut left = unary(cursor, matters)?;
    while let Some(precedence) =
        arithmetic::precedence_in_condition(&cursor.peek().text).filter(|&next| next > above)
    {
        let operator = cursor.take();
        let is_decided = operator.is(if left == 0 { "&&" } else { "||" });
        let right = binary(cursor, precedence, matters && !is_decided)?;
        left = match arithmetic::apply(&operator.text, left, right) {
            Err(cause) if matters => return operator.at.fail(cause),
            result => result.unwrap_or(0),
        };
    }
    Ok(left)
}

fn unary(cursor: &mut Cursor, matters: bool) -> Result<i128> {
    match cursor.peek().kind {
        Kind::Number => return literals::integer(&cursor.take()),
        Kind::Character => return literals::character(&cursor.take()).map(i128::from),
        // A name that is no macro is 0, but for the `true` of C++.
        Kind::Word => return Ok(cursor.take().is("true").into()),
        _ => {}
    }
    if cursor.eat("(") {
        let value = choice(cursor, matters)?;
        return cursor.expect(")").map(|()| value);
    }
    let operator: fn(i128) -> i128 = match &*cursor.peek().text {
        "!" => |value| (value == 0).into(),
        "~" => |value| !value,
        "-" => |value| -value,
        "+" => |value| value,
        _ => return cursor.expected("a value"),
    };
    cursor.take();
    cursor.descend()?;
    let value = unary(cursor, matters)?;
    cursor.ascend();
    Ok(operator(value))
}
