//! What a service's file says of a CORBA server.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Idl, catalogue::Catalogue, hooks, ior, lens::Mask, objects};
use crate::{Belief, Hooks};

const MAX_MASKS: usize = 64;

/// The options of a service that speaks IIOP.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    pub idl: Option<Idl>,
    /// Copies must give equal bytes, so what cannot be decoded is refused.
    pub compares: bool,
    /// Object keys are the same at all copies, and are not mapped.
    pub stable_keys: bool,
    /// A reference with this address is the copy's own, since a server may publish a gateway's.
    pub published: Option<SocketAddr>,
    /// Those that the server has from its start, by key. If there are any, there are no others.
    pub objects: BTreeMap<String, Object>,
    /// The interfaces whose objects no snapshot holds.
    pub transient: Vec<String>,
    pub masks: Vec<String>,
    /// The first that matches an operation applies to it.
    pub operations: Vec<Setting>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Object {
    /// A scoped name or a repository id.
    pub interface: String,
    /// In the copy's folder. It has the object's reference, if each process gives it another key.
    pub ior_file: Option<String>,
}

/// How some of a service's operations are treated.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Setting {
    /// `operation` or `Interface::operation`. A `*` at the end stands for any rest of the name.
    #[serde(rename = "match")]
    pub pattern: String,
    pub read_only: bool,
    pub style: Option<Belief>,
    /// Such as `250ms`.
    pub deadline: Option<String>,
    /// It ends the object on which it is called.
    pub destroys: bool,
}

impl Setting {
    pub(super) fn deadline(&self) -> Option<Duration> {
        humantime::parse_duration(self.deadline.as_deref()?).ok()
    }

    /// `scopes` are the scoped names of the interfaces that the target is known to have.
    pub(super) fn matches<'a>(
        &self,
        mut scopes: impl Iterator<Item = &'a str>,
        name: &str,
    ) -> bool {
        let (scope, pattern) = self.pattern.rsplit_once("::").unwrap_or(("", &self.pattern));
        let is_named = pattern.strip_suffix('*').map_or(pattern == name, |it| name.starts_with(it));
        is_named && (scope.is_empty() || scopes.any(|it| super::catalogue::is_called(it, scope)))
    }

    fn check(&self, catalogue: Option<&Catalogue>) -> Result<(), String> {
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "_:".contains(it);
        let stem = self.pattern.strip_suffix('*').unwrap_or(&self.pattern);
        let fault = if self.pattern.is_empty() || !stem.chars().all(is_plain) {
            "`match` must be a name such as \"resolve\", \"Account::deposit\" or \"_get_*\""
        } else if catalogue.is_none() && stem.contains(':') {
            "naming an interface needs `idl`"
        } else if catalogue.is_some_and(|it| !it.has_match(self)) {
            "the IDL has no such operation; an attribute is `_get_NAME` and `_set_NAME`"
        } else if self.deadline.is_some() && self.deadline().is_none_or(|it| it.is_zero()) {
            "`deadline` must be a time such as \"250ms\" or \"2s\""
        } else if self.destroys && self.read_only {
            "it cannot both be `read_only` and destroy its object"
        } else {
            return Ok(());
        };
        Err(format!("[[operations]] {:?}: {fault}", self.pattern))
    }
}

impl Options {
    /// Finds what is wrong with a service file, before any copy is started.
    pub fn check(&self, hooks: &Hooks) -> Result<(), String> {
        if self.compares && self.idl.is_none() {
            return Err("voting compares values, and only the IDL says what they are: list the \
                        server's files in `idl = [...]`, or choose a style that does not vote"
                .into());
        }
        let catalogue = Catalogue::new(self);
        let check_interface = |place: &str, name: &str| match catalogue.id_of(name) {
            Some(_) => Ok(()),
            None if self.idl.is_none() => Err(format!(
                "{place}: without `idl`, name an interface \
                by its repository id, as in \"IDL:Bank/Teller:1.0\""
            )),
            None => Err(format!("{place}: the IDL has no interface {name:?}, or has several")),
        };
        for (key, Object { interface, ior_file }) in &self.objects {
            let (place, bytes) = (format!("[objects] {key:?}"), ior::key_from_text(key));
            if bytes.is_empty() || objects::is_mapped(&bytes) {
                return Err(format!("{place}: a key cannot be empty, or begin with \"quorate/\""));
            }
            if ior_file.as_ref().is_some_and(|it| it.is_empty() || it.contains('/')) {
                return Err(format!("{place}: `ior_file` is the bare name of a file in {{dir}}"));
            }
            if !interface.is_empty() {
                check_interface(&place, interface)?;
            }
        }
        self.transient.iter().try_for_each(|name| check_interface("`transient`", name))?;
        if let Some(mask) = self.masks.iter().find(|mask| Mask::parse(mask).is_none()) {
            return Err(format!(
                "masks.fields: {mask:?} must be a name such as \"time\", \"TimeVal\" or \
                 \"Reading.time\""
            ));
        }
        if self.masks.len() > MAX_MASKS {
            return Err(format!("masks.fields: there can be {MAX_MASKS}"));
        }
        let typed = self.idl.as_ref().map(|_| &catalogue);
        self.operations.iter().try_for_each(|setting| setting.check(typed))?;
        hooks::check(&catalogue, hooks)
    }

    /// The keys that a user may mean by naming only the service, as people write them.
    pub fn main_keys(&self, hooks: &Hooks) -> Vec<String> {
        let interfaces = self.idl.iter().flat_map(|idl| &idl.schema.interfaces);
        let mut names = interfaces.map(|it| &it.scoped_name).peekable();
        if !self.objects.is_empty() {
            self.objects.keys().cloned().collect()
        } else if let Some(key) = hooks::main_key(hooks) {
            vec![ior::key_to_text(&key)]
        } else if names.peek().is_some() && names.all(|it| it.starts_with("CosNaming::")) {
            vec!["NameService".into()]
        } else {
            Vec::new()
        }
    }
}
