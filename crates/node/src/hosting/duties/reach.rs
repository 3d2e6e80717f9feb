//! One HTTP request to a server outside the cluster, of which only the status is read.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Request, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use quorate_client::config::Address;
use quorate_hosting::Url;
use quorate_wire::Stream;
use rustls::{
    ClientConfig, RootCertStore,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

/// Where Debian, Red Hat and Alpine keep the roots that the system trusts.
const BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

static TLS: LazyLock<Result<Arc<ClientConfig>, String>> = LazyLock::new(|| {
    let chosen = std::env::var("SSL_CERT_FILE").ok();
    let bundle = chosen
        .iter()
        .map(String::as_str)
        .chain(BUNDLES)
        .find_map(|it| CertificateDer::pem_file_iter(it).ok());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        bundle.ok_or("there are no trusted roots; set SSL_CERT_FILE")?.flatten(),
    );
    let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
});

pub(super) async fn connect(address: &Address) -> Result<TcpStream, String> {
    TcpStream::connect(address.as_str()).await.map_err(|error| error.to_string())
}

/// A GET, or a POST of JSON.
pub(super) async fn send(url: &Url, json: Option<String>) -> Result<u16, String> {
    let stream = connect(&url.address).await?;
    let stream: Box<dyn Stream> = if url.is_secure {
        let name = ServerName::try_from(url.address.host().trim_matches(['[', ']']).to_owned());
        let handshake =
            TlsConnector::from(TLS.clone()?).connect(name.map_err(|it| it.to_string())?, stream);
        Box::new(handshake.await.map_err(|error| error.to_string())?)
    } else {
        Box::new(stream)
    };
    let request = match json {
        Some(_) => Request::post(&url.path).header(header::CONTENT_TYPE, "application/json"),
        None => Request::get(&url.path),
    };
    let request =
        request.header(header::HOST, &url.authority).header(header::USER_AGENT, "quorate");
    let request = request
        .body(Full::new(Bytes::from(json.unwrap_or_default())))
        .map_err(|it| it.to_string())?;
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(stream)).await.map_err(|it| it.to_string())?;
    // If the connection fails, so does the request.
    let driving = async { (connection.await, std::future::pending::<()>().await) };
    tokio::select! {
        response = sender.send_request(request) => response.map(|it| it.status().as_u16()).map_err(|it| it.to_string()),
        _ = driving => Err("the connection has ended".into()),
    }
}
