//! A service's file, as its owner writes it. All that can be refused without a cluster is, here.

use std::{
    collections::BTreeMap,
    fmt::Display,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use quorate_client::{
    config::Address,
    files::{self, FORMAT, Parsed, Span},
};
use quorate_crypto::Digest;
use quorate_hosting::{Details, Hedge, Outside};
use quorate_programs::Program;
use quorate_protocol::MAX_NODES;
use quorate_services::hosting::{Rules, Spec, Style, manager::Wishes};
use quorate_wire::{Hooks, http::Route, iiop::Setting, tcp::Framing};
use serde::Deserialize;

use super::protocols::{Kind, Masks, Object};
use crate::commands::{Failure, gateway::address};

const TIMEOUT: Duration = Duration::from_secs(10);
const DEADLINE: Duration = Duration::from_secs(30);
const START_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_START: Duration = Duration::from_secs(300);
const SNAPSHOT_EVERY: Duration = Duration::from_secs(60);
const HEDGE_WITHIN: Duration = Duration::from_millis(200);
const HEDGE_PROBABILITY: f64 = 0.9;

type Time = Option<Parsed<Span>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    format: Option<i64>,
    name: String,
    pub(super) protocol: Kind,
    #[serde(default)]
    pub(super) style: Style,
    listen: Option<String>,
    command: Option<Vec<String>>,
    env: Option<BTreeMap<String, String>>,
    program: Option<String>,
    #[serde(default)]
    copies: u16,
    #[serde(default)]
    spares: u16,
    latency_bands: Option<Vec<Parsed<Span>>>,
    trial: Time,
    timeout: Time,
    deadline: Time,
    start_timeout: Time,
    #[serde(default)]
    calls: Vec<String>,
    pub(super) http2: Option<bool>,
    pub(super) framing: Option<Framing>,
    pub(super) one_way: Option<bool>,
    pub(super) stateless: Option<bool>,
    pub(super) idl: Option<Vec<PathBuf>>,
    pub(super) idl_include: Option<Vec<PathBuf>>,
    pub(super) idl_define: Option<Vec<String>>,
    pub(super) stable_keys: Option<bool>,
    pub(super) transient: Option<Vec<String>>,
    pub(super) objects: Option<BTreeMap<String, Object>>,
    pub(super) operations: Option<Vec<Setting>>,
    #[serde(default)]
    tolerate: Tolerate,
    #[serde(default)]
    pub(super) state: State,
    #[serde(default)]
    pub(super) masks: Masks,
    pub(super) routes: Option<Vec<Route>>,
    #[serde(default)]
    outside: BTreeMap<String, Outside>,
    #[serde(default)]
    hedge: Hedging,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Tolerate {
    wrong: Option<u16>,
    crashes: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct State {
    pub(super) checkpointable: Option<String>,
    pub(super) updateable: Option<String>,
    ready: Option<String>,
    get: Option<String>,
    set: Option<String>,
    get_delta: Option<String>,
    set_delta: Option<String>,
    digest: Option<String>,
    lead: Option<String>,
    follow: Option<String>,
    #[serde(default)]
    pub(super) folder: bool,
    every: Time,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Hedging {
    within: Time,
    probability: Option<f64>,
    reserve: Option<u16>,
    budget: Option<f64>,
}

#[derive(Debug)]
pub(crate) struct ServiceFile {
    pub(crate) path: PathBuf,
    pub(crate) spec: Spec,
    pub(crate) details: Details,
    pub(crate) wishes: Wishes,
    /// If the file has a `command`.
    pub(crate) program: Option<Program>,
}

fn millis(time: &Time, default: Duration) -> u64 {
    time.as_ref().map_or(default, |time| time.0.0).as_millis().try_into().unwrap_or(u64::MAX)
}

fn revision(program: &Program) -> String {
    let words = serde_json::json!([program.command, program.env]).to_string();
    hex::encode(&Digest::of("quorate/1 hosted command", words.as_bytes()).0[..8])
}

pub(super) fn require(holds: bool, why: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(why.to_owned()) }
}

impl ServiceFile {
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let what = "a service's file (see docs/hosting.md)";
        let written: Written = files::parse(path, &files::read_text(path)?, what)?;
        written.interpret(path).map_err(|why| Failure::new(format!("{}: {why}", path.display())))
    }

    pub(crate) fn error(&self, why: impl Display) -> Failure {
        Failure::new(format!("{}: {why}", self.path.display()))
    }

    pub(crate) fn listen(&self) -> Option<SocketAddr> {
        self.details.listen.as_ref()?.parse().ok()
    }

    /// Puts the file's command, if it has one, into these nodes' catalogues.
    pub(crate) fn catalogue(&self, nodes: &[PathBuf]) -> Result<(), Failure> {
        let Some(program) = &self.program else { return Ok(()) };
        let names = self.program_names();
        let add = |node: &PathBuf| {
            names.iter().try_for_each(|name| quorate_node::set_program(node, name, Some(program)))
        };
        nodes.iter().try_for_each(add).map_err(Failure::new)
    }

    pub(crate) fn program_names(&self) -> [String; 2] {
        [self.details.program.clone(), self.details.revised_program()]
    }
}

impl Written {
    fn interpret(self, path: &Path) -> Result<ServiceFile, String> {
        require(self.format.is_none_or(|it| it == FORMAT), "this version reads only format 1")?;
        let (program, hooks, wishes) = (self.program(path)?, self.hooks()?, self.wishes()?);
        let listen = self.listen.as_deref().map(|text| address(text.trim())).transpose();
        let listen = listen.map_err(|why| format!("`listen`: {why}"))?;
        for (name, outside) in &self.outside {
            outside.address.parse::<Address>().map_err(|why| format!("[outside.{name}]: {why}"))?;
        }
        let votes = self.style.votes();
        let crashes = self.tolerate.crashes.unwrap_or((!votes).into());
        let details = Details {
            wire: self.wire(path, listen, &hooks)?,
            program: self.program.clone().unwrap_or_else(|| self.name.clone()),
            revision: program.as_ref().map(revision).unwrap_or_default(),
            listen: listen.map(|it| it.to_string()),
            folder: self.state.folder,
            start_ms: millis(&self.start_timeout, START_TIMEOUT),
            hedge: self.hedge(crashes)?,
            outside: self.outside,
            hooks,
        };
        let longest = millis(&None, LONGEST_START);
        require((1..=longest).contains(&details.start_ms), "`start_timeout` is from 1ms to 5m")?;
        let has_images = details.has_images();
        require(
            has_images || self.state.every.is_none(),
            "`every` needs `get` and `set`, or `folder`",
        )?;
        let period = if self.style.replays() { SNAPSHOT_EVERY } else { Duration::ZERO };
        let spec = Spec {
            name: self.name,
            rules: Rules {
                style: self.style,
                wrong: self.tolerate.wrong.unwrap_or(votes.into()),
                crashes,
                copies: self.copies,
                has_images,
                snapshot_ms: millis(&self.state.every, period),
                timeout_ms: millis(&self.timeout, TIMEOUT),
                deadline_ms: millis(&self.deadline, DEADLINE),
            },
            dialect: details.dialect(),
            imaging: details.imaging(),
            calls: self.calls,
            outside: details.outside.keys().cloned().collect(),
            details: details.to_json(),
        };
        // The cluster refuses what is too many for it, with its own figures.
        spec.check_for(MAX_NODES.max(spec.rules.size()).max(spec.rules.nodes()))?;
        Ok(ServiceFile { path: path.to_owned(), spec, details, wishes, program })
    }

    fn program(&self, path: &Path) -> Result<Option<Program>, String> {
        let Some(command) = self.command.clone() else {
            require(
                self.env.is_none(),
                "`env` goes with `command`, or into the nodes' catalogues",
            )?;
            require(self.program.is_some(), "say what to run, with `command` or `program`")?;
            return Ok(None);
        };
        let path = std::path::absolute(path).map_err(|error| error.to_string())?;
        let (folder, env) =
            (path.parent().map(Path::to_owned), self.env.clone().unwrap_or_default());
        let program = Program { command, folder, env, ..Program::default() };
        program.check().map(|()| Some(program))
    }

    fn hooks(&self) -> Result<Hooks, String> {
        let State { ready, digest, lead, follow, folder, checkpointable, updateable, .. } =
            &self.state;
        let State { get, set, get_delta, set_delta, .. } = &self.state;
        let standard = updateable.as_ref().or(checkpointable.as_ref());
        require(
            standard.is_none() || [get, set, get_delta, set_delta].iter().all(|it| it.is_none()),
            "[state] takes `checkpointable` or `updateable`, or `get` and `set`, and not both",
        )?;
        require(
            checkpointable.is_none() || updateable.is_none(),
            "`updateable` includes `checkpointable`",
        )?;
        let [get, set, get_delta, set_delta] = [
            (get, standard, "get_state"),
            (set, standard, "set_state"),
            (get_delta, updateable.as_ref(), "get_update"),
            (set_delta, updateable.as_ref(), "set_update"),
        ]
        .map(|(hook, key, name)| key.map(|key| format!("{key}/{name}")).or(hook.clone()));
        require(get.is_some() == set.is_some(), "[state] needs both `get` and `set`, or neither")?;
        require(
            !folder || get.is_none(),
            "[state] takes `folder`, or `get` and `set`, and not both",
        )?;
        let has_deltas = get_delta.is_some();
        require(
            has_deltas == set_delta.is_some(),
            "[state] needs both `get_delta` and `set_delta`, or neither",
        )?;
        require(!has_deltas || get.is_some(), "deltas need `get` and `set` too, for a new copy")?;
        Ok(Hooks {
            ready: ready.clone(),
            get,
            set,
            get_delta,
            set_delta,
            digest: digest.clone(),
            lead: lead.clone(),
            follow: follow.clone(),
        })
    }

    fn wishes(&self) -> Result<Wishes, String> {
        let (usual, millis) = (Wishes::default(), |it: &Parsed<Span>| {
            it.0.0.as_millis().try_into().unwrap_or(u64::MAX)
        });
        let wishes = Wishes {
            spares: self.spares,
            bands_ms: self
                .latency_bands
                .as_ref()
                .map_or(usual.bands_ms, |it| it.iter().map(millis).collect()),
            trial_ms: self.trial.as_ref().map_or(usual.trial_ms, millis),
        };
        wishes.check(self.style).map(|()| wishes).map_err(String::from)
    }

    fn hedge(&self, crashes: u16) -> Result<Hedge, String> {
        let Hedging { within, probability, reserve, budget } = &self.hedge;
        let (probability, reserve) =
            (probability.unwrap_or(HEDGE_PROBABILITY), reserve.unwrap_or(crashes));
        require(
            (0.0..1.0).contains(&probability),
            "[hedge]: `probability` is at least 0 and less than 1",
        )?;
        if budget.is_some_and(|budget| !(f64::from(reserve) + 1.0..1e6).contains(&budget)) {
            return Err(format!(
                "[hedge]: each request takes a reserve of {reserve} + 1 copies, so `budget` must be at \
                 least that"
            ));
        }
        Ok(Hedge { within_ms: millis(within, HEDGE_WITHIN), probability, reserve, budget: *budget })
    }
}
