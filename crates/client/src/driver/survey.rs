//! Asking every node for its status. Those who ask while a survey is out share the next one.

use std::time::Duration;

use quorate_protocol::{Instant, NodeId};
use quorate_replica::wire::{NodeStatus, ToNode};
use tokio::sync::oneshot;

use super::links::Links;
use crate::{Status, link::LinkError, status::Accounts};

/// A node that takes longer to answer counts as unreachable.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Surveys {
    /// Of the current or last survey. Keep-alives use 0.
    id: u64,
    current: Option<Survey>,
    next: Vec<oneshot::Sender<Status>>,
}

struct Survey {
    askers: Vec<oneshot::Sender<Status>>,
    accounts: Accounts,
    deadline: Instant,
}

impl Surveys {
    pub(super) fn request(&mut self, reply: oneshot::Sender<Status>) {
        self.next.push(reply);
    }

    pub(super) fn handle_link_up(&self, node: NodeId, links: &Links) {
        if self.current.is_some() {
            links.send(node, &ToNode::Status { id: self.id });
        }
    }

    pub(super) fn handle_status(&mut self, id: u64, node: NodeId, status: NodeStatus) {
        if let Some(survey) = self.current.as_mut().filter(|_| id == self.id) {
            survey.accounts.insert(node, Ok(status));
        }
    }

    pub(super) fn turn(
        &mut self,
        now: Instant,
        links: &Links,
        sum_up: impl Fn(&Accounts) -> Status,
    ) {
        loop {
            if self.current.is_none() && !self.next.is_empty() {
                self.id += 1;
                links.broadcast(&ToNode::Status { id: self.id });
                let askers = std::mem::take(&mut self.next);
                self.current =
                    Some(Survey { askers, accounts: Accounts::new(), deadline: now + PATIENCE });
            }
            let is_over = |survey: &mut Survey| {
                let is_settled =
                    |node| survey.accounts.contains_key(&node) || links.failure(node).is_some();
                survey.deadline <= now || links.nodes().all(is_settled)
            };
            let Some(mut survey) = self.current.take_if(is_over) else { return };
            survey.accounts.retain(|node, _| links.nodes().any(|it| it == *node));
            for node in links.nodes() {
                let cause = || Err(links.failure(node).unwrap_or(&LinkError::Silent).to_string());
                survey.accounts.entry(node).or_insert_with(cause);
            }
            let status = sum_up(&survey.accounts);
            survey.askers.into_iter().for_each(|asker| drop(asker.send(status.clone())));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.current.as_ref().map(|survey| survey.deadline)
    }
}
