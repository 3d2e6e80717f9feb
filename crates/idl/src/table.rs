//! Every type that has been declared, whether or not a message can hold it.
//!
//! A pragma may change a repository id long after the declaration, so the [`Name`]s here are empty.
//! Pruning fills them in.

use std::collections::BTreeMap;

use crate::{
    Name, Type, TypeId,
    limits::{self, MAX_TYPES},
    scopes::SymbolId,
    token::{Position, Result},
};

#[derive(Default)]
pub(crate) struct Table {
    entries: Vec<Entry>,
    anonymous: BTreeMap<Shape, TypeId>,
}

pub(crate) struct Entry {
    pub(crate) definition: Type,
    /// What declares it, unless it is anonymous.
    pub(crate) symbol: Option<SymbolId>,
    /// False for a struct or union until its closing brace.
    pub(crate) is_complete: bool,
    /// What it is behind all aliases.
    pub(crate) actual: TypeId,
    /// What it is behind all aliases and arrays, and so what each of its values must contain.
    pub(crate) contained: TypeId,
}

/// What makes two anonymous types the same.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Shape {
    Basic(u8),
    String(u32),
    WideString(u32),
    Fixed(u16, i16),
    Object(String),
    Sequence(TypeId, u32),
    Array(TypeId, u32),
    Unsupported(String),
}

impl Table {
    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(crate) fn entry(&self, id: TypeId) -> &Entry {
        &self.entries[id.0 as usize]
    }

    /// The definition behind all aliases.
    pub(crate) fn actual(&self, id: TypeId) -> &Type {
        &self.entry(self.entry(id).actual).definition
    }

    pub(crate) fn anonymous(&mut self, definition: Type, at: Position) -> Result<TypeId> {
        let shape = match &definition {
            Type::Basic(basic) => Shape::Basic(*basic as u8),
            Type::String { bound } => Shape::String(*bound),
            Type::WideString { bound } => Shape::WideString(*bound),
            Type::Fixed { digits, scale } => Shape::Fixed(*digits, *scale),
            Type::Object(name) => Shape::Object(name.id.clone()),
            Type::Sequence { element, bound } => Shape::Sequence(*element, *bound),
            Type::Array { element, length } => Shape::Array(*element, *length),
            Type::Unsupported(what) => Shape::Unsupported(what.clone()),
            _ => return self.add(definition, None, at),
        };
        if let Some(&id) = self.anonymous.get(&shape) {
            return Ok(id);
        }
        let id = self.add(definition, None, at)?;
        self.anonymous.insert(shape, id);
        Ok(id)
    }

    pub(crate) fn named(&mut self, definition: Type, by: SymbolId, at: Position) -> Result<TypeId> {
        self.add(definition, Some(by), at)
    }

    /// A place for a type that may be mentioned before [`Self::complete`] defines it.
    pub(crate) fn reserve(&mut self, by: SymbolId, at: Position) -> Result<TypeId> {
        let id = self.named(Type::Struct(Name::default(), Vec::new()), by, at)?;
        self.entries[id.0 as usize].is_complete = false;
        Ok(id)
    }

    pub(crate) fn complete(&mut self, id: TypeId, definition: Type) {
        let entry = &mut self.entries[id.0 as usize];
        entry.definition = definition;
        entry.is_complete = true;
    }

    fn add(&mut self, definition: Type, symbol: Option<SymbolId>, at: Position) -> Result<TypeId> {
        limits::check(self.entries.len() + 1, MAX_TYPES, "types", at)?;
        let id = TypeId(self.entries.len() as u32);
        let (actual, contained) = match definition {
            Type::Alias(_, target) => (self.entry(target).actual, self.entry(target).contained),
            Type::Array { element, .. } => (id, self.entry(element).contained),
            _ => (id, id),
        };
        self.entries.push(Entry { definition, symbol, is_complete: true, actual, contained });
        Ok(id)
    }
}
