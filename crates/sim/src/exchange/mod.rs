//! Fair exchange in a run: each node's `clerk`, and the parties to some `deal`s.

mod clerk;
mod deal;

use clerk::Counter;
use deal::Dealer;
#[cfg(test)]
pub(crate) use deal::Move;
pub(crate) use deal::Script;
use quorate_crypto::{
    Digest, Entropy, SecretKey,
    rsa::{self, KeyShare, SafePrime},
};
use quorate_replica::Genesis;
use quorate_services::exchange::{self, ArbiterKey};

use crate::{line::Line, plan::Plan, world::World};

/// The key is full size, since a settlement under a smaller one would not verify.
const PRIMES: &str = include_str!("../../../crypto/primes/1024.txt");

/// For a key that is only passed on.
const SMALL_PRIMES: &str = include_str!("../../../crypto/primes/256.txt");

/// Adds the arbiter to `genesis`, if the plan has a use for its key.
pub(crate) fn found(plan: &Plan, genesis: &mut Genesis) -> Option<(rsa::PublicKey, Vec<KeyShare>)> {
    let primes =
        plan.exchanges.first().map(|_| PRIMES).or((plan.changes > 0).then_some(SMALL_PRIMES))?;
    let mut lines = primes.lines().filter(|line| !line.starts_with('#'));
    let [p, q]: [SafePrime; 2] =
        [(); 2].map(|()| lines.next().and_then(|it| it.parse().ok()).expect("a stored prime"));
    let entropy = &mut Entropy::from_seed(
        Digest::of("quorate/1 simulated arbiter", &plan.seed.to_le_bytes()).0,
    );
    let (key, shares) =
        rsa::deal(&p, &q, plan.quorums.nodes() as u16, plan.quorums.witnesses(), entropy)
            .expect("all is sound");
    genesis.endowments.extend(plan.has_dealer.then(|| exchange::endowment(&key)));
    Some((key, shares))
}

impl World<'_> {
    pub(crate) fn gather_exchanges(&mut self, key: &rsa::PublicKey, administrator: &SecretKey) {
        if self.plan.exchanges.is_empty() {
            return;
        }
        for host in self.hosts() {
            let counter = Counter::new(host, self.node_line(host), self.rng.fork());
            self.admit_guest(counter);
        }
        let line = Line::new(&self.members, administrator.clone(), &mut self.rng)
            .following_answers(&self.members);
        let dealer = Dealer::new(&self.plan.exchanges, ArbiterKey::of(key), line, self.rng.fork());
        self.admit_guest(dealer);
    }
}
