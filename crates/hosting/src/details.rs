//! The settings of a service that the log carries and does not read.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_services::hosting::{Spec, Style};
use quorate_wire::{
    Belief, Hooks, Protocol,
    http::Http,
    iiop::{self, Iiop},
    redis::Redis,
    tcp::Tcp,
};
use serde::{Deserialize, Serialize};

/// Stored as JSON, so that a later version can add to it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    pub wire: Wire,
    /// A name in each node's catalogue.
    pub program: String,
    /// Of the command, where the file has one, so that changing it replaces the copies.
    pub revision: String,
    /// Where gateways offer it, unless they are told otherwise.
    pub listen: Option<String>,
    pub hooks: Hooks,
    /// A copy's state is what it keeps in its folder.
    pub folder: bool,
    /// How long a copy may take to become ready.
    pub start_ms: u64,
    pub outside: BTreeMap<String, Outside>,
    pub hedge: Hedge,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Wire {
    Http(Http),
    Redis,
    Tcp(Tcp),
    Iiop(iiop::Options),
}

impl Default for Wire {
    fn default() -> Self {
        Self::Http(Http::default())
    }
}

/// An ordinary HTTP server that copies may call.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outside {
    /// `HOST:PORT`.
    pub address: String,
    /// The routes that may be sent again.
    #[serde(default)]
    pub idempotent: Vec<String>,
}

/// For hedged requests. A caller may choose its own deadline and probability.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hedge {
    pub within_ms: u64,
    pub probability: f64,
    /// How many of the chosen copies may crash.
    pub reserve: u16,
    /// The most copies that a request takes, on average.
    pub budget: Option<f64>,
}

impl Details {
    pub fn of(spec: &Spec) -> Result<Self, String> {
        serde_json::from_str(&spec.details)
            .map_err(|error| format!("this version cannot read the service's settings: {error}"))
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("all keys are text")
    }

    pub fn protocol(&self) -> Arc<dyn Protocol> {
        match &self.wire {
            Wire::Http(http) => Arc::new(http.clone()),
            Wire::Redis => Arc::new(Redis),
            Wire::Tcp(tcp) => Arc::new(tcp.clone()),
            Wire::Iiop(options) => Arc::new(Iiop::new(options)),
        }
    }

    /// Whether copies with these details and with the others can run side by side.
    pub fn differ_only_in_program(&self, others: &Self) -> bool {
        let (program, revision) = (self.program.clone(), self.revision.clone());
        *self == Self { program, revision, start_ms: self.start_ms, ..others.clone() }
    }

    /// The catalogue's name for exactly this command, which a `dev` cluster keeps beside the latest.
    pub fn revised_program(&self) -> String {
        format!("{}@{}", self.program, self.revision)
    }

    pub fn has_images(&self) -> bool {
        self.folder || self.hooks.get.is_some() || self.wire == Wire::Redis
    }

    /// Whether a copy is handed a request without saying when it has run it.
    pub fn is_one_way(&self) -> bool {
        matches!(&self.wire, Wire::Tcp(tcp) if tcp.one_way)
    }

    /// See [`Spec::imaging`].
    pub fn imaging(&self) -> String {
        let parts = [
            ("folder", self.folder),
            ("get", self.hooks.get.is_some()),
            ("digest", self.hooks.digest.is_some()),
        ];
        parts.iter().filter(|part| part.1).map(|part| part.0).collect::<Vec<_>>().join("+")
    }

    /// See [`Spec::dialect`].
    pub fn dialect(&self) -> String {
        match &self.wire {
            Wire::Http(_) => "http".into(),
            Wire::Redis => "redis".into(),
            Wire::Iiop(_) => "iiop".into(),
            Wire::Tcp(tcp) if tcp.datagrams => "udp".into(),
            Wire::Tcp(tcp) => format!("tcp/{}", serde_json::json!(tcp.framing)),
        }
    }
}

/// Which reply a style believes, unless a request says otherwise.
pub(crate) fn belief(style: Style) -> Belief {
    match style {
        Style::Voting | Style::Lazy => Belief::Voting,
        Style::Leader => Belief::Leader,
        _ => Belief::First,
    }
}

/// What copies vote on, unless the server has a `digest` hook.
pub fn image_digest(
    protocol: &dyn Protocol,
    is_folder: bool,
    image: &Bytes,
) -> Result<Digest, String> {
    match is_folder {
        true => Ok(Digest::of("quorate/1 hosted folder", image)),
        false => protocol.image_digest(image).map(Digest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_settings_are_read_whole() {
        for stored in include_str!("details-format-1.txt").lines() {
            let details = Details::of(&Spec { details: stored.into(), ..Spec::default() }).unwrap();
            assert_eq!(details.to_json(), stored);
        }
    }
}
