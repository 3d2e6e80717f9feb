//! Finding one node's duties in the state.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quorate_crypto::{Digest, rsa};
use quorate_pki::KeyUse;
use quorate_protocol::Timestamp;
use quorate_replica::View;

use super::Kit;
use crate::{
    acme::{Probe, validation::VALIDATIONS},
    authority::{
        confirmation::{self, CONFIRMATIONS},
        posts::POSTS,
        serials::DRAW,
        signing::{self, JOBS, SIGNING_KEYS},
    },
    records::seconds,
};

/// A job's shares are first expected from witnesses' worth of nodes, in rotation. Any other node that
/// has a backlog lets so many later jobs go first, and then mostly finds the job done.
const DEFERENCE: u64 = 32;

/// Names a duty for as long as the state has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DutyId {
    Declare(usize),
    Toss(u64),
    Prove(u64),
    Sign(u64),
    Challenge(u64),
    Validate(u64),
}

#[derive(Clone, Debug)]
pub(super) enum Duty {
    Declare(usize),
    Toss(u64),
    Sign(Signing),
    Prove(Signing),
    Challenge { number: u64, key: Bytes, key_use: KeyUse, label: Digest },
    Validate(u64, Probe),
}

#[derive(Clone, Debug)]
pub(super) struct Signing {
    pub(super) job: u64,
    pub(super) secret: rsa::KeyShare,
    pub(super) key: Arc<rsa::PublicKey>,
    pub(super) digest: [u8; 32],
}

impl Duty {
    pub(super) fn id(&self) -> DutyId {
        match self {
            Self::Declare(retired) => DutyId::Declare(*retired),
            Self::Toss(draw) => DutyId::Toss(*draw),
            Self::Sign(signing) => DutyId::Sign(signing.job),
            Self::Prove(signing) => DutyId::Prove(signing.job),
            Self::Challenge { number, .. } => DutyId::Challenge(*number),
            Self::Validate(number, _) => DutyId::Validate(*number),
        }
    }
}

/// All that the state wants of one node, most urgent first.
#[derive(Debug, Default)]
pub struct Duties(pub(super) Vec<Duty>);

impl Duties {
    pub fn read(view: View<'_>, kit: &Kit, now: Timestamp) -> Self {
        let me = kit.notary.me();
        if view.members() != kit.notary.members() || view.members().get(me).is_none() {
            return Self::default();
        }
        let post = POSTS.get(view, me);
        let is_declared =
            post.as_ref().is_some_and(|post| post.key.is_some() && post.declared == kit.site);
        let declare = Duty::Declare(post.map_or(0, |post| post.retired.len()));
        let mut duties = Vec::from_iter((!is_declared).then_some(declare));
        duties.extend(DRAW.get(view, ()).and_then(|draw| draw.wanted_of(me)).map(Duty::Toss));
        for (number, open) in CONFIRMATIONS.open_rows(view) {
            if open.ticket.is_some() && !open.challenges.contains_key(&me) {
                let (key_use, label) =
                    (open.application.key_use, confirmation::label(number, me, &open.application));
                duties.push(Duty::Challenge { number, key: open.key, key_use, label });
            }
        }
        let unseen = VALIDATIONS.open_rows(view).filter(|(_, open)| !open.has_heard(me));
        duties.extend(unseen.map(|(number, open)| Duty::Validate(number, open.probe)));
        if !signing::convicts(view, seconds(now)).contains(&me) {
            duties.extend(signing_duties(view, kit));
        }
        Self(duties)
    }
}

fn signing_duties(view: View<'_>, kit: &Kit) -> impl Iterator<Item = Duty> {
    let (me, quorums) = (kit.notary.me(), kit.notary.quorums());
    let place = view.members().ids().filter(|node| *node <= me).count() as u64;
    let (mut keys, mut ranked) = (BTreeMap::new(), Vec::new());
    for (number, job) in JOBS.open_rows(view) {
        let wants_proof = job.wants_proof_of(me);
        if job.shares.contains_key(&me.0) && !wants_proof {
            continue;
        }
        let key =
            keys.entry(job.key).or_insert_with(|| SIGNING_KEYS.get(view, job.key.0).map(Arc::new));
        let Some(key) = key.clone() else { continue };
        let Some(secret) = kit.shares.get(&key.sharing()).cloned() else { continue };
        let signing = Signing {
            job: signing::job_name(view.members(), number),
            secret,
            key,
            digest: job.digest,
        };
        let is_expected = (number + place) % (quorums.nodes() as u64) < quorums.witnesses() as u64;
        ranked.push(match wants_proof {
            true => (number, Duty::Prove(signing)),
            false => (number + if is_expected { 0 } else { DEFERENCE }, Duty::Sign(signing)),
        });
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, duty)| duty)
}
