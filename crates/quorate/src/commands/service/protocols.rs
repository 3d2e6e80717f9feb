//! The keys of a service's file that only some protocols have.

use std::{net::SocketAddr, path::Path};

use quorate_hosting::Wire;
use quorate_services::hosting::Style;
use quorate_wire::{
    Belief, Hooks,
    http::{self, Http},
    iiop,
    tcp::Tcp,
};
use serde::Deserialize;

use super::{
    file::{Written, require},
    idl,
};

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    #[serde(alias = "grpc")]
    Http,
    #[serde(alias = "corba")]
    Iiop,
    Redis,
    Tcp,
    Udp,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Masks {
    headers: Option<Vec<String>>,
    json: Option<Vec<String>>,
    fields: Option<Vec<String>>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "an interface's name, or a table with `interface` and `ior_file`")]
pub(super) enum Object {
    Interface(String),
    Table(iiop::Object),
}

impl Written {
    pub(super) fn wire(
        &self,
        path: &Path,
        listen: Option<SocketAddr>,
        hooks: &Hooks,
    ) -> Result<Wire, String> {
        self.check_keys()?;
        let (kind, style, stateless) = (self.protocol, self.style, self.stateless.unwrap_or(false));
        require(
            style != Style::Hedged || matches!(kind, Kind::Http | Kind::Iiop) || stateless,
            "`hedged` needs a server without state: `http`, `iiop`, or `tcp` with `stateless = true`",
        )?;
        match kind {
            Kind::Http => {
                let [headers, json] = [&self.masks.headers, &self.masks.json]
                    .map(|it| it.clone().unwrap_or_default());
                let http = Http {
                    masks: http::Masks { headers, json },
                    routes: self.routes.clone().unwrap_or_default(),
                    http2: self.http2.unwrap_or(false),
                };
                for route in &http.routes {
                    check_belief(route.style, route.read_only, style)
                        .map_err(|why| format!("the route {:?} {why}", route.pattern))?;
                }
                http.check(hooks).map(|()| Wire::Http(http))
            }
            Kind::Iiop => {
                let options = self.iiop(path, listen)?;
                options.check(hooks).map(|()| Wire::Iiop(options))
            }
            Kind::Redis => {
                let why = "Redis saves its own state, so [state] takes only `every`";
                require(*hooks == Hooks::default() && !self.state.folder, why).map(|()| Wire::Redis)
            }
            Kind::Tcp | Kind::Udp => {
                let tcp = Tcp {
                    framing: self.framing.unwrap_or_default(),
                    one_way: self.one_way.unwrap_or(kind == Kind::Udp),
                    stateless,
                    datagrams: kind == Kind::Udp,
                };
                require(
                    style != Style::Passive || !tcp.one_way || stateless,
                    "`passive` cannot know when a one-way message has been run; use another style",
                )?;
                tcp.check(hooks).map(|()| Wire::Tcp(tcp))
            }
        }
    }

    fn check_keys(&self) -> Result<(), String> {
        let (http, tcp, iiop) = ((Kind::Http, "http"), (Kind::Tcp, "tcp"), (Kind::Iiop, "iiop"));
        let keys = [
            (http, "`http2`", self.http2.is_some()),
            (http, "[[routes]]", self.routes.is_some()),
            (http, "masks.headers", self.masks.headers.is_some()),
            (http, "masks.json", self.masks.json.is_some()),
            (tcp, "`framing`", self.framing.is_some()),
            (tcp, "`one_way`", self.one_way.is_some()),
            (tcp, "`stateless`", self.stateless.is_some()),
            (iiop, "`idl`", self.idl.is_some()),
            (iiop, "`idl_include`", self.idl_include.is_some()),
            (iiop, "`idl_define`", self.idl_define.is_some()),
            (iiop, "`stable_keys`", self.stable_keys.is_some()),
            (iiop, "`transient`", self.transient.is_some()),
            (iiop, "[objects]", self.objects.is_some()),
            (iiop, "[[operations]]", self.operations.is_some()),
            (iiop, "masks.fields", self.masks.fields.is_some()),
            (iiop, "`checkpointable`", self.state.checkpointable.is_some()),
            (iiop, "`updateable`", self.state.updateable.is_some()),
        ];
        match keys.iter().find(|((kind, _), _, is_given)| *is_given && *kind != self.protocol) {
            Some(((_, protocol), key, _)) => Err(format!("{key} is for `{protocol}` only")),
            None => Ok(()),
        }
    }

    fn iiop(&self, path: &Path, listen: Option<SocketAddr>) -> Result<iiop::Options, String> {
        let operations = self.operations.clone().unwrap_or_default();
        for setting in &operations {
            check_belief(setting.style, setting.read_only, self.style)
                .map_err(|why| format!("the operation {:?} {why}", setting.pattern))?;
        }
        let is_hedged = self.style == Style::Hedged;
        require(
            !is_hedged || self.stable_keys != Some(false),
            "`hedged` copies cannot map object keys",
        )?;
        let object = |(key, object)| match object {
            Object::Interface(interface) => (key, iiop::Object { interface, ior_file: None }),
            Object::Table(object) => (key, object),
        };
        let compile = |listed| {
            let (include, defines) = (self.idl_include.as_deref(), self.idl_define.as_deref());
            idl::compile(
                path.parent().unwrap_or(path),
                listed,
                include.unwrap_or_default(),
                defines.unwrap_or_default(),
            )
        };
        Ok(iiop::Options {
            idl: self.idl.as_deref().filter(|it| !it.is_empty()).map(compile).transpose()?,
            compares: self.style.votes(),
            stable_keys: self.stable_keys.unwrap_or(is_hedged),
            published: listen.filter(|it| it.port() != 0),
            objects: self.objects.clone().into_iter().flatten().map(object).collect(),
            transient: self.transient.clone().unwrap_or_default(),
            masks: self.masks.fields.clone().unwrap_or_default(),
            operations,
        })
    }
}

/// Some requests may choose among the replies that the service's style gives anyway.
fn check_belief(
    belief: Option<Belief>,
    is_read_only: bool,
    style: Style,
) -> Result<(), &'static str> {
    match belief {
        Some(Belief::Voting) if !style.votes() => Err("can vote only in a service that votes"),
        Some(Belief::Hedged) if style == Style::Passive => {
            Err("cannot be hedged, as a primary's state is not logged yet while it executes")
        }
        Some(Belief::Hedged) if style != Style::Hedged && !is_read_only => {
            Err("can be hedged only if it is `read_only`")
        }
        _ => Ok(()),
    }
}
