//! Hedged requests: they go straight to the copies that `hedging` chooses, and the first reply wins.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use quorate_hosting::letters::ToAgent;
use quorate_protocol::{NodeId, codec};
use quorate_services::hosting::{Card, Phase, Style, limits::PIECE_BYTES};
use quorate_wire::{Answer, Ask, Belief, Failure};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout_at},
};

use super::{
    desk::Desk,
    hedging::{Choice, Hedging, Measured, Policy, Wish},
    lock,
};

/// A copy that is silent for this long, beyond the caller's deadline, is measured as it stands, and
/// others are asked.
const SILENCE: Duration = Duration::from_secs(1);

/// When all copies have failed, their successors may be about to serve.
const RETRY_PAUSES: [Duration; 3] =
    [Duration::from_millis(50), Duration::from_millis(400), Duration::from_secs(2)];

/// Anything that needs the log is ordered instead, and then every copy runs it.
fn applies(card: &Card, ask: &Ask) -> bool {
    let is_hedged = card.spec.rules.style == Style::Hedged;
    ask.belief.map_or(is_hedged, |belief| belief == Belief::Hedged)
        && (is_hedged || ask.reads_only)
        && (ask.key.is_none() && !ask.is_one_way && ask.request.len() <= PIECE_BYTES)
        && !card.spec.makes_calls()
}

/// One request to some copies. It outlives the first reply, since the others are measured too.
#[derive(Debug)]
struct Errand {
    sent: Instant,
    expires: Instant,
    awaited: Vec<NodeId>,
    /// Gets none if all have failed.
    replies: mpsc::Sender<Option<Bytes>>,
}

#[derive(Debug, Default)]
pub(super) struct Errands {
    hedging: Hedging,
    open: BTreeMap<u64, Errand>,
}

impl Errands {
    pub(super) fn handle_ran(
        &mut self,
        node: NodeId,
        number: u64,
        reply: Option<Bytes>,
        queued: Duration,
        service: Duration,
    ) {
        let Some(errand) = self.open.get_mut(&number).filter(|it| it.awaited.contains(&node))
        else {
            return;
        };
        errand.awaited.retain(|other| *other != node);
        // A quick failure must not make a copy look good.
        let round_trip =
            if reply.is_some() { errand.sent.elapsed() } else { errand.expires - errand.sent };
        let (queued, service) = (queued.min(round_trip), service.min(round_trip));
        self.hedging.measure(node.0, Measured { service, queued, round_trip });
        if reply.is_some() || errand.awaited.is_empty() {
            drop(errand.replies.try_send(reply));
        }
        if errand.awaited.is_empty() {
            self.open.remove(&number);
        }
    }

    pub(super) fn handle_gone(&mut self, node: NodeId) {
        for number in self.open.keys().copied().collect::<Vec<_>>() {
            self.handle_ran(node, number, None, Duration::ZERO, Duration::ZERO);
        }
        self.hedging.forget(node.0);
    }

    /// Those whose callers still wait are kept, for a slow reply is better than none.
    fn expire(&mut self, now: Instant) {
        let is_over = |_: &u64, it: &mut Errand| it.expires <= now && it.replies.is_closed();
        for (_, errand) in self.open.extract_if(.., is_over) {
            let (service, queued, round_trip) = (Duration::ZERO, Duration::ZERO, now - errand.sent);
            for node in errand.awaited {
                self.hedging.measure(node.0, Measured { service, queued, round_trip });
            }
        }
    }
}

