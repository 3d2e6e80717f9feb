//! How often things happened, which shows what a set of runs has really exercised.

use std::{collections::BTreeMap, ops::AddAssign};

use serde::Serialize;

/// Counts by name.
pub(crate) type Tally = BTreeMap<&'static str, u64>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub requests: u64,
    pub blocks: u64,
    pub recovery_rounds: u64,
    /// Times that one node's state hash was compared with another's.
    pub states_compared: u64,
    pub wrong_replies_noticed: u64,
    pub runs_with_real_signatures: u64,
    pub runs_with_authority: u64,
    /// In the authority's state when a run ends, the nodes' own certificates included.
    pub certificates: u64,
    pub revocations: u64,
    /// Times that the honest ACME client was answered with a problem.
    pub orders_set_back: u64,
    pub runs_with_toolbox: u64,
    /// By the toolbox's parties, and by the arbiter.
    pub liars_named: u64,
    pub group_messages: u64,
    /// Exchanges found fair.
    pub exchanges: u64,
    /// Replies of hosted services that were believed and found right.
    pub hosted_requests: u64,
    pub copies_outvoted: u64,
    /// Raised, lowered, moved, upgraded or switched while they ran.
    pub services_changed: u64,
    pub requests_set_aside: u64,
    /// Changes of members or of key shares that were completed.
    pub generations: u64,
    /// Of those, the ones that the policy brought about, and the nodes that they removed.
    pub generations_unasked: u64,
    pub removed_unasked: u64,
    /// What two administrators agreed to, by kind.
    pub approvals: Tally,
    /// A tenant's calls that were rightly refused.
    pub calls_forbidden: u64,
    /// Runs in which a service's new version came into force.
    pub upgrades: u64,
    /// Clusters that were founded on a backup.
    pub restores: u64,
    /// Of those, the ones whose backup was salvaged from one node's disk.
    pub salvages: u64,
    /// Nodes that joined such a cluster.
    pub joined_after_restore: u64,
    /// Certificates of the former cluster's votes that such a cluster was seen to refuse.
    pub old_votes_refused: u64,
    /// Blows struck, by kind.
    pub faults: Tally,
    /// Adversaries faced, by kind.
    pub adversaries: Tally,
    /// Times that each marked branch was reached. Those never reached are listed too.
    pub marks: Tally,
}

impl AddAssign<&Self> for Counts {
    fn add_assign(&mut self, other: &Self) {
        self.requests += other.requests;
        self.blocks += other.blocks;
        self.recovery_rounds += other.recovery_rounds;
        self.states_compared += other.states_compared;
        self.wrong_replies_noticed += other.wrong_replies_noticed;
        self.runs_with_real_signatures += other.runs_with_real_signatures;
        self.runs_with_authority += other.runs_with_authority;
        self.certificates += other.certificates;
        self.revocations += other.revocations;
        self.orders_set_back += other.orders_set_back;
        self.runs_with_toolbox += other.runs_with_toolbox;
        self.liars_named += other.liars_named;
        self.group_messages += other.group_messages;
        self.exchanges += other.exchanges;
        self.hosted_requests += other.hosted_requests;
        self.copies_outvoted += other.copies_outvoted;
        self.services_changed += other.services_changed;
        self.requests_set_aside += other.requests_set_aside;
        self.generations += other.generations;
        self.calls_forbidden += other.calls_forbidden;
        self.upgrades += other.upgrades;
        self.restores += other.restores;
        self.generations_unasked += other.generations_unasked;
        self.removed_unasked += other.removed_unasked;
        self.salvages += other.salvages;
        self.joined_after_restore += other.joined_after_restore;
        self.old_votes_refused += other.old_votes_refused;
        for (ours, theirs) in [
            (&mut self.approvals, &other.approvals),
            (&mut self.faults, &other.faults),
            (&mut self.adversaries, &other.adversaries),
            (&mut self.marks, &other.marks),
        ] {
            theirs.iter().for_each(|(name, count)| *ours.entry(name).or_default() += count);
        }
    }
}
