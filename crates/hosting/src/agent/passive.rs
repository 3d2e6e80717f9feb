//! The style `passive`: one copy executes, and the log gets its state before anyone gets a reply.
//!
//! The primary puts the replies into its update. Every seat passes them on when it sees the update
//! in the log, so a primary that dies just then loses nothing, and one that dies sooner has told
//! nobody anything: its successor runs those requests afresh.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::{
    codec,
    probe::{self, Bug},
};
use quorate_replica::View;
use quorate_services::hosting::{
    Change, Entry, Observation, Parcel, Phase, Snapshot, Token, Update, Work, code,
    limits::{MAX_LOGGED, UPDATE_BYTES, VOTE_BYTES},
    read,
};
use quorate_wire::SessionId;
use serde::{Deserialize, Serialize};

use super::{
    Copy, Surroundings,
    feeding::Batch,
    mail::Exchange,
    tenure::{Stop, Tenure},
};

/// The whole state is logged after so many updates, or once they weigh as much as it does.
const MAX_PARTIAL_UPDATES: u32 = 256;
const MIN_PARTIAL_BYTES: usize = 1 << 20;
/// An update takes no more requests once their replies weigh this, or they have taken this long.
const UPDATE_REPLY_BYTES: usize = 4 << 20;
const UPDATE_TIME: Duration = Duration::from_millis(50);
/// A backup lets updates gather, and loads only the last whole state.
const BACKUP_PAUSE: Duration = Duration::from_millis(20);

/// One request's part of [`Update::replies`].
#[derive(Debug, Serialize, Deserialize)]
struct Withheld {
    position: u64,
    token: Option<Token>,
    reply: Option<Bytes>,
    notices: Vec<(SessionId, Bytes)>,
}

/// What a primary has done since its last update.
#[derive(Default)]
struct Round {
    withheld: Vec<Withheld>,
    logged: Vec<(u64, Digest, Parcel)>,
    bytes: usize,
    has_written: bool,
    is_marked: bool,
}

/// What a copy lacks of the logged state.
struct Arrears {
    whole: Option<Snapshot>,
    deltas: Vec<Parcel>,
    update: u64,
    /// The requests up to here are in it.
    through: u64,
}

impl Arrears {
    fn read(view: View<'_>, id: u64, applied: u64) -> Option<Self> {
        let head = read::head(view, id)?;
        let whole = read::snapshot(view, id).filter(|snapshot| snapshot.update > applied);
        let after = whole.as_ref().map_or(applied, |snapshot| snapshot.update);
        let deltas =
            read::updates(view, id, after).filter_map(|(_, update)| update.delta).collect();
        Some(Self { whole, deltas, update: head.updates, through: head.dropped })
    }
}

