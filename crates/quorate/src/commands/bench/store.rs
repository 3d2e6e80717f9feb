//! The load, on the store.

use quorate_client::{
    Client, Error,
    store::{MAX_VALUE_BYTES, Store},
};
use quorate_replica::Refusal;
use tokio::task::JoinSet;

use super::{
    apart::Guests,
    load::{self, Load, Report},
};
use crate::commands::{Failure, connect::Connection};

/// So many watches share a client's links.
const WATCHES_A_CLIENT: u32 = 100;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    load: Load,

    /// Give each client links and a passing credential of its own, as separate programs have; this takes an administrator
    #[arg(long)]
    apart: bool,

    /// Meanwhile watch so many of the keys, each by itself
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=10_000))]
    watchers: u32,
}

impl Args {
    pub(super) fn run(self, connection: &Connection, json: bool) -> Result<(), Failure> {
        if self.load.size > MAX_VALUE_BYTES {
            return Err(Failure::usage(format!("--size can be at most {MAX_VALUE_BYTES} bytes")));
        }
        let report = connection.run(async |client| {
            let mut guests = Guests::default();
            let report = self.measure(client, connection, &mut guests).await;
            guests.dismiss(client).await;
            report
        })?;
        super::conclude(&report, json)
    }

    async fn measure(
        &self,
        client: &Client,
        connection: &Connection,
        guests: &mut Guests,
    ) -> Result<Report, Failure> {
        let clients = match self.apart {
            true => {
                guests.connect((client, connection), self.load.clients, self.load.seconds).await?
            }
            false => vec![client.clone()],
        };
        let stores = Vec::from_iter(clients.iter().map(Client::store));
        let mut watches = self.watch(connection).await?;
        let call = move |client: u32, key, value| {
            let store = stores[client as usize % stores.len()].clone();
            async move {
                match value {
                    Some(value) => store.put(key, value).await.map(drop),
                    None => store.get(key).await?.map(drop).ok_or_else(missing),
                }
            }
        };
        let report = self.load.run(call).await?;
        match watches.try_join_next() {
            Some(Ok(error)) => Err(Failure::new(format!("a watch ended: {error}"))),
            _ => Ok(report),
        }
    }

    /// Each task ends only with an error.
    async fn watch(&self, connection: &Connection) -> Result<JoinSet<Error>, Failure> {
        let mut watches = JoinSet::new();
        for first in (0..self.watchers).step_by(WATCHES_A_CLIENT as usize) {
            let store = open_store(connection).await?;
            let after = store.revision().await?;
            for number in first..self.watchers.min(first + WATCHES_A_CLIENT) {
                let key = load::key(number % self.load.clients, number / self.load.clients);
                let mut watch = store.watch(&key, after)?;
                watches.spawn(async move {
                    loop {
                        if let Err(error) = watch.next().await {
                            return error;
                        }
                    }
                });
            }
        }
        Ok(watches)
    }
}

async fn open_store(connection: &Connection) -> Result<Store, Failure> {
    let client = connection.open()?;
    client.reachable().await?;
    Ok(client.store())
}

fn missing() -> Error {
    Refusal::new("not-found", "a key that was written is gone").into()
}
