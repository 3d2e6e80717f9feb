//! `quorate member`.

use quorate_client::{Client, Error, NodeState, config::Address};
use quorate_node::Token;
use quorate_protocol::NodeId;
use quorate_replica::{
    Refusal,
    cluster::{Change, Cluster, Overview, Request},
};
use serde_json::json;

use super::{Common, Patience, date, overview, proposal, report_generation};
use crate::commands::{Failure, output, shell};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Show the members, and any change that is under way
    List,
    /// Invite a node, and print the token with which it joins
    Add {
        /// Where peers and clients will reach it
        #[arg(value_name = "HOST:PORT")]
        address: Address,
        #[command(flatten)]
        faults: Faults,
    },
    /// Take a node out; its key shares become useless
    Remove {
        /// Its number
        node: u16,
        #[command(flatten)]
        faults: Faults,
        #[command(flatten)]
        patience: Patience,
    },
    /// Invite a node to take another's place, in one step
    Replace {
        /// The number of the one that goes
        node: u16,
        /// Where the new one will be; it may be the same place
        #[arg(value_name = "HOST:PORT")]
        address: Address,
        #[command(flatten)]
        faults: Faults,
    },
    /// Change how many faults the same nodes survive
    #[command(arg_required_else_help = true)]
    Tolerate {
        #[command(flatten)]
        faults: Faults,
        #[command(flatten)]
        patience: Patience,
    },
    /// Wait until no change is under way, and nobody is invited
    Wait(Patience),
    /// Give up the change that is under way, and all invitations
    Cancel,
}

#[derive(Debug, clap::Args)]
struct Faults {
    /// How many nodes may then do anything at all [default: as now]
    #[arg(long, value_name = "B")]
    byzantine: Option<u16>,

    /// How many more may then stop; it takes 3B + 2C + 1 nodes [default: as now]
    #[arg(long, value_name = "C")]
    crashes: Option<u16>,
}

impl Faults {
    fn with(self, removes: Option<u16>) -> Change {
        Change {
            byzantine: self.byzantine,
            crashes: self.crashes,
            removes: removes.map(NodeId),
            ..Change::default()
        }
    }
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    match command {
        Command::List => list(&common),
        Command::Add { address, faults } => invite(&common, address, faults.with(None)),
        Command::Replace { node, address, faults } => {
            invite(&common, address, faults.with(Some(node)))
        }
        Command::Remove { node, faults, patience } => {
            change(&common, &patience, faults.with(Some(node)))
        }
        Command::Tolerate { faults, patience } => change(&common, &patience, faults.with(None)),
        Command::Cancel => common.ask_and_say(&Request::Cancel, "no change is under way".into()),
        Command::Wait(patience) => {
            let is_over = |it: &Overview| it.progress.is_none() && it.invitations.is_empty();
            let overview = common.connection.run(async |client| {
                if is_over(&overview(client).await?) {
                    proposal::check_none_for_members(client).await?;
                }
                patience.watch(client, is_over).await
            })?;
            overview
                .failure
                .as_ref()
                .map_or_else(|| report_generation(&common, &overview), |it| Err(Failure::new(it)))
        }
    }
}

/// The cluster would never finish such a change. This says so at once.
pub(super) async fn check_quorum(client: &Client, change: &Change) -> Result<(), Failure> {
    let (stayers, quorums) =
        change.outcome(&overview(client).await?.roll.members).map_err(Failure::new)?;
    let mut down = client.status().await?.nodes;
    down.retain(|it| it.state == NodeState::Unreachable && stayers.contains(&NodeId(it.id)));
    let (names, up) = (
        Vec::from_iter(down.iter().map(|it| format!("node {}", it.id))),
        quorums.nodes() - down.len(),
    );
    if up < quorums.quorum() {
        return Err(Failure::new(format!(
            "that would lose the quorum: it takes {} of the {} nodes, and {} cannot be reached; bring that back or replace it first",
            quorums.quorum(),
            quorums.nodes(),
            names.join(", ")
        )));
    }
    match down.iter().find(|it| change.rotates.contains(&NodeId(it.id))) {
        Some(it) => Err(Failure::new(format!(
            "node {} cannot be reached, and only it can make its key",
            it.id
        ))),
        None => Ok(()),
    }
}

