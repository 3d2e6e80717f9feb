//! What a credential with only some rights may ask: to use its services, and to look on.

use quorate_replica::{Right, Rights, View};

use super::{
    Request, Submission,
    manager::{EVENTS_TOPIC, Order},
    read,
};

pub fn may_use(rights: &Rights, view: View<'_>, service: u64) -> bool {
    read::card(view, service).is_some_and(|card| rights.allow(&Right::Service(card.spec.name)))
}

pub(super) fn permit(rights: &Rights, view: View<'_>, request: &Request) -> bool {
    let uses_any = rights.0.iter().any(|it| matches!(it, Right::Service(_)));
    match request {
        Request::Submit(Submission { service, .. })
        | Request::Rouse { service }
        | Request::Advertise { service, .. } => may_use(rights, view, *service),
        // An upload's name is random, and is told only to those whom it is for.
        Request::Put { .. } | Request::Fetch { .. } => uses_any,
        Request::List => uses_any || rights.allow(&Right::Observe),
        Request::Manage(Order::Events { .. }) => rights.allow(&Right::Observe),
        _ => false,
    }
}

pub(super) fn may_hear(rights: &Rights, topic: &[u8]) -> bool {
    let name = str::from_utf8(topic).ok().filter(|_| topic != AsRef::<[u8]>::as_ref(EVENTS_TOPIC));
    rights.allow(&Right::Observe)
        || name.is_some_and(|name| rights.allow(&Right::Service(name.into())))
}
