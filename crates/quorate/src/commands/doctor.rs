//! `quorate doctor`: what keeps a cluster from working, or will.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use quorate_client::{
    Client, Error,
    config::Cluster,
    link::{Dialler, LinkError, enquire, enquirer},
};
use quorate_replica::cluster::{self, Request};
use serde::Serialize;

use super::{Failure, admin, backup::lack_of_exports, manager::Common, output, process};

/// Past the first, the log's time and leases go by other nodes' clocks. The second is the most that a client allows.
const SKEW_WARNING: Duration = Duration::from_secs(1);
const SKEW_FAILURE: Duration = quorate_client::dispatch::MAX_CLOCK_SKEW;
const SYNCS: usize = 21;
/// Every write waits for a sync.
const SLOW_SYNC: Duration = Duration::from_millis(10);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Check this node's folder and disk, and the cluster as seen from here
    #[arg(long)]
    dir: Option<PathBuf>,

    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Grade {
    Ok,
    Warning,
    Failure,
}

#[derive(Debug, Serialize)]
struct Finding {
    grade: Grade,
    check: &'static str,
    detail: String,
}

fn finding(grade: Grade, check: &'static str, detail: String) -> Finding {
    Finding { grade, check, detail }
}

pub(crate) fn run(Args { dir, common }: Args) -> Result<(), Failure> {
    let config = common.connection.config_file();
    let config = if dir.is_some() { config.ok() } else { Some(config?) };
    let secrets =
        dir.iter().flat_map(|it| [it.clone(), it.join("keys.toml")]).chain(config.clone());
    let mut findings: Vec<Finding> = secrets.map(|it| check_mode(&it)).collect();
    findings.extend(dir.as_deref().map(check_disk));
    let file = dir
        .map(|it| it.join("cluster.toml"))
        .or(config.clone())
        .expect("there is one or the other");
    process::block_on(async {
        findings.extend(check_links(Cluster::read(&file)?).await);
        if config.is_some() {
            let checked = check_cluster(&common.connection.open()?).await;
            findings.extend(
                checked
                    .unwrap_or_else(|it| vec![finding(Grade::Failure, "cluster", it.to_string())]),
            );
        }
        Ok(())
    })?;
    let line = |it: &Finding| {
        output::printable(format!(
            "{:<8} {:<8} {}",
            super::manager::word(&it.grade),
            it.check,
            it.detail
        ))
    };
    output::report(
        common.json,
        &findings,
        findings.iter().map(line).collect::<Vec<_>>().join("\n"),
    )?;
    if findings.iter().any(|it| it.grade == Grade::Failure) {
        Err(Failure::silent(1))
    } else {
        Ok(())
    }
}

fn check_mode(path: &Path) -> Finding {
    let (name, mode) = (path.display(), path.metadata().map(|it| it.permissions().mode() & 0o777));
    match mode {
        Ok(mode) if mode & 0o077 == 0 => {
            finding(Grade::Ok, "mode", format!("only its owner can read {name}"))
        }
        Ok(mode) => finding(
            Grade::Failure,
            "mode",
            format!("{name} has mode {mode:o}, which lets others in; use chmod go-rwx"),
        ),
        Err(error) => finding(Grade::Failure, "mode", format!("{name}: {error}")),
    }
}

fn check_disk(folder: &Path) -> Finding {
    let measure = || -> io::Result<Duration> {
        let (mut file, mut times) = (tempfile::tempfile_in(folder.join("data"))?, Vec::new());
        for _ in 0..SYNCS {
            let started = Instant::now();
            file.write_all(&[1; 4096]).and_then(|()| file.sync_data())?;
            times.push(started.elapsed());
        }
        times.sort();
        Ok(times[SYNCS / 2])
    };
    match measure() {
        Ok(time) if time < SLOW_SYNC => {
            finding(Grade::Ok, "disk", format!("a sync takes {time:.1?}"))
        }
        Ok(time) => finding(
            Grade::Warning,
            "disk",
            format!("a sync takes {time:.1?}, and every write waits for one"),
        ),
        Err(error) => finding(
            Grade::Failure,
            "disk",
            format!("cannot write in {}: {error}", folder.join("data").display()),
        ),
    }
}

/// It needs no credential, since anyone may ask a node who the members are.
async fn check_links(mut cluster: Cluster) -> Vec<Finding> {
    let identity = cluster.members.cluster();
    let ask = |address: &_| tokio::spawn(enquire(identity, Clone::clone(address)));
    for lineage in Vec::from_iter(cluster.addresses.values().map(ask)) {
        cluster.follow(&lineage.await.unwrap_or_default());
    }
    let dial =
        |(node, address, member): (_, &quorate_protocol::Address, &quorate_protocol::Member)| {
            let dialler = Dialler::new(
                &enquirer(identity),
                identity,
                member.key,
                address.clone(),
                SKEW_WARNING,
            );
            let name = format!("node {node} at {address}");
            tokio::spawn(async move {
                match dialler.dial().await {
                    Ok(_) => finding(
                        Grade::Ok,
                        "reach",
                        format!(
                            "{name} answers, and its clock is within {SKEW_WARNING:?} of this one"
                        ),
                    ),
                    Err(error @ LinkError::WrongClock(seconds)) => {
                        let grade = if seconds < SKEW_FAILURE.as_secs() {
                            Grade::Warning
                        } else {
                            Grade::Failure
                        };
                        finding(grade, "clock", format!("{name}: {error}; run NTP on both"))
                    }
                    Err(error @ LinkError::WrongProtocol(_)) => {
                        finding(Grade::Failure, "version", format!("{name}: {error}"))
                    }
                    Err(error) => finding(Grade::Failure, "reach", format!("{name}: {error}")),
                }
            })
        };
    let mut findings = Vec::new();
    for dialled in Vec::from_iter(cluster.nodes().map(dial)) {
        findings.extend(dialled.await);
    }
    findings
}

async fn check_cluster(client: &Client) -> Result<Vec<Finding>, Failure> {
    if let Err(Error::Refused(refusal)) = client.call::<cluster::Cluster>(&Request::Overview).await
    {
        let detail =
            format!("{refusal}, so versions and exports are not checked; that takes --observe");
        return Ok(vec![finding(Grade::Warning, "cluster", detail)]);
    }
    let (overview, nodes) = (admin::overview(client).await?, client.status().await?.nodes);
    let releases: BTreeSet<_> = nodes
        .iter()
        .filter_map(|it| it.release.as_deref())
        .chain([env!("CARGO_PKG_VERSION")])
        .collect();
    let each =
        nodes.iter().filter_map(|it| Some(format!("node {} runs {}", it.id, it.release.as_ref()?)));
    let mut findings = vec![match releases.len() {
        1 => finding(
            Grade::Ok,
            "version",
            format!("all that answer run {}", env!("CARGO_PKG_VERSION")),
        ),
        _ => finding(
            Grade::Warning,
            "version",
            format!(
                "this is {}; {}",
                env!("CARGO_PKG_VERSION"),
                each.collect::<Vec<_>>().join(", ")
            ),
        ),
    }];
    let offered: BTreeSet<_> = overview.supported.values().flatten().collect();
    for (service, version) in offered
        .into_iter()
        .filter(|it| overview.versions.get(it.0).is_none_or(|active| active < it.1))
    {
        findings.push(finding(
            Grade::Warning,
            "version",
            format!("version {version} of {service:?} waits until every node has it"),
        ));
    }
    findings.extend(lack_of_exports(client).await?.map(|it| finding(Grade::Warning, "backup", it)));
    Ok(findings)
}
