//! Looking at values as they are copied: leaving out what is masked, and naming the rest.

use bytes::Bytes;
use quorate_idl::{Basic, Type, TypeId};

use super::{
    cdr::Writer,
    typecode::{self, MAX_DEPTH},
};
use crate::{Field, http::json::printable};

/// A longer value is shown by its start and its hash.
const SHOWN_BYTES: usize = 256;

/// `Type.member`, or a name that may be a member's or a type's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Mask {
    owner: Option<String>,
    name: String,
}

impl Mask {
    /// Modules are left out, since a TypeCode does not name them.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.trim().rsplit("::").next()?;
        let (owner, name) = text.split_once('.').map_or((None, text), |it| (Some(it.0), it.1));
        let is_word = |word: &str| {
            !word.is_empty() && word.bytes().all(|it| it == b'_' || it.is_ascii_alphanumeric())
        };
        let is_sound = is_word(name) && owner.is_none_or(is_word);
        is_sound.then(|| Self { owner: owner.map(String::from), name: name.into() })
    }
}

/// From a value to a part of it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Step<'a> {
    /// The name of what has the member, and the member's own.
    Member(&'a str, &'a str),
    Element(u32),
    /// Into an alias or an `any`.
    Inside,
}

#[derive(Debug)]
pub(super) struct Lens<'a> {
    masks: &'a [Mask],
    /// So many fields are named at most.
    most: usize,
    pub(super) fields: Vec<Field>,
    /// Such as `return[0].time`.
    path: String,
    /// For each member on the path, the mask that would hide it.
    suggestions: Vec<String>,
    is_hiding: bool,
}

/// What to go back to, when a part is left.
#[derive(Debug)]
pub(super) struct Entered {
    path: usize,
    suggestions: usize,
    hidden_from: Option<usize>,
}

impl<'a> Lens<'a> {
    pub(super) fn new(masks: &'a [Mask], most: usize) -> Self {
        let (fields, path, suggestions) = Default::default();
        Self { masks, most, fields, path, suggestions, is_hiding: false }
    }

    fn is_naming(&self) -> bool {
        !self.is_hiding && self.fields.len() < self.most
    }

    fn hides_type(&self, of: &Type) -> bool {
        let Ok((_, Some(name))) = typecode::kind_and_name(of) else { return false };
        self.masks.iter().any(|mask| mask.owner.is_none() && mask.name == name.simple)
    }

    /// Of the type, or of one for which it is an alias.
    pub(super) fn hides_a_name_of(&self, types: &[Type], id: TypeId) -> bool {
        let next = |of: &&Type| match of {
            Type::Alias(_, id) => typecode::get(types, *id).ok(),
            _ => None,
        };
        let names = std::iter::successors(typecode::get(types, id).ok(), next);
        names.take(MAX_DEPTH).any(|of| self.hides_type(of))
    }

    pub(super) fn enter(&mut self, step: Step, of: &Type, out: &Writer) -> Entered {
        let names = |mask: &Mask| {
            matches!(step, Step::Member(owner, name)
                if mask.name == name && mask.owner.as_ref().is_none_or(|it| it == owner))
        };
        let hides = !self.is_hiding && (self.masks.iter().any(names) || self.hides_type(of));
        self.is_hiding |= hides;
        let entered = Entered {
            path: self.path.len(),
            suggestions: self.suggestions.len(),
            hidden_from: hides.then_some(out.bytes.len()),
        };
        match step {
            _ if !self.is_naming() => {}
            Step::Member(owner, name) => {
                self.path.extend([if self.path.is_empty() { "" } else { "." }, name]);
                let dot = if owner.is_empty() { "" } else { "." };
                self.suggestions.push([owner, dot, name].concat());
            }
            Step::Element(index) => self.path += &format!("[{index}]"),
            Step::Inside => {}
        }
        entered
    }

    pub(super) fn leave(&mut self, entered: Entered, out: &mut Writer) {
        self.path.truncate(entered.path);
        self.suggestions.truncate(entered.suggestions);
        if let Some(start) = entered.hidden_from {
            out.bytes.truncate(start);
            self.is_hiding = false;
        }
    }

    pub(super) fn show(&mut self, value: impl FnOnce() -> Vec<u8>) {
        if self.is_naming() {
            let suggestion = printable(self.suggestions.last().map_or("", |it| it));
            self.add(format!("{} ({suggestion})", printable(&self.path)), value());
        }
    }

    pub(super) fn show_type(&mut self, code: &[u8]) {
        if self.is_naming() {
            self.add(format!("the type of {}", printable(&self.path)), hex::encode(code).into());
        }
    }

    /// They are little-endian.
    pub(super) fn show_numbers(&mut self, of: &Type, size: usize, bytes: &[u8]) {
        self.show(|| {
            let shown = bytes.chunks_exact(size).take(SHOWN_BYTES).map(|it| spell(of, it));
            let mut text = shown.collect::<Vec<_>>().join(" ");
            if bytes.len() > size * SHOWN_BYTES {
                text += &blake3::hash(bytes).to_hex();
            }
            text.into()
        });
    }

    fn add(&mut self, name: String, mut value: Vec<u8>) {
        if value.len() > SHOWN_BYTES {
            let hash = blake3::hash(&value).to_hex();
            value.splice(SHOWN_BYTES.., hash.bytes());
        }
        self.fields.push(Field { name, value: Bytes::copy_from_slice(&value) });
    }
}

/// The mask that a field's name ends with.
pub(super) fn suggestion(field: &str) -> Option<String> {
    let mask = field.strip_suffix(')')?.rsplit_once(" (")?.1;
    Mask::parse(mask).map(|_| mask.into())
}

fn spell(of: &Type, bytes: &[u8]) -> String {
    let bits = bytes.iter().rev().fold(0, |sum, it| sum << 8 | u128::from(*it));
    match of {
        Type::Basic(Basic::Short) => (bits as i16).to_string(),
        Type::Basic(Basic::Long) => (bits as i32).to_string(),
        Type::Basic(Basic::LongLong) => (bits as i64).to_string(),
        Type::Basic(Basic::Float) => format!("{:?}", f32::from_bits(bits as u32)),
        Type::Basic(Basic::Double) => format!("{:?}", f64::from_bits(bits as u64)),
        Type::Basic(Basic::Boolean) => (bits != 0).to_string(),
        Type::Enum(_, names) => names.get(bits as usize).cloned().unwrap_or(bits.to_string()),
        _ => bits.to_string(),
    }
}
