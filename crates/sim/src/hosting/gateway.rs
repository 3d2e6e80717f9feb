//! Applies the services, keeps a few requests under way, and reads each service when all is calm.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use quorate_crypto::Digest;
use quorate_hosting::{
    Jury, Ruling,
    letters::{Inbox, Letter, ToAgent},
};
use quorate_protocol::{Instant, codec};
use quorate_replica::Replica;
use quorate_services::hosting::{
    Card, Hosting, Key, Parcel, Request, Response, Spec, Submission, Token, Verdict,
    manager::EVENTS_TOPIC,
};
use quorate_wire::{Failure, Protocol};

use super::{
    BACK, FRONT, LOOK_GAP, Shared, Wire,
    history::History,
    operator::Operator,
    server::{self, Lists, Order, POISON, SharedFate, lock},
};
use crate::{
    Counts,
    checker::Checker,
    line::{FOR_EVER, Line, Purpose},
    machine::Host,
    parties::{Guest, Scene},
};

const UNDER_WAY: usize = 2;
const MAX_WRITES: u64 = 24;
/// So many are made however short the storm is.
const MIN_WRITES: u64 = 12;
const DEADLINE: Duration = Duration::from_secs(1);
const ROUSE_GAP: Duration = Duration::from_millis(150);

struct Desk {
    card: Card,
    jury: Jury<u64>,
    history: History,
    is_read: bool,
}

struct Asked {
    service: &'static str,
    /// None for a read.
    order: Option<u64>,
    is_keyed: bool,
    floor: usize,
    since: Instant,
}

pub(super) struct Gateway {
    line: Line,
    unapplied: Vec<Spec>,
    operator: Operator,
    site: Shared,
    fate: SharedFate,
    rng: Rng,
    desks: BTreeMap<String, Desk>,
    events_read: usize,
    /// The link that has been greeted, by its number.
    inboxes: BTreeMap<Host, (u64, Inbox)>,
    asked: BTreeMap<u64, Asked>,
    numbers: u64,
    writes: u64,
    roused: Instant,
}

impl Gateway {
    pub(super) fn new(
        line: Line,
        specs: Vec<Spec>,
        site: Shared,
        fate: SharedFate,
        rng: Rng,
    ) -> Self {
        let (desks, events_read, inboxes, asked, numbers, writes, roused) = Default::default();
        let (mut operator, unapplied) = (Operator::default(), specs.clone());
        operator.specs = specs;
        Self {
            line,
            unapplied,
            operator,
            site,
            fate,
            rng,
            desks,
            events_read,
            inboxes,
            asked,
            numbers,
            writes,
            roused,
        }
    }

    fn read_cards(&mut self, counts: &mut Counts) -> Result<(), String> {
        for event in &self.line.events()[self.events_read..] {
            if event.topic == EVENTS_TOPIC {
                let event = codec::decode(&event.payload).expect("an event");
                self.operator.read(&event, &self.site.borrow().wrong, counts)?;
                continue;
            }
            let card =
                codec::decode::<Option<Card>>(&event.payload).ok().flatten().expect("a card");
            let desk = self.desks.entry(card.spec.name.clone()).or_insert_with(|| {
                let jury = Jury::new(card.clone(), Arc::new(Lists));
                Desk { card: card.clone(), jury, history: History::default(), is_read: false }
            });
            let (old, new) = (&desk.card.gateways, &card.gateways);
            if new.version != old.version + u32::from(new.addresses != old.addresses) {
                return Err(format!("the gateways went from {old:?} to {new:?}"));
            }
            desk.jury.handle_card(card.clone(), Arc::new(Lists));
            desk.card = card;
        }
        self.events_read = self.line.events().len();
        Ok(())
    }

    fn read_letters(&mut self, is_stormy: bool) {
        for (host, wire) in &mut self.site.borrow_mut().wires {
            if is_stormy && self.rng.u32(..100) == 0 {
                *wire = Wire { number: wire.number + 1, ..Wire::default() };
            }
            let (greeted, inbox) = self.inboxes.entry(*host).or_default();
            if std::mem::replace(greeted, wire.number) != wire.number {
                let oldest = self.asked.keys().next().map_or(self.numbers, |oldest| *oldest);
                wire.to_agent
                    .push_back(codec::encode(&ToAgent::Hello { origin: 1, oldest }).into());
                *inbox = Inbox::default();
            }
            while let Some(piece) = wire.to_gateway.pop_front_if(|_| self.rng.u32(..4) > 0) {
                if let Some(Letter::Replied { service, number, position, reply }) =
                    inbox.handle_piece(&piece)
                    && let Some(desk) = self.desks.values_mut().find(|desk| desk.card.id == service)
                {
                    desk.jury.handle_reply(host.node, number, position, reply);
                }
            }
        }
    }

