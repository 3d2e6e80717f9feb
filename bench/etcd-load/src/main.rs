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

/// Writes to one member of an etcd cluster, and prints what `quorate bench --json` would.
#[derive(Parser)]
struct Arguments {
    /// The member's client URL
    #[arg(long, value_name = "URL")]
    endpoint: Endpoint,

    /// How long to wait for each write
    #[arg(long, value_name = "DURATION", default_value = "5s")]
    timeout: humantime::Duration,

    #[command(flatten)]
    load: load::Load,
}

/// The two fields of `etcdserverpb.PutRequest` that are used. Declaring them here spares `protoc`.
#[derive(Clone, prost::Message)]
struct PutRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

#[derive(Clone, prost::Message)]
struct PutResponse {}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let Arguments { endpoint, timeout, load } = Arguments::parse();
    let mut channels = Vec::new();
    for _ in 0..load.clients.min(MAX_CONNECTIONS) {
        channels.push(endpoint.connect().await?);
    }
    let report = load.run(move |client, key, value| {
        let channel = channels[client as usize % channels.len()].clone();
        put(channel, PutRequest { key: key.into(), value }, timeout.into())
    });
    println!("{}", serde_json::to_string(&report.await?)?);
    Ok(())
}

async fn put(channel: Channel, request: PutRequest, limit: Duration) -> Result<(), Box<dyn Error>> {
    let call = async {
        let mut grpc = Grpc::new(channel);
        grpc.ready().await?;
        let method = PathAndQuery::from_static("/etcdserverpb.KV/Put");
        let codec = ProstCodec::<PutRequest, PutResponse>::default();
        grpc.unary(Request::new(request), method, codec).await?;
        Ok(())
    };
    tokio::time::timeout(limit, call).await?
}
