//! Running a service's stream on a copy, in every style but `passive`.
//!
//! The copy never waits for the log: what the log must hear of a reply is told on the side.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use bytes::Bytes;
use futures_util::future::try_join_all;
use quorate_crypto::Digest;
use quorate_protocol::codec;
use quorate_replica::View;
use quorate_services::hosting::{
    Entry, Observation, Phase, Style, Work, code,
    limits::{MAX_AUDITED, VOTE_BYTES},
    read,
};
use quorate_wire::Executed;
use tokio::sync::mpsc;

use super::{
    RETRY_PAUSE, Surroundings,
    images::Pending,
    mail::Exchange,
    short,
    tenure::{Stop, Tenure},
};

const BATCH_ENTRIES: usize = 256;
const BATCH_BYTES: usize = 4 << 20;
const SUSPECTS: u64 = 64;
const SUSPECT_PAUSE: Duration = Duration::from_millis(30);
const TRIAL_PAUSE: Duration = Duration::from_secs(1);
const MAX_CHORES: usize = 256;
/// Between audits: short where they catch liars, and long where they only show progress.
const AUDIT_GAPS: (Duration, Duration) = (Duration::from_millis(150), Duration::from_secs(1));

/// Some of the stream.
pub(super) struct Batch {
    pub(super) entries: Vec<(u64, Entry)>,
    /// Those whose replies the log is waiting for.
    pub(super) logged: BTreeSet<u64>,
    pub(super) through: u64,
    /// The entries up to here are gone.
    pub(super) dropped: u64,
}

impl Batch {
    /// None if there is nothing after `after` for a copy that executes, or for one that rests.
    pub(super) fn read(view: View<'_>, id: u64, after: u64, executes: bool) -> Option<Self> {
        let head = read::head(view, id)?;
        let mut through = Some(if executes { head.last } else { head.roused })
            .filter(|through| *through > after)?;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for (position, entry) in read::entries(view, id, after) {
            if position > through || entries.len() == BATCH_ENTRIES || bytes > BATCH_BYTES {
                through = through.min(position - 1);
                break;
            }
            bytes += codec::size(&entry);
            entries.push((position, entry));
            if position == through {
                break;
            }
        }
        let logged = read::open_cases(view, id, after).take_while(|it| *it <= through).collect();
        Some(Self { entries, logged, through, dropped: head.dropped })
    }
}

/// What the log is to be told.
enum Chore {
    Reply(u64, Bytes),
    Image(Pending),
    WantImage,
}

