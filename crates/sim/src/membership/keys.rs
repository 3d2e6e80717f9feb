//! What the machines' safes must hold, and must not.

use std::collections::BTreeMap;

use quorate_crypto::rsa;
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Service, cluster::Keyring};
use quorate_services::exchange::{self, Arbiter};

use crate::{
    blow::Blow,
    checker::{Verdict, x509},
    machine::Host,
    world::World,
};

impl World<'_> {
    fn keyring(&self, node: NodeId) -> Keyring {
        self.machines[&node.into()].safe.open().keyring.clone()
    }

    pub(super) fn check_shares(&mut self, host: Host) -> Verdict {
        let latest = self.checker.members().clone();
        if self
            .membership
            .as_mut()
            .is_some_and(|it| std::mem::replace(&mut it.counted, latest.generation()) < it.counted)
        {
            self.count_holders(&latest)?;
        }
        let (node, replica) = (host.node, self.machines[&host].replica.as_ref());
        let is_wrong =
            |members: &Members| self.keyring(node).shares.is_some_and(|it| !it.fit(members, node));
        match replica
            .map(|it| it.members())
            .filter(|it| !self.plan.traitors.contains_key(&node) && is_wrong(it))
        {
            Some(members) => Err(format!(
                "node {node} keeps shares that are not of generation {}",
                members.generation()
            )),
            None => Ok(()),
        }
    }

    /// The old shares are being erased, so a quorum must have the new ones on their disks.
    fn count_holders(&self, members: &Members) -> Verdict {
        let holds = |node: &NodeId| {
            let keyring = self.keyring(*node);
            keyring.among(members).unwrap_or(keyring).keys(members).is_some()
                || self.plan.traitors.contains_key(node)
                || self.checker.has_suffered(*node, &[Blow::Wipe])
        };
        let (holders, quorums) = (members.ids().filter(holds).count(), members.quorums());
        let few = || {
            format!(
                "generation {} has begun, and {holders} nodes have its shares",
                members.generation()
            )
        };
        (holders + quorums.byzantine() + quorums.crashes() >= quorums.nodes())
            .then_some(())
            .ok_or_else(few)
    }

    /// The honest members still sign under the first RSA key, with nobody's help.
    pub(crate) fn audit_keys(&self) -> Verdict {
        let Some(first) = self.membership.as_ref().map(|it| &it.key) else { return Ok(()) };
        let (row, digest) = (exchange::endowment(first).key, [7; 32]);
        let key = self
            .honest_replicas()
            .find_map(|it| it.1.look(Arbiter::NAME, |view| view.get(&row))?);
        let key: rsa::PublicKey =
            key.and_then(|it| codec::decode(&it).ok()).ok_or("the RSA key is gone")?;
        let honest = self.checker.members().ids().filter(|it| !self.plan.traitors.contains_key(it));
        let sign =
            |node: NodeId| Some((node.0, self.keyring(node).shares?.of(&key)?.sign(&key, &digest)));
        let shares: BTreeMap<_, _> = honest.filter_map(sign).take(key.threshold()).collect();
        // The checker's own arithmetic is for small keys. Under a large one, exchanges verify the rulings.
        let is_large = !self.plan.exchanges.is_empty() && key.modulus() == first.modulus();
        let signs = key
            .combine(&digest, &shares)
            .is_some_and(|it| is_large || x509::verifies(first.modulus(), &digest, &it));
        signs
            .then_some(())
            .ok_or_else(|| format!("the RSA shares of nodes {:?} sign nothing", shares.keys()))
    }
}
