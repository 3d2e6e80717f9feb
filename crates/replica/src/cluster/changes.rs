//! Which changes of members are possible, and when each begins. There is one round at a time.

use std::{collections::BTreeSet, time::Duration};

use quorate_crypto::PublicKey;
use quorate_protocol::{Fault, Members, NodeId, Offence, Quorums, Timestamp};

use super::{
    Change, Invitation, MAX_MEMBERS, Request, Roll, Word, code, dealing, impossible, proposals,
    register::Register, round::Round, versions,
};
use crate::{Context, Credential, Refusal, Role};

const INVITATION_LIFE: Duration = Duration::from_secs(24 * 3600);
/// Between rounds that nobody has asked for, so that one node cannot keep the cluster busy.
const REST: Duration = Duration::from_secs(60);

impl Change {
    /// It takes no approval, and any other change may take its place.
    fn is_routine(&self) -> bool {
        *self == Self::default()
    }

    /// The members that would stay, and the faults that they and a newcomer would survive.
    pub fn outcome(&self, members: &Members) -> Result<(BTreeSet<NodeId>, Quorums), Refusal> {
        if let Some(node) =
            self.removes.iter().chain(&self.rotates).find(|it| members.get(**it).is_none())
        {
            return Err(Refusal::new(code::NOT_FOUND, format!("node {node} is not a member")));
        }
        let stayers: BTreeSet<NodeId> =
            members.ids().filter(|it| Some(*it) != self.removes).collect();
        let (old, count) = (members.quorums(), stayers.len() + usize::from(self.adds.is_some()));
        if count.max(old.nodes()) > MAX_MEMBERS {
            return Err(impossible(format!("keys are reshared among at most {MAX_MEMBERS} nodes")));
        }
        let byzantine = self.byzantine.map_or(old.byzantine(), usize::from);
        let quorums =
            Quorums::new(count, byzantine, self.crashes.map_or(old.crashes(), usize::from));
        let remedy = match self.removes {
            Some(_) => "replace the node instead, or tolerate less with --byzantine or --crashes",
            None => "add more nodes first",
        };
        Ok((stayers, quorums.map_err(|error| impossible(format!("{error}; {remedy}")))?))
    }

    pub fn describe(&self) -> String {
        let mut parts = Vec::from_iter(match (&self.adds, self.removes) {
            (Some((at, _)), Some(node)) => Some(format!("replace node {node} with one at {at}")),
            (Some((at, _)), None) => Some(format!("add a node at {at}")),
            (None, removes) => removes.map(|node| format!("remove node {node}")),
        });
        parts.extend(self.byzantine.map(|it| format!("survive {it} Byzantine")));
        parts.extend(self.crashes.map(|it| format!("survive {it} crashed")));
        parts.extend(self.rotates.iter().map(|node| format!("give node {node} a new key")));
        parts.extend(self.is_ceremony.then(|| "take the keys of a ceremony".to_owned()));
        if parts.is_empty() { "refresh the key shares".into() } else { parts.join(", ") }
    }
}

/// Whether a key can be given to somebody new.
pub(super) fn is_unused(context: &Context<'_>, register: &Register, key: PublicKey) -> bool {
    key.is_sound()
        && context.members().find(&key).is_none()
        && Credential::read(context.view().state, &key).is_none()
        && register.invitations.values().all(|it| it.key != Some(key))
        && register.round.iter().all(|round| !round.promises_key(key))
}

impl Register {
    /// Returns the number of the node that is invited, if one is.
    pub(super) fn ask(
        &mut self,
        context: &mut Context<'_>,
        change: Change,
    ) -> Result<Option<NodeId>, Refusal> {
        change.outcome(context.members())?;
        let addresses = Roll::current(context.view()).addresses.into_iter();
        let mut stayers = addresses.filter(|it| Some(it.0) != change.removes);
        if let Some((node, at)) = stayers.find(|it| change.adds.iter().any(|new| new.0 == it.1)) {
            return Err(impossible(format!("node {node} is at {at}; replace it instead")));
        } else if self.round.as_ref().is_some_and(|round| round.change == change) {
            return Ok(None);
        } else if !change.is_routine() {
            let token =
                change.adds.as_ref().map(|it| format!(", by the token whose key is {}", it.1));
            context.require_approval(|| change.describe() + &token.unwrap_or_default())?;
        }
        if change.adds.is_some() {
            return self.invite(context, change).map(Some);
        }
        match &self.round {
            Some(round) if !round.change.is_routine() => {
                let message = format!(
                    "the cluster is still to {}; wait, or give that up with `quorate member cancel`",
                    round.change.describe()
                );
                return Err(Refusal::new(code::BUSY, message));
            }
            _ => self.begin(context, change, None)?,
        }
        Ok(None)
    }

