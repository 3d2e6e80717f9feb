//! TypeCodes: the descriptions of types that travel inside an `any`.
//!
//! One is read into the same [`Type`]s as IDL is. A TypeCode may point back to a part of itself, to
//! save room or because the type is recursive. It is written with only the second kind of pointer,
//! so equal types give equal bytes.

use std::collections::BTreeMap;

use quorate_idl::{Basic, Case, Member, Name, Type, TypeId};

use super::cdr::{Fault, Reader, Writer};

pub(super) const MAX_DEPTH: usize = 128;
pub(super) const TOO_DEEP: Fault = Fault::TooLarge("values or types nest over 128 deep");
const MAX_BYTES: usize = 256 << 10;
const TOO_LONG: Fault = Fault::TooLarge("a TypeCode is over 256 KiB");

const OBJECT: u32 = 14;
const STRUCT: u32 = 15;
const UNION: u32 = 16;
const ENUM: u32 = 17;
const STRING: u32 = 18;
const SEQUENCE: u32 = 19;
const ARRAY: u32 = 20;
const ALIAS: u32 = 21;
const EXCEPTION: u32 = 22;
const WIDE_STRING: u32 = 27;
const FIXED: u32 = 28;
/// Value types, natives, abstract and local interfaces, and components.
const UNSUPPORTED: std::ops::RangeInclusive<u32> = 29..=36;
const POINTER: u32 = u32::MAX;
const BASICS: [(u32, Basic); 18] = [
    (0, Basic::Null),
    (1, Basic::Void),
    (2, Basic::Short),
    (3, Basic::Long),
    (4, Basic::UnsignedShort),
    (5, Basic::UnsignedLong),
    (6, Basic::Float),
    (7, Basic::Double),
    (8, Basic::Boolean),
    (9, Basic::Char),
    (10, Basic::Octet),
    (11, Basic::Any),
    (12, Basic::TypeCode),
    (13, Basic::Principal),
    (23, Basic::LongLong),
    (24, Basic::UnsignedLongLong),
    (25, Basic::LongDouble),
    (26, Basic::WideChar),
];

pub(super) fn get(types: &[Type], id: TypeId) -> Result<&Type, Fault> {
    types.get(id.0 as usize).ok_or(Fault::Malformed("a type is missing"))
}

/// The type behind any aliases.
pub(super) fn resolve(types: &[Type], mut id: TypeId) -> Result<&Type, Fault> {
    for _ in 0..MAX_DEPTH {
        match get(types, id)? {
            Type::Alias(_, of) => id = *of,
            resolved => return Ok(resolved),
        }
    }
    Err(TOO_DEEP)
}

/// The size of a value that is just one number.
pub(super) fn number_size(of: &Type) -> Option<usize> {
    use Basic::*;
    match of {
        Type::Basic(Boolean | Char | Octet) => Some(1),
        Type::Basic(Short | UnsignedShort) => Some(2),
        Type::Basic(Long | UnsignedLong | Float) | Type::Enum(..) => Some(4),
        Type::Basic(LongLong | UnsignedLongLong | Double) => Some(8),
        Type::Basic(LongDouble) => Some(16),
        _ => None,
    }
}

pub(super) fn label_size(types: &[Type], discriminant: TypeId) -> Result<usize, Fault> {
    let size = number_size(resolve(types, discriminant)?).filter(|size| *size <= 8);
    size.ok_or(Fault::Malformed("a union's discriminant is not a whole number"))
}

#[derive(Debug, Default)]
pub(super) struct TypeCode {
    /// The first is the one that is described.
    pub(super) types: Vec<Type>,
    /// Where each began in its message.
    starts: BTreeMap<usize, TypeId>,
}

impl TypeCode {
    pub(super) const ROOT: TypeId = TypeId(0);

