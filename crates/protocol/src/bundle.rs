//! A client's signed batch of requests: the unit that the log orders.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use quorate_crypto::{Digest, PublicKey, SecretKey, Signature, Transcript};
use serde::{Deserialize, Serialize};

use crate::{Statement, Timestamp};

/// The most that a bundle's requests may weigh: room for a 1 MiB value and what describes it.
pub const MAX_BUNDLE_BYTES: usize = (1024 + 128) * 1024;

/// An upper bound on the encoding of everything in a bundle but its requests.
const ENVELOPE_BYTES: usize = 136;

/// A sequence of bundles, numbered from 0, each of which runs at most once.
///
/// A session ends at a time that is part of its name. The log's time never goes back, so a session
/// that has ended can be forgotten and still never reopens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Session {
    pub ends: Timestamp,
    pub nonce: u64,
}

/// A session and its owner: no signer can touch another's sessions.
pub type SessionKey = (PublicKey, Session);

#[derive(Serialize, Deserialize)]
struct Contents {
    signer: PublicKey,
    session: Session,
    number: u64,
    requests: Bytes,
    signature: Signature,
}

/// Requests that are opaque to ordering, under one signature. Cheap to clone.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Contents")]
pub struct Bundle(Arc<(Contents, Digest)>);

impl Bundle {
    /// What the largest bundle counts against the size of a block or a report.
    pub(crate) const MAX_WEIGHT: usize = MAX_BUNDLE_BYTES + ENVELOPE_BYTES;

    pub fn sign(
        cluster: Digest,
        key: &SecretKey,
        session: Session,
        number: u64,
        requests: Bytes,
    ) -> Self {
        assert!(requests.len() <= MAX_BUNDLE_BYTES);
        let signature = Signature::default();
        let mut contents = Contents { signer: key.public(), session, number, requests, signature };
        let bundle = contents.digest();
        contents.signature = key.sign(&Statement::Bundle { bundle }.digest(cluster));
        Self(Arc::new((contents, bundle)))
    }

    /// Covers everything but the signature.
    pub fn hash(&self) -> Digest {
        self.0.1
    }

    pub fn signer(&self) -> PublicKey {
        self.0.0.signer
    }

    pub fn session(&self) -> Session {
        self.0.0.session
    }

    pub fn session_key(&self) -> SessionKey {
        (self.signer(), self.session())
    }

    pub fn number(&self) -> u64 {
        self.0.0.number
    }

    pub fn requests(&self) -> &Bytes {
        &self.0.0.requests
    }

    /// What this bundle counts against limits: no less than its encoded size.
    pub fn weight(&self) -> usize {
        self.requests().len() + ENVELOPE_BYTES
    }

    pub(crate) fn signature(&self) -> Signature {
        self.0.0.signature
    }

    /// A hash of a list of bundles, their signatures included.
    pub(crate) fn hash_all(bundles: &[Self]) -> Digest {
        let parts: Vec<(Digest, Signature)> =
            bundles.iter().map(|bundle| (bundle.hash(), bundle.signature())).collect();
        Digest::of("quorate/1 bundles", &crate::codec::encode(&parts))
    }
}

impl Contents {
    fn digest(&self) -> Digest {
        Transcript::new("quorate/1 bundle")
            .field(&self.requests)
            .field(&self.signer.0)
            .number(self.session.ends.as_millis())
            .number(self.session.nonce)
            .number(self.number)
            .digest()
    }
}

impl TryFrom<Contents> for Bundle {
    type Error = &'static str;

    fn try_from(contents: Contents) -> Result<Self, Self::Error> {
        if contents.requests.len() > MAX_BUNDLE_BYTES {
            return Err("the bundle is too large");
        }
        let digest = contents.digest();
        Ok(Self(Arc::new((contents, digest))))
    }
}

impl Serialize for Bundle {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.0.serialize(serializer)
    }
}

impl fmt::Debug for Bundle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bundle({:?} #{})", self.hash(), self.number())
    }
}
