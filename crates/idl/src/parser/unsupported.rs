//! What cannot be decoded, and must not stop the rest of a file from being used: natives,
//! valuetypes, components, and the annotations of IDL 4.

use super::Parser;
use crate::{
    Type,
    scopes::{Form, SymbolId},
    token::{Kind, Result, Token},
};

/// To skip these would be to decode messages wrongly.
const ANNOTATIONS_THAT_CHANGE_ENCODING: [&str; 5] =
    ["bit_bound", "mutable", "non_serialized", "optional", "value"];

impl Parser<'_> {
    pub(super) fn native(&mut self) -> Result<()> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        let (symbol, id) = self.introduce(&name, Form::Native, false)?;
        let what = format!("native {}", self.scopes[symbol].scoped_name);
        self.table.complete(id, Type::Unsupported(what));
        Ok(())
    }

    /// A valuetype, a value box, an eventtype, a component or a home. The types, constants and
    /// exceptions that it declares are kept, since they can be used from outside.
    pub(super) fn opaque(&mut self) -> Result<()> {
        let keyword = self.cursor.take();
        let name = self.cursor.identifier()?;
        let is_forward = self.cursor.peek().is(";");
        let bases = self.opaque_bases()?;
        let (symbol, id) = self.introduce(&name, Form::Opaque, is_forward)?;
        let what = format!("{} {}", keyword.text, self.scopes[symbol].scoped_name);
        self.table.complete(id, Type::Unsupported(what));
        if self.cursor.peek().is("{") {
            self.inherit(symbol, &bases)?;
            return self.body(symbol, Self::opaque_export);
        }
        if !is_forward {
            self.any_type()?;
        }
        self.cursor.expect(";")
    }

    fn opaque_bases(&mut self) -> Result<Vec<SymbolId>> {
        let mut bases = Vec::new();
        while matches!(&*self.cursor.peek().text, ":" | "supports" | "manages" | "primarykey") {
            let clause = self.cursor.take();
            self.cursor.eat("truncatable");
            for name in self.list(|parser| parser.cursor.scoped_name())? {
                if clause.is(":") || clause.is("supports") {
                    bases.push(self.base(&name)?);
                }
            }
        }
        Ok(bases)
    }

    fn opaque_export(&mut self) -> Result<()> {
        if self.declaration()? {
            return Ok(());
        }
        // The type of a state member may be declared in place.
        if self.cursor.eat("public") || self.cursor.eat("private") {
            self.any_type()?;
        }
        self.cursor.skip_to(";")
    }

    /// An import draws on an interface repository. None is needed for what is already declared.
    pub(super) fn import(&mut self) -> Result<()> {
        let at = self.cursor.take().at;
        if self.cursor.is_at_scoped_name()
            && self.scopes.find(self.scope, &self.cursor.scoped_name()?)?.is_some()
        {
            return self.cursor.expect(";");
        }
        at.fail("`import` is not supported: use `#include` for the file that has the declarations")
    }

    pub(super) fn skip_annotations(&mut self) -> Result<()> {
        while !self.cursor.ahead(1).is("annotation") && self.cursor.eat("@") {
            let start = self.cursor.index();
            let name = self.annotation_name()?;
            if self.cursor.eat("(") {
                self.cursor.skip_to(")")?;
                self.cursor.take();
            }
            let written = self.cursor.since(start);
            if ANNOTATIONS_THAT_CHANGE_ENCODING.contains(&&*name.text)
                || (name.is("extensibility") && written.contains("MUTABLE"))
            {
                return name
                    .at
                    .fail(format!("`@{written}` changes the encoding, and is not supported"));
            }
        }
        Ok(())
    }

    /// Its last part. It may be a keyword, and in `@key ::M::T t` the `::` is not part of it.
    fn annotation_name(&mut self) -> Result<Token> {
        self.cursor.eat("::");
        loop {
            if self.cursor.peek().kind != Kind::Word {
                return self.cursor.expected("the name of an annotation");
            }
            let part = self.cursor.take();
            if self.cursor.peek().follows_space || !self.cursor.eat("::") {
                return Ok(part);
            }
        }
    }

    pub(super) fn annotation_definition(&mut self) -> Result<()> {
        self.cursor.skip_to(";")
    }

    pub(super) fn refuse_idl4<T>(&self) -> Result<T> {
        let word = self.cursor.peek().describe();
        self.cursor.at().fail(format!("{word} is IDL 4, which is not supported"))
    }
}
