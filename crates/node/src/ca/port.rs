//! The authority's port: HTTPS for ACME, and plain HTTP for what certificates point at, told apart by
//! a connection's first byte. Anyone may connect, so everything that a connection costs is bounded.

use std::{collections::VecDeque, convert::Infallible, pin::pin, sync::Arc, time::Duration};

use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use quorate_ca::{Certified, acme::Kind, front::Storefront};
use quorate_pki::Serial;
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivatePkcs8KeyDer},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Mutex,
    task::AbortHandle,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{Desk, acme, clock, public, responses};

/// One more drops the oldest, so that idle connections cannot keep a real one out.
const MAX_CONNECTIONS: usize = 512;
const MAX_HEAD_BYTES: usize = 16 * 1024;
/// For a handshake, which may have to wait for the port's certificate.
const OPENING: Duration = Duration::from_secs(15);
/// To send a request's head. It also closes idle connections.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection is asked to close after the first, and dropped after the second too.
const LIFETIME: Duration = Duration::from_secs(300);
const GRACE: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The first byte of every TLS handshake.
const TLS_HANDSHAKE: u8 = 0x16;

struct Port {
    desk: Arc<Desk>,
    /// For the certificate with this serial number.
    tls: Mutex<Option<(Serial, TlsAcceptor)>>,
}

pub(super) async fn serve(desk: Arc<Desk>, socket: TcpListener) {
    let (port, mut open) =
        (Arc::new(Port { desk, tls: Mutex::new(None) }), VecDeque::<AbortHandle>::new());
    loop {
        let Ok((stream, _)) = socket.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() == MAX_CONNECTIONS {
            open.pop_front().inspect(AbortHandle::abort);
        }
        open.push_back(tokio::spawn(port.clone().greet(stream)).abort_handle());
    }
}

impl Port {
    async fn greet(self: Arc<Self>, stream: TcpStream) -> Option<()> {
        drop(stream.set_nodelay(true));
        let mut first = [0];
        timeout(OPENING, stream.peek(&mut first)).await.ok()?.ok()?;
        if first == [TLS_HANDSHAKE] {
            let handshake = async { self.acceptor().await?.accept(stream).await.ok() };
            self.converse(timeout(OPENING, handshake).await.ok()??, true).await;
        } else {
            self.converse(stream, false).await;
        }
        Some(())
    }

    /// Waits until the port has a certificate that has not expired.
    async fn acceptor(&self) -> Option<TlsAcceptor> {
        let current = |front: &Option<Arc<Storefront>>| {
            let (front, now) = (front.as_ref()?, clock());
            Some((
                front.certificate.clone().filter(|own| now < own.record.not_after)?,
                front.retired_keys,
            ))
        };
        let mut storefront = self.desk.storefront.subscribe();
        let (certified, retired) =
            current(&*storefront.wait_for(|front| current(front).is_some()).await.ok()?)?;
        let mut tls = self.tls.lock().await;
        if tls.as_ref().is_none_or(|(serial, _)| *serial != certified.record.serial) {
            let made = self.configure(&certified, retired);
            let made = made.inspect_err(|error| {
                tracing::warn!("the ACME port cannot use its certificate: {error}")
            });
            *tls = Some((certified.record.serial, made.ok()?));
        }
        tls.as_ref().map(|(_, acceptor)| acceptor.clone())
    }

    fn configure(
        &self,
        certified: &Certified,
        retired_keys: usize,
    ) -> Result<TlsAcceptor, rustls::Error> {
        let chain = certified.chain.iter().map(|der| CertificateDer::from(der.to_vec())).collect();
        let key = PrivatePkcs8KeyDer::from(
            self.desk.port_keys.borrow().port_key(retired_keys).pkcs8().to_vec(),
        );
        let mut config =
            ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(chain, key.into())?;
        config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(Arc::new(config).into())
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, is_secure: bool) {
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(self.route(request, is_secure).await)
        });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                .max_buf_size(MAX_HEAD_BYTES)
                .title_case_headers(true)
                .serve_connection(TokioIo::new(stream), service)
        );
        if timeout(LIFETIME, connection.as_mut()).await.is_err() {
            connection.as_mut().graceful_shutdown();
            drop(timeout(GRACE, connection).await);
        }
    }

    async fn route(&self, request: Request<Incoming>, is_secure: bool) -> responses::Response {
        let path = request.uri().path();
        if !path.starts_with("/acme/") {
            public::serve(&self.desk, request).await.unwrap_or_else(responses::reply)
        } else if is_secure {
            acme::serve(&self.desk, request).await
        } else {
            responses::reply(
                Kind::Malformed.problem("ACME is served over https, on this same port").into(),
            )
        }
    }
}
