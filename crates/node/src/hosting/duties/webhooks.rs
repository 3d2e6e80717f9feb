//! Posting the history to a webhook, in order and at least once.
//!
//! Every node could. They take turns: each waits so much longer than the one before it, and then
//! posts only what is still undelivered.

use std::time::Duration;

use quorate_client::manager::Happening;
use quorate_hosting::Url;
use quorate_replica::View;
use quorate_services::hosting::{
    manager::{Event, Filter, Webhook, Word},
    read,
};
use tokio::time::{sleep, timeout};

use super::{Duties, reach};

/// It is longer than a post may take, so that a slow receiver is not told twice.
const TURN: Duration = Duration::from_secs(6);
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

impl Duties {
    pub(super) async fn post(self, name: String, Webhook { url, filter, .. }: Webhook) {
        let (mut after, mut pause) = (0, RETRY_PAUSES.0);
        loop {
            let (event, turns) = self.next_undelivered(&name, &filter, after).await;
            let (wanted, number) = (name.clone(), event.number);
            let is_delivered = move |view: View<'_>| {
                read::webhook(view, &wanted).filter(|it| it.delivered >= number)
            };
            if turns > 0 && self.window.wait_for(TURN * turns, is_delivered).await.is_some() {
                continue;
            }
            let outcome = send(&url, &event).await.map(|()| number);
            self.tell(Word::Posted { webhook: name.clone(), outcome: outcome.clone() }).await;
            if outcome.is_ok() {
                (after, pause) = (number, RETRY_PAUSES.0);
            } else {
                sleep(pause).await;
                pause = (pause * 2).min(RETRY_PAUSES.1);
            }
        }
    }

    /// Also gives how many turns this node must wait. It waits none if it was the last to succeed.
    async fn next_undelivered(&self, name: &str, filter: &Filter, mut after: u64) -> (Event, u32) {
        loop {
            let (name, filter, me) = (name.to_owned(), filter.clone(), self.me);
            let look = move |view: View<'_>| {
                let hooked = read::webhook(view, &name)?;
                let from = after.max(hooked.delivered);
                let page =
                    Some(read::events(view, from, 1, &filter)).filter(|it| it.through > from)?;
                let records = read::nodes(view);
                let is_sending = hooked.posted.get(&me).is_some_and(|own| *own >= hooked.delivered);
                let absent = records.range(..me).filter(|it| it.1.verdict.is_some()).count() as u16;
                // Node 1 gives way to one that has taken over from it.
                let has_rival = hooked.senders == 1 && !hooked.posted.is_empty();
                let place = 1 + view.members().ids().filter(|it| *it < me).count() as u16;
                let turns = (place.saturating_sub(absent) + u16::from(has_rival))
                    .saturating_sub(hooked.senders);
                Some((page, if is_sending { 0 } else { turns.into() }))
            };
            let (mut page, turns) = self.window.until(look).await;
            match page.events.pop() {
                Some(event) => return (event, turns),
                None => after = page.through,
            }
        }
    }
}

async fn send(url: &str, event: &Event) -> Result<(), String> {
    let (url, json) =
        (url.parse::<Url>()?, serde_json::json!(Happening::from(event.clone())).to_string());
    match timeout(PATIENCE, reach::send(&url, Some(json))).await {
        Ok(Ok(200..300)) => Ok(()),
        Ok(answer) => Err(format!("it answered with the status {}", answer?)),
        Err(_) => Err(format!("it gave no answer in {PATIENCE:?}")),
    }
}