impl<S: Surroundings> Tenure<'_, S> {
    pub(super) async fn be_active(&self) -> Result<Infallible, Stop> {
        // The service may just have been `passive`.
        let id = self.terms.id;
        for (_, update) in
            self.terms.agent.look(move |view| read::updates(view, id, 0).collect::<Vec<_>>()).await
        {
            self.release(&update).await;
        }
        let ((chores, queue), (images, saved)) = (mpsc::channel(MAX_CHORES), mpsc::channel(1));
        tokio::select! {
            biased;
            stop = self.feed(&chores, &images) => stop,
            stop = self.do_chores(queue, &images) => stop,
            stop = self.vouch_for_images(saved) => stop,
            stop = self.audit() => stop,
        }
    }

    async fn feed(
        &self,
        chores: &mpsc::Sender<Chore>,
        images: &mpsc::Sender<Pending>,
    ) -> Result<Infallible, Stop> {
        let (terms, id, rules) = (self.terms, self.terms.id, self.terms.rules());
        let last = self.last().await;
        if terms.seat.phase != Phase::Starting {
            // Its node has restarted, so it is as new as one in a new seat.
            self.since.set(last);
        }
        if !rules.style.replays() {
            self.through.set(self.since.get().max(self.through.get()));
        }
        let (mut backlog, suspect) = (Some(last), self.suspect().await);
        if rules.style.replays() && backlog > Some(self.through.get()) {
            self.reach(Phase::CatchingUp).await?;
        }
        // The snapshot may cover everything, and the log must still hear how far this copy is.
        self.progress.notify_one();
        loop {
            let (rank, rules, after) = (terms.rank(), terms.rules(), self.through.get());
            let executes = rules.executes(rank);
            if backlog.take_if(|it| *it <= after || !executes || !rules.style.replays()).is_some() {
                self.reach(Phase::Serving).await?;
            }
            if backlog.is_none() && rules.style == Style::Leader {
                self.tell_lead(rank == 0).await?;
            }
            let batch = tokio::select! {
                biased;
                () = terms.reassigned_from(rank, rules) => continue,
                batch = terms.agent.world.until(move |view| Batch::read(view, id, after, executes)) => batch,
            };
            if batch.dropped > after && rules.style.replays() {
                return Err(Stop::Outdated);
            }
            for (position, entry) in batch.entries {
                if let Work::Mark { insists, .. } = entry.work {
                    // An image that is still on its way would only be overtaken.
                    let may_save = images.capacity() > 0
                        && (rules.style.votes() || rank == 0)
                        && !terms.is_unconfirmed();
                    if let Some(image) = self.pass_mark(position, &entry, insists, may_save).await?
                    {
                        drop(chores.send(Chore::Image(image)).await);
                    }
                } else {
                    let giving =
                        self.serve(position, entry, batch.logged.contains(&position), chores);
                    self.pace(position, suspect, giving).await?;
                }
                self.through.set(position);
                self.progress.notify_one();
            }
            self.through.set(batch.through);
            self.progress.notify_one();
        }
    }

    /// A one-way message kills a copy only after others have followed it. So those before the last
    /// copy's `suspect` are given slowly, which narrows it down, and that one alone, which decides.
    async fn pace(
        &self,
        position: u64,
        suspect: u64,
        giving: impl Future<Output = Result<(), Stop>>,
    ) -> Result<(), Stop> {
        let (terms, world) = (self.terms, &self.terms.agent.world);
        if !terms.details.is_one_way() {
            return giving.await;
        }
        if position == suspect {
            world.sleep(TRIAL_PAUSE).await;
        }
        terms.is_in_doubt.set(position != suspect);
        giving.await?;
        match suspect.checked_sub(position) {
            Some(0) => world.sleep(TRIAL_PAUSE).await,
            Some(1..SUSPECTS) => world.sleep(SUSPECT_PAUSE).await,
            _ => {}
        }
        terms.is_in_doubt.set(true);
        Ok(())
    }

    async fn serve(
        &self,
        position: u64,
        entry: Entry,
        is_logged: bool,
        chores: &mpsc::Sender<Chore>,
    ) -> Result<(), Stop> {
        let (terms, service, token) = (self.terms, self.terms.id, entry.token);
        let request = match &entry.work {
            Work::Request { is_callback: true, .. } | Work::Mark { .. } => return Ok(()),
            // Its gateway asks again, if it is still waiting.
            Work::Request { reads_only: true, .. }
                if position <= self.since.get() && !is_logged =>
            {
                return Ok(());
            }
            Work::Request { request, reads_only, .. } => match terms.unwrap(request).await {
                Some(request) => request,
                None if *reads_only || !terms.rules().style.replays() => return Ok(()),
                None => return Err(Stop::Outdated),
            },
            Work::SetAside => {
                terms.post(Exchange { service, position, token, ..Exchange::default() });
                return Ok(());
            }
        };
        let Executed { reply, notices, wants_snapshot } =
            self.execute_outermost(position, &entry, request.clone()).await?;
        let is_voted = terms.is_audited() && terms.protocol.is_voted(&request);
        terms.post(Exchange {
            service,
            position,
            token,
            request,
            reply: Some(reply.clone()),
            notices,
        });
        if is_voted {
            self.unaudited.borrow_mut().push((position, short(terms.protocol.digest(&reply))));
        }
        if !terms.details.is_one_way() {
            terms.running.take();
        }
        if is_logged {
            drop(chores.send(Chore::Reply(position, reply)).await);
        }
        if wants_snapshot && position > self.since.get() {
            drop(chores.send(Chore::WantImage).await);
        }
        Ok(())
    }

    async fn do_chores(
        &self,
        mut queue: mpsc::Receiver<Chore>,
        images: &mpsc::Sender<Pending>,
    ) -> Result<Infallible, Stop> {
        let mut chores = Vec::new();
        loop {
            queue.recv_many(&mut chores, MAX_CHORES).await;
            let (mut replies, mut image, mut wants_image) = (Vec::new(), None, false);
            for chore in chores.drain(..) {
                match chore {
                    Chore::Reply(position, reply) => replies.push(self.log_reply(position, reply)),
                    Chore::Image(pending) => image = Some(pending),
                    Chore::WantImage => wants_image = true,
                }
            }
            // Once a snapshot covers a request, no copy will give its reply again.
            try_join_all(replies).await?;
            drop(image.map(|image| images.try_send(image)));
            if wants_image {
                drop(self.terms.observe(Observation::WantsImage).await);
            }
        }
    }

    pub(super) async fn log_reply(&self, position: u64, reply: Bytes) -> Result<(), Stop> {
        let digest = Digest(self.terms.protocol.digest(&reply));
        let reply = self.terms.wrap(reply, VOTE_BYTES).await?;
        let replied = Observation::Replied { position, digest, reply };
        // This copy is far ahead of the others.
        while self.terms.observe(replied.clone()).await.is_err_and(|it| it.code() == code::FULL) {
            self.terms.agent.world.sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    async fn audit(&self) -> Result<Infallible, Stop> {
        loop {
            self.progress.notified().await;
            let gap = match self.terms.is_audited() {
                _ if self.terms.details.is_one_way() => 2 * TRIAL_PAUSE,
                true => AUDIT_GAPS.0,
                false => AUDIT_GAPS.1,
            };
            // What is reported has also been survived for a while.
            let through = self.through.get();
            self.terms.agent.world.sleep(gap).await;
            let digests: Vec<_> =
                self.unaudited.borrow_mut().extract_if(.., |it| it.0 <= through).collect();
            let mut parts = digests.chunks(MAX_AUDITED).peekable();
            loop {
                let digests = parts.next().unwrap_or_default().to_vec();
                let partial = digests.last().filter(|_| parts.peek().is_some()).map(|last| last.0);
                let through = partial.unwrap_or(through);
                drop(self.terms.observe(Observation::Audit { through, digests }).await);
                if partial.is_none() {
                    break;
                }
            }
        }
    }
}
