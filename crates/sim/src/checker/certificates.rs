//! The certificate authority signs only what it should, and loses nothing that it has signed.
//!
//! The adversary has its own key shares, and every signature share that an honest clerk ever made.
//! So it can assemble no illegitimate signature if its own shares alone make none, and each honest
//! share is over a *draft*: bytes that an honest replica holds as decided, and that were legitimate
//! when they first appeared. A certificate is legitimate if its key was *entitled* to every name in
//! it and its serial number is new; a list, if the holder of everything on it asked for that.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_ca::{acme::Reply, clerk::Kit, founding::Shares};
use quorate_crypto::{
    Digest,
    rsa::{self, SignatureShare},
};
use quorate_pki::{PrivateKey, sha256};
use quorate_protocol::{
    NodeId,
    probe::{self, Mark},
};
use quorate_replica::View;

use super::{
    Verdict,
    books::{self, Books},
    x509::{self, Claim, Serial},
};
use crate::{authority::founding::host_of, plan::Plan};

const ROOT: u8 = 0;

#[derive(Debug, Default)]
pub(crate) struct Certificates {
    /// By their numbers in the state; and each node's shares of them.
    keys: Vec<rsa::PublicKey>,
    shares: Vec<Shares>,
    /// The same keys in every generation so far, by their sharings.
    sharings: BTreeMap<Digest, (u8, rsa::PublicKey)>,
    traitors: BTreeSet<NodeId>,
    /// The traitors, if their shares are bad; and those of them whose share has been logged.
    spoilers: BTreeSet<NodeId>,
    exposed: BTreeSet<NodeId>,
    /// Keys, each with a name that its holder has shown to be its own.
    entitled: BTreeSet<(Vec<u8>, String)>,
    drafts: BTreeMap<u64, (u8, Bytes)>,
    serials: BTreeSet<Serial>,
    /// What clients have been given, have asked to have revoked, and have been told is revoked.
    issued: BTreeSet<Bytes>,
    revoking: BTreeSet<Serial>,
    revoked: BTreeSet<Serial>,
    /// What each ACME request that succeeded has made or shown.
    relayed: BTreeMap<Bytes, Option<String>>,
}

impl Certificates {
    pub(crate) fn found(&mut self, keys: &[rsa::PublicKey], shares: &[Shares], plan: &Plan) {
        (self.keys, self.shares) = (keys.to_vec(), shares.to_vec());
        self.traitors = plan.traitors.keys().copied().collect();
        // A new generation drops the shares that have not been judged.
        if plan.changes == 0 && plan.vices().iter().any(|vice| vice.spoils_shares()) {
            self.spoilers = self.traitors.clone();
        }
    }

    /// The key's holder controls the name, or is trusted with it, and has shown that it has the key.
    pub(crate) fn entitle(&mut self, key: &PrivateKey, name: &str) {
        self.entitled.insert((key.public().spki().to_vec(), name.to_owned()));
    }

    /// `node` is honest.
    pub(crate) fn check_books(&mut self, node: NodeId, books: Books) -> Verdict {
        if let Some(honest) = books.convicts.difference(&self.traitors).next() {
            return Err(format!("honest node {honest} is convicted of a bad share"));
        }
        self.sharings.extend(books.keys.into_iter().map(|it| (it.1.sharing(), it)));
        self.exposed.extend(books.sharers.intersection(&self.spoilers));
        for (job, draft) in books.drafts {
            match self.drafts.insert(job, draft.clone()) {
                None => self.check_draft(draft.0, &draft.1)?,
                Some(first) if first == draft => {}
                Some(_) => return Err(format!("node {node} has other bytes to sign in job {job}")),
            }
        }
        Ok(())
    }

    fn check_draft(&mut self, signer: u8, bytes: &[u8]) -> Verdict {
        let flaw = match Claim::read(bytes) {
            Some(Claim::Leaf { serial, key, names }) if signer != ROOT => {
                if !self.serials.insert(serial) {
                    return Err(format!("two certificates have the serial number {serial:032X}"));
                }
                let is_stolen =
                    |name: &String| !self.entitled.contains(&(key.clone(), name.clone()));
                let stolen = names.into_iter().find(is_stolen);
                stolen.map(|name| format!("a certificate for {name}, to a key with no right to it"))
            }
            Some(Claim::List(serials)) => {
                let unasked = serials.iter().find(|serial| !self.revoking.contains(serial));
                unasked.map(|serial| format!("a revocation of {serial:032X} that nobody asked for"))
            }
            other => Some(format!("what nobody asked for: {other:?}")),
        };
        flaw.map_or(Ok(()), |flaw| Err(format!("the authority is signing {flaw}")))
    }

    fn share_of(&self, node: NodeId, signer: u8, digest: &[u8; 32]) -> SignatureShare {
        let Shares { root, issuing } = &self.shares[usize::from(node.0 - 1)];
        (if signer == ROOT { root } else { issuing }).sign(&self.keys[usize::from(signer)], digest)
    }

    /// An honest clerk has made this share. Its name for the job includes its generation.
    pub(crate) fn check_share(&self, kit: &Kit, job: u64, share: &SignatureShare) -> Verdict {
        let is_due = |(signer, bytes): &(u8, Bytes)| {
            let keys = kit.shares.iter().filter_map(|it| Some((self.sharings.get(it.0)?, it.1)));
            keys.filter(|(key, _)| key.0 == *signer)
                .any(|(key, secret)| secret.sign(&key.1, &sha256(bytes)) == *share)
        };
        let undecided = || {
            format!("node {} signed, for job {job}, what the log had not decided", kit.notary.me())
        };
        let number = job ^ kit.notary.members().generation() << 40;
        self.drafts.get(&number).is_some_and(is_due).then_some(()).ok_or_else(undecided)
    }

