//! `quorate service logs`. Each node is asked for itself, so what it shows is that node's word.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use quorate_client::{Client, asides::Aside};
use quorate_hosting::letters::{Inbox, Letter, ToAgent};
use quorate_protocol::{NodeId, codec};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};

use super::export;
use crate::commands::{Failure, connect::Connection, output};

const PATIENCE: Duration = Duration::from_secs(2);
const FOLLOW_GAP: Duration = Duration::from_millis(300);
/// Of a line that has yet to end.
const MAX_LINE_BYTES: usize = 64 << 10;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The service
    name: String,

    /// Only this node's
    #[arg(long, value_name = "N")]
    node: Option<u16>,

    /// How many of each node's last lines
    #[arg(long, default_value_t = 50)]
    lines: usize,

    /// Go on printing new lines
    #[arg(long, short)]
    follow: bool,
}

/// One node's log, as far as it has been read.
#[derive(Default)]
struct Tail {
    end: Option<u64>,
    unfinished: Vec<u8>,
}

impl Tail {
    fn lines(&mut self, output: &[u8], is_last: bool) -> Vec<String> {
        self.unfinished.extend_from_slice(output);
        let ended = self.unfinished.iter().rposition(|it| *it == b'\n').map_or(0, |at| at + 1);
        let is_all_due = is_last || self.unfinished.len() - ended > MAX_LINE_BYTES;
        let due: Vec<u8> = self
            .unfinished
            .drain(..if is_all_due { self.unfinished.len() } else { ended })
            .collect();
        String::from_utf8_lossy(&due).lines().map(String::from).collect()
    }
}

pub(super) fn run(args: &Args, connection: &Connection, json: bool) -> Result<(), Failure> {
    connection.run(async |client| {
        let unknown = || Failure::new(format!("no service named {:?} is hosted", args.name));
        let service = export::find(client, &args.name).await?.ok_or_else(unknown)?.card.id;
        let nodes = client
            .status()
            .await?
            .nodes
            .into_iter()
            .map(|it| it.id)
            .filter(|id| args.node.is_none_or(|it| it == *id));
        let mut tails: BTreeMap<_, _> = nodes.map(|id| (NodeId(id), Tail::default())).collect();
        if tails.is_empty() {
            return Err(Failure::new("there is no such node"));
        }
        let (asker, mut letters) = listen(client);
        loop {
            let deadline = Instant::now() + if args.follow { FOLLOW_GAP } else { PATIENCE };
            let ask = |node, tail: &Tail| {
                asker.send_aside(
                    node,
                    codec::encode(&ToAgent::Print { service, from: tail.end }).into(),
                )
            };
            tails.iter().for_each(|(node, tail)| ask(*node, tail));
            while let Ok(Some((node, letter))) = timeout_at(deadline, letters.recv()).await {
                let Some(tail) = tails.get_mut(&node) else { continue };
                match letter {
                    None => ask(node, tail),
                    // It may have been asked twice.
                    Some((output, end))
                        if tail.end.is_none_or(|old| {
                            [old, 0].contains(&end.wrapping_sub(output.len() as u64)) && old != end
                        }) =>
                    {
                        let lines = tail.lines(&output, !args.follow);
                        let shown =
                            if tail.end.replace(end).is_some() { lines.len() } else { args.lines };
                        lines
                            .iter()
                            .skip(lines.len().saturating_sub(shown))
                            .try_for_each(|line| print(node, line, json))?;
                    }
                    Some(_) => {}
                }
                if !args.follow && tails.values().all(|tail| tail.end.is_some()) {
                    break;
                }
            }
            if !args.follow {
                break;
            }
        }
        for (node, _) in tails.iter().filter(|(_, tail)| tail.end.is_none()) {
            output::note(format_args!("warning: node {} did not answer", node.0));
        }
        Ok(())
    })
}

type Heard = (NodeId, Option<(Bytes, u64)>);

/// None says that the node can now be asked.
fn listen(client: &Client) -> (Client, mpsc::Receiver<Heard>) {
    let ((heard, letters), mut inboxes) = (mpsc::channel(256), BTreeMap::new());
    let origin = quorate_hosting::parcels::Log::nonce(client);
    let asker = client.hearing(move |node, aside| {
        let reply = match aside {
            Aside::Up => {
                inboxes.insert(node, Inbox::default());
                drop(heard.try_send((node, None)));
                ToAgent::Hello { origin, oldest: 0 }
            }
            Aside::Message(piece) => {
                let inbox = inboxes.get_mut(&node)?;
                if let Some(Letter::Printed { output, end, .. }) = inbox.handle_piece(&piece) {
                    drop(heard.try_send((node, Some((output, end)))));
                }
                inbox.poll_receipt()?
            }
            Aside::Down => return None,
        };
        Some(codec::encode(&reply).into())
    });
    (asker, letters)
}

fn print(NodeId(node): NodeId, line: &str, json: bool) -> Result<(), Failure> {
    match json {
        true => output::line(serde_json::json!({ "node": node, "line": line })),
        false => output::line(format_args!("node {node} | {}", output::harmless(line))),
    }
}
