//! Copying values by their types, from one encoding to another.
//!
//! This one walk does all the work on values. It drops padding, evens out byte order, hands each
//! object reference to a function that translates it, and shows a [`Lens`] what passes. No tree is
//! built, so it needs no memory beyond what it writes.

use quorate_idl::{Basic, Case, Member, Type, TypeId};

use super::{
    cdr::{Body, Fault, Reader, Writer},
    ior::Ior,
    lens::{Lens, Step},
    typecode::{self, MAX_DEPTH, TOO_DEEP, TypeCode, label_size, number_size},
    wide,
};
use crate::MAX_BODY_BYTES;

/// A few bytes can describe billions of empty values, so a walk has only so many steps.
const STEPS_PER_BYTE: usize = 16;
const STEPS: (usize, usize) = (1 << 16, 1 << 26);

pub(super) type Translate<'a> = &'a mut dyn FnMut(Ior) -> Result<Ior, Fault>;

pub(super) struct Walk<'a> {
    pub(super) from: Reader<'a>,
    pub(super) to: &'a mut Writer,
    translate: Translate<'a>,
    pub(super) lens: Option<Lens<'a>>,
    pub(super) most_bytes: usize,
    steps: usize,
    depth: usize,
}

impl<'a> Walk<'a> {
    pub(super) fn new(from: &'a Body, to: &'a mut Writer, translate: Translate<'a>) -> Self {
        let steps = from.bytes.len().saturating_mul(STEPS_PER_BYTE).clamp(STEPS.0, STEPS.1);
        let from = from.reader();
        Self { from, to, translate, lens: None, most_bytes: MAX_BODY_BYTES, steps, depth: 0 }
    }

    /// Copies these values, after which only padding may be left. `owner` is what masks call the
    /// operation or exception that has them.
    pub(super) fn all(
        &mut self,
        types: &[Type],
        owner: &str,
        members: &[Member],
    ) -> Result<(), Fault> {
        self.members(types, owner, members)?;
        match self.from.remaining() {
            ..8 => Ok(()),
            _ => Err(Fault::Malformed("it holds more than the IDL says")),
        }
    }

    fn spend(&mut self, steps: usize) -> Result<(), Fault> {
        let left = self.steps.checked_sub(steps);
        self.steps = left.ok_or(Fault::TooLarge("it holds too many values"))?;
        Ok(())
    }

