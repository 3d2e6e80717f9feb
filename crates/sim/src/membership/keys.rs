//! What the machines' safes must hold, and must not.

use std::collections::BTreeMap;

use quorate_crypto::rsa;
use quorate_protocol::{Members, NodeId, codec};
use quorate_replica::{Replica, Service, cluster::Keyring};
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

    /// As the first honest member has it now.
    fn rsa_key(&self) -> Option<rsa::PublicKey> {
        let row = exchange::endowment(&self.membership.as_ref()?.dealt.0).key;
        let read = |replica: &Replica| replica.look(Arbiter::NAME, |view| view.get(&row))?;
        codec::decode(&self.honest_replicas().find_map(|it| read(it.1))?).ok()
    }

    /// An honest member that is up, and lacks its RSA share or keeps the secrets of a round that is over.
    pub(crate) fn unsound_keyring(&self) -> Option<String> {
        let key = self.membership.as_ref().map(|_| self.rsa_key())?;
        self.honest_statuses().find_map(|(node, _)| {
            let keyring = self.keyring(node);
            if keyring.has_round_before(self.checker.members().generation()) {
                return Some(format!("node {node} can still open an old round's dealings"));
            }
            let share = keyring.shares.as_ref().zip(key.as_ref()).and_then(|(own, it)| own.of(it));
            share.is_none().then(|| format!("node {node} has no share of the RSA key"))
        })
    }

    /// Each honest member still signs under the first RSA key, with the help of no traitor.
    pub(crate) fn audit_keys(&self) -> Verdict {
        let Some(first) = self.membership.as_ref().map(|it| &it.dealt.0) else { return Ok(()) };
        let (key, digest) = (self.rsa_key().ok_or("the RSA key is gone")?, [7; 32]);
        let sign =
            |node: NodeId| Some((node.0, self.keyring(node).shares?.of(&key)?.sign(&key, &digest)));
        let all = Vec::from_iter(self.honest_statuses().filter_map(|it| sign(it.0)));
        // The checker's own arithmetic is for small keys. Under a large one, exchanges verify the rulings.
        let is_large = !self.plan.exchanges.is_empty() && key.modulus() == first.modulus();
        for start in (0..all.len().max(1)).step_by(key.threshold()) {
            let shares =
                BTreeMap::from_iter(all.iter().cycle().skip(start).take(key.threshold()).cloned());
            let signature = key.combine(&digest, &shares);
            if !signature
                .is_some_and(|it| is_large || x509::verifies(first.modulus(), &digest, &it))
            {
                return Err(format!("the RSA shares of nodes {:?} sign nothing", shares.keys()));
            }
        }
        Ok(())
    }
}
