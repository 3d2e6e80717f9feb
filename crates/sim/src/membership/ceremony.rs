//! A cluster that begins with no dealer, and is given its RSA key later.

use std::{collections::BTreeMap, time::Duration};

use quorate_crypto::{Entropy, rsa};
use quorate_protocol::{Dealing, Instant, Members};
use quorate_replica::cluster::{Change, Gift, Overview, Request};
use quorate_services::exchange;

use super::RsaKey;

/// If one of those whom it dealt to is gone for good, there is nothing for it but to begin again.
const PATIENCE: Duration = Duration::from_secs(12);

/// The same nodes, with a coin and a cipher that are no secret.
pub(crate) fn without_dealer(Dealing { members, mut keys }: Dealing) -> Dealing {
    let signers = Vec::from_iter(keys.iter().map(|it| it.key.public()));
    let (provisional, shares) =
        Members::provisional(members.cluster(), &signers, members.quorums());
    for (keys, [coin, cipher]) in keys.iter_mut().zip(shares) {
        (keys.coin, keys.cipher) = (coin, cipher);
    }
    Dealing { members: provisional.under(members.scheme()), keys }
}

pub(super) struct Ceremony {
    key: rsa::PublicKey,
    shares: Vec<rsa::KeyShare>,
    entropy: Entropy,
    dealt_at: Option<Instant>,
    /// It gives the first ceremony up before it deals.
    wavers: bool,
}

impl Ceremony {
    pub(super) fn new((key, shares): RsaKey, entropy: Entropy, wavers: bool) -> Self {
        Self { key, shares, entropy, dealt_at: None, wavers }
    }

    /// What to ask of a cluster that has no RSA key yet, if anything.
    pub(super) fn next(
        &mut self,
        now: Instant,
        Overview { roll, progress, .. }: &Overview,
    ) -> Option<Request> {
        let Some(progress) = progress else {
            self.dealt_at = None;
            let change = Change { is_ceremony: true, ..Change::default() };
            return (!roll.members.is_provisional()).then_some(Request::Change(change));
        };
        if let Some(at) = self.dealt_at {
            return (now.since(at) > PATIENCE).then_some(Request::Cancel);
        }
        let mailboxes = progress.mailboxes.as_ref().filter(|_| progress.change.is_ceremony)?;
        if std::mem::take(&mut self.wavers) {
            return Some(Request::Cancel);
        }
        let own = |share: &rsa::KeyShare| BTreeMap::from([(self.key.sharing(), share.clone())]);
        let shares = roll.members.ids().zip(self.shares.iter().map(own)).collect();
        self.dealt_at = Some(now);
        Gift::new(vec![exchange::endowment(&self.key)], &shares, mailboxes, &mut self.entropy)
            .map(Request::Install)
    }
}
