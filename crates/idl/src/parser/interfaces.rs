//! Interfaces, and their operations and attributes, in the form that they have on the wire.

use std::collections::BTreeSet;

use super::Parser;
use crate::{
    Member, Name, Operation, Type, TypeId,
    cursor::{Identifier, ScopedName},
    limits::{self, MAX_ANCESTORS},
    scopes::{Form, Meaning, SymbolId},
    token::Result,
};

impl Parser<'_> {
    pub(super) fn interface(&mut self, form: Form) -> Result<()> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        let is_forward = self.cursor.peek().is(";");
        let bases = if self.cursor.eat(":") { self.bases(form)? } else { Vec::new() };
        let (symbol, id) = self.introduce(&name, form, is_forward)?;
        // A reference can be sent without the definition.
        if !is_forward || !self.table.entry(id).is_complete {
            let scoped_name = &self.scopes[symbol].scoped_name;
            let reference = match form {
                Form::LocalInterface => Type::Unsupported(format!("local interface {scoped_name}")),
                Form::AbstractInterface => {
                    Type::Unsupported(format!("abstract interface {scoped_name}"))
                }
                _ => Type::Object(Name::default()),
            };
            self.table.complete(id, reference);
        }
        if is_forward {
            return Ok(());
        }
        self.inherit(symbol, &bases)?;
        let mut operations = Vec::new();
        self.body(symbol, |parser| parser.export(&mut operations))?;
        if form != Form::LocalInterface {
            self.interfaces.push((symbol, operations));
        }
        Ok(())
    }

    fn bases(&mut self, heir: Form) -> Result<Vec<SymbolId>> {
        let mut bases = Vec::new();
        for name in self.list(|parser| parser.cursor.scoped_name())? {
            // Every interface inherits from it anyway.
            if matches!(name.to_string().trim_start_matches("::"), "CORBA::Object") {
                continue;
            }
            let base = self.base(&name)?;
            match self.scopes[base].meaning {
                Meaning::Type(Form::LocalInterface, _) if heir != Form::LocalInterface => {
                    return name.at.fail(format!("only a local interface can inherit `{name}`"));
                }
                Meaning::Type(form, _) if form.is_interface() => bases.push(base),
                _ => return name.at.fail(format!("`{name}` is not an interface")),
            }
        }
        Ok(bases)
    }

    /// What a name in a list of bases stands for, behind any typedefs.
    pub(super) fn base(&self, name: &ScopedName) -> Result<SymbolId> {
        let mut base = self.scopes.resolve(self.scope, name)?;
        if let Meaning::Type(Form::Alias, alias) = self.scopes[base].meaning {
            base = self.table.entry(self.table.entry(alias).actual).symbol.unwrap_or(base);
        }
        if self.scopes[base].is_forward {
            return name.at.fail(format!("`{name}` must be defined before it is inherited from"));
        }
        Ok(base)
    }

    pub(super) fn inherit(&mut self, heir: SymbolId, bases: &[SymbolId]) -> Result<()> {
        let mut ancestors = BTreeSet::new();
        for &base in bases {
            if ancestors.insert(base) {
                ancestors.extend(&self.scopes[base].ancestors);
            }
            limits::check(ancestors.len(), MAX_ANCESTORS, "ancestors", self.scopes[heir].at)?;
        }
        self.scopes[heir].ancestors = ancestors;
        Ok(())
    }

    /// What may stand in an interface.
    fn export(&mut self, operations: &mut Vec<Operation>) -> Result<()> {
        if self.declaration()? {
            return Ok(());
        }
        match &*self.cursor.peek().text {
            "readonly" | "attribute" => operations.extend(self.attributes()?),
            _ => operations.push(self.operation()?),
        }
        self.cursor.expect(";")
    }

    fn attributes(&mut self) -> Result<Vec<Operation>> {
        let is_readonly = self.cursor.eat("readonly");
        self.cursor.expect("attribute")?;
        let of = self.any_type()?;
        let mut operations = Vec::new();
        self.list(|parser| {
            let name = parser.operation_name()?.text;
            let both = parser.raises("raises")?;
            let mut setting = parser.raises("setraises")?;
            let getting = parser.raises("getraises")?;
            setting.extend(parser.raises("setraises")?);
            operations.push(Operation {
                name: format!("_get_{name}"),
                inputs: Vec::new(),
                outputs: vec![member("return", of)],
                raises: [&both[..], &getting].concat(),
            });
            if !is_readonly {
                operations.push(Operation {
                    name: format!("_set_{name}"),
                    inputs: vec![member("value", of)],
                    outputs: Vec::new(),
                    raises: [both, setting].concat(),
                });
            }
            Ok(())
        })?;
        Ok(operations)
    }

    fn operation(&mut self) -> Result<Operation> {
        let is_oneway = self.cursor.eat("oneway");
        let mut operation = Operation::default();
        if !self.cursor.eat("void") {
            operation.outputs.push(member("return", self.any_type()?));
        }
        let name = self.operation_name()?;
        operation.name = name.text.to_string();
        self.parameters(&mut operation)?;
        operation.raises = self.raises("raises")?;
        if self.cursor.eat("context") {
            self.cursor.expect("(")?;
            self.list(|parser| parser.cursor.string())?;
            self.cursor.expect(")")?;
            let element = self.table.anonymous(Type::String { bound: 0 }, name.at)?;
            let strings = self.table.anonymous(Type::Sequence { element, bound: 0 }, name.at)?;
            operation.inputs.push(member("context", strings));
        }
        if is_oneway && !(operation.outputs.is_empty() && operation.raises.is_empty()) {
            return name.at.fail(format!(
                "`{}` is oneway, so it can have no result, `out`, `inout` or `raises`",
                name.text
            ));
        }
        Ok(operation)
    }

    /// A request names only the operation, so an object cannot have two with one name.
    fn operation_name(&mut self) -> Result<Identifier> {
        let name = self.cursor.identifier()?;
        let owners = self.scopes[self.scope].ancestors.iter().chain([&self.scope]);
        if let Some(owner) =
            owners.map(|&id| &self.scopes[id]).find(|owner| owner.operations.contains(&name.text))
        {
            return name.at.fail(format!(
                "redefinition of `{}::{}`: IDL has no overloading or overriding",
                owner.scoped_name, name.text
            ));
        }
        self.scopes[self.scope].operations.insert(name.text.clone());
        Ok(name)
    }

    fn parameters(&mut self, operation: &mut Operation) -> Result<()> {
        self.cursor.expect("(")?;
        if self.cursor.eat("void") || self.cursor.peek().is(")") {
            return self.cursor.expect(")");
        }
        let mut names = BTreeSet::new();
        self.list(|parser| {
            parser.skip_annotations()?;
            if !matches!(&*parser.cursor.peek().text, "in" | "out" | "inout") {
                return parser.cursor.expected("`in`, `out` or `inout`");
            }
            let direction = parser.cursor.take();
            let base = parser.any_type()?;
            let (name, of) = parser.declarator(base)?;
            if !names.insert(name.text.clone()) {
                return name.at.fail(format!("redefinition of the parameter `{}`", name.text));
            }
            if !direction.is("out") {
                operation.inputs.push(member(&name.text, of));
            }
            if !direction.is("in") {
                operation.outputs.push(member(&name.text, of));
            }
            Ok(())
        })?;
        self.cursor.expect(")")
    }

    /// The exceptions of the clause that starts with `keyword`, if that is next.
    fn raises(&mut self, keyword: &str) -> Result<Vec<TypeId>> {
        if !self.cursor.eat(keyword) {
            return Ok(Vec::new());
        }
        self.cursor.expect("(")?;
        let mut exceptions = self.list(|parser| {
            let name = parser.cursor.scoped_name()?;
            match parser.scopes[parser.scopes.resolve(parser.scope, &name)?].meaning {
                Meaning::Type(Form::Exception, id) => Ok(id),
                _ => name.at.fail(format!("`{name}` is not an exception")),
            }
        })?;
        let mut seen = BTreeSet::new();
        exceptions.retain(|&id| seen.insert(id));
        self.cursor.expect(")")?;
        Ok(exceptions)
    }
}

fn member(name: &str, of: TypeId) -> Member {
    Member { name: name.to_owned(), of }
}
