//! Taking turns at the door: no client can make another wait behind more than its own share.
//!
//! Ordering serves bundles first come, first served. So each link has a *lane* here, and only a
//! small share of a lane is with ordering at once. Lanes with more to offer take turns. When a
//! lane, or all of them together, hold too much, the newest bundles of the greediest are shed.
//! That is before their signatures are checked, and their clients send them again later.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use quorate_crypto::PublicKey;
use quorate_protocol::{
    Bundle, NodeId, SessionKey,
    ordering::Admission,
    probe::{self, Mark},
};

use super::ClientId;

/// A link's share of ordering: so much, or so many bundles of any size.
const SHARE_BYTES: usize = 256 * 1024;
const SHARE_BUNDLES: usize = 2;
/// More than the client library ever has out.
const LANE_BYTES: usize = 6 << 20;
const LANE_BUNDLES: usize = 512;
const TOTAL_BYTES: usize = 32 << 20;
const BUNDLE_OVERHEAD: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    Client(ClientId),
    /// What a peer passes on has had its turn there, so only its signer's share limits it here.
    Peer(NodeId),
}

/// A link, and the signer of its bundles.
type LaneId = (Source, PublicKey);

/// Ordering, as the intake sees it.
pub(super) trait Door {
    fn offer(&mut self, bundle: &Bundle) -> Admission;
    fn holds(&self, session: SessionKey, number: u64) -> bool;
}

#[derive(Debug, Default)]
struct Lane {
    queue: VecDeque<Bundle>,
    queued_bytes: usize,
    /// What may still be with ordering, oldest first.
    admitted: VecDeque<(SessionKey, u64, usize)>,
    admitted_bytes: usize,
}

impl Lane {
    fn is_within_share(&mut self, door: &impl Door) -> bool {
        while let Some((.., bytes)) = self.admitted.pop_front_if(|a| !door.holds(a.0, a.1)) {
            self.admitted_bytes -= bytes;
        }
        self.admitted.len() < SHARE_BUNDLES || self.admitted_bytes < SHARE_BYTES
    }
}

#[derive(Debug, Default)]
pub(super) struct Intake {
    lanes: BTreeMap<LaneId, Lane>,
    /// The lanes that have a queue, next to be served first.
    turns: VecDeque<LaneId>,
    /// Those that have had none until this turn.
    woken: BTreeSet<LaneId>,
    queued_bytes: usize,
    shed: u64,
}

impl Intake {
    /// How many bundles have been dropped for want of room.
    pub(super) fn shed(&self) -> u64 {
        self.shed
    }

    /// The bundle's signer is one that the cluster knows, which bounds the lanes.
    pub(super) fn push(&mut self, source: Source, bundle: Bundle) {
        let id = (source, bundle.signer());
        let lane = self.lanes.entry(id).or_default();
        if lane.queue.iter().any(|queued| queued.hash() == bundle.hash()) {
            return;
        }
        if lane.queue.is_empty() {
            self.turns.push_back(id);
            self.woken.insert(id);
        }
        lane.queued_bytes += cost(&bundle);
        self.queued_bytes += cost(&bundle);
        lane.queue.push_back(bundle);
        if lane.queued_bytes > LANE_BYTES || lane.queue.len() > LANE_BUNDLES {
            self.shed_newest(id);
        }
        while self.queued_bytes > TOTAL_BYTES {
            self.shed_newest(self.greediest());
        }
    }

    /// The fullest lane of the signer that has most, however many links it has spread that over.
    fn greediest(&self) -> LaneId {
        let queues = || self.turns.iter().map(|id| (*id, self.lanes[id].queued_bytes));
        let mut signers: BTreeMap<PublicKey, usize> = BTreeMap::new();
        queues().for_each(|(id, bytes)| *signers.entry(id.1).or_default() += bytes);
        queues().max_by_key(|(id, bytes)| (signers[&id.1], *bytes)).expect("much is queued").0
    }

    fn shed_newest(&mut self, id: LaneId) {
        let lane = self.lanes.get_mut(&id).expect("the lane has a queue");
        let bytes = lane.queue.pop_back().as_ref().map_or(0, cost);
        lane.queued_bytes -= bytes;
        self.queued_bytes -= bytes;
        if lane.queue.is_empty() {
            self.turns.retain(|other| *other != id);
        }
        self.shed += 1;
        probe::mark(Mark::Shed);
    }