impl<S: Surroundings> Tenure<'_, S> {
    pub(super) async fn be_passive(&self, loaded: Option<u64>) -> Result<Infallible, Stop> {
        let serve = async {
            let update = self.back_up(loaded.unwrap_or(0)).await?;
            self.tell_lead(true).await?;
            self.lead(update).await
        };
        tokio::select! {
            biased;
            stop = self.release_replies() => stop,
            stop = serve => stop,
        }
    }

    async fn release_replies(&self) -> Result<Infallible, Stop> {
        let (terms, service, mut seen) = (self.terms, self.terms.id, 0);
        loop {
            let next = move |view: View<'_>| read::updates(view, service, seen).next();
            let (number, update) = terms.agent.world.until(next).await;
            seen = number;
            self.release(&update).await;
        }
    }

    pub(super) async fn release(&self, update: &Update) {
        let (terms, service) = (self.terms, self.terms.id);
        let replies = terms.unwrap(&update.replies).await.unwrap_or_default();
        let mut rest = &replies[..];
        while let Ok((Withheld { position, token, reply, notices }, more)) =
            codec::decode_first(rest)
        {
            terms.post(Exchange {
                service,
                position,
                token,
                request: Bytes::new(),
                reply,
                notices,
            });
            rest = more;
        }
    }

    /// Follows the updates until this seat is the first. Returns the number of the last.
    async fn back_up(&self, mut applied: u64) -> Result<u64, Stop> {
        let (terms, id, mut is_announced) = (self.terms, self.terms.id, false);
        loop {
            // Read first: once this seat leads, the log takes no other's update.
            let rank = terms.rank();
            let arrears = terms.agent.look(move |view| Arrears::read(view, id, applied)).await;
            let arrears = arrears.ok_or(Stop::Unseated)?;
            // A folder is loaded by starting the server anew, which can wait until it is needed.
            if terms.details.folder && arrears.whole.is_some() {
                if rank == 0 {
                    return Err(Stop::Outdated);
                }
            } else if self.catch_up(&arrears).await? {
                applied = arrears.update;
            } else {
                continue;
            }
            if !std::mem::replace(&mut is_announced, true) {
                self.reach(Phase::Serving).await?;
            }
            if rank == 0 {
                self.through.set(arrears.through);
                return Ok(applied);
            }
            self.tell_lead(false).await?;
            let is_newer = move |view: View<'_>| {
                read::head(view, id).filter(|head| head.updates > arrears.update).map(drop)
            };
            let news = async {
                terms.agent.world.until(is_newer).await;
                terms.agent.world.sleep(BACKUP_PAUSE).await;
            };
            tokio::select! {
                biased;
                () = terms.reassigned_from(rank, terms.rules()) => {}
                () = news => {}
            }
        }
    }

    /// False if a newer whole state has taken their place meanwhile.
    async fn catch_up(&self, arrears: &Arrears) -> Result<bool, Stop> {
        let (terms, _turn) = (self.terms, self.turn.lock().await);
        for whole in arrears.whole.iter().flat_map(|snapshot| snapshot.variants.first()) {
            let Some(image) = terms.unwrap(whole).await else { return Ok(false) };
            terms.load(&self.copy, image).await?;
        }
        for delta in &arrears.deltas {
            let Some(delta) = terms.unwrap(delta).await else { return Ok(false) };
            let hook = terms.details.hooks.set_delta.as_deref();
            let hook =
                hook.ok_or_else(|| Stop::failed("there is no `set_delta` any more".into()))?;
            terms.within(terms.image_patience(), self.copy.backend().hook(hook, delta)).await??;
        }
        Ok(true)
    }

    async fn lead(&self, mut number: u64) -> Result<Infallible, Stop> {
        let (terms, id) = (self.terms, self.terms.id);
        // Nothing is known of what a new primary's first delta would be measured from.
        let mut has_base = false;
        let (mut partial_updates, mut allowance) =
            (0, if number == 0 { 0 } else { MIN_PARTIAL_BYTES });
        // Any of these may be what ended the last primary, when it came to save its state.
        let suspects = self.suspect().await;
        loop {
            let after = self.through.get();
            let batch =
                terms.agent.world.until(move |view| Batch::read(view, id, after, true)).await;
            if batch.dropped > after {
                return Err(Stop::Outdated);
            }
            let round = self.run_round(batch, suspects).await?;
            let is_due = round.is_marked
                || round.has_written && !has_base
                || partial_updates >= MAX_PARTIAL_UPDATES
                || allowance == 0;
            let (change, size) = self.change(round.has_written, is_due).await?;
            terms.running.take();
            has_base |= matches!(change, Change::Whole(_));
            (partial_updates, allowance) = match change {
                Change::Whole(_) => (0, size.max(MIN_PARTIAL_BYTES)),
                _ => (partial_updates + 1, allowance.saturating_sub(size + round.bytes)),
            };
            let mut replies = Vec::new();
            round.withheld.iter().for_each(|it| codec::encode_into(it, &mut replies));
            let replies = terms.wrap(replies.into(), UPDATE_BYTES).await?;
            number += 1;
            let (through, logged) = (self.through.get(), round.logged);
            match terms
                .observe(Observation::Update { number, through, change, replies, logged })
                .await
            {
                Ok(_) => {}
                // It may have been taken, or one from before a restart. Only the log knows.
                Err(refusal) if refusal.code() == code::OUT_OF_TURN => return Err(Stop::Outdated),
                Err(refusal) => {
                    return Err(Stop::failed(format!("its update was refused: {refusal}")));
                }
            }
            // The next batch must not be read from a state that is yet to see this update.
            let is_seen =
                move |view: View<'_>| read::head(view, id).filter(|it| it.updates >= number);
            terms.agent.world.until(is_seen).await;
        }
    }

    async fn run_round(&self, batch: Batch, suspects: u64) -> Result<Round, Stop> {
        let (terms, mut round) = (self.terms, Round::default());
        let began = terms.agent.world.now().instant;
        for (position, entry) in batch.entries {
            self.run_entry(position, &entry, batch.logged.contains(&position), &mut round).await?;
            self.through.set(position);
            if position <= suspects
                || round.logged.len() == MAX_LOGGED
                || round.bytes > UPDATE_REPLY_BYTES
                || terms.agent.world.now().instant.since(began) > UPDATE_TIME
            {
                return Ok(round);
            }
        }
        self.through.set(batch.through);
        Ok(round)
    }

    async fn run_entry(
        &self,
        position: u64,
        entry: &Entry,
        is_logged: bool,
        round: &mut Round,
    ) -> Result<(), Stop> {
        let (terms, token) = (self.terms, entry.token);
        match &entry.work {
            Work::Mark { .. } => round.is_marked = true,
            Work::Request { is_callback: true, .. } => {}
            Work::SetAside => {
                round.withheld.push(Withheld { position, token, reply: None, notices: Vec::new() });
            }
            Work::Request { request, reads_only, .. } => {
                let request = terms.unwrap(request).await.ok_or(Stop::Outdated)?;
                let executed = self.execute_outermost(position, entry, request).await?;
                round.has_written |= !reads_only;
                round.is_marked |= executed.wants_snapshot;
                let (reply, notices) = (executed.reply, executed.notices);
                if probe::is_planted(Bug::EagerPrimary) {
                    let (service, reply) = (terms.id, Some(reply.clone()));
                    terms.post(Exchange { service, position, token, reply, ..Exchange::default() });
                }
                round.bytes += reply.len() + codec::size(&notices);
                if is_logged {
                    let digest = Digest(terms.protocol.digest(&reply));
                    round.logged.push((
                        position,
                        digest,
                        terms.wrap(reply.clone(), VOTE_BYTES).await?,
                    ));
                }
                round.withheld.push(Withheld {
                    position,
                    token,
                    reply: token.and(Some(reply)),
                    notices,
                });
            }
        }
        Ok(())
    }

    async fn change(&self, has_written: bool, is_due: bool) -> Result<(Change, usize), Stop> {
        let (terms, patience) = (self.terms, self.terms.image_patience());
        let _turn = self.turn.lock().await;
        let (kind, bytes): (fn(Parcel) -> Change, _) = match &terms.details.hooks.get_delta {
            _ if !has_written && !is_due => return Ok((Change::Nothing, 0)),
            Some(hook) if !is_due => {
                let delta = self.copy.backend().hook(hook, Bytes::new());
                (Change::Delta, terms.within(patience, delta).await??)
            }
            _ => (Change::Whole, terms.within(patience, self.save().await??).await??),
        };
        let size = bytes.len();
        Ok((kind(terms.wrap(bytes, UPDATE_BYTES).await?), size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logged_replies_keep_their_encoding() {
        let (token, notices) = (
            Token { origin: 2, number: 3 },
            vec![(SessionId { origin: 4, number: 5 }, "n".into())],
        );
        let withheld =
            Withheld { position: 1, token: Some(token), reply: Some("r".into()), notices };
        assert_eq!(codec::encode(&withheld), b"\x01\x01\x02\x03\x01\x01r\x01\x04\x05\x01n");
    }
}
