//! A TCP connection to a copy, with as little left to timing as can be.

use std::{
    io::{self, IoSlice, Read},
    net::SocketAddr,
    os::fd::AsFd,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::Broken;

/// Writes never fail. A server may reply and close before it has read all of a request, and whether
/// a write notices is a race. What is read afterwards is the same at every copy.
#[derive(Debug)]
pub(crate) struct Socket(TcpStream);

impl Socket {
    pub(crate) async fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        // The system may give a connection to a free local port that same port as its own.
        if stream.local_addr()? == address {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        stream.set_nodelay(true)?;
        Ok(Self(stream))
    }

    /// Whether nothing has arrived, not even the server's close.
    pub(crate) fn is_quiet(&self) -> bool {
        poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
    }

    /// Throws away what has arrived, and says whether the server's close came after it.
    pub(crate) fn has_ended(&self) -> io::Result<bool> {
        // The system is asked, since the runtime may not have heard yet.
        let stream = std::net::TcpStream::from(self.0.as_fd().try_clone_to_owned()?);
        // A server that never stops talking must not hold this thread.
        let mut arrived = stream.take(16 << 20);
        Ok(match io::copy(&mut arrived, &mut io::sink()) {
            Ok(_) => arrived.limit() > 0,
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
        })
    }
}

/// Finds whether a server that has dropped a connection lives on. One that is exiting may listen
/// for a little longer, so a single attempt would not show it.
pub(crate) async fn survives(address: SocketAddr) -> Result<(), Broken> {
    for pause in [0, 10, 40, 150] {
        tokio::time::sleep(Duration::from_millis(pause)).await;
        Socket::connect(address).await.map_err(|error| {
            Broken::Failed(format!("the server stopped during a request: {error}"))
        })?;
    }
    Ok(())
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = ready!(Pin::new(&mut self.0).poll_read(context, buffer));
        // A server that writes a reply in two parts, with Nagle's algorithm on, holds the second
        // until the first is acknowledged. Linux would put that off for 40 ms.
        #[cfg(target_os = "linux")]
        let _ = self.0.set_quickack(true);
        Poll::Ready(outcome)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(Pin::new(&mut self.0).poll_write(context, bytes));
        Poll::Ready(outcome.or(Ok(bytes.len())))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(Pin::new(&mut self.0).poll_write_vectored(context, slices));
        Poll::Ready(outcome.or_else(|_| Ok(slices.iter().map(|slice| slice.len()).sum())))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
