//! The values of numbers, characters and strings.

use std::{iter::Peekable, str::Chars};

use crate::token::{Result, Token};

/// It is a well-formed floating-point or fixed-point number.
pub(crate) fn is_real(text: &str) -> bool {
    match text.strip_suffix(['d', 'D']) {
        Some(fixed) => fixed.parse::<f64>().is_ok(),
        None => {
            text.contains(['.', 'e', 'E'])
                && text.trim_end_matches(['f', 'F', 'l', 'L']).parse::<f64>().is_ok()
        }
    }
}

/// The suffixes of C, as in `10UL`, are ignored.
pub(crate) fn integer(token: &Token) -> Result<i128> {
    let text = token.text.trim_end_matches(['u', 'U', 'l', 'L']);
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    u64::from_str_radix(digits, radix).map(i128::from).map_err(|_| {
        token.at.fault(format!("{} is not an integer of at most 64 bits", token.describe()))
    })
}

pub(crate) fn character(token: &Token) -> Result<u32> {
    match codes(token)?[..] {
        [code] => Ok(code),
        _ => token.at.fail(format!("{} is not one character", token.describe())),
    }
}

pub(crate) fn string(token: &Token) -> Result<String> {
    let decode = |code| char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
    Ok(codes(token)?.into_iter().map(decode).collect())
}

/// The characters between a literal's quotes.
fn codes(token: &Token) -> Result<Vec<u32>> {
    let mut quoted = token.text.trim_start_matches('L').chars();
    quoted.next();
    quoted.next_back();
    let mut rest = quoted.peekable();
    let mut codes = Vec::new();
    while let Some(next) = rest.next() {
        match if next == '\\' { escape(&mut rest) } else { Some(next.into()) } {
            Some(code) => codes.push(code),
            None => return token.at.fail(format!("bad escape in {}", token.describe())),
        }
    }
    Ok(codes)
}

fn escape(rest: &mut Peekable<Chars<'_>>) -> Option<u32> {
    if rest.peek()?.is_digit(8) {
        return digits(rest, 8, 3);
    }
    Some(match rest.next()? {
        'x' => digits(rest, 16, 2)?,
        'u' => digits(rest, 16, 4)?,
        'a' => 7,
        'b' => 8,
        't' => 9,
        'n' => 10,
        'v' => 11,
        'f' => 12,
        'r' => 13,
        other => other.into(),
    })
}

fn digits(rest: &mut Peekable<Chars<'_>>, radix: u32, most: usize) -> Option<u32> {
    std::iter::from_fn(|| rest.next_if(|next| next.is_digit(radix))?.to_digit(radix))
        .take(most)
        .reduce(|value, digit| value * radix + digit)
}
