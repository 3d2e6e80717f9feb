//! Snapshots, which take the place of the requests that they cover, and a primary's updates.
//!
//! A *mark* in the stream has every copy save its state at one position. The snapshot counts once
//! v + 1 copies give the same digest, and a copy that gives another has the wrong state.

use std::time::Duration;

use quorate_crypto::Digest;
use quorate_protocol::NodeId;
use quorate_replica::Refusal;

use super::{
    Change, Entry, Parcel, Snapshot, Style, Trouble, Update, Verdict, Vote, Work, code,
    hosted::{Account, Hosted},
    layout::{self, Table},
    limits::{MAX_IMAGE_BYTES, MAX_MESSAGE_BYTES, STREAM_QUOTA, UPDATE_BYTES, VOTE_BYTES},
    parcels, read,
};

/// So much of the stream brings a snapshot, or as much as the last one weighed if that is more.
const MARK_BYTES: u64 = 8 << 20;
/// Before a mark that brought nothing is repeated. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// No update covers more.
const UPDATE_ENTRIES: u64 = 256;

/// A copy's word on its state at a mark.
type Ballot = (u64, Vote);

impl Hosted<'_, '_> {
    pub(super) fn require_images(&self) -> Result<(), Refusal> {
        let message = "the service has no [state] section, so its state cannot be saved or loaded";
        self.head.rules.has_images.then_some(()).ok_or(Refusal::new(code::NO_IMAGES, message))
    }

    pub(super) fn demand_image(&mut self) -> Result<u64, Refusal> {
        self.require_images()?;
        self.mark(true)
    }

    pub(super) fn want_image(&mut self) -> Result<(), Refusal> {
        self.head.wants_image = true;
        self.keep_ticking();
        self.tend_images().map(drop)
    }

    fn mark(&mut self, insists: bool) -> Result<u64, Refusal> {
        let position = self.append(None, Work::Mark { insists, writes: self.head.writes })?;
        let head = &mut self.head;
        head.vain_marks = head.vain_marks.saturating_add(1);
        (head.marked, head.has_insisted) = ((position, self.context.time()), insists);
        (head.fresh_bytes, head.changed, head.wants_image) = (0, None, false);
        Ok(position)
    }

    fn takes_marks(&self) -> bool {
        self.head.rules.has_images && self.head.rules.style != Style::Passive
    }

    pub(super) fn mark_if_grown(&mut self) -> Result<(), Refusal> {
        let enough = self.head.covered.2.clamp(MARK_BYTES, STREAM_QUOTA / 4);
        if self.takes_marks()
            && self.head.rules.style.replays()
            && self.head.vain_marks == 0
            && self.head.fresh_bytes >= enough
            && !self.is_saved_for_switch()?
        {
            self.mark(false)?;
        }
        Ok(())
    }

    /// Returns whether a snapshot is still to come.
    pub(super) fn tend_images(&mut self) -> Result<bool, Refusal> {
        if !self.takes_marks() {
            return Ok(false);
        }
        let (head, now) = (self.head, self.context.time());
        let period = Some(head.rules.snapshot_ms).filter(|ms| *ms > 0).map(Duration::from_millis);
        let is_pressed = head.stream_bytes > STREAM_QUOTA / 2;
        let due = match head.vain_marks {
            1.. if is_pressed && !head.has_insisted => Some(now),
            0 if head.wants_image => Some(now),
            0 => head.changed.zip(period).map(|(changed, period)| changed + period),
            vain => Some(head.marked.1 + FIRST_RETRY * (1 << (vain - 1).min(6))),
        };
        // With nothing new, a mark that has failed a few times would only fail again.
        let due = due.filter(|_| head.vain_marks < 4 || head.last > head.marked.0 || is_pressed);
        if due.is_some_and(|due| due <= now) && !self.is_saved_for_switch()? {
            self.mark(is_pressed)?;
        }
        Ok(due.is_some())
    }

    pub(super) fn count_image(
        &mut self,
        node: NodeId,
        mark: u64,
        digest: Digest,
        image: Option<Parcel>,
    ) -> Result<(), Refusal> {
        if let Some(image) = &image {
            parcels::claim(self.context, image, VOTE_BYTES, MAX_IMAGE_BYTES)?;
        }
        let entry = read::entry(self.context.view(), self.id, mark);
        let writes = match entry {
            Some(Entry { work: Work::Mark { writes, .. }, .. }) => Some(writes),
            _ => None,
        };
        let is_open = mark > self.head.covered.0 && self.takes_marks();
        match (image, writes.filter(|_| is_open)) {
            (Some(parcel), Some(writes)) => self.cast(mark, writes, Vote { node, digest, parcel }),
            (image, _) => {
                image.map(|image| parcels::discard(self.context, &image)).transpose()?;
                let agreed = read::snapshot(self.context.view(), self.id);
                let agreed = agreed.filter(|it| it.position == mark).and_then(|it| it.digest);
                match agreed.is_some_and(|agreed| agreed != digest) {
                    true => self.evict(node, Trouble::WrongState, mark, &[]),
                    false => Ok(()),
                }
            }
        }
    }

