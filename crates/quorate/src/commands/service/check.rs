//! `quorate service check`: would this server's copies agree?
//!
//! One copy runs all the requests, and then another, a second later and with the same stamps. So
//! whatever a server takes from its own clock, process or random numbers shows as a difference.

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_hosting::{Copy, image_digest};
use quorate_node::LocalCopy;
use quorate_programs::{Launch, Program};
use quorate_protocol::Timestamp;
use quorate_wire::{Broken, Protocol, Stamp};
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};

use super::{ServiceFile, differences::Report, recording};
use crate::commands::{
    Failure, output,
    process::{self, StopSignals},
};

/// A clock that counts seconds must have moved.
const STAGGER: Duration = Duration::from_millis(1100);
const IMAGE_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The service's file
    file: PathBuf,

    /// Requests, one a line [default: samples.txt beside the service's file]
    #[arg(long, value_name = "FILE", conflicts_with = "record")]
    samples: Option<PathBuf>,

    /// Serve real clients at the file's `listen` until Ctrl-C, and keep their requests in this file
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,

    /// Take `program` from this node's catalogue; give two to compare two implementations
    #[arg(long = "node", value_name = "DIR")]
    nodes: Vec<PathBuf>,
}

/// A request's stamp, the first copy's reply, and the request.
type Run = (Stamp, Bytes, Bytes);

struct Bench<'a> {
    file: &'a ServiceFile,
    protocol: Arc<dyn Protocol>,
    scratch: &'a Path,
}

pub(super) fn run(args: &Args, json: bool) -> Result<(), Failure> {
    let file = &ServiceFile::read(&args.file)?;
    let programs = match (&file.program, &args.nodes[..]) {
        (Some(program), []) => [program.clone(), program.clone()],
        (_, [first] | [first, _]) => {
            let find = |node| {
                quorate_node::find_program(node, &file.details.program).map_err(Failure::new)
            };
            [find(first)?, find(args.nodes.last().unwrap_or(first))?]
        }
        _ => {
            return Err(Failure::usage(
                "give one or two --node folders, whose catalogues have the program",
            ));
        }
    };
    let scratch = tempfile::tempdir().map_err(Failure::new)?;
    let bench = Bench { file, protocol: file.details.protocol(), scratch: scratch.path() };
    let report = process::block_on(bench.compare(args, programs))?;
    output::report(json, &report, report.render())?;
    if report.is_clean() { Ok(()) } else { Err(Failure::silent(1)) }
}

