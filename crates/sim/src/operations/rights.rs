//! A tenant who may write under one prefix, for a time, and who tries for more all along.

use std::{cell::Cell, rc::Rc, time::Duration};

use fastrand::Rng;
use quorate_crypto::PublicKey;
use quorate_protocol::Instant;
use quorate_replica::{
    Refusal, Replica, Right, Rights,
    cluster::{Cluster, Request, Response},
};
use quorate_services::store::{self, Condition, Operation, Store, Transaction};

use crate::{
    checker::{Checker, Verdict},
    line::{Ending, FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
};

const PREFIX: &str = "tenant/";
const GAP: Duration = Duration::from_millis(120);
/// A node says nothing to a key that it does not know.
const PATIENCE: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Tenancy {
    #[default]
    Granting,
    Granted,
    /// The tenant has been served, and refused.
    Used,
    Revoking,
    Revoked,
    /// The tenant has tried again since.
    Over,
}

pub(super) struct Landlord {
    line: Line,
    key: PublicKey,
    tenancy: Rc<Cell<Tenancy>>,
    revoke_at: Instant,
    after_ms: u64,
    /// None while it has a call open.
    call_at: Option<Instant>,
}

impl Landlord {
    pub(super) fn new(line: Line, tenant: &Tenant, revoke_at: Instant, after_ms: u64) -> Self {
        let (key, tenancy) = (tenant.line.key(), tenant.tenancy.clone());
        Self { line, key, tenancy, revoke_at, after_ms, call_at: Some(Instant::default()) }
    }

    fn next(&self, now: Instant) -> Option<Request> {
        // A restored cluster may still have the last tenant.
        let (name, key) = (format!("{:.16}", self.key.to_string()), self.key);
        match self.tenancy.get() {
            Tenancy::Granting => {
                let rights = Rights(vec![Right::Write(PREFIX.into())]);
                Some(Request::Grant { name, key, rights, lifetime_ms: None })
            }
            Tenancy::Used if self.revoke_at <= now => {
                self.tenancy.set(Tenancy::Revoking);
                Some(Request::Revoke { name, after_ms: self.after_ms })
            }
            Tenancy::Revoking => Some(Request::Credentials),
            _ => None,
        }
    }
}

impl Guest for Landlord {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let now = scene.now;
        if self.call_at.is_some_and(|at| at <= now.instant)
            && let Some(request) = self.next(now.instant)
        {
            self.line.ask::<Cluster>(now, &request, FOR_EVER, Purpose::Other);
            self.call_at = None;
        }
        for (_, ending) in self.line.advance::<Cluster>(now, scene.checker)? {
            self.call_at = Some(now.instant + GAP);
            match ending {
                Some(Ok(Response::Done)) => self.tenancy.update(|it| it.max(Tenancy::Granted)),
                Some(Ok(Response::Credentials(all))) if all.iter().any(|it| it.key == self.key) => {
                }
                Some(Ok(Response::Credentials(_))) => self.tenancy.set(Tenancy::Revoked),
                other => return Err(format!("the landlord's call ended as {other:?}")),
            }
        }
        Ok(self.line.next_turn(now.instant + GAP))
    }

    fn unfinished(&self, _: &Checker) -> Option<String> {
        let tenancy = self.tenancy.get();
        (tenancy < Tenancy::Over).then(|| format!("the tenancy is still {tenancy:?}"))
    }
}

pub(super) struct Tenant {
    line: Line,
    rng: Rng,
    tenancy: Rc<Cell<Tenancy>>,
    /// Whether its rights cover the open call, and how things stood when that began.
    open: Option<(bool, Tenancy)>,
    call_at: Instant,
    was_served: bool,
    was_refused: bool,
}

impl Tenant {
    pub(super) fn new(line: Line, rng: Rng) -> Self {
        let (tenancy, open, call_at, was_served, was_refused) = Default::default();
        Self { line, rng, tenancy, open, call_at, was_served, was_refused }
    }

    fn trespass(&mut self) -> store::Request {
        let own = Transaction::new().then(Operation::add(format!("{PREFIX}count"), 1));
        match self.rng.u32(..4) {
            0 => Operation::get("tenant").into(),
            1 => Operation::put("landlord/deeds", "mine").into(),
            2 => store::Request::Transact(own.when(Condition::absent("landlord/deeds"))),
            _ => store::Request::Transact(own.otherwise(Operation::delete("landlord/deeds"))),
        }
    }

    fn judge(&mut self, ending: Ending<store::Response>, checker: &mut Checker) -> Verdict {
        let (is_covered, begun) = self.open.take().expect("a call was open");
        let is_in_force = Tenancy::Granted <= begun && self.tenancy.get() < Tenancy::Revoking;
        match ending {
            Some(Ok(_)) if is_covered && begun < Tenancy::Revoked => self.was_served = true,
            Some(Err(it)) if it.code() == Refusal::FORBIDDEN && !(is_covered && is_in_force) => {
                checker.counts.calls_forbidden += 1;
                self.was_refused = true;
            }
            None => {}
            other => {
                let side = if is_covered { "within" } else { "beyond" };
                return Err(format!("{begun:?}, a call {side} the rights ended as {other:?}"));
            }
        }
        if begun == Tenancy::Revoked {
            self.tenancy.set(Tenancy::Over);
        } else if self.was_served && self.was_refused && begun == Tenancy::Granted {
            self.tenancy.set(Tenancy::Used);
        }
        Ok(())
    }
}

impl Guest for Tenant {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let (now, tenancy) = (scene.now, self.tenancy.get());
        if self.open.is_none() && self.call_at <= now.instant && tenancy < Tenancy::Over {
            let is_covered = tenancy == Tenancy::Revoked || self.rng.bool();
            let own = Operation::add(format!("{PREFIX}count"), 1).into();
            let request = if is_covered { own } else { self.trespass() };
            self.line.ask::<Store>(now, &request, PATIENCE, Purpose::Other);
            self.open = Some((is_covered, tenancy));
        }
        for (_, ending) in self.line.advance::<Store>(now, scene.checker)? {
            self.call_at = now.instant + GAP;
            self.judge(ending, scene.checker)?;
        }
        Ok(self.line.next_turn(now.instant + GAP))
    }
}