    /// A signed request runs once, however many nodes relay it.
    pub(crate) fn check_relayed(&mut self, body: &Bytes, reply: &Reply) -> Verdict {
        let Some(first) = self.relayed.insert(body.clone(), reply.location.clone()) else {
            return Ok(());
        };
        probe::mark(Mark::AnsweredAgain);
        let twice = || format!("an ACME request ran twice: {first:?}, {:?}", reply.location);
        (first == reply.location).then_some(()).ok_or_else(twice)
    }

    /// A client has been given this, having asked for `names` on `key`.
    pub(crate) fn note_issued(
        &mut self,
        der: &Bytes,
        key: &PrivateKey,
        names: &[String],
    ) -> Verdict {
        let mut asked = (key.public().spki().to_vec(), names.to_vec());
        asked.1.sort();
        self.issued.insert(der.clone());
        match claim(der) {
            Some(Claim::Leaf { key, names, .. }) if (&key, &names) == (&asked.0, &asked.1) => {
                Ok(())
            }
            other => Err(format!("a client that asked for {names:?} was given {other:?}")),
        }
    }

    pub(crate) fn note_revoking(&mut self, der: &[u8]) -> Verdict {
        serial_of(der).map(|serial| _ = self.revoking.insert(serial))
    }

    pub(crate) fn note_revoked(&mut self, der: &[u8]) -> Verdict {
        serial_of(der).map(|serial| _ = self.revoked.insert(serial))
    }

    /// What keeps this from being the state in which an honest node may end a run.
    pub(crate) fn loose_end(&self, view: View<'_>, node: NodeId) -> Option<String> {
        let Books { drafts, convicts, .. } = Books::read(view);
        let [cases, validations] =
            [books::CASES, books::VALIDATIONS].map(|table| books::open_rows(view, table).len());
        if drafts.len() + cases + validations > 0 {
            let jobs = drafts.len();
            return Some(format!(
                "has {jobs} jobs, {cases} cases and {validations} validations open"
            ));
        } else if let Some(liar) = self.exposed.difference(&convicts).next() {
            return Some(format!("has not convicted node {liar} of its bad share"));
        }
        let (held, port) = (books::encodings(view, books::CERTIFICATES), host_of(node));
        let is_port = |der: &Bytes| matches!(claim(der), Some(Claim::Leaf { names, .. }) if names.contains(&port));
        if let Some(lost) = self.issued.iter().find(|der| !held.contains(der)) {
            Some(format!("lacks a certificate that a client was given: {:?}", claim(lost)))
        } else if !held.iter().any(is_port) {
            Some("has no certificate for its port".into())
        } else {
            let unlisted = self.revoked.difference(&listed(view)).next().copied();
            unlisted.map(|serial| format!("has no list that revokes {serial:032X}"))
        }
    }

    /// Checks every signature in a final state. Returns how many certificates and revocations it has.
    pub(crate) fn audit(&self, view: View<'_>) -> Result<(u64, u64), String> {
        self.check_traitors_alone()?;
        let held = books::encodings(view, books::CERTIFICATES);
        for der in held.iter().chain(&books::encodings(view, books::LISTS)) {
            let is_sound = x509::open(der).is_some_and(|(bytes, signature)| {
                let mut signers = self.drafts.values().filter(|draft| draft.1 == bytes);
                signers.any(|(signer, _)| self.verifies(*signer, &sha256(bytes), signature))
            });
            if !is_sound {
                return Err(format!("this is not a draft with its signature: {:?}", claim(der)));
            }
        }
        let (drafted, kept) = (self.serials.len(), held.len());
        if drafted != kept {
            return Err(format!("{drafted} certificates were drafted, and {kept} are kept"));
        }
        Ok((kept as u64, listed(view).len() as u64))
    }

    fn verifies(&self, signer: u8, digest: &[u8; 32], signature: &[u8]) -> bool {
        x509::verifies(self.keys[usize::from(signer)].modulus(), digest, signature)
    }

    fn check_traitors_alone(&self) -> Verdict {
        let digest = sha256(b"a certificate for any name");
        for (signer, key) in (0..).zip(&self.keys) {
            let traitors = self.traitors.iter().take(key.threshold());
            let shares = traitors.map(|node| (node.0, self.share_of(*node, signer, &digest)));
            let signature = key.combine(&digest, &shares.collect());
            if signature.is_some_and(|signature| self.verifies(signer, &digest, &signature)) {
                return Err("the traitors' own shares make a signature".into());
            }
        }
        Ok(())
    }
}

fn claim(der: &[u8]) -> Option<Claim> {
    Claim::read(x509::open(der)?.0)
}

fn serial_of(der: &[u8]) -> Result<Serial, String> {
    match claim(der) {
        Some(Claim::Leaf { serial, .. }) => Ok(serial),
        other => Err(format!("a client holds {other:?} for a certificate")),
    }
}

/// The serial numbers on the signed lists.
fn listed(view: View<'_>) -> BTreeSet<Serial> {
    let serials = |der: Bytes| match claim(&der) {
        Some(Claim::List(serials)) => serials,
        _ => Vec::new(),
    };
    books::encodings(view, books::LISTS).into_iter().flat_map(serials).collect()
}
