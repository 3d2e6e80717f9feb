//! Wide characters, which are UTF-16.
//!
//! GIOP 1.1 sends each unit as a number. GIOP 1.2 sends counted bytes, which are big-endian unless a
//! byte order mark comes first. GIOP 1.0 has no wide characters.

use super::cdr::{Fault, Reader, Writer};

const MARK: u16 = 0xFEFF;
const TOO_OLD: Fault = Fault::Malformed("GIOP 1.0 has no wide characters");

fn decode(bytes: &[u8]) -> Result<Vec<u16>, Fault> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(Fault::Malformed("wide text is not UTF-16"));
    };
    Ok(match pairs {
        [[0xFF, 0xFE], rest @ ..] => rest.iter().copied().map(u16::from_le_bytes).collect(),
        [[0xFE, 0xFF], rest @ ..] | rest => rest.iter().copied().map(u16::from_be_bytes).collect(),
    })
}

fn encode(units: &[u16]) -> Vec<u8> {
    let seems_marked = units.first().is_some_and(|it| [MARK, MARK.swap_bytes()].contains(it));
    seems_marked.then_some(&MARK).into_iter().chain(units).flat_map(|it| it.to_be_bytes()).collect()
}

pub(super) fn read_char(from: &mut Reader) -> Result<u16, Fault> {
    match from.minor {
        0 => Err(TOO_OLD),
        1 => from.short(),
        _ => {
            let length = from.octet()?;
            match from.take(length.into())? {
                &[high, low] => Ok(u16::from_be_bytes([high, low])),
                marked => match decode(marked)?[..] {
                    [unit] => Ok(unit),
                    _ => Err(Fault::Malformed("a wchar is not one unit of UTF-16")),
                },
            }
        }
    }
}

pub(super) fn write_char(to: &mut Writer, unit: u16) -> Result<(), Fault> {
    match to.minor {
        0 => return Err(TOO_OLD),
        1 => to.short(unit),
        _ => to.bytes.extend([2].into_iter().chain(unit.to_be_bytes())),
    }
    Ok(())
}

pub(super) fn read_string(from: &mut Reader) -> Result<Vec<u16>, Fault> {
    match from.minor {
        0 => Err(TOO_OLD),
        1 => {
            let units = (0..from.long()?).map(|_| from.short());
            let mut units: Vec<u16> = units.collect::<Result<_, _>>()?;
            let is_terminated = units.pop().is_none_or(|last| last == 0);
            is_terminated.then_some(units).ok_or(Fault::Malformed("a string has no terminator"))
        }
        _ => decode(from.octets()?),
    }
}

pub(super) fn write_string(to: &mut Writer, units: &[u16]) -> Result<(), Fault> {
    match to.minor {
        0 => return Err(TOO_OLD),
        1 => {
            to.long(units.len() as u32 + 1);
            units.iter().chain(&[0]).for_each(|unit| to.short(*unit));
        }
        _ => to.octets(&encode(units)),
    }
    Ok(())
}
