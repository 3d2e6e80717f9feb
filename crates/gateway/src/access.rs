//! Who is admitted.
//!
//! Loopback keeps other machines out, but not the pages that a browser on this one is showing. Such
//! a page has two ways in, and both are closed:
//!
//! - It sends a request across sites. The browser says so, in `Origin` or `Sec-Fetch-Site`.
//! - It points its own name at this machine (DNS rebinding), so that the request looks like its
//!   own site's. Then `Host` is that name. A gateway with a token may go by any name, since the
//!   page does not have the token.

use std::{fmt, net::IpAddr, path::Path};

use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use quorate_client::{ConfigError, files};
use quorate_crypto::SecretKey;

use crate::{Options, TOKEN_PREFIX, problem::Problem};

const MIN_TOKEN_BYTES: usize = 16;
/// Orchestrators probe these without credentials, and the dashboard must load before it can ask for any.
const OPEN_PATHS: [&str; 4] = ["/healthz", "/readyz", "/", "/v1/gateway"];

/// A bearer token. Only its hash is kept, and hashes are compared in constant time.
#[derive(Clone)]
pub struct Token(blake3::Hash);

impl Token {
    /// Reads a file that holds one word of at least 16 printable ASCII characters.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let text = files::read_text(path.as_ref())?;
        let token = text.trim().as_bytes();
        if token.len() < MIN_TOKEN_BYTES || !token.iter().all(u8::is_ascii_graphic) {
            let cause = format!(
                "a token is one word of at least {MIN_TOKEN_BYTES} ASCII characters; make one with \
                 `head -c 24 /dev/urandom | base64`"
            );
            return Err(ConfigError::new(path.as_ref(), cause));
        }
        Ok(Self(blake3::hash(token)))
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// Returns the caller's own credential, if it is to have that and not the gateway's.
pub(crate) fn admit(
    options: &Options,
    path: &str,
    headers: &HeaderMap,
) -> Result<Option<SecretKey>, Problem> {
    // A header that is not text stands as an empty one, which passes no check.
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text("host");
    let is_own_origin = |origin: &str| {
        let both = origin.split_once("://").zip(host);
        both.is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host))
    };
    let is_own_site = |site| matches!(site, "same-origin" | "none");
    if !text("origin").is_none_or(is_own_origin) || !text("sec-fetch-site").is_none_or(is_own_site)
    {
        let detail = "the gateway does not serve requests that another site's page makes";
        return Err(Problem::new(StatusCode::FORBIDDEN, "cross-site", detail));
    }
    let own = bearer(headers)
        .filter(|_| options.takes_credentials)
        .and_then(|it| it.strip_prefix(TOKEN_PREFIX)?.parse().ok());
    let is_shared =
        |sent: &str| options.token.as_ref().is_some_and(|it| blake3::hash(sent.as_bytes()) == it.0);
    match options.is_guarded() {
        false if !host.is_none_or(is_immune_to_rebinding) => {
            let detail = "a gateway without a token must be called as localhost, or by its address";
            Err(Problem::new(StatusCode::FORBIDDEN, "unknown-host", detail))
        }
        _ if OPEN_PATHS.contains(&path) || path.starts_with("/assets/") => Ok(None),
        true if own.is_none() && !bearer(headers).is_some_and(is_shared) => {
            let detail = "send a token for this gateway, as `Authorization: Bearer TOKEN`";
            Err(Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail))
        }
        _ => Ok(own),
    }
}

fn is_immune_to_rebinding(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(token: Option<&Token>, path: &str, headers: &[(&'static str, &str)]) -> u16 {
        let headers = headers.iter().map(|(k, v)| (k.parse().unwrap(), v.parse().unwrap()));
        let options = Options { token: token.cloned(), ..Options::default() };
        admit(&options, path, &headers.collect()).map_or_else(|problem| problem.status(), |_| 200)
    }

    #[test]
    fn programs_and_the_gateways_own_pages_are_admitted_and_other_pages_are_not() {
        let host = ("host", "localhost:1");
        let cases: [(&[_], u16); 10] = [
            (&[], 200),
            (&[("host", "127.0.0.1:1")], 200),
            (&[("host", "[::1]:1"), ("sec-fetch-site", "none")], 200),
            (&[host, ("origin", "http://localhost:1"), ("sec-fetch-site", "same-origin")], 200),
            (&[host, ("origin", "http://localhost:2")], 403),
            (&[host, ("origin", "null")], 403),
            (&[host, ("sec-fetch-site", "same-site")], 403),
            (&[host, ("sec-fetch-site", "cross-site")], 403),
            (&[("host", "localhost.example:1")], 403),
            (&[("host", "page.example:1"), ("origin", "http://page.example:1")], 403),
        ];
        for (headers, expected) in cases {
            assert_eq!(status(None, "/", headers), expected, "{headers:?}");
        }
    }

    #[test]
    fn a_token_is_needed_for_all_but_probes_and_does_not_admit_other_sites() {
        let token = Some(&Token(blake3::hash(b"right")));
        let right = ("authorization", "bearer right");
        assert_eq!(status(token, "/v1/status", &[right, ("host", "gateway.example")]), 200);
        assert_eq!(status(token, "/", &[right, ("origin", "http://page.example")]), 403);
        assert_eq!(status(token, "/v1/status", &[("authorization", "Bearer wrong")]), 401);
        assert_eq!(status(token, "/metrics", &[]), 401);
        assert_eq!(status(token, "/readyz", &[]), 200);
    }
}