    fn cast(&mut self, mark: u64, writes: u64, vote: Vote) -> Result<(), Refusal> {
        let (key, digest) = (Table::Ballots.row(self.id, vote.node.0.into()), vote.digest);
        if let Some((_, earlier)) = self.context.load::<Ballot>(&key)? {
            self.free(&earlier.parcel, Account::Other)?;
        }
        self.hold(&vote.parcel, Account::Other);
        self.context.save(key, &(mark, vote));
        let ballots = self.rows::<Ballot>(&Table::Ballots.of(self.id), usize::MAX)?;
        let here = || ballots.iter().filter(|(_, (at, _))| *at == mark).map(|(_, (_, vote))| vote);
        if here().filter(|vote| vote.digest == digest).count() < self.head.rules.needed() {
            if here().any(|vote| vote.digest != digest) {
                self.rouse();
            }
            if here().count() >= self.head.rules.size() {
                self.find(Trouble::StatesDiffer, None, mark, None)?;
            }
            return Ok(());
        }
        let (mut variants, mut backers, mut wrong) = (Vec::new(), Vec::new(), Vec::new());
        for (key, (at, vote)) in ballots.into_iter().filter(|(_, (at, _))| *at <= mark) {
            self.context.delete(key);
            if (at, vote.digest) == (mark, digest) {
                variants.push(vote.parcel);
                backers.push(vote.node);
                continue;
            }
            self.free(&vote.parcel, Account::Other)?;
            wrong.extend((at == mark).then_some(vote.node));
        }
        let (time, digest) = (self.context.time(), Some(digest));
        self.set_snapshot(Snapshot { position: mark, update: 0, time, writes, digest, variants })?;
        // What a primary had logged before a switch is covered now.
        self.forget_updates(u64::MAX)?;
        wrong.into_iter().try_for_each(|node| self.evict(node, Trouble::WrongState, mark, &backers))
    }

    /// The variants are held already.
    pub(super) fn set_snapshot(&mut self, snapshot: Snapshot) -> Result<(), Refusal> {
        for old in self.load::<Snapshot>(Table::Snapshot)?.iter().flat_map(|it| &it.variants) {
            self.free(old, Account::Other)?;
        }
        // A liar's variant must not put off the next snapshot.
        let size = snapshot.variants.iter().map(Parcel::size).min().unwrap_or(0);
        self.head.covered = (snapshot.position, snapshot.time, size);
        self.head.vain_marks = (self.head.marked.0 > snapshot.position).into();
        self.context.save(Table::Snapshot.of(self.id), &snapshot);
        self.keep_ticking();
        Ok(())
    }

    pub(super) fn update(
        &mut self,
        node: NodeId,
        (number, through): (u64, u64),
        change: Change,
        replies: Parcel,
        logged: Vec<(u64, Digest, Parcel)>,
    ) -> Result<(), Refusal> {
        let head = self.head;
        if head.rules.style != Style::Passive
            || self.roster()?.seats.first().is_none_or(|primary| primary.node != node)
            || number != head.updates + 1
            || !(head.dropped + 1..=head.last.min(head.dropped + UPDATE_ENTRIES)).contains(&through)
        {
            return Err(Refusal::new(code::OUT_OF_TURN, "the update does not follow the last one"));
        }
        if !matches!(change, Change::Whole(_)) {
            self.check_room(&replies, true)?;
        }
        for (position, digest, parcel) in logged {
            parcels::claim(self.context, &parcel, VOTE_BYTES, MAX_MESSAGE_BYTES)?;
            self.close_case(position, Verdict::Reply { digest, variants: vec![parcel] })?;
        }
        while self.head.dropped < through {
            self.answered = 0;
            self.drop_through(through, usize::MAX)?;
        }
        parcels::claim(self.context, &replies, UPDATE_BYTES, MAX_IMAGE_BYTES)?;
        self.hold(&replies, Account::Stream);
        let is_whole = matches!(change, Change::Whole(_));
        let delta = match change {
            Change::Nothing => None,
            Change::Delta(delta) => {
                parcels::claim(self.context, &delta, UPDATE_BYTES, MAX_IMAGE_BYTES)?;
                self.hold(&delta, Account::Stream);
                Some(delta)
            }
            Change::Whole(image) => self.start_over(number, through, image).map(|()| None)?,
        };
        self.head.updates = number;
        self.context.save(Table::Updates.row(self.id, number), &Update { through, delta, replies });
        if is_whole { self.switch_if_saved() } else { Ok(()) }
    }

    pub(super) fn forget_updates(&mut self, before: u64) -> Result<(), Refusal> {
        for (key, old) in self.rows::<Update>(&Table::Updates.of(self.id), 4096)? {
            if layout::last_number(&key) < before {
                self.context.delete(key);
                for parcel in old.delta.iter().chain([&old.replies]) {
                    self.free(parcel, Account::Stream)?;
                }
            }
        }
        Ok(())
    }

    fn start_over(&mut self, update: u64, position: u64, image: Parcel) -> Result<(), Refusal> {
        parcels::claim(self.context, &image, UPDATE_BYTES, MAX_IMAGE_BYTES)?;
        self.hold(&image, Account::Other);
        // The backups may not have passed on the last one's replies yet.
        self.forget_updates(update - 1)?;
        let (time, writes, variants) = (self.context.time(), self.head.writes, vec![image]);
        self.set_snapshot(Snapshot { position, update, time, writes, digest: None, variants })
    }
}
