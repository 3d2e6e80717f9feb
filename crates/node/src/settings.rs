//! `node.toml`: what each operator may choose for their own node.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use quorate_client::{
    ConfigError,
    config::Address,
    files::{self, FORMAT, Parsed},
};
use quorate_crypto::sharing::Verifier;
use quorate_protocol::ordering::{Config, VOTE_WINDOW};
use serde::Deserialize;
use toml::{Table, Value};

use crate::{
    NodeError,
    folder::{SETTINGS_FILE, replace_file},
};

const HEADING: &str = "# This node's settings. docs/configuration.md lists them.\n";
const WHAT: &str = "a node's settings (see docs/configuration.md)";
const DEFAULT_CACHE_MIB: u32 = 8;
/// The replica's, the log's and the state's.
const BUSY_THREADS: usize = 3;
const MAX_LINK_THREADS: usize = 4;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(rename = "format")]
    _format: i64,
    /// By default, the node's address in `cluster.toml`.
    pub(crate) listen: Option<Parsed<Address>>,
    #[serde(default)]
    pub(crate) ordering: Ordering,
    #[serde(default)]
    state: StateTable,
    #[serde(default)]
    links: LinksTable,
    /// The public half of its operator's offline key.
    pub(crate) export_key: Option<Parsed<Verifier>>,
    #[serde(default)]
    pub(crate) ca: crate::ca::Settings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "OrderingTable")]
pub(crate) struct Ordering(pub(crate) Config);

type Span = Option<Parsed<files::Span>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OrderingTable {
    fast_lane: Option<bool>,
    heartbeat: Span,
    leader_timeout: Span,
    min_patience: Span,
    max_patience: Span,
    grace: Span,
    clock_skew: Span,
    pipeline: Option<u64>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct StateTable {
    cache_mib: Option<u32>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LinksTable {
    threads: Option<u8>,
}

impl TryFrom<OrderingTable> for Ordering {
    type Error = &'static str;

    fn try_from(table: OrderingTable) -> Result<Self, Self::Error> {
        let default = Config::default();
        let or = |span: Span, default: Duration| span.map_or(default, |span| span.0.0);
        let config = Config {
            fast_lane: table.fast_lane.unwrap_or(default.fast_lane),
            heartbeat: or(table.heartbeat, default.heartbeat),
            leader_timeout: or(table.leader_timeout, default.leader_timeout),
            min_patience: or(table.min_patience, default.min_patience),
            max_patience: or(table.max_patience, default.max_patience),
            grace: or(table.grace, default.grace),
            clock_skew: or(table.clock_skew, default.clock_skew),
            pipeline: table.pipeline.unwrap_or(default.pipeline),
        };
        // A link that is silent for much longer counts as dead.
        if !(Duration::from_millis(1)..=Duration::from_secs(3)).contains(&config.heartbeat) {
            Err("ordering.heartbeat must be from 1ms to 3s")
        } else if config.leader_timeout < 2 * config.heartbeat {
            Err("ordering.leader_timeout must be at least twice ordering.heartbeat")
        } else if !(Duration::from_millis(1)..=config.max_patience).contains(&config.min_patience) {
            Err("ordering.min_patience must be from 1ms to ordering.max_patience")
        } else if !(1..=VOTE_WINDOW / 2).contains(&config.pipeline) {
            Err("ordering.pipeline must be from 1 to 8")
        } else {
            Ok(Self(config))
        }
    }
}

impl Settings {
    pub(crate) fn first_text() -> String {
        format!("{HEADING}format = {FORMAT}\n")
    }

    pub(crate) fn read(folder: &Path) -> Result<Self, ConfigError> {
        files::read_toml(&folder.join(SETTINGS_FILE), WHAT)
    }

    /// Handing a message to another thread costs more than it saves, unless that has a core to itself.
    pub(crate) fn link_threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.links
            .threads
            .map_or(cores.saturating_sub(BUSY_THREADS).min(MAX_LINK_THREADS), usize::from)
    }

    pub(crate) fn cache_bytes(&self) -> usize {
        (self.state.cache_mib.unwrap_or(DEFAULT_CACHE_MIB) as usize).saturating_mul(1 << 20)
    }
}

/// Sets dotted keys in the `node.toml` of each of these folders, or of none if any is refused.
///
/// A value is read as TOML if it can be, and as a string otherwise. Comments are not kept.
pub fn change_settings(folders: &[PathBuf], changes: &[(String, String)]) -> Result<(), NodeError> {
    if changes.is_empty() {
        return Ok(());
    }
    let mut texts = Vec::new();
    for path in folders.iter().map(|folder| folder.join(SETTINGS_FILE)) {
        let table = changed(files::read_toml(&path, WHAT)?, changes)?;
        texts.push((path, format!("{HEADING}{table}")));
    }
    texts.iter().try_for_each(|(path, text)| replace_file(path, text))
}

/// Whether [`change_settings`] would take these changes for a node that is yet to be made.
pub fn check_settings(changes: &[(String, String)]) -> Result<(), NodeError> {
    changed(Table::from_iter([("format".into(), FORMAT.into())]), changes).map(drop)
}

fn changed(mut table: Table, changes: &[(String, String)]) -> Result<Table, NodeError> {
    for (key, text) in changes {
        let value = text.trim().parse().unwrap_or_else(|_| Value::from(text.trim()));
        set(&mut table, key.trim(), value).ok_or_else(|| {
            NodeError::new(format!("cannot set {key:?}: there is no such setting"))
        })?;
    }
    if let Err(error) = table.clone().try_into::<Settings>() {
        let cause = error.to_string().trim().replace(char::is_control, " ");
        return Err(NodeError::new(format!("cannot change the settings: {cause}")));
    }
    Ok(table)
}

fn set(table: &mut Table, key: &str, value: Value) -> Option<()> {
    match key.split_once('.') {
        Some((outer, inner)) => {
            set(table.entry(outer).or_insert(Table::new().into()).as_table_mut()?, inner, value)
        }
        None => (key != "format").then(|| drop(table.insert(key.to_owned(), value))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_changes_are_kept_and_bad_ones_change_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let folders = [dir.path().to_owned()];
        std::fs::write(dir.path().join(SETTINGS_FILE), Settings::first_text()).unwrap();
        let change =
            |key: &str, value: &str| change_settings(&folders, &[(key.into(), value.into())]);
        change("ordering.fast_lane", "false").unwrap();
        change("ordering.grace", "7ms").unwrap();
        for (key, value, cause) in [
            ("ordering.fastlane", "true", "unknown field `fastlane`"),
            ("ordering.fast_lane", "yes", "expected a boolean"),
            ("ordering.heartbeat", "0s", "from 1ms to 3s"),
            ("ordering.grace.x", "1", "no such setting"),
            ("format", "2", "no such setting"),
        ] {
            let error = change(key, value).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
        let expected =
            Config { fast_lane: false, grace: Duration::from_millis(7), ..Config::default() };
        assert_eq!(Settings::read(dir.path()).unwrap().ordering.0, expected);
    }
}
