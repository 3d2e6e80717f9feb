//! The grammar, by recursive descent. This file has modules and the declaring of names, and each of
//! the others has one family of constructs.

mod constants;
mod constructed;
mod ids;
mod interfaces;
mod types;
mod unsupported;

use std::{collections::VecDeque, rc::Rc};

use crate::{
    Operation, Type, TypeId,
    cursor::{Cursor, Identifier},
    preprocessor::{Event, Unit},
    scopes::{Form, GLOBAL, Meaning, Scopes, SymbolId},
    table::Table,
    token::{FileNames, Kind, Position, Result},
};

/// All that the files declare.
pub(crate) struct Declared {
    pub(crate) scopes: Scopes,
    pub(crate) table: Table,
    /// Those that are not local, in the order of their definitions.
    pub(crate) interfaces: Vec<(SymbolId, Vec<Operation>)>,
}

pub(crate) fn parse(unit: Unit, file_names: &FileNames) -> Result<Declared> {
    let mut parser = Parser {
        cursor: Cursor::new(unit.tokens, Position::default()),
        events: unit.events,
        file_names,
        scopes: Scopes::new(),
        table: Table::default(),
        interfaces: Vec::new(),
        scope: GLOBAL,
        id_path: Rc::default(),
        includers_id_paths: Vec::new(),
    };
    while !parser.cursor.is_finished() {
        parser.apply_events()?;
        if parser.cursor.peek().kind == Kind::End {
            parser.cursor.take();
        } else if !parser.cursor.eat(";") {
            parser.definition()?;
        }
    }
    Ok(Declared { scopes: parser.scopes, table: parser.table, interfaces: parser.interfaces })
}

struct Parser<'a> {
    cursor: Cursor,
    events: VecDeque<(usize, Event)>,
    file_names: &'a FileNames,
    scopes: Scopes,
    table: Table,
    interfaces: Vec<(SymbolId, Vec<Operation>)>,
    scope: SymbolId,
    /// The [`Symbol::id_path`](crate::scopes::Symbol::id_path) of what is declared next.
    id_path: Rc<str>,
    includers_id_paths: Vec<Rc<str>>,
}

