//! A traitor in a restored cluster, who has all that was said in the former one.
//!
//! The former cluster mostly went on after its backup, so it has used the very generation, epochs and
//! slots that the restored one does. The clients' keys are the same in both.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use quorate_protocol::{
    NodeId, Offence, Signatures,
    ordering::{Certificate, EpochMessage, Message},
};
use quorate_replica::{PeerMessage, cluster::Succession};

use crate::{checker::Verdict, plan::up_to, world::World};

const MAX_TAPED: usize = 50_000;
const REPLAYED_MESSAGES: usize = 100;
const REPLAYED_BUNDLES: usize = 50;
const SHOWINGS: usize = 20;
const SHOWING_GAP: Duration = Duration::from_millis(2);

/// What honest nodes have sent.
#[derive(Default)]
pub(super) struct Tape(Vec<(NodeId, Rc<PeerMessage>)>);

impl Tape {
    fn in_epochs(&self) -> impl Iterator<Item = (NodeId, u64, &EpochMessage)> {
        self.0.iter().filter_map(|(from, message)| match &**message {
            PeerMessage::Ordering(Message::In(epoch, message)) => Some((*from, *epoch, message)),
            _ => None,
        })
    }

    /// Of the requests that the backup has not seen run.
    fn forwards(&self, position: u64) -> impl Iterator<Item = Rc<PeerMessage>> {
        let blocks = self.in_epochs().filter_map(move |it| match it.2 {
            EpochMessage::Propose(block, _) if block.id().slot >= position => Some(block),
            _ => None,
        });
        let bundles = blocks.flat_map(|it| it.bundles()).cloned();
        bundles.map(|it| PeerMessage::Ordering(Message::Forward(it)).into())
    }

    /// For a block of the epoch that `founding` begins, with as many votes as its members would want.
    fn certificate(&self, Succession { roll, stable }: &Succession) -> Option<PeerMessage> {
        let (wanted, mut votes) = (stable.checkpoint.anchor.epoch.number, BTreeMap::new());
        self.in_epochs().filter(|it| it.1 == wanted).find_map(|(from, _, message)| {
            let EpochMessage::Vote(block, signature) = message else { return None };
            let signed: &mut Vec<_> = votes.entry((block.slot, block.hash)).or_default();
            signed.push((from, *signature));
            let votes = Signatures::quorum_of(roll.members.quorums(), signed.iter().copied())?;
            let certificate = EpochMessage::Certificate(Certificate { block: *block, votes });
            let is_ahead = block.slot > stable.checkpoint.position();
            is_ahead.then_some(PeerMessage::Ordering(Message::In(wanted, certificate)))
        })
    }
}

impl World<'_> {
    pub(crate) fn tape(&mut self, from: NodeId, message: &Rc<PeerMessage>) {
        if let Some(Tape(tape)) = self.operations.as_mut().map(|it| &mut it.tape)
            && tape.len() < MAX_TAPED
            && !matches!(**message, PeerMessage::Heartbeat(..))
        {
            tape.push((from, message.clone()));
        }
    }

    pub(super) fn replay(&mut self, tape: &Tape, founding: &Succession) -> Verdict {
        let Some(&traitor) = self.plan.traitors.keys().next() else { return Ok(()) };
        let honest = Vec::from_iter(self.honest_statuses().map(|it| it.0));
        let sample = self.rng.choose_multiple(tape.0.iter().map(|it| &it.1), REPLAYED_MESSAGES);
        let position = founding.stable.checkpoint.position();
        let messages = tape.forwards(position).take(REPLAYED_BUNDLES);
        for message in messages.chain(sample.into_iter().cloned()) {
            let delay = up_to(&mut self.rng, self.plan.storm);
            honest.iter().for_each(|to| self.slip(traitor, *to, &message, delay));
        }
        let (Some(certificate), Some(node)) =
            (tape.certificate(founding).map(Rc::new), self.rng.choice(honest))
        else {
            return Ok(());
        };
        // It looks at none until it has heard from a quorum, and none of an epoch that is over.
        for _ in 0..SHOWINGS {
            self.slip(traitor, node, &certificate, Duration::ZERO);
            self.pass(SHOWING_GAP)?;
            let mut faults = self.status(node).into_iter().flat_map(|it| it.faults);
            if faults.any(|it| (it.node, it.offence) == (traitor, Offence::InvalidCertificate)) {
                self.checker.counts.old_votes_refused += 1;
                break;
            }
        }
        Ok(())
    }
}
