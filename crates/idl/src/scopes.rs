//! The tree of declared names: what each means, how it is found, and its repository id.
//!
//! Members, parameters and operations are not in the tree, since nothing refers to them. They thus
//! hide no type, and `struct S { Name Name; }` is accepted.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Index, IndexMut},
    rc::Rc,
};

use crate::{
    Name, TypeId,
    cursor::{Identifier, ScopedName},
    limits::{self, MAX_NAME_BYTES, MAX_SYMBOLS},
    preprocessor::PREDECLARED_FILE,
    token::{Position, Result},
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SymbolId(u32);

/// The scope outside all modules.
pub(crate) const GLOBAL: SymbolId = SymbolId(0);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Meaning {
    #[default]
    Module,
    Constant(Value),
    Type(Form, TypeId),
}

/// How a type was declared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Interface,
    AbstractInterface,
    LocalInterface,
    /// A valuetype, an eventtype, a component or a home.
    Opaque,
    Struct,
    Union,
    Exception,
    Enum,
    Alias,
    Native,
}

impl Form {
    pub(crate) fn is_interface(self) -> bool {
        matches!(self, Self::Interface | Self::AbstractInterface | Self::LocalInterface)
    }
}

/// Of a constant. No type depends on a string or a fraction, so their values are not kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Value {
    Integer(i128),
    Character(u32),
    Boolean(bool),
    Enumerator(TypeId, u32),
    Real,
    Text,
}

/// A declared name, which is also the scope of those that are declared inside it.
#[derive(Default)]
pub(crate) struct Symbol {
    pub(crate) simple_name: Rc<str>,
    pub(crate) scoped_name: String,
    pub(crate) at: Position,
    pub(crate) meaning: Meaning,
    /// It has been declared, and its definition has not begun.
    pub(crate) is_forward: bool,
    pub(crate) parent: Option<SymbolId>,
    pub(crate) children: BTreeMap<Rc<str>, SymbolId>,
    /// All that it inherits from, directly or not.
    pub(crate) ancestors: BTreeSet<SymbolId>,
    /// The names of its own operations and attributes.
    pub(crate) operations: BTreeSet<Rc<str>>,
    /// What stands between `IDL:` and the simple name in the id, such as `omg.org/CosNaming/`.
    pub(crate) id_path: Rc<str>,
    pub(crate) explicit_id: Option<String>,
    pub(crate) version: Option<(u16, u16)>,
    /// From a `typeprefix`, with its slash.
    pub(crate) type_prefix: Option<String>,
}

impl Symbol {
    pub(crate) fn is_predeclared(&self) -> bool {
        self.at.file == PREDECLARED_FILE
    }
}

pub(crate) struct Scopes(Vec<Symbol>);

impl Index<SymbolId> for Scopes {
    type Output = Symbol;

    fn index(&self, id: SymbolId) -> &Symbol {
        &self.0[id.0 as usize]
    }
}

impl IndexMut<SymbolId> for Scopes {
    fn index_mut(&mut self, id: SymbolId) -> &mut Symbol {
        &mut self.0[id.0 as usize]
    }
}

impl Scopes {
    pub(crate) fn new() -> Self {
        Self(vec![Symbol::default()])
    }

    /// The symbol takes the place of any in `scope` that has the same name.
    pub(crate) fn add(&mut self, scope: SymbolId, name: &Identifier) -> Result<SymbolId> {
        let scoped_name = match scope {
            GLOBAL => name.text.to_string(),
            _ => format!("{}::{}", self[scope].scoped_name, name.text),
        };
        limits::check(scoped_name.len(), MAX_NAME_BYTES, "bytes in a scoped name", name.at)?;
        limits::check(self.0.len(), MAX_SYMBOLS, "declared names", name.at)?;
        let id = SymbolId(self.0.len() as u32);
        self.0.push(Symbol {
            simple_name: name.text.clone(),
            scoped_name,
            at: name.at,
            parent: Some(scope),
            ..Symbol::default()
        });
        self[scope].children.insert(name.text.clone(), id);
        Ok(id)
    }

    /// The first part of a name is sought from `scope` outwards, and each other part only in what
    /// the part before it names.
    pub(crate) fn find(&self, scope: SymbolId, name: &ScopedName) -> Result<Option<SymbolId>> {
        let Some((first, rest)) = name.parts.split_first() else { return Ok(Some(scope)) };
        let mut found = None;
        for outer in self.outwards(if name.is_absolute { GLOBAL } else { scope }) {
            found = self.find_within(outer, first, name.at)?;
            if found.is_some() {
                break;
            }
        }
        for part in rest {
            let Some(outer) = found else { break };
            found = self.find_within(outer, part, name.at)?;
        }
        Ok(found)
    }

    pub(crate) fn resolve(&self, scope: SymbolId, name: &ScopedName) -> Result<SymbolId> {
        self.find(scope, name)?.ok_or_else(|| {
            let last = name.parts.last().map_or("", |last| last);
            let similar = self.0.iter().rfind(|other| other.simple_name.eq_ignore_ascii_case(last));
            let remedy = match similar {
                Some(similar) => format!("did you mean `::{}`?", similar.scoped_name),
                None => "declare it, or include its file, before this line".to_owned(),
            };
            name.at.fault(format!("`{name}` is not declared: {remedy}"))
        })
    }

    /// The name, with the repository id that the pragmas so far give it.
    pub(crate) fn name(&self, id: SymbolId) -> Name {
        let symbol = &self[id];
        let id = symbol.explicit_id.clone().unwrap_or_else(|| {
            let (major, minor) = symbol.version.unwrap_or((1, 0));
            let body = match self.outwards(id).find_map(|outer| self[outer].type_prefix.as_ref()) {
                Some(prefix) => format!("{prefix}{}", symbol.scoped_name.replace("::", "/")),
                None => format!("{}{}", symbol.id_path, symbol.simple_name),
            };
            format!("IDL:{body}:{major}.{minor}")
        });
        Name { id, simple: symbol.simple_name.to_string() }
    }

    fn outwards(&self, scope: SymbolId) -> impl Iterator<Item = SymbolId> {
        std::iter::successors(Some(scope), |&inner| self[inner].parent)
    }

    /// Among the scope's own names, and then those that it inherits.
    fn find_within(&self, scope: SymbolId, name: &str, at: Position) -> Result<Option<SymbolId>> {
        if let Some(&own) = self[scope].children.get(name) {
            return Ok(Some(own));
        }
        let owners: Vec<SymbolId> = (self[scope].ancestors.iter().copied())
            .filter(|&ancestor| self[ancestor].children.contains_key(name))
            .collect();
        // If one owner hides all the others, it inherits from them, and so has the most ancestors.
        let Some(&nearest) = owners.iter().max_by_key(|&&owner| self[owner].ancestors.len()) else {
            return Ok(None);
        };
        let is_rival =
            |owner: &&SymbolId| **owner != nearest && !self[nearest].ancestors.contains(owner);
        if let Some(&rival) = owners.iter().find(is_rival) {
            let (one, other) = (&self[rival].scoped_name, &self[nearest].scoped_name);
            return at.fail(format!(
                "`{name}` is ambiguous: write `{one}::{name}` or `{other}::{name}`"
            ));
        }
        Ok(self[nearest].children.get(name).copied())
    }
}
