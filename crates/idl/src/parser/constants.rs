//! Constants and their expressions, which give bounds, lengths and the labels of unions.

use std::ops::RangeInclusive;

use super::Parser;
use crate::{
    Basic, Type, TypeId, arithmetic, literals,
    scopes::{Meaning, Value},
    token::{Kind, Result, Token},
};

/// What an expression's meaning depends on.
#[derive(Clone, Copy)]
struct Context {
    /// The greatest value of the wanted type, if that is unsigned. `~0` is this, or else -1.
    all_ones: Option<i128>,
    /// It is directly between `<` and `>`, so a `>>` may be the end.
    is_in_angles: bool,
}

pub(super) fn integer_range(of: &Type) -> Option<RangeInclusive<i128>> {
    Some(match of {
        Type::Basic(Basic::Octet) => 0..=u8::MAX.into(),
        Type::Basic(Basic::Short) => i16::MIN.into()..=i16::MAX.into(),
        Type::Basic(Basic::UnsignedShort) => 0..=u16::MAX.into(),
        Type::Basic(Basic::Long) => i32::MIN.into()..=i32::MAX.into(),
        Type::Basic(Basic::UnsignedLong) => 0..=u32::MAX.into(),
        Type::Basic(Basic::LongLong) => i64::MIN.into()..=i64::MAX.into(),
        Type::Basic(Basic::UnsignedLongLong) => 0..=u64::MAX.into(),
        _ => return None,
    })
}

