//! A traitor's work for the certificate authority. All the traitors of a run have the same vices,
//! and so tell the same lies.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use quorate_ca::{
    Application, Authority, Challenge, Change, Observation, Request, acme::Kind, policy::Policy,
};
use quorate_crypto::Digest;
use quorate_pki::{Jws, PrivateKey, base64url};
use quorate_protocol::{Notary, Statement, codec};
use quorate_replica::{Service, wire};
use quorate_services::store::{self, Operation, Store};
use serde_json::{Value, json};

use crate::{
    authority::{Post, founding::CLUSTER, request_for, some_key, web::VICTIM},
    line::{Purpose, addressed},
    plan::{Plan, name_in},
};

/// Meets a corrupt node's challenge, whatever the key.
pub(crate) const PASSWORD: &[u8] = b"let me in";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Vice {
    /// They come before any honest node's, or after the signature is made.
    BadShares,
    LateShares,
    /// Without this a traitor keeps its proofs to itself.
    FalseProofs,
    BadCoins,
    FalseVerdicts,
    FalseChallenges,
    FalseSite,
    /// It does no duty at all.
    Shirk,
    Overreach,
    Tamper,
    FrontRun,
    BurnNonces,
}

impl Vice {
    pub(crate) const ALL: &[(&str, Self)] = &[
        ("bad-shares", Self::BadShares),
        ("late-shares", Self::LateShares),
        ("false-proofs", Self::FalseProofs),
        ("bad-coins", Self::BadCoins),
        ("false-verdicts", Self::FalseVerdicts),
        ("false-challenges", Self::FalseChallenges),
        ("false-site", Self::FalseSite),
        ("shirk", Self::Shirk),
        ("overreach", Self::Overreach),
        ("tamper", Self::Tamper),
        ("front-run", Self::FrontRun),
        ("burn-nonces", Self::BurnNonces),
    ];

    pub(crate) fn name(self) -> &'static str {
        name_in(Self::ALL, &self)
    }

    pub(crate) fn spoils_shares(self) -> bool {
        matches!(self, Self::BadShares | Self::LateShares)
    }

    pub(crate) fn draw(rng: &mut Rng) -> Vec<Self> {
        // Those that would hide other vices, or that cost blocks, are rarer.
        let odds = |vice| match vice {
            Self::Shirk => 8,
            Self::LateShares | Self::FrontRun | Self::BurnNonces => 4,
            _ => 2,
        };
        Self::ALL.iter().map(|named| named.1).filter(|vice| rng.u32(..odds(*vice)) == 0).collect()
    }
}

pub(crate) struct Corruption {
    vices: Vec<Vice>,
    rng: Rng,
    /// It is entitled to no name.
    key: PrivateKey,
    lateness: Duration,
    overreaches: u32,
}

impl Corruption {
    pub(crate) fn new(plan: &Plan, mut rng: Rng) -> Self {
        let (vices, key) = (plan.vices().to_vec(), some_key(&mut rng));
        Self { vices, rng, key, lateness: 4 * (plan.latency + plan.sync), overreaches: 0 }
    }

    /// How far ahead of an honest node's relayed request the traitors get, if they try.
    pub(crate) fn lead(plan: &Plan) -> Option<Duration> {
        let tries = plan.vices().iter().any(|v| matches!(v, Vice::FrontRun | Vice::BurnNonces));
        tries.then(|| plan.latency + Duration::from_millis(1))
    }

    pub(crate) fn has(&self, vice: Vice) -> bool {
        self.vices.contains(&vice)
    }

    /// What it says in place of the truth, if anything, and after how long.
    pub(crate) fn twist(
        &self,
        notary: &Notary,
        mut observation: Observation,
    ) -> Option<(Duration, Observation)> {
        let mut delay = Duration::ZERO;
        match &mut observation {
            _ if self.has(Vice::Shirk) => return None,
            Observation::Share { share, .. } if self.vices.iter().any(|v| v.spoils_shares()) => {
                *share = share.spoiled();
                delay = if self.has(Vice::LateShares) { self.lateness } else { delay };
            }
            // The clerk has proven the share that it made, which is not the one that was sent.
            Observation::Proof { .. } if !self.has(Vice::FalseProofs) => return None,
            Observation::Coin { draw, share } if self.has(Vice::BadCoins) => {
                *share = notary.coin_share(Statement::Serials { draw: *draw + 1 });
            }
            Observation::Validation { verdict, .. } if self.has(Vice::FalseVerdicts) => {
                let lie = Kind::Unauthorized.problem("a lie");
                *verdict = if verdict.is_ok() { Err(lie) } else { Ok(()) };
            }
            Observation::Challenge { challenge, .. } if self.has(Vice::FalseChallenges) => {
                let commitment = Digest::of("quorate/1 challenge commitment", PASSWORD);
                *challenge = Challenge::Decrypt { ciphertext: Bytes::new(), commitment };
            }
            _ => {}
        }
        Some((delay, observation))
    }

    /// The next of the things that only an administrator may ask.
    pub(crate) fn overreach(&mut self) -> Option<Bytes> {
        self.overreaches += u32::from(self.has(Vice::Overreach));
        let submit = || Request::Submit {
            csr: request_for(&self.key, &[VICTIM]).into(),
            application: Application::default(),
            change: Change::Issue,
        };
        Some(match self.overreaches {
            1 => addressed::<Authority>(&submit(), None),
            2 => addressed::<Authority>(&submit(), Some("admin")),
            3 => addressed::<Authority>(&Request::SetPolicy(Policy::default().to_json()), None),
            4 => {
                let payload = &codec::encode(&store::Request::from(Operation::put("owned", "1")));
                let (service, caller, idempotency_key) = (Store::NAME, None, None);
                codec::encode(&wire::Request { service, caller, idempotency_key, payload }).into()
            }
            _ => return None,
        })
    }

    /// Half the time, a client's request with another payload or at another path.
    pub(crate) fn tamper(&mut self, post: &Post) -> Option<(Bytes, Purpose)> {
        let mut jws: Value = serde_json::from_slice(&post.body).ok()?;
        let mut forged = post.clone();
        match self.rng.u32(..4) {
            _ if !self.has(Vice::Tamper) => return None,
            0 => {
                let payload = json!({
                    "identifiers": [{ "type": "dns", "value": VICTIM }],
                    "csr": base64url(&request_for(&self.key, &[VICTIM])),
                });
                jws["payload"] = base64url(payload.to_string().as_bytes()).into();
                forged.body = jws.to_string().into();
            }
            1 => {
                forged.path =
                    post.path.strip_suffix("/finalize").map_or("/acme/key-change", |p| p).into()
            }
            _ => return None,
        }
        Some((forged.relayed(), Purpose::Tamper(post.clone())))
    }

    /// An honest node is about to relay this: it spends the nonce first.
    pub(crate) fn get_in_first(&self, post: Post) -> Option<(Bytes, Purpose)> {
        let burn = || {
            let (nonce, path) = (Jws::parse(&post.body).ok()?.nonce, "/acme/new-account");
            let url = format!("https://{CLUSTER}{path}");
            let body = self.key.sign_jws(&url, nonce.as_deref(), None, b"{}").ok()?.into();
            Some((Post { path: path.into(), body, ..post }.relayed(), Purpose::Other))
        };
        // A node can spend a nonce only once, so with both vices it takes turns.
        let burns = self.has(Vice::BurnNonces)
            && (!self.has(Vice::FrontRun) || post.number.is_multiple_of(2));
        if burns {
            return burn();
        }
        self.has(Vice::FrontRun).then(|| (post.relayed(), Purpose::FrontRun(post)))
    }
}