impl Parser<'_> {
    /// What may stand in a module.
    fn definition(&mut self) -> Result<()> {
        self.skip_annotations()?;
        if self.declaration()? {
            return Ok(());
        }
        let is_abstract = self.cursor.eat("abstract");
        let is_local = self.cursor.eat("local") || self.cursor.eat("pseudo");
        self.cursor.eat("custom");
        match &*self.cursor.peek().text {
            "module" => self.module(),
            "interface" if is_local => self.interface(Form::LocalInterface),
            "interface" if is_abstract => self.interface(Form::AbstractInterface),
            "interface" => self.interface(Form::Interface),
            "valuetype" | "eventtype" | "component" | "home" => self.opaque(),
            "import" => self.import(),
            "@" => self.annotation_definition(),
            "bitset" | "bitmask" | "porttype" | "connector" => self.refuse_idl4(),
            _ => self.cursor.expected("a definition, such as a module, an interface or a struct"),
        }
    }

    /// What may stand in an interface as well as in a module. Returns false if none is next.
    fn declaration(&mut self) -> Result<bool> {
        match &*self.cursor.peek().text {
            "typedef" => self.typedef()?,
            "struct" | "union" | "enum" => drop(self.any_type()?),
            "exception" => self.exception()?,
            "const" => self.constant()?,
            "native" => self.native()?,
            "typeid" => self.type_id()?,
            "typeprefix" => self.type_prefix()?,
            _ => return Ok(false),
        }
        self.cursor.expect(";")?;
        Ok(true)
    }

    /// Its `;` is often left out, so that counts as a stray one. So does an interface's.
    fn module(&mut self) -> Result<()> {
        self.cursor.take();
        let name = self.cursor.identifier()?;
        let module = match self.earlier(&name) {
            Some(earlier) if self.scopes[earlier].meaning == Meaning::Module => earlier,
            _ => self.declare(&name)?,
        };
        self.body(module, Self::definition)
    }

    /// Reads `{`, any number of `item`s in `scope`, and `}`.
    fn body(
        &mut self,
        scope: SymbolId,
        mut item: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.within(scope, |parser| {
            let opening = parser.cursor.at();
            parser.cursor.expect("{")?;
            loop {
                parser.apply_events()?;
                if parser.cursor.eat("}") {
                    return Ok(());
                }
                if parser.cursor.peek().kind == Kind::End {
                    let name = &parser.scopes[scope].scoped_name;
                    return opening.fail(format!("`{name}` is never closed: `}}` is missing"));
                }
                if !parser.cursor.eat(";") {
                    parser.skip_annotations()?;
                    item(parser)?;
                }
            }
        })
    }

    fn within<T>(
        &mut self,
        scope: SymbolId,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.cursor.descend()?;
        let inner_path = format!("{}{}/", self.id_path, self.scopes[scope].simple_name);
        let outer_path = std::mem::replace(&mut self.id_path, inner_path.into());
        let outer_scope = std::mem::replace(&mut self.scope, scope);
        let result = read(self)?;
        (self.scope, self.id_path) = (outer_scope, outer_path);
        self.cursor.ascend();
        Ok(result)
    }

    /// What has this name in the current scope itself.
    fn earlier(&self, name: &Identifier) -> Option<SymbolId> {
        self.scopes[self.scope].children.get(&name.text).copied()
    }

    /// A new symbol, whose meaning the caller sets.
    fn declare(&mut self, name: &Identifier) -> Result<SymbolId> {
        if let Some(earlier) = self.earlier(name).map(|id| &self.scopes[id])
            && !earlier.is_predeclared()
        {
            let (file, line) = (self.file_names.name(earlier.at.file), earlier.at.line);
            let is_same_line = file == self.file_names.name(name.at.file) && line == name.at.line;
            let is_read_twice = is_same_line && earlier.at.file != name.at.file;
            let remedy = if is_read_twice { ": the file needs an include guard" } else { "" };
            let scoped_name = &earlier.scoped_name;
            return name.at.fail(format!(
                "redefinition of `{scoped_name}`, which is declared at {file}:{line}{remedy}"
            ));
        }
        let id = self.scopes.add(self.scope, name)?;
        self.scopes[id].id_path = self.id_path.clone();
        Ok(id)
    }

    fn declare_type(&mut self, name: &Identifier, form: Form, definition: Type) -> Result<TypeId> {
        let symbol = self.declare(name)?;
        let id = self.table.named(definition, symbol, name.at)?;
        self.scopes[symbol].meaning = Meaning::Type(form, id);
        Ok(id)
    }

    /// Declares a type that may be declared forward any number of times, and defined once.
    fn introduce(
        &mut self,
        name: &Identifier,
        form: Form,
        is_forward: bool,
    ) -> Result<(SymbolId, TypeId)> {
        if let Some(earlier) = self.earlier(name)
            && let symbol = &mut self.scopes[earlier]
            && let Meaning::Type(earlier_form, id) = symbol.meaning
            && (earlier_form == form || (earlier_form.is_interface() && form.is_interface()))
            && (is_forward || symbol.is_forward)
        {
            // Where a forward declaration disagrees with the definition, the definition counts.
            if !is_forward {
                symbol.is_forward = false;
                symbol.at = name.at;
                symbol.meaning = Meaning::Type(form, id);
                symbol.id_path = self.id_path.clone();
            }
            return Ok((earlier, id));
        }
        let symbol = self.declare(name)?;
        let id = self.table.reserve(symbol, name.at)?;
        self.scopes[symbol].meaning = Meaning::Type(form, id);
        self.scopes[symbol].is_forward = is_forward;
        Ok((symbol, id))
    }

    /// One or more, with commas between them.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.cursor.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }
}
