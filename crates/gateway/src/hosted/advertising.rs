//! Where object references say that a service is. Only CORBA has such references.

use std::{net::SocketAddr, sync::Arc};

use quorate_client::Error;
use quorate_hosting::{Wire, parcels::Log};
use quorate_services::hosting::Request;
use quorate_wire::iiop::Group;
use tokio::time::sleep;

use super::{
    RETRY_PAUSE,
    desk::{Desk, State},
    lock,
    offers::Offer,
};

const MAX_ALIASES: usize = 16;

/// What this gateway's clients call it.
#[derive(Debug, Default)]
pub(super) struct Names {
    own: Option<String>,
    /// The addresses at which they have reached it.
    aliases: Vec<SocketAddr>,
    /// The log has yet to answer.
    pub(super) is_pending: bool,
}

impl Desk {
    /// Brings this service's part of the gateway's directory up to date.
    pub(super) fn update_directory(&self, state: &State) {
        if let Wire::Iiop(_) = state.details.wire {
            let (gateways, names) = (&state.card.gateways, &state.names);
            let mut group = Group::new(gateways.version, &gateways.addresses, names.own.as_deref());
            group.aliases = names.aliases.iter().map(SocketAddr::to_string).collect();
            Arc::make_mut(&mut lock(&self.trunk.directory)).groups.insert(self.name.clone(), group);
        }
    }

    pub(super) fn note_reached_at(&self, address: SocketAddr) {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        let state = &mut *self.state();
        if state.names.aliases.len() < MAX_ALIASES && !state.names.aliases.contains(&address) {
            state.names.aliases.push(address);
            self.update_directory(state);
        }
    }

    /// Takes the name at once, and then tells the other gateways of it.
    pub(super) fn advertise(
        self: &Arc<Self>,
        offer: &Offer,
        bound: SocketAddr,
    ) -> impl Future<Output = ()> + use<> {
        let (desk, address, state) = (self.clone(), offer.advertised(bound), &mut *self.state());
        // A reference cannot say that one of its addresses needs TLS.
        let is_listed = matches!(state.details.wire, Wire::Iiop(_)) && offer.tls.is_none();
        let is_pending = is_listed && !state.card.gateways.addresses.contains(&address);
        (state.names.own, state.names.is_pending) = (Some(address.clone()), is_pending);
        self.update_directory(state);
        let request = Request::Advertise { service: state.card.id, address, is_offered: true };
        async move {
            while desk.state().names.is_pending {
                match Log::call(&desk.trunk.client, &request).await {
                    Ok(_) => break,
                    Err(Error::Refused(why)) => {
                        tracing::warn!(
                            "references to {} will not list this gateway: {why}",
                            desk.name
                        );
                        break;
                    }
                    Err(_) => sleep(RETRY_PAUSE).await,
                }
            }
            desk.state().names.is_pending = false;
        }
    }
}
