//! `quorate service apply`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use quorate_client::{Client, CopyState, Error, ServiceSummary, config::ClientConfig};
use quorate_crypto::Digest;
use quorate_hosting::{
    Details, Wire,
    parcels::{self, Log},
};
use quorate_node::{find_program, set_program};
use quorate_programs::folder;
use quorate_services::hosting::{
    Applied, Listing, Phase, Request, Response, Spec, Style,
    limits::PIECE_BYTES,
    manager::{Filter, Order, Outcome},
};
use quorate_wire::MAX_IMAGE_BYTES;
use tokio::time::{Instant, sleep};

use super::{ServiceFile, export, render};
use crate::commands::{Failure, connect::Connection, input::Input, output};

const POLL_PAUSE: Duration = Duration::from_millis(20);
/// For loading a snapshot and replaying, beyond the time to start.
const CATCH_UP: Duration = Duration::from_secs(60);
/// After so many copies have ended, more will not do better.
const FAILED_STARTS: usize = 4;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The service's file
    file: PathBuf,

    /// Start every copy from this state: an export, a dump.rdb, or a folder or a tar of one
    #[arg(long, value_name = "SNAPSHOT")]
    from: Option<PathBuf>,

    /// Replace all copies together, where a new program would otherwise be tried and rolled out
    #[arg(long)]
    at_once: bool,

    /// Confirm that a service that becomes `hedged` has no state to lose
    #[arg(long)]
    stateless: bool,

    /// Do not wait until the copies serve
    #[arg(long)]
    no_wait: bool,
}

pub(super) fn run(args: &Args, connection: &Connection, json: bool) -> Result<(), Failure> {
    let file = ServiceFile::read(&args.file)?;
    let seed = args.from.as_deref().map(|from| read_seed(&file, from)).transpose()?;
    let nodes = match file.program {
        Some(_) => dev_nodes(&file, &connection.config_file()?)?,
        None => Vec::new(),
    };
    connection.run(async |client| {
        let is_rival = |it: &ServiceSummary| {
            it.name != file.spec.name
                && it.listen.is_some()
                && it.listen == file.details.listen
                && (it.protocol == "udp") == (file.spec.dialect == "udp")
        };
        if let Some(rival) = client.hosted().await?.into_iter().find(is_rival) {
            return Err(file.error(format!("{} has the same `listen`; choose another", rival.name)));
        }
        if !args.stateless {
            guard_state(client, &file).await?;
        }
        let applied = submit(client, &file, &nodes, seed, args.at_once).await?;
        let word = serde_json::json!(applied);
        let mut text = format!("{} {}", word.as_str().unwrap_or_default(), file.spec.name);
        let mut service = None;
        if !args.no_wait {
            await_change(client, &file).await?;
            let waited = await_copies(client, &file).await;
            let summary = waited.map_err(|why| file.error(format!("it is applied, but {why}")))?;
            text = format!("{text}\n{}", render(&summary));
            service = Some(summary);
        }
        let report =
            serde_json::json!({ "name": file.spec.name, "outcome": word, "service": service });
        output::report(json, &report, text)
    })
}

/// Under `hedged` a write reaches only some copies, and the log forgets it.
async fn guard_state(client: &Client, file: &ServiceFile) -> Result<(), Failure> {
    if file.spec.rules.style != Style::Hedged {
        return Ok(());
    }
    let is_at_risk = |old: &Listing| old.head.rules.style != Style::Hedged && old.head.writes > 0;
    match export::find(client, &file.spec.name).await?.filter(is_at_risk) {
        Some(old) => Err(file.error(format!(
            "`hedged` keeps no state, and it has had {} writes; add --stateless if they left none",
            old.head.writes
        ))),
        None => Ok(()),
    }
}

