//! The cluster's own affairs, as a service on the log: its members, their key shares, and who may call.
//!
//! Members hold for one *generation*. Every change of nodes, faults or keys is a `round` in which the
//! old members reshare all threshold keys to the new ones. When enough of those have their shares,
//! the log ends, and a *founding block* names them. The old members' checkpoint of that block is
//! where the new ones begin, and is the proof by which anyone can follow: see `lineage`.
//!
//! | Part | Module |
//! | --- | --- |
//! | what is asked, and what is kept | `request`, `register` |
//! | which changes are possible, and when they begin | `changes` |
//! | the steps of a resharing, and its end | `round`, `takeover` |
//! | what is dealt, and how it is checked | `dealing` |
//! | a node's secrets | `keyring` |
//! | credentials, and changes that take several administrators | `access`, `proposals` |
//! | switching on new behaviour | `versions` |

mod access;
mod changes;
pub(crate) mod dealing;
pub(crate) mod keyring;
mod lineage;
pub(crate) mod proposals;
pub(crate) mod register;
mod request;
pub(crate) mod round;
pub(crate) mod takeover;
pub(crate) mod versions;

pub use access::check_name;
pub use dealing::{Gift, KeyName};
pub use keyring::{Keyring, Salts, Shares, Vault};
pub use lineage::{Lineage, MAX_SUCCESSIONS, Roll, Succession};
pub use proposals::Proposal;
use quorate_crypto::PublicKey;
pub use quorate_crypto::rsa::MAX_RESHARED_HOLDERS as MAX_MEMBERS;
use quorate_protocol::{Members, codec};
use register::Register;
pub use register::{Invitation, Policy, Suspicion};
pub use request::{Change, Overview, Progress, Request, Response, Word};
use serde::{Deserialize, Serialize};
pub(crate) use takeover::take_over;
pub use versions::Versions;

use crate::{Context, Refusal, Reply, Right, Rights, Role, Service, View};

pub const NAME: &str = "cluster";

/// The codes of its refusals.
pub mod code {
    pub const NOT_FOUND: &str = "not-found";
    pub const IMPOSSIBLE: &str = "impossible";
    pub const BUSY: &str = "busy";
}

fn impossible(why: impl ToString) -> Refusal {
    Refusal::new(code::IMPOSSIBLE, why.to_string())
}

#[derive(Debug, Serialize, Deserialize)]
enum Alarm {
    Review,
    Expire(PublicKey),
}

#[derive(Clone, Copy, Debug)]
pub struct Cluster;

impl Service for Cluster {
    const NAME: &'static str = NAME;
    const HEARS_NODES: bool = true;

    type Request = Request;
    type Response = Response;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Request,
    ) -> Result<Reply<Response>, Refusal> {
        let (role, done) = (context.caller.credential.map(|it| &it.role), |()| Response::Done);
        Ok(Reply::now(match (request, role) {
            (Request::Tell(word), Some(&Role::Node(node))) => {
                Register::edit(context, |context, it| it.hear(context, node, word)).map(done)?
            }
            (Request::Join { key, credential }, Some(&Role::Invited(node))) => {
                Register::edit(context, |context, it| it.join(context, node, key, credential))?;
                Response::Joined(node)
            }
            (Request::Tell(_) | Request::Join { .. } | Request::Approve(_), _)
            | (_, Some(Role::Node(_) | Role::Invited(_))) => {
                return Err(Refusal::new(Refusal::FORBIDDEN, "this credential is not for that"));
            }
            (Request::Overview, _) => Response::Overview(Box::new(Overview::read(context)?)),
            (Request::Change(change), _) => {
                Register::edit(context, |context, it| it.ask(context, change))
                    .map(Response::Begun)?
            }
            (Request::Cancel, _) => {
                Register::edit(context, |context, it| it.cancel(context)).map(done)?
            }
            (Request::Install(gift), _) => {
                Register::edit(context, |context, it| it.install(context, &gift)).map(done)?
            }
            (Request::SetPolicy(policy), _) => access::set_policy(context, policy).map(done)?,
            (Request::Credentials, _) => Response::Credentials(access::clients(context.view())),
            (Request::Grant { name, key, rights, lifetime_ms }, _) => {
                access::grant(context, name, key, rights, lifetime_ms).map(done)?
            }
            (Request::Revoke { name, after_ms }, _) => {
                access::revoke(context, &name, after_ms).map(done)?
            }
            (Request::Proposals, _) => Response::Proposals(proposals::list(context)),
            (Request::ProposedChange(number), _) => {
                Response::Change(proposals::change(context, number))
            }
            (Request::Withdraw(number), _) => proposals::withdraw(context, number).map(done)?,
            (Request::Checkpoint, _) => {
                *context.wants_checkpoint = true;
                Response::Position(context.position())
            }
        }))
    }

    fn wake(&self, context: &mut Context<'_>, token: &[u8]) -> Result<(), Refusal> {
        if let Alarm::Expire(key) = codec::decode(token).map_err(impossible)? {
            access::expire(context, key);
        }
        Register::edit(context, |_, _| Ok(()))
    }

    fn succeed(&self, context: &mut Context<'_>, _: &Members) -> Result<(), Refusal> {
        versions::raise(context, &Register::read(context.view())?);
        Register::edit(context, |_, _| Ok(()))
    }

    fn permits(&self, rights: &Rights, _: View<'_>, request: &Request) -> bool {
        matches!(request, Request::Join { .. })
            || matches!(request, Request::Overview) && rights.allow(&Right::Observe)
    }

    fn may_hear(&self, _: &Rights, _: View<'_>, _: &[u8]) -> bool {
        false
    }
}
