//! The certificate with which a port answers.

use std::{path::Path, sync::Arc};

use quorate_client::{ConfigError, files};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

/// A chain of certificates, and its key.
#[derive(Clone, Debug)]
pub struct Tls(pub(crate) Arc<ServerConfig>);

impl Tls {
    /// From PEM files, which may be the same one.
    pub fn read(chain: &Path, key: &Path) -> Result<Self, ConfigError> {
        let text = files::read_text(chain)?;
        let certificates: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(tidy(&text).as_bytes()).collect();
        let certificates = certificates.ok().filter(|all| !all.is_empty());
        let certificates =
            certificates.ok_or_else(|| ConfigError::new(chain, "it holds no PEM certificate"))?;
        let secret = PrivateKeyDer::from_pem_slice(tidy(&files::read_text(key)?).as_bytes())
            .map_err(|_| ConfigError::new(key, "it holds no unencrypted PEM private key"))?;
        let config = ServerConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|error| {
            ConfigError::new(key, format!("it does not go with {}: {error}", chain.display()))
        })?;
        Ok(Self(Arc::new(config)))
    }
}

/// Without the indentation and trailing spaces that pasting adds.
fn tidy(pem: &str) -> String {
    pem.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}
