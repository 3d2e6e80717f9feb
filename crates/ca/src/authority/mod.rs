//! The authority as a service: which request goes where, and what its deadlines mean.

pub(crate) mod allowance;
pub(crate) mod audit;
pub(crate) mod cases;
pub(crate) mod confirmation;
pub(crate) mod inventory;
pub(crate) mod issuers;
pub(crate) mod issuing;
pub(crate) mod lists;
pub(crate) mod posts;
pub(crate) mod serials;
pub(crate) mod signing;
pub(crate) mod statuses;

use quorate_crypto::Digest;
use quorate_pki::Serial;
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Context, Refusal, Reply, Right, Rights, Service, View};
use serde::{Deserialize, Serialize};
use signing::KeyName;

use crate::{
    Act, Change, FromNode, Id, Observation, Request, Response, acme, code, front,
    policy::{POLICY, Policy},
    records::{seconds, timestamp},
    table::{Space, Table},
};

/// What is signed is valid from so many seconds ago, for those whose clocks are behind.
pub(crate) const BACKDATING: u64 = 60;

pub(crate) const CHARTER: Table<(), Charter> = Table::new(Space::Charter);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub(crate) name: String,
    /// Keeps strangers from guessing ids, tokens and nonces. Every node knows it.
    pub(crate) pepper: Digest,
}

impl Charter {
    pub(crate) fn intermediate_name(&self, key: KeyName) -> String {
        match key {
            KeyName::FIRST => format!("{} Intermediate CA", self.name),
            KeyName(number) => format!("{} Issuing CA {number}", self.name),
        }
    }

    pub(crate) fn derive(&self, purpose: &'static str, from: &impl Serialize) -> Digest {
        Digest::of(purpose, &codec::encode(&(self.pepper, from)))
    }
}

/// The certificate authority.
#[derive(Clone, Copy, Debug)]
pub struct Authority;

impl Authority {
    /// Whether the cluster has one.
    pub fn is_founded(view: View<'_>) -> bool {
        CHARTER.get(view, ()).is_some()
    }

    fn serve_node(
        &self,
        context: &mut Context<'_>,
        node: NodeId,
        request: FromNode,
    ) -> Result<Response, Refusal> {
        let members = context.members();
        match request {
            FromNode::Acme { path, body } => {
                return acme::serve(context, node, &path, &body).map(Response::Acme);
            }
            FromNode::Status(serial, hash) => statuses::want(context, node, serial, hash),
            FromNode::Observe(observation) => match observation {
                Observation::Site { site, key } => {
                    posts::declare(context, members, node, site, key)
                }
                Observation::Coin { draw, share } => {
                    serials::toss(context, members, node, draw, share)
                }
                Observation::Share { job, share } => {
                    signing::add_share(context, members, node, job, share)
                }
                Observation::Proof { job, proof } => {
                    signing::add_proof(context, members, node, job, &proof)
                }
                Observation::Challenge { confirmation, challenge } => {
                    confirmation::challenge(context, members, node, confirmation, challenge)
                }
                Observation::Validation { validation, verdict } => {
                    acme::validation::observe(context, members, node, validation, verdict)
                }
            },
        }
        .map(|()| Response::Done)
    }

    fn serve_caller(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        let (view, now) = (context.view(), context.time());
        let response = match request {
            Request::Submit { csr, application, change } => {
                return issuing::submit(context, &csr, application, change);
            }
            Request::Apply { key, application, change } => {
                return confirmation::apply(context, key, &application, change);
            }
            Request::Confirm { confirmation, answers } => {
                return confirmation::confirm(context, context.members(), confirmation, &answers);
            }
            Request::Revoke(selector, reason) => return cases::revoke(context, selector, reason),
            Request::Retrieve { selector, after } => {
                return cases::retrieve(context, selector, after);
            }
            Request::RequestIntermediate => return issuers::request(context),
            Request::RenewIntermediate => return issuers::renew(context),
            Request::ImportIntermediate(chain) => issuers::import(context, &chain)?,
            Request::Search { search, after } => {
                Response::Records(inventory::search(view, &search, after, now))
            }
            Request::Audit { after } => Response::Audit(audit::read(view, after)),
            Request::Edition => Response::Edition(front::edition(view)),
            Request::List { from, edition } => {
                Response::List(front::list_from(view, from, edition, now))
            }
            Request::Chain => {
                Response::Encodings(issuers::CHAINS.need(view, issuers::current(view))?)
            }
            Request::Policy => Response::Policy(POLICY.need(view, ())?),
            Request::SetPolicy(json) => set_policy(context, &json)?,
            Request::AddBinding { secret, label } => acme::binding::add(context, secret, label)?,
            Request::RemoveBinding(id) => acme::binding::remove(context, id)?,
            Request::Bindings => Response::Bindings(acme::binding::list(view)),
            Request::Node(_) => {
                return Err(Refusal::new(Refusal::FORBIDDEN, "only a node may ask this"));
            }
        };
        Ok(Reply::now(response))
    }
}

