//! The `kv` commands that only read.

use std::io::{self, IsTerminal};

use quorate_client::store::{self, Changes, Entry, MAX_PAGE_ENTRIES};
use quorate_gateway::json;

use super::missing;
use crate::commands::{
    Failure,
    connect::Connection,
    output::{self, printable},
    retry::unanswered,
};

#[derive(Debug, clap::Args)]
pub(super) struct Get {
    /// The key to read
    key: String,
}

#[derive(Debug, clap::Args)]
pub(super) struct List {
    /// What the keys begin with [default: every key]
    prefix: Option<String>,

    /// Start after this key
    #[arg(long, value_name = "KEY")]
    after: Option<String>,

    /// Stop after so many keys
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,

    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
}

#[derive(Debug, clap::Args)]
pub(super) struct Watch {
    /// The key, or with --prefix what the keys begin with
    key: String,

    /// Watch every key that begins with KEY
    #[arg(long)]
    prefix: bool,

    /// Start after this revision [default: the current one]
    #[arg(long, value_name = "REVISION")]
    after: Option<u64>,

    /// Stop after so many revisions
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

impl Get {
    pub(super) fn run(self, connection: &Connection, json: bool) -> Result<(), Failure> {
        let entry = connection
            .run(async |client| client.store().get(&self.key).await.map_err(unanswered))?;
        let entry = entry.ok_or_else(|| missing(&self.key))?;
        if json {
            output::json(&json::entry(&entry, false))
        } else if io::stdout().is_terminal() {
            output::line(output::harmless(
                String::from_utf8_lossy(&entry.value).trim_end_matches('\n'),
            ))
        } else {
            output::bytes(&entry.value)
        }
    }
}

impl List {
    /// Prints each page as it comes, so that a list may be larger than memory.
    pub(super) fn run(self, connection: &Connection, json: bool) -> Result<(), Failure> {
        let list = store::List::prefix(self.prefix.as_deref().unwrap_or_default());
        let list = list.keys_only(self.keys_only);
        let (mut after, mut left) = (self.after.clone().unwrap_or_default(), self.limit);
        connection.run(async |client| {
            let mut is_first = true;
            loop {
                let limit = left.unwrap_or(MAX_PAGE_ENTRIES).min(MAX_PAGE_ENTRIES);
                let page = client.store().list(list.clone().after(&after).limit(limit)).await;
                let page = page.map_err(unanswered)?;
                left = left.map(|left| left.saturating_sub(page.entries.len() as u32));

                let mut text = String::new();
                if json && is_first {
                    text = format!("{{\"revision\":{},\"entries\":[", page.revision);
                }
                for entry in &page.entries {
                    text += if json && !is_first { "," } else { "" };
                    text += &self.render(entry, json);
                    is_first = false;
                }
                let next = page.next().filter(|_| left != Some(0));
                if json && next.is_none() {
                    text += &format!("],\"next\":{}}}\n", serde_json::Value::from(page.next()));
                }
                output::bytes(text.as_bytes())?;
                let Some(next) = next else { return Ok(()) };
                after = next.to_owned();
            }
        })
    }

    fn render(&self, entry: &Entry, json: bool) -> String {
        if json {
            json::entry(entry, self.keys_only).to_string()
        } else if self.keys_only {
            format!("{}\n", printable(&entry.key))
        } else {
            format!("{}\t{}\n", printable(&entry.key), printable(&entry.value))
        }
    }
}

impl Watch {
    pub(super) fn run(self, connection: &Connection, json: bool) -> Result<(), Failure> {
        connection.run(async |client| {
            let store = client.store();
            let after = match self.after {
                Some(after) => after,
                None => store.revision().await.map_err(unanswered)?,
            };
            let mut watch = if self.prefix {
                store.watch_prefix(&self.key, after)?
            } else {
                store.watch(&self.key, after)?
            };
            output::note(format_args!("watching after revision {after}"));
            for _ in 0..self.count.unwrap_or(u64::MAX) {
                let changes = watch.next().await?;
                output::report(json, &json::changes(&changes), describe(&changes))?;
            }
            Ok(())
        })
    }
}

fn describe(Changes { revision, changes, .. }: &Changes) -> String {
    let lines = changes.iter().map(|change| match &change.value {
        Some(value) => format!("{revision}\tput\t{}\t{}", printable(&change.key), printable(value)),
        None => format!("{revision}\tdelete\t{}", printable(&change.key)),
    });
    lines.collect::<Vec<_>>().join("\n")
}