impl Bench<'_> {
    async fn compare(&self, args: &Args, [first, second]: [Program; 2]) -> Result<Report, Failure> {
        let beside = args.file.with_file_name("samples.txt");
        let samples = match (&args.record, &args.samples) {
            (Some(_), _) => Vec::new(),
            (_, None) if !beside.exists() => {
                return Err(self.file.error(
                    "there is no samples.txt beside it; give --samples FILE or --record FILE",
                ));
            }
            (_, samples) => recording::read(samples.as_ref().unwrap_or(&beside), &*self.protocol)?,
        };
        let (copy, mut runs) = (self.start(1, first, None).await?, Vec::new());
        for request in samples {
            let stamp = self.stamp(runs.len());
            runs.push((stamp, self.execute(&copy, stamp, &request).await?, request));
        }
        if let Some(path) = &args.record {
            runs = self.record(&copy, path).await?;
        }
        if runs.is_empty() {
            return Err(Failure::new("there are no requests, so there is nothing to compare"));
        }
        let last = self.stamp(runs.len());
        let state = self.state(&copy, last).await?;
        sleep(STAGGER).await;
        let (other, mut report) = (self.start(2, second.clone(), None).await?, Report::default());
        report.requests = runs.len();
        for (stamp, reply, request) in runs {
            let replies = [reply, self.execute(&other, stamp, &request).await?];
            if self.protocol.is_voted(&request) {
                report.add(&*self.protocol, &request, replies);
            }
        }
        if let Some((digest, image)) = state {
            let digest_of =
                async |copy| Ok::<_, Failure>(self.state(copy, last).await?.map(|it| it.0));
            report.states_agree = Some(digest_of(&other).await? == Some(digest));
            let loaded = self.start(3, second, Some(image)).await?;
            report.state_survives_loading = Some(digest_of(&loaded).await? == Some(digest));
        }
        if report.states_agree == Some(false) {
            report.style = Some("passive");
        }
        Ok(report)
    }

    /// A request that ends the copy is kept too.
    async fn record(&self, copy: &LocalCopy, path: &Path) -> Result<Vec<Run>, Failure> {
        let address = self
            .file
            .listen()
            .filter(|it| it.ip().is_loopback() && self.file.spec.dialect != "udp");
        let address =
            address.ok_or_else(|| self.file.error("--record needs a TCP `listen` on loopback"))?;
        let (mut signals, mut bytes) = (StopSignals::listen()?, 0);
        let (_listener, mut heard) =
            recording::listen(&self.file.spec.name, address, self.protocol.clone()).await?;
        output::note(format_args!("Recording on {address}. Ctrl-C ends it, and compares."));
        let (mut runs, mut requests, mut ending) = (Vec::new(), Vec::new(), Ok(()));
        while bytes < recording::MAX_TRAFFIC_BYTES && ending.is_ok() {
            let next = tokio::select! {
                _ = signals.next() => None,
                next = heard.recv() => next,
            };
            let (Some((request, client)), stamp) = (next, self.stamp(runs.len())) else { break };
            requests.push(request.clone());
            ending = self.execute(copy, stamp, &request).await.map(|reply| {
                bytes += request.len() + reply.len() + 64;
                drop(client.send(reply.clone()));
                runs.push((stamp, reply, request));
            });
        }
        std::fs::write(path, recording::to_text(&requests, &*self.protocol))
            .map_err(|error| Failure::new(format!("{}: {error}", path.display())))?;
        ending.map(|()| runs)
    }

    async fn start(
        &self,
        node: u16,
        program: Program,
        image: Option<Bytes>,
    ) -> Result<LocalCopy, Failure> {
        let mut calls = BTreeMap::new();
        for callee in self.file.spec.calls.iter().chain(&self.file.spec.outside) {
            if node == 1 {
                output::note(format_args!(
                    "warning: calls to {callee} fail here, as it is not running"
                ));
            }
            let nobody = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(Failure::new)?;
            calls.insert(callee.clone(), nobody.local_addr().map_err(Failure::new)?);
            tokio::spawn(async move { while nobody.accept().await.is_ok() {} });
        }
        let (dir, log) =
            (self.scratch.join(node.to_string()), self.scratch.join(format!("{node}.log")));
        let launch = Launch { program, node, dir, log, calls, hidden: None };
        let (details, (contents, image)) = (
            &self.file.details,
            match self.file.details.folder {
                true => (image, None),
                false => (None, image),
            },
        );
        let fail = |why: String| self.file.error(output::printable(why));
        let started =
            LocalCopy::start(launch, &self.file.spec.name, details, contents, Vec::new()).await;
        let copy = started.map_err(|why| fail(format!("a copy did not start: {why}")))?;
        if let Some(image) = image {
            let loaded = timeout(IMAGE_PATIENCE, copy.backend().load(image)).await;
            let loaded = loaded.unwrap_or_else(|_| Err(Broken::Failed("it took too long".into())));
            loaded.map_err(|why| fail(format!("a copy did not take another's state: {why}")))?;
        }
        Ok(copy)
    }

    fn stamp(&self, index: usize) -> Stamp {
        let (position, time) = (index as u64 + 1, Timestamp::from(SystemTime::now()).as_millis());
        let seed = Digest::of("quorate/1 checked seed", &position.to_le_bytes()).0;
        Stamp {
            position,
            time,
            seed,
            patience: Duration::from_millis(self.file.spec.rules.timeout_ms),
        }
    }

    async fn execute(
        &self,
        copy: &LocalCopy,
        stamp: Stamp,
        request: &Bytes,
    ) -> Result<Bytes, Failure> {
        let executed =
            timeout(stamp.patience, copy.backend().execute(stamp, request.clone())).await;
        let executed =
            executed.unwrap_or_else(|_| Err(Broken::Failed("it gave no answer in time".into())));
        executed.map(|it| it.reply).map_err(|why| {
            let why = format!("a copy failed on `{}`: {why}", self.protocol.describe(request));
            self.file.error(output::printable(why))
        })
    }

    async fn state(
        &self,
        copy: &LocalCopy,
        stamp: Stamp,
    ) -> Result<Option<(Digest, Bytes)>, Failure> {
        let (details, backend) = (&self.file.details, copy.backend());
        let digest = async {
            backend.settle(stamp, true).await?;
            let image = match details.folder {
                true => copy.pack_folder().await.map_err(Broken::Failed)?,
                false => backend.save().await?.await?,
            };
            let digest = match &details.hooks.digest {
                Some(hook) => {
                    Digest::of("quorate/1 checked state", &backend.hook(hook, Bytes::new()).await?)
                }
                None => {
                    image_digest(&*self.protocol, details.folder, &image).map_err(Broken::Failed)?
                }
            };
            Ok((digest, image))
        };
        if !self.file.spec.rules.has_images {
            return Ok(None);
        }
        let digest = timeout(IMAGE_PATIENCE, digest).await;
        let digest = digest.unwrap_or_else(|_| Err(Broken::Failed("it took too long".into())));
        digest.map(Some).map_err(|why| {
            self.file.error(output::printable(format!("its state cannot be saved: {why}")))
        })
    }
}
