//! Callers that bring a credential of their own, as a bearer token.
//!
//! The gateway calls the cluster under that credential, so it is the nodes that decide what the caller
//! may do, and a revocation holds at every gateway at once.

use std::{
    collections::VecDeque,
    sync::{Mutex, PoisonError},
};

use axum::http::StatusCode;
use quorate_client::{CallOptions, Client, Error, config::ClientConfig, link::LinkError};
use quorate_crypto::{PublicKey, SecretKey};
use tokio::{sync::Semaphore, time::timeout};

use crate::{Shared, problem::Problem};

pub const TOKEN_PREFIX: &str = "quorate-1.";
/// Each has a link to every node. The one that was used least lately makes room.
const MAX_CLIENTS: usize = 32;
/// Anyone can make the gateway try a key, which costs every node a handshake.
const MAX_TRIALS: usize = 8;

#[derive(Debug)]
pub(crate) struct Callers {
    clients: Mutex<VecDeque<(PublicKey, Client)>>,
    trials: Semaphore,
}

impl Default for Callers {
    fn default() -> Self {
        Self { clients: Mutex::default(), trials: Semaphore::new(MAX_TRIALS) }
    }
}

impl Callers {
    fn edit<T>(&self, change: impl FnOnce(&mut VecDeque<(PublicKey, Client)>) -> T) -> T {
        change(&mut self.clients.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(crate) async fn admit(
        &self,
        shared: &Shared,
        secret: SecretKey,
    ) -> Result<Client, Problem> {
        let (key, patience) = (secret.public(), shared.options.timeout);
        let known = self.edit(|all| all.iter().find(|it| it.0 == key).map(|it| it.1.clone()));
        let (client, _trial) = match known {
            Some(client) => (client, None),
            None => {
                let trial = timeout(patience, self.trials.acquire()).await;
                let trial = trial.map_err(|_| {
                    Problem::overloaded("too many new tokens are being tried; try again shortly")
                })?;
                let cluster = shared.client.known().borrow().config.cluster.clone();
                let options = CallOptions::default().sealed(shared.client.is_sealed());
                (Client::connect(ClientConfig { cluster, secret }).with(options), trial.ok())
            }
        };
        let reached = timeout(patience, client.reachable()).await;
        let reached =
            reached.unwrap_or_else(|_| Err(Error::Unavailable("no node answered in time".into())));
        self.edit(|all| {
            all.retain(|it| it.0 != key);
            reached.iter().for_each(|()| all.push_front((key, client.clone())));
            all.truncate(MAX_CLIENTS);
        });
        match reached {
            Err(Error::Unavailable(cause)) if cause.contains(&LinkError::Stranger.to_string()) => {
                let detail =
                    "the cluster does not know this token; it may have expired or been revoked";
                Err(Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail))
            }
            reached => Ok(reached.map(|()| client)?),
        }
    }
}