    fn invite(&mut self, context: &mut Context<'_>, change: Change) -> Result<NodeId, Refusal> {
        let (address, token) = change.adds.clone().expect("it adds a node");
        // Whoever asks again has lost the first token.
        let is_alike = |it: &Invitation| it.change.adds.as_ref().is_some_and(|it| it.0 == address);
        self.dismiss(context, is_alike);
        if !is_unused(context, self, token) || self.invitations.len() >= MAX_MEMBERS {
            return Err(impossible("the token is in use, or too many nodes are invited"));
        }
        let last = context.members().ids().map(|it| it.0).fold(self.last_node, u16::max);
        self.last_node =
            last.checked_add(1).ok_or_else(|| impossible("node numbers have run out"))?;
        let (node, expires) = (NodeId(self.last_node), context.time() + INVITATION_LIFE);
        let credential =
            Credential { key: token, name: format!("node-{node}"), role: Role::Invited(node) };
        context.set_credential(token, Some(&credential));
        self.invitations.insert(node, Invitation { change, expires, key: None });
        Ok(node)
    }

    pub(super) fn join(
        &mut self,
        context: &mut Context<'_>,
        node: NodeId,
        key: PublicKey,
        credential: PublicKey,
    ) -> Result<(), Refusal> {
        if key == credential
            || ![key, credential].into_iter().all(|it| is_unused(context, self, it))
        {
            return Err(impossible("a newcomer makes keys of its own"));
        }
        let invitation =
            self.invitations.get_mut(&node).ok_or_else(|| impossible("the token is used up"))?;
        (invitation.key, invitation.expires) = (Some(key), context.time() + INVITATION_LIFE);
        forget_credentials(context, node);
        context.set_credential(credential, Some(&Credential::of_node(node, credential)));
        self.next_step();
        Ok(())
    }

    /// Takes back some invitations, and with them a round for one.
    pub(crate) fn dismiss(
        &mut self,
        context: &mut Context<'_>,
        which: impl Fn(&Invitation) -> bool,
    ) {
        let gone: Vec<_> = self.invitations.extract_if(.., |_, it| which(it)).collect();
        for (node, _) in gone {
            forget_credentials(context, node);
            if self.round.as_ref().is_some_and(|round| round.newcomer == Some(node)) {
                self.give_up(context, "the invitation has ended");
            }
        }
    }

    pub(super) fn cancel(&mut self, context: &mut Context<'_>) -> Result<(), Refusal> {
        if !self.invitations.is_empty() || self.round.is_some() {
            context
                .require_approval(|| "give up all changes of members that are under way".into())?;
        }
        self.give_up(context, "it was cancelled");
        self.dismiss(context, |_| true);
        Ok(())
    }

    pub(super) fn give_up(&mut self, context: &mut Context<'_>, why: &str) {
        if let Some(round) = self.round.take() {
            dealing::clear(context);
            self.failure = Some(format!("could not {}: {why}", round.change.describe()));
            self.rests_until = context.time() + REST;
            self.next_step();
        }
    }

    fn begin(
        &mut self,
        context: &mut Context<'_>,
        change: Change,
        newcomer: Option<NodeId>,
    ) -> Result<(), Refusal> {
        let (mut holders, quorums) = change.outcome(context.members())?;
        holders.extend(newcomer);
        dealing::clear(context);
        self.round =
            Some(Round::new(self.next_step(), change, newcomer, holders, quorums, context.time()));
        self.failure = None;
        Ok(())
    }

