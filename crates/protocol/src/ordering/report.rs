//! What a node says when it stops voting, and what a quorum of such reports settles.

use std::{collections::BTreeMap, fmt, sync::Arc};

use bytes::Bytes;
use quorate_crypto::{Digest, Signature};
use serde::{Deserialize, Serialize};

use super::{
    Block, BlockId, Certificate, Epoch, Header, VOTE_WINDOW,
    block::{self, MAX_BUNDLES, MAX_WEIGHT},
};
use crate::{
    Bundle, Members, NodeId, Notary, Quorums, Statement, Timestamp, codec,
    probe::{self, Bug, Mark},
};

/// The signed part of a [`Report`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Testimony {
    pub epoch: u64,
    pub author: NodeId,
    /// The highest. None stands for the epoch's root.
    pub certificate: Option<Certificate>,
    /// From there up to the author's last vote.
    #[serde(deserialize_with = "codec::at_most::<{ VOTE_WINDOW as usize }, _, _>")]
    pub headers: Vec<Header>,
    pub clock: Timestamp,
    /// The oldest that are waiting.
    #[serde(deserialize_with = "codec::at_most::<MAX_BUNDLES, _, _>")]
    pub bundles: Vec<Bundle>,
}

impl Testimony {
    fn hash(&self) -> Digest {
        let Self { epoch, author, certificate, headers, clock, bundles } = self;
        let parts = (epoch, author, certificate, headers, clock, Bundle::hash_all(bundles));
        Digest::of("quorate/1 report", &codec::encode(&parts))
    }

    fn certified(&self, root: BlockId) -> BlockId {
        self.certificate.as_ref().map_or(root, |certificate| certificate.block)
    }
}

/// With its hash and its size. Cheap to clone.
#[derive(Clone, Deserialize)]
#[serde(from = "(Testimony, Signature)")]
pub struct Report(Arc<(Testimony, Signature, Digest, usize)>);

impl Report {
    pub fn sign(notary: &Notary, testimony: Testimony) -> Self {
        let hash = testimony.hash();
        let signature = notary.sign(Statement::Report { epoch: testimony.epoch, report: hash });
        Self::new(testimony, signature, hash)
    }

    fn new(testimony: Testimony, signature: Signature, hash: Digest) -> Self {
        let weight = codec::size(&(&testimony, &signature));
        Self(Arc::new((testimony, signature, hash, weight)))
    }

    pub fn testimony(&self) -> &Testimony {
        &self.0.0
    }

    pub fn signed(&self) -> (Statement, Signature) {
        (Statement::Report { epoch: self.testimony().epoch, report: self.0.2 }, self.0.1)
    }

    pub fn id(&self) -> ReportId {
        (self.testimony().author, self.0.2)
    }

    pub(super) fn weight(&self) -> usize {
        self.0.3
    }

    /// This depends on nothing that differs between honest nodes of one epoch.
    pub(super) fn is_valid(&self, notary: &Notary, epoch: &Epoch) -> bool {
        let (testimony, signature, hash, _) = &*self.0;
        let chained = |parent, header: &Header| {
            (header.epoch == epoch.number && header.is_child_of(parent)).then(|| header.id())
        };
        let statement = Statement::Report { epoch: epoch.number, report: *hash };
        testimony.epoch == epoch.number
            && block::weight(&testimony.bundles) <= MAX_WEIGHT
            && testimony.headers.iter().try_fold(testimony.certified(epoch.root), chained).is_some()
            && notary.verifies(testimony.author, statement, signature)
            && testimony.certificate.iter().all(|c| c.is_valid(notary, epoch.number))
            && notary.verifies_bundles(&testimony.bundles)
    }
}

impl From<(Testimony, Signature)> for Report {
    fn from((testimony, signature): (Testimony, Signature)) -> Self {
        let hash = testimony.hash();
        Self::new(testimony, signature, hash)
    }
}

impl Serialize for Report {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.0.0, &self.0.1).serialize(serializer)
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Testimony { epoch, certificate, headers, bundles, .. } = self.testimony();
        let (certified, above) = (certificate.as_ref().map(|c| c.block), headers.len());
        write!(f, "Report({:?} of epoch {epoch}, {certified:?} + {above}, {bundles:?})", self.id())
    }
}

/// A report's author and hash.
pub type ReportId = (NodeId, Digest);

/// The value that a node proposes for agreement: the names of a quorum of reports.
pub(super) fn proposal(reports: impl Iterator<Item = ReportId>) -> Bytes {
    codec::encode(&reports.collect::<Vec<_>>()).into()
}

/// The reports that a proposal names, if they are a quorum by different authors.
pub(super) fn parse_proposal(value: &[u8], quorums: Quorums) -> Option<Vec<ReportId>> {
    let reports: Vec<ReportId> = codec::decode(value).ok()?;
    (reports.len() == quorums.quorum() && reports.is_sorted_by(|a, b| a.0 < b.0)).then_some(reports)
}

/// Rule 9: where the epoch's log ends.
///
/// A block decided by commits was certified at an honest member of any quorum, so it is not above
/// the highest certificate. One decided by the shortcut was voted for by every honest node, and the
/// honest part of a quorum are holders; no rival of it is in any honest report. And whatever
/// holders report, an honest node that stays up can supply.
pub(super) fn cut(reports: &[Report], root: BlockId, quorums: Quorums) -> BlockId {
    let testimonies = || reports.iter().map(Report::testimony);
    let certified = testimonies().map(|testimony| testimony.certified(root));
    let start =
        if probe::is_planted(Bug::CutFromLowest) { certified.min() } else { certified.max() };
    let mut end = start.unwrap_or(root);
    loop {
        let mut support: BTreeMap<BlockId, usize> = BTreeMap::new();
        for child in testimonies().filter_map(|t| t.headers.iter().find(|h| h.is_child_of(end))) {
            *support.entry(child.id()).or_default() += 1;
        }
        match support.into_iter().find(|(_, count)| *count >= quorums.holders()) {
            Some((child, _)) if !probe::is_planted(Bug::CutIgnoresHeaders) => end = child,
            _ => return end,
        }
        probe::mark(Mark::CutAboveCertificate);
    }
}

/// Rule 10: the recovery block that follows the cut, and the epoch that it begins.
pub(super) fn recover(
    reports: &[Report],
    members: &Members,
    ended: &Epoch,
    (cut, cut_time): (BlockId, Timestamp),
) -> (Block, Epoch) {
    let testimonies = || reports.iter().map(Report::testimony);
    let mut bundles: Vec<Bundle> = testimonies().flat_map(|t| t.bundles.iter().cloned()).collect();
    bundles.sort_by_key(|bundle| (bundle.session_key(), bundle.number(), bundle.hash()));
    bundles.dedup_by_key(|bundle| bundle.hash());

    // Most of a quorum are honest, so the median lies between two honest clocks.
    let mut clocks: Vec<Timestamp> = testimonies().map(|testimony| testimony.clock).collect();
    clocks.sort_unstable();
    let time = clocks[(clocks.len() - 1) / 2].max(cut_time);

    let number = ended.number + 1;
    let block = Block::new(number, cut, time, bundles);
    let reported = |node: &NodeId| testimonies().any(|testimony| testimony.author == *node);
    let leader = members.rotation_after(ended.leader).find(reported).expect("members reported");
    let epoch = Epoch { number, leader, root: block.id() };
    (block, epoch)
}

#[cfg(test)]
mod tests;
