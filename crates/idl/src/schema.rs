//! What is kept of IDL: enough to decode every message. It is stored in the log, so the order of
//! fields and variants is the format.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    pub types: Vec<Type>,
    pub interfaces: Vec<Interface>,
}

/// An index into [`Schema::types`]. Types may refer to each other in cycles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TypeId(pub u32);

/// A `bound` of 0 means none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Type {
    Basic(Basic),
    String {
        bound: u32,
    },
    WideString {
        bound: u32,
    },
    Fixed {
        digits: u16,
        scale: i16,
    },
    Object(Name),
    Struct(Name, Vec<Member>),
    Exception(Name, Vec<Member>),
    Union {
        name: Name,
        discriminant: TypeId,
        cases: Vec<Case>,
    },
    Enum(Name, Vec<String>),
    Sequence {
        element: TypeId,
        bound: u32,
    },
    Array {
        element: TypeId,
        length: u32,
    },
    Alias(Name, TypeId),
    /// What it is, such as `valuetype Money`. It can be declared, and not decoded.
    Unsupported(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basic {
    Null,
    Void,
    Short,
    Long,
    UnsignedShort,
    UnsignedLong,
    Float,
    Double,
    Boolean,
    Char,
    Octet,
    Any,
    TypeCode,
    Principal,
    LongLong,
    UnsignedLongLong,
    LongDouble,
    WideChar,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    /// The repository id, such as `IDL:omg.org/CosNaming/Name:1.0`.
    pub id: String,
    /// Without its scope, such as `Name`.
    pub simple: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub of: TypeId,
}

/// A member with several labels has a case for each.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    /// The discriminant as it is sent, read as an unsigned number: 65535 for a `short` of -1.
    /// None for `default`.
    pub label: Option<u64>,
    pub member: Member,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub id: String,
    /// Such as `CosNaming::NamingContext`.
    pub scoped_name: String,
    /// All that it inherits from, directly or not, as indices into [`Schema::interfaces`].
    pub ancestors: Vec<u32>,
    /// Its own. An attribute is `_get_NAME`, and `_set_NAME` with an input named `value`.
    pub operations: Vec<Operation>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    /// As it is sent, so without the underscore that escapes a keyword.
    pub name: String,
    /// The `in` and `inout` parameters. A `context` clause adds a `sequence<string>` named `context`.
    pub inputs: Vec<Member>,
    /// The result, named `return`, unless it is `void`; then the `inout` and `out` parameters.
    pub outputs: Vec<Member>,
    /// Each is a [`Type::Exception`].
    pub raises: Vec<TypeId>,
}
