//! Clients' credentials, and the policy.

use std::time::Duration;

use quorate_crypto::PublicKey;
use quorate_protocol::{Timestamp, codec};

use super::{Alarm, Policy, changes::is_unused, code, impossible, proposals, register::Register};
use crate::{Context, Credential, Grant, Refusal, Rights, Role, View};

const MAX_CREDENTIALS: usize = 1024;
const MAX_NAME_BYTES: usize = 63;
const MAX_RIGHTS_BYTES: usize = 1024;
const LONGEST_MS: u64 = 100 * 366 * 24 * 3_600_000;
const SHORTEST_REFRESH_MS: u64 = 5000;

pub(super) fn clients(view: View<'_>) -> Vec<Credential> {
    let mut all = Credential::read_all(view.state);
    all.retain(|it| matches!(it.role, Role::Administrator | Role::Granted(_)));
    all.sort_by(|a, b| a.name.cmp(&b.name));
    all
}

/// Whether a credential can have this name.
pub fn check_name(name: &str) -> Result<(), Refusal> {
    let is_plain = |it: u8| it.is_ascii_alphanumeric() || b"-_.@".contains(&it);
    let is_sound = (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain);
    (is_sound && !name.starts_with("node-")).then_some(()).ok_or_else(|| {
        impossible(format!("a name is 1 to {MAX_NAME_BYTES} letters, digits and `-_.@`, and does not begin with `node-`"))
    })
}

fn expiry(credential: &Credential) -> Option<Timestamp> {
    if let Role::Granted(grant) = &credential.role { grant.expires } else { None }
}

/// Otherwise a day would come when nothing could be changed any more.
fn check_administrators(view: View<'_>, approvals: u8) -> Result<(), Refusal> {
    let lasting =
        clients(view).iter().filter(|it| it.role.administers() && expiry(it).is_none()).count();
    (lasting >= approvals.into()).then_some(()).ok_or_else(|| {
        impossible(format!(
            "a change takes {approvals} administrators, and there would be {lasting} that do not expire"
        ))
    })
}

pub(super) fn set_policy(context: &mut Context<'_>, policy: Policy) -> Result<(), Refusal> {
    let Policy { approvals, refresh_ms, removes_faulty } = policy;
    if approvals == 0
        || refresh_ms.is_some_and(|it| !(SHORTEST_REFRESH_MS..=LONGEST_MS).contains(&it))
    {
        return Err(impossible(
            "a change takes at least one approval, and shares last from 5s to 100 years",
        ));
    }
    check_administrators(context.view(), approvals)?;
    context.require_approval(|| {
        let refresh = refresh_ms.map_or("only when asked".into(), |it| format!("every {} s", it / 1000));
        let removal = if removes_faulty { "unasked" } else { "only when approved" };
        format!("take {approvals} approvals, refresh shares {refresh}, and remove faulty nodes {removal}")
    })?;
    proposals::close_policies(context);
    Register::edit(context, |_, register| {
        register.policy = policy;
        Ok(())
    })
}

fn store(context: &mut Context<'_>, credential: &Credential) {
    context.set_credential(credential.key, Some(credential));
    expiry(credential)
        .inspect(|at| context.wake_at(*at, codec::encode(&Alarm::Expire(credential.key))));
}

pub(super) fn grant(
    context: &mut Context<'_>,
    name: String,
    key: PublicKey,
    rights: Rights,
    lifetime_ms: Option<u64>,
) -> Result<(), Refusal> {
    check_name(&name)?;
    let others = clients(context.view());
    if others.iter().any(|it| it.name == name) {
        return Err(impossible(format!("there is a credential named {name}; revoke it first")));
    } else if !is_unused(context, &Register::read(context.view())?, key) {
        return Err(impossible("that key is in use, or is no key"));
    } else if others.len() >= MAX_CREDENTIALS || codec::size(&rights) > MAX_RIGHTS_BYTES {
        return Err(impossible(format!(
            "there can be {MAX_CREDENTIALS} credentials, each with {MAX_RIGHTS_BYTES} bytes of rights"
        )));
    }
    let expires = lifetime_ms.map(|it| context.time() + Duration::from_millis(it.min(LONGEST_MS)));
    let credential = Credential { key, name, role: Role::Granted(Grant { rights, expires }) };
    if credential.role.administers() {
        context.require_approval(|| {
            let span = lifetime_ms.map(|it| format!(" for {} s", it / 1000)).unwrap_or_default();
            format!("make {} an administrator{span}, with the key {key}", credential.name)
        })?;
    }
    store(context, &credential);
    Ok(())
}

pub(super) fn revoke(context: &mut Context<'_>, name: &str, after_ms: u64) -> Result<(), Refusal> {
    let found = clients(context.view()).into_iter().find(|it| it.name == name);
    let missing =
        || Refusal::new(code::NOT_FOUND, format!("there is no credential named \"{name:.63}\""));
    let Credential { key, name, role } = found.ok_or_else(missing)?;
    let (administers, at) =
        (role.administers(), context.time() + Duration::from_millis(after_ms.min(LONGEST_MS)));
    let Grant { rights, expires } = match role {
        Role::Granted(grant) => grant,
        _ => Grant { rights: Rights(vec![crate::Right::Administer]), expires: None },
    };
    let role = Role::Granted(Grant { rights, expires: Some(expires.map_or(at, |it| it.min(at))) });
    store(context, &Credential { key, name: name.clone(), role });
    check_administrators(context.view(), Register::read(context.view())?.policy.approvals)?;
    if administers {
        context.require_approval(|| {
            format!("revoke the administrator {name} after {} s", after_ms / 1000)
        })?;
    }
    expire(context, key);
    Ok(())
}

pub(super) fn expire(context: &mut Context<'_>, key: PublicKey) {
    let credential = Credential::read(context.view().state, &key);
    if credential.and_then(|it| expiry(&it)).is_some_and(|at| at <= context.time()) {
        context.set_credential(key, None);
    }
}