    /// Of a type that refers to no other.
    pub(super) fn of(simple: Type) -> Self {
        Self { types: vec![simple], ..Self::default() }
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Self, Fault> {
        let mut code = Self::default();
        code.read_one(reader, 0).map(|_| code)
    }

    fn read_one(&mut self, reader: &mut Reader, depth: usize) -> Result<TypeId, Fault> {
        let kind = reader.long()?;
        let start = reader.position() - 4;
        if kind == POINTER {
            let offset = reader.long()?.cast_signed() as isize;
            let target = (reader.position() - 4).checked_add_signed(offset);
            let target = target.and_then(|it| self.starts.get(&it).copied());
            return target.ok_or(Fault::Malformed("a TypeCode points to no part of itself"));
        }
        if depth == MAX_DEPTH {
            return Err(TOO_DEEP);
        }
        let id = TypeId(self.types.len() as u32);
        self.types.push(Type::Basic(Basic::Null));
        self.starts.insert(start, id);
        self.types[id.0 as usize] = match kind {
            STRING => Type::String { bound: reader.long()? },
            WIDE_STRING => Type::WideString { bound: reader.long()? },
            FIXED => Type::Fixed { digits: reader.short()?, scale: reader.short()?.cast_signed() },
            OBJECT..=EXCEPTION => {
                let inner = Some(reader.encapsulation()?).filter(|it| it.remaining() <= MAX_BYTES);
                self.read_complex(kind, &mut inner.ok_or(TOO_LONG)?, depth + 1)?
            }
            _ if UNSUPPORTED.contains(&kind) => {
                return Err(Fault::Unsupported("a valuetype or the like, in an any".into()));
            }
            _ => {
                let basic = BASICS.iter().find(|it| it.0 == kind);
                Type::Basic(basic.ok_or(Fault::Malformed("a TypeCode's kind is unknown"))?.1)
            }
        };
        Ok(id)
    }

    fn read_complex(&mut self, kind: u32, from: &mut Reader, depth: usize) -> Result<Type, Fault> {
        if let SEQUENCE | ARRAY = kind {
            let (element, count) = (self.read_one(from, depth)?, from.long()?);
            return Ok(match kind {
                SEQUENCE => Type::Sequence { element, bound: count },
                _ => Type::Array { element, length: count },
            });
        }
        let name = Name { id: from.name()?, simple: from.name()? };
        Ok(match kind {
            OBJECT => Type::Object(name),
            ALIAS => Type::Alias(name, self.read_one(from, depth)?),
            ENUM => {
                Type::Enum(name, (0..from.long()?).map(|_| from.name()).collect::<Result<_, _>>()?)
            }
            UNION => {
                let discriminant = self.read_one(from, depth)?;
                let (size, default) = (label_size(&self.types, discriminant)?, from.long()?);
                let mut cases = Vec::new();
                for index in 0..from.long()? {
                    let label = Some(from.unsigned(size)?).filter(|_| index != default);
                    cases.push(Case { label, member: self.read_member(from, depth)? });
                }
                Type::Union { name, discriminant, cases }
            }
            _ => {
                let members = (0..from.long()?).map(|_| self.read_member(from, depth));
                let members = members.collect::<Result<_, _>>()?;
                if kind == STRUCT {
                    Type::Struct(name, members)
                } else {
                    Type::Exception(name, members)
                }
            }
        })
    }

    fn read_member(&mut self, from: &mut Reader, depth: usize) -> Result<Member, Fault> {
        Ok(Member { name: from.name()?, of: self.read_one(from, depth)? })
    }

    pub(super) fn write(&self, to: &mut Writer) -> Result<(), Fault> {
        let end = to.bytes.len() + MAX_BYTES;
        Scribe { types: &self.types, open: Vec::new(), end }.write(to, Self::ROOT)
    }
}

struct Scribe<'a> {
    types: &'a [Type],
    /// The types that are being written, outermost first, and where each began.
    open: Vec<(TypeId, usize)>,
    /// A few pointers can stand for a type of any size.
    end: usize,
}

impl Scribe<'_> {
    fn write(&mut self, to: &mut Writer, id: TypeId) -> Result<(), Fault> {
        to.align(4);
        if let Some(&(_, start)) = self.open.iter().find(|it| it.0 == id) {
            to.long(POINTER);
            to.long(((to.bytes.len() - start) as u32).wrapping_neg());
            return Ok(());
        }
        if self.open.len() == MAX_DEPTH {
            return Err(TOO_DEEP);
        }
        self.open.push((id, to.bytes.len()));
        match get(self.types, id)? {
            Type::Basic(basic) => {
                BASICS.iter().filter(|it| it.1 == *basic).for_each(|it| to.long(it.0))
            }
            Type::String { bound } => [STRING, *bound].into_iter().for_each(|it| to.long(it)),
            Type::WideString { bound } => {
                [WIDE_STRING, *bound].into_iter().for_each(|it| to.long(it))
            }
            Type::Fixed { digits, scale } => {
                to.long(FIXED);
                to.short(*digits);
                to.short(scale.cast_unsigned());
            }
            complex => {
                let (kind, name) = kind_and_name(complex)?;
                to.long(kind);
                to.encapsulate(|to| {
                    name.into_iter()
                        .flat_map(|it| [&it.id, &it.simple])
                        .for_each(|it| to.string(it));
                    self.write_parts(to, complex)
                })?;
            }
        }
        self.open.pop();
        if to.bytes.len() > self.end { Err(TOO_LONG) } else { Ok(()) }
    }

    fn write_parts(&mut self, to: &mut Writer, of: &Type) -> Result<(), Fault> {
        match of {
            Type::Sequence { element, bound: count } | Type::Array { element, length: count } => {
                self.write(to, *element)?;
                to.long(*count);
            }
            Type::Alias(_, of) => self.write(to, *of)?,
            Type::Enum(_, names) => {
                to.long(names.len() as u32);
                names.iter().for_each(|name| to.string(name));
            }
            Type::Struct(_, members) | Type::Exception(_, members) => {
                to.long(members.len() as u32);
                members.iter().try_for_each(|member| self.write_member(to, member))?;
            }
            Type::Union { discriminant, cases, .. } => {
                let size = label_size(self.types, *discriminant)?;
                self.write(to, *discriminant)?;
                to.long(
                    cases.iter().position(|it| it.label.is_none()).map_or(u32::MAX, |it| it as u32),
                );
                to.long(cases.len() as u32);
                for Case { label, member } in cases {
                    // The default's label means nothing.
                    to.unsigned(size, label.unwrap_or(0));
                    self.write_member(to, member)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn write_member(&mut self, to: &mut Writer, member: &Member) -> Result<(), Fault> {
        to.string(&member.name);
        self.write(to, member.of)
    }
}

/// Of a type whose parts are encapsulated.
pub(super) fn kind_and_name(of: &Type) -> Result<(u32, Option<&Name>), Fault> {
    Ok(match of {
        Type::Object(name) => (OBJECT, Some(name)),
        Type::Struct(name, _) => (STRUCT, Some(name)),
        Type::Union { name, .. } => (UNION, Some(name)),
        Type::Enum(name, _) => (ENUM, Some(name)),
        Type::Sequence { .. } => (SEQUENCE, None),
        Type::Array { .. } => (ARRAY, None),
        Type::Alias(name, _) => (ALIAS, Some(name)),
        Type::Exception(name, _) => (EXCEPTION, Some(name)),
        _ => return Err(Fault::Malformed("a type has no parts")),
    })
}
