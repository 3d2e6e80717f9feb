//! Reading a transaction. Unknown fields are errors, so that a misspelt condition is not skipped.

use base64::prelude::{BASE64_STANDARD, Engine};
use quorate_client::{
    files::Span,
    files::decode_text,
    store::{Condition, LeaseId, Lifetime, Operation, Transaction},
};
use quorate_replica::codec::at_most;
use serde::Deserialize;

/// Room for the largest request in base64, saved as UTF-16.
pub const MAX_TRANSACTION_BYTES: usize = 4 << 20;

/// Bounds a decoded list. It is above the store's limit so that a near miss is told what that is.
const MAX_ITEMS: usize = 1024;

const CONDITIONS: &str = "a condition is `key` with one of `exists`, `revision`, `value` and \
                          `value_base64`, or `lock` with `token`";
const OPERATIONS: &str = "an operation is `get`, `delete`, `put` with `value` or `value_base64`, or \
                          `add` with `amount`; a put or an add may have `lease` or `ttl`";

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `if`, `then` and `else`")]
struct Document {
    #[serde(rename = "if", default, deserialize_with = "at_most::<MAX_ITEMS, _, _>")]
    conditions: Vec<ParsedCondition>,
    #[serde(default, deserialize_with = "at_most::<MAX_ITEMS, _, _>")]
    then: Vec<ParsedOperation>,
    #[serde(rename = "else", default, deserialize_with = "at_most::<MAX_ITEMS, _, _>")]
    otherwise: Vec<ParsedOperation>,
}

#[derive(Deserialize)]
#[serde(try_from = "ConditionFields")]
struct ParsedCondition(Condition);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a condition, as an object")]
struct ConditionFields {
    key: Option<String>,
    exists: Option<bool>,
    revision: Option<u64>,
    value: Option<String>,
    value_base64: Option<String>,
    lock: Option<String>,
    token: Option<u64>,
}

#[derive(Deserialize)]
#[serde(try_from = "OperationFields")]
struct ParsedOperation(Operation);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an operation, as an object")]
struct OperationFields {
    get: Option<String>,
    put: Option<String>,
    delete: Option<String>,
    add: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    amount: Option<i64>,
    lease: Option<LeaseId>,
    ttl: Option<String>,
}

/// Reads `{"if": [...], "then": [...], "else": [...]}`, in UTF-8 or UTF-16. An error has its line.
pub fn parse_transaction(bytes: &[u8]) -> Result<Transaction, String> {
    let text = decode_text(bytes).ok_or("the transaction is not text in UTF-8 or UTF-16")?;
    // Serde would also read a struct from an array.
    if !text.trim_start().starts_with('{') {
        return Err("a transaction is a JSON object with `if`, `then` and `else`".into());
    }
    let Document { conditions, then, otherwise } = serde_json::from_str(&text)
        .map_err(|error| format!("this is not a transaction: {error}"))?;
    let transaction = conditions.into_iter().fold(Transaction::new(), |t, next| t.when(next.0));
    let transaction = then.into_iter().fold(transaction, |t, next| t.then(next.0));
    Ok(otherwise.into_iter().fold(transaction, |t, next| t.otherwise(next.0)))
}

impl TryFrom<ConditionFields> for ParsedCondition {
    type Error = &'static str;

    fn try_from(fields: ConditionFields) -> Result<Self, Self::Error> {
        let ConditionFields { key, exists, revision, lock, token, .. } = fields;
        let value = value(fields.value, fields.value_base64)?;
        Ok(Self(match (key, exists, revision, value, lock, token) {
            (Some(key), Some(true), None, None, None, None) => Condition::present(key),
            (Some(key), Some(false), None, None, None, None) => Condition::absent(key),
            (Some(key), None, Some(number), None, None, None) => Condition::revision(key, number),
            (Some(key), None, None, Some(value), None, None) => Condition::value(key, value),
            (None, None, None, None, Some(lock), Some(token)) => Condition::holds(lock, token),
            _ => return Err(CONDITIONS),
        }))
    }
}

