//! Whole numbers of either sign, in two's complement. They may be secret.

use crypto_bigint::{BoxedUint, Limb, NonZero};
use zeroize::Zeroizing;

use super::{MODULUS_BYTES, number::to_bytes};

/// No sum or product in a handover comes near this.
const BYTES: usize = *MODULUS_BYTES.end() + 128;

#[derive(Clone)]
pub(super) struct Integer(Zeroizing<BoxedUint>);

fn is_negative(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|byte| byte & 0x80 != 0)
}

/// Whether a number in two's complement is negative, and its magnitude at the same length.
pub(super) fn split(bytes: &[u8]) -> (bool, Zeroizing<Vec<u8>>) {
    let (number, is_negative) = (Integer::signed(bytes), is_negative(bytes));
    (is_negative, to_bytes(&number.negated_if(is_negative).0, bytes.len()))
}

impl Integer {
    pub(super) fn unsigned(bytes: &[u8]) -> Self {
        Self::padded(0, bytes)
    }

    pub(super) fn signed(bytes: &[u8]) -> Self {
        Self::padded(if is_negative(bytes) { 0xff } else { 0 }, bytes)
    }

    fn padded(padding: u8, bytes: &[u8]) -> Self {
        let mut all = Zeroizing::new(vec![padding; BYTES]);
        all[BYTES - bytes.len()..].copy_from_slice(bytes);
        Self(super::number::from_bytes(&all))
    }

    pub(super) fn plus(&self, other: &Self) -> Self {
        Self(Zeroizing::new(self.0.wrapping_add(&*other.0)))
    }

    pub(super) fn times(&self, factor: u64) -> Self {
        Self(Zeroizing::new(self.0.wrapping_mul(BoxedUint::from(factor))))
    }

    pub(super) fn negated_if(&self, negates: bool) -> Self {
        if negates { Self(Zeroizing::new(self.0.wrapping_neg())) } else { self.clone() }
    }

    /// None unless it divides exactly. Not for secrets.
    pub(super) fn over(&self, divisor: u64) -> Option<Self> {
        let is_negative = is_negative(&to_bytes(&self.0, BYTES));
        let divisor = NonZero::new(Limb::from(divisor)).into_option()?;
        let (quotient, remainder) = self.negated_if(is_negative).0.div_rem_limb(divisor);
        (remainder.0 == 0).then(|| Self(Zeroizing::new(quotient)).negated_if(is_negative))
    }

    /// None if it does not fit.
    pub(super) fn to_signed(&self, length: usize) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = Zeroizing::new(to_bytes(&self.0, BYTES)[BYTES - length..].to_vec());
        (*Self::signed(&bytes).0 == *self.0).then_some(bytes)
    }
}
