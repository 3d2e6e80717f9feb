//! As much of X.509 and RSA as judging the authority takes, with none of the authority's code.

const COMMON_NAME: &[u8] = b"\x55\x04\x03";
const ALTERNATIVE_NAMES: &[u8] = b"\x55\x1d\x11";
const BASIC_CONSTRAINTS: &[u8] = b"\x55\x1d\x13";
/// What precedes a SHA-256 hash in a signature (RFC 8017, section 9.2).
const DIGEST_INFO: &[u8] =
    b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20";

pub(super) type Serial = u128;

/// What a signature would vouch for.
#[derive(Debug)]
pub(super) enum Claim {
    /// A certificate that is no authority's. Its common name is among the names.
    Leaf {
        serial: Serial,
        key: Vec<u8>,
        names: Vec<String>,
    },
    List(Vec<Serial>),
}

#[derive(Clone, Copy)]
struct Element<'a> {
    tag: u8,
    contents: &'a [u8],
    whole: &'a [u8],
}

fn elements(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut all = Vec::new();
    while !bytes.is_empty() {
        let (header, length) = match *bytes {
            [_, short @ ..=0x7f, ..] => (2, usize::from(short)),
            [_, 0x81, length, ..] => (3, usize::from(length)),
            [_, 0x82, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let (whole, rest) = bytes.split_at_checked(header + length)?;
        all.push(Element { tag: whole[0], contents: &whole[header..], whole });
        bytes = rest;
    }
    Some(all)
}

/// The parts of the one element that `bytes` hold.
fn parts(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let [only] = elements(bytes)?[..] else { return None };
    elements(only.contents)
}

fn serial(integer: &Element<'_>) -> Option<Serial> {
    Some(Serial::from_be_bytes(integer.contents.try_into().ok()?))
}

/// The signed bytes of a certificate or a list, and the signature.
pub(super) fn open(der: &[u8]) -> Option<(&[u8], &[u8])> {
    let [signed, _, signature] = parts(der)?[..] else { return None };
    Some((signed.whole, signature.contents.strip_prefix(&[0])?))
}

impl Claim {
    pub(super) fn read(signed: &[u8]) -> Option<Self> {
        match parts(signed)?[..] {
            [Element { tag: 0xa0, .. }, number, _, _, _, subject, key, extensions] => {
                let names = names(subject, extensions)?;
                Some(Self::Leaf { serial: serial(&number)?, key: key.whole.to_vec(), names })
            }
            [Element { tag: 2, .. }, _, _, _, _, _] => Some(Self::List(Vec::new())),
            [Element { tag: 2, .. }, _, _, _, _, entries, _] => {
                let entries = elements(entries.contents)?.into_iter();
                let serials = entries.map(|entry| serial(elements(entry.contents)?.first()?));
                serials.collect::<Option<_>>().map(Self::List)
            }
            _ => None,
        }
    }
}

/// In order, without repeats. None for an authority's certificate.
fn names(subject: Element<'_>, extensions: Element<'_>) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for part in elements(subject.contents)? {
        let [kind, value] = parts(part.contents)?[..] else { return None };
        names.extend((kind.contents == COMMON_NAME).then_some(value));
    }
    for extension in parts(extensions.contents)? {
        let fields = elements(extension.contents)?;
        match (fields.first()?.contents, fields.last()?.contents) {
            (ALTERNATIVE_NAMES, value) => names.extend(parts(value)?),
            (BASIC_CONSTRAINTS, value) if !parts(value)?.is_empty() => return None,
            _ => {}
        }
    }
    let mut names: Vec<String> =
        names.iter().map(|name| String::from_utf8_lossy(name.contents).into()).collect();
    names.sort();
    names.dedup();
    Some(names)
}

/// The most significant limb comes first, so that arrays compare as numbers do. It holds the sum of
/// two numbers of 512 bits.
type Number = [u64; 9];

fn number(bytes: &[u8]) -> Number {
    let mut padded = [0; 72];
    padded[72 - bytes.len()..].copy_from_slice(bytes);
    std::array::from_fn(|limb| u64::from_be_bytes(padded.as_chunks().0[limb]))
}

fn add(a: Number, b: Number, modulus: &Number) -> Number {
    let (mut sum, mut carry, mut borrow) = (a, false, false);
    for limb in (0..9).rev() {
        (sum[limb], carry) = a[limb].carrying_add(b[limb], carry);
    }
    if sum >= *modulus {
        for limb in (0..9).rev() {
            (sum[limb], borrow) = sum[limb].borrowing_sub(modulus[limb], borrow);
        }
    }
    sum
}

fn multiply(a: Number, b: Number, modulus: &Number) -> Number {
    (64..576).fold([0; 9], |product, bit| {
        let doubled = add(product, product, modulus);
        if b[bit / 64] << (bit % 64) >> 63 == 1 { add(doubled, a, modulus) } else { doubled }
    })
}

/// Whether this is a PKCS#1 v1.5 signature on `digest`, under a 512-bit key with the exponent 65537.
pub(crate) fn verifies(modulus: &[u8], digest: &[u8; 32], signature: &[u8]) -> bool {
    if signature.len() != 64 || signature >= modulus {
        return false;
    }
    let (modulus, signature) = (&number(modulus), number(signature));
    let power = (0..16).fold(signature, |power, _| multiply(power, power, modulus));
    let padded = [&[0, 1][..], &[0xff; 10], &[0], DIGEST_INFO, digest].concat();
    multiply(power, signature, modulus) == number(&padded)
}