impl Service for Authority {
    const NAME: &'static str = "ca";
    const HEARS_NODES: bool = true;
    const RSA_KEYS: Option<&'static [u8]> = Some(&[Space::SigningKeys as u8]);
    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        if !Self::is_founded(context.view()) {
            let message = "this cluster was made without a certificate authority";
            return Err(Refusal::new(code::NO_AUTHORITY, message));
        }
        match (context.node(), request) {
            (Some(node), Request::Node(request)) => {
                self.serve_node(context, node, request).map(Reply::now)
            }
            (None, request) | (Some(_), request @ Request::Edition) => {
                self.serve_caller(context, request)
            }
            (Some(_), _) => Err(Refusal::new(Refusal::FORBIDDEN, "a node may not ask this")),
        }
    }

    fn succeed(&self, context: &mut Context<'_>, former: &Members) -> Result<(), Refusal> {
        if !Self::is_founded(context.view()) {
            return Ok(());
        }
        signing::start_over(context);
        serials::start_over(context);
        if !context.members().sign_like(former) {
            acme::validation::start_over(context);
            confirmation::start_over(context);
            posts::retire_former(context, former);
        }
        Ok(())
    }

    fn permits(&self, rights: &Rights, view: View<'_>, request: &Request) -> bool {
        let issues = rights.0.iter().any(|it| matches!(it, Right::Profile(_)));
        match request {
            // An update revokes certificates that may be anyone's.
            Request::Submit { application, change: Change::Issue, .. }
            | Request::Apply { application, change: Change::Issue, .. } => {
                let profile = application
                    .profile
                    .clone()
                    .or_else(|| Some(Policy::read(view).ok()?.default_profile.clone()));
                profile.is_some_and(|it| rights.allow(&Right::Profile(it)))
            }
            Request::Confirm { .. } => issues,
            Request::Retrieve { .. } | Request::Policy => issues || rights.allow(&Right::Observe),
            Request::Search { .. } | Request::Audit { .. } => rights.allow(&Right::Observe),
            Request::Chain | Request::Edition | Request::List { .. } => true,
            _ => false,
        }
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        match codec::decode(token).expect("the authority set this deadline") {
            Alarm::Turn(case) => cases::take_turn(context, case),
            Alarm::Confirmation(number) => confirmation::expire(context, number),
            Alarm::Job(number) => signing::retire(context, number),
            Alarm::Certificate(serial) => inventory::clear(context, serial),
            Alarm::List(shard) => lists::refresh(context, shard),
            Alarm::Post(node) => posts::review(context, node),
            Alarm::Nonces => acme::nonce::sweep(context),
            Alarm::Order(order) => acme::order::clear(context, order),
            Alarm::Validation(number) => acme::validation::expire(context, number),
        }
    }
}

fn set_policy(context: &mut Context<'_>, json: &str) -> Result<Response, Refusal> {
    let json = Policy::from_json(json)?.to_json();
    // Written out in full it may pass a limit, and nothing is signed while it cannot be read.
    Policy::from_json(&json)?;
    context.require_approval(|| format!("give the certificate authority the policy {json}"))?;
    POLICY.put(context, (), &json);
    audit::note(context, Act::Policy, json);
    posts::review_all(context);
    lists::refresh_all(context);
    Ok(Response::Done)
}

/// What a deadline is for. Each runs as a call of its own, so one that is set for now also serves to
/// keep work of any size out of the call that causes it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Alarm {
    Turn(u64),
    Confirmation(u64),
    Job(u64),
    Certificate(Serial),
    List(u64),
    Post(NodeId),
    Nonces,
    Order(Id),
    Validation(u64),
}

impl Alarm {
    /// At so many seconds since the Unix epoch.
    pub(crate) fn set(self, context: &mut Context<'_>, at: u64) {
        context.wake_at(timestamp(at), codec::encode(&self));
    }

    pub(crate) fn cancel(self, context: &mut Context<'_>, at: u64) {
        context.cancel_wake(timestamp(at), codec::encode(&self));
    }

    /// For the next block. Several in one block make one.
    pub(crate) fn ring(self, context: &mut Context<'_>) {
        context.wake_at(context.time(), codec::encode(&self));
    }
}

/// The log's time, in seconds since the Unix epoch, as certificates count it.
pub(crate) fn now(context: &Context<'_>) -> u64 {
    seconds(context.time())
}

pub(crate) fn bad_input(error: quorate_pki::Error) -> Refusal {
    Refusal::new(code::BAD_INPUT, error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Deadlines lie in the state too, but not where a service's view shows them.
    #[test]
    fn alarms_are_pinned() {
        let alarms = [
            Alarm::Turn(9),
            Alarm::Confirmation(9),
            Alarm::Job(9),
            Alarm::Certificate(Serial([9; 16])),
            Alarm::List(9),
            Alarm::Post(NodeId(9)),
            Alarm::Nonces,
            Alarm::Order(Id([9; 16])),
            Alarm::Validation(9),
        ];
        for ((tag, alarm), length) in (0..).zip(alarms).zip([1, 1, 1, 16, 1, 1, 0, 16, 1]) {
            assert_eq!(codec::encode(&alarm), [vec![tag], vec![9; length]].concat());
        }
    }
}
