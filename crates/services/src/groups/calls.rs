//! Requests that wait for members: a call for their replies, and a joiner for one's state.
//!
//! A call is owed a reply by the members of the view in which it is delivered. One that goes is
//! struck off, so a crash lowers the count.
//!
//! A joiner asks for the state before it joins. Its donor gives the state as of the asking, the joiner
//! reads the stream from there, and so it has missed nothing by the time that its own view comes.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use quorate_protocol::Timestamp;
use quorate_replica::{Context, Refusal, Reply, Ticket};
use serde::{Deserialize, Serialize};

use super::{
    Answer, CallId, Called, Happening, MemberId, Origin, Replies, Response, code,
    layout::{Head, Membership, Roll, Table, Totals, Wake, state_topic},
    limits::{GROUP_CALLS, MAX_MESSAGE_BYTES, MAX_STATE_BYTES, STATE_PIECES},
    stream,
};

#[derive(Debug, Serialize, Deserialize)]
enum Wanted {
    Replies(Replies, Vec<Answer>),
    /// The pieces so far.
    State {
        pieces: u32,
        revision: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
struct Open {
    group: String,
    ticket: Ticket,
    ends: Timestamp,
    position: u64,
    owing: BTreeSet<MemberId>,
    wanted: Wanted,
}

/// For the pieces of a state, after the call for it has ended.
const TIME_TO_READ: Duration = Duration::from_secs(600);

fn key(call: CallId) -> Vec<u8> {
    Table::Calls.numbered(call.0, &[])
}

impl Open {
    /// Whether it has what it wants, of the members that are left.
    fn is_satisfied(&self) -> bool {
        let Wanted::Replies(wanted, replies) = &self.wanted else { return false };
        !replies.is_empty()
            && match wanted {
                Replies::None | Replies::One => true,
                Replies::Majority => replies.len() > self.owing.len(),
                Replies::All => self.owing.is_empty(),
            }
    }

    fn begin(
        self,
        context: &mut Context<'_>,
        call: CallId,
        mut roll: Roll,
    ) -> Result<Reply<Response>, Refusal> {
        if roll.calls.len() >= GROUP_CALLS {
            let message = format!("the group has {GROUP_CALLS} calls that wait for replies");
            return Err(Refusal::new(code::FULL, message));
        }
        roll.calls.insert(call);
        roll.save(context, &self.group);
        Wake::CallEnds(call).set(context, self.ends);
        context.save(key(call), &self);
        Ok(Reply::later(self.ticket))
    }

    fn save_or_end(self, context: &mut Context<'_>, call: CallId) -> Result<(), Refusal> {
        if self.is_satisfied() || self.owing.is_empty() {
            return self.end(context, call, false);
        }
        context.save(key(call), &self);
        Ok(())
    }

    fn end(self, context: &mut Context<'_>, call: CallId, has_state: bool) -> Result<(), Refusal> {
        let mut roll = Roll::load(context, &self.group)?;
        roll.calls.remove(&call);
        roll.save(context, &self.group);
        Wake::CallEnds(call).cancel(context, Some(self.ends));
        context.delete(key(call));
        let (position, is_complete) = (self.position, self.is_satisfied());
        let response = match self.wanted {
            Wanted::Replies(_, replies) => {
                Ok(Response::Called(Called { position, replies, is_complete }))
            }
            Wanted::State { pieces, revision } if has_state => {
                let founder = Head::open(context, &self.group)?.founder;
                Ok(Response::State { call, founder, pieces, revision, position })
            }
            Wanted::State { .. } => Err(Refusal::new(
                code::NO_STATE,
                "the member that was asked for the state gave none",
            )),
        };
        context.answer(self.ticket, response);
        Ok(())
    }
}

pub(super) fn call(
    context: &mut Context<'_>,
    group: &str,
    origin: Origin,
    body: Bytes,
    replies: Replies,
    wait_ms: u64,
) -> Result<Reply<Response>, Refusal> {
    if replies == Replies::None {
        let position = stream::send(context, group, origin, None, body, None)?;
        let called = Called { position, replies: Vec::new(), is_complete: true };
        return Ok(Reply::now(Response::Called(called)));
    }
    let (call, roll) = (CallId(Totals::next_number(context)?), Roll::load(context, group)?);
    let position = stream::send(context, group, origin, None, body, Some(call))?;
    let owing: BTreeSet<MemberId> = roll.members.iter().map(|enrolled| enrolled.peer.id).collect();
    if owing.is_empty() {
        return Err(Refusal::new(code::NO_MEMBERS, "the group has no members to reply"));
    }
    let (ticket, ends) = (context.ticket(), context.time() + Duration::from_millis(wait_ms));
    let wanted = Wanted::Replies(replies, Vec::new());
    Open { group: group.to_owned(), ticket, ends, position, owing, wanted }
        .begin(context, call, roll)
}

/// The call, if it still waits for this member.
fn owed_by(context: &Context<'_>, member: MemberId, call: CallId) -> Result<Option<Open>, Refusal> {
    Ok(context.load::<Open>(key(call))?.filter(|open| open.owing.contains(&member)))
}

/// A reply that comes after its call has ended is dropped.
pub(super) fn reply(
    context: &mut Context<'_>,
    member: MemberId,
    call: CallId,
    body: Bytes,
) -> Result<(), Refusal> {
    let name = Membership::acting(context, member)?.peer.name;
    let Some(mut open) = owed_by(context, member, call)? else { return Ok(()) };
    let Wanted::Replies(_, replies) = &mut open.wanted else {
        return Err(Refusal::new(Refusal::MALFORMED, "this call wants the state, not a reply"));
    };
    replies.push(Answer { member: name, body });
    if replies.iter().map(|reply| reply.body.len()).sum::<usize>() > MAX_MESSAGE_BYTES {
        let message = format!("the replies to one call come to at most {MAX_MESSAGE_BYTES} bytes");
        return Err(Refusal::new(Refusal::TOO_LARGE, message));
    }
    open.owing.remove(&member);
    open.save_or_end(context, call)
}

pub(super) fn ask_state(
    context: &mut Context<'_>,
    group: &str,
    wait_ms: u64,
) -> Result<Reply<Response>, Refusal> {
    let (call, roll) = (CallId(Totals::next_number(context)?), Roll::load(context, group)?);
    let donors = roll.members.iter().filter(|enrolled| enrolled.has_state);
    let mut donors: Vec<_> = donors.map(|it| (it.is_suspected, it.peer.id)).collect();
    // In rotation, so that one that never answers does not hold up every joiner.
    let turn = call.0 % donors.len().max(1) as u64;
    donors.rotate_left(turn as usize);
    let Some((_, donor)) = donors.into_iter().min_by_key(|(is_suspected, _)| *is_suspected) else {
        return Err(Refusal::new(code::NO_MEMBERS, "no member has the state"));
    };
    let mut head = Head::open(context, group)?;
    let (after, view) = (head.position, head.view);
    head.announce(context, group, &Happening::StateWanted { call, donor, after, view });
    let (ticket, ends) = (context.ticket(), context.time() + Duration::from_millis(wait_ms));
    if context.is_limited() {
        let row = Table::Askers.numbered(call.0, &[]);
        context.save(&row, &group);
        Wake::Forget(row).set(context, ends + TIME_TO_READ);
    }
    let (owing, wanted) = ([donor].into(), Wanted::State { pieces: 0, revision: head.revision });
    let open =
        Open { group: group.to_owned(), ticket, ends, position: head.position, owing, wanted };
    open.begin(context, call, roll)
}

pub(super) fn give_state(
    context: &mut Context<'_>,
    member: MemberId,
    call: CallId,
    index: u32,
    piece: Bytes,
    is_last: bool,
) -> Result<(), Refusal> {
    Membership::acting(context, member)?;
    let Some(mut open) = owed_by(context, member, call)? else { return Ok(()) };
    match &mut open.wanted {
        _ if index >= STATE_PIECES => {
            let message = format!("a state is at most {MAX_STATE_BYTES} bytes");
            return Err(Refusal::new(Refusal::TOO_LARGE, message));
        }
        Wanted::State { pieces, .. } if index == *pieces => *pieces += 1,
        _ => {
            return Err(Refusal::new(
                Refusal::MALFORMED,
                "this call does not want that piece of a state",
            ));
        }
    }
    context.emit(state_topic(call), &piece);
    if is_last { open.end(context, call, true) } else { open.save_or_end(context, call) }
}

pub(super) fn recount(context: &mut Context<'_>, call: CallId) -> Result<(), Refusal> {
    let Some(mut open) = context.load::<Open>(key(call))? else { return Ok(()) };
    open.owing.retain(|member| context.get(Membership::key(*member)).is_some());
    open.save_or_end(context, call)
}

pub(super) fn time_out(context: &mut Context<'_>, call: CallId) -> Result<(), Refusal> {
    context.load::<Open>(key(call))?.map_or(Ok(()), |open| open.end(context, call, false))
}
