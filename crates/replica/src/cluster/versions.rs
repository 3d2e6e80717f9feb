//! Switching on a service's new behaviour, once every member's code has it.

use std::collections::BTreeMap;

use quorate_protocol::{
    NodeId, codec,
    probe::{self, Bug},
};

use super::{
    NAME, impossible,
    register::{Register, row},
};
use crate::{Context, Refusal, Services, View};

const MAX_BYTES: usize = 4096;

/// By service. One that is left out has version 1.
pub type Versions = BTreeMap<String, u32>;

pub(crate) fn supported_by(services: &Services) -> Versions {
    let versions = services.iter().map(|(name, service)| (name.to_owned(), service.version()));
    versions.filter(|it| it.1 > 1).collect()
}

pub(super) fn all_active(view: View<'_>) -> Versions {
    view.of(NAME).load([row::VERSIONS]).ok().flatten().unwrap_or_default()
}

pub(crate) fn active(view: View<'_>, service: &str) -> u32 {
    all_active(view).get(service).copied().unwrap_or(1)
}

/// A service and a version that is switched on, and that this code does not have.
pub(crate) fn unsupported(view: View<'_>, services: &Services) -> Option<(String, u32)> {
    let is_too_new = |(name, version): &(String, u32)| {
        services.get(name).is_none_or(|it| it.1.version() < *version)
    };
    all_active(view).into_iter().find(is_too_new)
}

pub(super) fn note(
    context: &mut Context<'_>,
    register: &mut Register,
    node: NodeId,
    supported: Versions,
) -> Result<(), Refusal> {
    if codec::size(&supported) > MAX_BYTES {
        return Err(impossible("these are too many services"));
    }
    register.supported.extend(context.members().get(node).map(|_| (node, supported)));
    raise(context, register);
    Ok(())
}

pub(super) fn raise(context: &mut Context<'_>, register: &Register) {
    let (members, before) = (context.members(), all_active(context.view()));
    let mut active = before.clone();
    for service in register.supported.values().flat_map(Versions::keys) {
        let of = |node| {
            register.supported.get(&node).and_then(|it| it.get(service)).copied().unwrap_or(1)
        };
        let mut asked = members.ids().collect::<Vec<_>>();
        asked.pop_if(|_| probe::is_planted(Bug::HastyVersion));
        let common = asked.into_iter().map(of).min().unwrap_or(1);
        if common > active.get(service).copied().unwrap_or(1) {
            active.insert(service.clone(), common);
        }
    }
    if active != before {
        context.save([row::VERSIONS], &active);
        // So that older code finds out when it opens the data, before it has written anything.
        *context.wants_checkpoint = true;
    }
}
