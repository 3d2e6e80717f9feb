//! Which services there are.

use quorate_crypto::Digest;
use quorate_protocol::{Quorums, codec};
use quorate_replica::{Context, Refusal};

use super::{
    Applied, Card, Gateways, Head, Listing, Parcel, Snapshot, Spec, Style, code,
    hosted::{Account, Definition, Hosted, bump_version},
    layout::{self, Table, Wake},
    limits::{MAX_ADDRESS_BYTES, MAX_GATEWAYS, MAX_IMAGE_BYTES, MAX_SERVICES, PIECE_BYTES},
    parcels, read, seats,
};

/// The rows that one step of a removal deletes.
const SWEEP_ROWS: usize = 2048;
const SWEEP_BLOBS: usize = 16;

fn impossible(why: impl Into<String>) -> Refusal {
    Refusal::new(code::IMPOSSIBLE, why)
}

pub(super) fn apply(
    context: &mut Context<'_>,
    quorums: Quorums,
    spec: Spec,
    secret: Digest,
    seed: Option<Parcel>,
) -> Result<Applied, Refusal> {
    spec.check(quorums).map_err(impossible)?;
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
        self.publish()
    }

    fn change(&mut self, spec: Spec) -> Result<Applied, Refusal> {
        let Definition { spec: old, secret } =
            self.load(Table::Definition)?.ok_or_else(layout::missing)?;
        if old == spec {
            return Ok(Applied::Unchanged);
        }
        // Each family keeps something else in the log.
        let family = |style: Style| (style.replays(), style == Style::Passive);
        let (from, to) = (old.rules.style, spec.rules.style);
        let what = if family(from) != family(to) {
            format!("from `{from}` to `{to}`")
        } else if old.dialect != spec.dialect
            || self.context.get(Table::Snapshot.of(self.id)).is_some()
                && (!spec.rules.has_images || old.imaging != spec.imaging)
        {
            "its protocol, its framing or how its state is saved".to_owned()
        } else {
            (self.head.rules, self.head.makes_calls) = (spec.rules, spec.makes_calls());
            self.context.save(Table::Definition.of(self.id), &Definition { spec, secret });
            return self.replace_all().map(|()| Applied::Changed);
        };
        Err(impossible(format!(
            "a running service cannot change {what}; export it, remove it, and apply it again with \
             --from"
        )))
    }
}

pub(super) fn remove(context: &mut Context<'_>, name: &str) -> Result<(), Refusal> {
    let id = read::id(context.view(), name).ok_or_else(|| {
        Refusal::new(code::NOT_HOSTED, format!("no service named \"{name:.63}\" is hosted"))
    })?;
    context.delete(layout::name(name));
    context.delete(Table::Head.of(id));
    context.delete(Table::Definition.of(id));
    context.emit(name, &None::<Card>);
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

pub(super) fn list(context: &Context<'_>, quorums: Quorums) -> Result<Vec<Listing>, Refusal> {
    let view = context.view();
    let listing = |id| {
        Some(Listing {
            card: read::card(view, id)?,
            head: read::head(view, id)?,
            snapshot: read::snapshot(view, id).map(|it| Snapshot { variants: Vec::new(), ..it }),
            findings: read::findings(view, id),
            spares: seats::count_spares(context, quorums, id)?,
        })
    };
    read::ids(view).into_iter().map(|id| listing(id).ok_or_else(layout::missing)).collect()
}
