//! `quorate bench`.

mod load;

use load::Load;
use quorate_client::store::MAX_VALUE_BYTES;

use super::{Failure, connect::Connection, output};

#[derive(Debug, clap::Args)]
#[command(after_help = "It writes up to 1,000 keys for each client under quorate-bench/, and \
                        leaves them there.")]
pub(crate) struct Args {
    #[command(flatten)]
    load: Load,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(Args { load, json, connection }: Args) -> Result<(), Failure> {
    if load.size > MAX_VALUE_BYTES {
        return Err(Failure::usage(format!("--size can be at most {MAX_VALUE_BYTES} bytes")));
    }
    let report = connection.run(async |client| {
        let store = client.store();
        let put = move |_, key, value| {
            let store = store.clone();
            async move { store.put(key, value).await.map(drop) }
        };
        Ok(load.run(put).await?)
    })?;
    output::report(json, &report, &report)?;
    if report.ops == 0 { Err(Failure::new("no write succeeded in that time")) } else { Ok(()) }
}
