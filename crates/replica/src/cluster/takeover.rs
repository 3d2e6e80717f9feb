//! From the end of a round to the state with which the next generation begins.

use std::collections::BTreeMap;

use quorate_crypto::resharing::Commitments;
use quorate_protocol::{Member, Members, NodeId, codec};
use serde::{Deserialize, Serialize};

use super::{
    Gift, NAME, Roll,
    changes::forget_credentials,
    dealing::{self, Outcome, Terms},
    impossible, proposals,
    register::{Register, row},
    round::{Choice, Round},
};
use crate::{Context, Credential, Endowment, Refusal, Role, View};

/// It is in the state only between the last block of a generation and the founding block.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Takeover {
    pub(crate) roll: Roll,
    /// Of the coin and the cipher, against which a member checks the pieces of its shares.
    pub(crate) commitments: Option<[Commitments; 2]>,
    pub(crate) rows: Vec<Endowment>,
    /// A node's takes the place of its last.
    pub(crate) credentials: Vec<Credential>,
}

pub(crate) fn is_due(view: View<'_>) -> bool {
    view.of(NAME).get([row::TAKEOVER]).is_some()
}

pub(super) fn prepare(
    context: &mut Context<'_>,
    register: &Register,
    round: &Round,
    terms: &Terms,
    choice: &Choice,
) -> Result<(), Refusal> {
    let (view, old) = (context.view(), context.members());
    // Only a dealer who can take roots modulo the key gets here with none. The attempt then runs out.
    let Some(Outcome { commitments, keys }) =
        terms.outcome(&dealing::read_all(view, &choice.dealers)?)
    else {
        return Ok(());
    };
    let rotation = |node: &NodeId| round.mailboxes.get(node)?.rotation;
    let member = |node: &NodeId| {
        let known = old.get(*node).map(|it| it.key).or_else(|| register.invitations.get(node)?.key);
        let [coin, cipher] = commitments.each_ref().map(|it| it.verifier(node.0));
        Some((*node, Member { key: rotation(node).map(|it| it[0]).or(known)?, coin, cipher }))
    };
    let nodes: Option<BTreeMap<_, _>> = round.holders.iter().map(member).collect();
    let (nodes, quorums) = (nodes.ok_or_else(|| impossible("a key is missing"))?, round.quorums());
    let members = Members::new(old.cluster(), nodes, quorums.byzantine(), quorums.crashes());
    let members = members.map_err(impossible)?.in_generation(old.generation() + 1);

    let mut addresses = Roll::current(view).addresses;
    addresses.extend(round.newcomer.zip(round.change.adds.clone().map(|it| it.0)));
    addresses.retain(|node, _| round.holders.contains(node));
    let keys = keys.into_iter().map(|((service, key), it)| Endowment {
        service,
        key,
        value: codec::encode(&it),
    });
    let gift = context.load::<Gift>([row::GIFT])?.map(Gift::into_rows);
    let credential = |node: &NodeId| Some(Credential::of_node(*node, rotation(node)?[1]));
    let takeover = Takeover {
        roll: Roll { has_same_signers: members.sign_like(old), members, addresses },
        rows: keys.chain(gift.unwrap_or_default()).collect(),
        credentials: round.holders.iter().filter_map(credential).collect(),
        commitments: Some(commitments),
    };
    context.save([row::TAKEOVER], &takeover);
    Ok(())
}

/// The first call of a founding block. Returns the new members.
pub(crate) fn take_over(context: &mut Context<'_>) -> Result<Members, Refusal> {
    let takeover = context.load([row::TAKEOVER])?.ok_or_else(|| impossible("nobody takes over"))?;
    let (Takeover { roll, commitments, rows, credentials }, old) = (takeover, context.members());
    let members = roll.members.clone().under(old.scheme());
    let is_gone =
        |node: &NodeId| members.get(*node).map(|it| it.key) != old.get(*node).map(|it| it.key);
    for node in old.ids().filter(is_gone) {
        forget_credentials(context, node);
        proposals::drop_suggestion(context, node);
    }
    for credential in &credentials {
        if let Role::Node(node) = credential.role {
            forget_credentials(context, node);
        }
        context.set_credential(credential.key, Some(credential));
    }
    rows.into_iter().for_each(|it| context.put_for(&it.service, &it.key, it.value));
    dealing::clear(context);
    context.save([row::ROLL], &roll);
    context.save([row::COMMITMENTS], &commitments);

    let mut register = Register::read(context.view())?;
    register.last_node = old.ids().map(|it| it.0).fold(register.last_node, u16::max);
    (register.round, register.failure, register.since) = (None, None, Some(context.time()));
    register.invitations.retain(|node, _| members.get(*node).is_none());
    register.suspicions.retain(|node, _| !is_gone(node));
    register.suspicions.values_mut().for_each(|it| it.accusers.retain(|node, _| !is_gone(node)));
    // After a restore, an old number means another machine, with another program.
    register.supported.retain(|node, _| members.get(*node).is_some() && !is_gone(node));
    register.lacking.clear();
    register.next_step();
    context.save([row::REGISTER], &register);
    Ok(members)
}
