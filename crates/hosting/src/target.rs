//! The addresses of things outside the cluster: what is watched, and webhooks.

use std::str::FromStr;

use quorate_client::config::Address;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub is_secure: bool,
    /// As it was written, for the `Host` header.
    pub authority: String,
    pub address: Address,
    /// With the query.
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Web(Url),
    Tcp(Address),
    Smtp(Address),
    Corba { address: Address, key: String },
}

fn address(authority: &str, usual_port: u16) -> Result<Address, String> {
    let has_port = authority.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
    if has_port { authority.parse() } else { format!("{authority}:{usual_port}").parse() }
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (is_secure, rest) = match text.split_once("://") {
            Some(("http", rest)) => (false, rest),
            Some(("https", rest)) => (true, rest),
            _ => return Err("a URL begins with http:// or https://".into()),
        };
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if !path.bytes().all(|it| it.is_ascii_graphic()) {
            return Err("a URL has only printable ASCII and no spaces; write others with %".into());
        }
        let path = if path.starts_with('/') { path.into() } else { format!("/{path}") };
        let address = address(authority, if is_secure { 443 } else { 80 })?;
        Ok(Self { is_secure, authority: authority.into(), address, path })
    }
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let corbaloc = text.strip_prefix("corbaloc::").or(text.strip_prefix("corbaloc:iiop:"));
        match (text.split_once("://"), corbaloc.and_then(|it| it.split_once('/'))) {
            (_, Some((place, key))) if !key.is_empty() => {
                let host = place.split_once('@').map_or(place, |(_version, host)| host);
                Ok(Self::Corba { address: address(host, 2809)?, key: key.into() })
            }
            (Some(("http" | "https", _)), _) => text.parse().map(Self::Web),
            (Some(("tcp", rest)), _) => rest.trim_end_matches('/').parse().map(Self::Tcp),
            (Some(("smtp", rest)), _) => address(rest.trim_end_matches('/'), 25).map(Self::Smtp),
            _ => {
                Err("write http://…, https://…, tcp://HOST:PORT, smtp://HOST or corbaloc::HOST/KEY"
                    .into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_has_its_usual_port_and_nothing_can_break_out_of_a_request() {
        let at = |text: &str| text.parse::<Address>().unwrap();
        let url = Url {
            is_secure: true,
            authority: "[::1]".into(),
            address: at("[::1]:443"),
            path: "/?a=b".into(),
        };
        assert_eq!("https://[::1]?a=b#c".parse(), Ok(Target::Web(url)));
        assert_eq!("smtp://mail/".parse(), Ok(Target::Smtp(at("mail:25"))));
        assert_eq!(
            "corbaloc::1.2@h/a/b".parse(),
            Ok(Target::Corba { address: at("h:2809"), key: "a/b".into() })
        );
        for bad in [
            "h:80",
            "tcp://h",
            "http://h/a b",
            "http://h/\r\nX: y",
            "http://u:p@h/",
            "http://",
            "corbaloc::h/",
        ] {
            assert!(bad.parse::<Target>().is_err(), "{bad:?}");
        }
    }
}
