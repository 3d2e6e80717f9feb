//! Which services there are.

use quorate_crypto::Digest;
use quorate_protocol::{Quorums, codec};
use quorate_replica::{Context, Refusal};

use super::{
    Applied, Card, Gateways, Head, Listing, Parcel, Snapshot, Spec, Style, code,
    hosted::{Account, Definition, Hosted, bump_version},
    layout::{self, Table, Wake},
    limits::{
        DETAILS_QUOTA, MAX_ADDRESS_BYTES, MAX_GATEWAYS, MAX_IMAGE_BYTES, MAX_NAME_BYTES,
        MAX_SERVICES, PIECE_BYTES,
    },
    manager::{Event, Severity, history},
    parcels, read,
};

/// The rows that one step of a removal deletes.
const SWEEP_ROWS: usize = 2048;
const SWEEP_BLOBS: usize = 16;
/// Shared among the services, in one listing.
const LISTED_FINDINGS: usize = 512;

fn impossible(why: impl Into<String>) -> Refusal {
    Refusal::new(code::IMPOSSIBLE, why)
}

pub(super) fn id_of(context: &Context<'_>, name: &str) -> Result<u64, Refusal> {
    let id = (name.len() <= MAX_NAME_BYTES).then(|| read::id(context.view(), name)).flatten();
    id.ok_or_else(|| {
        Refusal::new(code::NOT_HOSTED, format!("no service named \"{name:.63}\" is hosted"))
    })
}

pub(super) fn check(context: &Context<'_>, quorums: Quorums, spec: &Spec) -> Result<(), Refusal> {
    spec.check(quorums).map_err(impossible)?;
    let cards =
        read::ids(context.view()).into_iter().filter_map(|id| read::card(context.view(), id));
    let weight =
        |card: Card| codec::size(&card.spec) + card.upgrade.map_or(0, |it| codec::size(&it.spec));
    let others: usize = cards.filter(|card| card.spec.name != spec.name).map(weight).sum();
    if others + 2 * codec::size(spec) > DETAILS_QUOTA {
        return Err(Refusal::new(
            code::FULL,
            format!("all services' settings are at most {} KiB", DETAILS_QUOTA >> 10),
        ));
    }
    Ok(())
}

pub(super) fn apply(
    context: &mut Context<'_>,
    quorums: Quorums,
    spec: Spec,
    secret: Digest,
    seed: Option<Parcel>,
) -> Result<Applied, Refusal> {
    check(context, quorums, &spec)?;
    if let Some(id) = read::id(context.view(), &spec.name) {
        if seed.is_some() {
            let name = &spec.name;
            return Err(impossible(format!(
                "{name} already has a state, which a snapshot would replace; remove it first"
            )));
        }
        return Hosted::with(context, quorums, id, |hosted| hosted.change(spec));
    }
    if read::ids(context.view()).len() >= MAX_SERVICES {
        return Err(Refusal::new(code::FULL, format!("a cluster hosts {MAX_SERVICES} services")));
    }
    let id = bump_version(context)?;
    context.save(layout::name(&spec.name), &id);
    context.save(
        Table::Head.of(id),
        &Head { rules: spec.rules, makes_calls: spec.makes_calls(), ..Head::default() },
    );
    context.save(Table::Definition.of(id), &Definition { spec, secret });
    Hosted::with(context, quorums, id, |hosted| {
        seed.map(|seed| hosted.seed(seed)).transpose()?;
        hosted.note(Event::new(Severity::Info, "created", "it is hosted"))?;
        hosted.replace_all()
    })?;
    Ok(Applied::Created)
}

impl Hosted<'_, '_> {
    fn seed(&mut self, seed: Parcel) -> Result<(), Refusal> {
        self.require_images()?;
        parcels::claim(self.context, &seed, PIECE_BYTES, MAX_IMAGE_BYTES)?;
        self.hold(&seed, Account::Other);
        let (time, variants) = (self.context.time(), vec![seed]);
        self.set_snapshot(Snapshot {
            position: 0,
            update: 0,
            time,
            writes: 0,
            digest: None,
            variants,
        })
    }