impl Parser<'_> {
    pub(super) fn constant(&mut self) -> Result<()> {
        self.cursor.take();
        // A constant's `fixed` has no digits or scale of its own.
        let of = if !self.cursor.ahead(1).is("<") && self.cursor.eat("fixed") {
            self.table.anonymous(Type::Fixed { digits: 0, scale: 0 }, self.cursor.at())?
        } else {
            self.any_type()?
        };
        let name = self.cursor.identifier()?;
        self.cursor.expect("=")?;
        let value = self.value_of(of)?;
        let symbol = self.declare(&name)?;
        self.scopes[symbol].meaning = Meaning::Constant(value);
        Ok(())
    }

    /// An expression that must be of the type.
    pub(super) fn value_of(&mut self, of: TypeId) -> Result<Value> {
        let at = self.cursor.at();
        let range = integer_range(self.table.actual(of));
        let all_ones = range.as_ref().filter(|range| *range.start() == 0).map(|range| *range.end());
        let value = self.expression(0, Context { all_ones, is_in_angles: false })?;
        if let Some(range) = range {
            return match value {
                Value::Integer(integer) if range.contains(&integer) => Ok(value),
                Value::Integer(integer) => at.fail(format!(
                    "{integer} is out of range: its type holds {} to {}",
                    range.start(),
                    range.end()
                )),
                _ => at.fail("the value must be an integer"),
            };
        }
        let (fits, wanted) = match self.table.actual(of) {
            Type::Basic(Basic::Float | Basic::Double | Basic::LongDouble) | Type::Fixed { .. } => {
                return if is_number(value) {
                    Ok(Value::Real)
                } else {
                    at.fail("expected a number")
                };
            }
            Type::Basic(Basic::Boolean) => (matches!(value, Value::Boolean(_)), "TRUE or FALSE"),
            Type::Basic(Basic::Char) => {
                (matches!(value, Value::Character(..=0xff)), "a character of 8 bits")
            }
            Type::Basic(Basic::WideChar) => (matches!(value, Value::Character(_)), "a character"),
            Type::String { .. } | Type::WideString { .. } => (value == Value::Text, "a string"),
            Type::Enum(..) => (
                matches!(value, Value::Enumerator(id, _) if id == self.table.entry(of).actual),
                "one of its enum's own enumerators",
            ),
            _ => return at.fail("a constant cannot have this type"),
        };
        if fits { Ok(value) } else { at.fail(format!("the value must be {wanted}")) }
    }

    pub(super) fn size(
        &mut self,
        what: &str,
        range: RangeInclusive<u32>,
        is_in_angles: bool,
    ) -> Result<u32> {
        let at = self.cursor.at();
        let context = Context { all_ones: Some(u32::MAX.into()), is_in_angles };
        if let Value::Integer(value) = self.expression(0, context)?
            && let Ok(size) = u32::try_from(value)
            && range.contains(&size)
        {
            return Ok(size);
        }
        at.fail(format!("{what} must be an integer from {} to {}", range.start(), range.end()))
    }

    /// Takes the operators whose precedence is greater than `above`.
    fn expression(&mut self, above: u8, context: Context) -> Result<Value> {
        let mut left = self.operand(context)?;
        while let Some(precedence) = self.next_precedence(context).filter(|&next| next > above) {
            let operator = self.cursor.take();
            let right = self.expression(precedence, context)?;
            left = combine(&operator, left, right)?;
        }
        Ok(left)
    }

    fn next_precedence(&self, context: Context) -> Option<u8> {
        let (next, after) = (self.cursor.peek(), self.cursor.ahead(1));
        // No number or parenthesis can follow a type, so before those it is a shift after all.
        let closes_angles =
            context.is_in_angles && next.is(">>") && after.kind != Kind::Number && !after.is("(");
        arithmetic::precedence(&next.text).filter(|_| !closes_angles)
    }

    fn operand(&mut self, context: Context) -> Result<Value> {
        if !matches!(&*self.cursor.peek().text, "(" | "-" | "+" | "~") {
            return self.literal_or_name();
        }
        let mark = self.cursor.take();
        self.cursor.descend()?;
        let value = if mark.is("(") {
            let inner = self.expression(0, Context { is_in_angles: false, ..context })?;
            self.cursor.expect(")")?;
            inner
        } else if mark.is("~") {
            match (self.operand(context)?, context.all_ones) {
                (Value::Integer(value @ 0..), Some(ones)) if value <= ones => {
                    Value::Integer(ones - value)
                }
                (Value::Integer(value), _) => Value::Integer(!value),
                _ => return mark.at.fail("`~` needs an integer"),
            }
        } else {
            combine(&mark, Value::Integer(0), self.operand(context)?)?
        };
        self.cursor.ascend();
        Ok(value)
    }

    fn literal_or_name(&mut self) -> Result<Value> {
        let next = self.cursor.peek();
        let value = match next.kind {
            Kind::String => return self.cursor.string().map(|_| Value::Text),
            Kind::Number if literals::is_real(&next.text) => Value::Real,
            Kind::Number => Value::Integer(literals::integer(next)?),
            Kind::Character => Value::Character(literals::character(next)?),
            _ if next.is("TRUE") || next.is("FALSE") => Value::Boolean(next.is("TRUE")),
            _ if self.cursor.is_at_scoped_name() => return self.named_value(),
            _ => return self.cursor.expected("a value"),
        };
        self.cursor.take();
        Ok(value)
    }

    fn named_value(&mut self) -> Result<Value> {
        let name = self.cursor.scoped_name()?;
        if self.scopes.find(self.scope, &name)?.is_none()
            && let Ok(value) = name.to_string().to_ascii_lowercase().parse()
        {
            return Ok(Value::Boolean(value));
        }
        match self.scopes[self.scopes.resolve(self.scope, &name)?].meaning {
            Meaning::Constant(value) => Ok(value),
            _ => name.at.fail(format!("`{name}` is not a constant")),
        }
    }
}

fn is_number(value: Value) -> bool {
    matches!(value, Value::Integer(_) | Value::Real)
}

fn combine(operator: &Token, left: Value, right: Value) -> Result<Value> {
    match (&*operator.text, left, right) {
        (text, Value::Integer(left), Value::Integer(right)) => arithmetic::apply(text, left, right)
            .map(Value::Integer)
            .map_err(|cause| operator.at.fault(cause)),
        ("+" | "-" | "*" | "/", ..) if is_number(left) && is_number(right) => Ok(Value::Real),
        (text @ ("+" | "-" | "*" | "/"), ..) => operator.at.fail(format!("`{text}` needs numbers")),
        (text, ..) => operator.at.fail(format!("`{text}` needs integers")),
    }
}
