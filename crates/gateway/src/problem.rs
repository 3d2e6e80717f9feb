//! Errors as `application/problem+json` (RFC 9457), and which status each gets.
//!
//! One rule matters to callers: after 504 a write may have taken effect, and after any other error
//! it has not.

use std::fmt::Display;

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use quorate_client::{Error, store::code};
use quorate_replica::Refusal;
use quorate_services::hosting;
use serde::Serialize;

#[derive(Debug, Serialize)]
pub(crate) struct Problem {
    title: &'static str,
    status: u16,
    /// For programs. It never changes.
    code: String,
    /// For people.
    detail: String,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, code: &str, detail: impl Display) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { title, status: status.as_u16(), code: code.to_owned(), detail: detail.to_string() }
    }

    pub(crate) fn malformed(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Refusal::MALFORMED, detail)
    }

    pub(crate) fn not_found(detail: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not-found", detail)
    }

    pub(crate) fn overloaded(detail: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "overloaded", detail)
    }

    pub(crate) fn unavailable(detail: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
    }

    pub(crate) fn status(&self) -> u16 {
        self.status
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.code() {
            Refusal::MALFORMED => StatusCode::BAD_REQUEST,
            Refusal::FORBIDDEN => StatusCode::FORBIDDEN,
            code::NO_SUCH_LEASE
            | hosting::code::NOT_FOUND
            | hosting::code::NOT_HOSTED
            | quorate_client::ca::code::NO_AUTHORITY => StatusCode::NOT_FOUND,
            code::CONDITION_FAILED => StatusCode::PRECONDITION_FAILED,
            Refusal::TOO_LARGE => StatusCode::PAYLOAD_TOO_LARGE,
            Refusal::KEY_REUSED => StatusCode::UNPROCESSABLE_ENTITY,
            Refusal::SERVICE_FAILED => StatusCode::INTERNAL_SERVER_ERROR,
            Refusal::NO_SUCH_SERVICE => StatusCode::NOT_IMPLEMENTED,
            // The rest are well-formed requests that the present state does not allow.
            _ => StatusCode::CONFLICT,
        };
        Self::new(status, refusal.code(), refusal.message())
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => refusal.into(),
            Error::Unavailable(_) => Self::unavailable(error),
            Error::Overloaded => Self::overloaded(error),
            Error::OutcomeUnknown(_) => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, "outcome-unknown", error)
            }
            Error::Compacted(_) => Self::new(StatusCode::GONE, "compacted", error),
            _ => Self::new(StatusCode::BAD_GATEWAY, "bad-response", error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status()).expect("it was made from a status");
        let mut response = (status, Json(self)).into_response();
        let mut set = |name, value| {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        };
        set(header::CONTENT_TYPE, "application/problem+json");
        match status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                set(header::RETRY_AFTER, "1");
            }
            StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
            _ => {}
        }
        response
    }
}
