//! Structs, exceptions, unions and enums.
//!
//! A member's type must be complete, unless it is inside a sequence. That one rule allows recursive
//! types, and forbids any whose values would be endless.

use std::{collections::BTreeSet, rc::Rc};

use super::{Parser, constants::integer_range};
use crate::{
    Basic, Case, Member, Name, Type, TypeId,
    scopes::{Form, Meaning, SymbolId, Value},
    token::Result,
};

impl Parser<'_> {
    pub(super) fn structure(&mut self) -> Result<TypeId> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        if self.cursor.peek().is(":") {
            return name.at.fail("a struct that inherits is IDL 4, which is not supported");
        }
        let is_forward = !self.cursor.peek().is("{");
        if is_forward && !self.cursor.peek().is(";") {
            return self.cursor.expected("`{`");
        }
        let (symbol, id) = self.introduce(&name, Form::Struct, is_forward)?;
        if !is_forward {
            let members = self.members(symbol)?;
            self.table.complete(id, Type::Struct(Name::default(), members));
        }
        Ok(id)
    }

    pub(super) fn exception(&mut self) -> Result<()> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        let (symbol, id) = self.introduce(&name, Form::Exception, false)?;
        let members = self.members(symbol)?;
        self.table.complete(id, Type::Exception(Name::default(), members));
        Ok(())
    }

    fn members(&mut self, owner: SymbolId) -> Result<Vec<Member>> {
        let (mut members, mut names) = (Vec::new(), BTreeSet::new());
        self.body(owner, |parser| {
            let declares_type = matches!(&*parser.cursor.peek().text, "struct" | "union" | "enum");
            let base = parser.any_type()?;
            if !(declares_type && parser.cursor.peek().is(";")) {
                members.extend(parser.list(|parser| parser.member(base, &mut names))?);
            }
            parser.cursor.expect(";")
        })?;
        Ok(members)
    }

    fn member(&mut self, base: TypeId, names: &mut BTreeSet<Rc<str>>) -> Result<Member> {
        let (name, of) = self.declarator(base)?;
        let contained = self.table.entry(self.table.entry(of).contained);
        if let Some(symbol) = contained.symbol.filter(|_| !contained.is_complete) {
            let symbol = &self.scopes[symbol];
            let fault = if symbol.is_forward { "is not defined yet" } else { "contains itself" };
            let (of, member) = (&symbol.scoped_name, &name.text);
            return name.at.fail(format!("`{of}` {fault}: make `{member}` a sequence of it"));
        }
        if !names.insert(name.text.clone()) {
            return name.at.fail(format!("redefinition of the member `{}`", name.text));
        }
        Ok(Member { name: name.text.to_string(), of })
    }

    pub(super) fn union(&mut self) -> Result<TypeId> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        let is_forward = self.cursor.peek().is(";");
        let (symbol, id) = self.introduce(&name, Form::Union, is_forward)?;
        if is_forward {
            return Ok(id);
        }
        self.cursor.expect("switch")?;
        self.cursor.expect("(")?;
        let discriminant = self.within(symbol, Self::discriminant)?;
        self.cursor.expect(")")?;
        let (mut cases, mut names, mut taken) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        self.body(symbol, |parser| {
            let labels = parser.labels(discriminant, &mut taken)?;
            let base = parser.any_type()?;
            let member = parser.member(base, &mut names)?;
            cases.extend(labels.into_iter().map(|label| Case { label, member: member.clone() }));
            parser.cursor.expect(";")
        })?;
        self.table.complete(id, Type::Union { name: Name::default(), discriminant, cases });
        Ok(id)
    }

    fn discriminant(&mut self) -> Result<TypeId> {
        let at = self.cursor.at();
        let id = self.any_type()?;
        match self.table.actual(id) {
            Type::Enum(..) | Type::Basic(Basic::Boolean | Basic::Char | Basic::WideChar) => Ok(id),
            other if integer_range(other).is_some() => Ok(id),
            _ => at.fail("a union must switch on an integer, a char, a boolean or an enum"),
        }
    }

    /// Those of one member.
    fn labels(
        &mut self,
        discriminant: TypeId,
        taken: &mut BTreeSet<Option<u64>>,
    ) -> Result<Vec<Option<u64>>> {
        let mut labels = Vec::new();
        loop {
            let (at, written) = (self.cursor.at(), self.cursor.index());
            let label = if self.cursor.eat("default") {
                None
            } else if self.cursor.eat("case") {
                Some(self.label(discriminant)?)
            } else if labels.is_empty() {
                return self.cursor.expected("`case` or `default`");
            } else {
                return Ok(labels);
            };
            if !taken.insert(label) {
                return at.fail(format!("duplicate union label `{}`", self.cursor.since(written)));
            }
            self.cursor.expect(":")?;
            labels.push(label);
        }
    }

    fn label(&mut self, discriminant: TypeId) -> Result<u64> {
        let at = self.cursor.at();
        match (self.value_of(discriminant)?, integer_range(self.table.actual(discriminant))) {
            // The range has a power of two of values, so this is the two's complement.
            (Value::Integer(value), Some(range)) => {
                Ok((value & (range.end() - range.start())) as u64)
            }
            (Value::Character(code) | Value::Enumerator(_, code), _) => Ok(code.into()),
            (Value::Boolean(value), _) => Ok(value.into()),
            _ => at.fail("the label does not have the type of the discriminant"),
        }
    }

    pub(super) fn enumeration(&mut self) -> Result<TypeId> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        let (symbol, id) = self.introduce(&name, Form::Enum, false)?;
        self.cursor.expect("{")?;
        let mut names = Vec::new();
        while names.is_empty() || (self.cursor.eat(",") && !self.cursor.peek().is("}")) {
            self.skip_annotations()?;
            let name = self.cursor.identifier()?;
            // An enumerator belongs to the scope around the enum. `Colour::red` is accepted too.
            let enumerator = self.declare(&name)?;
            self.scopes[enumerator].meaning =
                Meaning::Constant(Value::Enumerator(id, names.len() as u32));
            names.push(name.text.to_string());
            self.scopes[symbol].children.insert(name.text, enumerator);
        }
        self.cursor.expect("}")?;
        self.table.complete(id, Type::Enum(Name::default(), names));
        Ok(id)
    }
}
