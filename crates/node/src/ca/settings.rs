//! The `[ca]` table of `node.toml`.

use std::{collections::BTreeMap, fmt, net::ToSocketAddrs, num::NonZeroU16, str::FromStr};

use ipnet::IpNet;
use quorate_ca::{Endpoint, External, Site};
use quorate_client::{
    config::{Address, Cluster},
    files::{Parsed, Span},
};
use quorate_protocol::NodeId;
use serde::Deserialize;

use crate::NodeError;

const PORT_STEP: usize = 100;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    external_name: Option<Parsed<ExternalName>>,
    external_http_port: Option<NonZeroU16>,
    /// That of every node.
    port: Option<NonZeroU16>,
    pub(super) listen: Option<Parsed<Address>>,
    dns_resolver: Option<Parsed<Address>>,
    http01_port: Option<NonZeroU16>,
    tls_alpn01_port: Option<NonZeroU16>,
    #[serde(default)]
    allow_networks: Vec<Parsed<Network>>,
    #[serde(default)]
    deny_networks: Vec<Parsed<Network>>,
    validation_timeout: Option<Parsed<Timeout>>,
}

/// Its port may be left for the cluster to supply.
#[derive(Debug)]
struct ExternalName(String);

impl FromStr for ExternalName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Endpoint::parse(text, 1).map(|_| Self(text.to_owned()))
    }
}

#[derive(Debug)]
struct Network(IpNet);

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let one = || text.parse::<std::net::IpAddr>().ok().map(IpNet::from);
        text.parse()
            .ok()
            .or_else(one)
            .map(Self)
            .ok_or("write a network as in 10.0.0.0/8, or one address")
    }
}

/// A node's three attempts must end before the authority gives up on it.
#[derive(Debug)]
struct Timeout(Span);

impl FromStr for Timeout {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let span: Span = text.parse()?;
        (1..=12_000)
            .contains(&span.0.as_millis())
            .then_some(Self(span))
            .ok_or("it must be from 1ms to 12s")
    }
}

/// The ACME port of each node that is at one of these ports: 100 higher, or by the least multiple of
/// that which lands on no node's own. None if that would be past the last port.
pub fn default_ports(nodes: &[u16]) -> Option<Vec<u16>> {
    let shifted =
        |step| nodes.iter().map(|port| port.checked_add(step)).collect::<Option<Vec<u16>>>();
    let mut choices = (0..=u16::MAX).step_by(PORT_STEP).skip(1).map_while(shifted);
    choices.find(|ports| ports.iter().all(|port| !nodes.contains(port)))
}

fn problem(setting: &str, cause: impl fmt::Display) -> NodeError {
    NodeError::new(format!("ca.{setting} in node.toml: {cause}"))
}

impl Settings {
    pub(super) fn ports(&self, cluster: &Cluster) -> Result<BTreeMap<NodeId, u16>, NodeError> {
        let own: Vec<u16> = cluster.nodes().map(|(_, address, _)| address.port()).collect();
        let ports =
            self.port.map(|port| vec![port.get(); own.len()]).or_else(|| default_ports(&own));
        let ports = ports.ok_or_else(|| {
            problem("port", "it is needed, since the nodes' own ports are so high")
        })?;
        Ok(cluster.members.ids().zip(ports).collect())
    }

    /// A node whose host cannot be named in a certificate is reached only by the external name.
    pub(crate) fn site(&self, cluster: &Cluster) -> Result<Site, NodeError> {
        let ports = self.ports(cluster)?;
        let endpoint = |(id, at, _): (NodeId, &Address, _)| {
            Some((id, Endpoint::parse(at.host(), ports[&id]).ok()?))
        };
        let usual_port = ports.values().next().copied().unwrap_or(443);
        let external =
            self.external_name.as_ref().map(|name| Endpoint::parse(&name.0.0, usual_port));
        let external = external.transpose().map_err(|cause| problem("external_name", cause))?;
        let external = external.map(|endpoint| External {
            http_port: self.external_http_port.map_or(endpoint.port, NonZeroU16::get),
            endpoint,
        });
        Ok(Site { external, nodes: cluster.nodes().filter_map(endpoint).collect() })
    }

    pub(super) fn validation(
        &self,
        is_dev: bool,
    ) -> Result<quorate_validator::Settings, NodeError> {
        let resolve = |Parsed(address): &Parsed<Address>| {
            let found =
                address.as_str().to_socket_addrs().map(|found| found.min_by_key(|at| at.is_ipv6()));
            found
                .map_err(|error| problem("dns_resolver", format!("cannot find {address}: {error}")))
        };
        let networks = |listed: &[Parsed<Network>]| {
            listed.iter().map(|network| network.0.0).collect::<Vec<_>>()
        };
        let (usual, mut allow) =
            (quorate_validator::Settings::default(), networks(&self.allow_networks));
        if is_dev && allow.is_empty() {
            let everywhere = ["127.0.0.0/8", "::1/128", "0.0.0.0/0", "::/0"];
            allow = everywhere.map(|network| network.parse().expect("a network")).into();
        }
        Ok(quorate_validator::Settings {
            resolver: self.dns_resolver.as_ref().map(resolve).transpose()?.flatten(),
            http_port: self.http01_port.map_or(usual.http_port, NonZeroU16::get),
            tls_port: self.tls_alpn01_port.map_or(usual.tls_port, NonZeroU16::get),
            allow,
            deny: networks(&self.deny_networks),
            timeout: self
                .validation_timeout
                .as_ref()
                .map_or(usual.timeout, |timeout| timeout.0.0.0),
            local_names: is_dev,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acme_port_is_never_a_nodes_own() {
        assert_eq!(default_ports(&[7401, 7401]), Some(vec![7501, 7501]));
        assert_eq!(default_ports(&[7000, 7100, 7200]), Some(vec![7300, 7400, 7500]));
        assert_eq!(default_ports(&[65_500]), None);
    }
}
