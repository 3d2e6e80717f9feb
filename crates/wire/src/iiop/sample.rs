//! Sample requests: `KEY/operation`, and then the arguments as a JSON array.

use quorate_idl::{Basic, Member, Type, TypeId};
use serde_json::Value;

use super::{
    Iiop,
    cdr::Writer,
    hooks,
    ior::{self, Ior, LATIN_1, UTF_8, UTF_16},
    stored::Request,
    typecode::{self, TypeCode, label_size, number_size},
    wide,
};

pub(super) fn request(iiop: &Iiop, line: &str) -> Result<Request, String> {
    let (target, arguments) = line.split_once(char::is_whitespace).unwrap_or((line, "[]"));
    let (key, name) = hooks::parse(target)
        .ok_or("write an object key, an operation and its arguments, as in Bank/open [\"ada\"]")?;
    let arguments: Vec<Value> = serde_json::from_str(arguments)
        .map_err(|error| format!("the arguments must be a JSON array: {error}"))?;
    let inputs = match iiop.catalogue.find(&key, name) {
        Ok(found) => &found.operation.inputs[..],
        Err(_) if iiop.options.idl.is_none() && arguments.is_empty() => &[],
        Err(why) => return Err(format!("{name}: {why}")),
    };
    if inputs.len() != arguments.len() {
        return Err(format!("{name} takes {} arguments", inputs.len()));
    }
    let mut encoder =
        Encoder { types: iiop.catalogue.types(), out: Writer::new(2, true), is_ascii: true };
    for (Member { name, of }, value) in inputs.iter().zip(&arguments) {
        encoder
            .value(*of, value)
            .ok_or_else(|| format!("{value} does not fit the type of {name}"))?;
    }
    let code_sets = Some((if encoder.is_ascii { LATIN_1 } else { UTF_8 }, UTF_16));
    let (operation, body) = (name.into(), encoder.out.into_body());
    Ok(Request { minor: 2, code_sets, key, operation, body, ..Request::default() })
}

/// The JSON parser limits how deep this goes.
struct Encoder<'a> {
    types: &'a [Type],
    out: Writer,
    is_ascii: bool,
}

impl Encoder<'_> {
    fn value(&mut self, id: TypeId, value: &Value) -> Option<()> {
        match (typecode::resolve(self.types, id).ok()?, value) {
            (Type::Struct(_, members), Value::Object(fields)) if members.len() == fields.len() => {
                members.iter().try_for_each(|it| self.value(it.of, fields.get(&it.name)?))
            }
            (Type::Union { discriminant, cases, .. }, Value::Object(fields))
                if fields.len() == 1 =>
            {
                let case = cases.iter().find(|it| fields.contains_key(&it.member.name))?;
                let unused = || (0..).find(|label| cases.iter().all(|it| it.label != Some(*label)));
                self.out.unsigned(
                    label_size(self.types, *discriminant).ok()?,
                    case.label.or_else(unused)?,
                );
                self.value(case.member.of, fields.values().next()?)
            }
            (Type::Sequence { element, .. }, Value::Array(items)) => {
                self.out.long(items.len() as u32);
                items.iter().try_for_each(|item| self.value(*element, item))
            }
            (Type::Array { element, length }, Value::Array(items))
                if items.len() == *length as usize =>
            {
                items.iter().try_for_each(|item| self.value(*element, item))
            }
            (Type::Basic(Basic::Any), value) => {
                let of = match value {
                    Value::Null => Type::Basic(Basic::Null),
                    Value::Bool(_) => Type::Basic(Basic::Boolean),
                    Value::Number(number) if number.is_f64() => Type::Basic(Basic::Double),
                    Value::Number(_) => Type::Basic(Basic::Long),
                    _ => Type::String { bound: 0 },
                };
                TypeCode::of(of.clone()).write(&mut self.out).ok()?;
                self.leaf(&of, value)
            }
            (of, value) => self.leaf(of, value),
        }
    }

    fn leaf(&mut self, of: &Type, value: &Value) -> Option<()> {
        use Basic::*;
        match (of, value) {
            (Type::Basic(Null), Value::Null) => {}
            (Type::Object(_), Value::Null) => Ior::default().write(&mut self.out),
            (Type::Object(name), Value::String(text)) => {
                let own = || Ior::neutral(name.id.clone(), "", ior::key_from_text(text));
                Ior::from_text(text).unwrap_or_else(own).write(&mut self.out);
            }
            (Type::String { .. }, Value::String(text)) => {
                self.is_ascii &= text.is_ascii();
                self.out.string(text);
            }
            (Type::WideString { .. }, Value::String(text)) => {
                wide::write_string(&mut self.out, &text.encode_utf16().collect::<Vec<_>>()).ok()?;
            }
            (Type::Basic(Char), Value::String(text)) if text.len() == 1 => {
                self.out.bytes.extend(text.bytes())
            }
            (Type::Enum(_, names), Value::String(text)) => {
                self.out.long(names.iter().position(|it| it == text)? as u32);
            }
            (Type::Basic(Boolean), Value::Bool(flag)) => self.out.octet((*flag).into()),
            (Type::Basic(Float), _) => self.out.long((value.as_f64()? as f32).to_bits()),
            (Type::Basic(Double), _) => self.out.unsigned(8, value.as_f64()?.to_bits()),
            (Type::Basic(Short | Long | LongLong), _) => {
                let (size, number) = (number_size(of)?, value.as_i64()?);
                let fits = [0, -1].contains(&(number >> (8 * size - 1)));
                self.out.unsigned(size, fits.then_some(number)?.cast_unsigned());
            }
            (Type::Basic(Octet | UnsignedShort | UnsignedLong | UnsignedLongLong), _) => {
                let size = number_size(of)?;
                self.out.unsigned(
                    size,
                    value.as_u64().filter(|it| u128::from(*it) >> (8 * size) == 0)?,
                );
            }
            _ => return None,
        }
        Some(())
    }
}
