//! What intrusion detectors and people report, and the policy that says what to do about it.
//!
//! A reporter may be mistaken or taken over, so reports can never stop a service: they bar no more
//! nodes than the cluster tolerates, and replace a copy only while all the others serve.

use quorate_protocol::{NodeId, Quorums, codec};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::{Event, Severity, Standing, check_label, history, nodes};
use crate::hosting::{
    Phase, Style, code, directory,
    hosted::{Hosted, clipped},
    layout::{self, POLICY},
    limits::MAX_RULES,
    read,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Report {
    /// Who says so, and what: two names.
    pub source: String,
    pub kind: String,
    pub severity: Severity,
    pub node: Option<NodeId>,
    pub service: Option<String>,
    #[serde(default)]
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Note,
    /// The node's copy of the service, or all its copies.
    Replace,
    Bar,
}

/// The first that fits a report applies. If none does, it is only noted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub source: Option<String>,
    pub kind: Option<String>,
    #[serde(default)]
    pub at_least: Severity,
    pub action: Action,
}

pub(super) fn policy(
    context: &mut Context<'_>,
    rules: Option<Vec<Rule>>,
) -> Result<Vec<Rule>, Refusal> {
    let Some(rules) = rules else { return Ok(context.load(POLICY)?.unwrap_or_default()) };
    if rules.len() > MAX_RULES {
        return Err(layout::malformed(&format!("a policy has at most {MAX_RULES} rules")));
    }
    let mut names = rules.iter().flat_map(|rule| rule.source.iter().chain(&rule.kind));
    names.try_for_each(|name| check_label("a report's source or kind", name))?;
    context.put(POLICY, codec::encode(&rules));
    history::record(
        context,
        Event::new(
            Severity::Info,
            "policy",
            format!("reports are judged by {} rules", rules.len()),
        ),
    )?;
    Ok(rules)
}

/// Returns what was done.
pub(super) fn receive(
    context: &mut Context<'_>,
    quorums: Quorums,
    report: Report,
) -> Result<Action, Refusal> {
    let Report { source, kind, severity, node, service, detail } = report;
    [&source, &kind]
        .into_iter()
        .try_for_each(|name| check_label("a report's source or kind", name))?;
    let named = service.as_deref().map(|name| directory::id_of(context, name)).transpose()?;
    if let Some(node) = node.filter(|node| context.members().get(*node).is_none()) {
        return Err(Refusal::new(code::NOT_FOUND, format!("there is no node {}", node.0)));
    }
    let fits = |rule: &Rule| {
        rule.source.as_ref().is_none_or(|it| *it == source)
            && rule.kind.as_ref().is_none_or(|it| *it == kind)
            && severity >= rule.at_least
    };
    let action =
        policy(context, None)?.into_iter().find(fits).map_or(Action::Note, |rule| rule.action);
    let event =
        Event::new(severity, "report", format!("{source} reports {kind}: {}", clipped(&detail)));
    history::record(context, Event { node, service, ..event })?;
    let (Some(node), Action::Replace | Action::Bar) = (node, action) else {
        return Ok(Action::Note);
    };

    let (why, records) = (format!("on {source}'s report of {kind}"), read::nodes(context.view()));
    let others_out =
        records.iter().filter(|it| *it.0 != node && it.1.standing != Standing::Active).count();
    if action == Action::Bar && others_out < quorums.byzantine() + quorums.crashes() {
        let mut is_needed = false;
        for id in read::ids(context.view()) {
            is_needed |= Hosted::with(context, quorums, id, |hosted| hosted.depends_on(node))?;
        }
        let (standing, done) = match is_needed {
            true => (Standing::Drained, Action::Replace),
            false => (Standing::Barred, Action::Bar),
        };
        return nodes::stand(context, quorums, node, standing, &why).map(|()| done);
    }
    let mut done = Action::Note;
    for id in named.map_or_else(|| read::ids(context.view()), |id| vec![id]) {
        if Hosted::with(context, quorums, id, |hosted| hosted.replace_if_safe(node, &why))? {
            done = Action::Replace;
        }
    }
    Ok(done)
}

impl Hosted<'_, '_> {
    /// Whether the service would stop without the node's copy.
    fn depends_on(&self, node: NodeId) -> Result<bool, Refusal> {
        let (roster, rules) = (self.roster()?, self.head.rules);
        let (own, others): (Vec<_>, Vec<_>) = roster.seats.iter().partition(|it| it.node == node);
        let left = others.len() + roster.candidates(self).len();
        Ok(!own.is_empty() && (rules.style == Style::Restart || left < rules.needed()))
    }

    fn replace_if_safe(&mut self, node: NodeId, why: &str) -> Result<bool, Refusal> {
        let seats = self.roster()?.seats;
        let is_safe = seats.iter().all(|seat| seat.node == node || seat.phase == Phase::Serving)
            && seats.len() >= self.head.rules.size()
            && self.head.rules.style != Style::Restart;
        if !is_safe || seats.iter().all(|seat| seat.node != node) {
            return Ok(false);
        }
        self.note(
            Event::new(Severity::Warning, "replaced", format!("its copy is replaced, {why}"))
                .on(node),
        )?;
        self.unseat(node, Some(u32::from(u16::MAX))).map(|()| true)
    }
}