    pub(super) fn advertise(&mut self, address: String, is_offered: bool) -> Result<(), Refusal> {
        let is_plain = |it: u8| it.is_ascii_alphanumeric() || b".-_:[]".contains(&it);
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        let is_address = !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port != 0);
        if !is_address || address.len() > MAX_ADDRESS_BYTES || !address.bytes().all(is_plain) {
            return Err(layout::malformed("a gateway's address is HOST:PORT"));
        }
        let mut gateways: Gateways = self.load(Table::Gateways)?.unwrap_or_default();
        match (gateways.addresses.iter().position(|it| *it == address), is_offered) {
            (Some(_), true) | (None, false) => return Ok(()),
            (Some(index), false) => drop(gateways.addresses.remove(index)),
            (None, true) if gateways.addresses.len() < MAX_GATEWAYS => {
                gateways.addresses.push(address)
            }
            (None, true) => {
                return Err(impossible(format!(
                    "a service lists {MAX_GATEWAYS} gateways; `quorate service ior NAME --forget \
                     ADDR` takes one off"
                )));
            }
        }
        gateways.version = gateways.version.saturating_add(1);
        self.context.save(Table::Gateways.of(self.id), &gateways);
        self.publish();
        Ok(())
    }

    pub(super) fn change(&mut self, spec: Spec) -> Result<Applied, Refusal> {
        let old = self.spec()?;
        let is_switching =
            self.plan()?.upgrade().is_none() && self.plan()?.pending_spec() == Some(&spec);
        if is_switching || !self.abandon_transition("another file was applied")? && old == spec {
            return Ok(Applied::Unchanged);
        }
        // Each family keeps something else in the log.
        let family = |style: Style| (!style.replays() || style == Style::Passive).then_some(style);
        let is_switch = family(old.rules.style) != family(spec.rules.style);
        let needs_snapshot = is_switch || self.context.get(Table::Snapshot.of(self.id)).is_some();
        let saves_alike =
            spec.rules.has_images == old.rules.has_images && old.imaging == spec.imaging;
        if old.dialect != spec.dialect || needs_snapshot && !saves_alike {
            return Err(impossible(
                "a running service cannot change its protocol, its framing or how its state is saved; \
                 export it, remove it, and apply it again with --from",
            ));
        }
        if is_switch {
            return self.begin_switch(spec).map(|()| Applied::Changed);
        }
        // Copies that run can take up new rules, and nothing else.
        let is_live = saves_alike && Spec { rules: old.rules, ..spec.clone() } == old;
        self.define(spec.clone())?;
        if !is_live {
            self.note(Event::new(Severity::Info, "changed", "all copies are replaced at once"))?;
            // What requesters have raised stays raised.
            self.head.rules = self.wanted_rules(&self.plan()?)?.0;
            self.replace_all()?;
        }
        Ok(Applied::Changed)
    }
}

pub(super) fn remove(context: &mut Context<'_>, name: &str) -> Result<(), Refusal> {
    let id = id_of(context, name)?;
    context.delete(layout::name(name));
    context.delete(Table::Head.of(id));
    context.delete(Table::Definition.of(id));
    context.emit(name, &None::<Card>);
    let event = Event::new(Severity::Info, "removed", "it is no longer hosted");
    history::record(context, Event { service: Some(name.into()), ..event })?;
    bump_version(context)?;
    sweep(context, id)
}

/// Deletes some of what a removed service has left.
pub(super) fn sweep(context: &mut Context<'_>, id: u64) -> Result<(), Refusal> {
    let held = Table::Blobs.of(id);
    let blobs: Vec<_> = context.scan(&held, &held).take(SWEEP_BLOBS).collect();
    for (_, blob) in &blobs {
        parcels::expire(context, codec::decode(blob).map_err(|_| layout::missing())?)?;
    }
    let all = layout::service(id);
    let rows = match blobs.is_empty() {
        true => context.scan(&all, &all).take(SWEEP_ROWS).collect(),
        false => blobs,
    };
    rows.iter().for_each(|(key, _)| context.delete(key));
    if !rows.is_empty() {
        let soon = context.time() + std::time::Duration::from_millis(10);
        context.wake_at(soon, codec::encode(&Wake::Sweep(id)));
    }
    Ok(())
}

pub(super) fn list(context: &mut Context<'_>, quorums: Quorums) -> Result<Vec<Listing>, Refusal> {
    let ids = read::ids(context.view());
    let most = LISTED_FINDINGS / ids.len().max(1);
    let listing = |hosted: &mut Hosted<'_, '_>| {
        let (view, id) = (hosted.context.view(), hosted.id);
        let mut findings = read::findings(view, id);
        findings.drain(..findings.len().saturating_sub(most));
        Ok(Listing {
            card: read::card(view, id).ok_or_else(layout::missing)?,
            head: hosted.head,
            snapshot: read::snapshot(view, id).map(|it| Snapshot { variants: Vec::new(), ..it }),
            findings,
            chosen: hosted.spec()?.rules,
            outlook: hosted.outlook()?,
        })
    };
    ids.into_iter().map(|id| Hosted::with(context, quorums, id, listing)).collect()
}
