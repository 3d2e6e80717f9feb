//! Certificate revocation lists, which are always signed ahead of being asked for.
//!
//! A certificate names the list that it would go on. A new *shard* is begun when the last one has
//! been named by as many certificates as a list can hold, or when the issuer or the URLs have changed,
//! since a list states both. Shard 0 is the root's.

use bytes::Bytes;
use quorate_pki::{Crl, Links, Revocation, Serial};
use quorate_replica::{Context, Refusal, View};
use serde::{Deserialize, Serialize};

use super::{
    Alarm, BACKDATING, audit, bad_input,
    inventory::Entry,
    issuers::{self, ISSUERS},
    now,
    posts::SITE,
    signing::{self, Errand},
};
use crate::{
    policy::Policy,
    site::links,
    table::{Space, Table},
};

const SHARD_CERTIFICATES: u64 = 16_384;
pub(crate) const ROOT_SHARD: u64 = 0;

pub(crate) const SHARDS: Table<u64, Shard> = Table::new(Space::Shards);
pub(crate) const LISTS: Table<u64, Bytes> = Table::new(Space::Lists);
const REVOKED: Table<(u64, Serial), (Serial, Revocation)> = Table::new(Space::Revoked);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Shard {
    pub(crate) id: u64,
    generation: u64,
    origins: Vec<String>,
    /// How many certificates have named it, and how many of those the inventory has.
    named: u64,
    held: u64,
    list_number: u64,
    /// Of the signed list.
    pub(crate) next_update: u64,
    refresh_at: u64,
    /// The first edition of the audit trail that the signed list does not reflect.
    pub(crate) stale_since: Option<u64>,
    signing: Option<Signing>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Signing {
    next_update: u64,
    stale_since: Option<u64>,
}

fn begin(context: &mut Context<'_>, id: u64, generation: u64, origins: Vec<String>) -> Shard {
    Alarm::List(id).ring(context);
    Shard { id, generation, origins, stale_since: Some(0), ..Shard::default() }
}

/// Genesis can set no deadline, so the first thing that happens does this.
pub(super) fn begin_root_list(context: &mut Context<'_>) {
    if SHARDS.get(context.view(), ROOT_SHARD).is_none() {
        let shard = Shard { held: 1, ..begin(context, ROOT_SHARD, 0, Vec::new()) };
        SHARDS.put(context, ROOT_SHARD, &shard);
    }
}

pub(super) fn origins(view: View<'_>) -> Vec<String> {
    SITE.get(view, ()).unwrap_or_default().public_origins()
}

/// The shard of a new certificate, and the URLs that go into it.
pub(super) fn enter(context: &mut Context<'_>, generation: u64) -> (u64, Links) {
    let (origins, last) = (origins(context.view()), SHARDS.last_number(context.view()));
    let has_room = |shard: &Shard| {
        (shard.generation, &shard.origins) == (generation, &origins)
            && shard.named < SHARD_CERTIFICATES
    };
    let mut shard = SHARDS.get(context.view(), last).filter(has_room).unwrap_or_else(|| {
        let id = SHARDS.next_number(context);
        begin(context, id, generation, origins.clone())
    });
    (shard.named, shard.held) = (shard.named + 1, shard.held + 1);
    SHARDS.put(context, shard.id, &shard);
    (shard.id, links(&origins, Some(generation), shard.id))
}

/// A certificate is forgotten. The list goes on showing it until it is next signed.
pub(super) fn leave(context: &mut Context<'_>, id: u64, serial: Serial) {
    REVOKED.delete(context, (id, serial));
    if let Some(mut shard) = SHARDS.get(context.view(), id) {
        shard.held -= 1;
        SHARDS.put(context, id, &shard);
    }
}

/// The revocation is the last thing in the audit trail.
pub(super) fn revoke(context: &mut Context<'_>, entry: &Entry) -> Result<(), Refusal> {
    let (serial, edition) = (entry.record.serial, audit::last_number(context.view()));
    let revocation = entry.record.revocation().expect("it was just revoked");
    REVOKED.put(context, (entry.shard, serial), &(serial, revocation));
    let shard = SHARDS.need(context.view(), entry.shard)?;
    outdate(context, shard, edition);
    Ok(())
}

fn outdate(context: &mut Context<'_>, mut shard: Shard, edition: u64) {
    shard.stale_since.get_or_insert(edition);
    match &mut shard.signing {
        Some(signing) => _ = signing.stale_since.get_or_insert(edition),
        None => Alarm::List(shard.id).ring(context),
    }
    SHARDS.put(context, shard.id, &shard);
}

/// The policy has changed, and perhaps with it the lists' lifetime.
pub(super) fn refresh_all(context: &mut Context<'_>) {
    let edition = audit::last_number(context.view());
    let shards: Vec<Shard> = SHARDS.scan(context.view(), (), ()).collect();
    shards.into_iter().for_each(|shard| outdate(context, shard, edition));
}

pub(super) fn refresh(context: &mut Context<'_>, id: u64) -> Result<(), Refusal> {
    let (view, now) = (context.view(), now(context));
    let Some(mut shard) = SHARDS.get(view, id).filter(|shard| shard.signing.is_none()) else {
        return Ok(());
    };
    if shard.held == 0 {
        SHARDS.delete(context, id);
        LISTS.delete(context, id);
        return Ok(());
    }
    let revoked: Vec<(Serial, Revocation)> = REVOKED.scan(view, id, ()).collect();
    let next_update = now + Policy::read(view)?.status_lifetime();
    let list = Crl {
        issuer: &ISSUERS.need(view, shard.generation)?,
        number: shard.list_number + 1,
        this_update: revoked
            .iter()
            .map(|(_, r)| r.at)
            .fold(now.saturating_sub(BACKDATING), u64::max),
        next_update,
        urls: &links(&shard.origins, None, id).crl,
        revoked: &revoked,
    };
    let tbs = list.tbs().map_err(bad_input)?;
    let key = issuers::key_of(view, shard.generation);
    signing::start(context, key, tbs, Errand::List(id));
    Alarm::List(id).cancel(context, shard.refresh_at);
    (shard.list_number, shard.refresh_at) = (shard.list_number + 1, now.midpoint(next_update));
    shard.signing = Some(Signing { next_update, stale_since: None });
    SHARDS.put(context, id, &shard);
    Ok(())
}

pub(super) fn complete(context: &mut Context<'_>, id: u64, der: Vec<u8>) -> Result<(), Refusal> {
    let mut shard = SHARDS.need(context.view(), id)?;
    let signing = shard.signing.take().expect("its list was being signed");
    (shard.next_update, shard.stale_since) = (signing.next_update, signing.stale_since);
    match shard.stale_since {
        Some(_) => Alarm::List(id).ring(context),
        None => Alarm::List(id).set(context, shard.refresh_at),
    }
    SHARDS.put(context, id, &shard);
    LISTS.put(context, id, &der.into());
    Ok(())
}
