//! Process groups: named sets of client processes, with one stream of messages and views each.
//!
//! The log gives the order, so a *view* has one place among the messages for everyone, which is
//! virtual synchrony. A group's stream is events of this service, which listeners fetch at their own
//! pace with a [`Reader`].
//!
//! | Part | Module |
//! | --- | --- |
//! | messages, their positions, and where to resume | `stream` |
//! | joining, leaving, and agreeing on a value | `members` |
//! | calls, their replies, and a joiner's state | `calls` |
//! | nodes' suspicions, refutation and removal | `suspicion`, and each node's [`Lookout`] |
//! | one primary among standbys | `seat` |
//! | one value from several publishers | [`Merger`] |

mod calls;
pub mod code;
mod event;
mod layout;
pub mod limits;
mod lookout;
mod members;
mod merge;
mod reader;
mod request;
mod response;
mod seat;
mod stream;
mod suspicion;

pub use event::{CallId, Change, Happening, Liveness, Message, News, Peer, View};
use layout::Wake;
pub use layout::{news_topic, state_topic, stream_topic};
pub use lookout::{Lookout, Watchlist};
pub use merge::{Merge, Merger};
use quorate_protocol::{Members, codec};
use quorate_replica::{Context, Refusal, Reply, Right, Rights, Service};
pub use reader::{Delivery, Missed, Reader};
pub use request::{Cursor, Join, MemberId, Origin, Replies, Request, SeatRules, Succession};
pub use response::{Answer, Called, Joined, Response, Seated, Standing};

/// The groups, as a service to run on the log.
#[derive(Clone, Copy, Debug)]
pub struct Groups;

impl Service for Groups {
    const NAME: &'static str = "groups";
    const HEARS_NODES: bool = true;

    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        request.check()?;
        let done = |()| Response::Done;
        Ok(Reply::now(match (request, context.node()) {
            (Request::Suspect(members), Some(node)) => {
                suspicion::suspect(context, node, &members).map(done)?
            }
            (Request::Suspect(_), None) | (_, Some(_)) => {
                let message = "nodes report suspicions, and do nothing else";
                return Err(Refusal::new(Refusal::FORBIDDEN, message));
            }
            (Request::Send { group, origin, kind, body }, _) => {
                let sent = stream::send(context, &group, origin, kind.as_deref(), body, None)?;
                Response::Position(sent)
            }
            (Request::Call { group, origin, body, replies, wait_ms }, _) => {
                return calls::call(context, &group, origin, body, replies, wait_ms);
            }
            (Request::Reply { member, call, body }, _) => {
                calls::reply(context, member, call, body).map(done)?
            }
            (Request::AskState { group, wait_ms }, _) => {
                return calls::ask_state(context, &group, wait_ms);
            }
            (Request::GiveState { member, call, index, piece, is_last }, _) => {
                calls::give_state(context, member, call, index, piece, is_last).map(done)?
            }
            (Request::Join(join), _) => Response::Joined(members::join(context, join)?),
            (Request::Leave { member }, _) => members::leave(context, member).map(done)?,
            (Request::Propose { member, instance, value }, _) => {
                Response::Value(members::propose(context, member, &instance, value)?)
            }
            (Request::Refute { member }, _) => suspicion::refute(context, member).map(done)?,
            (Request::Acknowledge { member, generation, cursor }, _) => {
                seat::acknowledge(context, member, generation, cursor).map(done)?
            }
            (Request::Inspect { group }, _) => {
                Response::Standing(stream::inspect(context, &group)?)
            }
            (Request::Locate { group, kind, position }, _) => {
                stream::locate(context, &group, kind.as_deref(), position)?
            }
            (Request::Delete { group }, _) => stream::delete(context, &group).map(done)?,
        }))
    }

    fn succeed(&self, context: &mut Context<'_>, former: &Members) -> Result<(), Refusal> {
        if context.members().sign_like(former) { Ok(()) } else { suspicion::start_over(context) }
    }

    fn permits(&self, rights: &Rights, _: quorate_replica::View<'_>, request: &Request) -> bool {
        match request {
            Request::Send { group, .. }
            | Request::Call { group, .. }
            | Request::AskState { group, .. }
            | Request::Join(Join { group, .. })
            | Request::Inspect { group }
            | Request::Locate { group, .. }
            | Request::Delete { group } => rights.allow(&Right::Group(group.clone())),
            // Only whoever joined a member can act as it.
            Request::Reply { .. }
            | Request::GiveState { .. }
            | Request::Leave { .. }
            | Request::Propose { .. }
            | Request::Refute { .. }
            | Request::Acknowledge { .. } => true,
            Request::Suspect(_) => false,
        }
    }

    fn may_hear(&self, rights: &Rights, view: quorate_replica::View<'_>, topic: &[u8]) -> bool {
        layout::group_of(view, topic).is_some_and(|group| rights.allow(&Right::Group(group)))
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        match codec::decode(token).map_err(|_| layout::missing())? {
            Wake::Removal(member) => suspicion::remove(context, member),
            Wake::Recount(call) => calls::recount(context, call),
            Wake::CallEnds(call) => calls::time_out(context, call),
            Wake::Silence(group) => seat::handle_silence(context, &group),
            Wake::Forget(key) => {
                context.delete(key);
                Ok(())
            }
        }
    }
}
