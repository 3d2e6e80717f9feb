//! References as clients see them, which name every gateway of a service.
//!
//! ORBs differ in how they fail over: some try the next profile, and omniORB only the alternate
//! addresses of the first. So a reference lists the gateways both ways.

use std::{collections::BTreeMap, net::IpAddr};

use super::{
    cdr::Tagged,
    ior::{self, Ior, Profile, component},
};

/// What one gateway knows of where the cluster's services are offered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Directory {
    /// A few digits that tell this cluster from others.
    pub cluster: String,
    pub groups: BTreeMap<String, Group>,
}

/// The gateways of one service.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// It goes up when they change.
    pub version: u32,
    /// Each is `HOST:PORT`. Clients try them in this order.
    pub addresses: Vec<String>,
    /// Others by which a client may know a gateway.
    pub aliases: Vec<String>,
}

fn split(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
}

/// As far as can be told without looking names up. A bare name is taken for any that it begins.
pub(super) fn is_same_host(a: &str, b: &str) -> bool {
    let shortens = |short: &str, long: &str| match short.eq_ignore_ascii_case("localhost") {
        true => is_loopback(long),
        false => long.split('.').next().is_some_and(|it| it.eq_ignore_ascii_case(short)),
    };
    a.eq_ignore_ascii_case(b) || shortens(a, b) || shortens(b, a)
}

impl Group {
    /// `own` is the address of the gateway that gives the references out, if one does. Loopback
    /// addresses mean something else on a client's machine, unless that is the gateway's too.
    pub fn new(version: u32, registered: &[String], own: Option<&str>) -> Self {
        let is_local = |address: &&str| split(address).is_some_and(|it| is_loopback(it.0));
        let others = registered.iter().map(String::as_str).filter(|it| Some(*it) != own);
        let (mut local, remote): (Vec<_>, Vec<_>) = others.partition(is_local);
        if own.is_some_and(|own| !is_local(&own)) {
            local.clear();
        }
        let addresses = own.into_iter().chain(remote).chain(local).map(String::from).collect();
        Self { version, addresses, aliases: Vec::new() }
    }

    fn is_at(&self, profile: &Profile) -> bool {
        let mut all = self.addresses.iter().chain(&self.aliases).filter_map(|it| split(it));
        all.any(|(host, port)| port == profile.port && is_same_host(host, &profile.host))
    }

    /// An ORB that is given this knows nothing of code sets, so it cannot send wide strings.
    pub(super) fn corbaloc(&self, key: &[u8]) -> String {
        let addresses: Vec<_> = self.addresses.iter().map(|it| format!(":1.2@{it}")).collect();
        format!("corbaloc:{}/{}", addresses.join(","), ior::key_to_text(key))
    }
}

impl Directory {
    fn domain(&self, service: &str) -> String {
        format!("quorate/{}/{service}", self.cluster)
    }

    /// None if no gateway is known to offer the service.
    pub(super) fn reference(&self, service: &str, type_id: &str, key: &[u8]) -> Option<Ior> {
        let group = self.groups.get(service)?;
        let addresses: Vec<_> = group.addresses.iter().filter_map(|it| split(it)).collect();
        let tag = Tagged::new(component::FT_GROUP, |writer| {
            writer.bytes.extend([1, 0]);
            writer.string(self.domain(service));
            // To an ORB, references with the same group id are the same object.
            writer.numbers(8, &blake3::hash(key).as_bytes()[..8], true);
            writer.long(group.version);
        });
        let alternate = |(host, port): &(&str, u16)| {
            Tagged::new(component::ALTERNATE_ADDRESS, |writer| {
                writer.string(host);
                writer.short(*port);
            })
        };
        let mut alternates: Vec<_> = addresses.get(1..)?.iter().map(alternate).collect();
        let profile = |(host, port): &(&str, u16)| {
            let components =
                [ior::code_sets(), tag.clone()].into_iter().chain(alternates.drain(..));
            Profile::new(host, *port, key.into(), components.collect()).encode()
        };
        Some(Ior { type_id: type_id.into(), profiles: addresses.iter().map(profile).collect() })
    }

    /// The service that a profile leads to.
    fn identify(&self, profile: &Profile) -> Option<&str> {
        let domain = Tagged::find(&profile.components, component::FT_GROUP)
            .and_then(|tag| tag.and_then(|mut tag| tag.take(2).and_then(|_| tag.name())).ok());
        let is_meant = |(name, group): &(&String, &Group)| match &domain {
            Some(domain) => *domain == self.domain(name),
            None => group.is_at(profile),
        };
        self.groups.iter().find(is_meant).map(|(name, _)| name.as_str())
    }

    /// From a client of `service` to the log. A reference to another service keeps its profiles,
    /// for copies that have no other way to reach it.
    pub(super) fn inward(&self, service: &str, reference: Ior) -> Ior {
        let found =
            reference.internet_profiles().find_map(|it| Some((self.identify(&it)?, it.key)));
        let found = found.filter(|_| reference.hosted().is_none());
        let Some((target, key)) = found else { return reference.tidied() };
        let mut neutral = Ior::neutral(reference.type_id.clone(), target, key);
        if target != service {
            neutral.profiles.extend(reference.tidied().profiles);
        }
        neutral
    }

    pub(super) fn outward(&self, reference: Ior) -> Ior {
        match reference.hosted() {
            Some((service, key)) => self
                .reference(&service, &reference.type_id, &key)
                .unwrap_or_else(|| reference.into_original()),
            None => reference,
        }
    }
}
