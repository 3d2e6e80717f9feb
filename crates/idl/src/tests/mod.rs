//! Tests through [`compile`]. They write what comes out as short text, which is easy to compare.

mod declarations;
mod errors;
mod ids;
mod preprocessing;
mod robustness;

use crate::{Error, Member, Schema, Source, Type, TypeId, compile};

/// Compiles the first `roots` of `files`, which are names and texts. Any of them can be included.
fn compile_files(files: &[(&str, &str)], roots: usize, defines: &[&str]) -> Result<Schema, Error> {
    let sources: Vec<_> =
        files.iter().map(|&(name, text)| Source { name: name.into(), text: text.into() }).collect();
    let defines: Vec<_> = defines.iter().map(|&define| define.to_owned()).collect();
    compile(&sources[..roots], &defines, &mut |include| match include.path {
        "locked.idl" => Err("permission denied".to_owned()),
        path => Ok(sources.iter().find(|source| source.name == path).cloned()),
    })
}

fn try_compile(text: &str) -> Result<Schema, Error> {
    compile_files(&[("a.idl", text)], 1, &[])
}

#[track_caller]
fn schema(text: &str) -> Schema {
    try_compile(text).unwrap()
}

fn interface_ids(schema: &Schema) -> Vec<&str> {
    schema.interfaces.iter().map(|interface| &*interface.id).collect()
}

/// What `name` is after `declarations`.
#[track_caller]
fn type_of(declarations: &str, name: &str) -> String {
    let schema = schema(&format!("{declarations}\ninterface Test {{ {name} get(); }};"));
    show(&schema, schema.interfaces.last().unwrap().operations[0].outputs[0].of, &[])
}

/// A named type inside itself is only its name.
fn show(schema: &Schema, id: TypeId, outer: &[TypeId]) -> String {
    let inner = |part: &TypeId| show(schema, *part, &[outer, &[id]].concat());
    let member = |member: &Member| format!("{}: {}", member.name, inner(&member.of));
    match &schema.types[id.0 as usize] {
        Type::Struct(name, _) | Type::Union { name, .. } if outer.contains(&id) => {
            name.simple.clone()
        }
        Type::Basic(basic) => format!("{basic:?}"),
        Type::String { bound } => format!("string<{bound}>"),
        Type::WideString { bound } => format!("wstring<{bound}>"),
        Type::Fixed { digits, scale } => format!("fixed<{digits},{scale}>"),
        Type::Object(name) => name.id.clone(),
        Type::Struct(name, members) | Type::Exception(name, members) => {
            format!("{}{{{}}}", name.simple, join(members.iter().map(member)))
        }
        Type::Union { name, discriminant, cases } => {
            let cases = cases.iter().map(|case| match case.label {
                Some(label) => format!("{label} {}", member(&case.member)),
                None => format!("default {}", member(&case.member)),
            });
            format!("{}({}){{{}}}", name.simple, inner(discriminant), join(cases))
        }
        Type::Enum(name, names) => format!("{}[{}]", name.simple, names.join(", ")),
        Type::Sequence { element, bound } => format!("sequence<{},{bound}>", inner(element)),
        Type::Array { element, length } => format!("[{}; {length}]", inner(element)),
        Type::Alias(name, target) => format!("{}={}", name.simple, inner(target)),
        Type::Unsupported(what) => format!("<{what}>"),
    }
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
