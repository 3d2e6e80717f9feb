//! An ACME client. It asks a node at random each time, with the last node's nonce, and tries again
//! whenever a request fails.
//!
//! The honest one orders names that it controls, and sometimes revokes. The impostor wants
//! [`VICTIM`]: it orders that beside a name of its own and finalizes without waiting, or orders only
//! its own and puts both in its certificate request.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use quorate_ca::acme::Reply;
use quorate_pki::{Certificate, PrivateKey, base64url};
use quorate_protocol::Instant;
use serde_json::{Value, json};

use super::{Letter, Post, Rounds, Scene, founding::CLUSTER, request_for, some_key, web::VICTIM};
use crate::{
    checker::Verdict,
    plan::{millis, up_to},
};

/// The longest pause after a failure, and before an order is polled.
const PAUSE: Duration = Duration::from_millis(40);

/// The next request, with its URL unless that is always the same.
#[derive(Clone, Debug)]
enum Step {
    Register,
    Place,
    Poll,
    Authorize(String),
    Respond(String),
    Finalize(String),
    Download(String),
    Revoke(Bytes),
}

pub(crate) struct Orderer {
    pub(crate) rounds: Rounds,
    is_impostor: bool,
    rng: Rng,
    account_key: PrivateKey,
    account: Option<String>,
    nonce: Option<String>,
    /// None between orders.
    step: Option<Step>,
    /// Of the last request. An answer to any other is stale.
    number: u64,
    /// When it next sends, unless it is answered first.
    due: Instant,
    is_waiting: bool,
    subject_key: PrivateKey,
    names: Vec<String>,
    order: String,
    /// The order's authorizations that it has not yet responded to.
    authorizations: Vec<String>,
}

impl Orderer {
    pub(crate) fn new(rounds: u32, is_impostor: bool, mut rng: Rng) -> Self {
        let key = some_key(&mut rng);
        Self {
            rounds: Rounds { begun: 0, most: rounds },
            is_impostor,
            rng,
            account_key: key.clone(),
            account: None,
            nonce: None,
            step: None,
            number: 0,
            due: Instant::default(),
            is_waiting: false,
            subject_key: key,
            names: Vec::new(),
            order: String::new(),
            authorizations: Vec::new(),
        }
    }

    pub(crate) fn unfinished(&self) -> Option<String> {
        (self.step.is_some() || self.rounds.are_left())
            .then(|| format!("the order for {:?} is at {:?}", self.names, self.step))
    }

    /// Returns when it wants its next turn.
    pub(crate) fn turn(&mut self, scene: &mut Scene<'_>) -> Result<Option<Instant>, String> {
        for letter in std::mem::take(&mut scene.inbox) {
            if let Letter::Answer { number, reply, nonce } = letter
                && number == self.number
                && std::mem::take(&mut self.is_waiting)
            {
                let is_setback = nonce.is_none() || reply.as_ref().is_some_and(|r| r.status >= 400);
                (self.nonce, self.due) = (nonce, scene.now.instant);
                reply.map_or(Ok(()), |reply| self.handle_reply(&reply, scene))?;
                if is_setback || matches!(self.step, None | Some(Step::Poll)) {
                    self.due = self.due + up_to(&mut self.rng, PAUSE);
                }
            }
        }
        if self.step.is_none() && self.rounds.are_left() {
            self.begin();
        }
        if let Some(step) = self.step.clone().filter(|_| self.due <= scene.now.instant) {
            self.send(step, scene)?;
        }
        Ok(self.step.as_ref().map(|_| self.due))
    }

    fn begin(&mut self) {
        self.rounds.begun += 1;
        self.subject_key = some_key(&mut self.rng);
        let own = format!("site-{}.test", self.rng.u32(..));
        self.names = match (self.is_impostor, self.rng.u32(..4)) {
            (true, 0 | 1) => vec![VICTIM.into()],
            (true, 2) => vec![own, VICTIM.into()],
            (false, 0) => vec![format!("*.{own}"), own],
            _ => vec![own],
        };
        self.step = Some(if self.account.is_some() { Step::Place } else { Step::Register });
    }

