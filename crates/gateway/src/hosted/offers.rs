//! Where a gateway offers each service, and to whom. Only its own operator can open one to a network.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
};

use ipnet::IpNet;
use quorate_client::{ConfigError, config::Address};
use rustls::ServerConfig;

use crate::Tls;

/// One gateway's choices, by the services' names.
#[derive(Clone, Debug, Default)]
pub struct Offers {
    addresses: BTreeMap<String, Option<SocketAddr>>,
    tls: BTreeMap<String, Arc<ServerConfig>>,
    advertised: BTreeMap<String, Address>,
    allowed: Vec<IpNet>,
}

#[derive(Debug)]
pub(super) struct Offer {
    pub(super) address: SocketAddr,
    pub(super) tls: Option<Arc<ServerConfig>>,
    advertised: Option<Address>,
    allowed: Vec<IpNet>,
}

impl Offer {
    /// The `HOST:PORT` by which clients reach the port that has been `bound`.
    pub(super) fn advertised(&self, bound: SocketAddr) -> String {
        match &self.advertised {
            Some(address) => address.to_string(),
            None if bound.ip().is_unspecified() => {
                format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), bound.port())
            }
            None => bound.to_string(),
        }
    }

    pub(super) fn admits(&self, caller: IpAddr) -> bool {
        let caller = caller.to_canonical();
        caller.is_loopback() || self.allowed.iter().any(|network| network.contains(&caller))
    }
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

impl Offers {
    /// Loopback is always allowed.
    pub fn allowing(networks: Vec<IpNet>) -> Self {
        Self { allowed: networks, ..Self::default() }
    }

    /// Offers the service there, or nowhere.
    pub fn place(&mut self, service: &str, address: Option<SocketAddr>) -> Result<(), String> {
        if let Some(address) = address.filter(|it| !is_loopback(*it) && self.allowed.is_empty()) {
            return Err(format!(
                "{address} is beyond loopback; say who may use it, as in --allow 10.0.0.0/8"
            ));
        }
        self.addresses.insert(service.to_owned(), address);
        Ok(())
    }

    /// Gives this address in references to the service's objects.
    pub fn advertise(&mut self, service: &str, address: Address) {
        self.advertised.insert(service.to_owned(), address);
    }

    /// Serves it over TLS, with the chain and the key in these PEM files.
    pub fn secure(&mut self, service: &str, chain: &Path, key: &Path) -> Result<(), ConfigError> {
        self.tls.insert(service.to_owned(), Tls::read(chain, key)?.0);
        Ok(())
    }

    /// `listen` is from the service's file.
    pub(super) fn of(&self, service: &str, listen: Option<&str>) -> Option<Offer> {
        let address = match self.addresses.get(service) {
            Some(chosen) => (*chosen)?,
            None => {
                let address = listen?.parse().ok()?;
                if !is_loopback(address) {
                    tracing::warn!(
                        "{service} is not offered, as {address} is beyond loopback; start this \
                         gateway with --offer {service}={address} and --allow NETWORK"
                    );
                    return None;
                }
                address
            }
        };
        let (tls, advertised) =
            (self.tls.get(service).cloned(), self.advertised.get(service).cloned());
        Some(Offer { address, tls, advertised, allowed: self.allowed.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_gateways_own_choice_goes_beyond_loopback_and_only_to_allowed_networks() {
        let (open, mut offers) = ("0.0.0.0:80", Offers::default());
        assert!(offers.of("a", Some(open)).is_none());
        assert!(offers.place("a", open.parse().ok()).unwrap_err().contains("--allow"));

        let mut offers = Offers::allowing(vec!["192.0.2.0/24".parse().unwrap()]);
        assert!(offers.of("a", Some(open)).is_none());
        offers.place("a", open.parse().ok()).unwrap();
        offers.place("b", None).unwrap();
        assert!(offers.of("b", Some("127.0.0.1:80")).is_none());
        let offer = offers.of("a", None).unwrap();
        let admits = ["192.0.2.9", "::ffff:192.0.2.9", "::1", "192.0.3.9"]
            .map(|ip| offer.admits(ip.parse().unwrap()));
        assert_eq!(admits, [true, true, true, false]);
    }
}
