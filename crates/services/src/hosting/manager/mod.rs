//! The manager: it keeps the protection that was asked for, and says what broke.
//!
//! It is part of the hosting service, so every node computes the same decisions. Clients give it
//! [`Order`]s. Nodes give it [`Word`]s, and a node's word alone can cost only that node's own seats.
//!
//! | Part | Module |
//! | --- | --- |
//! | what requesters ask for, and whether they have it | `requirements` |
//! | bringing a service's rules and seats to that | `steering` |
//! | changing its program or its style while it runs | `transitions` |
//! | slow and late copies | `timing` |
//! | further copies, where some are slower than is required | `relief` |
//! | zones, draining and barring, and verdicts on silent nodes | `nodes` |
//! | things that the cluster only looks at | `watches` |
//! | outside reports of intrusions | `reports` |
//! | the events, and the webhooks that are told of them | `history`, `webhooks` |

pub(super) mod history;
pub(super) mod nodes;
mod relief;
mod reports;
mod requirements;
mod steering;
mod timing;
mod transitions;
pub(super) mod watches;
pub(super) mod webhooks;

use quorate_protocol::{MAX_NODES, NodeId, Quorums, codec};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

pub(super) use self::steering::Plan;
pub use self::{
    history::{EVENTS_TOPIC, Event, Filter, Page, Severity},
    nodes::{NodeRecord, Silence, Standing},
    reports::{Action, Report, Rule},
    requirements::{Contract, Level, Requirement, Satisfaction},
    steering::{Outlook, Wishes},
    transitions::Upgrade,
    watches::{Sight, Watch, Watched},
    webhooks::{Hooked, Webhook},
};
use super::{
    Applied, Spec, code,
    hosted::Hosted,
    layout,
    limits::{MAX_NAME_BYTES, MAX_SERVICES},
    read,
};

/// What a client asks of the manager. The order of fields and variants is the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Wish {
        service: String,
        wishes: Wishes,
    },
    /// Replaces the requester's earlier one. None withdraws that.
    Require {
        service: String,
        requester: String,
        requirement: Option<Requirement>,
    },
    /// Changes the program copy by copy.
    Upgrade(Spec),
    Stand {
        node: NodeId,
        standing: Standing,
    },
    Zone {
        node: NodeId,
        zone: Option<String>,
    },
    Watch {
        name: String,
        watch: Option<Watch>,
    },
    Hook {
        name: String,
        webhook: Option<Webhook>,
    },
    Hooks,
    Report(Report),
    /// None only reads it.
    Policy(Option<Vec<Rule>>),
    /// Those after a number, or else the latest.
    Events {
        after: Option<u64>,
        limit: u16,
        filter: Filter,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Applied(Applied),
    Contract(Contract),
    Hooks(Vec<(String, Hooked)>),
    Acted(Action),
    Policy(Vec<Rule>),
    Events(Page),
}

/// What a node tells the manager.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Word {
    /// Its machine's load, in whole multiples of its cores, and the services whose programs it lacks.
    Fitness {
        load: u8,
        #[serde(deserialize_with = "codec::at_most::<MAX_SERVICES, _, _>")]
        lacks: Vec<u64>,
    },
    /// What it finds at the addresses of the nodes to which it has no link.
    Silences(
        #[serde(deserialize_with = "codec::at_most::<MAX_NODES, _, _>")] Vec<(NodeId, Silence)>,
    ),
    Probed {
        watch: String,
        sight: Sight,
        why: String,
    },
    /// It has sent a webhook the events up to a number, or cannot.
    Posted {
        webhook: String,
        outcome: Result<u64, String>,
    },
}

pub(super) fn obey(
    context: &mut Context<'_>,
    quorums: Quorums,
    order: Order,
) -> Result<Outcome, Refusal> {
    let done = |()| Outcome::Done;
    match order {
        Order::Wish { service, wishes } => {
            with_named(context, quorums, &service, |it| it.wish(wishes)).map(Outcome::Applied)
        }
        Order::Require { service, requester, requirement } => {
            let contract =
                with_named(context, quorums, &service, |it| it.require(requester, requirement))?;
            Ok(contract.map_or(Outcome::Done, Outcome::Contract))
        }
        Order::Upgrade(spec) => {
            super::directory::check(context, quorums, &spec)?;
            with_named(context, quorums, &spec.name.clone(), |it| it.upgrade(spec))
                .map(Outcome::Applied)
        }
        Order::Stand { node, standing } => {
            nodes::stand(context, quorums, node, standing, "by request").map(done)
        }
        Order::Zone { node, zone } => nodes::label(context, node, zone).map(done),
        Order::Watch { name, watch } => watches::set(context, name, watch).map(done),
        Order::Hook { name, webhook } => webhooks::set(context, quorums, name, webhook).map(done),
        Order::Hooks => Ok(Outcome::Hooks(read::webhooks(context.view()))),
        Order::Report(report) => reports::receive(context, quorums, report).map(Outcome::Acted),
        Order::Policy(rules) => reports::policy(context, rules).map(Outcome::Policy),
        Order::Events { after, limit, filter } => Ok(Outcome::Events(Page {
            revision: context.revision(),
            ..history::read(context.view(), after, limit, &filter)
        })),
    }
}

pub(super) fn hear(
    context: &mut Context<'_>,
    quorums: Quorums,
    node: NodeId,
    word: Word,
) -> Result<(), Refusal> {
    match word {
        Word::Fitness { load, lacks } => nodes::note_fitness(context, quorums, node, load, lacks),
        Word::Silences(silences) => nodes::note_silences(context, quorums, node, silences),
        Word::Probed { watch, sight, why } => {
            watches::note(context, quorums, node, &watch, sight, &why)
        }
        Word::Posted { webhook, outcome } => webhooks::note(context, node, &webhook, outcome),
    }
}

fn with_named<T>(
    context: &mut Context<'_>,
    quorums: Quorums,
    name: &str,
    work: impl FnOnce(&mut Hosted<'_, '_>) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let id = super::directory::id_of(context, name)?;
    Hosted::with(context, quorums, id, work)
}

/// A name that a user gives a requester, a zone, a watch or a webhook.
fn check_label(what: &str, label: &str) -> Result<(), Refusal> {
    let is_plain = |it: u8| it.is_ascii_alphanumeric() || b"-_.".contains(&it);
    if (1..=MAX_NAME_BYTES).contains(&label.len()) && label.bytes().all(is_plain) {
        return Ok(());
    }
    Err(layout::malformed(&format!(
        "{what} is named with 1 to {MAX_NAME_BYTES} letters, digits, `-`, `_` and `.`"
    )))
}

fn unknown(what: &str, name: &str) -> Refusal {
    Refusal::new(code::NOT_FOUND, format!("there is no {what} named \"{name:.63}\""))
}

fn too_many(what: &str, most: usize) -> Refusal {
    Refusal::new(code::IMPOSSIBLE, format!("there can be {most} {what}; remove one first"))
}