/// Only where the nodes' folders are at hand can a file say what to run.
fn dev_nodes(file: &ServiceFile, config: &Path) -> Result<Vec<PathBuf>, Failure> {
    let (cluster, dir) = (ClientConfig::read(config)?.cluster, config.parent().unwrap_or(config));
    let nodes: Vec<_> =
        cluster.members.ids().map(|id| quorate_node::node_folder(dir, id.0)).collect();
    if !cluster.dev || !nodes.iter().all(|node| node.is_dir()) {
        let name = &file.details.program;
        return Err(file.error(format!(
            "nodes run only what their own catalogues list. Put `command` under [programs.{name}] \
             in each node's programs.toml, and write `program = {name:?}` here in its place"
        )));
    }
    file.spec.check(cluster.members.quorums()).map_err(|why| file.error(why))?;
    Ok(nodes)
}

fn read_seed(file: &ServiceFile, from: &Path) -> Result<Bytes, Failure> {
    if !file.spec.rules.has_images {
        return Err(file.error("--from needs a [state] section, which says how to load a state"));
    }
    let read =
        || Input::new(Some(from.to_owned())).read("snapshot", MAX_IMAGE_BYTES).map(Bytes::from);
    let image = match (file.details.folder, from.is_dir()) {
        (true, true) => folder::pack(from, MAX_IMAGE_BYTES),
        (true, false) => folder::canonical(&read()?),
        (false, _) => file.details.protocol().import(read()?),
    };
    image.map_err(|why| Failure::new(format!("{}: {why}", from.display())))
}

/// Also puts the file's command into these nodes' catalogues, unless the cluster refuses the file.
pub(crate) async fn submit(
    client: &Client,
    file: &ServiceFile,
    nodes: &[PathBuf],
    seed: Option<Bytes>,
    at_once: bool,
) -> Result<Applied, Failure> {
    if matches!(&file.details.wire, Wire::Iiop(options) if options.idl.is_none()) {
        output::note(format_args!(
            "warning: {} has no `idl`, so a reference that a copy returns leads past the gateway",
            file.spec.name
        ));
    }
    let old = export::find(client, &file.spec.name).await?;
    save_unsaved(client, file, old.as_ref()).await?;
    let is_upgrade = !at_once && seed.is_none() && old.is_some_and(|old| is_upgrade(&old, file));
    let mut before = Vec::new();
    for name in file.program_names() {
        before.extend(nodes.iter().map(|it| (it, name.clone(), find_program(it, &name).ok())));
    }
    file.catalogue(nodes)?;
    let seed = match seed {
        Some(seed) => {
            Some(parcels::wrap(client, seed, PIECE_BYTES / 2).await.map_err(Failure::new)?)
        }
        None => None,
    };
    let mut secret = Digest::default();
    getrandom::fill(&mut secret.0).map_err(Failure::new)?;
    let request = match is_upgrade {
        true => Request::Manage(Order::Upgrade(file.spec.clone())),
        false => Request::Apply { spec: file.spec.clone(), secret, seed },
    };
    match Log::call(client, &request).await {
        Ok(Response::Applied(applied) | Response::Managed(Outcome::Applied(applied))) => {
            let wished = client
                .manage(Order::Wish {
                    service: file.spec.name.clone(),
                    wishes: file.wishes.clone(),
                })
                .await?;
            Ok(if applied == Applied::Unchanged && wished == Outcome::Applied(Applied::Changed) {
                Applied::Changed
            } else {
                applied
            })
        }
        Ok(_) => Err(Error::Undecodable.into()),
        Err(Error::Refused(refusal)) => {
            for (node, name, program) in before {
                set_program(node, &name, program.as_ref()).map_err(Failure::new)?;
            }
            Err(file.error(refusal))
        }
        Err(Error::OutcomeUnknown(why)) => Err(Failure::unknown(format!(
            "outcome unknown: {why}; `quorate service list` shows it, and applying again is safe"
        ))),
        Err(error) => Err(error.into()),
    }
}

