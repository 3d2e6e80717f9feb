//! The ports at which a copy calls other services.

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::{Duration, Instant},
};

use quorate_hosting::CallLine;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{
    net::TcpListener,
    task::{JoinSet, yield_now},
    time::sleep,
};

/// From one copy to one callee.
const MAX_CONNECTIONS: usize = 128;
const ACCEPT_PAUSE: Duration = Duration::from_millis(25);
/// A copy that never stops sending must not hold up its reply for ever.
const MAX_HEARING: Duration = Duration::from_secs(1);

/// A copy's ports and connections, for as long as they are served.
#[derive(Clone, Debug, Default)]
pub(super) struct Sockets(Arc<Mutex<Vec<Weak<OwnedFd>>>>);

impl Sockets {
    fn lock(&self) -> MutexGuard<'_, Vec<Weak<OwnedFd>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn watch(&self, socket: &impl AsFd) -> io::Result<Arc<OwnedFd>> {
        let (watched, mut all) = (Arc::new(socket.as_fd().try_clone_to_owned()?), self.lock());
        all.retain(|it| it.strong_count() > 0);
        all.push(Arc::downgrade(&watched));
        Ok(watched)
    }

    /// The system is asked, since the runtime may not have heard yet.
    fn have_unread(&self) -> bool {
        let open: Vec<_> = self.lock().iter().filter_map(Weak::upgrade).collect();
        let mut polled: Vec<_> = open.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
        poll(&mut polled, Some(&Timespec::default())) != Ok(0)
    }

    /// Fronts run on the caller's thread, and pass a call on in the turn in which they read its end.
    pub(super) async fn heard(&self) {
        let began = Instant::now();
        yield_now().await;
        while self.have_unread() && began.elapsed() < MAX_HEARING {
            yield_now().await;
        }
    }
}

pub(super) fn take_calls(
    listener: TcpListener,
    line: Arc<CallLine>,
    sockets: Sockets,
) -> impl Future<Output = ()> {
    let watched = sockets.watch(&listener);
    async move {
        let (_watched, mut connections) = (watched, JoinSet::new());
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => {
                        drop(stream.set_nodelay(true));
                        let (watched, serving) = (sockets.watch(&stream), line.clone().serve(Box::new(stream)));
                        connections.spawn(async move { (serving.await, drop(watched)) });
                    }
                    Err(_) => sleep(ACCEPT_PAUSE).await,
                },
            }
        }
    }
}
