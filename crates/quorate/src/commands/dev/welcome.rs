//! The `ready` line, and things to try.

use std::path::Path;

use quorate_node::{client_file, node_folder, root_file};

use super::folder::DevFolder;
use crate::commands::{connect::DEV_DIR, shell};

pub(super) fn text(cluster: &DevFolder, hosted: &[String]) -> String {
    let DevFolder { dir, quorums, faults, .. } = cluster;
    let (program, url) = (shell::program(), format!("http://{}", cluster.ports.gateway()));
    let (nodes, byzantine, crashes) = (quorums.nodes(), quorums.byzantine(), quorums.crashes());
    let size = match (byzantine, crashes) {
        (0, 0) => "1 node, which must not fail".to_owned(),
        (b, 0) => format!("{nodes} nodes, of which any {b} may crash or lie"),
        (0, c) => format!("{nodes} nodes, of which any {c} may crash"),
        (b, c) => format!("{nodes} nodes, of which any {b} may lie while {c} more crash"),
    };
    let mut lines = vec![format!("ready: {url} serves {size}")];
    lines.extend_from_slice(hosted);
    lines.extend(faults.iter().map(|(node, kind)| format!("node {node} has the fault `{kind}`")));

    let config = if dir == Path::new(DEV_DIR) {
        String::new()
    } else {
        format!(" --config {}", shell::word(client_file(dir)))
    };
    lines.extend([
        format!("\nOpen {url} in a browser, or in another terminal:"),
        format!("  curl -X PUT -d hello {url}/v1/kv/greeting"),
        format!("  curl {url}/v1/kv/greeting"),
        format!("  {program} status{config}"),
    ]);
    if cluster.has_authority {
        lines.extend([
            format!(
                "\nThe certificate authority signs names under .test. Its root is {}:",
                shell::word(root_file(dir))
            ),
            format!("  {program} ca issue --name www.test --new-key www.key{config}"),
            format!(
                "ACME clients use https://localhost:{}/acme/directory.",
                cluster.ports.authority()[0]
            ),
        ]);
    }
    if faults.len() < byzantine + crashes {
        let victim = node_folder(dir, (1..).find(|node| !faults.contains_key(node)).unwrap_or(1));
        lines.extend([
            "\nKill a node, see that the answers stay right, and bring it back:".to_owned(),
            format!("  kill -9 $(cat {})", shell::word(victim.join("pid"))),
            format!("  {program} node --dir {}", shell::word(victim)),
        ]);
    }
    let data = if cluster.is_new { "is kept in" } else { "continues from" };
    lines.push(format!("\nThe data {data} {}. Ctrl-C stops the cluster.", shell::word(dir)));
    if faults.is_empty() && byzantine > 0 {
        lines
            .push("To see a node lie and be caught, start it again with --fault 2=lie.".to_owned());
    }
    lines.join("\n")
}
