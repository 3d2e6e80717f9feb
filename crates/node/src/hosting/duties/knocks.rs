//! Finding what is at the address of each node to which there is no link: nobody, a process that
//! says nothing, or no machine at all.

use std::{collections::BTreeMap, io::ErrorKind, time::Duration};

use futures_util::future::join_all;
use quorate_client::config::Address;
use quorate_protocol::NodeId;
use quorate_services::hosting::{
    manager::{Silence, Word},
    read,
};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::TcpStream,
    sync::watch,
    time::{sleep, timeout},
};

use super::Duties;

/// A process that is dying may accept connections for a moment.
const FIRST_KNOCK: Duration = Duration::from_millis(50);
const KNOCK_GAP: Duration = Duration::from_secs(1);
const KNOCK_PATIENCE: Duration = Duration::from_secs(2);

impl Duties {
    pub(in crate::hosting) async fn report_silences(
        &self,
        peers: &BTreeMap<NodeId, Address>,
        mut unlinked: watch::Receiver<Vec<NodeId>>,
    ) {
        let (me, mut before) = (self.me, Vec::new());
        let mut doors: Vec<_> =
            peers.iter().map(|(peer, address)| (*peer, address, None)).collect();
        loop {
            sleep(FIRST_KNOCK).await;
            let silent = unlinked.borrow_and_update().clone();
            let knocks = doors.iter_mut().map(async |(peer, address, held)| {
                held.take_if(|_| !silent.contains(peer));
                let mut links = unlinked.clone();
                tokio::select! {
                    biased;
                    // What a knock finds is outdated by a link, even one that breaks again.
                    _ = links.wait_for(|silent| !silent.contains(peer)) => None,
                    found = knock(address, held) => Some((*peer, found)),
                }
            });
            let mut found: Vec<_> = join_all(knocks).await.into_iter().flatten().collect();
            // One that is just starting accepts too.
            let earlier = std::mem::replace(&mut before, found.clone());
            found.retain(|it| it.1 != Silence::Accepts || earlier.contains(it));
            let recorded = self
                .look(move |view| read::nodes(view).remove(&me).unwrap_or_default().silences)
                .await;
            let is_told = recorded == found || self.tell(Word::Silences(found)).await;
            let pause = if silent.is_empty() && is_told { Duration::MAX } else { KNOCK_GAP };
            drop(timeout(pause, unlinked.changed()).await);
        }
    }
}

/// A frozen process's queue of connections fills, and its port then seems dead. So one connection
/// is `held`, on which the machine goes on answering keep-alives.
async fn knock(address: &Address, held: &mut Option<TcpStream>) -> Silence {
    let is_quiet =
        |it: &TcpStream| it.try_read(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
    if held.as_ref().is_some_and(is_quiet) {
        return Silence::Accepts;
    }
    *held = None;
    match timeout(KNOCK_PATIENCE, TcpStream::connect(address.as_str())).await {
        Ok(Ok(stream)) => {
            let often =
                TcpKeepalive::new().with_time(KNOCK_GAP).with_interval(KNOCK_GAP).with_retries(3);
            *held = SockRef::from(&stream).set_tcp_keepalive(&often).is_ok().then_some(stream);
            Silence::Accepts
        }
        Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => Silence::Refuses,
        _ => Silence::Unreachable,
    }
}
