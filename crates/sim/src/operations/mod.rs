//! What else is done to a cluster over the years, while its members change: a tenant is given `rights`
//! and loses them, a service has an `upgrade`, and a `backup` is taken, or else a `salvage` made.
//! A `restore` founds another cluster on that, where a traitor may `replay` what was said in the first.

mod backup;
mod replay;
mod restore;
mod rights;
mod salvage;
mod upgrade;

use backup::{Archive, Archivist, Shelf};
use quorate_crypto::{Entropy, SecretKey};
use quorate_protocol::Instant;
use replay::Tape;
use rights::{Landlord, Tenant};
pub(crate) use upgrade::Program;
use upgrade::Upgraded;

use crate::{line::Line, plan::up_to, world::World};

pub(crate) struct Operations {
    administrators: [SecretKey; 2],
    upgraded: Upgraded,
    shelf: Shelf,
    salvaged: Option<Archive>,
    tape: Tape,
}

impl World<'_> {
    pub(crate) fn gather_operations(&mut self, administrators: [SecretKey; 2]) {
        if !self.plan.is_operated {
            return;
        }
        let [for_landlord, for_reader, for_archivist] =
            [(); 3].map(|()| Line::new(&self.members, administrators[0].clone(), &mut self.rng));
        let [revoke_at, back_up_at] =
            [(); 2].map(|()| Instant(self.time + up_to(&mut self.rng, self.plan.storm)));

        let mut entropy = Entropy::from_seed(std::array::from_fn(|_| self.rng.u8(..)));
        let key = SecretKey::generate(&mut entropy).under(self.members.scheme());
        let tenant = Tenant::new(Line::new(&self.members, key, &mut self.rng), self.rng.fork());
        let after_ms = self.rng.u64(..2) * 300;
        self.admit_guest(Landlord::new(for_landlord, &tenant, revoke_at, after_ms));
        self.admit_guest(tenant);

        let (upgraded, shelf) = (self.gather_upgrade(for_reader), Shelf::default());
        self.admit_guest(Archivist::new(for_archivist, back_up_at, shelf.clone()));
        let (salvaged, tape) = Default::default();
        self.operations = Some(Operations { administrators, upgraded, shelf, salvaged, tape });
    }
}
