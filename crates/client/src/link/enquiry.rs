//! Asking whoever is at an address who the cluster's members are now.
//!
//! After a change, a node's key may not be the one in an old file, and the asker's own key may no
//! longer be known. So neither end proves who it is: the asker uses a key that follows from the
//! cluster's identity, and the node sends its lineage, which proves itself, and hangs up.

use std::time::Duration;

use quorate_crypto::{Digest, Entropy, SecretKey};
use quorate_protocol::Address;
use quorate_replica::{cluster::Succession, wire::ToClient};

use super::{Dialler, Event, HANDSHAKE_TIMEOUT, pump, tls};

/// Enough for thousands of changes.
const MAX_MESSAGES: usize = 16;

/// Anyone who has one of the cluster's files can work it out.
pub fn enquirer(cluster: Digest) -> SecretKey {
    SecretKey::generate(&mut Entropy::from_seed(Digest::of("quorate/1 enquirer", &cluster.0).0))
}

/// Reports lineages and nothing else, since it is not known who sends them.
pub(super) async fn hear(
    cluster: Digest,
    address: Address,
    mut report: impl FnMut(Event<ToClient>),
) {
    let tls = tls::connector(&enquirer(cluster), None);
    let Ok(stream) = (Dialler { tls, address, cluster, max_skew: Duration::MAX }).dial().await
    else {
        return;
    };
    let (mut _sender, mut heard) = (None, 0);
    let hearing = pump(stream, |event| match event {
        Event::Up(sender) => _sender = Some(sender),
        Event::Message(ToClient::Lineage(_), _) if heard < MAX_MESSAGES => {
            heard += 1;
            report(event);
        }
        _ => {}
    });
    drop(tokio::time::timeout(HANDSHAKE_TIMEOUT, hearing).await);
}

/// What is said there, unchecked.
pub async fn enquire(cluster: Digest, address: Address) -> Vec<Succession> {
    let mut all = Vec::new();
    let collect = |event| {
        if let Event::Message(ToClient::Lineage(successions), _) = event {
            all.extend(successions);
        }
    };
    hear(cluster, address, collect).await;
    all
}
