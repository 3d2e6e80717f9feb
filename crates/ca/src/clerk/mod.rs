//! One node's work for the authority outside the log.
//!
//! # Driving it
//!
//! Whenever the authority's state has changed, read the [`Duties`] and pass them in. Start each
//! [`Task`] that comes out, away from the thread that orders. Send its observation to the cluster
//! under the node's own credential ([`credential`]), and if that fails, say so after a pause.
//!
//! The clerk keeps nothing that the state does not have, so a new one takes over from a crash. It
//! signs only hashes that it has read from executed state, which is to say that the log has decided.

mod duties;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

pub use duties::{Duties, DutyId};
use duties::{Duty, Signing};
use quorate_crypto::{
    Digest, Entropy, Transcript,
    rsa::{KeyShare, SignatureShare},
};
use quorate_pki::{KeyType, PrivateKey};
pub use quorate_protocol::credential;
use quorate_protocol::{Notary, Statement};

use crate::{
    Challenge, Observation, Site,
    acme::{Kind, Probe},
};

/// What a node brings to its duties, in one generation.
#[derive(Debug)]
pub struct Kit {
    pub notary: Notary,
    /// Under each key's sharing.
    pub shares: BTreeMap<Digest, KeyShare>,
    /// As this node's files have it.
    pub site: Site,
    /// For showing that the others survive it: bad shares, and the opposite of what it saw.
    pub lies: bool,
}

impl Kit {
    /// The key of the node's ACME port, after so many have been retired.
    pub fn port_key(&self, retired: usize) -> PrivateKey {
        let secret = self.notary.derive("quorate/1 acme port keys");
        let seed = Transcript::new("quorate/1 acme port key")
            .field(&secret.0)
            .number(retired as u64)
            .digest();
        PrivateKey::from_seed(KeyType::P256, &seed.0).expect("a P-256 key can come from a seed")
    }

    /// A finished [`Task::Validate`], as it is to be reported.
    pub fn report(&self, validation: u64, verdict: crate::Verdict) -> Observation {
        let verdict = match verdict {
            Ok(()) if self.lies => Err(Kind::Unauthorized.problem("this node lies")),
            Err(_) if self.lies => Ok(()),
            verdict => verdict,
        };
        Observation::Validation { validation, verdict }
    }

    fn share(&self, signing: &Signing) -> SignatureShare {
        let share = signing.secret.sign(&signing.key, &signing.digest);
        if self.lies { share.spoiled() } else { share }
    }
}

#[derive(Debug)]
pub enum Task {
    Compute(Computation),
    /// Look for this, and pass the result to [`Kit::report`].
    Validate(u64, Probe),
}

/// Work with a secret, which takes up to some milliseconds.
#[derive(Debug)]
pub struct Computation {
    kit: Arc<Kit>,
    duty: Duty,
    nonce: [u8; 32],
}

impl Computation {
    /// None if an applicant's key cannot be encrypted to.
    pub fn run(self) -> Option<Observation> {
        let Self { kit, duty, nonce } = self;
        Some(match duty {
            Duty::Declare(retired) => Observation::Site {
                site: kit.site.clone(),
                key: kit.port_key(retired).public().spki().to_vec().into(),
            },
            Duty::Toss(draw) => Observation::Coin {
                draw,
                share: kit.notary.coin_share(Statement::Serials { draw }),
            },
            Duty::Sign(signing) => {
                Observation::Share { job: signing.job, share: kit.share(&signing) }
            }
            Duty::Prove(signing) => {
                let (secret, holder) = (&signing.secret, kit.notary.me().0);
                let proof =
                    secret.prove(&signing.key, holder, &signing.digest, &kit.share(&signing));
                Observation::Proof { job: signing.job, proof }
            }
            Duty::Challenge { number, key, key_use, label } => Observation::Challenge {
                confirmation: number,
                challenge: Challenge::new(&key, key_use, label, nonce)?,
            },
            Duty::Validate(..) => unreachable!("a validation is no computation"),
        })
    }
}

#[derive(Debug)]
pub struct Clerk {
    kit: Arc<Kit>,
    entropy: Entropy,
    duties: Vec<Duty>,
    /// Begun or done, and still in the state.
    in_hand: BTreeSet<DutyId>,
    /// RSA work is started one piece at a time, so that what others finish meanwhile is never begun.
    signing: Option<DutyId>,
    over: VecDeque<DutyId>,
}

impl Clerk {
    pub fn new(kit: Arc<Kit>, entropy: Entropy) -> Self {
        Self {
            kit,
            entropy,
            duties: Vec::new(),
            in_hand: BTreeSet::new(),
            signing: None,
            over: VecDeque::new(),
        }
    }

    pub fn handle_duties(&mut self, Duties(duties): Duties) {
        let listed: BTreeSet<DutyId> = duties.iter().map(Duty::id).collect();
        self.over.extend(self.in_hand.extract_if(.., |id| !listed.contains(id)));
        self.duties = duties;
    }

    /// A [`Task::Compute`] has ended.
    pub fn handle_computed(&mut self, id: DutyId) {
        self.signing.take_if(|signing| *signing == id);
    }

    /// The observation may not have reached the log, so the duty is to be done again.
    pub fn handle_failed(&mut self, id: DutyId) {
        self.in_hand.remove(&id);
    }

    /// A duty that was begun and is no longer wanted.
    pub fn poll_over(&mut self) -> Option<DutyId> {
        self.over.pop_front()
    }

    pub fn poll_task(&mut self) -> Option<(DutyId, Task)> {
        let is_heavy = |id| matches!(id, DutyId::Sign(_) | DutyId::Prove(_));
        let may_begin =
            |id| !self.in_hand.contains(&id) && (self.signing.is_none() || !is_heavy(id));
        let duty = self.duties.iter().find(|duty| may_begin(duty.id()))?.clone();
        let id = duty.id();
        self.in_hand.insert(id);
        self.signing = self.signing.or(is_heavy(id).then_some(id));
        let task = match duty {
            Duty::Validate(number, probe) => Task::Validate(number, probe),
            duty => Task::Compute(Computation {
                kit: self.kit.clone(),
                duty,
                nonce: self.entropy.bytes(),
            }),
        };
        Some((id, task))
    }
}
