//! The manager's commands. Those about one service are under `service`.

pub(crate) mod events;
pub(crate) mod host;
pub(crate) mod report;
pub(crate) mod watch;
pub(crate) mod webhook;

use quorate_services::hosting::manager::{Order, Outcome};

use super::{Failure, connect::Connection, output};

/// The options that all of them have.
#[derive(Debug, clap::Args)]
struct Common {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

impl Common {
    fn order(&self, order: Order) -> Result<Outcome, Failure> {
        self.connection.run(async |client| Ok(client.manage(order).await?))
    }

    fn order_and_say(&self, order: Order, text: String) -> Result<(), Failure> {
        self.order(order)?;
        output::report(self.json, &serde_json::json!({ "done": text }), output::printable(&text))
    }
}

/// The lower-case name of a variant.
fn word(variant: &impl serde::Serialize) -> String {
    serde_json::json!(variant).as_str().unwrap_or_default().to_owned()
}
