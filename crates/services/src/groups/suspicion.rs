//! Removing a member that the nodes no longer hear, unless it speaks up.
//!
//! A node suspects a member after half of its timeout in silence. With witnesses' suspicions, one of
//! which is honest, the member is *suspected*, and it and its monitors are told. With a quorum's, it
//! has the other half of its timeout to refute them, and is then removed. So faulty nodes can neither
//! remove a live member nor keep a dead one, and nor can a few that have merely lost their links to it.

use std::time::Duration;

use quorate_protocol::{
    NodeId, codec,
    probe::{self, Bug, Mark},
};
use quorate_replica::{Context, Refusal};

use super::{
    Change, Liveness, MemberId, News,
    layout::{Membership, Roll, Totals, Wake, missing, news_topic},
    limits::STALL,
    members,
};

impl Membership {
    /// How long a node waits before it suspects, and the cluster before it removes.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_millis(self.timeout_ms / 2)
    }

    fn set_removal(&mut self, context: &mut Context<'_>) {
        let removal = context.time() + self.patience();
        Wake::Removal(self.peer.id).set(context, removal);
        self.removal = Some(removal);
    }
}

pub(super) fn suspect(
    context: &mut Context<'_>,
    node: NodeId,
    members: &[(MemberId, u64)],
) -> Result<(), Refusal> {
    let quorums = context.members().quorums();
    for (member, refutations) in members {
        let found: Option<Membership> = context.load(Membership::key(*member))?;
        let Some(mut membership) = found.filter(|it| it.refutations == *refutations) else {
            continue;
        };
        if !membership.suspecters.insert(node) {
            continue;
        }
        let count = membership.suspecters.len();
        if count == quorums.witnesses() {
            announce(context, &membership, Liveness::Suspected)?;
        }
        if count == if probe::is_planted(Bug::OneWordEvicts) { 1 } else { quorums.quorum() } {
            membership.set_removal(context);
        }
        membership.save(context);
    }
    Ok(())
}

/// Other nodes count now, so those that still suspect a member are to say so again.
pub(super) fn start_over(context: &mut Context<'_>) -> Result<(), Refusal> {
    let rows = context.scan(Membership::PREFIX, &[]).filter_map(|it| codec::decode(&it.1).ok());
    let is_undecided = |it: &Membership| it.removal.is_none() && !it.suspecters.is_empty();
    for mut membership in rows.filter(is_undecided).collect::<Vec<_>>() {
        membership.suspecters.clear();
        membership.refutations += 1;
        membership.save(context);
        Totals::change(context, |totals| totals.watchlist += 1)?;
        announce(context, &membership, Liveness::Alive)?;
    }
    Ok(())
}

pub(super) fn refute(context: &mut Context<'_>, member: MemberId) -> Result<(), Refusal> {
    let mut membership = Membership::acting(context, member)?;
    probe::mark_if(membership.removal.is_some(), Mark::Refuted);
    Wake::Removal(member).cancel(context, membership.removal.take());
    membership.suspecters.clear();
    membership.refutations += 1;
    membership.is_reprieved = false;
    membership.save(context);
    Totals::change(context, |totals| totals.watchlist += 1)?;
    announce(context, &membership, Liveness::Alive)
}

fn announce(
    context: &mut Context<'_>,
    membership: &Membership,
    liveness: Liveness,
) -> Result<(), Refusal> {
    let (mut roll, is_suspected) =
        (Roll::load(context, &membership.group)?, liveness == Liveness::Suspected);
    let enrolled = roll.find(membership.peer.id).ok_or_else(missing)?;
    if std::mem::replace(&mut enrolled.is_suspected, is_suspected) != is_suspected {
        roll.save(context, &membership.group);
        context.emit(news_topic(&membership.group), &News::Of(membership.peer.clone(), liveness));
    }
    Ok(())
}

pub(super) fn remove(context: &mut Context<'_>, member: MemberId) -> Result<(), Refusal> {
    let mut membership: Membership = context.load(Membership::key(member))?.ok_or_else(missing)?;
    // Its refutation may be waiting, or even be in this block.
    if !membership.is_reprieved && membership.removal.is_some_and(|at| at + STALL < context.time())
    {
        membership.is_reprieved = true;
        membership.set_removal(context);
        membership.save(context);
        return Ok(());
    }
    probe::mark(Mark::Evicted);
    members::end(context, membership, Change::Removed)
}
