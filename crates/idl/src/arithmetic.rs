//! The binary operators that `#if` and constants share.
//!
//! Values are exact, and lie between the least `long long` and the greatest `unsigned long long`.

/// The greater binds tighter. None for what is not an operator of IDL constants.
pub(crate) fn precedence(operator: &str) -> Option<u8> {
    Some(match operator {
        "|" => 3,
        "^" => 4,
        "&" => 5,
        "<<" | ">>" => 8,
        "+" | "-" => 9,
        "*" | "/" | "%" => 10,
        _ => return None,
    })
}

/// Like [`precedence`], with the operators that only `#if` has.
pub(crate) fn precedence_in_condition(operator: &str) -> Option<u8> {
    match operator {
        "||" => Some(1),
        "&&" => Some(2),
        "==" | "!=" => Some(6),
        "<" | ">" | "<=" | ">=" => Some(7),
        _ => precedence(operator),
    }
}

pub(crate) fn apply(operator: &str, left: i128, right: i128) -> Result<i128, &'static str> {
    let result = match operator {
        "/" | "%" if right == 0 => return Err("division by zero"),
        "<<" | ">>" if !(0..64).contains(&right) => return Err("a shift must be by 0 to 63 bits"),
        "+" => left.checked_add(right),
        "-" => left.checked_sub(right),
        "*" => left.checked_mul(right),
        "/" => left.checked_div(right),
        "%" => left.checked_rem(right),
        "<<" => left.checked_mul(1 << right),
        ">>" => Some(left >> right),
        "|" => Some(left | right),
        "^" => Some(left ^ right),
        "&" => Some(left & right),
        "||" => Some((left != 0 || right != 0).into()),
        "&&" => Some((left != 0 && right != 0).into()),
        "==" => Some((left == right).into()),
        "!=" => Some((left != right).into()),
        "<" => Some((left < right).into()),
        ">" => Some((left > right).into()),
        "<=" => Some((left <= right).into()),
        ">=" => Some((left >= right).into()),
        _ => return Err("unknown operator"),
    };
    result
        .filter(|value| (i64::MIN.into()..=u64::MAX.into()).contains(value))
        .ok_or("the result does not fit in 64 bits")
}