impl Desk {
    /// None if it is to be ordered, which a change of style can bring about on the way.
    pub(super) async fn hedge(
        &self,
        ask: &Ask,
        deadline: Instant,
    ) -> Result<Option<Answer>, Failure> {
        if !applies(&self.state().card, ask) {
            return Ok(None);
        }
        let (began, hedge) = (Instant::now(), self.state().details.hedge);
        let within = ask.timely_within.unwrap_or(Duration::from_millis(hedge.within_ms));
        let probability = ask.timely_probability.unwrap_or(hedge.probability);
        let wish = Wish { within: within.min(deadline - began), probability };
        let policy = Policy { reserve: hedge.reserve.into(), budget: hedge.budget };
        let ((replies, mut first), mut asked) = (mpsc::channel(4), Vec::new());
        let (mut plan, mut running, mut pauses) = (None, 0_usize, RETRY_PAUSES.into_iter());
        let mut earlier = 0;
        loop {
            if running == 0 && !applies(&self.state().card, ask) {
                return Ok(None);
            }
            let choice = self.send_errand(&ask.request, (wish, policy), &asked, &replies);
            running += usize::from(!choice.copies.is_empty());
            asked.extend_from_slice(&choice.copies);
            let plan = plan.get_or_insert(choice);
            let is_starting =
                || self.state().card.seats.iter().all(|it| it.phase != Phase::Serving);
            let mut pause = || if is_starting() { Some(RETRY_PAUSES[0]) } else { pauses.next() };
            if running == 0
                && let Some(pause) = pause().filter(|it| Instant::now() + *it < deadline)
            {
                sleep(pause).await;
                earlier += std::mem::take(&mut asked).len();
                continue;
            }
            if running == 0 || Instant::now() >= deadline {
                return Err(match earlier + asked.len() {
                    0 => Failure::Unavailable(format!("no copy of {} is serving", self.name)),
                    count => {
                        Failure::Unknown(format!("{count} copies were asked, and none replied"))
                    }
                });
            }
            match timeout_at(deadline.min(Instant::now() + wish.within + SILENCE), first.recv())
                .await
            {
                Ok(Some(Some(reply))) => {
                    let remarks =
                        remarks(plan, earlier + asked.len(), began.elapsed().checked_sub(within));
                    return Ok(Some(Answer { reply, remarks }));
                }
                Ok(_) => running -= 1,
                Err(_) => {}
            }
        }
    }

    fn send_errand(
        &self,
        request: &Bytes,
        (wish, policy): (Wish, Policy),
        asked: &[u16],
        replies: &mpsc::Sender<Option<Bytes>>,
    ) -> Choice {
        let (linked, state, sent) =
            (lock(&self.trunk.linked).clone(), &mut *self.state(), Instant::now());
        let seats = state.card.seats.iter().enumerate();
        let live: Vec<u16> = seats
            .filter(|(rank, seat)| {
                seat.phase == Phase::Serving
                    && state.card.on_trial != Some(seat.node)
                    && state.card.spec.rules.executes(*rank)
            })
            .map(|(_, seat)| seat.node)
            .filter(|node| linked.contains(node) && !asked.contains(&node.0))
            .map(|node| node.0)
            .collect();
        state.errands.expire(sent);
        let choice = state.errands.hedging.choose(&live, wish, policy);
        let awaited: Vec<_> = choice.copies.iter().copied().map(NodeId).collect();
        let number = self.trunk.next_number();
        let run = ToAgent::Run { service: state.card.id, number, request: request.clone() };
        let run = Bytes::from(codec::encode(&run));
        awaited.iter().for_each(|node| self.trunk.client.send_aside(*node, run.clone()));
        if !awaited.is_empty() {
            let (expires, replies) = (sent + wish.within + SILENCE, replies.clone());
            state.errands.open.insert(number, Errand { sent, expires, awaited, replies });
        }
        choice
    }
}

fn remarks(plan: &Choice, asked: usize, late: Option<Duration>) -> Vec<(&'static str, String)> {
    let mut remarks = vec![("copies", asked.to_string())];
    remarks.extend((!plan.is_enough).then(|| ("shortfall", format!("{:.3}", plan.probability))));
    remarks.extend(late.map(|late| ("late", format!("{}ms", late.as_millis() + 1))));
    remarks
}
