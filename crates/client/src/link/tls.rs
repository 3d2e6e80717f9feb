//! TLS 1.3 between pinned Ed25519 keys, sent as raw public keys (RFC 7250).
//!
//! There are no certificates, so nothing expires and no stranger's X.509 is ever parsed. TLS signs
//! messages longer than 64 bytes and the protocol signs 32-byte digests, so one key can serve both.

use std::{fmt, sync::Arc};

use quorate_crypto::{PublicKey, SecretKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{aws_lc_rs, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

use super::Stream;

/// The version of everything said over a link, negotiated by ALPN.
const PROTOCOL: &[u8] = b"quorate/1";

/// The DER that precedes an Ed25519 key's 32 bytes (RFC 8410, sections 4 and 7).
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_KEY_PREFIX: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(super) fn acceptor(
    key: &SecretKey,
    admits: impl Fn(&PublicKey) -> bool + Send + Sync + 'static,
) -> TlsAcceptor {
    let mut config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3")
        .with_client_cert_verifier(Arc::new(Pinned(Box::new(admits))))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity(key))));
    config.alpn_protocols = vec![PROTOCOL.to_vec()];
    // A resumed session would skip the check of who is admitted now.
    config.send_tls13_tickets = 0;
    TlsAcceptor::from(Arc::new(config))
}

/// With no key pinned, nothing that is heard may be believed.
pub(super) fn connector(key: &SecretKey, pinned: Option<PublicKey>) -> TlsConnector {
    let mut config = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned(Box::new(move |key| {
            pinned.is_none_or(|it| it == *key)
        }))))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity(key))));
    config.alpn_protocols = vec![PROTOCOL.to_vec()];
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    TlsConnector::from(Arc::new(config))
}

/// The library wants a name. It is neither sent nor checked, since the key is pinned.
pub(super) fn server_name() -> ServerName<'static> {
    ServerName::try_from("quorate").expect("a valid name")
}

/// The key that the other end proved, if it also agreed on the protocol.
pub(super) fn peer_key(stream: &Stream) -> Option<PublicKey> {
    let (_, connection) = stream.get_ref();
    connection.alpn_protocol().filter(|protocol| *protocol == PROTOCOL)?;
    parse_key(connection.peer_certificates()?.first()?)
}

fn parse_key(der: &[u8]) -> Option<PublicKey> {
    der.strip_prefix(PUBLIC_KEY_PREFIX)?.try_into().ok().map(PublicKey)
}

fn identity(key: &SecretKey) -> Arc<CertifiedKey> {
    let private = Zeroizing::new([PRIVATE_KEY_PREFIX, key.reveal().as_ref()].concat());
    let signer = aws_lc_rs::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&private[..]))
        .expect("any 32 bytes are an Ed25519 key");
    Arc::new(CertifiedKey::new(vec![[PUBLIC_KEY_PREFIX, &key.public().0].concat().into()], signer))
}

struct Pinned(Box<dyn Fn(&PublicKey) -> bool + Send + Sync>);

impl Pinned {
    fn check_key(&self, der: &[u8]) -> Result<(), Error> {
        match parse_key(der) {
            Some(key) if self.0(&key) => Ok(()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

impl fmt::Debug for Pinned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pinned")
    }
}

/// The methods that the two verifier traits have in common.
macro_rules! verify_ed25519_handshakes {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not offered".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = aws_lc_rs::default_provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key[..].into(), signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(key).map(|()| ServerCertVerified::assertion())
    }

    verify_ed25519_handshakes!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(key).map(|()| ClientCertVerified::assertion())
    }

    verify_ed25519_handshakes!();
}
