//! Deciding a challenge from what each node saw for itself.
//!
//! It passes once witnesses have seen it met, since one of them is honest. It fails once a convinced
//! set has seen it not met, since that leaves too few honest nodes to be sure of witnesses; or when
//! its time is up. So b liars can neither pass it nor fail it.

use std::collections::{BTreeMap, BTreeSet};

use quorate_pki::{Name, base64url};
use quorate_protocol::{
    Members, NodeId,
    probe::{self, Bug, Mark},
};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::{
    Kind, Method, Outcome, Problem, Resource, Signed,
    order::{self, ORDERS, Proof},
};
use crate::{
    Id, Verdict,
    authority::{Alarm, CHARTER, Charter, allowance::Quota, now},
    policy::Policy,
    table::{Space, Table},
};

/// In seconds. A node has given up well before.
const PATIENCE: u64 = 45;
/// Through one node, so that one account with slow hosts cannot take up all of its quota.
const MAX_PER_ACCOUNT: usize = 16;

pub(crate) const VALIDATIONS: Table<u64, Validation> = Table::new(Space::Validations);

/// What a node is to look for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    /// A wildcard keeps its `*.`.
    pub name: Name,
    pub method: Method,
    pub token: String,
    pub key_authorization: String,
    pub account: Id,
    /// The name that CAA records must allow, if they are to be checked.
    pub caa_identity: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Validation {
    pub(crate) probe: Probe,
    order: Id,
    index: u8,
    relay: NodeId,
    quota: Quota,
    expires: u64,
    passed: BTreeSet<NodeId>,
    failed: BTreeMap<NodeId, Problem>,
}

impl Validation {
    pub(crate) fn has_heard(&self, node: NodeId) -> bool {
        self.passed.contains(&node) || self.failed.contains_key(&node)
    }

    /// What most nodes ran into, so that no liar chooses the words.
    fn explain(&self) -> Problem {
        let count = |is_like: &dyn Fn(&Problem) -> bool| {
            self.failed.values().filter(|p| is_like(p)).count()
        };
        let support =
            |p: &&Problem| (count(&|other| other.kind == p.kind), count(&|other| other == *p));
        let tally =
            format!("seen met by {} nodes, and not by {}", self.passed.len(), self.failed.len());
        match self.failed.values().max_by_key(support) {
            Some(problem) => problem.kind.problem(format!("{} ({tally})", problem.detail)),
            None => Kind::Connection.problem(format!("the challenge timed out ({tally})")),
        }
    }

    fn conclude(&self, context: &mut Context<'_>, number: u64, is_met: bool) {
        VALIDATIONS.close(context, number);
        Alarm::Validation(number).cancel(context, self.expires);
        self.quota.give_back(context, self.relay, 1);
        let (Some(mut order), method) = (ORDERS.get(context.view(), self.order), self.probe.method)
        else {
            return;
        };
        let proof = &mut order.authorizations[usize::from(self.index)].proof;
        if matches!(proof, Proof::Validating(_)) {
            let nodes = self.passed.iter().map(|node| node.0).collect();
            *proof = match is_met {
                true => Proof::Valid { method, at: now(context), nodes },
                false => Proof::Invalid(method, self.explain()),
            };
            ORDERS.put(context, self.order, &order);
        }
    }
}

pub(super) fn token(charter: &Charter, order: Id, index: u8, method: Method) -> String {
    base64url(&charter.derive("quorate/1 challenge token", &(order, index, method)).0)
}

pub(super) fn start(
    context: &mut Context<'_>,
    request: &Signed<'_>,
    id: Id,
    index: u8,
    method: Method,
) -> Result<Outcome, Problem> {
    let (view, now, relay) = (context.view(), now(context), request.relay);
    let mut order = order::owned(view, request, id)?;
    let (account, is_expired) = (order.account, order.expires <= now);
    let (authorization, outcome) = (
        order.authorization(index)?,
        Outcome::showing(account, Resource::Challenge(id, index, method)),
    );
    request.payload::<BTreeMap<String, serde::de::IgnoredAny>>()?;
    let quota =
        if request.account()?.is_proven { Quota::Validations } else { Quota::StrangersValidations };
    let under_way =
        VALIDATIONS.open_rows(view).filter(|(_, v)| (v.probe.account, v.relay) == (account, relay));
    if !Method::offered_for(&authorization.name).any(|offered| offered == method) {
        return Err(Kind::NotFound
            .problem(format!("{} cannot be validated by {method}", authorization.name)));
    } else if !matches!(authorization.proof, Proof::Awaited) {
        return Ok(outcome);
    } else if is_expired {
        return Err(Kind::Malformed.problem("the order has expired"));
    } else if !quota.has_room(view, relay) || under_way.count() >= MAX_PER_ACCOUNT {
        return Err(Problem::busy("challenges"));
    }
    let token = token(&CHARTER.need(view, ())?, id, index, method);
    let probe = Probe {
        name: authorization.name.clone(),
        method,
        key_authorization: format!("{token}.{}", request.key.thumbprint()),
        token,
        account,
        caa_identity: Policy::read(view)?.acme.caa_identity,
    };
    authorization.proof = Proof::Validating(method);
    ORDERS.put(context, id, &order);
    let (expires, passed, failed) = (now + PATIENCE, BTreeSet::new(), BTreeMap::new());
    let number = VALIDATIONS.open(
        context,
        &Validation { probe, order: id, index, relay, quota, expires, passed, failed },
    );
    Alarm::Validation(number).set(context, expires);
    quota.take(context, relay, 1);
    Ok(outcome)
}

pub(crate) fn observe(
    context: &mut Context<'_>,
    members: &Members,
    node: NodeId,
    number: u64,
    verdict: Verdict,
) -> Result<(), Refusal> {
    let open = VALIDATIONS.get(context.view(), number).filter(|open| !open.has_heard(node));
    let Some(mut validation) = open else { return Ok(()) };
    match verdict {
        Ok(()) => _ = validation.passed.insert(node),
        Err(Problem { kind, detail }) => _ = validation.failed.insert(node, kind.problem(detail)),
    }
    let quorums = members.quorums();
    let to_pass = if probe::is_planted(Bug::OneWordPasses) { 1 } else { quorums.witnesses() };
    let to_fail = if probe::is_planted(Bug::OneWordFails) { 1 } else { quorums.convinced() };
    let is_met = validation.passed.len() >= to_pass;
    if is_met || validation.failed.len() >= to_fail {
        probe::mark_if(is_met && !validation.failed.is_empty(), Mark::PassedDespite);
        probe::mark_if(!is_met && !validation.passed.is_empty(), Mark::FailedDespite);
        validation.conclude(context, number, is_met);
    } else {
        VALIDATIONS.put(context, number, &validation);
    }
    Ok(())
}

/// Other nodes count now, so all are to look again.
pub(crate) fn start_over(context: &mut Context<'_>) {
    for (number, open) in VALIDATIONS.open_rows(context.view()).collect::<Vec<_>>() {
        VALIDATIONS.put(
            context,
            number,
            &Validation { passed: BTreeSet::new(), failed: BTreeMap::new(), ..open },
        );
    }
}

pub(crate) fn expire(context: &mut Context<'_>, number: u64) -> Result<(), Refusal> {
    VALIDATIONS.need(context.view(), number)?.conclude(context, number, false);
    Ok(())
}
