//! Clients that share nothing: each has a credential and links of its own.

use std::time::Duration;

use quorate_client::{Client, config::ClientConfig, locking};
use quorate_crypto::SecretKey;
use quorate_replica::{
    Right, Rights,
    cluster::{Cluster, Request},
};

use super::load::PREFIX;
use crate::commands::{Failure, connect::Connection};

/// A run that is interrupted leaves its credentials for this much longer than it was to last.
const MARGIN: Duration = Duration::from_secs(600);

fn name_of(secret: &SecretKey) -> String {
    format!("bench-{:.16}", secret.public().to_string())
}

#[derive(Debug, Default)]
pub(super) struct Guests(Vec<SecretKey>);

impl Guests {
    /// They may touch only the benchmark's keys.
    pub(super) async fn connect(
        &mut self,
        (administrator, connection): (&Client, &Connection),
        count: u32,
        lasting: Duration,
    ) -> Result<Vec<Client>, Failure> {
        for _ in 0..count {
            let secret = SecretKey::generate(&mut locking::entropy());
            let request = Request::Grant {
                name: name_of(&secret),
                key: secret.public(),
                rights: Rights(vec![Right::Read(PREFIX.into()), Right::Write(PREFIX.into())]),
                lifetime_ms: Some((lasting + MARGIN).as_secs() * 1000),
            };
            administrator.call::<Cluster>(&request).await?;
            self.0.push(secret);
        }
        let (config, mut clients) = (administrator.known().borrow().config.clone(), Vec::new());
        for secret in self.0.iter().cloned() {
            let client = Client::connect(ClientConfig { secret, ..config.clone() });
            let client = client.with(connection.options());
            // A node that has yet to hear of the credential turns it away, and a call tries again.
            client.store().revision().await?;
            clients.push(client);
        }
        Ok(clients)
    }

    /// Those that cannot be revoked now expire by themselves.
    pub(super) async fn dismiss(self, administrator: &Client) {
        for name in self.0.iter().map(name_of) {
            if administrator.call::<Cluster>(&Request::Revoke { name, after_ms: 0 }).await.is_err()
            {
                return;
            }
        }
    }
}
