use super::*;
use crate::{Signatures, notary::tests::notaries, ordering::Anchor};

struct Fixture {
    nodes: Vec<Notary>,
    epoch: Epoch,
}

impl Fixture {
    fn new(nodes: usize, byzantine: usize, crashes: usize) -> Self {
        let nodes = notaries(nodes, byzantine, crashes);
        Self { epoch: Anchor::genesis(nodes[0].members()).epoch, nodes }
    }

    fn certificate(&self, epoch: u64, block: BlockId) -> Certificate {
        let votes = self.nodes.iter().map(|node| (node.me(), node.sign(block.vote(epoch))));
        Certificate { block, votes: Signatures::quorum_of(self.nodes[0].quorums(), votes).unwrap() }
    }

    fn testimony(&self, node: usize, certified: Option<Header>, headers: &[Header]) -> Testimony {
        Testimony {
            epoch: 0,
            author: self.nodes[node].me(),
            certificate: certified.map(|header| self.certificate(0, header.id())),
            headers: headers.to_vec(),
            clock: Timestamp::default(),
            bundles: Vec::new(),
        }
    }

    fn cut(&self, stories: &[(Option<Header>, &[Header])]) -> BlockId {
        let sign = |(node, (certified, headers)): (usize, &(_, &[Header]))| {
            Report::sign(&self.nodes[node], self.testimony(node, *certified, headers))
        };
        let reports: Vec<Report> = stories.iter().enumerate().map(sign).collect();
        assert!(reports.iter().all(|report| report.is_valid(&self.nodes[0], &self.epoch)));
        cut(&reports, self.epoch.root, self.nodes[0].quorums())
    }
}

fn child(parent: BlockId, variant: u64) -> Header {
    *Block::new(0, parent, Timestamp::from_millis(variant), Vec::new()).header()
}

#[test]
fn the_cut_starts_at_the_highest_certificate_and_follows_holders() {
    let four = Fixture::new(4, 1, 0);
    let root = four.epoch.root;
    let (a, rival) = (child(root, 0), child(root, 1));
    let b = child(a.id(), 0);
    assert_eq!(four.cut(&[(None, &[]), (None, &[a]), (None, &[rival])]), root);
    assert_eq!(four.cut(&[(None, &[a, b]), (None, &[a, b]), (None, &[rival])]), b.id());
    assert_eq!(four.cut(&[(None, &[a, b]), (None, &[a]), (None, &[])]), a.id());
    assert_eq!(four.cut(&[(Some(a), &[]), (None, &[rival]), (None, &[rival])]), a.id());
    assert_eq!(four.cut(&[(Some(a), &[b]), (None, &[a, b]), (None, &[])]), b.id());

    // Two reports are not holders when one may lie and another may die.
    let (six, none) = (Fixture::new(6, 1, 1), (None, &[][..]));
    let a = child(six.epoch.root, 0);
    assert_eq!(six.cut(&[(None, &[a]), (None, &[a]), none, none]), six.epoch.root);
    assert_eq!(six.cut(&[(None, &[a]), (None, &[a]), (None, &[a]), none]), a.id());
}

#[test]
fn a_report_with_one_thing_wrong_is_invalid() {
    let four = Fixture::new(4, 1, 0);
    let a = child(four.epoch.root, 0);
    let good = four.testimony(1, Some(a), &[child(a.id(), 0)]);
    let is_valid =
        |testimony| Report::sign(&four.nodes[1], testimony).is_valid(&four.nodes[0], &four.epoch);
    assert!(is_valid(good.clone()));

    let key = quorate_crypto::SecretKey::generate(&mut quorate_crypto::Entropy::from_seed([3; 32]));
    let session = crate::Session { ends: Timestamp::default(), nonce: 0 };
    let bundle = |cluster, size| Bundle::sign(cluster, &key, session, 0, vec![0; size].into());
    let large = bundle(four.nodes[0].members().cluster(), crate::MAX_BUNDLE_BYTES);
    assert!(is_valid(Testimony { bundles: vec![large.clone()], ..good.clone() }));
    for bad in [
        Testimony { epoch: 1, ..good.clone() },
        Testimony { author: NodeId(3), ..good.clone() },
        Testimony { certificate: None, ..good.clone() },
        Testimony { certificate: Some(four.certificate(1, a.id())), ..good.clone() },
        Testimony { headers: vec![Header { slot: 3, ..good.headers[0] }], ..good.clone() },
        Testimony { headers: vec![Header { epoch: 1, ..good.headers[0] }], ..good.clone() },
        Testimony { bundles: vec![bundle(Digest::default(), 1)], ..good.clone() },
        Testimony { bundles: vec![large.clone(), large], ..good.clone() },
    ] {
        assert!(!is_valid(bad.clone()), "{bad:?}");
    }
}

#[test]
fn a_liar_sets_neither_the_time_nor_the_next_leader() {
    let four = Fixture::new(4, 1, 0);
    let recovered = |lie, cut_time| {
        let reports = [(0, 100), (2, 200), (3, lie)].map(|(node, clock)| {
            let clock = Timestamp::from_millis(clock);
            Report::sign(&four.nodes[node], Testimony { clock, ..four.testimony(node, None, &[]) })
        });
        let cut = (four.epoch.root, Timestamp::from_millis(cut_time));
        let (block, epoch) = recover(&reports, four.nodes[0].members(), &four.epoch, cut);
        (block.header().time.as_millis(), epoch.leader)
    };
    assert_eq!(recovered(0, 0), (100, NodeId(3)));
    assert_eq!(recovered(u64::MAX, 0), (200, NodeId(3)));
    assert_eq!(recovered(0, 500), (500, NodeId(3)));
}