    pub(super) fn hear(
        &mut self,
        context: &mut Context<'_>,
        node: NodeId,
        word: Word,
    ) -> Result<(), Refusal> {
        let members = context.members();
        match word {
            Word::Lacking { generation } if generation == members.generation() => {
                self.lacking.extend(members.get(node).map(|_| node));
            }
            Word::Accuse(fault) if members.get(node).is_some() => {
                self.accuse(context, node, &fault)
            }
            Word::Supports(supported) => versions::note(context, self, node, supported)?,
            word => self.hear_of_round(context, node, word)?,
        }
        Ok(())
    }

    fn accuse(
        &mut self,
        context: &mut Context<'_>,
        accuser: NodeId,
        Fault { node, offence }: &Fault,
    ) {
        let members = context.members();
        if members.get(*node).is_none() {
            return;
        }
        let suspicion = self.suspicions.entry(*node).or_default();
        suspicion.accusers.insert(accuser, offence.kind().into());
        let count = suspicion.accusers.len();
        match offence {
            Offence::Equivocation(proof) if proof.convicts(members, *node) => {
                self.convict(
                    context,
                    *node,
                    &format!("it {}", proof.contradiction().unwrap_or_default()),
                );
            }
            _ if count >= members.quorums().witnesses() => {
                self.convict(context, *node, &format!("{count} nodes accuse it"));
            }
            _ => {}
        }
    }

    pub(super) fn convict(&mut self, context: &mut Context<'_>, node: NodeId, deed: &str) {
        if context.members().get(node).is_none() {
            return;
        }
        let verdict = &mut self.suspicions.entry(node).or_default().verdict;
        if verdict.is_none() {
            *verdict = Some(deed.to_owned());
            let removal = Request::Change(Change { removes: Some(node), ..Change::default() });
            proposals::suggest(context, &removal, format!("remove node {node}: {deed}"));
        }
    }

    /// Returns when to look again.
    pub(super) fn review(
        &mut self,
        context: &mut Context<'_>,
    ) -> Result<Option<Timestamp>, Refusal> {
        let now = context.time();
        self.dismiss(context, |it| it.expires <= now);
        let mut next = self.advance_round(context)?;
        if self.round.as_ref().is_none_or(|round| round.change.is_routine()) {
            self.begin_joining(context);
        }
        if self.round.is_none()
            && let Some((due, change)) = self.unasked_change(context.members())
        {
            next = Some(due);
            if due <= now {
                self.rests_until = now + REST;
                self.begin(context, change, None)?;
            }
        }
        next = self.advance_round(context)?.or(next.filter(|it| *it > now));
        Ok(self.invitations.values().map(|it| it.expires).chain(next).min())
    }

    fn begin_joining(&mut self, context: &mut Context<'_>) {
        while let Some((&node, invitation)) = self.invitations.iter().find(|it| it.1.key.is_some())
        {
            let change = invitation.change.clone();
            let Err(refusal) = self.begin(context, change.clone(), Some(node)) else { return };
            self.failure = Some(format!("could not {}: {refusal}", change.describe()));
            self.dismiss(context, |it| it.change == change);
        }
    }

    fn unasked_change(&self, members: &Members) -> Option<(Timestamp, Change)> {
        let is_possible = |change: &Change| change.outcome(members).is_ok();
        let convicts = self
            .suspicions
            .iter()
            .filter(|it| it.1.verdict.is_some() && self.policy.removes_faulty);
        let removal = convicts
            .map(|it| Change { removes: Some(*it.0), ..Change::default() })
            .find(is_possible);
        let lifetime = self.policy.refresh_ms.map(Duration::from_millis);
        let due = match removal.is_some() || !self.lacking.is_empty() {
            true => self.rests_until,
            false => {
                let due = self.since.unwrap_or_default() + lifetime?;
                if self.failure.is_some() { due.max(self.rests_until) } else { due }
            }
        };
        Some((due, Some(removal.unwrap_or_default()).filter(is_possible)?))
    }
}

/// A node's own, or its invitation's.
pub(super) fn forget_credentials(context: &mut Context<'_>, node: NodeId) {
    for credential in Credential::read_all(context.view().state) {
        if matches!(credential.role, Role::Node(it) | Role::Invited(it) if it == node) {
            context.set_credential(credential.key, None);
        }
    }
}
