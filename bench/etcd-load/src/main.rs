//! Measures etcd with the loop that `quorate bench` uses, on one thread as it does.

#[path = "../../../crates/quorate/src/commands/bench/load.rs"]
mod load;

use std::{error::Error, time::Duration};

use bytes::Bytes;
use clap::Parser;
use tonic::{
    Request,
    client::Grpc,
    codegen::http::uri::PathAndQuery,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

const MAX_CONNECTIONS: u32 = 8;

/// Calls one member of an etcd cluster, and prints what `quorate bench --json` would.
#[derive(Parser)]
struct Arguments {
    /// The member's client URL
    #[arg(long, value_name = "URL")]
    endpoint: Endpoint,

    /// How long to wait for each call
    #[arg(long, value_name = "DURATION", default_value = "5s")]
    timeout: humantime::Duration,

    /// Give each client a connection of its own
    #[arg(long)]
    apart: bool,

    #[command(flatten)]
    load: load::Load,
}

/// The fields of `etcdserverpb.PutRequest` that are used. With no value it is a `RangeRequest` for
/// one key, which is linearizable. Declaring them here spares `protoc`.
#[derive(Clone, prost::Message)]
struct Call {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    value: Option<Bytes>,
}

/// Of a `RangeResponse`, how many keys were found.
#[derive(Clone, prost::Message)]
struct Reply {
    #[prost(int64, tag = "4")]
    count: i64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let Arguments { endpoint, timeout, apart, load } = Arguments::parse();
    let mut channels = Vec::new();
    for _ in 0..if apart { load.clients } else { load.clients.min(MAX_CONNECTIONS) } {
        channels.push(endpoint.connect().await?);
    }
    let report = load.run(move |client, key, value| {
        let channel = channels[client as usize % channels.len()].clone();
        send(channel, Call { key: key.into(), value }, timeout.into())
    });
    println!("{}", serde_json::to_string(&report.await?)?);
    Ok(())
}

async fn send(channel: Channel, call: Call, limit: Duration) -> Result<(), Box<dyn Error>> {
    let is_read = call.value.is_none();
    let method = if is_read { "/etcdserverpb.KV/Range" } else { "/etcdserverpb.KV/Put" };
    let sending = async {
        let (mut grpc, codec) = (Grpc::new(channel), ProstCodec::<Call, Reply>::default());
        grpc.ready().await?;
        let reply =
            grpc.unary(Request::new(call), PathAndQuery::from_static(method), codec).await?;
        if is_read && reply.get_ref().count != 1 { Err("a key is missing".into()) } else { Ok(()) }
    };
    tokio::time::timeout(limit, sending).await?
}