    pub(super) fn close(&mut self, source: Source) {
        let lanes = (source, PublicKey([0; 32]))..=(source, PublicKey([255; 32]));
        let closed = self.lanes.extract_if(lanes, |_, _| true);
        self.queued_bytes -= closed.map(|(_, lane)| lane.queued_bytes).sum::<usize>();
        self.turns.retain(|id| id.0 != source);
    }

    /// Bundles that are about to be offered for the first time, one from each lane.
    pub(super) fn take_newest_firsts(&mut self) -> Vec<Bundle> {
        let first = |id| self.lanes.get(&id)?.queue.front().cloned();
        std::mem::take(&mut self.woken).into_iter().filter_map(first).collect()
    }

    /// Admits all that there is room for. Returns the sources of bad signatures, now closed.
    pub(super) fn serve(&mut self, door: &mut impl Door) -> Vec<Source> {
        let (mut waiting, mut forgers) = (VecDeque::new(), Vec::new());
        // Small bundles must not keep slipping past a large one that has the turn.
        let mut full_signers = BTreeSet::new();
        while let Some(id @ (source, signer)) = self.turns.pop_front() {
            let lane = self.lanes.get_mut(&id).expect("a lane with a turn has a queue");
            let may_offer = !full_signers.contains(&signer) && lane.is_within_share(door);
            match may_offer.then(|| door.offer(&lane.queue[0])) {
                Some(Admission::Taken) => {
                    let bundle = lane.queue.pop_front().expect("it was just offered");
                    let (session, bytes) = (bundle.session_key(), cost(&bundle));
                    lane.queued_bytes -= bytes;
                    self.queued_bytes -= bytes;
                    if matches!(source, Source::Client(_)) {
                        lane.admitted.push_back((session, bundle.number(), bytes));
                        lane.admitted_bytes += bytes;
                    }
                    self.turns.extend((!lane.queue.is_empty()).then_some(id));
                }
                Some(Admission::BadSignature) => forgers.push(source),
                refusal => {
                    probe::mark(Mark::Deferred);
                    full_signers.extend(refusal.map(|_| signer));
                    waiting.push_back(id);
                }
            }
        }
        self.turns = waiting;
        forgers.iter().for_each(|source| self.close(*source));
        forgers
    }
}

fn cost(bundle: &Bundle) -> usize {
    bundle.weight() + BUNDLE_OVERHEAD
}

#[cfg(test)]
mod tests {
    use quorate_crypto::{Entropy, Scheme, SecretKey};
    use quorate_protocol::{Session, Timestamp};

    use super::*;

    /// Has room for so many more bundles, and notes whose it takes.
    struct Narrow(usize, Vec<PublicKey>);

    impl Door for Narrow {
        fn offer(&mut self, bundle: &Bundle) -> Admission {
            let Some(room) = self.0.checked_sub(1) else { return Admission::NoRoom };
            self.0 = room;
            self.1.push(bundle.signer());
            Admission::Taken
        }

        fn holds(&self, _: SessionKey, _: u64) -> bool {
            false
        }
    }

    #[test]
    fn a_signer_that_spreads_its_greed_over_many_links_is_the_one_to_be_shed() {
        let [greedy, modest] = [1, 2]
            .map(|n| SecretKey::generate(&mut Entropy::from_seed([n; 32])).under(Scheme::Pretend));
        let bundle = |key, nonce, bytes| {
            let session = Session { ends: Timestamp::default(), nonce };
            Bundle::sign(Default::default(), key, session, 0, vec![0; bytes].into())
        };
        let mut intake = Intake::default();
        (0..400)
            .for_each(|n| intake.push(Source::Client(ClientId(n)), bundle(&greedy, n, 100_000)));
        intake.push(Source::Client(ClientId(400)), bundle(&modest, 0, 1 << 20));
        assert!(intake.shed() > 0 && intake.queued_bytes <= TOTAL_BYTES);

        let mut door = Narrow(400, Vec::new());
        assert_eq!(intake.serve(&mut door), []);
        assert!(door.1.contains(&modest.public()));
        assert_eq!((intake.queued_bytes, door.1.len() as u64 + intake.shed()), (0, 401));
    }
}
