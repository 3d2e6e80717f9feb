//! The manager's commands. Those about one service are under `service`.

pub(crate) mod events;
pub(crate) mod host;
pub(crate) mod report;
pub(crate) mod watch;
pub(crate) mod webhook;

use quorate_services::hosting::manager::{Order, Outcome};

use super::{Failure, connect::Connection, output};

/// The options that all of them have, as do those that administer the cluster.
#[derive(Debug, clap::Args)]
pub(crate) struct Common {
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,

    #[command(flatten)]
    pub(crate) connection: Connection,
}

impl Common {
    fn order(&self, order: Order) -> Result<Outcome, Failure> {
        self.connection.run(async |client| Ok(client.manage(order).await?))
    }

    fn order_and_say(&self, order: Order, text: String) -> Result<(), Failure> {
        self.order(order)?;
        self.say(&text)
    }

    pub(crate) fn say(&self, text: &str) -> Result<(), Failure> {
        output::report(self.json, &serde_json::json!({ "done": text }), output::printable(text))
    }
}

/// The lower-case name of a variant.
pub(crate) fn word(variant: &impl serde::Serialize) -> String {
    serde_json::json!(variant).as_str().unwrap_or_default().to_owned()
}
