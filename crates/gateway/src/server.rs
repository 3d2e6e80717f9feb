//! Connections: how many there may be, and how long each may keep the gateway waiting.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::process::{Resource, getrlimit};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpListener, TcpSocket, TcpStream},
    task::JoinSet,
    time::{Sleep, sleep, timeout},
};

use tokio_rustls::TlsAcceptor;

use crate::{Shared, Tls, routes};

const MAX_CONNECTIONS: u64 = 2048;
/// Of the limit on open files, so many are left for the links to the nodes.
const SPARE_FILES: u64 = 64;
/// Connections past the limit wait here, in the kernel.
const BACKLOG: u32 = 1024;
/// Room for a prefix and a key of full length, each percent-encoded.
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// To send a request's head. It also closes idle connections.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// To take any of a response.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const LINGER: Duration = Duration::from_secs(5);
const GRACE: Duration = Duration::from_secs(2);
pub(crate) const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(crate) async fn serve(listener: TcpListener, shared: Arc<Shared>, shutdown: impl Future) {
    let router = routes::router(&shared);
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let most = files.saturating_sub(SPARE_FILES).clamp(1, MAX_CONNECTIONS) as usize;
    let mut connections = JoinSet::new();
    let mut shutdown = pin!(shutdown);
    loop {
        shared.metrics.count_connections(connections.len());
        tokio::select! {
            _ = &mut shutdown => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < most => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(greet(stream, router.clone(), shared.clone()));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("the gateway cannot accept a connection: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    shared.stopping.send_replace(true);
    let own = async { while connections.join_next().await.is_some() {} };
    drop(timeout(GRACE, async { tokio::join!(own, shared.hosted.drain()) }).await);
}

async fn greet(stream: TcpStream, router: Router, shared: Arc<Shared>) {
    drop(stream.set_nodelay(true));
    let Some(Tls(config)) = shared.options.tls.clone() else {
        return converse(stream, router, shared).await;
    };
    if let Ok(Ok(stream)) =
        timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)).await
    {
        converse(stream, router, shared).await;
    }
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    shared: Arc<Shared>,
) {
    let result = {
        let io = TokioIo::new(Impatient::new(&mut stream));
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                .max_buf_size(MAX_HEAD_BYTES)
                .title_case_headers(true)
                .serve_connection(io, TowerToHyperService::new(router))
        );
        tokio::select! {
            result = &mut connection => result,
            () = shared.stopped() => {
                connection.as_mut().graceful_shutdown();
                return drop(connection.await);
            }
        }
    };
    if let Err(error) = result {
        tracing::debug!("a connection to the gateway ended: {error}");
    }
    // Closing with input unread resets the connection, and a caller that is still sending a body
    // which was refused would lose the refusal.
    let discard = async {
        drop(stream.shutdown().await);
        drop(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await);
    };
    drop(timeout(LINGER, discard).await);
}

/// A stream whose writes fail once the peer has stopped reading for too long.
pub(crate) struct Impatient<S> {
    stream: S,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl<S> Impatient<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { stream, stalled: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Impatient<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Impatient<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        let stalled = self.stalled.get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT)));
        ready!(stalled.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncReadExt, time::Instant};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_is_served_and_one_that_stops_is_dropped() {
        let (mut near, mut far) = tokio::io::duplex(1);
        let mut stream = Impatient::new(&mut near);
        let started = Instant::now();
        let read_slowly = async {
            for _ in 0..4 {
                sleep(WRITE_TIMEOUT / 2).await;
                far.read_u8().await.unwrap();
            }
        };
        let (written, ()) = tokio::join!(stream.write_all(&[0; 9]), read_slowly);
        assert_eq!(written.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(started.elapsed(), 3 * WRITE_TIMEOUT);
    }
}