    /// Each alias costs a step, or a cycle of them would never end.
    fn resolve<'t>(&mut self, types: &'t [Type], id: TypeId) -> Result<&'t Type, Fault> {
        let mut of = typecode::get(types, id)?;
        while let Type::Alias(_, id) = of {
            self.spend(1)?;
            of = typecode::get(types, *id)?;
        }
        Ok(of)
    }

    fn members(&mut self, types: &[Type], owner: &str, members: &[Member]) -> Result<(), Fault> {
        members.iter().try_for_each(|it| self.part(types, it.of, Step::Member(owner, &it.name)))
    }

    fn part(&mut self, types: &[Type], id: TypeId, step: Step) -> Result<(), Fault> {
        let of = typecode::get(types, id)?;
        self.spend(1)?;
        if self.depth == MAX_DEPTH {
            return Err(TOO_DEEP);
        }
        let entered = self.lens.as_mut().map(|lens| lens.enter(step, of, self.to));
        self.depth += 1;
        self.value(types, of)?;
        self.depth -= 1;
        if self.to.bytes.len() > self.most_bytes {
            return Err(Fault::TooLarge("it is too large once it is encoded anew"));
        }
        if let Some((lens, entered)) = self.lens.as_mut().zip(entered) {
            lens.leave(entered, self.to);
        }
        Ok(())
    }

    fn show(&mut self, value: impl FnOnce() -> Vec<u8>) {
        if let Some(lens) = &mut self.lens {
            lens.show(value);
        }
    }

    fn value(&mut self, types: &[Type], of: &Type) -> Result<(), Fault> {
        if let Some(size) = number_size(of) {
            return self.numbers(of, size, 1);
        }
        match of {
            Type::Alias(_, id) => self.part(types, *id, Step::Inside),
            Type::Struct(name, members) => self.members(types, &name.simple, members),
            Type::Exception(name, members) => {
                // Inside an `any`, omniORB leaves out the id that others put first.
                let mut ahead = self.from.clone();
                if ahead.string().is_ok_and(|id| id == name.id.as_bytes()) {
                    self.from = ahead;
                    self.to.string(&name.id);
                }
                self.members(types, &name.simple, members)
            }
            Type::Union { name, discriminant, cases } => {
                self.union(types, &name.simple, *discriminant, cases)
            }
            Type::Sequence { element, .. } => {
                let count = self.from.long()?;
                self.to.long(count);
                self.elements(types, *element, count)
            }
            Type::Array { element, length } => self.elements(types, *element, *length),
            Type::Basic(Basic::Any) => {
                let code = self.type_code()?;
                self.part(&code.types, TypeCode::ROOT, Step::Inside)
            }
            Type::Basic(Basic::TypeCode) => self.type_code().map(drop),
            Type::Unsupported(what) => Err(Fault::Unsupported(what.clone())),
            _ => self.leaf(of),
        }
    }

    fn leaf(&mut self, of: &Type) -> Result<(), Fault> {
        match of {
            Type::String { .. } => {
                let text = self.from.string()?;
                self.to.string(text);
                self.show(|| text.into());
            }
            Type::WideString { .. } => {
                let units = wide::read_string(&mut self.from)?;
                wide::write_string(self.to, &units)?;
                self.show(|| String::from_utf16_lossy(&units).into());
            }
            Type::Basic(Basic::WideChar) => {
                let unit = wide::read_char(&mut self.from)?;
                wide::write_char(self.to, unit)?;
                self.show(|| format!("U+{unit:04X}").into());
            }
            Type::Basic(Basic::Principal) => {
                let octets = self.from.octets()?;
                self.to.octets(octets);
                self.show(|| hex::encode(octets).into());
            }
            Type::Fixed { digits, .. } => {
                let packed = self.from.take(usize::from(*digits) / 2 + 1)?;
                self.to.bytes.extend_from_slice(packed);
                self.show(|| hex::encode(packed).into());
            }
            Type::Object(_) => {
                self.spend(STEPS_PER_BYTE)?;
                let reference = (self.translate)(Ior::read(&mut self.from)?)?;
                reference.write(self.to);
                self.show(|| reference.to_text().into());
            }
            _ => {}
        }
        Ok(())
    }

    fn type_code(&mut self) -> Result<TypeCode, Fault> {
        let (code, start) = (TypeCode::read(&mut self.from)?, self.to.bytes.len());
        code.write(self.to)?;
        self.spend((self.to.bytes.len() - start) / 4)?;
        if let Some(lens) = &mut self.lens {
            lens.show_type(&self.to.bytes[start..]);
        }
        Ok(code)
    }

    fn union(
        &mut self,
        types: &[Type],
        owner: &str,
        by: TypeId,
        cases: &[Case],
    ) -> Result<(), Fault> {
        self.resolve(types, by)?;
        let size = label_size(types, by)?;
        let label = self.from.unsigned(size)?;
        self.to.unsigned(size, label);
        self.spend(cases.len() / 8)?;
        self.show(|| format!("case {label}").into());
        let labelled = |label| cases.iter().find(|case| case.label == label);
        match labelled(Some(label)).or_else(|| labelled(None)) {
            Some(Case { member, .. }) => self.members(types, owner, std::slice::from_ref(member)),
            None => Ok(()),
        }
    }

    fn elements(&mut self, types: &[Type], element: TypeId, count: u32) -> Result<(), Fault> {
        let of = self.resolve(types, element)?;
        let is_masked = || self.lens.as_ref().is_some_and(|it| it.hides_a_name_of(types, element));
        match number_size(of) {
            Some(size) if !is_masked() => self.numbers(of, size, count as usize),
            _ => (0..count).try_for_each(|index| self.part(types, element, Step::Element(index))),
        }
    }

    fn numbers(&mut self, of: &Type, size: usize, count: usize) -> Result<(), Fault> {
        if count == 0 {
            self.show(Vec::new);
            return Ok(());
        }
        self.to.align(size.min(8));
        let (start, is_little, mut left) = (self.to.bytes.len(), self.from.is_little, count);
        while left > 0 {
            self.to.numbers(size, self.from.number(size)?, is_little);
            left -= 1;
            // Each fragment of GIOP 1.1 may begin with padding.
            if size == 1 || !self.from.is_fragmented() {
                self.to.numbers(size, self.from.take(left.saturating_mul(size))?, is_little);
                break;
            }
        }
        let written = &mut self.to.bytes[start..];
        if *of == Type::Basic(Basic::Boolean) {
            written.iter_mut().for_each(|it| *it = (*it != 0).into());
        }
        if let Some(lens) = &mut self.lens {
            lens.show_numbers(of, size, written);
        }
        Ok(())
    }
}
