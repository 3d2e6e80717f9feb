//! Wherever a type is written: basic types, templates, names, arrays and typedefs.

use super::Parser;
use crate::{
    Basic, Name, Type, TypeId,
    cursor::Identifier,
    scopes::{Form, Meaning},
    token::Result,
};

const MAX_FIXED_DIGITS: u32 = 31;

/// Those that start with the same words are in the order of their lengths, longest first.
const BASIC_TYPES: [(&[&str], Basic); 15] = [
    (&["long", "long"], Basic::LongLong),
    (&["long", "double"], Basic::LongDouble),
    (&["long"], Basic::Long),
    (&["short"], Basic::Short),
    (&["unsigned", "long", "long"], Basic::UnsignedLongLong),
    (&["unsigned", "long"], Basic::UnsignedLong),
    (&["unsigned", "short"], Basic::UnsignedShort),
    (&["float"], Basic::Float),
    (&["double"], Basic::Double),
    (&["boolean"], Basic::Boolean),
    (&["char"], Basic::Char),
    (&["wchar"], Basic::WideChar),
    (&["octet"], Basic::Octet),
    (&["any"], Basic::Any),
    (&["void"], Basic::Void),
];

impl Parser<'_> {
    pub(super) fn typedef(&mut self) -> Result<()> {
        self.cursor.take();
        let base = self.any_type()?;
        self.list(|parser| {
            let (name, target) = parser.declarator(base)?;
            let alias = Type::Alias(Name::default(), target);
            // To say the same again is against the rules, and harmless.
            if let Some(earlier) = parser.earlier(&name).map(|id| &parser.scopes[id])
                && let Meaning::Type(_, id) = earlier.meaning
                && parser.table.entry(id).definition == alias
                && earlier.id_path == parser.id_path
            {
                return Ok(id);
            }
            parser.declare_type(&name, Form::Alias, alias)
        })?;
        Ok(())
    }

    /// A name and its type, which is an array of `base` if lengths follow the name.
    pub(super) fn declarator(&mut self, base: TypeId) -> Result<(Identifier, TypeId)> {
        let name = self.cursor.identifier()?;
        let mut lengths = Vec::new();
        while self.cursor.eat("[") {
            lengths.push(self.size("the length of an array", 1..=u32::MAX, false)?);
            self.cursor.expect("]")?;
        }
        let of = lengths.into_iter().try_rfold(base, |element, length| {
            self.table.anonymous(Type::Array { element, length }, name.at)
        })?;
        Ok((name, of))
    }

    /// Any type but `void`. It may be a declaration, such as `struct S { long a; }`.
    pub(super) fn any_type(&mut self) -> Result<TypeId> {
        self.skip_annotations()?;
        let at = self.cursor.at();
        let opens_angle = self.cursor.ahead(1).is("<");
        let definition = match &*self.cursor.peek().text {
            "struct" => return self.structure(),
            "union" => return self.union(),
            "enum" => return self.enumeration(),
            "map" if opens_angle => return self.refuse_idl4(),
            "sequence" => self.sequence()?,
            "string" => Type::String { bound: self.string_bound()? },
            "wstring" => Type::WideString { bound: self.string_bound()? },
            "fixed" if opens_angle => self.fixed()?,
            _ => match self.basic() {
                Some(Basic::Void) => {
                    return at.fail("only the result of an operation can be `void`");
                }
                Some(basic) => Type::Basic(basic),
                None => return self.named_type(),
            },
        };
        self.table.anonymous(definition, at)
    }

    fn basic(&mut self) -> Option<Basic> {
        let (words, basic) = BASIC_TYPES.iter().find(|(words, _)| {
            words.iter().enumerate().all(|(distance, word)| self.cursor.ahead(distance).is(word))
        })?;
        for _ in *words {
            self.cursor.take();
        }
        Some(*basic)
    }

    fn sequence(&mut self) -> Result<Type> {
        self.cursor.take();
        self.cursor.expect("<")?;
        self.cursor.descend()?;
        let element = self.any_type()?;
        self.cursor.ascend();
        let bound = if self.cursor.eat(",") { self.bound()? } else { 0 };
        self.cursor.close_angle()?;
        Ok(Type::Sequence { element, bound })
    }

    fn string_bound(&mut self) -> Result<u32> {
        self.cursor.take();
        if !self.cursor.eat("<") {
            return Ok(0);
        }
        let bound = self.bound()?;
        self.cursor.close_angle()?;
        Ok(bound)
    }

    fn bound(&mut self) -> Result<u32> {
        self.size("a bound", 1..=u32::MAX, true)
    }

    fn fixed(&mut self) -> Result<Type> {
        self.cursor.take();
        self.cursor.expect("<")?;
        let digits = self.size("the number of digits", 1..=MAX_FIXED_DIGITS, true)?;
        self.cursor.expect(",")?;
        let scale = self.size("the scale", 0..=digits, true)?;
        self.cursor.close_angle()?;
        Ok(Type::Fixed { digits: digits as u16, scale: scale as i16 })
    }

    fn named_type(&mut self) -> Result<TypeId> {
        if !self.cursor.is_at_scoped_name() {
            return self.cursor.expected("a type");
        }
        // `_Object` is a name, and `Object::Inner` starts with one.
        let is_object = self.cursor.peek().is("Object");
        let name = self.cursor.scoped_name()?;
        if is_object && name.parts.len() == 1 {
            return self.table.anonymous(object(), name.at);
        }
        let built_in = match self.scopes.find(self.scope, &name)? {
            Some(symbol) => {
                self.scopes[symbol].scoped_name.strip_prefix("CORBA::").and_then(pseudo)
            }
            None => pseudo(&name.to_string()).or_else(|| sized_integer(&name.to_string())),
        };
        if let Some(definition) = built_in {
            return self.table.anonymous(definition, name.at);
        }
        let what = match self.scopes[self.scopes.resolve(self.scope, &name)?].meaning {
            Meaning::Type(Form::Exception, _) => "an exception",
            Meaning::Type(_, id) => return Ok(id),
            Meaning::Module => "a module",
            Meaning::Constant(_) => "a constant",
        };
        name.at.fail(format!("`{name}` is {what}, and not a type"))
    }
}

fn object() -> Type {
    Type::Object(Name {
        id: "IDL:omg.org/CORBA/Object:1.0".to_owned(),
        simple: "Object".to_owned(),
    })
}

/// The types in module CORBA that have their own encodings, however an ORB's files declare them.
/// Old IDL names them without the module.
fn pseudo(name: &str) -> Option<Type> {
    match name {
        "Object" => Some(object()),
        "TypeCode" => Some(Type::Basic(Basic::TypeCode)),
        "Principal" => Some(Type::Basic(Basic::Principal)),
        "ValueBase" => Some(Type::Unsupported("valuetype ValueBase".to_owned())),
        "AbstractBase" => Some(Type::Unsupported("abstract interface AbstractBase".to_owned())),
        _ => None,
    }
}

/// IDL 4's other names for the integers. Older IDL often declares them itself.
fn sized_integer(name: &str) -> Option<Type> {
    Some(Type::Basic(match name {
        "uint8" => Basic::Octet,
        "int16" => Basic::Short,
        "uint16" => Basic::UnsignedShort,
        "int32" => Basic::Long,
        "uint32" => Basic::UnsignedLong,
        "int64" => Basic::LongLong,
        "uint64" => Basic::UnsignedLongLong,
        _ => return None,
    }))
}
