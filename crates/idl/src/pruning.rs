//! Makes the [`Schema`]: the interfaces that can be called remotely, every exception, and the types
//! that those need. Both lists keep the order of declaration.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use crate::{
    Interface, Operation, Schema, Type, TypeId, parser::Declared, scopes::SymbolId, token::Result,
};

pub(crate) fn prune(declared: &Declared) -> Result<Schema> {
    let mut interfaces = interfaces(declared)?;
    let exceptions = (0..)
        .zip(declared.table.entries())
        .filter(|(_, entry)| matches!(entry.definition, Type::Exception(..)))
        .map(|(index, _)| TypeId(index));
    let mut wanted: Vec<TypeId> =
        types_in_operations(&mut interfaces).map(|id| *id).chain(exceptions).collect();
    let mut kept = BTreeMap::new();
    while let Some(id) = wanted.pop() {
        if let Entry::Vacant(place) = kept.entry(id) {
            let definition = place.insert(with_name(declared, id)?);
            wanted.extend(parts(definition).into_iter().map(|part| *part));
        }
    }
    let new_ids: BTreeMap<TypeId, TypeId> = kept.keys().copied().zip((0..).map(TypeId)).collect();
    let mut types: Vec<Type> = kept.into_values().collect();
    for id in types.iter_mut().flat_map(parts).chain(types_in_operations(&mut interfaces)) {
        *id = new_ids[id];
    }
    Ok(Schema { types, interfaces })
}

fn interfaces(declared: &Declared) -> Result<Vec<Interface>> {
    let scopes = &declared.scopes;
    // One that is predeclared is kept only for the sake of those that inherit from it.
    let wanted: BTreeSet<SymbolId> = (declared.interfaces.iter())
        .filter(|(id, _)| !scopes[*id].is_predeclared())
        .flat_map(|(id, _)| scopes[*id].ancestors.iter().chain([id]).copied())
        .collect();
    let mut indices = BTreeMap::new();
    let mut owners = BTreeMap::new();
    let mut interfaces = Vec::new();
    for (symbol_id, operations) in declared.interfaces.iter().filter(|(id, _)| wanted.contains(id))
    {
        let (symbol, id) = (&scopes[*symbol_id], scopes.name(*symbol_id).id);
        if !symbol.is_predeclared()
            && let Some(other) = owners.insert(id.clone(), &symbol.scoped_name)
        {
            let name = &symbol.scoped_name;
            return symbol.at.fail(format!("`{name}` and `{other}` both have the id `{id}`"));
        }
        // A base is defined before those that inherit from it, so it has its index by now.
        let mut ancestors: Vec<u32> =
            symbol.ancestors.iter().filter_map(|base| indices.get(base).copied()).collect();
        ancestors.sort_unstable();
        indices.insert(*symbol_id, interfaces.len() as u32);
        let (scoped_name, operations) = (symbol.scoped_name.clone(), operations.clone());
        interfaces.push(Interface { id, scoped_name, ancestors, operations });
    }
    Ok(interfaces)
}

fn with_name(declared: &Declared, id: TypeId) -> Result<Type> {
    let entry = declared.table.entry(id);
    let mut definition = entry.definition.clone();
    let Some(symbol_id) = entry.symbol else { return Ok(definition) };
    if !entry.is_complete {
        let symbol = &declared.scopes[symbol_id];
        return symbol.at.fail(format!("`{}` is used, and never defined", symbol.scoped_name));
    }
    if let Type::Object(name)
    | Type::Struct(name, _)
    | Type::Exception(name, _)
    | Type::Union { name, .. }
    | Type::Enum(name, _)
    | Type::Alias(name, _) = &mut definition
    {
        *name = declared.scopes.name(symbol_id);
    }
    Ok(definition)
}

/// The types that a type refers to.
pub(crate) fn parts(definition: &mut Type) -> Vec<&mut TypeId> {
    match definition {
        Type::Struct(_, members) | Type::Exception(_, members) => {
            members.iter_mut().map(|member| &mut member.of).collect()
        }
        Type::Union { discriminant, cases, .. } => {
            cases.iter_mut().map(|case| &mut case.member.of).chain([discriminant]).collect()
        }
        Type::Sequence { element, .. } | Type::Array { element, .. } | Type::Alias(_, element) => {
            vec![element]
        }
        Type::Basic(_)
        | Type::String { .. }
        | Type::WideString { .. }
        | Type::Fixed { .. }
        | Type::Object(_)
        | Type::Enum(..)
        | Type::Unsupported(_) => Vec::new(),
    }
}

pub(crate) fn types_in_operations(
    interfaces: &mut [Interface],
) -> impl Iterator<Item = &mut TypeId> {
    interfaces.iter_mut().flat_map(|interface| &mut interface.operations).flat_map(
        |Operation { inputs, outputs, raises, .. }| {
            inputs.iter_mut().chain(outputs).map(|member| &mut member.of).chain(raises)
        },
    )
}
