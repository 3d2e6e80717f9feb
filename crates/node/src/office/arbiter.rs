//! Driving the arbiter's clerk: one share at a time, for each ruling that lacks this node's.

use std::{collections::BTreeSet, sync::Arc};

use quorate_client::Client;
use quorate_protocol::Offence;
use quorate_replica::View;
use quorate_services::exchange::{
    Arbiter,
    clerk::{Clerk, Duty, culprits},
};
use tokio::{sync::watch, task::spawn_blocking, time::sleep};

use super::{RETRY_PAUSE, clock, in_each_generation};
use crate::{driver::Standing, window::Window};

pub(super) async fn run(
    standing: watch::Receiver<Standing>,
    lies: bool,
    window: Window,
    client: Client,
) {
    in_each_generation(standing, async |Standing { keyring, .. }| {
        let read = move |view: View<'_>| Clerk::read(view, keyring.id, keyring.shares.as_ref()?);
        serve(Arc::new(window.until(read).await), lies, window.clone(), &client).await;
    })
    .await;
}

async fn serve(clerk: Arc<Clerk>, lies: bool, mut window: Window, client: &Client) {
    // Witnesses may have taken a share before this node's own state shows it.
    let mut sent: BTreeSet<Duty> = BTreeSet::new();
    loop {
        let reader = clerk.clone();
        let read = window.look(move |view| (reader.duties(view), culprits(view, clock())));
        let (duties, culprits) = read.await.unwrap_or_default();
        window.visit(move |replica| {
            culprits.into_iter().for_each(|node| replica.accuse(node, Offence::BadSignatureShare));
        });
        sent.retain(|duty| duties.contains(duty));
        let Some(duty) = duties.into_iter().find(|duty| !sent.contains(duty)) else {
            window.changed().await;
            continue;
        };
        let signer = clerk.clone();
        let Ok(share) = spawn_blocking(move || signer.perform(duty, lies)).await else { return };
        match client.call::<Arbiter>(&share).await {
            Ok(_) => _ = sent.insert(duty),
            Err(error) => {
                tracing::debug!("a share of a ruling did not get through: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}
