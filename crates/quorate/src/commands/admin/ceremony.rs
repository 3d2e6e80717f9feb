//! `quorate keys ceremony`, `deal` and `install`.

use std::path::{Path, PathBuf};

use quorate_ca::Authority;
use quorate_node::ceremony::{Dealt, Request};
use quorate_replica::{
    Service,
    cluster::{self, Change, Cluster, Overview},
};
use quorate_services::exchange::Arbiter;
use serde_json::json;

use super::{Common, Patience, report_generation};
use crate::commands::{Failure, dealing, init::RsaOptions, output};

#[derive(Debug, clap::Args)]
pub(super) struct Deal {
    /// The file that `quorate keys ceremony` wrote
    request: PathBuf,

    /// Where to write the result; the root certificate and the arbiter's key go beside it
    result: PathBuf,

    /// Make only a new issuing key, for the authority that the cluster has
    #[arg(long, conflicts_with_all = ["ca_name", "ca_allow", "no_ca", "no_exchange"])]
    intermediate: bool,

    #[command(flatten)]
    rsa: RsaOptions,
}

fn check_free(path: &Path) -> Result<(), Failure> {
    match path.exists() {
        true => {
            Err(Failure::new(format!("{}: it already exists; choose another name", path.display())))
        }
        false => Ok(()),
    }
}

pub(super) fn begin(common: &Common, patience: &Patience, file: &Path) -> Result<(), Failure> {
    check_free(file)?;
    let Overview { roll, progress, keys, failure, .. } = common.connection.run(async |client| {
        // A cluster without a dealer first generates its other keys.
        patience.watch(client, |it| !it.roll.members.is_provisional()).await?;
        client
            .call::<Cluster>(&cluster::Request::Change(Change {
                is_ceremony: true,
                ..Change::default()
            }))
            .await?;
        patience
            .watch(client, |it| it.progress.as_ref().is_none_or(|it| it.mailboxes.is_some()))
            .await
    })?;
    let mailboxes = progress.filter(|it| it.change.is_ceremony).and_then(|it| it.mailboxes);
    let mailboxes = mailboxes.ok_or_else(|| {
        Failure::new(failure.unwrap_or("another change has taken its place".into()))
    })?;
    let count = |service: &str| keys.iter().filter(|it| it.0.0 == service).count() as u8;
    let request = Request {
        members: roll.members,
        mailboxes,
        authority_keys: count(Authority::NAME),
        has_arbiter: count(Arbiter::NAME) > 0,
    };
    request.write(file).map_err(Failure::new)?;
    let fingerprint = request.fingerprint();
    output::report(
        common.json,
        &json!({ "request": fingerprint }),
        format!("request  {fingerprint}"),
    )
}

impl Deal {
    pub(super) fn run(self, common: &Common) -> Result<(), Failure> {
        check_free(&self.result)?;
        let request = Request::read(&self.request)?;
        let (authority, bits) =
            (self.rsa.authority()?.filter(|_| request.authority_keys == 0), self.rsa.bits()?);
        let has_arbiter = !self.rsa.no_exchange && !request.has_arbiter;
        let dealt = match self.intermediate {
            true if request.authority_keys == 0 => {
                return Err(Failure::new(
                    "the cluster has no authority yet; leave --intermediate out",
                ));
            }
            true => dealing::with_primes(|primes| request.deal_issuing_key(bits, &primes))?,
            false if authority.is_none() && !has_arbiter => {
                return Err(Failure::new(
                    "the cluster has these keys already; for a new issuing key, give --intermediate",
                ));
            }
            false => dealing::with_primes(|primes| {
                request.deal(authority.as_ref(), has_arbiter, &primes)
            })?,
        };
        dealt.write(&self.result).map_err(Failure::new)?;
        let files =
            dealt.publish(self.result.parent().unwrap_or(Path::new(""))).map_err(Failure::new)?;
        let (request, result) = (request.fingerprint(), dealt.gift.fingerprint());
        let wrote: String = files.iter().map(|it| format!("\nwrote    {}", it.display())).collect();
        let made = json!({ "request": request, "result": result, "files": files.iter().map(|it| it.display().to_string()).collect::<Vec<_>>() });
        output::report(common.json, &made, format!("request  {request}\nresult   {result}{wrote}"))
    }
}

pub(super) fn install(common: &Common, patience: &Patience, file: &Path) -> Result<(), Failure> {
    let request = cluster::Request::Install(Dealt::read(file)?.gift);
    report_generation(
        common,
        &common.connection.run(async |client| patience.see_through(client, &request).await)?,
    )
}
