//! OCSP answers, signed by the issuing key when first wanted and then kept.
//!
//! A responder's key on each node would be quicker, and would let one node declare a revoked
//! certificate good. Whatever strangers ask, a certificate costs one signature for each of the two
//! hashes in half an answer's lifetime, and an unknown serial number costs none.

use bytes::Bytes;
use quorate_pki::{OcspAnswer, OcspHash, Revocation, Serial};
use quorate_protocol::NodeId;
use quorate_replica::{Context, Refusal, View};
use serde::{Deserialize, Serialize};

use super::{
    BACKDATING,
    allowance::Quota,
    bad_input,
    inventory::ENTRIES,
    issuers::{self, ISSUERS},
    now, signing,
};
use crate::{
    code,
    policy::Policy,
    table::{Space, Table},
};

const STATUSES: Table<(Serial, u8), Status> = Table::new(Space::Statuses);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) der: Bytes,
    pub(crate) refresh_at: u64,
    pub(crate) next_update: u64,
    pub(crate) is_signing: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Errand {
    serial: Serial,
    hash: OcspHash,
    relay: NodeId,
    revocation: Option<Revocation>,
    refresh_at: u64,
    next_update: u64,
}

fn key(serial: Serial, hash: OcspHash) -> (Serial, u8) {
    (serial, u8::from(hash == OcspHash::Sha256))
}

pub(crate) fn read(view: View<'_>, serial: Serial, hash: OcspHash) -> Status {
    STATUSES.get(view, key(serial, hash)).unwrap_or_default()
}

pub(super) fn want(
    context: &mut Context<'_>,
    relay: NodeId,
    serial: Serial,
    hash: OcspHash,
) -> Result<(), Refusal> {
    let (view, now) = (context.view(), now(context));
    let status = read(view, serial, hash);
    let entry =
        ENTRIES.get(view, serial).filter(|_| !status.is_signing && status.refresh_at <= now);
    let Some(entry) = entry else { return Ok(()) };
    if !Quota::Statuses.has_room(view, relay) {
        return Err(Refusal::new(code::BUSY, "too many OCSP answers are being signed"));
    }
    let (revocation, next_update) =
        (entry.record.revocation(), now + Policy::read(view)?.status_lifetime());
    let answer = OcspAnswer {
        issuer: &ISSUERS.need(view, entry.generation)?,
        serial,
        hash,
        revocation,
        this_update: now.saturating_sub(BACKDATING).max(revocation.map_or(0, |r| r.at)),
        next_update,
    };
    let tbs = answer.tbs().map_err(bad_input)?;
    let errand = Errand {
        serial,
        hash,
        relay,
        revocation,
        refresh_at: now.midpoint(next_update),
        next_update,
    };
    let signer = issuers::key_of(view, entry.generation);
    signing::start(context, signer, tbs, signing::Errand::Status(errand));
    Quota::Statuses.take(context, relay, 1);
    STATUSES.put(context, key(serial, hash), &Status { is_signing: true, ..status });
    Ok(())
}

pub(super) fn complete(
    context: &mut Context<'_>,
    errand: Errand,
    der: Vec<u8>,
) -> Result<(), Refusal> {
    let Errand { serial, hash, relay, revocation, refresh_at, next_update } = errand;
    Quota::Statuses.give_back(context, relay, 1);
    // It may have been revoked or cleared away meanwhile.
    if ENTRIES
        .get(context.view(), serial)
        .is_some_and(|entry| entry.record.revocation() == revocation)
    {
        let status = Status { der: der.into(), refresh_at, next_update, is_signing: false };
        STATUSES.put(context, key(serial, hash), &status);
    }
    Ok(())
}

pub(super) fn forget(context: &mut Context<'_>, serial: Serial) {
    for hash in [OcspHash::Sha1, OcspHash::Sha256] {
        STATUSES.delete(context, key(serial, hash));
    }
}
