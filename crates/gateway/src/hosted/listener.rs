//! A service's own port.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use quorate_hosting::Wire;
use quorate_wire::{Upstream, tcp::Tcp};
use tokio::{
    net::{TcpListener, TcpStream, UdpSocket},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{desk::Desk, offers::Offer};
use crate::server::{self, ACCEPT_PAUSE, Impatient};

/// A second gateway on one machine takes the port this soon after the first has gone.
const BIND_PAUSE: Duration = Duration::from_millis(100);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn run(desk: Arc<Desk>, offer: Offer) {
    let (wire, mut failures) = (desk.state().details.wire.clone(), 0_u32);
    let tls = offer.tls.as_deref().cloned().map(|mut config| {
        if matches!(wire, Wire::Http(_)) {
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        }
        TlsAcceptor::from(Arc::new(config))
    });
    loop {
        let Err(error) = match &wire {
            Wire::Tcp(tcp) if tcp.datagrams => take_datagrams(&desk, &offer).await,
            _ => take_connections(&desk, &offer, tls.as_ref()).await,
        };
        // The first may only have met the listener that this one replaces.
        failures = failures.saturating_add(1);
        if failures == 2 {
            let (name, address) = (&desk.name, offer.address);
            tracing::warn!(
                "cannot offer {name} on {address}: {error}. The gateway keeps trying; \
                 --offer {name}=ADDR chooses another address"
            );
        }
        sleep(BIND_PAUSE).await;
    }
}

type Ended = io::Result<std::convert::Infallible>;

fn announce(desk: &Desk, address: SocketAddr) {
    tracing::debug!("offering {} on {address}", desk.name);
    desk.state().address = Some(address);
}

async fn take_connections(desk: &Arc<Desk>, offer: &Offer, tls: Option<&TlsAcceptor>) -> Ended {
    let (listener, mut connections): (TcpListener, _) =
        (server::listen(offer.address)?, JoinSet::new());
    let _advertising = JoinSet::from_iter([desk.advertise(offer, listener.local_addr()?)]);
    announce(desk, listener.local_addr()?);
    let mut draining = desk.trunk.draining.subscribe();
    loop {
        let accepted = tokio::select! {
            _ = draining.wait_for(|is_draining| *is_draining) => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, caller)) if offer.admits(caller.ip()) => {
                if let Ok(place) = desk.trunk.connections.clone().try_acquire_owned() {
                    stream.local_addr().into_iter().for_each(|it| desk.note_reached_at(it));
                    let conversation = converse(desk.clone(), stream, tls.cloned());
                    connections.spawn(async move { (conversation.await, drop(place)) });
                }
            }
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => sleep(ACCEPT_PAUSE).await,
        }
    }
    // A client that is sent away must find the port closed, or it would not try the next gateway.
    drop((listener, draining));
    std::future::pending().await
}

async fn converse(desk: Arc<Desk>, stream: TcpStream, tls: Option<TlsAcceptor>) {
    drop(stream.set_nodelay(true));
    let (stream, protocol) = (Impatient::new(stream), desk.state().protocol.clone());
    let Some(tls) = tls else { return protocol.serve(Box::new(stream), desk).await };
    if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
        protocol.serve(Box::new(stream), desk).await;
    }
}

/// Each is ordered before the next is read, so they keep their order, and the kernel drops a flood.
async fn take_datagrams(desk: &Desk, offer: &Offer) -> Ended {
    let (socket, mut buffer) = (UdpSocket::bind(offer.address).await?, vec![0; 1 << 16]);
    announce(desk, socket.local_addr()?);
    loop {
        if let Ok((length, sender)) = socket.recv_from(&mut buffer).await
            && offer.admits(sender.ip())
            && let Err(failure) =
                desk.ask(Tcp::datagram(Bytes::copy_from_slice(&buffer[..length]))).await
        {
            tracing::debug!("a datagram for {} was lost: {failure}", desk.name);
        }
    }
}
