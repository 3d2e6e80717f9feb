//! One service during one call, and the upkeep that it gets each second while anything is pending.

use std::time::Duration;

use quorate_crypto::Digest;
use quorate_protocol::{Quorums, codec};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Head, Parcel, Spec, code,
    layout::{self, Table, Wake},
    limits::{MAX_TEXT_BYTES, OVERHEAD},
    parcels, read,
};

const TICK: Duration = Duration::from_secs(1);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Definition {
    pub(super) spec: Spec,
    pub(super) secret: Digest,
}

/// The quota against which a parcel counts.
#[derive(Clone, Copy, Debug)]
pub(super) enum Account {
    Stream,
    Keys,
    /// None: images are few, and undecided votes count against their nodes.
    Other,
}

#[derive(Debug)]
pub(super) struct Hosted<'a, 'b> {
    pub(super) context: &'a mut Context<'b>,
    pub(super) quorums: Quorums,
    pub(super) id: u64,
    pub(super) head: Head,
    /// The callers that this call has answered, which it may do only so often.
    pub(super) answered: usize,
    /// Its card has changed.
    is_stirred: bool,
}

impl<'b> Hosted<'_, 'b> {
    pub(super) fn with<T>(
        context: &mut Context<'b>,
        quorums: Quorums,
        id: u64,
        work: impl FnOnce(&mut Hosted<'_, 'b>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let head = read::head(context.view(), id)
            .ok_or_else(|| Refusal::new(code::NOT_HOSTED, "the service has been removed"))?;
        let mut hosted = Hosted { context, quorums, id, head, answered: 0, is_stirred: false };
        let result = work(&mut hosted)?;
        if hosted.is_stirred {
            hosted.steer()?;
        }
        if hosted.head != head {
            hosted.context.save(Table::Head.of(id), &hosted.head);
        }
        if hosted.is_stirred {
            let card = read::card(context.view(), id).ok_or_else(layout::missing)?;
            context.emit(&card.spec.name, &Some(&card));
            bump_version(context)?;
        }
        Ok(result)
    }

    /// Works on a service that may be this one.
    pub(super) fn visit<T>(
        &mut self,
        id: u64,
        work: impl FnOnce(&mut Hosted<'_, 'b>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.context.save(Table::Head.of(self.id), &self.head);
        let result = Hosted::with(self.context, self.quorums, id, work)?;
        self.head = self.load(Table::Head)?.ok_or_else(layout::missing)?;
        Ok(result)
    }

    pub(super) fn load<T: DeserializeOwned>(&self, table: Table) -> Result<Option<T>, Refusal> {
        self.context.load(table.of(self.id))
    }

    /// As its owner applied it.
    pub(super) fn spec(&self) -> Result<Spec, Refusal> {
        Ok(self.load::<Definition>(Table::Definition)?.ok_or_else(layout::missing)?.spec)
    }

    pub(super) fn define(&mut self, spec: Spec) -> Result<(), Refusal> {
        let old: Definition = self.load(Table::Definition)?.ok_or_else(layout::missing)?;
        self.head.makes_calls = spec.makes_calls();
        self.context.save(Table::Definition.of(self.id), &Definition { spec, ..old });
        self.publish();
        Ok(())
    }

    /// Up to `most` rows that begin with `prefix`.
    pub(super) fn rows<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
        most: usize,
    ) -> Result<Vec<(bytes::Bytes, T)>, Refusal> {
        let rows = self.context.scan(prefix, prefix).take(most);
        rows.map(|(key, row)| Ok((key, codec::decode(&row).map_err(|_| layout::missing())?)))
            .collect()
    }

    /// Has the manager look at the service, and agents and gateways get its card, when this call ends.
    pub(super) fn publish(&mut self) {
        self.is_stirred = true;
    }

    pub(super) fn hold(&mut self, parcel: &Parcel, account: Account) {
        if let Parcel::Uploaded { blob, .. } = parcel {
            self.context.save(layout::held_blob(self.id, *blob), blob);
        }
        self.account(account).into_iter().for_each(|bytes| *bytes += parcel.size() + OVERHEAD);
    }

    /// Lets go of a parcel, for someone else to hold.
    pub(super) fn release(&mut self, parcel: &Parcel, account: Account) {
        if let Parcel::Uploaded { blob, .. } = parcel {
            self.context.delete(layout::held_blob(self.id, *blob));
        }
        if let Some(bytes) = self.account(account) {
            *bytes = bytes.saturating_sub(parcel.size() + OVERHEAD);
        }
    }

    pub(super) fn free(&mut self, parcel: &Parcel, account: Account) -> Result<(), Refusal> {
        self.release(parcel, account);
        parcels::discard(self.context, parcel)
    }

    fn account(&mut self, account: Account) -> Option<&mut u64> {
        match account {
            Account::Stream => Some(&mut self.head.stream_bytes),
            Account::Keys => Some(&mut self.head.key_bytes),
            Account::Other => None,
        }
    }

    /// A tick that is long overdue has been undone, and is set again.
    pub(super) fn keep_ticking(&mut self) {
        let (now, token) = (self.context.time(), Wake::Tick(self.id));
        if self.head.next_tick.is_none_or(|due| due + TICK < now) {
            if let Some(lost) = self.head.next_tick.replace(now + TICK) {
                self.context.cancel_wake(lost, codec::encode(&token));
            }
            self.context.wake_at(now + TICK, codec::encode(&token));
        }
    }

    /// Waits are counted in ticks, so that nobody is blamed for a time when the cluster was down.
    pub(super) fn tick(&mut self) -> Result<(), Refusal> {
        self.head.next_tick = None;
        let is_unsettled = [
            self.tend_seats()?,
            self.steer()?,
            self.tend_images()?,
            self.tend_audits()?,
            self.tend_calls()?,
        ];
        if self.tend_stream()? || is_unsettled.contains(&true) {
            self.keep_ticking();
        }
        Ok(())
    }
}

pub(super) fn bump_version(context: &mut Context<'_>) -> Result<u64, Refusal> {
    let version = context.load::<u64>(layout::VERSION)?.unwrap_or(0) + 1;
    context.save(layout::VERSION, &version);
    Ok(version)
}

/// As much of a node's words as is kept.
pub(super) fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned()
}