    fn ask(
        &mut self,
        scene: &Scene<'_>,
        service: &'static str,
        order: Option<u64>,
        is_keyed: bool,
    ) {
        self.numbers += 1;
        let (number, desk) = (self.numbers, self.desks.get_mut(service).expect("it is applied"));
        let request = Bytes::from(codec::encode(&order.map_or(Order::Read, Order::Write)));
        let name = Digest::of("quorate/1 simulated key", &request);
        if !is_keyed {
            desk.jury.open(number, None, request.clone(), number);
        }
        let submit = Request::Submit(Submission {
            service: desk.card.id,
            request: Parcel::Inline(request),
            reads_only: order.is_none(),
            token: Some(Token { origin: 1, number }),
            key: is_keyed.then_some(Key { name, fingerprint: name, is_brief: false }),
        });
        self.line.ask::<Hosting>(scene.now, &submit, FOR_EVER, Purpose::Numbered(number as usize));
        // A repeat is rightly told what the first was.
        let floor = if is_keyed { 0 } else { desk.history.known.len() };
        self.asked
            .insert(number, Asked { service, order, is_keyed, floor, since: scene.now.instant });
    }

    fn ask_more(&mut self, scene: &Scene<'_>) {
        if self.desks.len() < self.operator.specs.len() {
            return;
        }
        if self.writes < if scene.stormy { MAX_WRITES } else { MIN_WRITES } {
            if self.asked.len() < UNDER_WAY {
                self.writes += 1;
                let has_wrong_copies = !self.site.borrow().wrong.is_empty();
                let meddles = lock(&self.fate).programme.is_meddled && self.rng.bool();
                for order in meddles
                    .then(|| self.operator.meddle(&mut self.rng, has_wrong_copies))
                    .flatten()
                    .iter()
                {
                    self.line.ask::<Hosting>(scene.now, order, FOR_EVER, Purpose::Other);
                }
                let is_keyed = self.rng.u32(..4) == 0;
                (0..=u8::from(is_keyed))
                    .for_each(|_| self.ask(scene, FRONT, Some(self.writes), is_keyed));
                let card = &self.desks
                    [if self.operator.specs.len() > 1 && self.rng.bool() { BACK } else { FRONT }]
                .card;
                if self.writes.is_multiple_of(5) {
                    // Twice the same, and then its opposite.
                    let (address, is_offered) = ("gateway:1".into(), self.writes < 15);
                    let advertise = Request::Advertise { service: card.id, address, is_offered };
                    self.line.ask::<Hosting>(scene.now, &advertise, FOR_EVER, Purpose::Other);
                }
                if card.spec.rules.has_images && self.rng.u32(..4) == 0 {
                    self.line.ask::<Hosting>(
                        scene.now,
                        &Request::Mark { service: card.id },
                        FOR_EVER,
                        Purpose::Other,
                    );
                }
            }
        } else if !scene.stormy && self.asked.is_empty() {
            let unread = [FRONT, BACK]
                .into_iter()
                .find(|it| self.desks.get(*it).is_some_and(|it| !it.is_read));
            unread.inspect(|service| self.ask(scene, service, None, false));
        }
    }

    fn conclude(
        &mut self,
        number: u64,
        verdict: Result<Bytes, Failure>,
        scene: &mut Scene<'_>,
    ) -> Result<(), String> {
        let Some(Asked { service, order, floor, .. }) = self.asked.remove(&number) else {
            return Ok(());
        };
        let desk = self.desks.get_mut(service).expect("it is applied");
        let (style, has_poison) =
            (desk.card.spec.rules.style, lock(&self.fate).programme.has_poison);
        match verdict {
            Ok(reply) => {
                let deeds = server::read(&reply).map_err(|broken| broken.to_string())?;
                desk.history.check(style, order, floor, deeds)?;
                desk.is_read |= order.is_none();
                scene.checker.counts.hosted_requests += 1;
            }
            Err(Failure::SetAside) if has_poison && order == Some(POISON) => {
                scene.checker.counts.requests_set_aside += 1;
            }
            Err(Failure::Unknown(_)) => {}
            Err(failure) => return Err(format!("{order:?} under `{style}` ended so: {failure}")),
        }
        match (self.desks.get(FRONT), self.desks.get(BACK)) {
            (Some(front), Some(back)) if back.is_read && back.card.spec.rules.style.replays() => {
                front.history.check_calls(&back.history)
            }
            _ => Ok(()),
        }
    }

