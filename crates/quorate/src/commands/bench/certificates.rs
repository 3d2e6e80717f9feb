//! The load, on the certificate authority.

use std::time::Duration;

use quorate_client::ca::Application;
use quorate_pki::{KeyType, Name, PrivateKey};

use super::load::{self, Load};
use crate::commands::{Failure, connect::Connection};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The name in every certificate
    #[arg(long, default_value = "bench.test")]
    name: Name,

    /// How many requests are in flight
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1024))]
    clients: u32,

    /// How long to measure
    #[arg(long, value_name = "S", default_value = "5", value_parser = load::seconds)]
    seconds: Duration,
}

impl Args {
    pub(super) fn run(self, connection: &Connection, json: bool) -> Result<(), Failure> {
        let request =
            |_| PrivateKey::generate(KeyType::P256)?.request(std::slice::from_ref(&self.name));
        let requests: Result<Vec<Vec<u8>>, _> = (0..self.clients).map(request).collect();
        let requests = requests.map_err(Failure::new)?;
        let report = connection.run(async |client| {
            let ca = client.ca();
            let issue = move |client: u32, _, _| {
                let (ca, request) = (ca.clone(), requests[client as usize].clone());
                async move { ca.issue_csr(&request, Application::default()).await.map(drop) }
            };
            let load =
                Load { clients: self.clients, seconds: self.seconds, keys: 1, ..Load::default() };
            Ok(load.run(issue).await?)
        })?;
        super::conclude(&report, json)
    }
}