pub(super) fn change(common: &Common, patience: &Patience, change: Change) -> Result<(), Failure> {
    let overview = common.connection.run(async |client| {
        check_quorum(client, &change).await?;
        patience.see_through(client, &Request::Change(change)).await
    })?;
    report_generation(common, &overview)
}

fn invite(common: &Common, address: Address, mut change: Change) -> Result<(), Failure> {
    let (token, proposal) = common.connection.run(async |client| {
        overview(client).await?;
        // The cluster itself knows only the addresses of those who have joined.
        let cluster = client.known().borrow().config.cluster.clone();
        if let Some((node, ..)) =
            cluster.nodes().find(|it| *it.1 == address && Some(it.0) != change.removes)
        {
            return Err(Failure::new(format!("node {node} is at {address}; replace it instead")));
        }
        let token = Token::new(cluster, address.clone());
        change.adds = Some((address, token.key()));
        check_quorum(client, &change).await?;
        match client.call::<Cluster>(&Request::Change(change)).await {
            Err(Error::Refused(refusal)) if refusal.code() == Refusal::PROPOSED => {
                Ok((token, Some(refusal)))
            }
            answer => Ok(answer.map(|_| (token, None))?),
        }
    })?;
    let (key, token) = (token.key(), token.to_string());
    output::report(common.json, &json!({ "token": token }), &token)?;
    let program = shell::program();
    output::note(format_args!(
        "The token is secret, and works once within a day. Save it in a file, and on the new machine:\n  \
         {program} join --dir node FILE\n  {program} node --dir node"
    ));
    proposal.map_or(Ok(()), |it| Err(Failure::new(format!("{it}\nThe token's key is {key}."))))
}

fn list(common: &Common) -> Result<(), Failure> {
    let (it, addresses) = common.connection.run(async |client| {
        Ok((overview(client).await?, client.known().borrow().config.cluster.addresses.clone()))
    })?;
    let (members, quorums, since) =
        (&it.roll.members, it.roll.members.quorums(), it.since.map(date));
    let mut lines = vec![
        format!(
            "generation {}{}",
            members.generation(),
            since.as_ref().map(|it| format!(", since {it}")).unwrap_or_default()
        ),
        format!(
            "tolerates  {} Byzantine and {} more crashed\n",
            quorums.byzantine(),
            quorums.crashes()
        ),
    ];
    let mut rows = Vec::new();
    let mut add = |node: NodeId, address: Option<&Address>, state: &str, remark: Option<String>| {
        let address = address.map(ToString::to_string).unwrap_or_default();
        let line = format!(
            "{node:<4}  {address:<24}  {state:<8}  {}",
            remark.as_deref().unwrap_or_default(),
            node = node.0
        );
        lines.push(output::printable(line.trim_end()));
        rows.push(json!({ "node": node, "address": address, "state": state, "remark": remark }));
    };
    for node in members.ids() {
        let verdict = it.suspicions.get(&node).and_then(|it| it.verdict.clone());
        let lacks = it
            .lacking
            .contains(&node)
            .then(|| "it lacks a share, until the next refresh".to_owned());
        let state = if verdict.is_some() { "faulty" } else { "member" };
        add(node, addresses.get(&node).or(it.roll.addresses.get(&node)), state, verdict.or(lacks));
    }
    for (node, it) in &it.invitations {
        let state = if it.key.is_some() { "joining" } else { "invited" };
        add(
            *node,
            it.change.adds.as_ref().map(|it| &it.0),
            state,
            Some(format!("until {}", date(it.expires))),
        );
    }
    lines.insert(2, format!("NODE  {:<24}  STATE", "ADDRESS"));
    let change =
        it.progress.map(|it| format!("to {}, it waits for {}", it.change.describe(), it.awaits));
    lines.extend(change.iter().map(|it| format!("\nchanging   {it}")));
    lines.extend(it.failure.iter().map(|it| format!("\nfailed     {it}")));
    let listing = json!({
        "generation": members.generation(), "since": since, "byzantine": quorums.byzantine(),
        "crashes": quorums.crashes(), "nodes": rows, "change": change, "failure": it.failure,
    });
    output::report(common.json, &listing, lines.join("\n"))
}