    fn hear_log(&mut self, scene: &mut Scene<'_>) -> Result<(), String> {
        for (purpose, ending) in self.line.advance::<Hosting>(scene.now, scene.checker)? {
            let response = match ending.transpose() {
                // The node to be drained may have been removed.
                Err(it) if scene.plan.changes > 0 && it.message().contains("there is no node") => {
                    None
                }
                other => other.map_err(|refusal| format!("hosting refused: {refusal}"))?,
            };
            let Purpose::Numbered(number) = purpose else { continue };
            let number = number as u64;
            match (response, self.asked.get(&number)) {
                (
                    Some(Response::Position(position)),
                    Some(Asked { service, order: Some(_), .. }),
                ) => {
                    self.desks
                        .entry((*service).into())
                        .and_modify(|it| it.jury.handle_ordered(number, position));
                }
                (Some(Response::Verdict(verdict)), _) => {
                    self.conclude(number, read_verdict(verdict), scene)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn hear_juries(&mut self, scene: &mut Scene<'_>) -> Result<(), String> {
        let now = scene.now.instant;
        let mut wants_rousing = self.asked.values().any(|it| now.since(it.since) > ROUSE_GAP);
        while let Some(ruling) = self.desks.values_mut().find_map(|desk| desk.jury.poll_ruling()) {
            match ruling {
                Ruling::Decided(number, verdict) => self.conclude(number, verdict, scene)?,
                Ruling::Rouse => wants_rousing = true,
                Ruling::Dissent(dissent) if self.site.borrow().wrong.contains(&dissent.node) => {
                    scene.checker.counts.copies_outvoted += 1;
                }
                Ruling::Dissent(dissent) => {
                    return Err(format!("an honest copy is accused: {dissent:?}"));
                }
                Ruling::Notices(_) => return Err("no server gives notices".into()),
            }
        }
        if wants_rousing && now.since(self.roused) > ROUSE_GAP {
            self.roused = now;
            for desk in self.desks.values().filter(|it| !it.card.spec.rules.executes(usize::MAX)) {
                self.line.ask::<Hosting>(
                    scene.now,
                    &Request::Rouse { service: desk.card.id },
                    FOR_EVER,
                    Purpose::Other,
                );
            }
        }
        // A request with a key always gets a verdict.
        for (number, asked) in
            self.asked.extract_if(.., |_, it| !it.is_keyed && now.since(it.since) > DEADLINE)
        {
            self.desks.entry(asked.service.into()).and_modify(|desk| _ = desk.jury.abandon(number));
        }
        Ok(())
    }
}

fn read_verdict(verdict: Verdict) -> Result<Bytes, Failure> {
    match verdict {
        Verdict::Reply { digest, variants } => {
            let vouched = variants.into_iter().find_map(|variant| match variant {
                Parcel::Inline(reply) if Lists.digest(&reply) == digest.0 => Some(reply),
                _ => None,
            });
            vouched.ok_or(Failure::Refused("no variant has the digest".into()))
        }
        Verdict::NoMajority => Err(Failure::NoMajority),
        Verdict::SetAside => Err(Failure::SetAside),
        Verdict::Refused(why) => Err(Failure::Refused(why)),
        Verdict::Unknown(why) => Err(Failure::Unknown(why)),
    }
}

impl Guest for Gateway {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        // Few requests get through a storm, so copies go on dying after it.
        lock(&self.fate).is_stormy = scene.stormy || self.writes < MIN_WRITES;
        for spec in std::mem::take(&mut self.unapplied) {
            let apply = Request::Apply { spec, secret: Digest::default(), seed: None };
            self.line.ask::<Hosting>(scene.now, &apply, FOR_EVER, Purpose::Other);
        }
        self.hear_log(scene)?;
        self.read_cards(&mut scene.checker.counts)?;
        self.read_letters(scene.stormy);
        self.hear_juries(scene)?;
        self.ask_more(scene);
        if let Some(order) = (!scene.stormy).then(|| self.operator.tidy_up()).flatten() {
            self.line.ask::<Hosting>(scene.now, &order, FOR_EVER, Purpose::Other);
        }
        self.hear_log(scene)?;
        Ok(Some(scene.now.instant + LOOK_GAP))
    }

    fn unfinished(&self, _: &Checker) -> Option<String> {
        let unread = self.desks.values().find(|desk| !desk.is_read);
        let waits =
            unread.map(|desk| format!("no read of a hosted service has ended: {:?}", desk.card));
        waits.or((self.desks.len() < self.operator.specs.len())
            .then(|| "a service is not applied".into()))
    }
}