/// Old copies that do not serve could be compared with nothing.
fn is_upgrade(old: &Listing, file: &ServiceFile) -> bool {
    let is_alike =
        Details::of(&old.card.spec).is_ok_and(|it| it.differ_only_in_program(&file.details));
    is_alike
        && old.card.believed().filter(|seat| seat.phase == Phase::Serving).count()
            >= old.head.rules.needed()
}

/// Follows an upgrade or a switch to its end, which the manager bounds.
async fn await_change(client: &Client, file: &ServiceFile) -> Result<(), Failure> {
    let (name, mut told) = (&file.spec.name, None);
    loop {
        let listing =
            export::find(client, name).await?.ok_or_else(|| file.error("it has been removed"))?;
        if let Some(change) = listing.outlook.change {
            if told.replace(change.clone()).as_ref() != Some(&change) {
                output::note(change);
            }
            sleep(5 * POLL_PAUSE).await;
        } else if (Spec { rules: listing.chosen, ..listing.card.spec }) == file.spec {
            return Ok(());
        } else {
            let filter = Filter {
                kinds: vec!["rolled-back".into()],
                service: Some(name.clone()),
                ..Filter::default()
            };
            let why = client.events(None, 1, &filter).await?.events.pop().map(|it| it.detail);
            return Err(file.error(format!(
                "it was rolled back: {}",
                output::printable(why.unwrap_or_default())
            )));
        }
    }
}

/// A change replaces the copies, and under `restart` the state would go with them.
async fn save_unsaved(
    client: &Client,
    file: &ServiceFile,
    old: Option<&Listing>,
) -> Result<(), Failure> {
    if file.spec.rules.style != Style::Restart {
        return Ok(());
    }
    let Some(old) = old else { return Ok(()) };
    if old.card.spec == file.spec || old.unsaved_writes() == 0 {
        return Ok(());
    }
    let serves = old.card.seats.iter().any(|seat| seat.phase == Phase::Serving);
    if old.head.rules.has_images && serves {
        let mark = export::mark(client, old.card.id).await?;
        return export::await_snapshot(client, old.card.id, mark).await.map(drop).map_err(|_| {
            file.error(
                "the running copy's state could not be saved, and a change would lose it; \
                        `quorate service remove` accepts that",
            )
        });
    }
    output::note(format_args!(
        "warning: {} loses {} writes with its copy",
        file.spec.name,
        old.unsaved_writes()
    ));
    Ok(())
}

/// Waits until every copy serves, or says why they will not.
pub(crate) async fn await_copies(
    client: &Client,
    file: &ServiceFile,
) -> Result<ServiceSummary, String> {
    let (began, name) = (Instant::now(), &file.spec.name);
    let patience = Duration::from_millis(file.details.start_ms) + CATCH_UP;
    let size = file.spec.rules.size();
    loop {
        let services = client.hosted().await.map_err(|error| error.to_string())?;
        let service =
            services.into_iter().find(|it| it.name == *name).ok_or("it has been removed")?;
        let serving = service.copies.iter().filter(|copy| copy.state == CopyState::Serving).count();
        if serving >= size && serving == service.copies.len() {
            return Ok(service);
        }
        let since = began.elapsed().as_millis() + 100;
        let ends = service
            .incidents
            .iter()
            .filter(|it| it.kind == "ended" && u128::from(it.age_ms) < since);
        let ends: Vec<_> = ends.collect();
        let is_stuck = service.copies.len() == serving && !ends.is_empty();
        if ends.len() >= FAILED_STARTS.max(size + 1) || is_stuck || began.elapsed() > patience {
            let cause =
                ends.last().map(|it| format!("; on node {}, {}", it.node.unwrap_or(0), it.detail));
            let cause = output::printable(cause.unwrap_or_default());
            return Err(format!("{serving} of {size} copies serve{cause}"));
        }
        sleep(POLL_PAUSE.max(began.elapsed() / 20)).await;
    }
}