    fn send(&mut self, step: Step, scene: &mut Scene<'_>) -> Verdict {
        let (origin, nonce) = (format!("https://{CLUSTER}"), self.nonce.take());
        let fixed = |name| format!("{origin}/acme/{name}");
        let (url, payload) = match step {
            Step::Register => (fixed("new-account"), Some(json!({}))),
            Step::Place => {
                let names = self.names.iter().map(|name| json!({ "type": "dns", "value": name }));
                (fixed("new-order"), Some(json!({ "identifiers": names.collect::<Value>() })))
            }
            Step::Poll => (self.order.clone(), None),
            Step::Authorize(url) | Step::Download(url) => (url, None),
            Step::Respond(url) => (url, Some(json!({}))),
            Step::Finalize(url) => {
                let names = self.names.iter().map(String::as_str);
                let names: Vec<&str> = names.chain(self.is_impostor.then_some(VICTIM)).collect();
                (url, Some(json!({ "csr": base64url(&request_for(&self.subject_key, &names)) })))
            }
            Step::Revoke(der) => {
                (fixed("revoke-cert"), Some(json!({ "certificate": base64url(&der) })))
            }
        };
        let payload = payload.map(|json| json.to_string()).unwrap_or_default();
        let sign = |nonce: String| {
            let account = self.account.as_deref();
            self.account_key.sign_jws(&url, Some(&nonce), account, payload.as_bytes())
        };
        let body = nonce.map(sign).transpose().map_err(|error| error.to_string())?;
        let (path, body) =
            (url.trim_start_matches(&origin).into(), body.unwrap_or_default().into());
        let patience = millis(&mut self.rng, if scene.stormy { &[100, 500] } else { &[5000] });
        (self.number, self.is_waiting) = (self.number + 1, true);
        self.due = scene.now.instant + patience;
        let post = Post { from: scene.me, number: self.number, path, body };
        scene.outbox.push((self.rng.usize(scene.desks.clone()), Letter::Post(post)));
        Ok(())
    }

    fn handle_reply(&mut self, reply: &Reply, scene: &mut Scene<'_>) -> Verdict {
        let Some(step) = self.step.take() else { return Ok(()) };
        let json: Value = serde_json::from_str(&reply.body).unwrap_or_default();
        let is = |problem: &str| text(&json["type"]).ends_with(problem);
        let certificates = &mut scene.checker.certificates;
        scene.checker.counts.orders_set_back += u64::from(reply.status >= 400 && !self.is_impostor);
        self.step = match step {
            Step::Revoke(der) if reply.status < 400 || is("alreadyRevoked") => {
                certificates.note_revoked(&der).map(|()| None)?
            }
            Step::Finalize(_) if self.is_impostor && is("badCSR") => None,
            // An earlier try may have got through.
            Step::Finalize(_) if reply.status >= 400 => Some(Step::Poll),
            step if reply.status >= 400 => Some(step),
            Step::Register => {
                self.account.clone_from(&reply.location);
                Some(Step::Place)
            }
            Step::Place => {
                self.order = reply.location.clone().unwrap_or_default();
                let urls = json["authorizations"].as_array().into_iter().flatten();
                self.authorizations = urls.map(text).collect();
                self.authorizations.pop().map(Step::Authorize)
            }
            Step::Authorize(_) => Some(Step::Respond(self.meet_challenge(&json, scene)?)),
            Step::Respond(_) => Some(self.authorizations.pop().map_or_else(
                || match self.is_impostor {
                    true => Step::Finalize(format!("{}/finalize", self.order)),
                    false => Step::Poll,
                },
                Step::Authorize,
            )),
            Step::Poll | Step::Finalize(_) => match text(&json["status"]).as_str() {
                "pending" | "processing" => Some(Step::Poll),
                "ready" => Some(Step::Finalize(text(&json["finalize"]))),
                "valid" => Some(Step::Download(text(&json["certificate"]))),
                _ if self.is_impostor => None,
                _ => return Err(format!("an honest order failed: {}", json["error"])),
            },
            Step::Download(_) => {
                let chain =
                    Certificate::read_all(reply.body.as_bytes()).map_err(|e| e.to_string())?;
                let der = Bytes::copy_from_slice(chain[0].der());
                certificates.note_issued(&der, &self.subject_key, &self.names)?;
                let revokes = self.rng.u32(..3) == 0;
                revokes
                    .then(|| certificates.note_revoking(&der))
                    .transpose()?
                    .map(|()| Step::Revoke(der))
            }
            Step::Revoke(_) => None,
        };
        Ok(())
    }

    /// Serves what one of the challenges asks for, if the name is its own. Returns its URL.
    fn meet_challenge(&mut self, json: &Value, scene: &mut Scene<'_>) -> Result<String, String> {
        let challenge = json["challenges"].as_array().and_then(|all| self.rng.choice(all));
        let challenge = challenge.ok_or_else(|| format!("there is no challenge in {json}"))?;
        let star = if json["wildcard"] == true { "*." } else { "" };
        let name = format!("{star}{}", text(&json["identifier"]["value"]));
        if name != VICTIM {
            let thumbprint = self.account_key.public().thumbprint();
            scene.web.serve(&name, format!("{}.{thumbprint}", text(&challenge["token"])));
            scene.checker.certificates.entitle(&self.subject_key, &name);
        }
        Ok(text(&challenge["url"]))
    }
}

fn text(json: &Value) -> String {
    json.as_str().unwrap_or_default().to_owned()
}
