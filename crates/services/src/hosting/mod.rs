//! Hosted services: what the log knows of ordinary servers that the nodes run in several copies.
//!
//! A service is a *stream* of requests and a *roster* of seats, each a node that is to run a copy.
//! Nothing here runs a request or understands one. Each node's agent reads the stream, feeds its
//! copy, and tells the log what it saw; this service counts what the agents say.
//!
//! | Part | Module |
//! | --- | --- |
//! | styles, and how many copies each takes | `rules` |
//! | applying, advertising, listing and removing | `directory` |
//! | requests, and when they are dropped | `stream` |
//! | who runs a copy, and who replaces it | `seats` |
//! | snapshots, and a primary's updates | `images` |
//! | replies that must be logged | `cases` |
//! | calls from one service to another | `calls` |
//! | finding the copy that answered wrongly | `audits` |
//! | requirements, placement, verdicts and events | [`manager`] |
//! | bytes too large for one request | `parcels` |

mod audits;
mod calls;
mod cases;
pub mod code;
mod directory;
mod hosted;
mod images;
mod layout;
pub mod limits;
pub mod manager;
mod parcels;
pub mod read;
mod records;
mod request;
mod rights;
mod rules;
mod seats;
mod stream;

use hosted::Hosted;
use layout::Wake;
pub use parcels::{Blob, Parcel};
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Context, Refusal, Reply, Rights, Service, View, wire::HOSTING_SERVICE};
pub use records::{
    Call, CallId, Card, Entry, Finding, Gateways, Head, Listing, Phase, Seat, Snapshot, Stage,
    Testimony, Token, Trouble, Update, Verdict, Vote, Work,
};
pub use request::{Applied, Cause, Change, Key, Observation, Request, Response, Submission};
pub use rights::may_use;
pub use rules::{Rules, Spec, Style};

/// The hosted services, as a service to run on the log. Each event is a service's name and its
/// [`Card`], or none once it is removed; or else [`manager::EVENTS_TOPIC`] and a [`manager::Event`].
#[derive(Clone, Copy, Debug)]
pub struct Hosting;

impl Service for Hosting {
    const NAME: &'static str = HOSTING_SERVICE;
    const HEARS_NODES: bool = true;

    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        let (quorums, done) = (context.members().quorums(), |()| Response::Done);
        Ok(Reply::now(match (request, context.node()) {
            (Request::Put { nonce, index, piece }, _) => {
                parcels::put(context, nonce, index, piece).map(done)?
            }
            (Request::Absent(absent), Some(node)) => {
                seats::note_absent(context, quorums, node, absent).map(done)?
            }
            (Request::Observe { service, life, observation }, Some(node)) => {
                Hosted::with(context, quorums, service, |it| it.observe(node, life, observation))?
            }
            (Request::Tell(word), Some(node)) => {
                manager::hear(context, quorums, node, word).map(done)?
            }
            (Request::Absent(_) | Request::Observe { .. } | Request::Tell(_), None)
            | (_, Some(_)) => {
                let message = "nodes report on their copies, and clients do all the rest";
                return Err(Refusal::new(Refusal::FORBIDDEN, message));
            }
            (Request::Submit(submission), _) => {
                return Hosted::with(context, quorums, submission.service, |it| {
                    it.submit(submission)
                });
            }
            (Request::Rouse { service }, _) => Hosted::with(context, quorums, service, |it| {
                it.rouse();
                Ok(Response::Done)
            })?,
            (Request::Apply { spec, secret, seed }, _) => {
                Response::Applied(directory::apply(context, quorums, spec, secret, seed)?)
            }
            (Request::Advertise { service, address, is_offered }, _) => {
                Hosted::with(context, quorums, service, |it| it.advertise(address, is_offered))
                    .map(done)?
            }
            (Request::Manage(order), _) => {
                Response::Managed(manager::obey(context, quorums, order)?)
            }
            (Request::Remove { name }, _) => directory::remove(context, &name).map(done)?,
            (Request::List, _) => Response::Listings {
                listings: directory::list(context, quorums)?,
                revision: context.revision(),
                time: context.time(),
                byzantine: quorums.byzantine(),
                nodes: read::nodes(context.view()),
                watches: read::watches(context.view()),
            },
            (Request::Mark { service }, _) => {
                Response::Position(Hosted::with(context, quorums, service, |it| it.demand_image())?)
            }
            (Request::Image { service }, _) => {
                Response::Image(read::snapshot(context.view(), service))
            }
            (Request::Fetch { blob, index }, _) => {
                Response::Piece(read::piece(context.view(), blob, index))
            }
        }))
    }

    fn succeed(&self, context: &mut Context<'_>, former: &Members) -> Result<(), Refusal> {
        manager::nodes::succeed(context, former)
    }

    fn permits(&self, rights: &Rights, view: View<'_>, request: &Request) -> bool {
        rights::permit(rights, view, request)
    }

    fn may_hear(&self, rights: &Rights, _: View<'_>, topic: &[u8]) -> bool {
        rights::may_hear(rights, topic)
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        let quorums = context.members().quorums();
        match codec::decode(token).map_err(|_| layout::missing())? {
            Wake::Tick(id) => Hosted::with(context, quorums, id, |it| it.tick()),
            Wake::Sweep(id) => directory::sweep(context, id),
            Wake::Loose(blob) => parcels::expire(context, blob),
            Wake::Key(id, name) => Hosted::with(context, quorums, id, |it| it.forget_key(name)),
            Wake::Call(call) => {
                Hosted::with(context, quorums, call.service, |it| it.time_out_call(&call))
            }
        }
    }
}

impl Hosted<'_, '_> {
    /// An observation may be ordered twice, so each does nothing the second time.
    fn observe(&mut self, node: NodeId, life: u64, seen: Observation) -> Result<Response, Refusal> {
        let is_seated = self.roster()?.seats.iter().any(|it| (it.node, it.life) == (node, life));
        match seen {
            // The accused has lost its seat by now.
            Observation::Testify { position, testimony } => self.testify(node, position, testimony),
            Observation::Fetched { call, verdict } => self.end_attempt(node, &call, verdict),
            _ if !is_seated => Err(Refusal::new(code::UNSEATED, "the copy has lost its seat")),
            Observation::Reached { phase, pid, address } => self.reach(node, phase, pid, address),
            Observation::Ended { at, is_to_blame, cause, why } => {
                self.end(node, at, is_to_blame, cause, &why)
            }
            Observation::Pace { micros } => self.note_pace(node, life, micros),
            Observation::Replied { reply: parcel, .. }
            | Observation::Calls { request: parcel, .. }
                if self.is_on_trial(node)? =>
            {
                parcels::claim(
                    self.context,
                    &parcel,
                    limits::VOTE_BYTES,
                    limits::MAX_MESSAGE_BYTES,
                )?;
                parcels::discard(self.context, &parcel)
            }
            Observation::Audit { through, digests } => self.audit(node, through, &digests),
            Observation::Replied { position, digest, reply } => {
                self.count_reply(position, Vote { node, digest, parcel: reply })
            }
            Observation::Imaged { mark, digest, image } => {
                self.count_image(node, mark, digest, image)
            }
            Observation::WantsImage => self.want_image(),
            Observation::Update { number, through, change, replies, logged } => {
                self.update(node, (number, through), change, replies, logged)
            }
            Observation::Calls { call, request, reads_only, is_idempotent } => {
                self.count_call(node, &call, request, reads_only, is_idempotent)
            }
            Observation::Attempt { call, nonce } => {
                return self.attempt((node, life, nonce), &call).map(Response::Granted);
            }
        }
        .map(|()| Response::Done)
    }
}
