//! What the cluster keeps of its own affairs. The order of fields and variants is the format.

use std::collections::{BTreeMap, BTreeSet};

use quorate_crypto::PublicKey;
use quorate_protocol::{NodeId, Timestamp, codec};
use serde::{Deserialize, Serialize};

use super::{Alarm, Change, KeyName, NAME, round::Round, versions::Versions};
use crate::{Context, Endowment, Refusal, View};

/// The keys of its rows.
pub(crate) mod row {
    pub(crate) const COMMITMENTS: u8 = b'c';
    pub(crate) const DEALINGS: u8 = b'd';
    pub(crate) const GIFT: u8 = b'g';
    pub(crate) const ROLL: u8 = b'm';
    pub(crate) const TAKEOVER: u8 = b'n';
    pub(crate) const PROPOSALS: u8 = b'p';
    pub(crate) const PROPOSED: u8 = b'q';
    pub(crate) const REGISTER: u8 = b'r';
    pub(crate) const VERSIONS: u8 = b'v';

    pub(crate) fn numbered(table: u8, number: u64) -> Vec<u8> {
        [&[table][..], &number.to_be_bytes()].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    /// How many administrators must agree to a change of members, keys, policies or administrators.
    pub approvals: u8,
    /// How long key shares last.
    pub refresh_ms: Option<u64>,
    /// Whether a faulty node is removed unasked, if the others are enough.
    pub removes_faulty: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self { approvals: 1, refresh_ms: None, removes_faulty: false }
    }
}

impl Policy {
    /// For a cluster that has it from the start.
    pub fn endowment(self) -> Endowment {
        let value = codec::encode(&Register { policy: self, ..Register::default() });
        Endowment { service: NAME.into(), key: vec![row::REGISTER], value }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// It is made once the newcomer has caught up.
    pub change: Change,
    pub expires: Timestamp,
    /// The newcomer's own, once it has used its token.
    pub key: Option<PublicKey>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspicion {
    /// With the kind of offence that each has seen.
    pub accusers: BTreeMap<NodeId, String>,
    /// What it is known to have done, once that is proved or witnesses say so.
    pub verdict: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Register {
    /// It goes up whenever a round moves, and so names rounds, attempts and choices.
    pub(crate) step: u64,
    /// Numbers are never used again.
    pub(crate) last_node: u16,
    pub(super) since: Option<Timestamp>,
    pub(super) policy: Policy,
    pub(crate) invitations: BTreeMap<NodeId, Invitation>,
    pub(crate) round: Option<Round>,
    pub(super) failure: Option<String>,
    /// No round begins unasked before this.
    pub(super) rests_until: Timestamp,
    pub(crate) suspicions: BTreeMap<NodeId, Suspicion>,
    pub(crate) lacking: BTreeSet<NodeId>,
    /// RSA keys of which nobody has shares, after a restore that had none.
    pub(crate) lost_keys: BTreeSet<KeyName>,
    pub(crate) supported: BTreeMap<NodeId, Versions>,
    alarm: Option<Timestamp>,
}

impl Register {
    pub(crate) fn read(view: View<'_>) -> Result<Self, Refusal> {
        Ok(view.of(NAME).load([row::REGISTER])?.unwrap_or_default())
    }

    /// Changes it, and then does all that has become possible or due.
    pub(super) fn edit<T>(
        context: &mut Context<'_>,
        change: impl FnOnce(&mut Context<'_>, &mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let before = Self::read(context.view())?;
        let mut register = before.clone();
        let result = change(context, &mut register)?;
        register.alarm = register.review(context)?;
        if register.alarm != before.alarm {
            let token = codec::encode(&Alarm::Review);
            before.alarm.inspect(|at| context.cancel_wake(*at, &token));
            register.alarm.inspect(|at| context.wake_at(*at, &token));
        }
        // A newcomer, or a member without shares, sees the state only at checkpoints.
        let has_onlooker = register.invitations.values().any(|it| it.key.is_some())
            || !register.lacking.is_empty();
        *context.wants_checkpoint |=
            has_onlooker && (register.step != before.step || register.lacking != before.lacking);
        if register != before {
            context.save([row::REGISTER], &register);
        }
        Ok(result)
    }

    pub(super) fn next_step(&mut self) -> u64 {
        self.step += 1;
        self.step
    }
}