impl TryFrom<OperationFields> for ParsedOperation {
    type Error = &'static str;

    fn try_from(fields: OperationFields) -> Result<Self, Self::Error> {
        let OperationFields { get, put, delete, add, amount, lease, ttl, .. } = fields;
        let value = value(fields.value, fields.value_base64)?;
        let lifetime = match (lease, ttl.as_deref().map(str::parse)) {
            (None, None) => Lifetime::Forever,
            (Some(lease), None) => lease.into(),
            (None, Some(Ok(Span(ttl)))) => ttl.into(),
            (None, Some(Err(_))) => return Err("`ttl` is a duration such as \"250ms\" or \"90d\""),
            (Some(_), Some(_)) => return Err(OPERATIONS),
        };
        let is_plain = lifetime == Lifetime::Forever;
        let operation = match (get, delete, put, value, add, amount) {
            (Some(key), None, None, None, None, None) if is_plain => Operation::get(key),
            (None, Some(key), None, None, None, None) if is_plain => Operation::delete(key),
            (None, None, Some(key), Some(value), None, None) => Operation::put(key, value),
            (None, None, None, None, Some(key), Some(amount)) => Operation::add(key, amount),
            _ => return Err(OPERATIONS),
        };
        Ok(Self(operation.lasting(lifetime)))
    }
}

fn value(text: Option<String>, base64: Option<String>) -> Result<Option<Vec<u8>>, &'static str> {
    match (text, base64) {
        (text, None) => Ok(text.map(String::into_bytes)),
        (None, Some(base64)) => {
            BASE64_STANDARD.decode(base64).map(Some).map_err(|_| "`value_base64` is not base64")
        }
        (Some(_), Some(_)) => Err("give `value` or `value_base64`, not both"),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn every_form_is_read_however_the_file_was_saved() {
        let text = r#"{
            "if": [{"key": "a", "exists": true}, {"key": "b", "exists": false},
                   {"key": "c", "revision": 3}, {"key": "é", "value": "x"}, {"lock": "l", "token": 9}],
            "then": [{"put": "a", "value_base64": "/w==", "lease": 4}, {"delete": "c"},
                     {"add": "n", "amount": -1, "ttl": "5s"}],
            "else": [{"get": "a"}]
        }"#;
        let expected = Transaction::new()
            .when(Condition::present("a"))
            .when(Condition::absent("b"))
            .when(Condition::revision("c", 3))
            .when(Condition::value("é", "x"))
            .when(Condition::holds("l", 9))
            .then(Operation::put("a", [0xff]).lasting(LeaseId(4)))
            .then(Operation::delete("c"))
            .then(Operation::add("n", -1).lasting(Duration::from_secs(5)))
            .otherwise(Operation::get("a"));
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), windows.as_bytes(), &utf16] {
            assert_eq!(parse_transaction(bytes).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn what_is_ambiguous_or_misspelt_is_an_error() {
        let cases = [
            ("[]", "a JSON object"),
            ("{\n\"iff\": []}", "at line 2"),
            (r#"{"if": [], "if": []}"#, "duplicate field"),
            (r#"{"if": [{"key": "a"}]}"#, "a condition is"),
            (r#"{"if": [{"key": "a", "exists": true, "revision": 1}]}"#, "a condition is"),
            (r#"{"then": [{"put": "a"}]}"#, "an operation is"),
            (r#"{"then": [{"get": "a", "delete": "a"}]}"#, "an operation is"),
            (r#"{"then": [{"delete": "a", "lease": 1}]}"#, "an operation is"),
            (r#"{"then": [{"put": "a", "value_base64": "!"}]}"#, "not base64"),
            (r#"{"then": [{"add": "a", "amount": 1.5}]}"#, "expected i64"),
        ];
        for (text, expected) in cases {
            let error = parse_transaction(text.as_bytes()).unwrap_err();
            assert!(error.contains(expected), "{text}: {error}");
        }
    }
}
